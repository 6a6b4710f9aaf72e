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

_PRECISION = 6
"""Bits of a gain that decide which move goes first. With all of them, a long chain of ever so
slightly better moves would take one round each."""


class _Survey(NamedTuple):
    exemplar: Bool
    service: Service
    sums: Int64


def settle(problem: Problem, verdict: PerBlock[Verdict]) -> PerBlock[Verdict]:
    """Add and drop undecided points until none gains, and cover every point.

    Each round makes every move that is the best one for all the rows it affects. Net similarity
    never falls, and on a tie there end up fewer clusters.
    """
    run, exchange = problem.blocks.scheduler, problem.blocks.exchange
    rows, terms = problem.blocks.rows, problem.terms
    while True:
        survey = run.map(_survey, rows, terms, exchange.spread(verdict.field("exemplar")))
        sums = exchange.reduce(survey.field("sums"), np.add)
        bid = run.map(_bid, terms, verdict, survey, sums)
        if not any(run.collect(np.count_nonzero, bid)):
            return verdict
        vetoes = run.map(_veto, rows, terms, survey, exchange.spread(bid))
        verdict = run.map(_move, verdict, bid, exchange.reduce(vetoes, np.logical_or))


def _survey(rows: Rows, terms: Terms, exemplar: Bool) -> _Survey:
    service = serve(rows, terms, exemplar)
    return _Survey(exemplar, service, tally(rows, terms, exemplar, service))


def _bid(terms: Terms, verdict: Verdict, survey: _Survey, sums: Int64) -> Int64:
    gain, covers = sums[:, 0].copy(), sums[:, 1] > 0
    orphan = ~verdict.exemplar & (survey.service.first < 0)
    # An exemplar that earns back under half its stake is left over from a swing of the messages.
    idle = verdict.exemplar & (gain > terms.stake * terms.ticks / 2)
    wanted = orphan | ((gain > 0) & (verdict.undecided | covers | idle))
    return bids(gain, wanted & ~terms.fixed & ~terms.barred, terms.rank, terms.seed, _PRECISION)


def _veto(rows: Rows, terms: Terms, survey: _Survey, bid: Int64) -> Bool:
    return veto(rows, terms, survey.exemplar, survey.service, bid)


def _move(verdict: Verdict, bid: Int64, vetoed: Bool) -> Verdict:
    """A point that has moved stays undecided, so a later round may take the move back."""
    moved = (bid > 0) & ~vetoed
    return Verdict(verdict.exemplar ^ moved, verdict.undecided | moved)
