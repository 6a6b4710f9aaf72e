"""An assignment of points to exemplars that may break its constraints, at a price.

Points that must share a cluster form a *group*, and move as one. Most groups are single points. A
*candidate* is a point that may become an exemplar. It is *open* while its own group is with it.

Every cluster and every group has a *penalty*, which is paid for each unit by which the cluster
misses its limits, for each cannot-link of the group within its cluster, and for having no exemplar.
"""

from typing import Any, NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Int32, Int64
from sparseap.kernels.jit import kernel, subkernel

NONE = -1

GROUP = np.dtype(
    [
        ("exemplar", "i4"),
        ("n_points", "i4"),
        ("demand", "i8"),
        ("cost", "f8"),  # With that exemplar.
        ("next", "i4"),  # In the list of its cluster.
        ("previous", "i4"),
        ("start", "i8"),  # Of its edges.
        ("stop", "i8"),
        ("own_start", "i4"),  # Of the candidates among its points.
        ("own_stop", "i4"),
        ("apart_start", "i4"),  # Of the groups that it must not share a cluster with.
        ("apart_stop", "i4"),
        ("penalty", "f8"),
        ("scale", "f8"),  # A usual difference between the costs of its choices.
        ("best_exemplar", "i4"),
        ("has_moved", "?"),  # Since the best assignment.
        ("is_listed", "?"),  # Among the violations.
        ("is_optional", "?"),  # It needs no exemplar, and can only be one.
    ],
    align=True,
)

CANDIDATE = np.dtype(
    [
        ("load", "i8"),
        ("capacity", "i8"),
        ("n_points", "i4"),
        ("min_size", "i4"),
        ("penalty", "f8"),
        ("violation", "f8"),
        ("first", "i4"),  # In the list of its cluster.
        ("n_groups", "i4"),
        ("group", "i4"),
        ("tally", "i4"),  # Working space, like the next. Both are zero between moves.
        ("total", "f8"),
        ("opening", "f8"),  # The cost of its own group, when it is open.
        ("is_kept", "?"),
    ],
    align=True,
)

TOTALS = np.dtype(
    [
        ("cost", "f8"),
        ("clusters", "i8"),
        ("violations", "i8"),
        ("max_size", "i8"),
        ("usual_demand", "f8"),
        ("target", "i8"),  # A number of clusters, or 0 for any.
        ("price", "f8"),  # Of each cluster above that.
        ("penalty", "f8"),  # For the square of the difference.
        ("n_logged", "i8"),
        ("work", "i8"),  # About how many edges have been read.
        ("draws", "i8"),
    ],
    align=True,
)

MOVE = np.dtype([("group", "i4"), ("exemplar", "i4"), ("cost", "f8")], align=True)

_LEAST_VIOLATION = 0.25
"""Any excess of demand counts as at least so many points, or a tiny one would stay."""
_WORK_OF_A_MOVE = 12


class Assignment(NamedTuple):
    groups: Any
    candidates: Any
    totals: Any
    """An array of one record."""
    is_open: Bool
    columns: Int32
    costs: Float64
    """The edges from each group to the candidates of other groups, cheapest first."""
    apart: Int32
    log: Any
    """Where groups were before their latest moves."""


@subkernel
def violation(totals: Any, candidate: Any, size: int, load: int) -> float:
    """By how many points a cluster of that size and load would miss its limits."""
    missed = float(max(size - totals.max_size, candidate.min_size - size, 0) * (size > 0))
    if load > candidate.capacity:
        missed += _LEAST_VIOLATION + (load - candidate.capacity) / totals.usual_demand
    return missed


@subkernel
def count_penalty(totals: Any, clusters: int) -> float:
    """The method of multipliers, for the number of clusters."""
    excess = clusters - totals.target
    return float(excess * (totals.price + totals.penalty * excess))


@subkernel
def is_exemplar(state: Assignment, g: int) -> bool:
    group = state.groups[g]
    return bool(group.own_start <= group.exemplar < group.own_stop)


@subkernel
def move(state: Assignment, g: int, k: int, cost: float) -> float:
    """Give group `g` to candidate `k`, or to none. Returns the change in cost and penalties."""
    group, totals = state.groups[g], state.totals[0]
    entry = state.log[totals.n_logged]
    entry.group, entry.exemplar, entry.cost = g, group.exemplar, group.cost
    totals.n_logged += 1
    return _relocate(state, g, k, cost)


