"""A run from start to end: load, propagate, refine, prove."""

from typing import NamedTuple

from sparseap.arrays import Bool, Float64, count
from sparseap.engine import advice
from sparseap.engine.blocks import Blocks
from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.labels import Clustering, certainty, label
from sparseap.engine.methods import no_singletons
from sparseap.engine.preference import exactly_k as counting
from sparseap.engine.preference.shifts import Shifts
from sparseap.engine.problem import Problem, pose, resolve
from sparseap.engine.propagation import Passage, propagate
from sparseap.engine.recovery import persevere
from sparseap.engine.refine import refining
from sparseap.engine.refine import solver as exact
from sparseap.engine.refine.finishing import as_verdict, cover, total_cost
from sparseap.engine.stopping import Monitor
from sparseap.io.exemplars import Init, Start
from sparseap.io.graph import Graph
from sparseap.io.preferences import Preference, Quantile
from sparseap.options import Options
from sparseap.progress import report
from sparseap.runtime.base import Runtime


class Outcome(NamedTuple):
    clustering: Clustering
    certainty: dict[str, Float64]
    monitor: Monitor | None
    """Of the message passing that led to the clustering, if any did."""
    upper_bound: float | None
    fewest: int
    """No clustering has fewer clusters."""


def run(
    scheduler: Runtime,
    graph: Graph,
    preference: Preference | None,
    start: Start,
    options: Options,
    checkpoints: Checkpoints | None,
    advise: bool = True,
) -> Outcome:
    """With no `preference`: the one found for the number of clusters, or else the median."""
    if options.refine == "exact":
        exact.check_size(graph)
    if options.no_singletons:
        no_singletons.check_clusters(graph.n_points, options.n_clusters)

    def attempt() -> Outcome:
        report(f"Loading {graph.n_edges:,} edges")
        blocks = Blocks(scheduler, graph, options.blocks)
        if advise:
            advice.check_weights(blocks)
        default = 0.0 if options.n_clusters else Quantile(0.5)
        preferences = resolve(blocks, default if preference is None else preference)
        if options.n_clusters is None:
            problem = pose(blocks, preferences, options.seed)
            fewest = 0
            exemplar, passage = _by_preference(problem, start, options, checkpoints)
        else:
            shifts = Shifts(blocks, preferences)
            problem, exemplar, passage, fewest = _by_count(shifts, start, options, checkpoints)
        exemplar, proof = refining.conclude(problem, exemplar, options)
        shown = problem.preference if preference is None else preferences
        clustering = label(problem, shown, exemplar)
        highest = proof.upper_bound(clustering.similarity) if proof and options.bound else None
        monitor, beliefs = passage or (None, None)
        if options.no_singletons:
            clustering = no_singletons.finish(problem, clustering, beliefs, options)
        if advise and options.n_clusters:
            advice.check_count(count(exemplar), options.n_clusters, fewest)
        elif advise:
            advice.check_preference(problem, clustering.exemplar, clustering.preference)
        return Outcome(
            clustering, certainty(problem, clustering, beliefs), monitor, highest, fewest
        )

    return persevere(scheduler, checkpoints, attempt)


def _by_preference(
    problem: Problem, start: Start, options: Options, checkpoints: Checkpoints | None
) -> tuple[Bool, Passage | None]:
    if isinstance(start, Init):
        verdict, passage = propagate(problem, options, checkpoints)
    else:
        verdict = cover(problem, start)
        passage = None
    return refining.improve(problem, verdict, options), passage


def _by_count(
    shifts: Shifts, start: Start, options: Options, checkpoints: Checkpoints | None
) -> tuple[Problem, Bool, Passage | None, int]:
    assert options.n_clusters
    clusters = options.n_clusters
    passage = None
    counting.check_clusters(shifts, clusters)
    top, depth = shifts.aim(clusters)
    if start is Init.MESSAGES:
        depth, start, passage = counting.probe(shifts, top, depth, clusters, options, checkpoints)
    problem = pose(shifts.blocks, shifts.apply(top - depth), options.seed, counted=True)

    lander = counting.Lander(problem, clusters, options)
    best = None
    for restart in range(options.restarts):
        if options.restarts > 1:
            report(f"Start {restart + 1:,} of {options.restarts:,}")
        exemplar = lander.land(lander.draw(restart) if isinstance(start, Init) else start)
        exemplar = refining.improve(problem, as_verdict(problem, exemplar), options)
        merit = count(exemplar), total_cost(problem, exemplar)
        if best is None or merit < best[0]:
            best = merit, exemplar
    assert best
    return problem, best[1], passage, lander.least
