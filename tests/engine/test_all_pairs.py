"""Where a graph of points leaves pairs out, answers and bounds still hold for all pairs."""

import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparseap
from tests import reference
from tests.graphs import stored_edges
from tests.paths import SAMPLES
from tests.points import METRICS, all_pairs, assert_nearest, distances, scattered
from tests.processes import assert_same, interrupt, on_message

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")

POINTS = scattered(300, 2)
FEW_EDGES = {"neighbors": 4, "max_iter": 30}
"""No cluster of the stored graph can have many more than ten points."""


@pytest.mark.parametrize(("metric", "width"), METRICS)
def test_each_point_ends_at_its_nearest_exemplar(metric, width):
    points = scattered(200, width)
    result = sparseap.cluster_points(points, metric=metric, n_clusters=5, **FEW_EDGES)
    assert result.clusters == 5
    assert_nearest(result, points, metric)
    members = ~result.is_exemplar
    assigned = sparseap.assign(result, points)
    np.testing.assert_array_equal(assigned.labels, result.labels)
    np.testing.assert_array_equal(assigned.similarities[members], result.similarities[members])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_clusters": 1},
        {"n_clusters": 150},
        {"refine": "none"},
        {"refine": "none", "n_clusters": 3},
        {"n_clusters": 7, "init": "random", "restarts": 2},
        {"method": "sum-product", "temperature": 100, "preference": -1e4},
    ],
    ids=str,
)
def test_with_any_options(options):
    result = sparseap.cluster_points(POINTS, **FEW_EDGES, **options)
    assert result.clusters == options.get("n_clusters", result.clusters)
    assert_nearest(result, POINTS)


def test_an_edge_without_messages_has_no_confidence(tmp_path):
    sparseap.graph.points(POINTS, tmp_path / "store", neighbors=4)
    result = sparseap.cluster(
        tmp_path / "store", method="sum-product", temperature=1e4, max_iter=30
    )
    stored = stored_edges(tmp_path / "store")
    has_edge = np.array([pair in stored for pair in enumerate(result.exemplars[result.labels])])
    assert np.all(result.confidences[has_edge] > 0)
    assert set(np.isnan(result.confidences[~has_edge & ~result.is_exemplar])) == {True}


def test_ties_go_the_same_way_as_in_assign():
    lattice = np.indices((15, 15)).reshape(2, -1).T
    result = sparseap.cluster_points(lattice, metric="manhattan", n_clusters=9, **FEW_EDGES)
    assert (result.margins == 0).any()
    np.testing.assert_array_equal(sparseap.assign(result, lattice).labels, result.labels)


@pytest.mark.parametrize("width", [2, 12])
@pytest.mark.parametrize("size", [{"n_clusters": 6}, {"preference": -600}], ids=str)
def test_the_answer_and_the_bound_enclose_the_optimum_closely(width, size):
    points = scattered(90, width)
    similarity = all_pairs(points, "euclidean")
    preference = size.get("preference", 0)
    best = reference.solve(similarity, preference, size.get("n_clusters"))
    options = {"metric": "euclidean", "bound": True, **FEW_EDGES, "preference": preference} | size
    default = sparseap.cluster_points(points, **options)
    searched = sparseap.cluster_points(points, refine="search", **options)
    assert default.bound_scope == "all pairs"
    assert 1.02 * best < default.net_similarity <= best + 1e-9
    assert best <= default.upper_bound < 0.99 * best
    assert searched.net_similarity == pytest.approx(best)


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.booleans(), st.sampled_from(["shared", "own", "infinite"]))
def test_the_bound_is_never_below_the_optimum(seed, is_counted, kind):
    """With so few candidates that the graph of each round misses most pairs."""
    random = np.random.default_rng(seed)
    points = random.integers(6, size=(30, 2))
    preference = random.uniform(-30, 1) - (kind != "shared") * random.uniform(0, 9, 30)
    if kind == "infinite":
        preference[:3] = np.inf, -np.inf, -np.inf
    clusters = int(random.integers(2, 6)) if is_counted else None
    options = {"preference": preference, "n_clusters": clusters, "bound": True}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sparseap.engine.all_pairs.column_generation._PRICED_CANDIDATES", 2)
        patch.setattr("sparseap.engine.all_pairs.column_generation._MOST_PRICING_ROUNDS", 1)
        patch.setattr("sparseap.engine.checks.warn", lambda _: None)
        result = sparseap.cluster_points(points, **options, **FEW_EDGES)
    best = reference.solve(all_pairs(points), preference, clusters)
    assert result.net_similarity - 1e-9 <= best <= result.upper_bound + 1e-9
    assert np.all(result.is_exemplar[preference == np.inf])
    assert not np.any(result.is_exemplar[preference == -np.inf])


