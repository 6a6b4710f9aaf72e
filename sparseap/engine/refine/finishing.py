"""Greedy adds and drops, many at a time."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Int64
from sparseap.engine.messages import Verdict
from sparseap.engine.problem import Problem
from sparseap.kernels.costs import Costs
from sparseap.kernels.moves import TwoBest, bids, find_two_best, tally, veto
from sparseap.kernels.rows import Rows
from sparseap.kernels.swaps import choices
from sparseap.runtime.base import PerBlock

_PRECISION = 6
"""Bits of a gain that decide which move goes first. With all of them, a long chain of ever so
slightly better moves would take one round each."""


class Standing(NamedTuple):
    """How a block's rows are served, and what they would gain by each add or drop."""

    exemplar: Bool
    two_best: TwoBest
    sums: Int64


def standing(
    problem: Problem, exemplar: PerBlock[Bool]
) -> tuple[PerBlock[Standing], PerBlock[Int64]]:
    """Also returns the sums of all blocks, for each point."""
    blocks = problem.blocks
    exchange = problem.blocks.exchange
    survey = blocks.runtime.map(_survey, blocks.rows, problem.costs, exchange.spread(exemplar))
    return survey, exchange.reduce(survey.field("sums"), np.add)


def settle(problem: Problem, verdict: PerBlock[Verdict], prune: bool = True) -> PerBlock[Verdict]:
    """Add and drop undecided points until none gains, and cover every point.

    Each round makes every move that is the best one for all the rows it affects. Net similarity
    never falls, and on a tie there end up fewer clusters. To `prune` is also to drop every exemplar
    that earns back under half its cost: those are left over from a swing of the messages.
    """
    run = problem.blocks.runtime
    exchange = problem.blocks.exchange
    rows = problem.blocks.rows
    costs = problem.costs
    while True:
        survey, sums = standing(problem, verdict.field("exemplar"))
        bid = run.map(_bid, costs, verdict, survey, sums, prune)
        if not any(run.collect(np.count_nonzero, bid)):
            return verdict
        vetoes = run.map(_veto, rows, costs, survey, exchange.spread(bid))
        verdict = run.map(_move, verdict, bid, exchange.reduce(vetoes, np.logical_or))


def cover(problem: Problem, exemplar: Bool) -> PerBlock[Verdict]:
    """The driver's exemplars, and as many more as it takes to serve every point."""
    return settle(problem, as_verdict(problem, exemplar), prune=False)


def as_verdict(problem: Problem, exemplar: Bool) -> PerBlock[Verdict]:
    """From the driver's exemplars, in id order, with no point undecided."""
    blocks = problem.blocks
    return blocks.runtime.map(_decided, problem.costs, blocks.deal(exemplar))


def total_cost(problem: Problem, exemplar: Bool) -> int:
    """Of the driver's exemplars, in fixed point."""
    blocks = problem.blocks
    marked = blocks.exchange.spread(blocks.deal(exemplar))
    return sum(blocks.runtime.collect(_total_cost, blocks.rows, problem.costs, marked))


def _decided(costs: Costs, exemplar: Bool) -> Verdict:
    return Verdict((exemplar | costs.fixed) & ~costs.barred, np.zeros_like(exemplar))


def _total_cost(rows: Rows, costs: Costs, exemplar: Bool) -> int:
    return int(choices(rows, costs, exemplar, np.flatnonzero(~costs.fixed))[1].sum())


def _survey(rows: Rows, costs: Costs, exemplar: Bool) -> Standing:
    two_best = find_two_best(rows, costs, exemplar)
    return Standing(exemplar, two_best, tally(rows, costs, exemplar, two_best))


def _bid(costs: Costs, verdict: Verdict, survey: Standing, sums: Int64, prune: bool) -> Int64:
    gain = sums[:, 0].copy()
    covers = sums[:, 1] > 0
    orphan = ~verdict.exemplar & (survey.two_best.first < 0)
    idle = verdict.exemplar & (gain > costs.as_exemplar * costs.resolution / 2) & prune
    wanted = orphan | ((gain > 0) & (verdict.undecided | covers | idle))
    return bids(gain, wanted & ~costs.fixed & ~costs.barred, costs.rank, costs.seed, _PRECISION)


def _veto(rows: Rows, costs: Costs, survey: Standing, bid: Int64) -> Bool:
    return veto(rows, costs, survey.exemplar, survey.two_best, bid)


def _move(verdict: Verdict, bid: Int64, vetoed: Bool) -> Verdict:
    """A point that has moved stays undecided, so a later round may take the move back."""
    moved = (bid > 0) & ~vetoed
    return Verdict(verdict.exemplar ^ moved, verdict.undecided | moved)
