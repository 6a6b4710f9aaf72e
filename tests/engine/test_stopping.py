import warnings

import numpy as np
import pytest
import scipy.sparse

import sparseap
from benchmarks import graphs
from sparseap.engine.stopping import Monitor
from tests.graphs import blobs, from_points, random_graph
from tests.processes import assert_same, interrupt, on_message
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


def test_the_heaviest_damping_can_converge():
    result = sparseap.cluster(blobs(), damping=0.99)
    assert (result.stopped_by, result.clusters) == ("stable exemplars", 3)


@pytest.fixture(scope="module")
def large():
    return graphs.shuffled(12_000, 20)


@pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")
def test_a_large_graph_stops_early_and_loses_nothing(large):
    matrix, preference = large
    quick = sparseap.cluster(matrix, preference=preference)
    assert (quick.stopped_by, quick.converged, quick.damping) == ("steady answer", True, 0.7)
    for given in {"damping": 0.9}, {"convergence_iter": 100}, {"tol": 0.001}:
        slow = sparseap.cluster(matrix, preference=preference, **given)
        assert slow.stopped_by != "steady answer"
        assert slow.history["damping"][0] == 0.9
        assert 3 * quick.iterations < slow.iterations
        assert quick.net_similarity > slow.net_similarity


def test_an_early_stop_is_the_same_on_any_layout_and_after_a_break(large, client, tmp_path):
    matrix, preference = large
    expected = sparseap.cluster(matrix, preference=preference, blocks=1)
    assert_same(sparseap.cluster(matrix, preference=preference, client=client, blocks=5), expected)
    options = {"preference": preference, "checkpoint": tmp_path, "checkpoint_every": 7}
    with pytest.raises(KeyboardInterrupt), on_message("Iteration 30", interrupt):
        sparseap.cluster(matrix, blocks=2, **options)
    assert_same(sparseap.cluster(matrix, blocks=3, **options), expected)


def test_light_damping_is_given_up_where_clusters_are_large(swinging, monkeypatch):
    expected = sparseap.cluster(swinging, preference=-300)
    monkeypatch.setattr("sparseap.engine.stopping.LIGHT_POINTS", 100)
    result = sparseap.cluster(swinging, preference=-300)
    assert (result.history["damping"][0], result.damping, result.converged) == (0.7, 0.9, True)
    assert result.net_similarity > 1.02 * expected.net_similarity


@pytest.mark.parametrize("kind", ["points", "uneven", "hub"])
def test_the_watched_cost_is_that_of_the_exemplars(kind, monkeypatch):
    """It is a multiple of the loss in net similarity, but for a small charge on every row."""
    monkeypatch.setattr("sparseap.engine.stopping.LIGHT_POINTS", 1)
    costs = []
    record = Monitor.record
    monkeypatch.setattr(Monitor, "record", lambda *a: (costs.append(a[1].cost), record(*a)))
    similarity = random_graph(kind, 70, 3)
    with warnings.catch_warnings(action="ignore"):
        result = sparseap.cluster(similarity, preference=-9, max_iter=20, record_similarity=True)
    best = np.maximum(similarity.max(axis=1), -9)
    scale = np.median(best[best > -9] + 9)
    losses = (best.sum() - result.history["net_similarity"][9::10]) / scale
    shares = np.array(costs, float) / (losses + 0.002 * np.count_nonzero(best > -9))
    np.testing.assert_allclose(shares, 2 ** np.round(np.log2(shares[0])), rtol=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        "blast/mycoplasma_all_vs_all.outfmt6.tsv",
        "string/511145.protein.physical.links.v12.0.txt.gz",
        "mtx/bcspwr10.mtx",
    ],
)
def test_a_few_points_that_flip_for_ever_are_no_failure(name, data):
    with warnings.catch_warnings(action="ignore"):
        result = sparseap.cluster(data / name, network=False, preference="median")
        endless = sparseap.cluster(data / name, network=False, preference="median", damping=0.9)
    assert (result.stopped_by, endless.stopped_by) == ("steady answer", "iteration limit")
    assert result.net_similarity >= (1 - 1e-4) * endless.net_similarity
