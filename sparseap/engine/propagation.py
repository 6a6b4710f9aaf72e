"""One run of affinity propagation on loaded blocks: iterate, then decide."""

from typing import NamedTuple

import numpy as np

from sparseap.engine.checkpoints import Checkpoints, Passing
from sparseap.engine.labels import net_similarity
from sparseap.engine.lockstep import LockstepMessages
from sparseap.engine.messages import Messages, Verdict
from sparseap.engine.methods.sum_product import Beliefs, FullMessages
from sparseap.engine.problem import Problem
from sparseap.engine.recovery import iterate_safely
from sparseap.engine.refine.finishing import settle
from sparseap.engine.stopping import Course, Monitor
from sparseap.options import Options
from sparseap.progress import report
from sparseap.runtime.base import PerBlock


class Passage(NamedTuple):
    """What is left of the messages, besides their verdict."""

    monitor: Monitor
    beliefs: Beliefs | None


def propagate(
    problem: Problem, options: Options, checkpoints: Checkpoints | None, probing: bool = False
) -> tuple[PerBlock[Verdict], Passage]:
    """A valid clustering, converged or not. When `probing`, this is one run of several."""
    blocks = problem.blocks
    run = problem.blocks.runtime
    n_fixed = 0
    sufficient = False
    if options.is_plain:
        n_fixed = int(sum(run.collect(np.count_nonzero, problem.costs.field("fixed"))))
        sufficient = problem.is_self_sufficient()
    monitor = Monitor(options, blocks.graph.n_points, n_fixed, sufficient, Course(), probing)
    if checkpoints:
        checkpoints.identify(problem)
    messages: Passing
    if options.is_plain:
        kind = LockstepMessages if run.shares_memory else Messages
        messages = kind(problem, probing, options.record_similarity)
    else:
        messages = FullMessages(problem, options)
    _iterate(problem, messages, monitor, checkpoints)
    verdict = messages.verdict(monitor.window_start(monitor.iteration))
    beliefs = messages.beliefs() if isinstance(messages, FullMessages) else None
    del messages  # They must be gone before the rows come back.
    run.collect(len, verdict)
    report("Finishing")
    return settle(problem, verdict), Passage(monitor, beliefs)


def _iterate(
    problem: Problem, messages: Passing, monitor: Monitor, checkpoints: Checkpoints | None
) -> None:
    def step() -> None:
        monitor.step(messages.advance)
        if monitor.options.record_similarity:
            exemplar = messages.verdict(monitor.iteration).field("exemplar")
            monitor.note_similarity(net_similarity(problem, exemplar))

    if checkpoints:
        monitor.course = checkpoints.restore(messages)
        iterate_safely(problem.blocks, messages, monitor, checkpoints, step)
    else:
        messages.reset()
        while monitor.next_batch():
            step()
