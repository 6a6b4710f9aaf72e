"""One run of affinity propagation on loaded blocks: iterate, then decide."""

import numpy as np

from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.messages import Messages, Verdict
from sparseap.engine.moves import settle
from sparseap.engine.problem import Problem
from sparseap.engine.recovery import iterate_safely
from sparseap.engine.scheduler import PerBlock
from sparseap.engine.stopping import Course, Monitor
from sparseap.options import Options
from sparseap.progress import report


def propagate(
    problem: Problem, options: Options, checkpoints: Checkpoints | None, probing: bool = False
) -> tuple[PerBlock[Verdict], Monitor]:
    """A valid clustering, converged or not. When `probing`, this is one run of several."""
    blocks, run = problem.blocks, problem.blocks.scheduler
    n_fixed = int(sum(run.collect(np.count_nonzero, problem.terms.field("fixed"))))
    sufficient = problem.is_self_sufficient()
    monitor = Monitor(options, blocks.graph.n_points, n_fixed, sufficient, Course(), probing)
    if checkpoints is None:
        messages = Messages(problem, probing)
        messages.reset()
        while monitor.next_batch():
            messages.step(monitor)
    else:
        checkpoints.identify(problem)
        messages = Messages(problem, probing)
        monitor.course = checkpoints.restore(messages)
        iterate_safely(blocks, messages, monitor, checkpoints)
    verdict = messages.verdict(monitor.window_start(monitor.iteration))
    del messages  # They must be gone before the rows come back.
    run.collect(len, verdict)
    report("Finishing")
    return settle(problem, verdict), monitor
