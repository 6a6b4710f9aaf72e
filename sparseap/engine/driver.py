"""Affinity propagation from start to end: iterate, decide, finish."""

import contextlib
import time
from collections import Counter
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Int32
from sparseap.engine.blocks import Blocks
from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.medoids import assign, move_medoids
from sparseap.engine.memory import MemoryShortageError
from sparseap.engine.messages import Messages, Verdict
from sparseap.engine.moves import settle
from sparseap.engine.problem import Problem, pose
from sparseap.engine.scheduler import PerBlock, Scheduler, WorkerLostError
from sparseap.engine.stopping import Course, Monitor
from sparseap.errors import SparseapError
from sparseap.io.graph import Graph
from sparseap.io.preferences import Preference
from sparseap.kernels.costs import Terms
from sparseap.kernels.rows import Rows
from sparseap.options import Options
from sparseap.partition.order import inverse
from sparseap.progress import report

_MEDOID_ROUNDS = 100
_MOST_LOSSES = 10
"""Of workers, with no checkpoint in between. More than that is no accident."""
_RETRY_SECONDS = 5


class _OutgrownError(Exception):
    """So many workers have joined that the blocks should be dealt out again."""


class Clustering(NamedTuple):
    """For each point, in id order."""

    exemplar: Int32
    """The position of its exemplar."""
    similarity: Float64
    """To its exemplar, free of noise. An exemplar has its preference here."""
    preference: Float64


def run(
    scheduler: Scheduler,
    graph: Graph,
    preference: Preference,
    options: Options,
    checkpoints: Checkpoints | None,
) -> tuple[Clustering, Monitor]:
    """Whenever the workers change, start again from the latest checkpoint."""
    losses: Counter[int] = Counter()
    while True:
        scheduler.muster()
        try:
            return _attempt(scheduler, graph, preference, options, checkpoints)
        except _OutgrownError:
            report("Moving blocks to the workers that joined")
        except WorkerLostError as error:
            iteration = checkpoints.iteration if checkpoints else 0
            losses[iteration] += 1
            if losses[iteration] > _MOST_LOSSES:
                raise SparseapError(
                    f"workers keep dying after iteration {iteration}, most often for lack of memory"
                ) from error
            report(f"Going back to iteration {iteration}: {error}")
        except MemoryShortageError as error:
            if not scheduler.proven or scheduler.shares_memory:
                raise
            report(f"Waiting for workers: {error}")
            scheduler.pause(_RETRY_SECONDS)


def _attempt(
    scheduler: Scheduler,
    graph: Graph,
    preference: Preference,
    options: Options,
    checkpoints: Checkpoints | None,
) -> tuple[Clustering, Monitor]:
    report(f"Loading {graph.n_edges:,} edges")
    problem = pose(Blocks(scheduler, graph, options.blocks), preference, options.seed)
    verdict, monitor = _propagate(problem, options, checkpoints)
    report("Finishing")
    return _collect(problem, _finish(problem, verdict, options)), monitor


def _propagate(
    problem: Problem, options: Options, checkpoints: Checkpoints | None
) -> tuple[PerBlock[Verdict], Monitor]:
    blocks = problem.blocks
    n_fixed = int(sum(blocks.scheduler.collect(np.count_nonzero, problem.terms.field("fixed"))))
    monitor = Monitor(options, blocks.graph.n_points, n_fixed, problem.self_sufficient, Course())
    if checkpoints is None:
        messages = Messages(problem)
        messages.reset()
        while monitor.next_batch():
            _advance(messages, monitor)
    else:
        checkpoints.identify(problem)
        messages = Messages(problem)
        monitor.course = checkpoints.restore(messages)
        _iterate_safely(blocks, messages, monitor, checkpoints)
    verdict = messages.verdict(monitor.window_start(monitor.iteration))
    blocks.scheduler.collect(len, verdict)  # The messages must be gone before the rows come back.
    return verdict, monitor


def _advance(messages: Messages, monitor: Monitor) -> None:
    batch = monitor.next_batch()
    monitor.record(messages.advance(batch, monitor.damping, monitor.window_start(batch[-1])))


def _iterate_safely(
    blocks: Blocks, messages: Messages, monitor: Monitor, checkpoints: Checkpoints
) -> None:
    """Write a checkpoint when one is due, and before anything that would lose the messages."""
    scheduler, interrupts = blocks.scheduler, blocks.scheduler.interrupts
    with interrupts.held() if checkpoints.lasting else contextlib.nullcontext():
        while monitor.next_batch() and not interrupts.pending:
            started = time.monotonic()
            _advance(messages, monitor)
            due = checkpoints.is_due(monitor.iteration, time.monotonic() - started)
            going_on = bool(monitor.next_batch())
            outgrown = going_on and blocks.worth_moving()
            if due or outgrown:
                reload = going_on and not outgrown and not scheduler.shares_memory
                monitor.course = checkpoints.save(messages, monitor.course, reload)
            if outgrown and checkpoints.iteration == monitor.iteration:
                raise _OutgrownError
        if checkpoints.lasting:
            checkpoints.save(messages, monitor.course, reload=False)
    interrupts.check()


def _finish(problem: Problem, verdict: PerBlock[Verdict], options: Options) -> PerBlock[Verdict]:
    verdict = settle(problem, verdict)
    for _ in range(_MEDOID_ROUNDS if options.refine == "medoids" else 0):
        moved = move_medoids(problem, verdict)
        if moved is None:
            break
        verdict = settle(problem, moved)
    return verdict


def _collect(problem: Problem, verdict: PerBlock[Verdict]) -> Clustering:
    blocks = problem.blocks
    exemplar = blocks.exchange.spread(verdict.field("exemplar"))
    ranks, parts = zip(
        *blocks.scheduler.collect(_label, blocks.rows, problem.terms, problem.preference, exemplar),
        strict=True,
    )
    order = inverse(np.concatenate(ranks))
    return Clustering(*(np.concatenate(column)[order] for column in zip(*parts, strict=True)))


def _label(
    rows: Rows, terms: Terms, preference: Float64, exemplar: Bool
) -> tuple[Int32, Clustering]:
    n = len(preference)
    column, edge = assign(rows, exemplar)
    similarity = preference.copy()
    similarity[~exemplar[:n]] = rows.values[edge]
    return terms.rank[:n], Clustering(terms.rank[column], similarity, preference)
