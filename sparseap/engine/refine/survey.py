"""The moves that are open to a clustering, found block by block."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Int64
from sparseap.engine.problem import Problem
from sparseap.engine.refine.finishing import Standing, standing
from sparseap.kernels.costs import Costs
from sparseap.kernels.keyed import Keyed
from sparseap.kernels.moves import own_costs
from sparseap.kernels.rows import Rows
from sparseap.kernels.swaps import FORBIDDEN, Moves, propose, reliefs

_NONE = np.iinfo(np.int64).max


class Floors(NamedTuple):
    """What a move must gain to be of interest, by its effect on the number of clusters."""

    more: int = _NONE
    same: int = _NONE
    fewer: int = _NONE


class Survey:
    """`exemplar` is in id order, and must leave no orphan."""

    def __init__(self, problem: Problem, exemplar: Bool) -> None:
        self._problem = problem
        blocks = problem.blocks
        self._standing, sums = standing(problem, blocks.deal(exemplar))
        self._offers = blocks.runtime.map(_offers, problem.costs, self._standing, sums)

    def best_gains(self) -> tuple[int, int]:
        """Of any add, and of any drop."""
        run = self._problem.blocks.runtime
        add, drop = np.max(run.collect(_best_gains, self._standing, self._offers), axis=0)
        return int(add), int(drop)

    def moves(self, floors: Floors) -> Moves:
        """In no particular order."""
        blocks = self._problem.blocks
        costs = self._problem.costs
        run = blocks.runtime
        exchange = blocks.exchange
        state = (costs, self._standing)
        shares = run.map(_reliefs, blocks.rows, *state, exchange.spread(self._offers))
        relief = exchange.reduce_keyed(shares, blocks.graph.n_points)
        del shares
        found = run.collect(_propose, blocks.rows, *state, self._offers, relief, np.array(floors))
        return Moves._make(map(np.concatenate, zip(*found, strict=True)))


def _offers(costs: Costs, standing: Standing, sums: Int64) -> Int64:
    gain = np.where(costs.fixed | costs.barred, FORBIDDEN, sums[:, 0])
    return np.column_stack([gain, own_costs(costs.as_exemplar, costs.resolution)])


def _best_gains(standing: Standing, offers: Int64) -> list[int]:
    exemplar: Bool = standing.exemplar[: len(offers)]
    return [offers[which, 0].max(initial=FORBIDDEN) for which in (~exemplar, exemplar)]


def _reliefs(rows: Rows, costs: Costs, standing: Standing, offers: Int64) -> Keyed:
    return reliefs(rows, costs, standing.exemplar, standing.two_best, offers)


def _propose(
    rows: Rows, costs: Costs, standing: Standing, offers: Int64, relief: Keyed, floors: Int64
) -> Moves:
    first = standing.two_best.first
    home = np.where(first >= 0, costs.rank[first], np.int32(-1))
    moves = propose(offers[:, 0].copy(), standing.exemplar, home, costs.rank, relief, floors)
    return Moves._make(array.copy() for array in moves)
