"""A run from start to end: load, propagate, refine, prove."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Int32, count
from sparseap.engine import advice, counting, exact, refining
from sparseap.engine.blocks import Blocks
from sparseap.engine.bound import Proof
from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.medoids import similarities
from sparseap.engine.moves import as_verdict, cover, total_cost
from sparseap.engine.problem import Problem, pose, resolve
from sparseap.engine.propagation import propagate
from sparseap.engine.recovery import persevere
from sparseap.engine.scheduler import PerBlock, Scheduler
from sparseap.engine.shifts import Shifts
from sparseap.engine.stopping import Monitor
from sparseap.io.exemplars import Init, Start
from sparseap.io.graph import Graph
from sparseap.io.preferences import Preference, Quantile
from sparseap.kernels.costs import Terms
from sparseap.kernels.rows import Rows
from sparseap.options import Options
from sparseap.partition.order import inverse
from sparseap.progress import report


class Clustering(NamedTuple):
    """For each point, in id order."""

    exemplar: Int32
    """The position of its exemplar."""
    similarity: Float64
    """To its exemplar, free of noise. An exemplar has its preference here."""
    preference: Float64

    @property
    def is_exemplar(self) -> Bool:
        marked: Bool = self.exemplar == np.arange(len(self.exemplar))
        return marked

    @property
    def net_similarity(self) -> float:
        return float(self.similarity[self.similarity < np.inf].sum())

    @property
    def data_similarity(self) -> float:
        return float(self.similarity[~self.is_exemplar].sum())


class Outcome(NamedTuple):
    clustering: Clustering
    monitor: Monitor | None
    """Of the message passing that led to the clustering, if any did."""
    proof: Proof | None


def run(
    scheduler: Scheduler,
    graph: Graph,
    preference: Preference | None,
    start: Start,
    options: Options,
    checkpoints: Checkpoints | None,
) -> Outcome:
    """With no `preference`: the one found for the number of clusters, or else the median."""
    if options.refine == "exact":
        exact.check_size(graph)

    def attempt() -> Outcome:
        report(f"Loading {graph.n_edges:,} edges")
        blocks = Blocks(scheduler, graph, options.blocks)
        advice.check_weights(blocks)
        default = 0.0 if options.n_clusters else Quantile(0.5)
        preferences = resolve(blocks, default if preference is None else preference)
        if options.n_clusters is None:
            problem = pose(blocks, preferences, options.seed)
            exemplar, monitor = _by_preference(problem, start, options, checkpoints)
        else:
            shifts = Shifts(blocks, preferences)
            problem, exemplar, monitor = _by_count(shifts, start, options, checkpoints)
        exemplar, proof = refining.conclude(problem, exemplar, options)
        shown = problem.preference if preference is None else preferences
        clustering = label(problem, shown, exemplar)
        if options.n_clusters is None:
            advice.check_preference(problem, clustering.exemplar, clustering.preference)
        return Outcome(clustering, monitor, proof)

    return persevere(scheduler, checkpoints, attempt)


def _by_preference(
    problem: Problem, start: Start, options: Options, checkpoints: Checkpoints | None
) -> tuple[Bool, Monitor | None]:
    if isinstance(start, Init):
        verdict, monitor = propagate(problem, options, checkpoints)
    else:
        verdict, monitor = cover(problem, start), None
    return refining.improve(problem, verdict, options), monitor


def _by_count(
    shifts: Shifts, start: Start, options: Options, checkpoints: Checkpoints | None
) -> tuple[Problem, Bool, Monitor | None]:
    assert options.n_clusters
    clusters, monitor = options.n_clusters, None
    counting.check_clusters(shifts, clusters)
    top, depth = shifts.aim(clusters)
    if start is Init.MESSAGES:
        depth, start, monitor = counting.probe(shifts, top, depth, clusters, options, checkpoints)
    problem = pose(shifts.blocks, shifts.apply(top - depth), options.seed, counted=True)

    lander, best = counting.Lander(problem, clusters, options), None
    for restart in range(options.restarts):
        if options.restarts > 1:
            report(f"Start {restart + 1:,} of {options.restarts:,}")
        exemplar = lander.land(lander.draw(restart) if isinstance(start, Init) else start)
        exemplar = refining.improve(problem, as_verdict(problem, exemplar), options)
        merit = count(exemplar), total_cost(problem, exemplar)
        if best is None or merit < best[0]:
            best = merit, exemplar
    assert best
    lander.explain(best[1])
    return problem, best[1], monitor


def label(problem: Problem, preference: PerBlock[Float64], exemplar: Bool) -> Clustering:
    blocks = problem.blocks
    marked = blocks.exchange.spread(blocks.deal(exemplar))
    found = blocks.scheduler.collect(_label, blocks.rows, problem.terms, preference, marked)
    ranks, parts = zip(*found, strict=True)
    order = inverse(np.concatenate(ranks))
    return Clustering(*(np.concatenate(column)[order] for column in zip(*parts, strict=True)))


def _label(
    rows: Rows, terms: Terms, preference: Float64, exemplar: Bool
) -> tuple[Int32, Clustering]:
    column, similarity = similarities(rows, preference, exemplar)
    return terms.rank[: len(column)], Clustering(terms.rank[column], similarity, preference)
