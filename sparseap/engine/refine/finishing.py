"""Greedy adds and drops, many at a time."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Int64, count
from sparseap.engine.problem import Problem
from sparseap.engine.propagation import Decisions
from sparseap.kernels.costs import Costs
from sparseap.kernels.refine.moves import TwoBest, bids, tally, tally_contested, veto
from sparseap.kernels.refine.swaps import choices
from sparseap.kernels.rows import Rows
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Marks, PerBlock, State, View

_PRECISION = 6
"""Bits of a gain that decide which move goes first. With all of them, a long chain of ever so
slightly better moves would take one round each."""
_MANY_BIDS = 4096
_CRAWL = 256
"""Hubs all share some rows, so only one of them moves in a round. Where less than this part of so
many bids does, adds go ahead together unless that costs them too much of their gain."""
_MOST_LOST = 0.3


class Gains(NamedTuple):
    """How a block's rows are served, and what they would gain by each add or drop."""

    exemplar: Bool
    two_best: TwoBest
    sums: Int64


@stage
def settle(problem: Problem, decisions: Decisions) -> Decisions:
    """From what the messages decided to a valid clustering."""
    exemplar, undecided = add_and_drop(problem, *decisions, prune=True)
    return Decisions(problem.blocks.marks(exemplar), problem.blocks.marks(undecided))


@stage
def cover(problem: Problem, exemplar: PerBlock[Bool]) -> Decisions:
    """Those exemplars, as far as they may be, and as many more as it takes to serve every point."""
    blocks = problem.blocks
    exemplar = blocks.map(allowed, problem.costs, exemplar)
    exemplar, undecided = add_and_drop(problem, exemplar, View(np.zeros_like, exemplar), False)
    return Decisions(blocks.marks(exemplar), blocks.marks(undecided))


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
        bid = blocks.map(_bid, costs, undecided, gains, sums, prune)
        if not (n_bids := sum(blocks.collect(np.count_nonzero, bid))):
            return exemplar, undecided
        vetoes = View(_veto, problem.rows, costs, gains, blocks.spread(bid))
        moved = blocks.map(_moved, bid, blocks.reduce(vetoes, np.logical_or))
        if (
            n_bids >= _MANY_BIDS
            and _CRAWL * (n_moved := sum(blocks.collect(count, moved))) < n_bids
        ):
            adds = _adds_together(problem, gains, sums, View(np.where, exemplar, 0, bid))
            moved = adds if sum(blocks.collect(count, adds)) > n_moved else moved
        del gains, sums, bid, vetoes
        exemplar = blocks.map(np.logical_xor, exemplar, moved)
        # A point that has moved stays undecided, so a later round may take the move back.
        undecided = blocks.map(np.logical_or, undecided, moved)


def _adds_together(
    problem: Problem, gains: PerBlock[Gains], sums: PerBlock[Int64], bid: PerBlock[Int64]
) -> State[Bool]:
    """Nearly independent adds, as in the parallel set cover of Blelloch et al. (2011)."""
    blocks = problem.blocks
    contested = View(_contested, problem.rows, problem.costs, gains, blocks.spread(bid))
    return blocks.map(_keeps_its_gain, bid, sums, blocks.reduce(contested))


def find_gains(problem: Problem, rows: PerBlock[Rows], exemplar: PerBlock[Bool]) -> State[Gains]:
    """`exemplar` has a mark for each column."""
    return problem.blocks.map(_gains, rows, problem.costs, exemplar)


def total_cost(problem: Problem, exemplars: Marks) -> int:
    """In fixed point."""
    blocks = problem.blocks
    marked = blocks.marked_columns(exemplars)
    return sum(blocks.collect(_total_cost, problem.rows, problem.costs, marked))


def allowed(costs: Costs, exemplar: Bool) -> Bool:
    return (exemplar | costs.fixed) & ~costs.barred


def _total_cost(rows: Rows, costs: Costs, exemplar: Bool) -> int:
    return int(choices(rows, costs, exemplar, np.flatnonzero(~costs.fixed))[1].sum())


def _gains(rows: Rows, costs: Costs, exemplar: Bool) -> Gains:
    return Gains(exemplar, *tally(rows, costs, exemplar))


def _bid(costs: Costs, undecided: Bool, gains: Gains, sums: Int64, prune: bool) -> Int64:
    exemplar = gains.exemplar[: len(sums)]
    gain = sums[:, 0].copy()
    covers = sums[:, 1] > 0
    orphan = ~exemplar & (gains.two_best.first < 0)
    idle = exemplar & (gain > costs.as_exemplar * costs.resolution / 2) & prune
    wanted = orphan | ((gain > 0) & (undecided | covers | idle))
    return bids(gain, wanted & ~costs.fixed & ~costs.barred, costs.rank, costs.seed, _PRECISION)


def _veto(rows: Rows, costs: Costs, gains: Gains, bid: Int64) -> Bool:
    return veto(rows, costs, gains.exemplar, gains.two_best, bid)


def _moved(bid: Int64, vetoed: Bool) -> Bool:
    return (bid > 0) & ~vetoed


def _contested(rows: Rows, costs: Costs, gains: Gains, bid: Int64) -> Int64:
    sums = np.zeros((len(bid), 2), np.int64)
    tally_contested(rows, costs, gains.exemplar, gains.two_best, bid, sums)
    return sums


def _keeps_its_gain(bid: Int64, sums: Int64, contested: Int64) -> Bool:
    keeps: Bool = (bid > 0) & (contested[:, 1] == 0) & (contested[:, 0] <= _MOST_LOST * sums[:, 0])
    return keeps
