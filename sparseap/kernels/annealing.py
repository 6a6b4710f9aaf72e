"""Ruin and recreate (Schrimpf et al. 2000) under simulated annealing, on an `Assignment`.

A step takes some groups that lie close together from their exemplars, may close and open exemplars
among them, and inserts the groups again. The penalty of a constraint rises for as long as it is
violated, as in the breakout method (Morris 1993). So it becomes the price that the constraint
needs, and every step, also one that chooses exemplars, pays that price.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sparseap.arrays import Int32, Int64
from sparseap.kernels.assignment import (
    NONE,
    Assignment,
    insert,
    is_exemplar,
    move,
    recentre,
    undo,
)
from sparseap.kernels.hashing import uniform
from sparseap.kernels.jit import kernel, subkernel

MERIT = np.dtype([("violations", "i8"), ("missed_by", "i8"), ("cost", "f8")], align=True)
"""Of an assignment: lower is better, and the earlier field decides."""

_MOST_REMOVED = 12
"""Of the groups in a step, beside those of the clusters that it closes or opens."""
_SWAPS = 3
_RECENTRINGS = 4
"""These two cost as much as a cluster is large, so they are tried about so often for all its
members."""
_FAR = 0.15
"""The share of swaps that close an exemplar anywhere."""
_BLINKS = 0.04
"""The share of insertions that overlook one of the two nearest exemplars."""
_PROMISING = 0.3
"""A step that loses less than this for each group, in units of scale, may gain by recentring."""
_LOWEST = 0.3
_HIGHEST = 1e15
"""Of a penalty, in units of scale."""
_WORK_OF_A_STEP = 20
_MOST_PASSES = 20


class Search(NamedTuple):
    order: Int32
    """In which the groups take turns."""
    nearby_starts: Int64
    nearby: Int32
    """For each candidate, the groups that are near to it."""
    removed: Int32
    violated: Int32
    """Groups that are part of a violation, or were when last seen."""
    moved: Int32
    """Since the best assignment."""
    counts: Int64
    """Of those two lists, and of the turns that have been taken."""
    best: Any
    """An array of one `MERIT`."""


class Schedule(NamedTuple):
    temperature: float
    """In units of a group's `scale`."""
    focus: float
    """The share of the steps that start at a violation."""
    growth: float
    decay: float
    """The shares by which a penalty rises in a turn while it is needed, and falls while not."""
    tolerance: int
    """The penalty for the number of clusters rises while that is missed by more."""
    pace: float
    """How fast that penalty and the price change, for each unit of work."""
    depth: int
    """As for `insert`."""


@kernel
def anneal(state: Assignment, search: Search, schedule: Schedule, work: int) -> None:
    """Take steps until the total work is `work`."""
    groups, totals, counts = state.groups, state.totals[0], search.counts
    while totals.work < work:
        begun = totals.work
        totals.work += _WORK_OF_A_STEP
        g = _violated(state, search) if _random(state) < schedule.focus else NONE
        if g == NONE:
            g = search.order[counts[2] % len(search.order)]
            counts[2] += 1
        _adjust_penalties(state, schedule, g)
        totals.n_logged = 0
        threshold = -schedule.temperature * groups[g].scale * math.log(1 - _random(state))
        if _step(state, search, g, threshold, schedule.depth) <= threshold:
            _accept(state, search)
        else:
            undo(state)
        if totals.target:
            excess = totals.clusters - totals.target
            rate = min(schedule.pace * (totals.work - begun), 1)
            totals.price += rate * totals.penalty * excess
            change = schedule.growth if abs(excess) > schedule.tolerance else -schedule.decay
            totals.penalty *= 1 + rate * change


@kernel
def take_stock(state: Assignment, search: Search) -> None:
    """At the start, and after moves that were no steps."""
    for g in range(len(state.groups)):
        _note(state, search, g)
    _keep_if_best(state, search)


@kernel
def settle(state: Assignment, search: Search) -> None:
    """Move single groups to better exemplars, and exemplars to better members, while that gains."""
    totals = state.totals[0]
    for _ in range(_MOST_PASSES):
        at_first = totals.cost
        for g in search.order:
            totals.n_logged = 0
            before = totals.violations, totals.clusters, totals.cost
            if is_exemplar(state, g):
                recentre(state, state.groups[g].exemplar)
            else:
                _remove(state, g)
                insert(state, g, NONE, 0)
            is_allowed = totals.clusters == before[1] or not totals.target
            if is_allowed and (totals.violations, totals.cost) < (before[0], before[2]):
                _accept(state, search)
            else:
                undo(state)
        if totals.cost >= at_first - 1e-9 * abs(at_first):
            break


