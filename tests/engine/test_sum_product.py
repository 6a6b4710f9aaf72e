"""Sum-product and the rule without singletons, against enumeration."""

import itertools
import json
import shutil
import signal

import numba
import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

import sparseap
from sparseap.kernels import beliefs, doubles
from sparseap.kernels.beliefs import ColumnSums, EdgeValues, Rule
from sparseap.kernels.rows import Rows
from tests.graphs import blobs, problems, random_graph, to_table
from tests.paths import SAMPLES
from tests.processes import assert_same, sabotage
from tests.reference import assert_valid, clusterings

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")

SUM = {"method": "sum-product"}
RULES = [SUM, {"no_singletons": True}, SUM | {"no_singletons": True}]
SEEDS = st.integers(0, 2**32)


def on_vectors(function):
    """Not a `kernel`, whose cache would miss a change to `function`."""

    @numba.njit
    def apply(x, out):
        for at in range(0, len(x), doubles.WIDTH):
            doubles.store(out, at, len(x), function(doubles.load(x, at, len(x))))

    return apply


SIZES = np.concatenate([np.geomspace(1e-300, 700, 20_001), np.linspace(0, 45, 20_001)])
POSITIVE = np.concatenate([np.geomspace(1e-300, 1e300, 20_001), np.linspace(0.01, 5, 20_001)])


@pytest.mark.parametrize(
    ("function", "exact", "x"),
    [
        (doubles.exp, np.exp, np.append(SIZES, -SIZES)),
        (doubles.expm1, np.expm1, np.append(SIZES, -SIZES)),
        (doubles.log1p_exp, lambda x: np.log1p(np.exp(x)), -SIZES),
        (doubles.log, np.log, np.append(POSITIVE, 1 + np.arange(-9, 10) * 2.0**-52)),
        (doubles.log1p, np.log1p, np.append(POSITIVE, 0)),
    ],
)
def test_exponentials_and_logarithms_match_numpy_in_every_lane(function, exact, x):
    apply, out = on_vectors(function), np.full(len(x) + 1, 7.0)
    apply(x, out)
    assert out[-1] == 7
    found = out[:-1].copy()
    # An exponential magnifies the rounding of its argument.
    steps = 6 if function in (doubles.log, doubles.log1p) else 6 + np.abs(x)
    assert np.all(np.abs(found - exact(x)) <= steps * 2.0**-52 * np.abs(exact(x)))
    apply(x[3:], out)
    np.testing.assert_array_equal(out[: len(x) - 3], found[3:])


def combine(values, temperature):
    return temperature * logsumexp(np.divide(values, temperature)) if temperature else max(values)


def enumerate_column(r, to, temperature, company):
    """The factor's message to row `to`. Row 0 is the column's own point."""
    totals = {False: [], True: []}
    for joins in itertools.product([False, True], repeat=len(r)):
        if (any(joins[1:]) or not company) if joins[0] else not any(joins):
            totals[joins[to]].append(np.delete(r * joins, to).sum())
    return combine(totals[True], temperature) - combine(totals[False], temperature)


