"""Repairing the loads of an `Assignment` along augmenting paths.

Where clusters are full, one that is too large can only pass a member to the next, which passes one
on in turn, until a cluster has room. Local steps are slow to find so long a chain.
"""

import heapq

import numpy as np

from sparseap.arrays import Int32
from sparseap.kernels.assignment import (
    NONE,
    Assignment,
    edge_cost,
    is_exemplar,
    move,
    undo,
    violation,
)
from sparseap.kernels.jit import allocating, subkernel


@allocating
def augment(state: Assignment, from_excess: bool) -> int:
    """Move members along shortest paths that share no cluster, and return how many paths there
    were.

    They lead from the clusters that miss a limit to any that have room. Or, unless `from_excess`,
    from any that can spare a member to those that are too small. This is Dijkstra's search from all
    sources at once. A move that gains counts as free.
    """
    groups, candidates, totals = state.groups, state.candidates, state.totals[0]
    distance = np.full(len(candidates), np.inf)
    arriving = np.full(len(candidates), NONE, np.int32)
    source = np.arange(len(candidates))
    is_spent = np.zeros(len(candidates), np.bool_)
    heap = [(0.0, k) for k in range(len(candidates)) if _is_source(state, k, from_excess)]
    for _, k in heap:
        distance[k] = 0

    n_paths = 0
    while heap:
        reached, k = heapq.heappop(heap)
        if reached > distance[k] or is_spent[source[k]]:
            continue
        if arriving[k] != NONE and _gain(state, k, arriving[k], NONE) >= _least(not from_excess):
            is_spent[source[k]] = True
            n_paths += _shift(state, k, arriving)
            continue
        g = candidates[k].first
        while g != NONE:
            is_needed = arriving[k] == NONE and from_excess
            if not is_exemplar(state, g) and _gain(state, k, arriving[k], g) >= _least(is_needed):
                totals.work += groups[g].stop - groups[g].start
                for e in range(groups[g].start, groups[g].stop):
                    other = state.columns[e] + 0  # As wide as the others in the heap.
                    further = reached + max(state.costs[e] - groups[g].cost, 0.0)
                    is_nearer = state.is_open[other] and further < distance[other]
                    if is_nearer and not _has_rival(state, g, other):
                        distance[other], arriving[other], source[other] = further, g, source[k]
                        heapq.heappush(heap, (further, other))
            g = groups[g].next
    return n_paths


@subkernel
def _is_source(state: Assignment, k: int, from_excess: bool) -> bool:
    candidate = state.candidates[k]
    if candidate.n_points <= candidate.min_size:  # Or it is closed.
        return bool(from_excess and candidate.load > candidate.capacity)
    return bool(candidate.violation > 0 or not from_excess)


@subkernel
def _least(must_gain: bool) -> float:
    return 1e-300 if must_gain else 0.0


@subkernel
def _gain(state: Assignment, k: int, joining: int, leaving: int) -> float:
    """By how much the violation of a cluster would fall."""
    candidate = state.candidates[k]
    size, load = candidate.n_points, candidate.load
    for g, sign in (joining, 1), (leaving, -1):
        if g != NONE:
            size += sign * state.groups[g].n_points
            load += sign * state.groups[g].demand
    return float(candidate.violation - violation(state.totals[0], candidate, size, load))


@subkernel
def _has_rival(state: Assignment, g: int, k: int) -> bool:
    """Whether cluster `k` has a group that `g` must not be with."""
    for e in range(state.groups[g].apart_start, state.groups[g].apart_stop):
        if state.groups[state.apart[e]].exemplar == k:
            return True
    return False


@subkernel
def _shift(state: Assignment, k: int, arriving: Int32) -> bool:
    """Along the path that ends at cluster `k`."""
    totals = state.totals[0]
    totals.n_logged = 0
    before = totals.violations
    while arriving[k] != NONE:
        g = arriving[k]
        former = state.groups[g].exemplar
        move(state, g, k, edge_cost(state, g, k))
        k = former
    if totals.violations > before:  # An earlier path has brought a rival.
        undo(state)
        return False
    return True
