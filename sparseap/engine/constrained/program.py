"""The problem with its constraints as a 0-1 program, for HiGHS.

There is a variable for each candidate, whether it is open, and one for each edge from a group.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparseap.arrays import Array, Int32
from sparseap.engine.constrained.requirements import Requirements
from sparseap.engine.constrained.restricted import Restricted, Restrictor, choices_in
from sparseap.engine.constrained.search import count_clusters
from sparseap.engine.refine.highs import UNIT, Program, coefficients, solve_program
from sparseap.engine.solution import Run
from sparseap.kernels.assignment import NONE
from sparseap.kernels.rows import LINEAR_LIMIT
from sparseap.options import DEFAULT_TIME_LIMIT, FEWEST
from sparseap.progress import report

_UNASKED_SECONDS = 20
"""For the solver, where it is called because the search has failed."""


class Solved(NamedTuple):
    exemplar: Int32 | None
    """That of each point, by rank, if a clustering was found."""
    why_not: str | None
    """Why that is not known to be the best, or why it is not known that there is none."""


def solve_with_constraints(
    restrictor: Restrictor, found: Int32, run: Run
) -> tuple[Int32, str | None]:
    """Never worse than what was `found`. Also returns why that may not be the last word."""
    needs, options, whole = restrictor.needs, run.options, restrictor.whole()
    usual = DEFAULT_TIME_LIMIT if options.refine == "exact" else _UNASKED_SECONDS
    seconds = options.time_limit or usual
    known, clusters, why_not = [found], options.count or 0, None
    if options.n_clusters == FEWEST:
        fewest, why_not = _solve_whole(whole, needs, None, seconds, run)
        if fewest is None:
            return found, why_not
        known.append(fewest)
        clusters = min(count_clusters(each) for each in known if needs.hold_for(each))
    solved, nor = _solve_whole(whole, needs, clusters, seconds, run)

    def merit(exemplar: Int32) -> tuple[bool, int, float]:
        missed_by = abs(count_clusters(exemplar) - clusters) * bool(clusters)
        return not needs.hold_for(exemplar), missed_by, whole.cost_of(exemplar, needs.group)

    return min(known if solved is None else [*known, solved], key=merit), why_not or nor


def _solve_whole(
    whole: Restricted, needs: Requirements, clusters: int | None, seconds: float, run: Run
) -> Solved:
    """With so many `clusters`, with any number for 0, and with the fewest for None."""
    groups, candidates = whole.state.groups, whole.state.candidates
    group, column, cost = choices_in(whole.state)
    n, m = len(candidates), len(group)
    is_opening = np.arange(m) < n
    edges = np.arange(n, m)
    opens = coefficients(1, np.arange(n), np.arange(n), (n, m))

    def summed(values: Array) -> Any:
        """For each candidate, over the groups that take it."""
        return coefficients(values[group], column, np.arange(m), (n, m))

    def if_open(values: Any) -> Any:
        return scipy.sparse.diags_array(np.broadcast_to(values, n).astype(float)) @ opens

    at_most_zero = [
        coefficients(1, edges - n, edges, (m - n, m)) - opens[column[n:]],
        if_open(candidates.min_size) - summed(groups.n_points),
        summed(groups.n_points) - if_open(needs.max_size or needs.n_points),
        (summed(groups.demand) - if_open(candidates.capacity)) / whole.state.totals[0].usual_demand,
        _cannot_links(needs, coefficients(1 + np.arange(m), group, column, (len(groups), n)), m),
    ]
    within = scipy.optimize.LinearConstraint
    constraints = [
        within(
            coefficients(1, group, np.arange(m), (len(groups), m)), 1.0 * ~groups.is_optional, 1
        ),
        within(scipy.sparse.vstack(at_most_zero), -np.inf, 0),
        within(is_opening, clusters or 0, clusters or n),
    ]
    is_possible = cost < np.inf
    cost = np.where(is_possible, cost, 0)
    program = Program(
        c=1.0 * is_opening if clusters is None else UNIT * cost,
        integrality=np.ones(m, bool),
        bounds=scipy.optimize.Bounds(np.append(candidates.is_kept, np.zeros(m - n)), is_possible),
        constraints=constraints,
    )
    report(f"Solving for {n:,} candidates and {m - n:,} edges")
    answer = solve_program(program, seconds, run.blocks.runtime.interrupts.check)
    if answer.x is None:
        return Solved(None, None if answer.is_infeasible else answer.why_not)
    exemplar = np.full(len(groups), NONE, np.int32)
    exemplar[group[answer.x > 0.5]] = whole.ranks[column[answer.x > 0.5]]
    if not needs.hold_for(exemplar[needs.group]):
        return Solved(None, "the demands span too many digits for the solver")
    is_compressed = np.abs(cost[answer.x > 0.5]).max() >= LINEAR_LIMIT
    too_wide = "the costs span too many digits for the solver" if is_compressed else None
    return Solved(exemplar[needs.group], answer.why_not or too_wide)


def _cannot_links(needs: Requirements, variables: Any, m: int) -> Any:
    """A row for each pair and each candidate that both could take, as only one of them may.

    `variables` has, for each group and candidate, the number of their variable plus 1.
    """
    one, other = (variables[ends] for ends in scipy.sparse.triu(needs.apart).nonzero())
    one, other = (x.multiply(y > 0).sorted_indices() for x, y in ((one, other), (other, one)))
    rows, shape = np.arange(one.nnz), (one.nnz, m)
    taken = (coefficients(1, rows, each.data.astype(int) - 1, shape) for each in (one, other))
    return sum(taken) - coefficients(1, rows, one.indices, shape)