@pytest.mark.parametrize("company", [False, True])
@pytest.mark.parametrize("temperature", [0.0, 0.01, 1.0])
@given(seed=SEEDS, n=st.integers(3, 6), spread=st.sampled_from([1, 30, 1e4]))
def test_availabilities_match_their_factor(company, temperature, seed, n, spread):
    """Points 1 to n - 1 each have an edge to point 0. Damping of 1 keeps their responsibilities."""
    r = np.random.default_rng(seed).normal(size=n).round(1) * spread
    indptr, columns = np.append(0, np.arange(n)), np.zeros(n - 1, np.int32)
    old = EdgeValues(r[1:].copy(), np.full(n, r[0]))
    scores, a = (EdgeValues(np.zeros(n - 1), np.zeros(n)) for _ in range(2))
    shares, eagerness = np.empty((2, n - 1))
    support = beliefs.respond(indptr, columns, n, scores, temperature, old, a, 1.0, shares)
    top = beliefs.leaders(columns, n, old.edges, shares, temperature, eagerness)
    rest = beliefs.followers(columns, eagerness, top, temperature)
    sums = ColumnSums(old.own, support.astype(float), top, rest.astype(float))
    beliefs.update_availabilities(
        columns, shares, eagerness, sums, Rule(temperature, company, 1.0, 0), a, 0.0
    )
    expected = [enumerate_column(r, to, temperature, company) for to in range(n)]
    np.testing.assert_allclose([a.own[0], *a.edges], expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("temperature", [0.0, 0.01, 1.0])
@given(seed=SEEDS, n=st.integers(2, 3 * doubles.WIDTH), spread=st.sampled_from([1, 30, 1e4]))
def test_responsibilities_match_their_variable(temperature, seed, n, spread):
    s, a = np.random.default_rng(seed).normal(size=(2, n)).round(1) * spread
    s[1:] = -np.sort(-s[1:])
    rows = Rows(np.array([0, n - 1]), np.arange(1, n, dtype=np.int32), s[1:])
    rule, old = Rule(temperature, False, 1.0, 0), EdgeValues(a[1:], a[:1])
    scores, r = (EdgeValues(np.zeros(n - 1), np.zeros(1)) for _ in range(2))
    beliefs.score(rows, s[:1], np.arange(n, dtype="i4"), rule, scores)
    beliefs.respond(rows.indptr, rows.columns, n, scores, temperature, r, old, 0.0, np.empty(n - 1))
    expected = [s[k] - combine(np.delete(s + a, k), temperature) for k in range(n)]
    noise = 1e-9 if temperature else 2e-5
    np.testing.assert_allclose([*r.own, *r.edges], expected, rtol=0, atol=noise)


def tree(seed, n):
    """With each link in one direction only, the factor graph has no cycle."""
    rng, similarity = np.random.default_rng(seed), np.full((n, n), -np.inf)
    for i in range(1, n):
        similarity[(i, rng.integers(i))[:: rng.choice([1, 1, 1, -1])]] = rng.normal(-1)
    return similarity, rng.normal(-2, 1, n)


@pytest.mark.parametrize("no_singletons", [False, True])
@given(seed=SEEDS, n=st.integers(2, 8), temperature=st.sampled_from([0.3, 1, 50]))
def test_probabilities_are_exact_on_a_tree(no_singletons, seed, n, temperature):
    similarity, preference = tree(seed, n)
    if not no_singletons:
        preference[[0, -1]] = np.inf, -np.inf if seed % 2 else -1
        assume(np.isfinite(similarity[-1]).any())
    choices, nets = clusterings(similarity, preference, no_singletons)
    assume(len(choices))
    options = {"temperature": temperature, "no_singletons": no_singletons, "damping": 0}
    result = sparseap.cluster(similarity, preference=preference, **SUM, **options)
    chances = softmax(nets / temperature)
    np.testing.assert_allclose(result.probabilities, chances @ (choices == np.arange(n)), atol=1e-6)
    given_ones = choices == result.exemplars[result.labels]
    np.testing.assert_allclose(result.confidences, chances @ given_ones, atol=1e-6)


def test_the_defaults_settle_the_probabilities():
    similarity, preference = tree(3, 8)
    choices, nets = clusterings(similarity, preference)
    result = sparseap.cluster(similarity, preference=preference, **SUM)
    assert result.converged
    expected = softmax(nets) @ (choices == np.arange(8))
    np.testing.assert_allclose(result.probabilities, expected, atol=1e-5)


def test_slow_news_along_a_chain_is_no_oscillation():
    chain = np.where(np.eye(100, k=1), -1, -np.inf)
    result = sparseap.cluster(chain, preference=-60, **SUM)
    exact = sparseap.cluster(chain, preference=-60, damping=0, convergence_iter=200, **SUM)
    assert (result.converged, result.damping) == (True, 0.9)
    np.testing.assert_allclose(result.probabilities, exact.probabilities, atol=0.01)


def test_sum_product_approaches_max_sum_as_it_cools():
    options = {"preference": -30, "refine": "none"}
    hard = sparseap.cluster(blobs(), **options)
    marked = np.isin(np.arange(90), hard.exemplars)
    soft = [sparseap.cluster(blobs(), temperature=t, **SUM, **options) for t in (3, 0.3, 1e-3)]
    misses = [np.abs(each.probabilities - marked).sum() for each in soft]
    assert misses[0] > misses[1] > misses[2] == pytest.approx(0, abs=1e-6)
    assert soft[-1].labels.tolist() == hard.labels.tolist()


@pytest.mark.parametrize("rule", [SUM, RULES[2]])
@pytest.mark.parametrize(("factor", "shift"), [(1e-200, 0), (1e200, 0), (1, 1e6)])
def test_any_scale_gives_the_same_probabilities(rule, factor, shift):
    similarity = blobs(30)
    similarity[0, 1] = -1e30
    usual = sparseap.cluster(similarity, preference=-30, **rule)
    options = {"preference": -30 * factor + shift, "temperature": factor}
    scaled = sparseap.cluster(similarity * factor + shift, **options, **rule)
    np.testing.assert_allclose(scaled.probabilities, usual.probabilities, atol=1e-6)


@given(problems(), st.sampled_from([1e-300, 1e-3, 1, 1e300]))
def test_any_temperature_gives_a_valid_clustering(problem, temperature):
    similarity, preference = problem
    options = {"temperature": temperature, "max_iter": 30}
    result = sparseap.cluster(similarity, preference=preference, **SUM, **options)
    assert_valid(result, similarity, preference)
    for chances in result.probabilities, result.confidences:
        assert np.all((chances >= 0) & (chances <= 1))


@given(problems())
def test_the_margin_is_over_the_next_best_exemplar(problem):
    similarity, preference = problem
    result = sparseap.cluster(similarity, preference=preference, max_iter=30)
    offers = np.sort(np.c_[similarity[:, result.exemplars], np.full(result.points, -np.inf)])
    offers[result.exemplars] = np.nan
    np.testing.assert_array_equal(result.margins, offers[:, -1] - offers[:, -2])
    assert result.probabilities is result.confidences is None


def assert_alike(result, expected):
    assert_same(result, expected)
    for name in "margins", "probabilities", "confidences":
        np.testing.assert_array_equal(getattr(result, name), getattr(expected, name))


@pytest.mark.parametrize("rule", RULES)
def test_resuming_with_other_blocks_changes_nothing(rule, tmp_path):
    similarity, options = random_graph("uneven", 80, 1), rule | {"checkpoint": tmp_path}
    sparseap.cluster(similarity, max_iter=17, blocks=3, **options)
    resumed = sparseap.cluster(similarity, max_iter=60, blocks=4, **options)
    assert resumed.resumed_from == 17
    assert_alike(resumed, sparseap.cluster(similarity, max_iter=60, blocks=1, **rule))
    with pytest.raises(sparseap.InputError, match=r"another `(method|no_singletons)`"):
        sparseap.cluster(similarity, checkpoint=tmp_path)


@pytest.mark.parametrize(
    "rule", [RULES[1], *(rule | {"temperature": t} for rule in RULES[::2] for t in (0.01, 0.3, 30))]
)
def test_skipping_negligible_vectors_changes_no_bit(rule):
    """Other blocks put an edge in another vector, and its row in another batch."""
    options = rule | {"preference": -30, "max_iter": 40, "refine": "none"}
    expected = sparseap.cluster(blobs(), blocks=1, **options)
    assert_alike(sparseap.cluster(blobs(), blocks=7, **options), expected)


def test_the_sample_checkpoint_resumes(tmp_path):
    shutil.copytree(SAMPLES / "checkpoint-1-sum-product", tmp_path / "saved")
    similarity, options = -np.abs(np.subtract.outer(*[np.array([0.0, 1, 3, 10, 12])] * 2)), SUM
    resumed = sparseap.cluster(similarity, checkpoint=tmp_path / "saved", **options)
    assert resumed.resumed_from == 15
    expected = sparseap.cluster(similarity, preference="median", **options).probabilities
    np.testing.assert_allclose(resumed.probabilities, expected, atol=1e-8)


def test_workers_agree_with_threads_though_one_dies(client, tmp_path):
    table = to_table(random_graph("uneven", 60, 2))
    options = RULES[2] | {"max_iter": 20, "refine": "none", "blocks": 2}
    target = "engine.sum_product._update_availabilities"
    with sabotage(client, target, 14, signal.SIGKILL, tmp_path / "victim"):
        result = sparseap.cluster(table, client=client, checkpoint_every=10, **options)
    assert_alike(result, sparseap.cluster(table, **options))


def test_the_command_writes_the_probabilities(command):
    pq.write_table(to_table(blobs(30)), "edges.parquet")
    line = "--method", "sum-product", "--temperature", 0.5, "--clusters", 3, "--no-singletons"
    summary = json.loads(
        command("cluster", "edges.parquet", *line, "-o", "o.parquet", "--json").out
    )
    table = pq.read_table("o.parquet")
    assert table.column_names[4:] == ["probability", "confidence"]
    assert np.sum(table["probability"]) == pytest.approx(summary["clusters"], abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sum"}, "`method` must be one of"),
        ({"temperature": 2}, 'applies to `method="sum-product"`'),
        (SUM | {"temperature": 0}, "above 0"),
        (SUM | {"init": [0]}, "passes none"),
        (SUM | {"memory_limit": "1MB"}, "not enough memory"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sparseap.InputError, match=message):
        sparseap.cluster(blobs(), **options)
