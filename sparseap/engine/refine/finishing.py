"""What every run ends with: greedy adds and drops, and moving exemplars to their medoids."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Int32, Int64, count
from sparseap.engine.problem import Problem
from sparseap.engine.solution import Run, Solution
from sparseap.kernels.moves import (
    TwoBest,
    find_conflicts,
    priorities,
    tally,
    tally_contested,
    tally_within,
)
from sparseap.kernels.rows import Costs, Rows, first_marked
from sparseap.kernels.swaps import choices
from sparseap.progress import report
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Mask, PerBlock, State, View

_PRECISION = 6
"""Bits of a gain that decide which move goes first. With all of them, a long chain of ever so
slightly better moves would take one round each."""
_MANY_MOVES = 4096
_CRAWL = 256
"""Hubs all share some rows, so only one of them moves in a round. Where less than this part of so
many moves does, adds go ahead together unless that costs them too much of their gain."""
_MOST_LOST = 0.3

_MEDOID_ROUNDS = 100
_MEDOID_PRECISION = 24


class Gains(NamedTuple):
    """How a block's rows are served, and what they would gain by each add or drop."""

    exemplar: Bool
    two_best: TwoBest
    sums: Int64


def finish(solution: Solution, run: Run) -> Solution:
    """From what the messages decided to a valid clustering, whether or not they converged."""
    report("Finishing")
    assert solution.undecided
    exemplars, undecided = _finish(solution.problem, solution.exemplars, solution.undecided, True)
    return solution._replace(exemplars=exemplars, undecided=undecided)


def cover_all(solution: Solution, run: Run) -> Solution:
    """From any exemplars to a valid clustering."""
    exemplars, undecided = cover(solution.problem, solution.exemplars)
    return solution._replace(exemplars=exemplars, undecided=undecided)


@stage
def cover(problem: Problem, exemplar: PerBlock[Bool]) -> tuple[Mask, Mask]:
    """Those exemplars, as far as they may be, and as many more as it takes to serve every point.

    Also returns the points that have moved.
    """
    exemplar = problem.blocks.map(allowed, problem.costs, exemplar)
    return _finish(problem, exemplar, problem.fixed.cleared(), False)


@stage
def _finish(
    problem: Problem, exemplar: PerBlock[Bool], undecided: PerBlock[Bool], prune: bool
) -> tuple[Mask, Mask]:
    exemplar, undecided = add_and_drop(problem, exemplar, undecided, prune)
    return problem.blocks.mask(exemplar), problem.blocks.mask(undecided)


def add_and_drop(
    problem: Problem, exemplar: PerBlock[Bool], undecided: PerBlock[Bool], prune: bool
) -> tuple[PerBlock[Bool], PerBlock[Bool]]:
    """Add and drop undecided points until none gains, and cover every point.

    Each round makes every move that is the best one for all the rows it affects. Net similarity
    never falls, and on a tie there end up fewer clusters. To `prune` is also to drop every exemplar
    that earns back under half its cost: those are left over from a swing of the messages.
    """
    blocks = problem.blocks
    costs = problem.costs
    while True:
        gains = find_gains(problem, problem.rows, blocks.spread(exemplar))
        sums = blocks.reduce(gains.field("sums"))
        priority = blocks.map(_priority, costs, undecided, gains, sums, prune)
        if not (n_moves := sum(blocks.collect(np.count_nonzero, priority))):
            return exemplar, undecided
        conflicts = View(_conflicts, problem.rows, costs, gains, blocks.spread(priority))
        moved = blocks.map(_moved, priority, blocks.reduce(conflicts, np.logical_or))
        if (
            n_moves >= _MANY_MOVES
            and _CRAWL * (n_moved := sum(blocks.collect(count, moved))) < n_moves
        ):
            adds = _adds_together(problem, gains, sums, View(_of_adds, priority, exemplar))
            moved = adds if sum(blocks.collect(count, adds)) > n_moved else moved
        del gains, sums, priority, conflicts
        exemplar = blocks.map(np.logical_xor, exemplar, moved)
        # A point that has moved stays undecided, so a later round may take the move back.
        undecided = blocks.map(np.logical_or, undecided, moved)


