import numpy as np
import pytest
import scipy.sparse

import sparseap
from tests.graphs import blobs, from_points, random_graph
from tests.reference import assert_valid


def last_change(result):
    return result.history["iteration"][result.history["changes"] > 0][-1]


@pytest.mark.parametrize(
    ("options", "window"), [({}, 100), ({"damping": 0.8}, 50), ({"convergence_iter": 35}, 35)]
)
def test_a_small_graph_stops_by_the_textbook_rule(options, window):
    result = sparseap.cluster(blobs(), **options)
    assert result.converged
    assert window <= result.iterations - last_change(result) < window + 10


def test_the_limit_gives_a_warning_and_a_valid_clustering():
    with pytest.warns(sparseap.ConvergenceWarning, match="not converged after 23 iterations"):
        result = sparseap.cluster(blobs(), preference=-50, max_iter=23)
    assert (result.iterations, result.converged) == (23, False)
    assert_valid(result, blobs(), -50)


def test_no_stop_before_an_exemplar_has_emerged():
    options = {"preference": -2000, "convergence_iter": 2, "damping": 0.95}
    result = sparseap.cluster(blobs(), **options)
    assert not result.history["clusters"][:20].any()
    assert result.history["clusters"][-2:].all()
    with pytest.warns(sparseap.ConvergenceWarning, match="no exemplar had emerged"):
        sparseap.cluster(blobs(), max_iter=20, **options)


def test_the_tolerance_lets_a_few_points_go_on_changing():
    restless = random_graph("asymmetric", 300, 0)
    with pytest.warns(sparseap.ConvergenceWarning, match="of 300 points were still changing"):
        sparseap.cluster(restless, preference=-5, max_iter=400)
    result = sparseap.cluster(restless, preference=-5, max_iter=400, tol=0.15)
    assert result.converged
    assert result.history["changes"][-100:].any()


@pytest.fixture(scope="module")
def swinging():
    """At a preference of -1e5, all these points become exemplars together, and cease together."""
    return from_points(np.random.default_rng(0).normal(size=(800, 2)))


def test_oscillation_raises_the_damping(swinging):
    with pytest.warns(sparseap.SparseapWarning, match="damping raised to 0.95"):
        result = sparseap.cluster(swinging, preference=-1e5)
    assert result.converged
    assert (result.history["damping"][0], result.damping) == (0.9, 0.95)
    assert result.exemplars.tolist() == [np.nan_to_num(swinging, neginf=0).sum(axis=0).argmax()]


def test_a_damping_that_the_user_set_stays(swinging):
    with pytest.warns(sparseap.ConvergenceWarning):
        result = sparseap.cluster(swinging, preference=-1e5, damping=0.9, max_iter=600)
    assert set(result.history["damping"]) == {0.9}


@pytest.fixture(scope="module")
def few_candidates():
    """20 candidates for 3,000 points: at -1e5, all are exemplars for over 100 iterations."""
    x = np.random.default_rng(0).normal(size=3000)
    matrix = scipy.sparse.csr_array(-(np.subtract.outer(x, x[:20]) ** 2))
    matrix.resize(3000, 3000)
    return matrix


def test_a_long_swing_is_not_taken_for_convergence(few_candidates):
    result = sparseap.cluster(few_candidates, preference=-1e5)
    assert np.count_nonzero(result.history["clusters"] == 20) > 100
    assert result.history["clusters"][-1] == result.clusters == 1


def test_finishing_drops_what_a_swing_left(few_candidates):
    with pytest.warns(sparseap.ConvergenceWarning):
        result = sparseap.cluster(few_candidates, preference=-1e5, max_iter=60)
    assert (result.history["clusters"][-1], result.clusters) == (20, 1)
