"""Moving each exemplar to the member that serves its cluster best."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Int32, Int64
from sparseap.engine.problem import Problem
from sparseap.engine.propagation import Decisions
from sparseap.engine.refine.finishing import add_and_drop
from sparseap.kernels.costs import Costs
from sparseap.kernels.refine.moves import bids, tally_within
from sparseap.kernels.rows import Rows, first_marked
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Marks, PerBlock, View

_ROUNDS = 100
_PRECISION = 24


class _Membership(NamedTuple):
    column: Int32
    name: Int32
    """The rank of each point's exemplar, or -1 if that is fixed."""


class _Ballot(NamedTuple):
    bid: Int64
    """(points,) each member's bid for its exemplar's place."""
    highest: Int64
    """(columns,) the highest of these for each exemplar."""


@stage
def recentre(problem: Problem, decisions: Decisions, settles: bool = True) -> Marks:
    """k-medoids: move the exemplars and assign the points again, until nothing changes.

    If it `settles`, undecided points are added or dropped after each step.
    """
    exemplar: PerBlock[Bool] = decisions.exemplars
    undecided: PerBlock[Bool] = decisions.undecided
    for _ in range(_ROUNDS):
        if (moved := _move_medoids(problem, exemplar)) is None:
            break
        exemplar = moved
        if settles and not problem.counted:
            exemplar, undecided = add_and_drop(problem, exemplar, undecided, prune=True)
    return problem.blocks.marks(exemplar)


def _move_medoids(problem: Problem, exemplar: PerBlock[Bool]) -> PerBlock[Bool] | None:
    """One step in every cluster at once, or None if no exemplar can be bettered.

    A member qualifies if all the others have an edge to it. It has an edge to its exemplar itself,
    so its bid can travel as a value for that column.
    """
    blocks = problem.blocks
    costs = problem.costs
    fixed = blocks.marked_columns(problem.fixed)
    clusters = blocks.map(_clusters, problem.rows, costs, blocks.spread(exemplar), fixed)
    shares = View(tally_within, blocks.rows, costs, blocks.spread(clusters.field("name")))
    ballot = blocks.map(_ballot, costs, clusters, blocks.all_reduce(shares))
    if not any(blocks.collect(np.any, ballot.field("bid"))):
        return None
    winning = blocks.all_reduce(ballot.field("highest"), np.maximum)
    return blocks.map(_hand_over, exemplar, clusters, ballot, winning)


def _clusters(rows: Rows, costs: Costs, exemplar: Bool, fixed: Bool) -> _Membership:
    """Each point must have an exemplar."""
    column = np.arange(len(costs.fixed), dtype=np.int32)
    member = ~exemplar[: len(column)]
    column[member] = rows.columns[first_marked(rows, exemplar)[member]]
    return _Membership(column, np.where(fixed[column], np.int32(-1), costs.rank[column]))


def _ballot(costs: Costs, clusters: _Membership, sums: Int64) -> _Ballot:
    mine = sums[: len(clusters.column)]
    incumbent = sums.take(clusters.column, axis=0)
    gain = incumbent[:, 0] - mine[:, 0]
    wanted = (gain > 0) & (mine[:, 1] == incumbent[:, 1]) & ~costs.barred
    bid = bids(gain, wanted, costs.rank, costs.seed, _PRECISION)
    highest = np.zeros(len(sums), np.int64)
    np.maximum.at(highest, clusters.column[wanted], bid[wanted])
    return _Ballot(bid, highest)


def _hand_over(exemplar: Bool, clusters: _Membership, ballot: _Ballot, winning: Int64) -> Bool:
    elected = (ballot.bid > 0) & (ballot.bid == winning[clusters.column])
    deposed = winning[: len(elected)] > 0
    now: Bool = exemplar & ~deposed | elected
    return now
