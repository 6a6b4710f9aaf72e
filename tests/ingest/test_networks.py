"""Networks, against walks by dense matrix products."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from sklearn.metrics import adjusted_rand_score

import sparseap
from benchmarks.graphs import complexes_accuracy
from sparseap.engine.communities import louvain
from sparseap.ingest import networks
from sparseap.kernels.walks import WIDTH
from tests.graphs import stored_edges, to_table
from tests.processes import assert_same, assert_saved, wait_for_jobs


def random_network(n, degree, seed=0):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.uniform(0.1, 9, (n, n)) * (rng.random((n, n)) < degree / n), 1)
    return upper + upper.T


def likeliest(chances, most):
    least = np.sort(chances, axis=1)[:, -most:][:, :1]
    return np.where(chances >= least, chances, 0)


def overlaps(weights):
    def as_chances(rows):
        return rows / rows.sum(axis=1, keepdims=True)

    loops = np.diag(np.maximum(weights.max(axis=1), 1e-9))
    walk = first = as_chances(likeliest(weights, WIDTH - 1) + loops)
    for step in range(2, 10):
        before, walk = walk, as_chances(likeliest(first @ walk, WIDTH))
        if step >= 4 and np.sqrt(before * walk).sum(axis=1).mean() >= 0.95:
            break
    found = np.where(walk > 0, np.sqrt(walk) @ np.sqrt(walk).T, 0)
    return {(i, k): found[i, k] for i, k in np.argwhere(found).tolist() if i != k}


def planted(groups, size, inside, outside):
    n = groups * size
    graph = nx.planted_partition_graph(groups, size, inside / size, outside / n, seed=0)
    return nx.to_scipy_sparse_array(graph), np.arange(n) // size


@pytest.fixture
def small_bands(monkeypatch):
    monkeypatch.setattr(networks, "BAND_POINTS", 37)
    monkeypatch.setattr(networks, "FETCHED_WALKS", 500)


@pytest.mark.parametrize(("n", "degree"), [(30, 1), (200, 5), (200, 90)])
def test_similarities_are_the_overlaps_of_walks(n, degree, small_bands, tmp_path):
    weights = random_network(n, degree)
    sparseap.import_graph(weights, tmp_path / "store", network=True)
    expected = overlaps(weights)
    assert stored_edges(tmp_path / "store") == pytest.approx(expected, rel=1e-4)


def test_every_form_gives_the_same(tmp_path):
    weights = (random_network(150, 8) > 0) * 1.0
    expected = sparseap.cluster(weights, network=True)
    assert expected.preference == 0
    edges = to_table(np.where(np.triu(weights) > 0, 1e300, -np.inf))
    np.savetxt(tmp_path / "square.txt", np.triu(weights), "%d")
    np.savetxt(tmp_path / "pairs.txt", np.argwhere(weights), "%d")
    forms = edges, nx.from_numpy_array(weights), tmp_path / "square.txt", tmp_path / "pairs.txt"
    for form in forms:
        assert_same(sparseap.cluster(form, network=True), expected)
    sparseap.import_graph(edges, tmp_path / "store", network=True)
    assert_same(sparseap.cluster(tmp_path / "store"), expected)
    assert sparseap.cluster(tmp_path / "store", bound=True).bound_scope == "stored edges"


def test_a_hub_costs_no_more_than_any_point():
    n = 5000
    star = scipy.sparse.coo_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    result = sparseap.cluster(star, network=True, n_clusters=1)
    assert result.edges <= WIDTH * n
    assert result.clusters == 1


@pytest.mark.parametrize(("groups", "size", "options"), [(20, 20, {}), (4, 250, {"n_clusters": 4})])
def test_planted_communities(groups, size, options):
    network, truth = planted(groups, size, 12, 4)
    labels = sparseap.cluster(network, network=True, **options).labels
    assert adjusted_rand_score(truth, labels) > 0.97


def test_communities_are_unions_of_clusters_on_any_layout(client, tmp_path):
    network, truth = planted(4, 400, 14, 5)
    result = sparseap.cluster(network, network=True, preference=0)
    assert result.clusters > 12
    assert adjusted_rand_score(truth, result.communities) > 0.97
    assert len({*zip(result.labels, result.communities, strict=True)}) == result.clusters
    assert result.summary()["communities"] == 4

    sparseap.import_graph(network, tmp_path / "store", network=True)
    elsewhere = sparseap.cluster(tmp_path / "store", preference=0, blocks=5, client=client)
    elsewhere.save(tmp_path / "result.parquet")
    assert_array_equal(sparseap.load(tmp_path / "result.parquet").communities, result.communities)


@pytest.mark.parametrize(
    ("groups", "size", "inside", "outside"), [(4, 250, 50, 2), (2, 200, 60, 4)]
)
def test_walks_that_are_nearly_the_same_make_no_level(groups, size, inside, outside):
    network, truth = planted(groups, size, inside, outside)
    assert adjusted_rand_score(truth, sparseap.cluster(network).labels) == 1


def test_the_unit_of_the_weights_has_no_say():
    network, weights = nx.barabasi_albert_graph(300, 2, seed=0), 1.0 + np.arange(300) % 5
    found = [sparseap.cluster(network, point_weights=unit * weights) for unit in (1, 2**-9, 2**9)]
    assert len({result.clusters for result in found}) == 1


def test_merging_reaches_the_modularity_of_a_peer():
    graph = nx.les_miserables_graph()
    found = louvain(nx.to_scipy_sparse_array(graph).astype(np.int64))
    groups = [np.array(graph)[found == number].tolist() for number in range(found.max() + 1)]
    theirs = nx.community.modularity(graph, nx.community.louvain_communities(graph, seed=0))
    assert nx.community.modularity(graph, groups) >= theirs - 0.005


def test_the_preference_of_an_unweighted_graph_can_be_given_again():
    network = planted(20, 20, 12, 4)[0]
    chosen = sparseap.cluster(network)
    assert_array_equal(
        sparseap.cluster(network, preference=chosen.preference).labels, chosen.labels
    )


def test_a_column_of_the_users_own_is_no_community(command):
    Path("points.csv").write_text("x,y,community\n0,0,a\n0,1,a\n9,0,b\n9,1,b\n")
    command("cluster-points", "points.csv", "-o", "out.parquet")
    assert sparseap.load("out.parquet").communities is None


@pytest.mark.parametrize(("name", "of_mcl"), [("collins2007", 0.783), ("krogan2006_core", 0.746)])
def test_yeast_complexes_are_found_better_than_by_mcl(name, of_mcl, data):
    result = sparseap.cluster(data / f"yeast/{name}.txt", network=True)
    assert complexes_accuracy(result.ids, result.labels) > of_mcl


@pytest.mark.filterwarnings("default::sparseap.SparseapWarning")
def test_a_plain_run_on_a_network_says_what_to_try(data, command):
    line = data / "yeast/krogan2006_core.txt", "--symmetric", "--preference", "median"
    line += "-o", "out.parquet"
    err = command("cluster", *line).err
    assert "of 2,708 points are alone although they have edges" in err
    assert "--network finds its communities" in err
    command("report", "out.parquet")
    assert "<code>--network</code> finds its communities" in Path("report.html").read_text()


def test_on_a_cluster_and_as_a_job(client, command):
    network, _ = planted(100, 20, 12, 4)
    expected = sparseap.cluster(network, network=True)
    assert_same(sparseap.cluster(network, network=True, client=client), expected)
    sparseap.submit(network, "job.parquet", client=client, network=True)
    wait_for_jobs()
    assert_saved("job.parquet", expected)


def test_where_files_cannot_be_mapped():
    weights = random_network(40, 4)
    result = sparseap.cluster(weights, network=True, workdir="memory://walks")
    assert_same(result, sparseap.cluster(weights, network=True))


def test_refusals(tmp_path):
    (tmp_path / "edges.txt").write_text("a b 1\nb c -2\nc d 1\n")
    with pytest.raises(sparseap.InputError, match="between b and c has the weight -2"):
        sparseap.import_graph(tmp_path / "edges.txt", tmp_path / "store", network=True)
    with pytest.raises(sparseap.InputError, match='not `weights="distance"`'):
        sparseap.cluster(tmp_path / "edges.txt", network=True, weights="distance")
    sparseap.import_graph(tmp_path / "edges.txt", tmp_path / "store", symmetric=True)
    with pytest.raises(sparseap.InputError, match="`network` applies when it is imported"):
        sparseap.cluster(tmp_path / "store", network=True)
