"""What `refine` and `bound` do to a valid clustering."""

from sparseap.arrays import Bool
from sparseap.engine.messages import Verdict
from sparseap.engine.problem import Problem
from sparseap.engine.refine import solver as exact
from sparseap.engine.refine.bound import Proof, prove, shortfall
from sparseap.engine.refine.medoids import recentre
from sparseap.engine.refine.search import search
from sparseap.options import Options
from sparseap.progress import warn
from sparseap.runtime.base import PerBlock


def improve(problem: Problem, verdict: PerBlock[Verdict], options: Options) -> Bool:
    """The exemplars, in id order. Each way to refine starts from the one before it."""
    if options.refine != "none":
        verdict = recentre(problem, verdict)
    exemplar = problem.blocks.assemble(verdict.field("exemplar"))
    return search(problem, exemplar, options.shakes) if options.searches else exemplar


def conclude(problem: Problem, exemplar: Bool, options: Options) -> tuple[Bool, Proof | None]:
    """Solve exactly, and prove how good the result is, as far as `options` ask for either."""
    if not options.bound and options.refine != "exact":
        return exemplar, None
    bound = prove(problem, exemplar)
    if options.refine == "exact":
        exemplar, why_not = exact.solve(problem, exemplar, bound, options.time_limit)
        if why_not is None:
            return exemplar, Proof(0.0, optimal=True)
        warn(f"the result is the best that was found, and may not be the optimum: {why_not}")
    return exemplar, Proof(shortfall(problem, exemplar, bound.floor), optimal=False)
