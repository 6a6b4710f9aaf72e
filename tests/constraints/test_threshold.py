"""A limit on how far a member may be, and the fewest clusters that keep to it."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.spatial
from hypothesis import given
from hypothesis import strategies as st

import sparseap
from benchmarks.baselines import smallest_cover
from tests import reference
from tests.graphs import blobs, graphs, problems, random_graph, to_table
from tests.points import METRICS, all_pairs, assert_nearest, distances, scattered
from tests.processes import assert_same, on_message

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")


def cut(similarity, threshold):
    return np.where(similarity >= threshold, similarity, -np.inf)


@given(graphs(), st.integers(-4, 0), st.integers(1, 3))
def test_it_is_the_run_without_the_edges_below(similarity, threshold, blocks):
    result = sparseap.cluster(similarity, preference=-6, min_similarity=threshold, blocks=blocks)
    expected = sparseap.cluster(cut(similarity, threshold), preference=-6)
    assert_same(result, expected)
    assert result.edges == expected.edges


def test_a_store_of_many_chunks(small_pieces, tmp_path):
    similarity = blobs()
    sparseap.import_graph(to_table(similarity), tmp_path / "store")
    result = sparseap.cluster(tmp_path / "store", max_distance=2, preference="median")
    assert_same(result, sparseap.cluster(cut(similarity, -2), preference="median"))


def test_with_no_edge_left_each_point_is_alone():
    assert sparseap.cluster(blobs(9), min_similarity=0).clusters == 9


@pytest.mark.parametrize(("metric", "width"), METRICS)
def test_all_pairs_within_the_distance_count(metric, width, small_pieces):
    points = scattered(120, width)
    similarity = all_pairs(points, metric)
    limit = -np.quantile(similarity, 0.7, method="lower") * (1 + 1e-9)
    result = sparseap.cluster_points(points, metric=metric, max_distance=limit, n_clusters="fewest")
    assert result.edges == np.count_nonzero(similarity >= -limit)
    assert distances(points, metric, points[result.exemplars]).min(axis=1).max() <= limit


@pytest.mark.parametrize("form", [np.array, np.float32, scipy.sparse.csr_array])
def test_a_pair_right_at_the_distance_counts(form):
    points = form(np.pad([[0.0], [3], [6], [6], [9.5]], ((0, 0), (0, 10))))
    result = sparseap.cluster_points(
        points, metric="euclidean", max_distance=3, n_clusters="fewest"
    )
    assert result.exemplars.tolist() == [1, 4]
    assert sparseap.cluster_points(points, max_distance=0, n_clusters="fewest").clusters == 4


def test_a_store_of_neighbours_gets_the_pairs_that_it_left_out(tmp_path):
    points = scattered(100, 2)
    sparseap.graph.points(points, tmp_path / "store", neighbors=2)
    options = {"min_similarity": -(70**2), "n_clusters": "fewest", "bound": True}
    result = sparseap.cluster(tmp_path / "store", **options)
    assert_same(result, sparseap.cluster_points(points, **options))
    assert result.bound_scope == "all pairs"
    assert result.sizes.max() > 10
    assert_nearest(type(result)(**vars(result) | {"margins": None}), points)


@given(problems())
def test_the_fewest_and_then_the_best_by_exhaustive_search(problem):
    similarity, preference = problem
    sizes = range(1, len(similarity) + 1)
    optima = ((k, reference.optimum(similarity, preference, k)) for k in sizes)
    fewest, best = next(each for each in optima if each[1] > -np.inf)
    options = {"preference": preference, "n_clusters": "fewest", "bound": True}
    result = sparseap.cluster(similarity, **options)
    reference.assert_valid(result, similarity, preference)
    assert result.fewest_possible <= fewest == result.clusters
    exact = sparseap.cluster(similarity, refine="exact", **options)
    assert exact.fewest_possible == exact.clusters == fewest
    assert exact.net_similarity == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_as_few_as_highs_finds(seed):
    points = scattered(400, 2, seed)
    is_near = distances(points, "euclidean") <= 25
    options = {"metric": "euclidean", "max_distance": 25, "n_clusters": "fewest", "bound": True}
    result = sparseap.cluster_points(points, **options)
    fewest, floor = smallest_cover(scipy.sparse.csr_array(is_near))
    assert fewest == floor
    assert 0.9 * fewest <= result.fewest_possible <= fewest == result.clusters


def test_regions_are_the_same_for_any_blocks(monkeypatch):
    monkeypatch.setattr("sparseap.engine.refine.fewest.REGION_EDGES", 1500)
    points = scattered(400, 2)
    options = {"metric": "euclidean", "max_distance": 25, "n_clusters": "fewest"}
    one, other = (sparseap.cluster_points(points, blocks=n, **options) for n in (1, 3))
    assert_same(one, other)
    assert one.similarities.min() >= -25
    monkeypatch.undo()
    assert one.clusters <= 1.15 * sparseap.cluster_points(points, **options).clusters


def test_the_search_for_a_cover_resumes(tmp_path):
    options = {"n_clusters": "fewest", "refine": "search", "shakes": 1, "min_similarity": -1}
    similarity = random_graph("points", 80, 1)
    first = sparseap.cluster(similarity, checkpoint=tmp_path, **options)
    with on_message("Going on from cover step", lambda: None):
        assert_same(sparseap.cluster(similarity, checkpoint=tmp_path, **options), first)


def test_the_floor_is_saved_and_shown(command):
    np.save("line.npy", np.arange(9.0)[:, None])
    line = "line.npy", "--max-distance", 1, "--clusters", "fewest", "--bound", "-o", "out.parquet"
    assert "fewest possible  3" in command("cluster-points", *line).out
    assert sparseap.load("out.parquet").fewest_possible == 3
    assert "no clustering has fewer than 3 clusters" in sparseap.load("out.parquet")._repr_html_()


@pytest.mark.parametrize("saved", [False, True])
def test_assign_keeps_to_the_limit(saved, tmp_path):
    spain = [[40.4, -3.7], [40.5, -3.6], [41.4, 2.2]]
    result = sparseap.cluster_points(spain, metric="haversine", max_distance=30, preference=-99)
    result.save(tmp_path / "depots.parquet")
    given = tmp_path / "depots.parquet" if saved else result
    new = [[41.5, 2.1], [35.7, 139.7]]
    with pytest.warns(sparseap.SparseapWarning, match="too far from every exemplar.*such as 1"):
        assigned = sparseap.assign(given, new)
    assert assigned.labels.tolist() == [1, -1]
    assert np.isnan(assigned.similarities[1])
    assert sparseap.assign(given, new, max_distance=20_000).labels.tolist() == [1, 1]
    assert sparseap.assign(given, new, min_similarity=-5).labels.tolist() == [-1, -1]


def test_an_evalue_is_a_distance():
    evalues = np.array([[1, 1e-9, 1e-3], [1e-9, 1, 1e-4], [1e-3, 1e-4, 1]])
    options = {"weights": "evalue", "n_clusters": "fewest"}
    counts = [sparseap.cluster(evalues, max_distance=e, **options).clusters for e in (1e-4, 1e-5)]
    assert counts == [1, 2]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"min_similarity": 0, "max_distance": 1}, "not both"),
        ({"max_distance": -1}, "`max_distance` must be a number of at least 0"),
        ({"min_similarity": np.nan}, "`min_similarity` must be a number"),
        ({"n_clusters": "few"}, "a whole number or fewest"),
        ({"n_clusters": "fewest"}, "needs a `max_distance`"),
        ({"n_clusters": "fewest", "no_singletons": True}, "`no_singletons=True` cannot be"),
        ({"n_clusters": "fewest", "method": "sum-product"}, '"sum-product"` cannot be'),
        ({"n_clusters": "fewest", "init": "random"}, "a random start needs the number"),
        ({"max_distance": 1, "neighbors": 2}, "`neighbors` cannot be combined"),
        ({"max_distance": 1, "preference": [0, 0, -np.inf]}, "point 2 has a preference of -inf"),
    ],
)
def test_refusals(options, complaint):
    with pytest.raises(sparseap.InputError, match=complaint):
        sparseap.cluster_points([[0], [1], [9]], **options)


def test_a_distance_is_not_taken_for_a_similarity():
    lengths = np.abs(np.subtract.outer(*itertools.repeat(np.arange(4.0), 2)))
    with pytest.raises(
        sparseap.InputError, match=r'one is 3: use `min_similarity`, or .*"distance"'
    ):
        sparseap.cluster(lengths, max_distance=1)
    options = {"max_distance": 1, "weights": "distance", "n_clusters": "fewest"}
    result = sparseap.cluster(lengths, **options)
    assert result.clusters == 2
    with pytest.raises(sparseap.InputError, match="takes each similarity for minus a distance"):
        sparseap.assign(result, lengths + 5, weights="similarity", max_distance=2)


FEWEST = {"n_clusters": "fewest"}


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("value", [0.1, 0.7, 0.9, 0.95, 1e-5])
@pytest.mark.parametrize("kind", ["similarity", "distance", "evalue"])
def test_a_number_that_equals_the_limit_passes_and_a_worse_one_does_not(kind, value, precision):
    is_lower_worse = kind == "similarity"
    limit = {"min_similarity" if is_lower_worse else "max_distance": value}
    for number, clusters in (value, 1), (value * (1 - 1e-4 if is_lower_worse else 1 + 1e-4), 2):
        matrix = np.full((2, 2), number, precision)
        for graph in matrix, pd.DataFrame(matrix, list("ab"), list("ab")):
            result = sparseap.cluster(graph, weights=kind, **limit, **FEWEST)
            assert result.clusters == clusters
    result = sparseap.cluster(np.full((2, 2), value, precision), weights=kind, **limit, **FEWEST)
    assert sparseap.assign(result, np.full((1, 2), value, precision)).labels == [0]


@pytest.mark.filterwarnings("ignore:points that are too far")
@pytest.mark.parametrize(("precision", "offset"), [(np.float32, 0), (float, 0), (float, 5e6)])
@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "sqeuclidean"])
def test_points_that_are_the_limit_apart_in_decimals(metric, precision, offset, tmp_path):
    tenths = np.arange(20)[:, None] * 10 + [[0, 3]] + np.arange(20)[:, None] % 4
    points = (offset + tenths.reshape(-1, 1) / 10).astype(precision)
    limit = 0.09 if metric == "sqeuclidean" else 0.3
    result = sparseap.cluster_points(points, metric=metric, max_distance=limit, **FEWEST)
    assert result.sizes.tolist() == [2] * 20
    assert sparseap.assign(result, points).labels.tolist() == result.labels.tolist()
    sparseap.graph.points(points, tmp_path / "store", metric=metric)
    assert sparseap.cluster(tmp_path / "store", min_similarity=-limit, **FEWEST).clusters == 20
    tighter = sparseap.cluster_points(points, metric=metric, max_distance=0.999 * limit, **FEWEST)
    assert tighter.clusters == 40


@pytest.mark.filterwarnings("ignore:points that are too far")
@pytest.mark.parametrize("metric", ["cosine", "correlation"])
@pytest.mark.parametrize("limit", [0, 0.5, 0.9, 1])
def test_a_limit_on_the_cosine_is_a_cosine(metric, limit, tmp_path):
    points = np.random.default_rng(0).normal(size=(40, 4))
    points[1] = 3 * points[0]
    is_near = 1 - scipy.spatial.distance.cdist(points, points, metric) >= limit - 1e-12
    sparseap.graph.points(points, tmp_path / "store", metric=metric)
    result = sparseap.cluster_points(points, metric=metric, min_similarity=limit, **FEWEST)
    assert result.edges == is_near.sum() - 40
    assert (
        sparseap.cluster(tmp_path / "store", min_similarity=limit, **FEWEST).edges == result.edges
    )
    assert (sparseap.assign(result, points).labels >= 0).all()


@pytest.mark.parametrize(
    ("value", "options", "complaint"),
    [
        (0.97, {"min_similarity": 95}, "no similarity is above 0.97"),
        (97, {"min_similarity": 0.95}, "the similarities go from 97"),
        (0.03, {"max_distance": 5, "weights": "distance"}, "no distance is above 0.03"),
        (3, {"min_similarity": 5, "weights": "distance"}, "give `max_distance`"),
        (1e-9, {"min_similarity": 1e-5, "weights": "evalue"}, "give `max_distance`"),
    ],
)
def test_a_limit_in_another_unit_than_the_edges(value, options, complaint):
    with pytest.raises(sparseap.InputError, match=complaint):
        sparseap.cluster(np.full((3, 3), value), **options)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"max_distance": 10}, "a distance or its square.*`min_similarity=-100`"),
        ({"metric": "cosine", "min_similarity": 90}, "a cosine from 0 to 1"),
        ({"metric": "cosine", "min_similarity": -0.1}, "give `max_distance`"),
        ({"metric": "haversine", "max_distance": 30_000}, "above 20,038 km"),
        ({"metric": "euclidean", "min_similarity": 3}, "give `max_distance`"),
    ],
)
def test_a_limit_in_another_unit_than_the_metric(options, complaint):
    with pytest.raises(sparseap.InputError, match=complaint):
        sparseap.cluster_points([[1, 2], [3, 4]], **options)


def test_a_store_knows_that_it_was_made_from_evalues(tmp_path):
    sparseap.import_graph([[0, 1e-9], [1e-9, 0]], tmp_path / "store", weights="evalue")
    assert sparseap.cluster(tmp_path / "store", max_distance=1e-5, **FEWEST).clusters == 1


def test_a_cover_that_is_plainly_minimal_is_not_searched(monkeypatch):
    searched = []
    monkeypatch.setattr(
        "sparseap.engine.refine.fewest.shrink", lambda *given: searched.append(len(given[2]))
    )
    pairs_and_cliques = [np.full((size, size), -1.0) for size in (2, 2, 5, 9)]
    ring_of_seven = -np.roll(np.eye(7), 1, 0) - np.roll(np.eye(7), -1, 0)
    graph = scipy.sparse.block_diag([*map(scipy.sparse.csr_array, pairs_and_cliques)])
    assert sparseap.cluster(graph, **FEWEST).clusters == 4
    assert not searched
    graph = scipy.sparse.block_diag([graph, scipy.sparse.csr_array(ring_of_seven)])
    assert sparseap.cluster(graph, **FEWEST).clusters == 7
    assert set(searched) == {7}
