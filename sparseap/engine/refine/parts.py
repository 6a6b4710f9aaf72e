"""The difference between two clusterings, in parts that can be taken or left one by one.

A row that changes its exemplar ties the old one to the new. Within a connected part of those ties,
each row finds its exemplar whichever clustering the part is taken from. So any choice of parts is
valid, and gains at least their sum (partition crossover: Whitley et al. 2009).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from sparseap.arrays import Bool, Int32, Int64
from sparseap.engine.problem import Problem
from sparseap.kernels.costs import Costs
from sparseap.kernels.refine.swaps import affected, choices
from sparseap.kernels.rows import Rows


class _Changes(NamedTuple):
    """The rows whose exemplar differs, or that the second clustering leaves orphans."""

    before: Int32
    after: Int32
    """For an orphan, the row itself."""
    gain: Int64
    stranded: Bool
    """Whether it is an orphan that may not become an exemplar."""


class Parts(NamedTuple):
    points: Int64
    """Those that are not an exemplar in both clusterings or in neither, rising."""
    part: Int32
    exemplar: Bool
    """For each of those points: its part, and what taking that makes of it."""
    gain: Int64
    growth: Int64
    """In the number of clusters."""
    valid: Bool

    def applied(self, exemplar: Bool, taken: Bool) -> Bool:
        result = exemplar.copy()
        result[self.points[taken[self.part]]] = self.exemplar[taken[self.part]]
        return result


def split(problem: Problem, before: Bool, after: Bool) -> Parts:
    """`before` must leave no orphan. One that `after` leaves becomes an exemplar, if it may."""
    blocks = problem.blocks
    masks = map(blocks.deal_columns, (before, after))
    found = blocks.collect(_compare, problem.rows, problem.costs, *masks, problem.counted)
    changes = _Changes._make(map(np.concatenate, zip(*found, strict=True)))

    covered = after.copy()
    covered[changes.after] = True
    differs = (before != after) | (covered != after)
    points = np.flatnonzero(differs)
    # An exemplar of both clusterings is there whatever is taken, so it ties nothing.
    one = np.where(differs[changes.before], changes.before, changes.after)
    other = np.where(differs[changes.after], changes.after, one)
    place = np.empty(len(differs), np.int32)
    place[points] = np.arange(len(points), dtype=np.int32)
    ends = place[one], place[other]
    ties = scipy.sparse.coo_array((np.ones(len(one), bool), ends), (len(points),) * 2)
    count, part = scipy.sparse.csgraph.connected_components(ties, directed=False)

    gain = sums(part[ends[0]], changes.gain, count)
    growth = sums(part, covered[points], count) - sums(part, before[points], count)
    valid = sums(part[ends[0]], changes.stranded, count) == 0
    return Parts(points, part, covered[points], gain, growth, valid)


def profitable(gain: Int64, growth: Int64, valid: Bool, counted: bool) -> Bool:
    """Which to take. If the clusters are counted, those that grow must match those that shrink."""
    taken: Bool = valid & (gain > 0) & ((growth == 0) | (not counted))
    if counted:
        up, down = (np.flatnonzero(valid & (sign * growth > 0)) for sign in (1, -1))
        up, down = (s[np.argsort(-gain[s] / np.abs(growth[s]), kind="stable")] for s in (up, down))
        _, ups, downs = np.intersect1d(
            np.cumsum(growth[up]), -np.cumsum(growth[down]), True, return_indices=True
        )
        totals = np.cumsum(gain[up])[ups] + np.cumsum(gain[down])[downs]
        if totals.max(initial=0) > 0:
            taken[up[: ups[totals.argmax()] + 1]] = taken[down[: downs[totals.argmax()] + 1]] = True
    return taken


def sums(groups: Int32, values: Int64 | Bool, count: int) -> Int64:
    """Exact, where `np.bincount` would go through floats."""
    totals = np.zeros(count, np.int64)
    np.add.at(totals, groups, values.astype(np.int64))
    return totals


def _compare(rows: Rows, costs: Costs, before: Bool, after: Bool, counted: bool) -> _Changes:
    which = affected(rows, before, after)
    (was, old), (now, new) = (choices(rows, costs, each, which) for each in (before, after))
    stranded = ~after[now] & (costs.barred[which] | counted)
    return _Changes(costs.rank[was], costs.rank[now], old - new, stranded)
