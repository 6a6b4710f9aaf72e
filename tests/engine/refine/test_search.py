"""Local search, the bound and the exact solver, held to exhaustive search."""

import contextlib
import shutil
import signal
import threading

import numpy as np
import pytest
import scipy.sparse
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import sparseap
from sparseap.engine.refine import finishing
from tests import reference
from tests.engine.refine.test_highs import solver_at_work, solvers
from tests.graphs import KINDS, blobs, from_points, graphs, problems, random_graph
from tests.processes import assert_same, on_message

pytestmark = pytest.mark.filterwarnings(
    "ignore::sparseap.ConvergenceWarning", "ignore:.*(its own cluster|by themselves)"
)

QUICK = {"damping": 0.6, "max_iter": 20}


def near(value):
    """Costs are rounded to about a billionth of their scale, and ties are broken at that size."""
    return pytest.approx(value, rel=1e-6, abs=1e-6)


@given(problems(), st.sampled_from(["none", "medoids", "search"]))
def test_the_optimum_lies_between_the_result_and_the_bound(problem, refine):
    similarity, preference = problem
    result = sparseap.cluster(similarity, preference=preference, refine=refine, bound=True, **QUICK)
    reference.assert_valid(result, similarity, preference)
    best = reference.optimum(similarity, preference)
    assert result.net_similarity - 1e-9 <= best <= result.upper_bound


@given(problems())
def test_exact_finds_the_optimum(problem):
    similarity, preference = problem
    options = {"refine": "exact", "shakes": 0, "bound": True, "max_iter": 1}
    result = sparseap.cluster(similarity, preference=preference, **options)
    reference.assert_valid(result, similarity, preference)
    assert result.net_similarity == near(reference.optimum(similarity, preference))
    assert result.upper_bound == result.net_similarity


def test_exact_improves_on_a_local_optimum():
    gains = []
    for seed in range(10):
        similarity = random_graph("asymmetric", 22, seed)
        options = {"preference": -15, "shakes": 0, "max_iter": 1, "bound": True}
        local, best = (
            sparseap.cluster(similarity, refine=refine, **options) for refine in ("search", "exact")
        )
        assert best.net_similarity == near(reference.solve(similarity, -15))
        assert best.net_similarity <= local.upper_bound
        gains.append(best.net_similarity - local.net_similarity)
    assert max(gains) > 0.1


@given(graphs(30), st.floats(-30, 1), st.sampled_from([0, 3]))
def test_search_never_loses_and_leaves_no_move_that_gains(similarity, preference, shakes):
    options = {"preference": preference, **QUICK}
    result = sparseap.cluster(similarity, refine="search", shakes=shakes, **options)
    reference.assert_valid(result, similarity, preference)
    assert result.net_similarity >= sparseap.cluster(similarity, **options).net_similarity - 1e-9
    best = reference.best_neighbour(similarity, preference, result.exemplars)
    assert best <= result.net_similarity + 1e-6


def test_one_add_can_pay_for_two_drops():
    """Point 4 serves both pairs, but neither an add, a drop nor a swap gains by itself."""
    similarity = np.full((5, 5), -np.inf)
    similarity[[0, 1, 2, 3], [1, 0, 3, 2]] = similarity[4, 0] = -1
    similarity[:4, 4] = -3
    assert reference.best_neighbour(similarity, -10, [0, 2]) == -23
    result = sparseap.cluster(similarity, preference=-10, init=[0, 2], refine="search", shakes=0)
    assert (result.exemplars.tolist(), result.net_similarity) == ([4], -22)


@pytest.mark.parametrize("clusters", [None, 25])
@pytest.mark.parametrize("kind", KINDS)
def test_blocks_and_threads_change_nothing(kind, clusters):
    similarity = random_graph(kind, 50, 3)
    options = {"n_clusters": clusters, "refine": "search", "shakes": 2, "bound": True, **QUICK}
    expected = sparseap.cluster(similarity, blocks=1, threads=1, **options)
    result = sparseap.cluster(similarity, blocks=3, threads=2, **options)
    assert_same(result, expected)
    assert result.upper_bound == expected.upper_bound


@pytest.mark.parametrize(("factor", "shift"), [(1e-200, 0), (1e200, 0), (1, 1e6)])
def test_the_bound_follows_scale_and_offset(factor, shift):
    similarity, options = blobs(30), {"refine": "search", "shakes": 2, "bound": True}
    best = factor * reference.solve(similarity, -3) + 30 * shift
    result = sparseap.cluster(factor * similarity + shift, preference=shift - 3 * factor, **options)
    assert best <= result.upper_bound <= best + 0.5 * factor


