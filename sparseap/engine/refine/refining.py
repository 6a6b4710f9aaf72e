"""What `refine` and `bound` do to a valid clustering."""

import math

from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.problem import Problem, make_problem
from sparseap.engine.propagation import Decisions
from sparseap.engine.refine import solver
from sparseap.engine.refine.bound import (
    ROUNDING,
    Bound,
    Proof,
    balanced,
    prove,
    shortfall,
    true_cost,
)
from sparseap.engine.refine.descent import descend
from sparseap.engine.refine.finishing import total_cost
from sparseap.engine.refine.medoids import k_medoids
from sparseap.engine.refine.search import search
from sparseap.kernels.costs import LINEAR_LIMIT
from sparseap.kernels.exact_sums import to_float
from sparseap.options import Options
from sparseap.progress import warn
from sparseap.runtime.per_block import Marks

NOT_OPTIMAL = "the result is the best that was found, and may not be the optimum"
_MENDING_ROUNDS = 3
_TOLERANCE = 1e-7
"""Of a typical cost, for each point: the solver tells no smaller difference."""


def improve(
    problem: Problem,
    decisions: Decisions,
    options: Options,
    checkpoints: Checkpoints,
    is_rough: bool = False,
) -> Marks:
    """The exemplars. Each way to refine starts from the one before it."""
    if options.refine == "none":
        return decisions.exemplars
    is_mostly_fixed = 2 * problem.fixed.count > decisions.exemplars.count
    if is_rough and not (is_mostly_fixed or problem.blocks.graph.has_hidden_pairs):
        exemplars = k_medoids(problem, descend(problem, decisions.exemplars, _MENDING_ROUNDS))
    else:
        exemplars = k_medoids(problem, decisions.exemplars, decisions.undecided)
    searches = options.searches
    if problem.blocks.graph.has_hidden_pairs:
        # It is searched as it follows the answer. Only the solver needs a good start before that.
        searches = options.refine == "exact"
    return search(problem, exemplars, options.shakes, checkpoints) if searches else exemplars


def conclude(
    problem: Problem, exemplars: Marks, options: Options, checkpoints: Checkpoints
) -> tuple[Marks, Proof | None]:
    """Solve exactly, and prove how good the result is, as far as `options` ask for either."""
    if not options.bound and options.refine != "exact":
        return exemplars, None
    problem = balanced(problem, exemplars)
    bound = prove(problem, exemplars, checkpoints)
    if options.refine != "exact":
        return exemplars, Proof(shortfall(problem, exemplars, bound.floor), optimal=False)
    return _solve(problem, exemplars, bound, options, checkpoints)


def _solve(
    problem: Problem, exemplars: Marks, bound: Bound, options: Options, checkpoints: Checkpoints
) -> tuple[Marks, Proof]:
    """The solver sees huge costs compressed. An answer that pays one is solved again on a scale
    that is coarse enough to leave it, and any better answer, as it is.
    """
    finest = problem.scale
    while True:
        solved, why_not = solver.solve(problem, exemplars, bound, options.time_limit)
        exemplars = min(solved, exemplars, key=lambda each: true_cost(problem, each)[0])
        floor = bound.floor if why_not else total_cost(problem, solved)
        missing = shortfall(problem, exemplars, floor)
        _, paid = true_cost(problem, exemplars)
        tolerance = _TOLERANCE * finest * problem.blocks.graph.n_points + 4 * ROUNDING * to_float(
            paid
        )
        if why_not is None and missing <= tolerance:
            return exemplars, Proof(0.0, optimal=True)
        scale = max(finest, to_float(paid) / LINEAR_LIMIT)
        if why_not or not math.isfinite(scale) or problem.scale / 2 < scale <= problem.scale:
            warn(f"{NOT_OPTIMAL}: {why_not or 'the costs span too many digits for the solver'}")
            return exemplars, Proof(missing, optimal=False)
        problem = make_problem(
            problem.blocks, problem.preference, problem.seed, problem.counted, scale
        )
        bound = prove(problem, exemplars, checkpoints)