@subkernel
def undo(state: Assignment) -> None:
    """All the moves in the log."""
    for at in range(state.totals[0].n_logged - 1, -1, -1):
        entry = state.log[at]
        _relocate(state, entry.group, entry.exemplar, entry.cost)


@subkernel
def _relocate(state: Assignment, g: int, k: int, cost: float) -> float:
    groups, totals = state.groups, state.totals[0]
    group = groups[g]
    former = group.exemplar
    change = cost - group.cost
    totals.cost += change
    totals.work += _WORK_OF_A_MOVE + group.apart_stop - group.apart_start

    if former != NONE:
        change += _add_load(state, former, group, -1)
        if group.previous == NONE:
            state.candidates[former].first = group.next
        else:
            groups[group.previous].next = group.next
        if group.next != NONE:
            groups[group.next].previous = group.previous
    if k != NONE:
        change += _add_load(state, k, group, 1)
        group.previous, group.next = NONE, state.candidates[k].first
        if group.next != NONE:
            groups[group.next].previous = g
        state.candidates[k].first = g
    group.exemplar, group.cost = k, cost

    unserved = 0 if group.is_optional else int(k == NONE) - int(former == NONE)
    totals.violations += unserved
    change += unserved * group.penalty
    for e in range(group.apart_start, group.apart_stop):
        other = groups[state.apart[e]]
        if other.exemplar != NONE and (other.exemplar == k) != (other.exemplar == former):
            sign = 1 if other.exemplar == k else -1
            totals.violations += sign
            change += sign * min(group.penalty, other.penalty)
    return float(change)


@subkernel
def _add_load(state: Assignment, k: int, group: Any, sign: int) -> float:
    candidate, totals = state.candidates[k], state.totals[0]
    candidate.n_groups += sign
    candidate.n_points += sign * group.n_points
    candidate.load += sign * group.demand
    before = candidate.violation
    candidate.violation = violation(totals, candidate, candidate.n_points, candidate.load)
    totals.violations += int(candidate.violation > 0) - int(before > 0)
    change = candidate.penalty * (candidate.violation - before)
    if group.own_start <= k < group.own_stop:
        state.is_open[k] = sign > 0
        change -= count_penalty(totals, totals.clusters)
        totals.clusters += sign
        change += count_penalty(totals, totals.clusters)
    return float(change)


@subkernel
def edge_cost(state: Assignment, g: int, k: int) -> float:
    """Infinite if there is no such edge."""
    group = state.groups[g]
    if group.own_start <= k < group.own_stop:
        return float(state.candidates[k].opening)
    for e in range(group.start, group.stop):
        if state.columns[e] == k:
            state.totals[0].work += e - group.start
            return float(state.costs[e])
    return np.inf


@subkernel
def insert(state: Assignment, g: int, skipped: int, depth: int) -> float:
    """Give a group that has no exemplar its best one, with the penalties counted.

    It passes over the open candidate at the place `skipped` in its row. It looks at `depth` of them
    at least, since a cluster that is too small rewards a dearer edge.
    """
    groups, candidates, totals = state.groups, state.candidates, state.totals[0]
    group = groups[g]
    if group.is_optional:
        return 0.0
    for e in range(group.apart_start, group.apart_stop):
        other = groups[state.apart[e]]
        if other.exemplar != NONE:
            candidates[other.exemplar].total += min(group.penalty, other.penalty)

    best, chosen, cost = np.inf, NONE, 0.0
    seen = 0
    for e in range(group.start, group.stop):
        totals.work += 1
        if state.costs[e] >= best and seen >= depth:
            break
        k = state.columns[e]
        if state.is_open[k]:
            value = state.costs[e] + _joining_penalty(totals, candidates[k], group)
            if value < best and seen != skipped:
                best, chosen, cost = value, k, state.costs[e]
            seen += 1
    one_more = count_penalty(totals, totals.clusters + 1) - count_penalty(totals, totals.clusters)
    for own in range(group.own_start, group.own_stop):
        opening = candidates[own].opening
        value = opening + one_more + _joining_penalty(totals, candidates[own], group)
        if value < best:
            best, chosen, cost = value, own, opening

    for e in range(group.apart_start, group.apart_stop):
        other = groups[state.apart[e]]
        if other.exemplar != NONE:
            candidates[other.exemplar].total = 0
    return move(state, g, chosen, cost) if chosen != NONE else 0.0