@pytest.mark.parametrize("clusters", [None, 5])
@pytest.mark.parametrize("filler", [-1e9, -1e308])
def test_a_filler_for_absent_edges_leaves_the_bound_tight(filler, clusters):
    similarity = np.where(blobs(30) < -50, -np.inf, blobs(30))
    options = {"preference": -3, "n_clusters": clusters, "refine": "search", "bound": True}
    result = sparseap.cluster(np.nan_to_num(similarity, neginf=filler), shakes=5, **options)
    assert reference.solve(similarity, -3, clusters) <= result.upper_bound
    assert result.gap < 0.01


def test_the_gap_is_a_share_of_the_net_similarity():
    result = sparseap.cluster(blobs(), preference=-2, refine="none", max_iter=1000, bound=True)
    share = (result.upper_bound - result.net_similarity) / -result.net_similarity
    assert 0 < result.summary()["gap"] == share
    assert sparseap.cluster(np.zeros((2, 2)), preference=0, bound=True).summary()["gap"] is None
    assert "gap" not in sparseap.cluster(blobs(), refine="exact", shakes=0).summary()


HARD = {"preference": -8, "refine": "exact", "shakes": 0, "max_iter": 1, "bound": True}


def hard_graph():
    """Random similarities have a weak relaxation. The solver would take hours."""
    return -np.random.default_rng(0).uniform(size=(200, 200))


def test_the_solver_stops_at_its_time_limit_and_says_so():
    with pytest.warns(sparseap.SparseapWarning) as caught:
        result = sparseap.cluster(hard_graph(), time_limit=0.05, **HARD)
    assert "raise `time_limit`" in str(caught[0].message)
    reference.assert_valid(result, np.where(np.eye(200), -np.inf, hard_graph()), -8)
    assert result.gap > 0


def test_a_failure_of_the_solver_is_told_as_one(monkeypatch):
    monkeypatch.setattr("sys.executable", shutil.which("false"))
    with pytest.warns(sparseap.SparseapWarning, match="the solver failed .* status 1"):
        assert sparseap.cluster(hard_graph(), **HARD).gap > 0


def test_ctrl_c_ends_the_solver():
    def interrupt():
        solver_at_work()
        signal.raise_signal(signal.SIGINT)

    with on_message("Solving", threading.Thread(target=interrupt).start):
        with pytest.raises(KeyboardInterrupt):
            sparseap.cluster(hard_graph(), **HARD)
        assert not solvers()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refine": "exact"}, "at most 1,000,000 edges, and the graph has 1,001,000"),
        ({"shakes": 3}, 'give `refine="search"`'),
        ({"refine": "search", "shakes": -1}, "`shakes` must be"),
        ({"time_limit": 5}, '`refine="exact"`'),
        ({"refine": "exact", "time_limit": 0}, "above 0"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(sparseap.InputError, match=message):
        sparseap.cluster(from_points(np.arange(1001)[:, None]), **options)


@pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")
@settings(max_examples=60)
@given(problems(), st.integers(0, 99), st.sampled_from([None, 2]))
def test_a_proof_holds_however_far_the_costs_are_spread(problem, seed, clusters):
    similarity, preference = problem
    random = np.random.default_rng(seed)
    spread = [10.0 ** random.choice([0, 0, 0, 8, 12], np.shape(each)) for each in problem]
    similarity, preference = -abs(similarity) * spread[0], np.minimum(preference, -1) * spread[1]
    assume((best := reference.optimum(similarity, preference, clusters)) > -np.inf)
    options = {"preference": preference, "n_clusters": clusters, "bound": True, "max_iter": 30}
    exact = sparseap.cluster(similarity, refine="exact", **options)
    assert exact.net_similarity == pytest.approx(best, rel=1e-9)
    assert exact.upper_bound >= best * (1 + 1e-12)
    with contextlib.suppress(sparseap.ConstraintError):
        assert sparseap.cluster(similarity, **options).upper_bound >= best * (1 + 1e-12)


@pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")
def test_a_run_that_is_cut_short_among_hubs_finishes_in_few_rounds(monkeypatch):
    n, random = 20_000, np.random.default_rng(0)
    rows = np.repeat(np.arange(n), 10)
    columns = (n * random.random(len(rows)) ** 3).astype(int)
    graph = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)))
    graph.data = -random.uniform(0.5, 4, graph.nnz)
    rounds = []
    find_gains = finishing.find_gains
    monkeypatch.setattr(
        finishing, "find_gains", lambda *given: rounds.append(1) or find_gains(*given)
    )
    options = {"preference": -8, "damping": 0.9, "max_iter": 1, "refine": "none"}
    together = sparseap.cluster(graph, **options)
    assert_same(sparseap.cluster(graph, blocks=3, **options), together)
    few = len(rounds) // 2
    rounds.clear()
    monkeypatch.setattr(finishing, "_MANY_MOVES", np.inf)
    one_by_one = sparseap.cluster(graph, **options)
    assert 2 * few < len(rounds)
    assert together.net_similarity > 1.01 * one_by_one.net_similarity
