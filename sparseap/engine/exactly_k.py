"""A given number of clusters, or the fewest that serve every point.

For K clusters, the search finds a preference that gives about that many, and then adds or drops.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from sparseap.arrays import Bool, Int32, Int64, count, joined, sorted_distinct
from sparseap.engine.checkpoints import OnlyMasks
from sparseap.engine.labels import label
from sparseap.engine.preference import FARTHEST, Shifts
from sparseap.engine.problem import Problem, covering, make_problem
from sparseap.engine.refine.bound import lower_bound
from sparseap.engine.refine.exact import NOT_OPTIMAL, solve_within
from sparseap.engine.refine.finishing import add_and_drop, cover, total_cost
from sparseap.engine.refine.search import resize
from sparseap.engine.solution import Run, Solution, Step, solve_at
from sparseap.errors import InputError
from sparseap.kernels.covering import Incidence, empty_cover, pack, shrink
from sparseap.kernels.rows import Rows, reaches
from sparseap.progress import report, warn
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Mask, View

_MOST_TRIALS = 6
_SLOPE = 0.5
"""Of the log count against the log depth, at a first guess."""
_FLAT = 0.05
"""A slope that is too flat to follow."""
_STRIDE = math.log(30)
"""The longest step of the log depth."""

REGION_EDGES = 1 << 23
_ROUNDS = 2
_ROUNDS_IN_A_SEARCH = 12
"""Each cuts the regions elsewhere, and starts with even weights."""
_READS_PER_EDGE = 200
_LEAST_READS = 1 << 29
_STEPS_PER_EXEMPLAR = 300
"""A round ends after that many reads, or after so many steps that drop no exemplar."""


def exactly_k(
    trial: list[Step], tolerance: float, fit: list[Step], solution: Solution, run: Run
) -> Solution:
    """Take the steps of a `trial`, if any, at several preferences. Then `fit` the nearest to K.

    The problem is left with a preference that no trial had a say in, so that a bound depends on
    none.
    """
    clusters = _wanted(run)
    shifts = Shifts(run.blocks, solution.problem.preference)
    if clusters > (most := shifts.n_candidates):
        n = run.blocks.graph.n_points
        others = f" that can be exemplars; {n - most:,} have a preference of -inf" * (most < n)
        raise InputError(f"cannot make {clusters:,} clusters from {most:,} points{others}")

    def problem_at(shift: float) -> Problem:
        return make_problem(run.blocks, shifts.apply(shift), run.options.seed, fixed_k=True)

    top, depth = shifts.aim(clusters)
    preference = solution.preference
    solution = solution._replace(problem=(neutral := problem_at(top - depth)))
    if trial:
        depth, solution = _nearest_trial(shifts, top, depth, trial, tolerance, run)
        solution = solution._replace(problem=problem_at(top - depth), undecided=None)
    for step in fit:
        solution = step(solution, run)
    if not run.has_preference:
        preference = View(np.add, preference, top - depth)
    return solution._replace(problem=neutral, preference=preference)


def reach_k(solution: Solution, run: Run) -> Solution:
    """Add or drop exemplars where it costs least, as far as the edges allow."""
    exemplars, _ = cover(solution.problem, solution.exemplars)
    return solution._replace(exemplars=resize(solution.problem, exemplars, _wanted(run)))


def shrink_to_k(solution: Solution, run: Run) -> Solution:
    """If every exemplar is the only one for some point, another cover may still do with fewer."""
    if solution.exemplars.count <= (clusters := _wanted(run)):
        return solution
    exemplars, least = find_fewest(solution.problem, solution.exemplars, clusters, run)
    exemplars = resize(solution.problem, exemplars, clusters)
    return solution._replace(exemplars=exemplars, fewest=max(solution.fewest, least))


def best_of_random_starts(fit: list[Step], solution: Solution, run: Run) -> Solution:
    """If no start can be brought down to K, the best has the fewest clusters."""
    best = None
    restarts = run.options.restarts
    for restart in range(restarts):
        if restarts > 1:
            report(f"Start {restart + 1:,} of {restarts:,}")
        solution = solution._replace(exemplars=_draw(solution.problem, _wanted(run), restart))
        for step in fit:
            solution = step(solution, run)
        merit = solution.exemplars.count, total_cost(solution.problem, solution.exemplars)
        if best is None or merit < best[0]:
            best = merit, solution.exemplars
    assert best
    return solution._replace(exemplars=best[1])


def check_k(solution: Solution, run: Run) -> Solution:
    if (found := solution.exemplars.count) == (clusters := _wanted(run)):
        return solution
    wanted = f"{clusters:,} cluster{'s' * (clusters > 1)}"
    if solution.fewest > clusters:
        why = f"the edges allow no clustering with {wanted}: any has at least {solution.fewest:,}"
    else:
        why = f"no clustering with {wanted} was found, though the edges may allow one"
    remedy = "raise `n_clusters`, or allow more edges"
    return solution._replace(
        unmet=f"{why}. The result is the nearest found, with {found:,}: {remedy}"
    )


def _wanted(run: Run) -> int:
    assert run.options.count
    return run.options.count


def _nearest_trial(
    shifts: Shifts, top: float, depth: float, trial: list[Step], tolerance: float, run: Run
) -> tuple[float, Solution]:
    """With its depth. The number of clusters falls about as a power of the depth."""
    run = dataclasses.replace(run, is_trial=True)
    best = None
    misses = list[tuple[float, float]]()
    for number in range(1, _MOST_TRIALS + 1):
        solution = solve_at(run, shifts, top - depth, trial, is_first=not misses)
        converged = bool(solution.monitor and solution.monitor.converged)
        miss = math.log(solution.exemplars.count / _wanted(run))
        if all(abs(miss) < abs(other) for _, other in misses):
            best = depth, solution
        del solution  # Only the best one's beliefs are held.
        misses.append((math.log(depth), miss))
        if abs(miss) <= tolerance or number == _MOST_TRIALS or not shifts.n_free:
            break
        if (step := _step(misses, converged)) is None:
            break
        depth = min(depth * math.exp(step), FARTHEST)
    assert best
    return best


def _step(misses: list[tuple[float, float]], converged: bool) -> float | None:
    """By the secant rule; None where a lower preference would only run for longer."""
    at, miss = misses[-1]
    if across := [(x, other) for x, other in misses if other * miss < 0]:
        x, other = min(across, key=lambda each: abs(each[0] - at))
        return (x - at) * miss / (miss - other)
    slope = _SLOPE
    if len(misses) > 1 and at != misses[-2][0]:
        slope = (misses[-2][1] - miss) / (at - misses[-2][0])
    if miss > 0 and (not converged or (slope < _FLAT and abs(at - misses[0][0]) > _STRIDE / 2)):
        return None
    return float(np.clip(miss / (slope if slope > _FLAT else _SLOPE / 2), -_STRIDE, _STRIDE))


@stage
def _draw(problem: Problem, clusters: int, restart: int) -> Mask:
    blocks = problem.blocks
    exemplar, forbidden = blocks.gather_all(problem.fixed, problem.costs.field("forbidden"))
    free = np.flatnonzero(~exemplar & ~forbidden)
    size = max(0, clusters - problem.fixed.count)
    exemplar[np.random.default_rng([problem.seed, restart]).choice(free, size, False)] = True
    return blocks.mask_from(exemplar)


# As few exemplars as serve every point: a set cover, in which similarities play no part.
#
# The clusters are grouped into *regions* of bounded size. The points of a region go to one block,
# which covers them by fewer exemplars if it can. Any point may be such an exemplar, so the regions'
# covers together are a cover.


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
    top, depth = shifts.aim(exemplars.count)
    problem = make_problem(run.blocks, shifts.apply(top - depth), run.options.seed, fixed_k=True)
    return solution._replace(problem=problem, exemplars=exemplars, fewest=least)


def find_fewest(problem: Problem, start: Mask, enough: int | None, run: Run) -> tuple[Mask, int]:
    """The exemplars, and a number of clusters that none goes below: 0 unless a proof was needed.

    `problem` must have a fixed K. If so many are `enough`, missing that calls for a proof.
    """
    report("Looking for the fewest clusters that the edges allow")
    options = run.options
    problem = covering(problem)
    start, _ = cover(problem, start)
    rounds = _ROUNDS_IN_A_SEARCH if options.searches else _ROUNDS

    def take_rounds(progress: _CoveringProgress, save_if_due: Callable[[], None]) -> Mask:
        while progress.iteration < rounds:
            progress.marked = _round(problem, progress.marked, progress.iteration)
            progress.iteration += 1
            report(f"Covering: {progress.marked.count:,} clusters after round {progress.iteration}")
            save_if_due()
        return progress.marked

    series = run.checkpoints.of_refinement("cover", problem, start, rounds)
    first = functools.partial(_CoveringProgress, start)
    exemplars = series.resumable(take_rounds, first, OnlyMasks(run.blocks))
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
