"""The kernels keep few messages. Spelled out in full, they must be those of the equations."""

import tempfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparseap.engine.messages import MaxSum
from sparseap.engine.preference import resolve_preference
from sparseap.engine.problem import make_problem
from sparseap.ingest.matrix import Matrix
from sparseap.kernels.hashing import uniform
from sparseap.kernels.lanes import FOLDED_LENGTH, NEVER, NOISE
from sparseap.kernels.simd import WIDTH
from sparseap.options import Options
from sparseap.runtime.host import Host
from sparseap.runtime.sizing import load_blocks
from tests import reference
from tests.graphs import from_points, graphs, random_graph

SEED = 3


def spell_out(layout, costs, halo, state, r, a):
    """Write one block's messages into `r` and `a`.

    Availabilities off the diagonal are those of the iteration before: a row pass applies them.
    """
    (lanes, used), (rows, columns), n = layout, state, len(costs.fixed)
    rank = np.append(costs.rank[:n], costs.rank[n + np.searchsorted(halo, used)])
    for index, depth in enumerate(rows.depth):
        slots = slice(index * WIDTH, (index + 1) * WIDTH)
        for level, e in enumerate(range(*lanes.starts[index : index + 2], WIDTH)):
            s, k = lanes.similarity[e : e + WIDTH], lanes.columns[e : e + WIDTH]
            stored = rows.availability[e : e + WIDTH], rows.lead[e : e + WIDTH]
            availability, lead = stored if level < depth else (rows.common[k], 0)
            edge = costs.rank[lanes.row[slots]][s > NEVER], rank[k][s > NEVER]
            r[edge] = (rows.weight * s - rows.best[slots] + lead)[s > NEVER]
            a[edge] = availability[s > NEVER]
    free = np.flatnonzero(~costs.fixed)
    own = costs.rank[free], costs.rank[free]
    r[own], a[own] = rows.self_responsibility[free], columns.self_availability[free]


def start(similarity, preference, blocks, threads=1):
    host = Host(threads, tempfile.gettempdir())
    loaded = load_blocks(host, Matrix(similarity), blocks, whole_result=False)
    problem = make_problem(loaded, resolve_preference(loaded, preference), SEED)
    messages = MaxSum(problem, Options(), is_trial=False)
    messages.reset()
    return messages


def in_full(messages, absent):
    """The responsibilities and the availabilities, as dense matrices."""
    n = messages.blocks.graph.n_points
    r, a = np.full((2, n, n), absent)
    blocks, costs = messages.blocks, messages.problem.costs
    blocks.map(spell_out, messages._layouts, costs, blocks.halos, messages.state, r, a)
    return r, a


def compare(similarity, preference, dampings, blocks):
    n = len(similarity)
    messages = start(similarity, preference, blocks)
    scale = messages.problem.scale
    noise = scale * NOISE * np.array([[uniform(SEED, i, k) for k in range(n)] for i in range(n)])
    expected = reference.messages(similarity + noise, preference + noise.diagonal(), dampings)

    # A fixed exemplar is always available, so no message to it or beyond it in a row is kept.
    fixed = preference > similarity.max(axis=1)
    sure = similarity[:, fixed].max(axis=1, initial=-np.inf)
    # Nor is one to an edge that lies further below its row's best than any preference does.
    best = similarity.max(axis=1)
    sure = np.maximum(sure, best - np.max(best - preference))
    needed = ((similarity > sure[:, None]) | np.eye(n, dtype=bool)) & ~fixed[:, None]

    previous_a = np.zeros((n, n))
    for iteration, (expected_r, expected_a) in enumerate(expected, 1):
        counts = messages.update(range(iteration, iteration + 1), dampings[iteration - 1], 0)
        r, a = in_full(messages, np.nan)
        np.fill_diagonal(previous_a, expected_a.diagonal())
        tolerance = {"rtol": 1e-4, "atol": 1e-4 * scale}
        np.testing.assert_allclose(scale * r[needed], expected_r[needed], **tolerance)
        np.testing.assert_allclose(scale * a[needed], previous_a[needed], **tolerance)
        evidence = (expected_r + expected_a).diagonal()[~fixed] / scale
        assert np.sum(evidence > 1e-3) <= counts.exemplars[0] <= np.sum(evidence > -1e-3)
        previous_a = expected_a.copy()
    return messages.blocks.collect(lambda *both: both, messages.lanes, messages.state.field("rows"))


@given(graphs(), st.sampled_from([0.5, 0.7, 0.9]), st.integers(1, 4), st.integers(0, 100))
def test_messages_follow_the_equations(similarity, damping, blocks, seed):
    preference = np.random.default_rng(seed).normal(-6, 4, len(similarity))
    compare(similarity, preference, [damping] * 15, blocks)


def test_damping_may_change_on_the_way():
    similarity = random_graph("points", 50, 1)
    compare(similarity, np.full(50, -5.0), [0.5] * 10 + [0.9] * 20 + [0.95] * 30, 2)


@pytest.mark.parametrize("blocks", [1, 3])
def test_long_rows_are_folded_and_mostly_tail(blocks):
    n = FOLDED_LENGTH + 100
    similarity = from_points(np.random.default_rng(0).normal(size=(n, 2)))
    similarity[::2, 40:] = -np.inf
    preference = np.append(-99, np.full(n - 1, -1.0))  # With one so low, no row is cut.
    for lanes, rows in compare(similarity, preference, [0.9] * 20, blocks):
        assert lanes.n_folded > WIDTH
        assert WIDTH * rows.depth.sum() < len(lanes.similarity) / 2


def messages_after(batches, similarity, blocks, threads):
    messages = start(similarity, np.full(len(similarity), -3.0), blocks, threads)
    changes = [messages.update(batch, 0.9, 0).changes for batch in batches]
    return *in_full(messages, 0.0), np.concatenate(changes)


@pytest.mark.parametrize(("blocks", "threads"), [(1, 1), (2, 2), (3, 1), (5, 2), (7, 7)])
def test_no_bit_depends_on_blocks_threads_or_batches(blocks, threads):
    similarity = random_graph("points", 120, 2)
    expected = messages_after([range(1, 91)], similarity, 1, 1)
    batches = [range(first, first + 3) for first in range(1, 91, 3)]
    found = messages_after(batches, similarity, blocks, threads)
    for each, wanted in zip(found, expected, strict=True):
        np.testing.assert_array_equal(each, wanted)
