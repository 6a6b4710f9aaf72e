"""A cost that no clustering can go below. `kernels/moves.py` has the method."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Int32, Int64
from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.labels import Scores, choose, label
from sparseap.engine.problem import Problem, make_problem
from sparseap.engine.refine.finishing import Gains, find_gains, total_cost
from sparseap.engine.refine.moves import MoveGains
from sparseap.engine.solution import Run, Solution
from sparseap.io.checkpoints import Checkpoint, SavedPart, try_write_part
from sparseap.io.files import Location
from sparseap.kernels.moves import TIE, Prices, reprice
from sparseap.kernels.rows import Costs, Rows, exact_sum, to_float
from sparseap.progress import report
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Mask, PerBlock, State, View

ROUNDING = 1e-13
"""More than the relative error of NumPy's pairwise sum of 2^31 rounded numbers."""

_MOST_STEPS = 1000
_BATCH = 10
_SPAN = 50
_STALL = 0.05
_CLOSED = 1e-4
"""The steps end once a span of them closes less than `_STALL` of the gap, or the gap is less than
`_CLOSED` of the cost."""
_WEIGHT = 0.3
"""A row's weight, as a share of the cost of its second exemplar."""


class Bound(NamedTuple):
    """In fixed point, and in the integer costs of `kernels/moves.py`."""

    highest: int
    last: int
    price: PerBlock[Int64]
    surplus: PerBlock[Int64]
    """These two belong to the `last`."""


@dataclass
class _BoundProgress:
    floors: list[int] = field(default_factory=list)
    """After each step, the highest lower bound so far."""
    last_floor: int = 0
    bonus: int = 0
    """If K is fixed, the price of that constraint. It is added to every surplus."""

    @property
    def iteration(self) -> int:
        return len(self.floors)

    def is_over(self, ceiling: int) -> bool:
        floors = self.floors
        if len(floors) <= _SPAN or len(floors) % _BATCH:
            return bool(floors) and floors[-1] >= ceiling
        gap = ceiling - floors[-1]
        stalled = floors[-1] - floors[-1 - _SPAN] <= _STALL * gap
        return stalled or gap <= _CLOSED * abs(ceiling) or len(floors) >= _MOST_STEPS


class _Dual(NamedTuple):
    """For each point. See `reprice` for the first three."""

    price: Int64
    weight: Int64
    n_offers: Int32
    opening: Float64
    surplus: Int64


