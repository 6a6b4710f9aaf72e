"""Local search for exemplars that serve every point and have no edge between them.

That is an independent dominating set. A move makes a point an exemplar, drops the exemplars that it
is linked with, and serves greedily the points that have lost theirs. It is taken back if it leaves
more points unserved, or else a number of exemplars further from the goal, or else a higher cost.
"""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Int32, Int64
from sparseap.kernels.hashing import mix, uniform
from sparseap.kernels.jit import inlined, kernel, subkernel
from sparseap.kernels.rows import Rows

ANY_NUMBER = -1


class Conflicts(NamedTuple):
    rows: Rows
    """With costs, the cheapest first."""
    reversed: Rows
    opening: Float64
    """The cost of each point as an exemplar."""
    is_free: Bool
    """Whether it may be added and dropped."""


class Selection(NamedTuple):
    is_chosen: Bool
    offers: Int32
    """For each point, the exemplars that it has an edge to."""
    suitors: Int32
    """And those that have an edge to it."""
    paid: Float64
    flipped: Int32
    """In this move."""
    counts: Int64
    """Of what the names below say."""


_CHOSEN, UNSERVED, _FLIPPED, _READS = range(4)


def no_selection(n: int) -> Selection:
    offers, suitors, flipped = (np.zeros(size, np.int32) for size in (n, n, 2 * n))
    return Selection(
        np.zeros(n, bool), offers, suitors, np.zeros(n), flipped, np.array([0, n, 0, 0])
    )


@kernel
def select(graph: Conflicts, state: Selection, wanted: Int64) -> None:
    """Add each of the `wanted` that conflicts with none before it, and then serve the rest."""
    for k in wanted:
        if _is_unopposed(state, k):
            _flip(graph, state, k)
    for i in range(len(state.paid)):
        _serve(graph, state, i, True, 0)
    for i in range(len(state.paid)):
        _pay(graph, state, i)


@kernel
def sweep(
    graph: Conflicts, state: Selection, goal: int, weighs_cost: bool, reads: int, seed: int
) -> None:
    """Try a move for each point, as far as so many `reads` for each edge allow.

    Unless it `weighs_cost`, chance decides between equals, and `paid` is not kept up to date.
    """
    counts = state.counts
    counts[_READS] = 0
    for k in range(len(state.paid)):
        counts[_READS] -= reads * (1 + len(_row(graph.rows, k)))
        if counts[_READS] > 0 or state.is_chosen[k] or not _may_add(graph, state, k):
            continue
        unserved, missed = counts[UNSERVED], abs(counts[_CHOSEN] - goal)
        _move(graph, state, k, 0 <= goal < counts[_CHOSEN] or uniform(seed, k, 0) < 0.5, seed)
        loss = counts[UNSERVED] - unserved
        if not loss and goal != ANY_NUMBER:
            loss = abs(counts[_CHOSEN] - goal) - missed
        is_weighed = weighs_cost and loss <= 0
        extra = _pay_anew(graph, state) if is_weighed else uniform(seed, k, 1) - 0.5
        if loss > 0 or (loss == 0 and extra > 0):
            for n in range(counts[_FLIPPED]):
                _flip(graph, state, state.flipped[n])
            if is_weighed:
                _pay_anew(graph, state)


@subkernel
def _move(graph: Conflicts, state: Selection, k: int, is_greedy: bool, seed: int) -> None:
    state.counts[_FLIPPED] = 0
    for rows in (graph.rows, graph.reversed):
        for other in _row(rows, k):
            if state.is_chosen[other]:
                _note(graph, state, other)
    n_dropped = state.counts[_FLIPPED]
    _note(graph, state, k)
    for dropped in state.flipped[:n_dropped]:
        for i in _row(graph.reversed, dropped):
            _note_if_any(state, _serve(graph, state, i, is_greedy, seed))
        _note_if_any(state, _serve(graph, state, dropped, is_greedy, seed))


@subkernel
def _serve(graph: Conflicts, state: Selection, i: int, is_greedy: bool, seed: int) -> int:
    """If it needs an exemplar, add the one that serves most others too, or any. Returns that."""
    best, most = -1, -1
    if state.is_chosen[i] or state.offers[i]:
        return best
    row = _row(graph.rows, i)
    for e in range(len(row) + 1):
        k = row[e] if e < len(row) else i
        if graph.is_free[k] and _is_unopposed(state, k):
            gain = 0
            if is_greedy:
                for other in _row(graph.reversed, k):
                    gain += state.offers[other] == 0
                    state.counts[_READS] += 1
            merit = gain << 32 | mix(seed, i, k)
            if merit > most:
                best, most = k, merit
    if best >= 0:
        _flip(graph, state, best)
    return best


@subkernel
def _may_add(graph: Conflicts, state: Selection, k: int) -> bool:
    for rows in (graph.rows, graph.reversed):
        for other in _row(rows, k):
            if state.is_chosen[other] and not graph.is_free[other]:
                return False
    return bool(graph.is_free[k])


@subkernel
def _is_unopposed(state: Selection, k: int) -> bool:
    return not (state.is_chosen[k] or state.offers[k] or state.suitors[k])


@subkernel
def _note(graph: Conflicts, state: Selection, k: int) -> None:
    _flip(graph, state, k)
    _note_if_any(state, k)


@subkernel
def _note_if_any(state: Selection, k: int) -> None:
    if k >= 0:
        state.flipped[state.counts[_FLIPPED]] = k
        state.counts[_FLIPPED] += 1


@subkernel
def _flip(graph: Conflicts, state: Selection, k: int) -> None:
    is_chosen, offers, suitors, _, _, counts = state
    is_chosen[k] = adding = not is_chosen[k]
    sign = 1 if adding else -1
    changed = int(offers[k] == 0)
    for i in _row(graph.reversed, k):
        changed += not is_chosen[i] and offers[i] == (not adding)
        offers[i] += sign
    for i in _row(graph.rows, k):
        suitors[i] += sign
    counts[_CHOSEN] += sign
    counts[UNSERVED] -= sign * changed
    counts[_READS] += len(_row(graph.reversed, k)) + len(_row(graph.rows, k))


@subkernel
def _pay_anew(graph: Conflicts, state: Selection) -> float:
    """For the points that the move bears on. Returns how much more that is."""
    extra = 0.0
    for k in state.flipped[: state.counts[_FLIPPED]]:
        extra += _pay(graph, state, k)
        for i in _row(graph.reversed, k):
            extra += _pay(graph, state, i)
    return extra


@subkernel
def _pay(graph: Conflicts, state: Selection, i: int) -> float:
    before = state.paid[i]
    state.paid[i] = graph.opening[i] * state.is_chosen[i]
    if state.offers[i] and not state.is_chosen[i]:
        e = graph.rows.indptr[i]
        while not state.is_chosen[graph.rows.columns[e]]:
            e += 1
        state.paid[i] = graph.rows.values[e]
        state.counts[_READS] += 1 + e - graph.rows.indptr[i]
    return float(state.paid[i] - before)


@inlined
def _row(rows: Rows, i: int) -> Int32:
    return rows.columns[rows.indptr[i] : rows.indptr[i + 1]]
