"""Moving each exemplar to the member that serves its cluster best."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Int32, Int64
from sparseap.engine.messages import Verdict
from sparseap.engine.problem import Problem
from sparseap.engine.refine.finishing import settle
from sparseap.kernels.costs import Costs
from sparseap.kernels.moves import bids, tally_within
from sparseap.kernels.rows import Rows, first_marked
from sparseap.runtime.base import PerBlock

_ROUNDS = 100
_PRECISION = 24


class _Clusters(NamedTuple):
    column: Int32
    name: Int32
    """The rank of each point's exemplar, or -1 if that is fixed."""


class _Ballot(NamedTuple):
    bid: Int64
    """(points,) each member's bid for its exemplar's place."""
    highest: Int64
    """(columns,) the highest of these for each exemplar."""


def similarities(rows: Rows, preference: Float64, exemplar: Bool) -> tuple[Int32, Float64]:
    """The column of each point's exemplar, and its similarity to that, or its preference."""
    column, edge = _assign(rows, exemplar)
    similarity = preference.copy()
    similarity[~exemplar[: len(column)]] = rows.values[edge]
    return column, similarity


def recentre(problem: Problem, verdict: PerBlock[Verdict]) -> PerBlock[Verdict]:
    """k-medoids: move the exemplars and assign the points again, until nothing changes."""
    for _ in range(_ROUNDS):
        moved = _move_medoids(problem, verdict)
        if moved is None:
            break
        verdict = moved if problem.counted else settle(problem, moved)
    return verdict


def _move_medoids(problem: Problem, verdict: PerBlock[Verdict]) -> PerBlock[Verdict] | None:
    """One step in every cluster at once, or None if no exemplar can be bettered.

    A member qualifies if all the others have an edge to it. It has an edge to its exemplar itself,
    so its bid can travel as a value for that column.
    """
    run = problem.blocks.runtime
    exchange = problem.blocks.exchange
    rows = problem.blocks.rows
    costs = problem.costs
    exemplar = exchange.spread(verdict.field("exemplar"))
    clusters = run.map(_clusters, rows, costs, exemplar, exchange.spread(costs.field("fixed")))
    shares = run.map(tally_within, rows, costs, exchange.spread(clusters.field("name")))
    ballot = run.map(_ballot, costs, clusters, exchange.total(shares, np.add))
    if not any(run.collect(np.count_nonzero, ballot.field("bid"))):
        return None
    winning = exchange.total(ballot.field("highest"), np.maximum)
    return run.map(_hand_over, verdict, clusters, ballot, winning)


def _assign(rows: Rows, exemplar: Bool) -> tuple[Int32, Int64]:
    """Each point's best exemplar, which it must have, and the edges that lead the members there."""
    n = len(rows.indptr) - 1
    column = np.arange(n, dtype=np.int32)
    member = ~exemplar[:n]
    edge = first_marked(rows, exemplar)[member]
    column[member] = rows.columns[edge]
    return column, edge


def _clusters(rows: Rows, costs: Costs, exemplar: Bool, fixed: Bool) -> _Clusters:
    column, _ = _assign(rows, exemplar)
    return _Clusters(column, np.where(fixed[column], np.int32(-1), costs.rank[column]))


def _ballot(costs: Costs, clusters: _Clusters, sums: Int64) -> _Ballot:
    mine = sums[: len(clusters.column)]
    incumbent = sums.take(clusters.column, axis=0)
    gain = incumbent[:, 0] - mine[:, 0]
    wanted = (gain > 0) & (mine[:, 1] == incumbent[:, 1]) & ~costs.barred
    bid = bids(gain, wanted, costs.rank, costs.seed, _PRECISION)
    highest = np.zeros(len(sums), np.int64)
    np.maximum.at(highest, clusters.column[wanted], bid[wanted])
    return _Ballot(bid, highest)


def _hand_over(verdict: Verdict, clusters: _Clusters, ballot: _Ballot, winning: Int64) -> Verdict:
    elected = (ballot.bid > 0) & (ballot.bid == winning[clusters.column])
    deposed = winning[: len(elected)] > 0
    return verdict._replace(exemplar=verdict.exemplar & ~deposed | elected)
