"""On worker processes, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.sparse

from sparseap.engine.refine.moves import pick, priorities_of
from sparseap.ingest.matrix import Matrix
from sparseap.kernels.swaps import MOST_DROPS, Moves
from sparseap.options import Resources
from sparseap.runtime.context import Context
from sparseap.runtime.sharded import Sharded, connected_components
from sparseap.runtime.sizing import load_blocks

N = 301


@pytest.fixture(params=["threads", "workers"])
def on_hosts(request, client):
    """Calls a function of the host on all hosts, and returns their answers."""
    with Context(Resources(client=client if request.param == "workers" else None)) as context:
        load_blocks(context.runtime, Matrix(np.zeros((4, 4))), 2, whole_result=False)
        yield lambda function, *args: context.runtime.ask_hosts(function, context.runtime, *args)


def own(host, array):
    return array[host.index :: len(host.hosts)]


def components(host, one, other):
    lowest = connected_components(host, N, own(host, one), own(host, other))
    assert len(lowest.share) <= N // len(host.hosts) + 1
    return lowest[one]


def test_components_join_across_hosts(on_hosts):
    """One is a chain whose edges alternate between the hosts."""
    rng = np.random.default_rng(0)
    chain = rng.permutation(100)
    one, other = np.hstack([[chain[:-1], chain[1:]], rng.integers(100, N, (2, 90))]).astype("i4")
    graph = scipy.sparse.coo_array((np.ones(len(one)), (one, other)), (N, N))
    _, component = scipy.sparse.csgraph.connected_components(graph, directed=False)
    expected = np.unique(component, return_index=True)[1][component[one]]
    for found in on_hosts(components, one, other):
        np.testing.assert_array_equal(found, expected)


def picked(host, moves, resting):
    marks = Sharded.zeros(host, N, bool)
    marks[own(host, resting)] = True
    mine = Moves._make(own(host, each) for each in moves)
    priority = priorities_of(mine, fixed_k=False)
    return priority[pick(mine, priority, marks)]


def one_by_one(moves, priority, resting):
    busy, gone, needed = set(resting), set(), set()
    for m in np.argsort(-priority):
        added, home, dropped = moves.added[m], moves.home[m], set(moves.dropped[m]) - {-1}
        takes = dropped | ({added, home} - {-1} if added >= 0 else set())
        if takes & busy or dropped & needed or (added < 0 and home in gone):
            continue
        busy, gone, needed = busy | takes, gone | dropped, needed | ({home} if added < 0 else set())
        yield priority[m]


def test_hosts_pick_the_moves_that_one_pass_in_order_would(on_hosts):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        points = np.arange(N, dtype=np.int32)
        dropped = rng.integers(100, size=(N, MOST_DROPS), dtype=np.int32)
        dropped[(rng.random(dropped.shape) < 0.8) | (points < 100)[:, None]] = -1
        dropped[:100, 0] = points[:100]
        home = rng.integers(-1, 100, N, dtype=np.int32)
        moves = Moves(rng.integers(-20, 20, N), np.where(points < 100, -1, points), dropped, home)
        resting = rng.integers(N, size=10)
        priority = priorities_of(moves, fixed_k=False)
        assert np.all(np.diff(moves.gain[np.argsort(priority)]) >= 0)
        found = np.concatenate(on_hosts(picked, moves, resting))
        assert sorted(found) == sorted(one_by_one(moves, priority, resting))