class _Ascent:
    """`start` is where the prices start. It also sets the count, if there is one."""

    def __init__(self, problem: Problem, start: Mask) -> None:
        self.problem = problem
        self.blocks = problem.blocks
        self.size = len(_Dual._fields) * problem.blocks.graph.n_points
        self.ceiling = total_cost(problem, start)
        self.dual = State[_Dual]()
        self._start = start
        self._clusters = start.count - problem.fixed.count

    @stage
    def reset(self) -> None:
        problem = self.problem
        blocks = self.blocks
        least = round(problem.resolution * max(1, self._clusters) / blocks.graph.n_points / 20)
        gains = find_gains(problem, blocks.rows, blocks.marked_columns(self._start))
        self.dual.set(blocks.map(_first_dual, blocks.rows, problem.costs, gains, least))

    def save(self, folder: Location, progress: _BoundProgress) -> list[SavedPart | OSError]:
        return self.blocks.collect(try_write_part, folder, self.blocks.starts, self.dual)

    @stage
    def restore(self, checkpoint: Checkpoint, progress: _BoundProgress) -> None:
        blocks = self.blocks
        self.dual.set(blocks.map(checkpoint.read_points, blocks.starts, blocks.stops, _Dual))

    @stage
    def take_steps(self, earlier: _BoundProgress) -> _BoundProgress:
        problem = self.problem
        blocks = self.blocks
        clusters = self._clusters
        weights = sum(blocks.collect(np.sum, self.dual.field("weight")))
        weight = int(weights // blocks.graph.n_points) if problem.fixed_k else 0
        most_bonus = int(problem.penalty * problem.resolution)
        now = _BoundProgress([*earlier.floors], earlier.last_floor, earlier.bonus)
        for _ in range(_BATCH):
            value, opened = self._step(now.bonus, weight, is_first=not now.floors)
            now.last_floor = value + now.bonus * clusters
            now.floors.append(max([now.last_floor, *now.floors[-1:]]))
            now.bonus += weight * ((clusters << 24) - opened) // (max(1, clusters) << 24)
            now.bonus = max(-most_bonus, min(now.bonus, most_bonus))
            if now.is_over(self.ceiling):
                break
        return now

    def _step(self, bonus: int, weight: int, is_first: bool) -> tuple[int, int]:
        """Returns the bound without the bonus, and the sum of the openings in steps of 2^-24."""
        blocks = self.blocks
        costs = self.problem.costs
        opening = blocks.spread(self.dual.field("opening"))
        prices = blocks.map(_reprice, blocks.rows, costs, self.dual, opening)
        sums = blocks.reduce(prices.field("sums"))
        self.dual.set(blocks.map(_reopen, costs, self.dual, prices, sums, bonus, weight, is_first))
        values, openings = zip(*blocks.collect(_scores, costs, self.dual), strict=True)
        return sum(values), sum(openings)


def gap(value: float, upper_bound: float | None, size: float | None = None) -> float | None:
    """As a share of `size`, which by default is the value."""
    size = value if size is None else size
    return None if upper_bound is None or not size else (upper_bound - value) / abs(size)


def prove(solution: Solution, run: Run) -> Solution:
    problem = balanced(solution.problem, solution.exemplars)
    bound = lower_bound(problem, solution.exemplars, run.checkpoints)
    scores = label(solution.problem, solution.preference, solution.exemplars).scores()
    most = upper_bound(scores, absolute_gap(problem, solution.exemplars, bound.highest))
    return solution._replace(upper_bound=most)


def upper_bound(scores: Scores, most: float) -> float:
    """Of the net similarity, if no clustering is better than this one by more than `most`."""
    return scores.net_similarity + (most + ROUNDING * scores.magnitude)


def lower_bound(problem: Problem, exemplars: Mask, checkpoints: Checkpoints) -> Bound:
    ascent = _Ascent(problem, exemplars)

    def ascend(progress: _BoundProgress, save_if_due: Callable[[], None]) -> Bound:
        while not progress.is_over(ascent.ceiling):
            vars(progress).update(vars(ascent.take_steps(progress)))
            report(f"Proving a bound: step {progress.iteration}")
            save_if_due()
        prices = ascent.dual.field("price"), ascent.dual.field("surplus")
        return Bound(progress.floors[-1], progress.last_floor, *prices)

    series = checkpoints.of_refinement("bound", problem, exemplars)
    return series.resumable(ascend, _BoundProgress, ascent)


def balanced(problem: Problem, exemplars: Mask) -> Problem:
    """Where K is fixed, all preferences may move together without changing the best
    clustering. The prices are easiest to find if neither an add nor a drop would then gain.
    """
    if not problem.fixed_k:
        return problem
    preference = View(np.subtract, problem.preference, _imbalance(problem, exemplars))
    return make_problem(problem.blocks, preference, problem.seed, fixed_k=True)


@stage
def _imbalance(problem: Problem, exemplars: Mask) -> float:
    add, drop = MoveGains(problem, exemplars).best_gains()
    forbidden = -problem.penalty * problem.resolution / 2
    if add <= forbidden:
        return 0
    return (add if drop <= forbidden else (add - drop) / 2) / problem.resolution * problem.scale


def absolute_gap(problem: Problem, exemplars: Mask, bound: int) -> float:
    """How far the net similarity of `exemplars` can be from the optimum, given a lower `bound`.

    The clustering's own cost is taken afresh, as large costs are compressed. Every rounding is
    allowed for: two steps and the tie for each point, and the error of a floating-point sum.
    """
    n = problem.blocks.graph.n_points
    losses, magnitude = map(to_float, true_cost(problem, exemplars))
    least = problem.scale * ((bound - 2 * n) / problem.resolution - n * TIE)
    return losses - least + ROUNDING * (magnitude + abs(least))


def true_cost(problem: Problem, exemplars: Mask) -> tuple[int, int]:
    """In similarities, neither rounded nor compressed: the exact sum, and that of the sizes."""
    blocks = problem.blocks
    state = problem.rows, problem.costs, problem.preference, blocks.marked_columns(exemplars)
    losses, sizes = zip(*blocks.collect(_losses, *state, blocks.best), strict=True)
    return sum(losses), sum(sizes)


def _losses(
    rows: Rows, costs: Costs, preference: Float64, exemplar: Bool, best: Float64
) -> tuple[int, int]:
    """How far the points' similarities lie below their best edges: the sum, and that of sizes."""
    losses = best[~costs.fixed] - choose(rows, preference, exemplar).similarity[~costs.fixed]
    return exact_sum(losses), exact_sum(np.abs(losses))


def _first_dual(rows: Rows, costs: Costs, gains: Gains, least: int) -> _Dual:
    """Prices start between the costs of a row's first and second exemplar, unless those are far."""
    as_exemplar = np.where(costs.forbidden, 1, np.maximum(costs.as_exemplar, 1))
    two_best = gains.two_best
    reach = (as_exemplar * costs.resolution).astype(np.int64)
    exemplar = gains.exemplar[: len(reach)]
    first = np.where(exemplar, np.minimum(two_best.first_cost, reach), two_best.first_cost)
    second = np.minimum(two_best.second_cost, first + reach)
    return _Dual(
        price=(first + second) // 2,
        weight=(_WEIGHT * second).astype(np.int64) + least + 1,
        n_offers=np.diff(rows.indptr).astype(np.int32) + 1,
        opening=exemplar.astype(np.float64),
        surplus=np.zeros(len(reach), np.int64),
    )


def _reprice(rows: Rows, costs: Costs, dual: _Dual, opening: Float64) -> Prices:
    return reprice(rows, costs, dual.price, dual.weight, dual.n_offers, opening)


def _reopen(
    costs: Costs, old: _Dual, prices: Prices, sums: Int64, bonus: int, weight: int, is_first: bool
) -> _Dual:
    surplus = sums[:, 0] + np.where(costs.fixed, 0, bonus)
    foreseen = surplus if is_first else 2.0 * surplus - old.surplus
    opening = np.clip(old.opening + foreseen / (sums[:, 1] + weight + 1), 0, 1)
    opening[costs.fixed] = 1
    opening[costs.forbidden] = 0
    return _Dual(prices.price, old.weight, prices.n_offers, opening, surplus)


def _scores(costs: Costs, dual: _Dual) -> tuple[int, int]:
    surplus = np.where(costs.forbidden, 0, np.maximum(dual.surplus, 0))
    paid_out = (int(np.sum(surplus >> 32)) << 32) + int(np.sum(surplus & 0xFFFFFFFF))  # Past 2^63.
    opened = (dual.opening[~costs.fixed] * 2**24).astype(np.int64)
    return int(dual.price.sum()) - paid_out, int(opened.sum())