@pytest.mark.parametrize("neighbors", [None, 4])
def test_the_gap_for_a_count_does_not_depend_on_the_preference(neighbors):
    options = {"n_clusters": 8, "bound": True, "neighbors": neighbors}
    first = sparseap.cluster_points(POINTS, **options)
    again = {"init": first.exemplars, "refine": "none", **options}
    others = [sparseap.cluster_points(POINTS, preference=p, **again) for p in (None, 0, -1e6)]
    assert len({each.net_similarity for each in others}) == 3
    for other in others:
        np.testing.assert_array_equal(other.labels, first.labels)
        assert other.gap == pytest.approx(first.gap, abs=1e-9)
    assert first.gap == (first.upper_bound - first.net_similarity) / -first.data_similarity


def test_given_exemplars_need_no_stored_edges():
    result = sparseap.cluster_points(
        POINTS, init=[3, 4], refine="none", preference=-1e9, neighbors=2
    )
    assert result.exemplars.tolist() == [3, 4]
    assert_nearest(result, POINTS)


def test_the_solver_claims_nothing_for_the_pairs_that_it_did_not_see():
    with pytest.warns(sparseap.SparseapWarning, match="only the stored edges"):
        result = sparseap.cluster_points(POINTS[:60], refine="exact", bound=True, **FEW_EDGES)
    assert_nearest(result, POINTS[:60])
    assert result.upper_bound >= reference.solve(all_pairs(POINTS[:60]), result.preference)


@pytest.mark.parametrize("size", [{"preference": -60}, {"n_clusters": 100}], ids=str)
def test_only_company_keeps_a_member_from_its_nearest(size):
    result = sparseap.cluster_points(POINTS, no_singletons=True, **size, **FEW_EDGES)
    to_exemplars = distances(POINTS, "sqeuclidean", POINTS[result.exemplars])
    members = ~result.is_exemplar
    taken = to_exemplars[np.arange(300), result.labels]
    is_held = members & (taken > to_exemplars.min(axis=1))
    assert result.sizes.min() == 2
    assert is_held.any()
    assert np.all(result.sizes[result.labels[is_held]] == 2)
    np.testing.assert_allclose(result.similarities[members], -taken[members])
    np.testing.assert_allclose(result.margins[is_held], (to_exemplars.min(axis=1) - taken)[is_held])


def test_a_sweep_has_the_figures_of_single_runs(tmp_path):
    sparseap.graph.points(POINTS, tmp_path / "store", neighbors=4)
    swept = sparseap.sweep(tmp_path / "store", preferences=[-1e3, -1e5], max_iter=30)
    runs = [sparseap.cluster(tmp_path / "store", preference=p, max_iter=30) for p in (-1e3, -1e5)]
    assert swept.net_similarity.tolist() == [run.net_similarity for run in runs]


def test_a_tree_takes_clusters_that_are_wider_than_the_stored_edges(tmp_path):
    sparseap.graph.points(POINTS, tmp_path / "store", neighbors=4)
    result = sparseap.cluster(tmp_path / "store", n_clusters=4, max_iter=30)
    tree = sparseap.tree(result, tmp_path / "store")
    np.testing.assert_array_equal(tree.cut(4).labels, result.labels)
    assert len(set(tree.cut(2).labels)) == 2


def test_the_same_answer_on_any_blocks_and_workers(client, tmp_path, small_pieces):
    points = scattered(300, 12).astype(np.float32)
    options = {"n_clusters": 5, "refine": "search", "shakes": 2, "bound": True, **FEW_EDGES}
    expected = sparseap.cluster_points(points, **options)
    for layout in {"blocks": 3}, {"blocks": 2, "client": client, "workdir": tmp_path}:
        result = sparseap.cluster_points(points, **options, **layout)
        assert_same(result, expected)
        assert result.upper_bound == expected.upper_bound


@pytest.mark.parametrize(
    "message", ["Improving on all pairs: round 2", "Proving a bound on all pairs"]
)
def test_rounds_resume(message, tmp_path):
    options = {"preference": -1e5, "bound": True, **FEW_EDGES}
    with on_message(message, interrupt), pytest.raises(KeyboardInterrupt):
        sparseap.cluster_points(POINTS, checkpoint=tmp_path / "saved", **options)
    with on_message("Going on from round", lambda: None) as heard:
        result = sparseap.cluster_points(POINTS, checkpoint=tmp_path / "saved", blocks=2, **options)
    assert "Improving on all pairs: round 1" not in heard
    expected = sparseap.cluster_points(POINTS, **options)
    assert_same(result, expected)
    assert result.upper_bound == expected.upper_bound


def test_a_store_of_the_first_release(tmp_path):
    """It has 3 neighbours for each of these points."""
    store = shutil.copytree(SAMPLES / "store-1-neighbors", tmp_path / "store")
    points = np.arange(21.0)[:, None]
    result = sparseap.cluster(store, n_clusters=1, bound=True)
    assert (result.exemplars.tolist(), result.data_similarity) == ([10], -770)
    assert result.gap < 1e-3
    assert_nearest(result, points)
