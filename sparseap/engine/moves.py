"""Greedy adds and drops, many at a time."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Int64
from sparseap.engine.messages import Verdict
from sparseap.engine.problem import Problem
from sparseap.engine.scheduler import PerBlock
from sparseap.kernels.costs import Terms
from sparseap.kernels.moves import Service, bids, serve, tally, veto
from sparseap.kernels.rows import Rows
from sparseap.kernels.swaps import choices

_PRECISION = 6
"""Bits of a gain that decide which move goes first. With all of them, a long chain of ever so
slightly better moves would take one round each."""


class Standing(NamedTuple):
    """How a block's rows are served, and what they would gain by each add or drop."""

    exemplar: Bool
    service: Service
    sums: Int64


def standing(
    problem: Problem, exemplar: PerBlock[Bool]
) -> tuple[PerBlock[Standing], PerBlock[Int64]]:
    """Also returns the sums of all blocks, for each point."""
    blocks, exchange = problem.blocks, problem.blocks.exchange
    survey = blocks.scheduler.map(_survey, blocks.rows, problem.terms, exchange.spread(exemplar))
    return survey, exchange.reduce(survey.field("sums"), np.add)


def settle(problem: Problem, verdict: PerBlock[Verdict], prune: bool = True) -> PerBlock[Verdict]:
    """Add and drop undecided points until none gains, and cover every point.

    Each round makes every move that is the best one for all the rows it affects. Net similarity
    never falls, and on a tie there end up fewer clusters. To `prune` is also to drop every exemplar
    that earns back under half its stake: those are left over from a swing of the messages.
    """
    run, exchange = problem.blocks.scheduler, problem.blocks.exchange
    rows, terms = problem.blocks.rows, problem.terms
    while True:
        survey, sums = standing(problem, verdict.field("exemplar"))
        bid = run.map(_bid, terms, verdict, survey, sums, prune)
        if not any(run.collect(np.count_nonzero, bid)):
            return verdict
        vetoes = run.map(_veto, rows, terms, survey, exchange.spread(bid))
        verdict = run.map(_move, verdict, bid, exchange.reduce(vetoes, np.logical_or))


def cover(problem: Problem, exemplar: Bool) -> PerBlock[Verdict]:
    """The driver's exemplars, and as many more as it takes to serve every point."""
    return settle(problem, as_verdict(problem, exemplar), prune=False)


def as_verdict(problem: Problem, exemplar: Bool) -> PerBlock[Verdict]:
    """From the driver's exemplars, in id order, with no point undecided."""
    blocks = problem.blocks
    return blocks.scheduler.map(_decided, problem.terms, blocks.deal(exemplar))


def total_cost(problem: Problem, exemplar: Bool) -> int:
    """Of the driver's exemplars, in ticks."""
    blocks = problem.blocks
    marked = blocks.exchange.spread(blocks.deal(exemplar))
    return sum(blocks.scheduler.collect(_total_cost, blocks.rows, problem.terms, marked))


def _decided(terms: Terms, exemplar: Bool) -> Verdict:
    return Verdict((exemplar | terms.fixed) & ~terms.barred, np.zeros_like(exemplar))


def _total_cost(rows: Rows, terms: Terms, exemplar: Bool) -> int:
    return int(choices(rows, terms, exemplar, np.flatnonzero(~terms.fixed))[1].sum())


def _survey(rows: Rows, terms: Terms, exemplar: Bool) -> Standing:
    service = serve(rows, terms, exemplar)
    return Standing(exemplar, service, tally(rows, terms, exemplar, service))


def _bid(terms: Terms, verdict: Verdict, survey: Standing, sums: Int64, prune: bool) -> Int64:
    gain, covers = sums[:, 0].copy(), sums[:, 1] > 0
    orphan = ~verdict.exemplar & (survey.service.first < 0)
    idle = verdict.exemplar & (gain > terms.stake * terms.ticks / 2) & prune
    wanted = orphan | ((gain > 0) & (verdict.undecided | covers | idle))
    return bids(gain, wanted & ~terms.fixed & ~terms.barred, terms.rank, terms.seed, _PRECISION)


def _veto(rows: Rows, terms: Terms, survey: Standing, bid: Int64) -> Bool:
    return veto(rows, terms, survey.exemplar, survey.service, bid)


def _move(verdict: Verdict, bid: Int64, vetoed: Bool) -> Verdict:
    """A point that has moved stays undecided, so a later round may take the move back."""
    moved = (bid > 0) & ~vetoed
    return Verdict(verdict.exemplar ^ moved, verdict.undecided | moved)
