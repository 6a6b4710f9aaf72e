"""What `refine` and `bound` do to a clustering of points, beyond the stored graph."""

from sparseap.arrays import Bool
from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.points.cloud import Cloud
from sparseap.engine.points.following import follow
from sparseap.engine.points.proving import prove_on_all_pairs
from sparseap.engine.problem import Problem
from sparseap.engine.refine import refining
from sparseap.engine.refine.bound import Proof
from sparseap.engine.refine.finishing import allowed, cover
from sparseap.options import Options
from sparseap.progress import warn
from sparseap.runtime.per_block import Marks, View


def admit(problem: Problem, start: Bool) -> Marks:
    """Given exemplars, as far as they may be. They need no stored edges to reach their points."""
    blocks = problem.blocks
    exemplars = blocks.marks(View(allowed, problem.costs, blocks.deal(start)))
    return exemplars if exemplars.count else cover(problem, exemplars).exemplars


def conclude_on_all_pairs(
    cloud: Cloud, problem: Problem, exemplars: Marks, options: Options, checkpoints: Checkpoints
) -> tuple[Marks, Proof | None]:
    """As `refining.conclude`."""
    if options.refine == "exact":
        if cover(problem, exemplars).exemplars.count == exemplars.count:
            exemplars, _ = refining.conclude(problem, exemplars, options, checkpoints)
        warn(f"{refining.NOT_OPTIMAL}: the solver sees only the stored edges, and not all pairs")
    exemplars = follow(cloud, problem, exemplars, options, checkpoints)
    proof = prove_on_all_pairs(cloud, problem, exemplars, checkpoints) if options.bound else None
    return exemplars, proof
