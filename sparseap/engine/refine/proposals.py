"""The moves that are open to a clustering, proposed by the blocks that own their points."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Int32, Int64
from sparseap.engine.problem import Problem
from sparseap.engine.refine.finishing import Gains, find_gains
from sparseap.kernels.costs import Costs
from sparseap.kernels.refine.keyed import Keyed, merge
from sparseap.kernels.refine.moves import own_costs
from sparseap.kernels.refine.swaps import FORBIDDEN, Moves, propose, reliefs
from sparseap.kernels.rows import Rows
from sparseap.runtime.per_block import BLOCK, View

_NONE = np.iinfo(np.int64).max


class Floors(NamedTuple):
    """What a move must gain to be of interest, by its effect on the number of clusters."""

    more: int = _NONE
    same: int = _NONE
    fewer: int = _NONE


class Survey:
    """Within a stage. `exemplar` is in id order, and must leave no orphan."""

    def __init__(self, problem: Problem, exemplar: Bool) -> None:
        self._problem = problem
        blocks = problem.blocks
        self._gains = find_gains(problem, problem.rows, blocks.deal_columns(exemplar))
        self._offers = blocks.map(_offers, problem.costs, blocks.reduce(self._gains.field("sums")))

    def best_gains(self) -> tuple[int, int]:
        """Of any add, and of any drop."""
        shares = self._problem.blocks.collect(_best_gains, self._gains, self._offers)
        add, drop = np.max(shares, axis=0)
        return int(add), int(drop)

    def moves(self, floors: Floors) -> Moves:
        """In no particular order."""
        problem = self._problem
        blocks = problem.blocks
        state = problem.costs, self._gains
        shares = View(_reliefs, problem.rows, *state, blocks.spread(self._offers))
        parcels = blocks.map(_by_owner, shares, blocks.halos, blocks.plan.boundaries, BLOCK)
        relief = View(_merged, blocks.route(parcels), problem.costs, blocks.graph.n_points)
        found = blocks.collect(_propose, *state, self._offers, relief, np.array(floors))
        return Moves._make(map(np.concatenate, zip(*found, strict=True)))


def _offers(costs: Costs, sums: Int64) -> Int64:
    gain = np.where(costs.fixed | costs.barred, FORBIDDEN, sums[:, 0])
    return np.column_stack([gain, own_costs(costs.as_exemplar, costs.resolution)])


def _best_gains(gains: Gains, offers: Int64) -> list[int]:
    exemplar: Bool = gains.exemplar[: len(offers)]
    return [offers[which, 0].max(initial=FORBIDDEN) for which in (~exemplar, exemplar)]


def _reliefs(rows: Rows, costs: Costs, gains: Gains, offers: Int64) -> Keyed:
    return reliefs(rows, costs, gains.exemplar, gains.two_best, offers)


def _by_owner(entries: Keyed, halo: Int32, boundaries: Int64, block: int) -> dict[int, Keyed]:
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
    joined = Keyed._make(map(np.concatenate, zip(*shares, strict=True)))
    return merge(joined, len(costs.fixed), n_points)


def _propose(costs: Costs, gains: Gains, offers: Int64, relief: Keyed, floors: Int64) -> Moves:
    first = gains.two_best.first
    home = np.where(first >= 0, costs.rank[first], np.int32(-1))
    moves = propose(offers[:, 0].copy(), gains.exemplar, home, costs.rank, relief, floors)
    return Moves._make(array.copy() for array in moves)