def _adds_together(
    problem: Problem, gains: PerBlock[Gains], sums: PerBlock[Int64], priority: PerBlock[Int64]
) -> State[Bool]:
    """Nearly independent adds, as in the parallel set cover of Blelloch et al. (2011)."""
    blocks = problem.blocks
    contested = View(_contested, problem.rows, problem.costs, gains, blocks.spread(priority))
    return blocks.map(_keeps_its_gain, priority, sums, blocks.reduce(contested))


def find_gains(problem: Problem, rows: PerBlock[Rows], exemplar: PerBlock[Bool]) -> State[Gains]:
    """`exemplar` has a mark for each column."""
    return problem.blocks.map(_gains, rows, problem.costs, exemplar)


def total_cost(problem: Problem, exemplars: Mask) -> int:
    """In fixed point."""
    blocks = problem.blocks
    marked = blocks.marked_columns(exemplars)
    return sum(blocks.collect(_total_cost, problem.rows, problem.costs, marked))


def allowed(costs: Costs, exemplar: Bool) -> Bool:
    return (exemplar | costs.fixed) & ~costs.forbidden


def _total_cost(rows: Rows, costs: Costs, exemplar: Bool) -> int:
    return int(choices(rows, costs, exemplar, np.flatnonzero(~costs.fixed))[1].sum())


def _gains(rows: Rows, costs: Costs, exemplar: Bool) -> Gains:
    return Gains(exemplar, *tally(rows, costs, exemplar))


def _priority(costs: Costs, undecided: Bool, gains: Gains, sums: Int64, prune: bool) -> Int64:
    exemplar = gains.exemplar[: len(sums)]
    gain = sums[:, 0].copy()
    covers = sums[:, 1] > 0
    uncovered = ~exemplar & (gains.two_best.first < 0)
    idle = exemplar & (gain > costs.as_exemplar * costs.resolution / 2) & prune
    wanted = uncovered | ((gain > 0) & (undecided | covers | idle))
    return priorities(
        gain, wanted & ~costs.fixed & ~costs.forbidden, costs.rank, costs.seed, _PRECISION
    )


def _conflicts(rows: Rows, costs: Costs, gains: Gains, priority: Int64) -> Bool:
    has_conflict = np.zeros(len(priority), bool)
    find_conflicts(rows, costs, gains.exemplar, gains.two_best, priority, has_conflict)
    return has_conflict


def _of_adds(priority: Int64, exemplar: Bool) -> Int64:
    return np.where(exemplar, 0, priority)


def _moved(priority: Int64, has_conflict: Bool) -> Bool:
    return (priority > 0) & ~has_conflict


def _contested(rows: Rows, costs: Costs, gains: Gains, priority: Int64) -> Int64:
    sums = np.zeros((len(priority), 2), np.int64)
    tally_contested(rows, costs, gains.exemplar, gains.two_best, priority, sums)
    return sums


def _keeps_its_gain(priority: Int64, sums: Int64, contested: Int64) -> Bool:
    keeps: Bool = (
        (priority > 0) & (contested[:, 1] == 0) & (contested[:, 0] <= _MOST_LOST * sums[:, 0])
    )
    return keeps


class _MedoidUpdate(NamedTuple):
    cluster: Int32
    """(points,) the column of each point's exemplar."""
    priority: Int64
    """(points,) each member's priority for its exemplar's place."""
    highest: Int64
    """(columns,) the highest of these for each exemplar."""


def medoids(solution: Solution, run: Run) -> Solution:
    """Move each exemplar to the member that serves its cluster best."""
    exemplars = k_medoids(solution.problem, solution.exemplars, solution.undecided)
    return solution._replace(exemplars=exemplars, undecided=None)


