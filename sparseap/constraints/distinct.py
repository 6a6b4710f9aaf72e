"""No two exemplars are within the threshold of each other: none has an edge to another.

The ordinary steps ignore that. Their exemplars are the start of a search in the driver, which holds
all the edges. Their bound stays true.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from sparseap.arrays import Bool, Float64, Int32, count, inverse, spans
from sparseap.constraints import Constraint
from sparseap.engine.checkpoints import OnlyMasks
from sparseap.engine.driver import assign
from sparseap.engine.problem import Problem, make_problem
from sparseap.engine.refine.bound import prove
from sparseap.engine.solution import Run, Solution, Step
from sparseap.errors import ConstraintError, InputError
from sparseap.ingest.inputs import Input
from sparseap.io.graph import Graph
from sparseap.kernels.independent import (
    ANY_NUMBER,
    UNSERVED,
    Conflicts,
    Selection,
    no_selection,
    select,
    sweep,
)
from sparseap.kernels.rows import Rows, costs_below, first_marked, stacked_rows
from sparseap.options import FEWEST
from sparseap.progress import report
from sparseap.runtime.context import Context
from sparseap.runtime.per_block import Mask
from sparseap.runtime.sizing import check_constrained
from sparseap.wording import counted

_ROUNDS = 4
"""Towards a number of clusters, all but the last ignore the costs, and so cross wider plateaus."""
_SWEEPS = 4
_LEAST_EDGES = 1 << 19
_MOST_SWEEPS = 16
"""A round has so many sweeps, or on a small graph enough to pass so many edges."""
_LONGER_IN_A_SEARCH = 6
_READS_PER_EDGE = 32


@dataclass
class _Progress:
    marked: Mask
    iteration: int = 0


class Distinct(Constraint):
    def transform(self, given: Input, context: Context) -> Input:
        if given.n_sites:
            raise InputError(
                "`distinct` takes `sites` only among the points: name them by ids or flags"
            )
        check_constrained(context.runtime, given.graph.n_points, 2 * given.graph.n_edges)
        return given

    def amend(self, steps: list[Step], graph: Graph) -> list[Step]:
        """A bound for a number of clusters has to wait for that number."""
        at = steps.index(prove if self.options.n_clusters and prove in steps else assign)
        return [*steps[:at], _make_distinct, *steps[at:]]


def _make_distinct(solution: Solution, run: Run) -> Solution:
    blocks, options, problem = run.blocks, run.options, solution.problem
    if not problem.fixed_k:  # Here no point is an exemplar just for its high preference.
        problem = make_problem(blocks, problem.preference, problem.seed, fixed_k=True)
    graph, is_kept = _conflicts(problem)
    _check_kept(graph, is_kept, blocks.graph)
    goal = 0 if options.n_clusters == FEWEST else options.count or ANY_NUMBER
    sweeps = min(max(_SWEEPS, _LEAST_EDGES // max(1, blocks.graph.n_edges)), _MOST_SWEEPS)
    sweeps *= _LONGER_IN_A_SEARCH if options.searches else options.refine != "none"

    def take_rounds(progress: _Progress, save_if_due: Callable[[], None]) -> Selection:
        state = _selection(graph, is_kept, blocks.gather(progress.marked))
        while progress.iteration < _ROUNDS:
            is_last = progress.iteration == _ROUNDS - 1
            weighs_cost = is_last or goal in (ANY_NUMBER, count(state.is_chosen))
            for number in range(sweeps * progress.iteration, sweeps * (progress.iteration + 1)):
                sweep(graph, state, goal, weighs_cost, _READS_PER_EDGE, problem.seed ^ number << 32)
            progress.marked = blocks.mask_from(state.is_chosen)
            progress.iteration += 1
            report(f"Making the exemplars distinct: round {progress.iteration} of {_ROUNDS}")
            save_if_due()
            state = _selection(graph, is_kept, state.is_chosen)  # As a run that resumes has it.
        return state

    series = run.checkpoints.of_refinement("distinct", problem, solution.exemplars, goal, sweeps)
    first = functools.partial(_Progress, solution.exemplars)
    state = series.resumable(take_rounds, first, OnlyMasks(blocks))
    _check_served(state, blocks.graph)
    exemplars, unmet = blocks.mask_from(state.is_chosen), None
    if options.count not in (None, exemplars.count):
        unmet = (
            f"no clustering with {counted(goal, 'distinct exemplar')} was found. The result is "
            f"the nearest found, with {exemplars.count:,}: change `n_clusters` or the limit"
        )
    return solution._replace(
        problem=problem, exemplars=exemplars, counts_constraints=False, unmet=unmet
    )


def _conflicts(problem: Problem) -> tuple[Conflicts, Bool]:
    """And the points that are kept. All go by rank, so that the blocks have no say."""
    blocks = problem.blocks
    given = blocks.rows, blocks.ranks, blocks.best, problem.scale
    rows = stacked_rows(blocks.collect(_by_rank, *given))
    place = inverse(blocks.concatenate(np.copy, blocks.own_ranks))
    edges = spans(rows.indptr[place], rows.indptr[place + 1])
    indptr = np.append(0, np.cumsum(np.diff(rows.indptr)[place]))
    rows = Rows(indptr, rows.columns[edges], rows.values[edges])
    back = scipy.sparse.csr_array((rows.values, rows.columns, indptr), (len(place),) * 2).tocsc()
    reverse = Rows(back.indptr.astype(np.int64), back.indices.astype(np.int32), back.data)
    preference, best = blocks.gather_all(problem.preference, blocks.best)
    is_finite = np.isfinite(preference) & np.isfinite(best)
    opening = np.zeros(len(best))
    opening[is_finite] = costs_below(preference[is_finite], best[is_finite], problem.scale)
    return Conflicts(rows, reverse, opening, np.isfinite(preference)), preference == np.inf


def _by_rank(rows: Rows, rank: Int32, best: Float64, scale: float) -> Rows:
    costs = costs_below(rows.values, np.repeat(best, np.diff(rows.indptr)), scale)
    return Rows(rows.indptr, rank[rows.columns], costs.astype(np.float32))


def _selection(graph: Conflicts, is_kept: Bool, is_wanted: Bool) -> Selection:
    """Of wanted points that conflict, one without edges goes first, then one that serves more."""
    wanted = np.flatnonzero(is_wanted | is_kept)
    merits = -np.diff(graph.reversed.indptr), np.diff(graph.rows.indptr) > 0, ~is_kept
    state = no_selection(len(is_kept))
    select(graph, state, wanted[np.lexsort([each[wanted] for each in merits])])
    return state


def _check_kept(conflicts: Conflicts, is_kept: Bool, graph: Graph) -> None:
    rows = conflicts.rows
    for point in np.flatnonzero(is_kept & (first_marked(rows, is_kept) < rows.indptr[1:]))[:1]:
        raise InputError(
            f"the exemplars to `keep` are not `distinct`: {graph.ids()[point]} is within the limit "
            "of another"
        )


def _check_served(state: Selection, graph: Graph) -> None:
    if state.counts[UNSERVED]:
        point = graph.ids()[np.argmax(~state.is_chosen & (state.offers == 0))]
        raise ConstraintError(
            f"no `distinct` exemplars were found that serve every point, such as {point}. There "
            "always are some if the edges hold both ways and any point may be an exemplar"
        )
