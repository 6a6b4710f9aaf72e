"""As few exemplars as serve every point: a set cover, in which similarities play no part.

The clusters are grouped into *regions* of bounded size. The points of a region go to one block,
which covers them by fewer exemplars if it can. Any point may be such an exemplar, so the regions'
covers together are a cover.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from sparseap.arrays import Bool, Int32, Int64, count, sorted_distinct
from sparseap.engine.checkpoints import Checkpoints, Series
from sparseap.engine.labels import label
from sparseap.engine.problem import Problem, covering
from sparseap.engine.refine import solver
from sparseap.engine.refine.bound import prove
from sparseap.engine.refine.finishing import add_and_drop, cover, total_cost
from sparseap.engine.refine.refining import NOT_OPTIMAL
from sparseap.engine.refine.saved_marks import SavedMarks
from sparseap.kernels.refine.covering import Incidence, empty_cover, pack, shrink
from sparseap.kernels.rows import Rows, reaches
from sparseap.options import Options
from sparseap.progress import report, warn
from sparseap.runtime.base import despite_losses
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Marks, View

REGION_EDGES = 1 << 23
_ROUNDS = 2
_ROUNDS_IN_A_SEARCH = 12
"""Each cuts the regions elsewhere, and starts with even weights."""
_READS_PER_EDGE = 200
_LEAST_READS = 1 << 29
_STEPS_PER_EXEMPLAR = 300
"""A round ends after that many reads, or after so many steps that drop no exemplar."""


class Fewest(NamedTuple):
    exemplars: Marks
    floor: int
    """No clustering has fewer. It is 0 unless a proof was needed."""


@dataclass
class _CoveringProgress:
    iteration: int = 0


class _Needs(NamedTuple):
    """Some points, each with those that could be its exemplar. All are named by rank."""

    region: Int64
    point: Int32
    exemplar: Int32
    lengths: Int64
    offered: Int32


def find_fewest(
    problem: Problem, start: Marks, enough: int | None, options: Options, checkpoints: Checkpoints
) -> Fewest:
    """`problem` must be counted. If so many are `enough`, missing that calls for a proof."""
    report("Looking for the fewest clusters that the edges allow")
    problem = covering(problem)
    start = cover(problem, start).exemplars
    rounds = _ROUNDS_IN_A_SEARCH if options.searches else _ROUNDS
    series = checkpoints.of_refinement("cover", problem, start, rounds)
    exemplars = _take_rounds(problem, SavedMarks(problem.blocks, start), rounds, series)
    wants_proof = options.bound or options.refine == "exact"
    if not (exemplars.count > enough if enough else wants_proof):
        return Fewest(exemplars, 0)

    bound = prove(problem, exemplars, checkpoints)
    n_fixed = problem.fixed.count
    each = total_cost(problem, exemplars) // max(1, exemplars.count - n_fixed)
    floor = n_fixed + (-(-bound.floor // each) if each else 0)
    if options.refine == "exact" and floor < exemplars.count:
        exemplars, why_not = solver.solve(problem, exemplars, bound, options.time_limit)
        if why_not is None:
            floor = exemplars.count
        elif not enough:
            warn(f"{NOT_OPTIMAL}: {why_not}")
    return Fewest(exemplars, floor)


@despite_losses
def _take_rounds(problem: Problem, state: SavedMarks, rounds: int, series: Series) -> Marks:
    with series.resume(state, _CoveringProgress) as progress:
        while progress.iteration < rounds:
            state.marks = _round(problem, state.marks, progress.iteration)
            progress.iteration += 1
            report(f"Covering: {state.marks.count:,} clusters after round {progress.iteration}")
            series.save_if_due()
    return state.marks


@stage
def _round(problem: Problem, exemplars: Marks, number: int) -> Marks:
    blocks = problem.blocks
    graph = blocks.graph
    labels = label(problem, problem.preference, exemplars)
    regions = View(_regions, labels.exemplar_positions, graph.n_points, graph.n_edges, number)
    is_served = View(reaches, blocks.rows, blocks.marked_columns(problem.fixed))
    columns = blocks.ranks, blocks.spread(problem.costs.field("barred"))
    needs = View(_needs, blocks.rows, *columns, is_served, regions, labels.exemplar_ranks)
    parcels = blocks.map(_by_owner, needs, len(blocks.plan.boundaries) - 1)
    found = blocks.collect(_cover_regions, blocks.route(parcels), problem.seed ^ number << 32)

    chosen = View(np.isin, blocks.points.field("rank"), np.concatenate(found))
    exemplar = blocks.map(np.logical_or, chosen, problem.fixed)
    # Where regions meet, some exemplars have become needless.
    return blocks.marks(add_and_drop(problem, exemplar, exemplar, prune=False)[0])


def _regions(exemplar_positions: Int32, n_points: int, n_edges: int, number: int) -> Int64:
    """Neighbours stand together in the graph's order, so runs of it make good regions."""
    size = max(1, n_points * REGION_EDGES // max(1, n_edges))
    shift = size * number * 382 // 1000 % size if size < n_points else 0  # The golden section.
    return (exemplar_positions.astype(np.int64) + shift) // size


def _needs(
    rows: Rows, rank: Int32, barred: Bool, is_served: Bool, region: Int64, exemplar: Int32
) -> _Needs:
    """Of the points that no fixed exemplar serves."""
    own = np.arange(len(region), dtype=np.int32)
    columns = np.insert(rows.columns, rows.indptr[:-1], own)
    sources = np.repeat(own, np.diff(rows.indptr) + 1)
    is_offer = ~barred[columns]
    lengths = np.bincount(sources[is_offer], minlength=len(own))
    return _some(_Needs(region, rank[own], exemplar, lengths, rank[columns[is_offer]]), ~is_served)


def _some(needs: _Needs, wanted: Bool) -> _Needs:
    offered = needs.offered[np.repeat(wanted, needs.lengths)]
    return _Needs._make([*(each[wanted] for each in needs[:-1]), offered])


def _by_owner(needs: _Needs, n_blocks: int) -> dict[int, _Needs]:
    owner = needs.region % n_blocks
    return {block: _some(needs, owner == block) for block in sorted_distinct(owner).tolist()}


def _cover_regions(parcels: list[_Needs], seed: int) -> Int32:
    """The ranks of their exemplars."""
    found = [np.zeros(0, np.int32)]
    for region in {each for parcel in parcels for each in sorted_distinct(parcel.region).tolist()}:
        shares = (_some(parcel, parcel.region == region) for parcel in parcels)
        found.append(_cover(_Needs._make(map(np.concatenate, zip(*shares, strict=True))), seed))
    return np.concatenate(found)


def _cover(needs: _Needs, seed: int) -> Int32:
    """Rows and columns go by rank, so that it does not matter which blocks they came from."""
    ranks = sorted_distinct(needs.offered)
    indptr = np.append(0, np.cumsum(needs.lengths))
    entries = np.ones(indptr[-1], bool), np.searchsorted(ranks, needs.offered), indptr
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
    together = np.repeat(firsts, np.diff(by_row.indptr)), by_row.indices
    links = scipy.sparse.coo_array((by_row.data, together), (n_columns, n_columns))
    n_components, component = connected_components(links, directed=False)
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