@stage
def k_medoids(problem: Problem, exemplars: Mask, undecided: Mask | None = None) -> Mask:
    """Move the exemplars and assign the points again, until nothing changes.

    Unless K is fixed, `undecided` points are added or dropped after each step.
    """
    exemplar: PerBlock[Bool] = exemplars
    doubtful: PerBlock[Bool] | None = None if problem.fixed_k else undecided
    update = None
    for _ in range(_MEDOID_ROUNDS):
        if not (update := _find_medoids(problem, exemplar, update)):
            break
        exemplar = _move_exemplars(problem, exemplar, update)
        if doubtful is not None:
            exemplar, doubtful = add_and_drop(problem, exemplar, doubtful, prune=True)
    return problem.blocks.mask(exemplar)


def _find_medoids(
    problem: Problem, exemplar: PerBlock[Bool], last: PerBlock[_MedoidUpdate] | None
) -> PerBlock[_MedoidUpdate] | None:
    """In every cluster at once; None if no exemplar can be bettered.

    A member qualifies if all the others have an edge to it. It has an edge to its exemplar itself,
    so its priority can travel as a value for that column. Clusters that are as they were at the
    `last` update rest.
    """
    blocks = problem.blocks
    costs = problem.costs
    cluster = blocks.map(_clusters, problem.rows, blocks.spread(exemplar))
    changed = last and blocks.all_reduce(View(_changed, cluster, last), np.logical_or)
    names = blocks.spread(
        View(_names, costs, cluster, blocks.marked_columns(problem.fixed), changed)
    )
    sums = blocks.all_reduce(View(tally_within, blocks.rows, costs, names))
    update = blocks.map(_medoid_update, costs, cluster, sums)
    return update if any(blocks.collect(np.any, update.field("priority"))) else None


def _move_exemplars(
    problem: Problem, exemplar: PerBlock[Bool], update: PerBlock[_MedoidUpdate]
) -> PerBlock[Bool]:
    highest = problem.blocks.all_reduce(update.field("highest"), np.maximum)
    return problem.blocks.map(_hand_over, exemplar, update, highest)


def _clusters(rows: Rows, exemplar: Bool) -> Int32:
    """Each point must have an exemplar."""
    cluster = np.arange(len(rows.indptr) - 1, dtype=np.int32)
    member = ~exemplar[: len(cluster)]
    cluster[member] = rows.columns[first_marked(rows, exemplar)[member]]
    return cluster


def _changed(cluster: Int32, last: _MedoidUpdate) -> Bool:
    """The exemplars that had a rival, or have since gained or lost a member."""
    changed = last.highest > 0
    moved = np.flatnonzero(cluster != last.cluster)
    changed[cluster[moved]] = True
    changed[last.cluster[moved]] = True
    return changed


def _names(costs: Costs, cluster: Int32, is_fixed: Bool, has_changed: Bool | None) -> Int32:
    """The rank of each point's exemplar, or -1 if its cluster is left as it is."""
    is_open = ~is_fixed if has_changed is None else ~is_fixed & has_changed
    return np.where(is_open, costs.rank, np.int32(-1)).take(cluster)


def _medoid_update(costs: Costs, cluster: Int32, sums: Int64) -> _MedoidUpdate:
    mine = sums[: len(cluster)]
    incumbent = sums.take(cluster, axis=0)
    gain = incumbent[:, 0] - mine[:, 0]
    wanted = (gain > 0) & (mine[:, 1] == incumbent[:, 1]) & ~costs.forbidden
    priority = priorities(gain, wanted, costs.rank, costs.seed, _MEDOID_PRECISION)
    highest = np.zeros(len(sums), np.int64)
    np.maximum.at(highest, cluster[wanted], priority[wanted])
    return _MedoidUpdate(cluster, priority, highest)


def _hand_over(exemplar: Bool, update: _MedoidUpdate, highest: Int64) -> Bool:
    is_medoid = (update.priority > 0) & (update.priority == highest.take(update.cluster))
    is_replaced = highest[: len(is_medoid)] > 0
    now: Bool = exemplar & ~is_replaced | is_medoid
    return now
