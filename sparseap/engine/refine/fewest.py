"""As few exemplars as serve every point: a set cover, in which similarities play no part.

The clusters are grouped into *regions* of bounded size. The points of a region go to one block,
which covers them by fewer exemplars if it can. Any point may be such an exemplar, so the regions'
covers together are a cover.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparseap.arrays import (
    Bool,
    Float64,
    Int32,
    Int64,
    components_of,
    count,
    inverse,
    joined,
    looked_up,
    sorted_distinct,
)
from sparseap.engine.checkpoints import OnlyMasks
from sparseap.engine.labels import label
from sparseap.engine.preference import Shifts
from sparseap.engine.problem import Problem, covering, make_problem
from sparseap.engine.refine.bound import lower_bound
from sparseap.engine.refine.exact import NOT_OPTIMAL, solve_within
from sparseap.engine.refine.finishing import (
    Gains,
    add_and_drop,
    cover,
    find_gains,
    k_medoids,
    total_cost,
)
from sparseap.engine.refine.moves import crossover
from sparseap.engine.refine.search import descend
from sparseap.engine.solution import Run, Solution
from sparseap.kernels.covering import Incidence, empty_cover, pack, shrink
from sparseap.kernels.hashing import number_keys
from sparseap.kernels.rows import Rows, reaches
from sparseap.progress import report, warn
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Mask, View

REGION_EDGES = 1 << 23
_ROUNDS = 2
_ROUNDS_IN_A_SEARCH = 12
"""Each cuts the regions elsewhere, and starts with even weights."""
_READS_PER_EDGE = 200
_LEAST_READS = 1 << 29
_STEPS_PER_EXEMPLAR = 300
"""A round ends after that many reads, or after so many steps that drop no exemplar."""

_DEAR = 0.4
_SOME_HELD = 1 / 4
_MANY_HELD = 1 / 3
"""A member is *held* if it has an edge to one exemplar only, and would pay more as an exemplar than
`_DEAR` times a usual cluster pays on its worst edge. With some of those, the messages leave moves
that gain. Only with many does a small cover gain more than those moves."""

_SHORT_DESCENT = 3
_DESCENT = 12
_MANY_EDGES = 1 << 25
"""Searching so large a graph for a cover takes twice the time of all other steps. So by default
its cover is the greedy one, with the short descent."""


@dataclass
class _CoveringProgress:
    marked: Mask
    """The exemplars."""
    iteration: int = 0


class _Needs(NamedTuple):
    """Some points, each with those that could be its exemplar. All are named by rank."""

    region: Int64
    point: Int32
    exemplar: Int32
    lengths: Int64
    offered: Int32


def fewest(solution: Solution, run: Run) -> Solution:
    """The fewest clusters, as a problem for later steps to find the best with so many."""
    shifts = Shifts(run.blocks, solution.problem.preference)
    problem = make_problem(run.blocks, shifts.apply(0.0), run.options.seed, fixed_k=True)
    exemplars, least = find_fewest(problem, solution.exemplars, None, run)
    least = 0 if run.blocks.graph.is_sampled else least
    top, depth = shifts.aim(exemplars.count)
    problem = make_problem(run.blocks, shifts.apply(top - depth), run.options.seed, fixed_k=True)
    return solution._replace(
        problem=problem, exemplars=exemplars, fewest=max(solution.fewest, least)
    )


def cover_with_fewer(solution: Solution, run: Run) -> Solution:
    """At a low preference on a sparse graph, it is the number of exemplars that counts most.

    Messages and simple moves do badly there, so the parts of a small cover are taken that gain.
    """
    problem, exemplars = solution.problem, solution.exemplars
    graph = run.blocks.graph
    # The ends of a network's rows lead to other communities, which a cover would make use of.
    may_be_one = graph.is_sparse and not (problem.fixed_k or graph.origin.is_network)
    if not may_be_one or (held := _share_held(problem, exemplars)) <= _SOME_HELD:
        return solution
    exemplars = descend(problem, exemplars, _SHORT_DESCENT)
    if held > _MANY_HELD:
        is_brief = graph.n_edges > _MANY_EDGES and not run.options.searches
        few = _shrink(covering(problem), exemplars.cleared(), run, rounds=0 if is_brief else 1)
        few = k_medoids(problem, cover(problem, few)[0])
        few = descend(problem, few, _SHORT_DESCENT if is_brief else _DESCENT)
        exemplars = _best_parts(problem, exemplars, few)
    return solution._replace(exemplars=exemplars, undecided=None)


@stage
def _share_held(problem: Problem, exemplars: Mask) -> float:
    """Of the members. It is 0 where it is plain that there are few."""
    blocks = problem.blocks
    members = blocks.graph.n_points - exemplars.count
    factor = _DEAR * blocks.graph.n_points / exemplars.count
    is_dear = View(_is_dear, blocks.best, blocks.worst, problem.preference, exemplars, factor)
    if sum(blocks.collect(count, is_dear)) <= _SOME_HELD * members:
        return 0
    gains = find_gains(problem, problem.rows, blocks.marked_columns(exemplars))
    is_fixed = blocks.marked_columns(problem.fixed)
    return sum(blocks.collect(_count_held, is_dear, gains, is_fixed)) / members


def _is_dear(
    best: Float64, worst: Float64, preference: Float64, is_exemplar: Bool, factor: float
) -> Bool:
    with np.errstate(over="ignore", invalid="ignore"):
        return ~is_exemplar & ((best - preference) / factor > best - worst)


def _count_held(is_dear: Bool, gains: Gains, is_fixed: Bool) -> int:
    first, second, *_ = gains.two_best
    return count(is_dear & (second < 0) & ~is_fixed[first])


@stage
def _best_parts(problem: Problem, one: Mask, other: Mask) -> Mask:
    return crossover(problem, *map(problem.blocks.shard, (one, other))) or one


def find_fewest(problem: Problem, start: Mask, enough: int | None, run: Run) -> tuple[Mask, int]:
    """The exemplars, and a number of clusters that none goes below: 0 unless a proof was needed.

    `problem` must have a fixed K. If so many are `enough`, missing that calls for a proof.
    """
    options = run.options
    problem = covering(problem)
    exemplars = _shrink(problem, start, run, _ROUNDS)
    wants_proof = options.bound or options.refine == "exact"
    if not (exemplars.count > enough if enough else wants_proof):
        return exemplars, 0

    bound = lower_bound(problem, exemplars, run.checkpoints)
    n_fixed = problem.fixed.count
    each = total_cost(problem, exemplars) // max(1, exemplars.count - n_fixed)
    least = n_fixed + (-(-bound.highest // each) if each else 0)
    if options.refine == "exact" and least < exemplars.count:
        exemplars, why_not = solve_within(problem, exemplars, bound, options.time_limit)
        if why_not is None:
            least = exemplars.count
        elif not enough:
            warn(f"{NOT_OPTIMAL}: {why_not}")
    return exemplars, least


def _shrink(problem: Problem, start: Mask, run: Run, rounds: int) -> Mask:
    """`problem` is one of `covering`. A search takes more `rounds`."""
    report("Looking for the fewest clusters that the edges allow")
    start, _ = cover(problem, start)
    rounds = _ROUNDS_IN_A_SEARCH if run.options.searches else rounds

    def take_rounds(progress: _CoveringProgress, save_if_due: Callable[[], None]) -> Mask:
        while progress.iteration < rounds:
            progress.marked = _round(problem, progress.marked, progress.iteration)
            progress.iteration += 1
            report(f"Covering: {progress.marked.count:,} clusters after round {progress.iteration}")
            save_if_due()
        return progress.marked

    series = run.checkpoints.of_refinement("cover", problem, start, rounds)
    first = functools.partial(_CoveringProgress, start)
    return series.resumable(take_rounds, first, OnlyMasks(run.blocks))


@stage
def _round(problem: Problem, exemplars: Mask, number: int) -> Mask:
    blocks = problem.blocks
    graph = blocks.graph
    labels = label(problem, problem.preference, exemplars)
    regions = View(_regions, labels.exemplar_positions, graph.n_points, graph.n_edges, number)
    is_served = View(reaches, blocks.rows, blocks.marked_columns(problem.fixed))
    columns = blocks.ranks, blocks.spread(problem.costs.field("forbidden"))
    needs = View(_needs, blocks.rows, *columns, is_served, regions, labels.exemplar_ranks)
    parcels = blocks.map(_parcels, needs, len(blocks.plan.boundaries) - 1)
    found = blocks.concatenate(_cover_regions, blocks.route(parcels), problem.seed ^ number << 32)

    chosen = View(np.isin, blocks.own_ranks, found)
    exemplar = blocks.map(np.logical_or, chosen, problem.fixed)
    # Where regions meet, some exemplars have become needless.
    return blocks.mask(add_and_drop(problem, exemplar, exemplar, prune=False)[0])


def _regions(exemplar_positions: Int32, n_points: int, n_edges: int, number: int) -> Int64:
    """Neighbours stand together in the graph's order, so runs of it make good regions."""
    size = max(1, n_points * REGION_EDGES // max(1, n_edges))
    shift = size * number * 382 // 1000 % size if size < n_points else 0  # The golden section.
    return (exemplar_positions.astype(np.int64) + shift) // size


def _needs(
    rows: Rows, rank: Int32, forbidden: Bool, is_served: Bool, region: Int64, exemplar: Int32
) -> _Needs:
    """Of the points that no fixed exemplar serves."""
    own = np.arange(len(region), dtype=np.int32)
    columns = np.insert(rows.columns, rows.indptr[:-1], own)
    sources = np.repeat(own, np.diff(rows.indptr) + 1)
    is_offer = ~forbidden[columns]
    lengths = np.bincount(sources[is_offer], minlength=len(own))
    return _some(_Needs(region, rank[own], exemplar, lengths, rank[columns[is_offer]]), ~is_served)


def _some(needs: _Needs, wanted: Bool) -> _Needs:
    offered = needs.offered[np.repeat(wanted, needs.lengths)]
    return _Needs._make([*(each[wanted] for each in needs[:-1]), offered])


def _parcels(needs: _Needs, n_blocks: int) -> dict[int, _Needs]:
    owner = needs.region % n_blocks
    return {block: _some(needs, owner == block) for block in sorted_distinct(owner).tolist()}


def _cover_regions(parcels: list[_Needs], seed: int) -> Int32:
    """The ranks of their exemplars."""
    found = [np.zeros(0, np.int32)]
    for region in {each for parcel in parcels for each in sorted_distinct(parcel.region).tolist()}:
        shares = (_some(parcel, parcel.region == region) for parcel in parcels)
        found.append(_cover(joined(list(shares)), seed))
    return np.concatenate(found)


def _cover(needs: _Needs, seed: int) -> Int32:
    """Rows and columns go by rank, so that it does not matter which blocks they came from."""
    number, firsts = number_keys(needs.offered.astype(np.int64))
    order = np.argsort(needs.offered[firsts]).astype(np.int32)
    ranks = needs.offered[firsts[order]]
    indptr = np.append(0, np.cumsum(needs.lengths))
    entries = np.ones(indptr[-1], bool), looked_up(inverse(order), number), indptr
    by_row = scipy.sparse.csr_array(entries)[np.argsort(needs.point)]
    is_chosen = np.isin(ranks, needs.exemplar)
    open_rows, open_columns = _could_shrink(by_row, is_chosen)
    if open_rows.any():
        by_row = by_row if open_rows.all() else by_row[open_rows][:, open_columns]
        incidence = _incidence(by_row)
        chosen = is_chosen[open_columns]
        reads = max(_LEAST_READS, _READS_PER_EDGE * by_row.nnz)
        patience = _STEPS_PER_EXEMPLAR * count(chosen)
        shrink(incidence, empty_cover(incidence), chosen, reads, patience, seed)
        is_chosen[open_columns] = chosen
    return np.compress(is_chosen, ranks)


def _could_shrink(by_row: Any, is_chosen: Bool) -> tuple[Bool, Bool]:
    """The rows and columns of the connected components whose cover may not be the smallest.

    Rows that share no column need one each, so a cover with no more columns than that is minimal.
    """
    n_columns = len(is_chosen)
    firsts = by_row.indices[by_row.indptr[:-1]]
    component = components_of(n_columns, np.repeat(firsts, np.diff(by_row.indptr)), by_row.indices)
    n_components = component.max() + 1
    shortest_first = np.argsort(np.diff(by_row.indptr), kind="stable")
    is_apart = np.zeros(len(firsts), bool)
    rows = by_row.indptr.astype(np.int64), by_row.indices.astype(np.int32)
    pack(*rows, shortest_first, np.zeros(n_columns, bool), is_apart)
    needed = np.bincount(component[firsts[is_apart]], minlength=n_components)
    is_open = np.bincount(component[is_chosen], minlength=n_components) > needed
    return is_open[component[firsts]], is_open[component]


def _incidence(by_row: Any) -> Incidence:
    by_column = by_row.tocsc()
    return Incidence(
        by_row.indptr.astype(np.int64),
        by_row.indices.astype(np.int32),
        by_column.indptr.astype(np.int64),
        by_column.indices.astype(np.int32),
    )