@subkernel
def _joining_penalty(totals: Any, candidate: Any, group: Any) -> float:
    after = violation(
        totals, candidate, candidate.n_points + group.n_points, candidate.load + group.demand
    )
    return float(candidate.penalty * (after - candidate.violation) + candidate.total)


@subkernel
def recentre(state: Assignment, k: int) -> float:
    """Move a cluster to the candidate among its points that serves it best."""
    groups, candidates, totals = state.groups, state.candidates, state.totals[0]
    cluster = candidates[k]
    if cluster.is_kept:
        return 0.0
    n_own = 0
    g = cluster.first
    while g != NONE:
        for own in range(groups[g].own_start, groups[g].own_stop):
            candidates[own].tally, candidates[own].total = 1, candidates[own].opening
            n_own += 1
        g = groups[g].next

    g = cluster.first
    while g != NONE:
        unseen = n_own - (groups[g].own_stop - groups[g].own_start)
        e = groups[g].start
        while unseen and e < groups[g].stop:
            candidate = candidates[state.columns[e]]
            if candidate.tally:
                candidate.tally += 1
                candidate.total += state.costs[e]
                unseen -= 1
            e += 1
        totals.work += 2 + e - groups[g].start
        g = groups[g].next

    best, least = k, cluster.total
    g = cluster.first
    while g != NONE:
        for own in range(groups[g].own_start, groups[g].own_stop):
            candidate = candidates[own]
            is_able = candidate.capacity >= min(cluster.load, cluster.capacity)
            if is_able and candidate.tally == cluster.n_groups and candidate.total < least:
                best, least = own, candidate.total
            candidate.tally, candidate.total = 0, 0
        g = groups[g].next

    change = 0.0
    candidates[best].penalty = cluster.penalty
    while best != k and cluster.first != NONE:
        change += move(state, cluster.first, best, edge_cost(state, cluster.first, best))
    return change


@kernel
def start_from(state: Assignment, wanted: Int32) -> None:
    """Give each group the candidate `wanted` if it can have that, and else its best."""
    groups, totals = state.groups, state.totals[0]
    for opens in True, False:
        for g in range(len(groups)):
            k = wanted[g]
            is_own = groups[g].own_start <= k < groups[g].own_stop
            if k != NONE and (is_own if opens else state.is_open[k] and not is_own):
                cost = edge_cost(state, g, k)
                if cost < np.inf:
                    _relocate(state, g, k, cost)
    for g in range(len(groups)):
        totals.violations += not groups[g].is_optional
        if groups[g].exemplar == NONE:
            totals.n_logged = 0
            insert(state, g, NONE, 0)


@kernel
def find_margins(state: Assignment, margins: Float64) -> None:
    """How much dearer each group's second open candidate is than its cheapest edge, or else its
    last edge."""
    for g in range(len(margins)):
        group = state.groups[g]
        seen = int(is_exemplar(state, g))
        for e in range(group.start, group.stop):
            margins[g] = state.costs[e] - state.costs[group.start]
            seen += state.is_open[state.columns[e]]
            if seen > 1 and margins[g] > 0:
                break


@kernel
def list_nearby(state: Assignment, depth: int, cursor: Int64, nearby: Int32) -> None:
    """For each candidate, the groups that have it among their first `depth` edges, nearest first.

    With `nearby` empty, this only counts them in `cursor`.
    """
    groups = state.groups
    start = 0
    while start < depth:
        stop = min(2 * start + 1, depth)
        for g in range(len(groups)):
            for e in range(groups[g].start + start, min(groups[g].start + stop, groups[g].stop)):
                if len(nearby):
                    nearby[cursor[state.columns[e]]] = g
                cursor[state.columns[e]] += 1
        start = stop


@kernel
def shortlist(
    indptr: Int64,
    columns: Int32,
    number: Int32,
    cluster: Int32,
    is_far: Bool,
    limits: Int64,
    is_kept: Bool,
    lengths: Int64,
) -> None:
    """Mark each row's first edges to candidates, up to its limit, and any that are within its
    cluster or `is_far`."""
    for i in range(len(lengths)):
        for e in range(indptr[i], indptr[i + 1]):
            k = columns[e]
            is_wanted = lengths[i] < limits[i] or cluster[k] == cluster[i] or is_far[k]
            is_kept[e] = number[k] != NONE and is_wanted
            lengths[i] += is_kept[e]
