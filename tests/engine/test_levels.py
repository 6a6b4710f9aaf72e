"""The default preference, against planted groups and exhaustive search."""

import functools
import itertools
import json

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse
from hypothesis import given
from numpy.testing import assert_array_equal
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import sparseap
from benchmarks import labelled
from sparseap.engine.curve import trace
from sparseap.engine.samples import Sample
from sparseap.similarity.linking import all_pairs
from tests.graphs import blobs, from_points, graphs, to_table
from tests.processes import assert_same, interrupt, on_message

STABLE = "the most stable number of clusters"


def groups(n, count, width=6, spread=0.3):
    return make_blobs(n, width, centers=count, cluster_std=spread, random_state=0)


def neighbours(points, count):
    return -kneighbors_graph(points, count, mode="distance")


def large(kind):
    """Each is too large to be its own sample."""
    if kind == "neighbours":
        points, truth = groups(9000, 900)
        return sparseap.cluster, neighbours(points, 20), truth
    points, truth = groups(1600, 8 if "few" in kind else 400)
    if "matrix" in kind:
        return sparseap.cluster, from_points(points), truth
    return sparseap.cluster_points, points, truth


@pytest.mark.parametrize(("n", "count"), [(6, 2), (12, 3), (60, 2), (300, 7), (600, 150)])
def test_planted_groups_are_found(n, count):
    points, truth = groups(n, count)
    result = sparseap.cluster_points(points)
    assert (result.chosen_as, adjusted_rand_score(truth, result.labels)) == (STABLE, 1)


@pytest.mark.parametrize("kind", ["neighbours", "matrix", "matrix, few", "table", "table, few"])
def test_samples_show_small_and_large_groups_on_any_layout(kind, client):
    cluster, source, truth = large(kind)
    result = cluster(source)
    assert result.chosen_as == STABLE
    assert adjusted_rand_score(truth, result.labels) > 0.99
    elsewhere = cluster(source, blocks=3, client=client)
    assert_same(elsewhere, result)
    assert (elsewhere.other_levels, elsewhere.curve) == (result.other_levels, result.curve)


def test_the_order_of_an_edge_list_has_no_say():
    graph = large("neighbours")[1].tocoo()
    order = np.random.default_rng(0).permutation(graph.nnz)
    edges = {"source": graph.row[order], "target": graph.col[order], "weight": graph.data[order]}
    assert sparseap.cluster(pa.table(edges)).curve == sparseap.cluster(graph).curve


def test_the_other_levels_are_those_of_a_hierarchy(command):
    rng = np.random.default_rng(0)
    centres = (30 * np.eye(3, 8)[:, None] + 3 * np.eye(5, 8, 3)).reshape(-1, 8)
    np.save("points.npy", centres.repeat(12, axis=0) + rng.normal(0, 0.2, (180, 8)))
    summary = json.loads(command("cluster-points", "points.npy", "--json").out)
    levels = {x["clusters"]: x["preference"] for x in [summary, *summary["other_levels"]]}
    printed = command("cluster-points", "points.npy").out.split()
    for clusters in 3, 15:
        [typed] = [word for word in printed if word == repr(levels[clusters]).removesuffix(".0")]
        again = command("cluster-points", "points.npy", "--preference", typed, "--json").out
        assert json.loads(again)["clusters"] == clusters


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        (from_points(np.random.default_rng(0).normal(size=(500, 5))), "1% of the loss"),
        (from_points(np.random.default_rng(0).random((500, 2))), "the nearest to it"),
        (
            neighbours(np.random.default_rng(0).random((900, 2)), 12),
            "as few clusters as the edges allow",
        ),
    ],
)
def test_data_without_a_level_is_said_to_have_none(source, reason):
    result = sparseap.cluster(source)
    assert result.chosen_as != STABLE
    assert reason in result.chosen_as
    assert 2 < result.clusters < result.points / 8
    assert_same(sparseap.cluster(source, preference=result.preference), result)


