"""Sizes and capacities, on problems that are too large to try every clustering."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from scipy.spatial.distance import cdist

import sparseap
from sparseap.engine.constrained import search
from tests.graphs import blobs, from_points, to_sparse
from tests.points import scattered
from tests.processes import assert_same, interrupt, local_cluster, on_message

SAMPLED = {"neighbors": 8, "far": True}


@pytest.fixture(autouse=True)
def less_work(monkeypatch):
    monkeypatch.setattr(search, "_EXTRA_WORK", search._EXTRA_WORK // 10)


def clumps(n, seed=0):
    """Groups of very different sizes, far apart."""
    random = np.random.default_rng(seed)
    centres = random.uniform(0, 100, (6, 2))
    return centres[random.choice(6, n, p=[0.5, 0.2, 0.15, 0.1, 0.04, 0.01])] + random.normal(
        size=(n, 2)
    )


def cheapest_assignment(points, exemplars, size):
    """With at most so many points for each, by the Hungarian method."""
    members = np.delete(points, exemplars, axis=0)
    costs = np.repeat(cdist(members, points[exemplars], "sqeuclidean"), size - 1, axis=1)
    return costs[scipy.optimize.linear_sum_assignment(costs)].sum()


@pytest.mark.parametrize("linking", [{}, SAMPLED])
def test_clusters_of_equal_size(linking):
    points = clumps(1000)
    result = sparseap.cluster_points(points, n_clusters=50, min_size=20, max_size=20, **linking)
    assert result.sizes.tolist() == [20] * 50
    assert -result.data_similarity <= 1.05 * cheapest_assignment(points, result.exemplars, 20)

    similarities = -cdist(points, points[result.exemplars], "sqeuclidean")
    own = similarities[np.arange(1000), result.labels]
    similarities[np.arange(1000), result.labels] = -np.inf
    members = ~result.is_exemplar
    np.testing.assert_allclose(result.similarities[members], own[members])
    np.testing.assert_allclose(result.margins[members], (own - similarities.max(axis=1))[members])
    assert result.margins[members].min() < 0


def test_the_exemplars_know_the_limits():
    points = clumps(600)
    plain = sparseap.cluster_points(points, n_clusters=12)
    result = sparseap.cluster_points(points, n_clusters=12, max_size=60)
    assert result.sizes.max() <= 60
    assert -result.data_similarity < cheapest_assignment(points, plain.exemplars, 60) / 2


def test_limits_that_hold_anyway_change_nothing():
    assert_same(sparseap.cluster(blobs(), min_size=2, max_size=90), sparseap.cluster(blobs()))


@pytest.mark.parametrize("linking", [{}, SAMPLED])
def test_limits_far_from_the_plain_answer(linking):
    result = sparseap.cluster_points(clumps(900), min_size=4, max_size=9, **linking)
    assert 4 <= result.sizes.min() <= result.sizes.max() <= 9
    fewest = sparseap.cluster_points(
        clumps(900), n_clusters="fewest", max_size=40, bound=True, **linking
    )
    assert (fewest.clusters, fewest.fewest_possible, fewest.sizes.max()) == (23, 23, 40)


@pytest.mark.parametrize("linking", [{}, SAMPLED])
def test_identical_points_are_shared_out(linking):
    points = np.repeat([[0.0, 0], [5, 5]], 150, axis=0)
    result = sparseap.cluster_points(points, n_clusters=20, max_size=15, damping=0.9, **linking)
    assert (result.sizes.max(), result.data_similarity) == (15, 0)


def test_the_fewest_within_a_distance_and_a_capacity():
    line = np.arange(300.0)[:, None]
    options = {"metric": "euclidean", "max_distance": 10, "n_clusters": "fewest"}
    result = sparseap.cluster_points(line, capacity=3.2, demand=0.2, **options)
    assert result.clusters == 19
    assert result.similarities[~result.is_exemplar].min() >= -10
    np.testing.assert_allclose(result.loads, 0.2 * result.sizes[result.labels])


def test_demands_add_up_as_they_were_typed():
    result = sparseap.cluster_points([[0], [1]], n_clusters=1, capacity=0.3, demand=[0.1, 0.2])
    assert (result.loads.tolist(), result.total_demand) == ([0.3, 0.3], 0.3)


def test_weights_are_the_demand_unless_another_is_given():
    table = pd.DataFrame({"x": [0, 1, 2, 9], "people": [5, 5, 1, 0], "vans": [1, 1, 9, 1]})
    options = {"n_clusters": 2, "point_weights": "people", "features": "x", "capacity": 9}
    assert sparseap.cluster_points(table, **options).labels.tolist() == [0, 1, 1, 1]
    assert sparseap.cluster_points(table, demand="vans", **options).labels.tolist() == [0, 0, 1, 0]


def test_the_output_and_the_report_have_loads(command, tmp_path):
    (tmp_path / "t.csv").write_text("id,x,need,capacity\na,0,4,7\nb,1,3,7\nc,2,3,7\nd,9,1,4.5\n")
    flags = "--clusters", 2, "--demand", "need", "--capacity", "capacity"
    assert "total demand" in command("cluster-points", "t.csv", *flags, "-o", "r.parquet").out
    table = pd.read_parquet(tmp_path / "r.parquet")
    assert table["load"].tolist() == [7, 7, 4, 4]
    assert table["capacity_input"].tolist() == [7, 7, 7, 4.5]
    loaded = sparseap.load(tmp_path / "r.parquet")
    assert loaded.capacities.tolist() == table["capacity"].tolist()
    assert loaded.options["demand"] == "need"
    command("report", "r.parquet")
    page = (tmp_path / "report.html").read_text()
    assert "<th>load</th><th>capacity</th>" in page
    assert '<td class="weight">4</td>' in page


def test_a_bound_says_whether_it_counts_the_limits():
    options = {"n_clusters": 4, "max_size": 6, "bound": True}
    loose = sparseap.cluster(blobs(24), **options)
    exact = sparseap.cluster(blobs(24), refine="exact", **options)
    assert loose.bound_scope == "all pairs, without the constraints"
    assert (exact.bound_scope, exact.gap) == ("all pairs, with the constraints", 0)
    assert loose.net_similarity <= exact.net_similarity < loose.upper_bound


def test_the_estimator_and_a_sweep_take_sizes():
    model = sparseap.AffinityPropagation(n_clusters=5, min_size=15, max_size=25).fit(clumps(100))
    assert set(np.bincount(model.labels_)) <= set(range(15, 26))
    assert sparseap.sweep(blobs(), preferences=[-100, -1e4], max_size=10).clusters.min() == 9


TWO_PAIRS = scipy.sparse.coo_array(([-1.0] * 4, ([0, 1, 2, 3], [1, 0, 3, 2])))


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        (blobs(), {"min_size": 5, "max_size": 4}, "`min_size` is above `max_size`"),
        (blobs(), {"demand": 2}, "give that too"),
        (blobs(), {"capacity": -1}, "at least 0, not -1"),
        (blobs(), {"capacity": {0: 50}}, "point 1 may be an exemplar, but has no capacity"),
        (blobs(), {"capacity": 20, "n_clusters": 4}, "too small: 4 exemplars .* 80, .* is 90"),
        (blobs(), {"capacity": 2, "demand": {7: 3}}, "point 7 has a `demand` of 3"),
        (blobs(), {"max_size": 20, "n_clusters": 4}, "at least 5 clusters, as `max_size`"),
        (blobs(), {"min_size": 20, "n_clusters": 5}, "fill no more than 4 to `min_size`"),
        (blobs(), {"min_size": 31, "max_size": 44}, "at least 3 clusters, .* no more than 2"),
        (TWO_PAIRS, {"min_size": 3}, "connect point 0 to 1 other point: too few"),
        (TWO_PAIRS, {"capacity": [9, 9, 1, 1], "demand": [1, 1, 2, 1]}, "point 2 reaches no"),
        (blobs(3), {"capacity": 3, "demand": 2, "n_clusters": 2}, "it is proven that no"),
    ],
)
def test_refusals(graph, options, message):
    with pytest.raises(sparseap.InputError, match=message):
        sparseap.cluster(graph, **options)


def test_what_is_neither_found_nor_proven_is_said():
    """No two points fit into one cluster, but the total capacity would do."""
    options = {"capacity": 3, "demand": 2, "n_clusters": 70}
    with pytest.raises(sparseap.ConstraintError, match="not proven that there is none") as raised:
        sparseap.cluster(blobs(), **options)
    assert raised.value.result.clusters == 90
    with pytest.raises(sparseap.ConstraintError, match="not proven that there is none") as raised:
        sparseap.cluster(blobs(), **options | {"sites": list(range(80)), "n_clusters": None})
    assert raised.value.result is None


def test_the_solver_is_refused_before_any_work():
    with pytest.raises(sparseap.InputError, match='use `refine="search"`'):
        sparseap.cluster_points(clumps(200), max_size=9, refine="exact", **SAMPLED)


EVERYTHING = {
    "n_clusters": 25,
    "min_size": 10,
    "capacity": 40,
    "point_weights": 1 + np.arange(400) % 3,
    "sites": np.arange(400) % 2 == 0,
    "keep": [4, 8],
    "must_link": [(0, 1), (1, 2), (50, 51)],
    "cannot_link": [(i, i + 1) for i in range(100, 200)],
}


def test_any_blocks_and_workers_give_the_same():
    points = scattered(400, 2)
    with local_cluster() as client:
        for linking in {}, SAMPLED:
            expected = sparseap.cluster_points(points, **EVERYTHING | linking)
            for where in {"blocks": 5}, {"client": client, "blocks": 3}:
                assert_same(
                    sparseap.cluster_points(points, **EVERYTHING | linking | where), expected
                )


def test_an_interrupted_search_resumes(tmp_path, caplog):
    graph = to_sparse(from_points(scattered(400, 2)))
    with (
        pytest.raises(KeyboardInterrupt),
        on_message("Meeting the constraints: round 4", interrupt),
    ):
        sparseap.cluster(graph, checkpoint=tmp_path, **EVERYTHING)
    caplog.clear()
    with caplog.at_level("INFO", "sparseap"):
        resumed = sparseap.cluster(graph, checkpoint=tmp_path, blocks=3, **EVERYTHING)
    assert "Going on from annealing step 4" in caplog.messages
    assert_same(resumed, sparseap.cluster(graph, **EVERYTHING))
