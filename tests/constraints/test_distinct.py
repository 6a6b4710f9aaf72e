"""No two exemplars are within the threshold of each other."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import sparseap
from tests.processes import assert_same, on_message

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")

WITHIN = {"metric": "euclidean", "max_distance": 0.3, "distinct": True}


def scattered(n, seed=0, side=1):
    return side * np.random.default_rng(seed).random((n, 2))


def is_valid(is_edge, exemplars):
    between = is_edge[np.ix_(exemplars, exemplars)]
    return between.sum() == len(exemplars) and is_edge[:, exemplars].any(axis=1).all()


def every_valid(is_edge):
    sizes = range(1, len(is_edge) + 1)
    subsets = (list(x) for size in sizes for x in itertools.combinations(range(len(is_edge)), size))
    return [each for each in subsets if is_valid(is_edge, each)]


@pytest.mark.parametrize("seed", range(12))
def test_small_problems_against_exhaustive_search(seed):
    points = scattered(11, seed, 0.7)
    apart = cdist(points, points)
    valid = every_valid(apart <= 0.3)
    sizes = np.array(list(map(len, valid)))
    costs = np.array([apart[each].min(axis=0).sum() for each in valid])

    for count in "fewest", int(sizes.max()):
        result = sparseap.cluster_points(points, n_clusters=count, bound=True, **WITHIN)
        assert sorted(result.exemplars) in valid
        assert result.clusters == (sizes.min() if count == "fewest" else count)
        best = -costs[sizes == result.clusters].min()
        assert result.data_similarity == pytest.approx(best, rel=0.15)
        assert best - result.data_similarity <= result.upper_bound - result.net_similarity + 1e-9
    for preference in 0, -0.2, -5:
        result = sparseap.cluster_points(points, preference=preference, bound=True, **WITHIN)
        best = np.max(preference * sizes - costs)
        assert sorted(result.exemplars) in valid
        assert result.net_similarity == pytest.approx(best, rel=0.1)
        assert result.upper_bound >= best - 1e-9
        assert result.bound_scope.endswith("without the constraints")


def test_two_linked_hubs_cannot_both_stay():
    is_edge = np.eye(8, dtype=bool)
    is_edge[0, 1:5] = is_edge[1, 5:] = True
    similarity = np.where(is_edge | is_edge.T, 0.9, 0.1)
    options = {"min_similarity": 0.5, "n_clusters": "fewest", "weights": "similarity"}
    assert sparseap.cluster(similarity, **options).clusters == 2
    assert sparseap.cluster(similarity, distinct=True, **options).clusters == 4


@pytest.mark.parametrize("width", [2, 6])
def test_it_keeps_fewer_than_a_greedy_pass(width):
    points = np.random.default_rng(0).random((1500, width)) * {2: 5, 6: 0.9}[width]
    is_edge = cdist(points, points) <= 0.3
    result = sparseap.cluster_points(points, n_clusters="fewest", **WITHIN)
    assert is_valid(is_edge, result.exemplars)
    for order in range(1500), np.argsort(-is_edge.sum(axis=1)):
        kept = []
        for point in order:
            kept += [point] * (not is_edge[point, kept].any())
        assert result.clusters < 0.9 * len(kept)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"refine": "none"},
        {"refine": "search"},
        {"point_weights": np.arange(200) % 5},
        {"keep": [0, 1]},
        {"sites": list(range(170))},
    ],
    ids=str,
)
def test_with_other_options_and_any_blocks(options):
    points = scattered(200, side=1.5)
    result = sparseap.cluster_points(points, **WITHIN, **options)
    assert is_valid(cdist(points, points) <= 0.3, result.exemplars)
    assert (
        set(options.get("keep", ()))
        <= set(result.exemplars)
        <= set(options.get("sites", range(200)))
    )
    assert_same(sparseap.cluster_points(points, blocks=3, **WITHIN, **options), result)


def test_an_edge_in_either_direction_is_a_conflict():
    similarity = np.where(np.eye(4, k=1), -1.0, -np.inf)
    options = {"max_distance": 1, "distinct": True, "symmetric": False, "n_clusters": "fewest"}
    assert sparseap.cluster(similarity, **options).exemplars.tolist() == [1, 3]
    similarity[2, 0] = -1
    with pytest.raises(sparseap.ConstraintError, match="hold both ways"):
        sparseap.cluster(similarity[:3, :3], **options)


def test_a_number_that_is_out_of_reach_fails_with_the_nearest():
    with pytest.raises(sparseap.ConstraintError, match="3 distinct exemplars") as raised:
        sparseap.cluster_points([[0], [0.1], [0.2], [5]], n_clusters=3, **WITHIN)
    assert raised.value.result.clusters == 2


def test_an_interrupted_search_resumes(tmp_path):
    points = scattered(400, side=2)
    options = {"n_clusters": "fewest", "checkpoint": tmp_path, "checkpoint_every": 1} | WITHIN

    def interrupt():
        raise KeyboardInterrupt

    third = "Making the exemplars distinct: round 3"
    with on_message(third, interrupt), pytest.raises(KeyboardInterrupt):
        sparseap.cluster_points(points, **options)
    with on_message("Going on from distinct step 2", lambda: None):
        resumed = sparseap.cluster_points(points, **options)
    assert_same(resumed, sparseap.cluster_points(points, n_clusters="fewest", **WITHIN))


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"max_distance": None}, "needs a `min_similarity`"),
        ({"max_size": 3}, "combined with `max_size`"),
        ({"refine": "exact"}, "combined with `refine"),
        ({"keep": [0, 1]}, "to `keep` are not `distinct`"),
        ({"sites": [[0.05], [5.0]]}, "only among the points"),
    ],
)
def test_refusals(options, complaint):
    with pytest.raises(sparseap.InputError, match=complaint):
        sparseap.cluster_points([[0], [0.1], [0.2], [5]], **WITHIN | options)
