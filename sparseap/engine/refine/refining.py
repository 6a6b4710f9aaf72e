"""What `refine` and `bound` do to a valid clustering."""

from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.problem import Problem
from sparseap.engine.propagation import Decisions
from sparseap.engine.refine import solver
from sparseap.engine.refine.bound import Proof, balanced, prove, shortfall
from sparseap.engine.refine.descent import descend
from sparseap.engine.refine.medoids import k_medoids
from sparseap.engine.refine.search import search
from sparseap.options import Options
from sparseap.progress import warn
from sparseap.runtime.per_block import Marks

NOT_OPTIMAL = "the result is the best that was found, and may not be the optimum"
_MENDING_ROUNDS = 3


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
    if options.refine == "exact":
        exemplars, why_not = solver.solve(problem, exemplars, bound, options.time_limit)
        if why_not is None:
            return exemplars, Proof(0.0, optimal=True)
        warn(f"{NOT_OPTIMAL}: {why_not}")
    return exemplars, Proof(shortfall(problem, exemplars, bound.floor), optimal=False)
