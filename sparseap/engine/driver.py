"""Affinity propagation from start to end: iterate, decide, finish."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Int32
from sparseap.engine.blocks import Blocks
from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.medoids import assign, move_medoids
from sparseap.engine.messages import Messages, Verdict
from sparseap.engine.moves import settle
from sparseap.engine.problem import Problem, pose
from sparseap.engine.recovery import iterate_safely, persevere
from sparseap.engine.scheduler import PerBlock, Scheduler
from sparseap.engine.stopping import Course, Monitor
from sparseap.io.graph import Graph
from sparseap.io.preferences import Preference
from sparseap.kernels.costs import Terms
from sparseap.kernels.rows import Rows
from sparseap.options import Options
from sparseap.partition.order import inverse
from sparseap.progress import report

_MEDOID_ROUNDS = 100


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
    def attempt() -> tuple[Clustering, Monitor]:
        report(f"Loading {graph.n_edges:,} edges")
        problem = pose(Blocks(scheduler, graph, options.blocks), preference, options.seed)
        verdict, monitor = _propagate(problem, options, checkpoints)
        report("Finishing")
        return _collect(problem, _finish(problem, verdict, options)), monitor

    return persevere(scheduler, checkpoints, attempt)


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
            messages.step(monitor)
    else:
        checkpoints.identify(problem)
        messages = Messages(problem)
        monitor.course = checkpoints.restore(messages)
        iterate_safely(blocks, messages, monitor, checkpoints)
    verdict = messages.verdict(monitor.window_start(monitor.iteration))
    blocks.scheduler.collect(len, verdict)  # The messages must be gone before the rows come back.
    return verdict, monitor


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
