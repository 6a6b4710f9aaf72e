"""The moves that are open to a clustering, and which of them can be made together."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from sparseap.arrays import Bool, Int32, Int64, joined
from sparseap.engine.problem import Problem
from sparseap.engine.refine.finishing import Gains, find_gains
from sparseap.kernels.moves import own_costs
from sparseap.kernels.rows import Costs, Rows
from sparseap.kernels.swaps import (
    FORBIDDEN,
    Keyed,
    Moves,
    affected,
    choices,
    merge,
    propose,
    reliefs,
)
from sparseap.runtime.per_block import BLOCK, Mask, View

_NONE = np.iinfo(np.int64).max


class LeastGains(NamedTuple):
    """What a move must gain to be of interest, by its effect on the number of clusters."""

    more: int = _NONE
    same: int = _NONE
    fewer: int = _NONE


class MoveGains:
    """Within a stage. `exemplar` is in id order, and must cover every point."""

    def __init__(self, problem: Problem, exemplar: Bool) -> None:
        self._problem = problem
        blocks = problem.blocks
        self._gains = find_gains(problem, problem.rows, blocks.scatter_columns(exemplar))
        self._move_gains = blocks.map(
            _move_gains, problem.costs, blocks.reduce(self._gains.field("sums"))
        )

    def best_gains(self) -> tuple[int, int]:
        """Of any add, and of any drop."""
        shares = self._problem.blocks.collect(_best_gains, self._gains, self._move_gains)
        add, drop = np.max(shares, axis=0)
        return int(add), int(drop)

    def moves(self, least: LeastGains) -> Moves:
        """In no particular order."""
        problem = self._problem
        blocks = problem.blocks
        state = problem.costs, self._gains
        shares = View(_reliefs, problem.rows, *state, blocks.spread(self._move_gains))
        parcels = blocks.map(_parcels, shares, blocks.halos, blocks.plan.boundaries, BLOCK)
        relief = View(_merged, blocks.route(parcels), problem.costs, blocks.graph.n_points)
        return blocks.concatenate(_propose, *state, self._move_gains, relief, np.array(least))


def _move_gains(costs: Costs, sums: Int64) -> Int64:
    gain = np.where(costs.fixed | costs.forbidden, FORBIDDEN, sums[:, 0])
    return np.column_stack([gain, own_costs(costs.as_exemplar, costs.resolution)])


def _best_gains(gains: Gains, move_gains: Int64) -> list[int]:
    exemplar: Bool = gains.exemplar[: len(move_gains)]
    return [move_gains[which, 0].max(initial=FORBIDDEN) for which in (~exemplar, exemplar)]


def _reliefs(rows: Rows, costs: Costs, gains: Gains, move_gains: Int64) -> Keyed:
    return reliefs(rows, costs, gains.exemplar, gains.two_best, move_gains)


def _parcels(entries: Keyed, halo: Int32, boundaries: Int64, block: int) -> dict[int, Keyed]:
    """Each block's share of the entries, which are sorted by column, in its own numbering."""
    n_own = np.int32(boundaries[block + 1] - boundaries[block])
    first = int(np.searchsorted(entries.column, n_own))
    shares = {block: entries.part(0, first)}
    positions = halo[entries.column[first:] - n_own]
    cuts = np.searchsorted(positions, boundaries.astype(np.int32))
    for owner in np.flatnonzero(np.diff(cuts)).tolist():
        start, stop = cuts[owner : owner + 2]
        columns = positions[start:stop] - np.int32(boundaries[owner])
        shares[owner] = entries.part(first + start, first + stop)._replace(column=columns)
    return shares


def _merged(shares: list[Keyed], costs: Costs, n_points: int) -> Keyed:
    if len(shares) == 1:
        return shares[0]
    return merge(joined(shares), len(costs.fixed), n_points)


def _propose(costs: Costs, gains: Gains, move_gains: Int64, relief: Keyed, least: Int64) -> Moves:
    first = gains.two_best.first
    home = np.where(first >= 0, costs.rank[first], np.int32(-1))
    moves = propose(move_gains[:, 0].copy(), gains.exemplar, home, costs.rank, relief, least)
    return Moves._make(array.copy() for array in moves)


# The difference between two clusterings, in parts that can be taken or left one by one.
#
# A row that changes its exemplar ties the old one to the new. Within a connected part of those
# ties, each row finds its exemplar whichever clustering the part is taken from. So any choice of
# parts is valid, and gains at least their sum (partition crossover: Whitley et al. 2009).


class _Changes(NamedTuple):
    """The rows whose exemplar differs, or that the second clustering leaves uncovered."""

    before: Int32
    after: Int32
    """For an uncovered point, the row itself."""
    gain: Int64
    stranded: Bool
    """Whether it is an uncovered point that may not become an exemplar."""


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
    """`before` must cover every point. One that `after` leaves becomes an exemplar, if it may."""
    blocks = problem.blocks
    masks = map(blocks.scatter_columns, (before, after))
    changes = blocks.concatenate(_compare, problem.rows, problem.costs, *masks, problem.fixed_k)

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


def crossover(problem: Problem, before: Bool, after: Bool) -> Mask | None:
    """`before`, with the parts of `after` that gain; None if none does."""
    parts = split(problem, before, after)
    is_taken = profitable(parts.gain, parts.growth, parts.valid, problem.fixed_k)
    return problem.blocks.mask_from(parts.applied(before, is_taken)) if is_taken.any() else None


def profitable(gain: Int64, growth: Int64, valid: Bool, fixed_k: bool) -> Bool:
    """Which to take. If K is fixed, those that grow must match those that shrink."""
    taken: Bool = valid & (gain > 0) & ((growth == 0) | (not fixed_k))
    if fixed_k:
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


def _compare(rows: Rows, costs: Costs, before: Bool, after: Bool, fixed_k: bool) -> _Changes:
    which = affected(rows, before, after)
    (was, old), (now, new) = (choices(rows, costs, each, which) for each in (before, after))
    stranded = ~after[now] & (costs.forbidden[which] | fixed_k)
    return _Changes(costs.rank[was], costs.rank[now], old - new, stranded)
