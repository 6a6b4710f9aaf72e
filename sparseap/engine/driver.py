"""Affinity propagation from start to end: iterate, decide, finish."""

import logging
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Int32
from sparseap.engine.blocks import Blocks
from sparseap.engine.medoids import assign, move_medoids
from sparseap.engine.messages import Messages, Verdict
from sparseap.engine.moves import settle
from sparseap.engine.problem import Problem, pose
from sparseap.engine.scheduler import PerBlock, Scheduler
from sparseap.engine.stopping import Monitor
from sparseap.io.graph import Graph
from sparseap.io.preferences import Preference
from sparseap.kernels.costs import Terms
from sparseap.kernels.rows import Rows
from sparseap.options import Options
from sparseap.partition.order import inverse

logger = logging.getLogger(__name__)

_MEDOID_ROUNDS = 100


class Clustering(NamedTuple):
    """For each point, in id order."""

    exemplar: Int32
    """The position of its exemplar."""
    similarity: Float64
    """To its exemplar, free of noise. An exemplar has its preference here."""
    preference: Float64


def run(
    scheduler: Scheduler, graph: Graph, preference: Preference, options: Options
) -> tuple[Clustering, Monitor]:
    logger.info("Loading %s edges", f"{graph.n_edges:,}")
    problem = pose(Blocks(scheduler, graph, options.blocks), preference, int(options.seed))
    verdict, monitor = _propagate(problem, options)
    logger.info("Finishing")
    return _collect(problem, _finish(problem, verdict, options)), monitor


def _propagate(problem: Problem, options: Options) -> tuple[PerBlock[Verdict], Monitor]:
    n_fixed = sum(problem.blocks.scheduler.collect(np.count_nonzero, problem.terms.field("fixed")))
    monitor = Monitor(options, problem.blocks.graph.n_points, int(n_fixed), problem.self_sufficient)
    messages = Messages(problem)
    while batch := monitor.next_batch():
        monitor.record(messages.advance(batch, monitor.damping, monitor.window_start(batch[-1])))
    return messages.verdict(monitor.window_start(monitor.iteration)), monitor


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
