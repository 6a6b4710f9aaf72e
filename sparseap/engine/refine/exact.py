"""The 0-1 program of Dueck (2009, eq. 2.10 and 2.11), solved by HiGHS in the driver.

The bound's prices say how much any edge or candidate would add to it. Whatever would take
it past the best known clustering is left out, and that is most of the program.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse  # `scipy.optimize` is slow to load, and does so on first use.

from sparseap.arrays import Float64, Int32, count
from sparseap.engine.labels import label
from sparseap.engine.problem import Problem, make_problem
from sparseap.engine.refine.bound import (
    ROUNDING,
    Bound,
    absolute_gap,
    balanced,
    lower_bound,
    true_cost,
    upper_bound,
)
from sparseap.engine.refine.finishing import total_cost
from sparseap.engine.refine.highs import UNIT, Program, coefficients, solve_program
from sparseap.engine.solution import Run, Solution
from sparseap.errors import InputError
from sparseap.io.graph import Graph
from sparseap.kernels.rows import LINEAR_LIMIT, Costs, Rows, costs_below, to_float
from sparseap.options import DEFAULT_TIME_LIMIT
from sparseap.progress import report, warn
from sparseap.runtime.per_block import Mask

MOST_EDGES = 1_000_000


NOT_OPTIMAL = "the result is the best that was found, and may not be the optimum"
_TOLERANCE = 1e-7
"""Of a typical cost, for each point: the solver tells no smaller difference."""


class _Candidates(NamedTuple):
    source: Int32
    target: Int32
    cost: Float64


def check_size(graph: Graph) -> None:
    if graph.n_edges > MOST_EDGES:
        raise InputError(
            f'`refine="exact"` takes at most {MOST_EDGES:,} edges, and the graph has '
            f'{graph.n_edges:,}: use `refine="search"` with `bound=True`'
        )


def solve_exactly(solution: Solution, run: Run) -> Solution:
    """The solver sees huge costs compressed. An answer that pays one is solved again on a scale
    that is coarse enough to leave it, and any better answer, as it is.
    """
    exemplars = solution.exemplars
    problem = balanced(solution.problem, exemplars)
    finest = problem.scale
    while True:
        bound = lower_bound(problem, exemplars, run.checkpoints)
        solved, why_not = solve_within(problem, exemplars, bound, run.options.time_limit)
        exemplars = min(solved, exemplars, key=lambda each: true_cost(problem, each)[0])
        least = bound.highest if why_not else total_cost(problem, solved)
        missing = absolute_gap(problem, exemplars, least)
        paid = to_float(true_cost(problem, exemplars)[1])
        tolerance = _TOLERANCE * finest * run.blocks.graph.n_points + 4 * ROUNDING * paid
        if is_optimal := why_not is None and missing <= tolerance:
            break
        scale = max(finest, paid / LINEAR_LIMIT)
        if why_not or not math.isfinite(scale) or problem.scale / 2 < scale <= problem.scale:
            warn(f"{NOT_OPTIMAL}: {why_not or 'the costs span too many digits for the solver'}")
            break
        problem = make_problem(run.blocks, problem.preference, problem.seed, problem.fixed_k, scale)

    scores = label(solution.problem, solution.preference, exemplars).scores()
    most = scores.net_similarity if is_optimal else upper_bound(scores, missing)
    return solution._replace(exemplars=exemplars, upper_bound=most if run.options.bound else None)


def solve_within(
    problem: Problem, exemplars: Mask, bound: Bound, seconds: float | None
) -> tuple[Mask, str | None]:
    """The best that is found, never worse than `exemplars`, and why it may not be the optimum."""
    blocks = problem.blocks
    n = blocks.graph.n_points
    ceiling = total_cost(problem, exemplars)
    if bound.highest >= ceiling:
        return exemplars, None
    slack = (ceiling - bound.last + 2 * n) / problem.resolution * (1 + 1e-9)
    per_point = map(problem.costs.field, ("as_exemplar", "fixed", "forbidden"))
    price, surplus, as_exemplar, fixed, forbidden = blocks.gather_all(
        bound.price, bound.surplus, *per_point
    )
    price = price / problem.resolution
    deficit = np.where(forbidden, np.inf, np.maximum(-surplus / problem.resolution, 0))
    edges = blocks.concatenate(_edges, blocks.rows, problem.costs, blocks.best)
    excess = np.maximum(edges.cost - price[edges.source], 0) + deficit[edges.target]
    kept = np.flatnonzero(excess <= slack)
    kept = kept[np.lexsort((edges.target[kept], edges.source[kept]))]  # The same for any blocks.
    source, target, cost = (array[kept] for array in edges)

    # The variables are one for each point, whether it is an exemplar, and then one for each edge.
    m = len(kept)
    is_point = np.arange(n + m) < n
    free = np.flatnonzero(~fixed)
    one_cluster = coefficients(1, np.append(np.arange(n), source), np.arange(n + m), (n, n + m))
    has_exemplar = coefficients(1, np.arange(m), target, (m, n + m)) - scipy.sparse.eye_array(
        m, n + m, k=n
    )
    within = scipy.optimize.LinearConstraint
    constraints = [within(one_cluster, 1, 1), within(has_exemplar, 0, np.inf)]
    if problem.fixed_k:
        constraints.append(within(is_point, exemplars.count, exemplars.count))
    report(f"Solving for {count(deficit[free] <= slack):,} candidates and {m:,} edges")
    program = Program(
        c=UNIT * np.append(as_exemplar, cost),
        integrality=is_point,
        bounds=scipy.optimize.Bounds(0, np.append(deficit <= slack, np.ones(m))),
        constraints=constraints,
    )
    answer = solve_program(program, seconds or DEFAULT_TIME_LIMIT, blocks.runtime.interrupts.check)
    if answer.x is not None:
        solved = blocks.mask_from(answer.x[:n] > 0.5)
        if total_cost(problem, solved) < ceiling:
            exemplars = solved
    return exemplars, answer.why_not


def _edges(rows: Rows, costs: Costs, best: Float64) -> _Candidates:
    """Those that a point might take."""
    row = np.repeat(np.arange(len(costs.as_exemplar)), np.diff(rows.indptr))
    cost = costs_below(rows.values, best[row], costs.scale)
    kept = ~costs.fixed[row] & (cost <= costs.as_uncovered[row] + 1e-6)
    return _Candidates(costs.rank[row[kept]], costs.rank[rows.columns[kept]], cost[kept])