@pytest.mark.parametrize("n", [200, 1600])
def test_no_unit_and_no_idle_threshold_has_a_say(n):
    rng = np.random.default_rng(0)
    points, weights = rng.random((n, 2)), rng.lognormal(9, 1, n)
    matrix = from_points(points)
    plain = sparseap.cluster(matrix)
    assert_array_equal(sparseap.cluster(7.3 * matrix + 100).labels, plain.labels)
    lowest = 1.5 * plain.similarities[~plain.is_exemplar].min()
    assert np.any(matrix[matrix > -np.inf] < lowest)
    assert sparseap.cluster(matrix, min_similarity=lowest).preference == plain.preference

    cluster = functools.partial(sparseap.cluster_points, points, metric="euclidean")
    weighted = cluster(point_weights=weights)
    assert_array_equal(cluster(point_weights=weights / weights.sum()).labels, weighted.labels)
    assert cluster(point_weights=weights, max_distance=0.9).preference == weighted.preference


def test_pairs_among_single_records_are_a_level():
    rng = np.random.default_rng(0)
    chances = scipy.sparse.random_array((600, 600), density=0.01, rng=rng).toarray() / 20
    chances[np.arange(0, 200, 2), np.arange(1, 200, 2)] = 1
    result = sparseap.cluster(scipy.sparse.csr_array(np.maximum(chances, chances.T)))
    assert_array_equal(result.labels, np.append(np.arange(200) // 2, np.arange(100, 500)))


def test_a_few_copies_are_no_level():
    points = np.random.default_rng(0).normal(size=(500, 20))
    points[:40] = points[40:80]
    assert sparseap.cluster_points(points).clusters < 50
    assert sparseap.cluster(neighbours(points, 20)).clusters < 50


@pytest.mark.parametrize("sizes", [(60, 40), (80, 20), (9,) * 30])
def test_groups_with_no_edges_between_them_stay_whole(sizes):
    rng = np.random.default_rng(0)
    cliques = scipy.sparse.block_diag([rng.uniform(0.8, 1, (size, size)) for size in sizes])
    assert sparseap.cluster(cliques + cliques.T).sizes.tolist() == list(sizes)


@pytest.mark.filterwarnings("ignore:the exemplars oscillate")
def test_whole_numbers_make_no_level_in_a_thinned_sample():
    rng = np.random.default_rng(0)
    bits = np.array([*itertools.product([0.0, 1.0], repeat=12)])
    truth = rng.integers(3, size=len(bits))
    result = sparseap.cluster_points(np.hstack([bits, 1.5 * np.eye(3)[truth]]))
    assert result.clusters < 30


def test_the_curve_is_near_that_of_the_optima():
    points = np.random.default_rng(0).random((12, 2))
    losses = -from_points(points)
    losses = np.maximum(losses - losses.min(), 0, where=losses < np.inf, out=np.zeros((12, 12)))
    least = {
        k: min(losses[:, each].min(axis=1).sum() for each in itertools.combinations(range(12), k))
        for k in range(1, 13)
    }
    ones = np.ones(12)
    rows = all_pairs(points, np.arange(12), "sqeuclidean", float)
    curve = trace(Sample(rows, ones, 0 * ones, ones, ones, (1, 12)))
    for depth in np.geomspace(1e-3, 10, 30):
        found = curve.found[curve.step_at(depth)]
        assert least[found] + depth * found <= 1.05 * min(x + depth * k for k, x in least.items())


@pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")
@given(graphs())
def test_any_graph_gets_a_preference_that_can_be_given_again(similarity):
    result = sparseap.cluster(similarity, symmetric=False, weights="similarity", network=False)
    json.dumps(result.summary(), allow_nan=False)
    again = sparseap.cluster(
        similarity,
        symmetric=False,
        weights="similarity",
        network=False,
        preference=result.preference,
    )
    assert_array_equal(again.labels, result.labels)


@pytest.mark.parametrize(
    ("matrix", "clusters"),
    [
        (np.zeros((1, 1)), 1),
        (np.full((3, 3), -np.inf), 3),
        (np.full((5, 5), -2.0), 1),
        (np.kron(np.eye(4), np.full((9, 9), 0.9)) + 0.1, 4),
        (np.where(blobs(30) < -50, -1e300, blobs(30)), 3),
        (1e-200 * blobs(30), 3),
    ],
)
def test_odd_matrices(matrix, clusters):
    assert sparseap.cluster(matrix).clusters == clusters


def test_a_checkpoint_keeps_its_preference_whatever_is_chosen_later(tmp_path, monkeypatch):
    graph = to_table(from_points(np.random.default_rng(0).normal(size=(200, 5))))
    expected = sparseap.cluster(graph)
    with on_message("Iteration 20", interrupt), pytest.raises(KeyboardInterrupt):
        sparseap.cluster(graph, checkpoint=tmp_path)
    assert sparseap.cluster(graph, checkpoint=tmp_path).summary()["chosen_as"] == expected.chosen_as
    monkeypatch.setattr("sparseap.engine.levels._SAVING", 0.05)
    assert sparseap.cluster(graph).preference != expected.preference
    assert_same(sparseap.cluster(graph, checkpoint=tmp_path), expected)


def test_auto_overrules_a_store_but_is_not_the_estimators_default(tmp_path):
    sparseap.import_graph(blobs(), tmp_path / "store", preference=-0.5)
    assert sparseap.cluster(tmp_path / "store").chosen_as is None
    assert sparseap.cluster(tmp_path / "store", preference="auto").clusters == 3
    points = groups(200, 2, spread=3)[0]
    assert len(sparseap.AffinityPropagation().fit(points).cluster_centers_) > 5
    assert len(sparseap.AffinityPropagation(preference="auto").fit(points).cluster_centers_) == 2


def test_the_choice_is_saved(tmp_path):
    result = sparseap.cluster(blobs())
    result.save(tmp_path / "result.parquet")
    loaded = sparseap.load(tmp_path / "result.parquet")
    assert (loaded.summary(), loaded.curve) == (result.summary(), result.curve)


@pytest.mark.filterwarnings("ignore:the graph is too sparse")
@pytest.mark.parametrize(("refine", "slack"), [("medoids", 1.02), ("search", 1)])
def test_a_low_preference_does_as_well_as_the_fewest(refine, slack):
    graph = neighbours(np.random.default_rng(0).random((1200, 2)), 30)
    fewest = sparseap.cluster(graph, n_clusters="fewest")
    preference = 300 * np.median(graph.data)
    theirs = fewest.data_similarity + preference * fewest.clusters
    assert (
        sparseap.cluster(graph, preference=preference, refine="none").net_similarity < 1.05 * theirs
    )
    result = sparseap.cluster(graph, preference=preference, refine=refine)
    assert result.net_similarity >= slack * theirs * (1 + 1e-12)


@pytest.mark.filterwarnings("ignore:the graph is too sparse")
def test_a_graph_too_large_for_that_search_still_gains_by_a_greedy_cover(monkeypatch):
    graph = neighbours(np.random.default_rng(0).random((3000, 2)), 10)
    options = {"preference": 300 * np.median(graph.data)}
    monkeypatch.setattr("sparseap.engine.refine.fewest._MANY_EDGES", 0)
    greedy = sparseap.cluster(graph, **options)
    monkeypatch.setattr("sparseap.engine.refine.fewest._MANY_HELD", 1)
    assert greedy.net_similarity > sparseap.cluster(graph, **options).net_similarity


def test_families_records_and_cells(data):
    assert labelled.score_families(sparseap.cluster(data / "labelled/proteins.m8.gz")) > 0.85
    assert labelled.score_records(sparseap.cluster(data / "labelled/febrl.csv.gz")) > 0.95
    cells = sparseap.cluster_points(data / "labelled/pbmc.h5ad")
    assert adjusted_rand_score(labelled.cells()[1], cells.labels) > 0.39