@subkernel
def _accept(state: Assignment, search: Search) -> None:
    """The moves in the log."""
    for at in range(state.totals[0].n_logged):
        entry = state.log[at]
        _note(state, search, entry.group)
        for k in entry.exemplar, state.groups[entry.group].exemplar:
            if k != NONE and state.candidates[k].violation:
                _note(state, search, state.candidates[k].group)
    _keep_if_best(state, search)


@subkernel
def _random(state: Assignment) -> float:
    totals = state.totals[0]
    totals.draws += 1
    return uniform(totals.draws, 0, 0)


@subkernel
def _below(state: Assignment, count: int) -> int:
    return int(_random(state) * count)


@subkernel
def _step(state: Assignment, search: Search, g: int, threshold: float, depth: int) -> float:
    """Returns the change in cost and penalties."""
    groups, candidates, totals = state.groups, state.candidates, state.totals[0]
    k = groups[g].exemplar
    size = 1 if k == NONE else candidates[k].n_groups
    swaps = _random(state) < min(0.5, _SWAPS / size)
    if swaps:
        change = _swap_exemplars(state, search, g, size)
    elif groups[g].apart_stop > groups[g].apart_start and _random(state) < 0.5:
        change = _remove_linked(state, g)
    else:
        change = _remove(state, g)
        count = 1 + _below(state, _MOST_REMOVED)
        reach = max(5 * count // 4, 2 * len(groups) // len(candidates))
        change += _remove_nearby(state, search, _candidate_near(state, g), count, reach)

    n_removed = totals.n_logged
    change += _recreate(state, search, depth)
    if change < threshold + _PROMISING * groups[g].scale * n_removed or swaps:
        for at in range(n_removed):
            former, now = state.log[at].exemplar, groups[state.log[at].group].exemplar
            for k in former, now:
                if former != now and k != NONE and state.is_open[k]:
                    change += _sometimes_recentre(state, k)
    return change


@subkernel
def _sometimes_recentre(state: Assignment, k: int) -> float:
    size = state.candidates[k].n_groups
    has_room = state.totals[0].n_logged + size < len(state.log)
    return recentre(state, k) if _random(state) * size < _RECENTRINGS and has_room else 0.0


@subkernel
def _swap_exemplars(state: Assignment, search: Search, g: int, size: int) -> float:
    """Close up to two, and open about as many."""
    groups, candidates = state.groups, state.candidates
    k = groups[g].exemplar
    penalty = groups[g].scale if k == NONE else candidates[k].penalty
    draw = _random(state)
    n_closed = 0 if draw < 0.1 else 1 if draw < 0.7 else 2
    n_opened = 1 if draw < 0.1 else n_closed - (_random(state) < 0.15)
    change = 0.0
    if n_closed:
        far = groups[_below(state, len(groups))].exemplar
        change += _close(state, far if _random(state) < _FAR else k)
    if n_closed > 1:
        for e in range(groups[g].start, groups[g].stop):
            if state.is_open[state.columns[e]]:
                change += _close(state, state.columns[e])
                break
    for _ in range(n_opened):
        k = _candidate_near(state, g)
        if (
            k != NONE
            and candidates[k].opening < np.inf
            and not is_exemplar(state, candidates[k].group)
        ):
            candidates[k].penalty = penalty
            change += move(state, candidates[k].group, k, candidates[k].opening)
            count = size + _below(state, _MOST_REMOVED)
            change += _remove_nearby(state, search, k, count, 5 * count // 4)
        if state.totals[0].n_logged:
            g = state.log[_below(state, state.totals[0].n_logged)].group
    return change


@subkernel
def _candidate_near(state: Assignment, g: int) -> int:
    """One of its own, or one of its first edges."""
    group = state.groups[g]
    n_own, n_edges = group.own_stop - group.own_start, group.stop - group.start
    if n_own and (not n_edges or _random(state) < 0.8):
        return int(group.own_start + _below(state, n_own))
    if not n_edges:
        return NONE
    place = int(-1.5 * math.log(1 - _random(state)))
    return int(state.columns[group.start + place % n_edges])


@subkernel
def _close(state: Assignment, k: int) -> float:
    change = 0.0
    while k != NONE and not state.candidates[k].is_kept and state.candidates[k].first != NONE:
        change += move(state, state.candidates[k].first, NONE, 0.0)
    return change


@subkernel
def _remove(state: Assignment, g: int) -> float:
    """Unless it is an exemplar. One that had no exemplar is logged, so that it is inserted."""
    if is_exemplar(state, g):
        return 0.0
    return move(state, g, NONE, 0.0)


@subkernel
def _remove_nearby(state: Assignment, search: Search, k: int, count: int, reach: int) -> float:
    """About `count` of the `reach` groups that are nearest to candidate `k`."""
    if k == NONE:
        return 0.0
    start = search.nearby_starts[k]
    available = min(reach, search.nearby_starts[k + 1] - start)
    change = 0.0
    if 2 * count < available:
        for _ in range(count):
            change += _remove(state, search.nearby[start + _below(state, available)])
        return change
    for at in range(start, start + available):
        if _random(state) * reach < count:
            change += _remove(state, search.nearby[at])
    return change


@subkernel
def _remove_linked(state: Assignment, g: int) -> float:
    """Along cannot-links, so that a chain of groups can change places."""
    groups, totals = state.groups, state.totals[0]
    change = _remove(state, g)
    for _ in range(1 + _below(state, 2 * _MOST_REMOVED)):
        group = groups[state.log[_below(state, totals.n_logged)].group if totals.n_logged else g]
        other = state.apart[group.apart_start + _below(state, group.apart_stop - group.apart_start)]
        if groups[other].exemplar != NONE:
            change += _remove(state, other)
    return change


@subkernel
def _recreate(state: Assignment, search: Search, depth: int) -> float:
    """In random order, but often with the larger demands first."""
    groups, removed = state.groups, search.removed
    count = state.totals[0].n_logged
    for at in range(count):
        other = _below(state, at + 1)
        removed[at] = removed[other]
        removed[other] = state.log[at].group
    change = 0.0
    large = groups[removed[0]].demand if count and _random(state) < 0.6 else 0
    for least in large, 0:
        for g in removed[:count]:
            if groups[g].exemplar == NONE and groups[g].demand >= least:
                skipped = (
                    _below(state, 2)
                    if _random(state) < _BLINKS and count < 4 * _MOST_REMOVED
                    else NONE
                )
                change += insert(state, g, skipped, depth)
    return change


@subkernel
def _is_violated(state: Assignment, g: int) -> bool:
    """Whether the group has no exemplar, or shares one with a group that it must not."""
    group = state.groups[g]
    if group.exemplar == NONE:
        return not group.is_optional
    for e in range(group.apart_start, group.apart_stop):
        if state.groups[state.apart[e]].exemplar == group.exemplar:
            return True
    return False


@subkernel
def _adjust_penalties(state: Assignment, schedule: Schedule, g: int) -> None:
    """Those of a group whose turn it is and of its cluster."""
    group = state.groups[g]

    group.penalty = _adjusted(
        group.penalty, schedule.growth if _is_violated(state, g) else -schedule.decay, group.scale
    )
    if group.exemplar != NONE:
        cluster = state.candidates[group.exemplar]
        rate = (schedule.growth if cluster.violation else -schedule.decay) / cluster.n_groups
        cluster.penalty = _adjusted(cluster.penalty, rate, group.scale)


@subkernel
def _adjusted(penalty: float, rate: float, scale: float) -> float:
    return min(
        max(penalty * (1 + rate), min(penalty, _LOWEST * scale)), max(penalty, _HIGHEST * scale)
    )


@subkernel
def _violated(state: Assignment, search: Search) -> int:
    """A group that is part of a violation, at random."""
    groups, counts = state.groups, search.counts
    while counts[0]:
        at = _below(state, counts[0])
        g = search.violated[at]
        if _is_violated(state, g):
            return int(g)
        if is_exemplar(state, g) and state.candidates[groups[g].exemplar].violation:
            cluster = state.candidates[groups[g].exemplar]
            g = cluster.first
            for _ in range(_below(state, min(cluster.n_groups, 200))):
                g = groups[g].next
            return int(g)
        groups[g].is_listed = False
        counts[0] -= 1
        search.violated[at] = search.violated[counts[0]]
    return NONE


@subkernel
def _note(state: Assignment, search: Search, g: int) -> None:
    """That the group may have moved, and may be part of a violation."""
    group, counts = state.groups[g], search.counts
    if not group.has_moved:
        group.has_moved = True
        search.moved[counts[1]] = g
        counts[1] += 1
    if not group.is_listed and (is_exemplar(state, g) or _is_violated(state, g)):
        group.is_listed = True
        search.violated[counts[0]] = g
        counts[0] += 1


@subkernel
def _keep_if_best(state: Assignment, search: Search) -> None:
    totals, best = state.totals[0], search.best[0]
    missed_by = abs(totals.clusters - totals.target) if totals.target else 0
    if (totals.violations, missed_by, totals.cost) < (best.violations, best.missed_by, best.cost):
        best.violations, best.missed_by, best.cost = totals.violations, missed_by, totals.cost
        for g in search.moved[: search.counts[1]]:
            state.groups[g].best_exemplar = state.groups[g].exemplar
            state.groups[g].has_moved = False
        search.counts[1] = 0
