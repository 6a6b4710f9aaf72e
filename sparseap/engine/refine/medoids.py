"""Moving each exemplar to the member that serves its cluster best."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Int32, Int64
from sparseap.engine.problem import Problem
from sparseap.engine.refine.finishing import add_and_drop
from sparseap.kernels.costs import Costs
from sparseap.kernels.refine.moves import bids, tally_within
from sparseap.kernels.rows import Rows, first_marked
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Marks, PerBlock, View

_ROUNDS = 100
_PRECISION = 24


class _Ballot(NamedTuple):
    cluster: Int32
    """(points,) the column of each point's exemplar."""
    bid: Int64
    """(points,) each member's bid for its exemplar's place."""
    highest: Int64
    """(columns,) the highest of these for each exemplar."""


@stage
def k_medoids(problem: Problem, exemplars: Marks, undecided: Marks | None = None) -> Marks:
    """Move the exemplars and assign the points again, until nothing changes.

    Unless the clusters are counted, `undecided` points are added or dropped after each step.
    """
    exemplar: PerBlock[Bool] = exemplars
    doubtful: PerBlock[Bool] | None = None if problem.counted else undecided
    ballot = None
    for _ in range(_ROUNDS):
        if not (ballot := _vote(problem, exemplar, ballot)):
            break
        exemplar = _elect(problem, exemplar, ballot)
        if doubtful is not None:
            exemplar, doubtful = add_and_drop(problem, exemplar, doubtful, prune=True)
    return problem.blocks.marks(exemplar)


def _vote(
    problem: Problem, exemplar: PerBlock[Bool], last: PerBlock[_Ballot] | None
) -> PerBlock[_Ballot] | None:
    """In every cluster at once; None if no exemplar can be bettered.

    A member qualifies if all the others have an edge to it. It has an edge to its exemplar itself,
    so its bid can travel as a value for that column. Clusters that are as they were at the `last`
    vote rest.
    """
    blocks = problem.blocks
    costs = problem.costs
    cluster = blocks.map(_clusters, problem.rows, blocks.spread(exemplar))
    votes: PerBlock[Bool] = View(np.logical_not, blocks.marked_columns(problem.fixed))
    if last:
        stirred = blocks.all_reduce(View(_stirred, cluster, last), np.logical_or)
        votes = View(np.logical_and, votes, stirred)
    names = blocks.spread(View(_names, costs, cluster, votes))
    sums = blocks.all_reduce(View(tally_within, blocks.rows, costs, names))
    ballot = blocks.map(_ballot, costs, cluster, sums)
    return ballot if any(blocks.collect(np.any, ballot.field("bid"))) else None


def _elect(problem: Problem, exemplar: PerBlock[Bool], ballot: PerBlock[_Ballot]) -> PerBlock[Bool]:
    winning = problem.blocks.all_reduce(ballot.field("highest"), np.maximum)
    return problem.blocks.map(_hand_over, exemplar, ballot, winning)


def _clusters(rows: Rows, exemplar: Bool) -> Int32:
    """Each point must have an exemplar."""
    cluster = np.arange(len(rows.indptr) - 1, dtype=np.int32)
    member = ~exemplar[: len(cluster)]
    cluster[member] = rows.columns[first_marked(rows, exemplar)[member]]
    return cluster


def _stirred(cluster: Int32, last: _Ballot) -> Bool:
    """The exemplars that had a rival, or have since gained or lost a member."""
    stirred = last.highest > 0
    moved = np.flatnonzero(cluster != last.cluster)
    stirred[cluster[moved]] = True
    stirred[last.cluster[moved]] = True
    return stirred


def _names(costs: Costs, cluster: Int32, votes: Bool) -> Int32:
    """The rank of each point's exemplar, or -1 if its cluster does not vote."""
    return np.where(votes, costs.rank, np.int32(-1)).take(cluster)


def _ballot(costs: Costs, cluster: Int32, sums: Int64) -> _Ballot:
    mine = sums[: len(cluster)]
    incumbent = sums.take(cluster, axis=0)
    gain = incumbent[:, 0] - mine[:, 0]
    wanted = (gain > 0) & (mine[:, 1] == incumbent[:, 1]) & ~costs.barred
    bid = bids(gain, wanted, costs.rank, costs.seed, _PRECISION)
    highest = np.zeros(len(sums), np.int64)
    np.maximum.at(highest, cluster[wanted], bid[wanted])
    return _Ballot(cluster, bid, highest)


def _hand_over(exemplar: Bool, ballot: _Ballot, winning: Int64) -> Bool:
    elected = (ballot.bid > 0) & (ballot.bid == winning.take(ballot.cluster))
    deposed = winning[: len(elected)] > 0
    now: Bool = exemplar & ~deposed | elected
    return now
