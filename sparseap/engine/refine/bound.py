"""A cost that no clustering can go below. `kernels/prices.py` has the method."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Int64, count
from sparseap.engine.problem import Problem, extremes
from sparseap.engine.refine.finishing import Standing, standing, total_cost
from sparseap.engine.refine.medoids import similarities
from sparseap.kernels.costs import Costs
from sparseap.kernels.moves import TIE
from sparseap.kernels.prices import Prices, reprice
from sparseap.kernels.rows import Rows
from sparseap.progress import report
from sparseap.runtime.base import PerBlock

_ROUNDING = 1e-13
"""More than the relative error of NumPy's pairwise sum of 2^31 rounded numbers."""

_MOST_STEPS, _SPAN, _STALL, _CLOSED = 1000, 50, 0.05, 1e-4
"""The steps end once a span of them closes less than `_STALL` of the gap, or the gap is less than
`_CLOSED` of the cost."""
_WEIGHT = 0.3
"""A row's weight, as a share of the cost of its second exemplar."""


class Bound(NamedTuple):
    """In fixed point, and in the integer costs of `kernels/moves.py`."""

    floor: int
    """The highest found."""
    last_floor: int
    price: PerBlock[Int64]
    surplus: PerBlock[Int64]
    """These two belong to `last_floor`."""


class Proof(NamedTuple):
    shortfall: float
    """No clustering has a net similarity higher by more than this."""
    optimal: bool
    """Whether the solver has shown that none is higher at all."""

    def upper_bound(self, similarity: Float64) -> float:
        finite = similarity[similarity < np.inf]
        margin = 0 if self.optimal else self.shortfall + _ROUNDING * np.abs(finite).sum()
        return float(finite.sum() + margin)


class _Columns(NamedTuple):
    opening: Float64
    surplus: Int64


def gap(value: float, upper_bound: float | None) -> float | None:
    return None if upper_bound is None or not value else (upper_bound - value) / abs(value)


def prove(problem: Problem, exemplar: Bool) -> Bound:
    """`exemplar`, in id order, is where the prices start. It also sets the count, if there is one.

    That constraint has a price too, the bonus, which is added to every surplus.
    """
    blocks = problem.blocks
    costs = problem.costs
    ceiling = total_cost(problem, exemplar)
    run = blocks.runtime
    exchange = blocks.exchange
    clusters = count(exemplar & ~problem.fixed)
    least = round(problem.resolution * max(1, clusters) / len(exemplar) / 20)
    survey, _ = standing(problem, dealt := blocks.deal(exemplar))
    prices = run.map(_first_prices, blocks.rows, costs, survey, least)
    columns = run.map(_first_columns, dealt)
    weight = sum(run.collect(np.sum, prices.field("weight"))) // len(exemplar) * problem.counted
    del survey

    bonus = 0
    floors = list[int]()
    while len(floors) < _MOST_STEPS and not _stalled(floors, ceiling):
        opening = exchange.spread(columns.field("opening"))
        prices = run.map(reprice, blocks.rows, costs, prices, opening)
        sums = exchange.reduce(prices.field("sums"), np.add)
        columns = run.map(_columns, costs, columns, sums, bonus, weight, not floors)
        totals = run.collect(_totals, costs, prices.field("price"), columns)
        value, opened = map(sum, zip(*totals, strict=True))
        last = value + bonus * clusters
        floors.append(max([last, *floors[-1:]]))
        bonus += int(weight) * ((clusters << 24) - opened) // (max(1, clusters) << 24)
        bonus = int(np.clip(bonus, -(limit := int(problem.penalty * problem.resolution)), limit))
        if len(floors) % 10 == 0:
            report(f"Proving a bound: step {len(floors)}")
    return Bound(floors[-1], last, prices.field("price"), columns.field("surplus"))


def shortfall(problem: Problem, exemplar: Bool, floor: int) -> float:
    """How far the net similarity of `exemplar` can be from the optimum, given a floor.

    The clustering's own cost is taken afresh, as large costs are compressed. Every rounding is
    allowed for: two steps and the tie for each point, and the error of a floating-point sum.
    """
    blocks = problem.blocks
    n = len(exemplar)
    marked = blocks.exchange.spread(blocks.deal(exemplar))
    state = blocks.rows, problem.costs, problem.preference, marked
    losses = blocks.assemble(blocks.runtime.map(_losses, *state))
    least = problem.scale * ((floor - 2 * n) / problem.resolution - n * TIE)
    return float(losses.sum() - least + _ROUNDING * (np.abs(losses).sum() + abs(least)))


def _losses(rows: Rows, costs: Costs, preference: Float64, exemplar: Bool) -> Float64:
    """How far each point's similarity lies below its best edge."""
    similarity = similarities(rows, preference, exemplar)[1]
    losses = np.zeros(len(preference))
    return np.subtract(extremes(rows)[0], similarity, out=losses, where=~costs.fixed)


def _stalled(floors: list[int], ceiling: int) -> bool:
    if len(floors) <= _SPAN or len(floors) % 10:
        return bool(floors) and floors[-1] >= ceiling
    gap = ceiling - floors[-1]
    return floors[-1] - floors[-1 - _SPAN] <= _STALL * gap or gap <= _CLOSED * abs(ceiling)


def _first_prices(rows: Rows, costs: Costs, survey: Standing, least: int) -> Prices:
    """Between the costs of a row's first and second exemplar, unless those are far off."""
    as_exemplar = np.where(costs.barred, 1, np.maximum(costs.as_exemplar, 1))
    two_best = survey.two_best
    reach = (as_exemplar * costs.resolution).astype(np.int64)
    member = ~survey.exemplar[: len(reach)]
    first = np.where(member, two_best.first_cost, np.minimum(two_best.first_cost, reach))
    second = np.minimum(two_best.second_cost, first + reach)
    weight = (_WEIGHT * second).astype(np.int64) + least + 1
    offers = np.diff(rows.indptr).astype(np.int32) + 1
    return Prices((first + second) // 2, weight, offers, np.zeros((0, 2), np.int64))


def _first_columns(exemplar: Bool) -> _Columns:
    return _Columns(exemplar.astype(np.float64), np.zeros(len(exemplar), np.int64))


def _columns(
    costs: Costs, old: _Columns, sums: Int64, bonus: int, weight: int, first: bool
) -> _Columns:
    surplus = sums[:, 0] + np.where(costs.fixed, 0, bonus)
    foreseen = surplus if first else 2.0 * surplus - old.surplus
    opening = np.clip(old.opening + foreseen / (sums[:, 1] + weight + 1), 0, 1)
    opening[costs.fixed] = 1
    opening[costs.barred] = 0
    return _Columns(opening, surplus)


def _totals(costs: Costs, price: Int64, columns: _Columns) -> tuple[int, int]:
    """The block's share of the floor, and of the openings in steps of 2^-24."""
    surplus = np.where(costs.barred, 0, np.maximum(columns.surplus, 0))
    paid_out = (int(np.sum(surplus >> 32)) << 32) + int(np.sum(surplus & 0xFFFFFFFF))  # Past 2^63.
    opened = (columns.opening[~costs.fixed] * 2**24).astype(np.int64)
    return int(price.sum()) - paid_out, int(opened.sum())
