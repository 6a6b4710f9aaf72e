"""A run from start to end: load, pass messages, decide, finish.

This is the driver's part. It sees counts, and a bit for each point. Whatever touches edges is a
stage, which the hosts run on their blocks.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from sparseap.arrays import Int32
from sparseap.engine import advice
from sparseap.engine.checkpoints import Checkpoints, Series
from sparseap.engine.keeping import NONE_KEPT, narrowed, pin
from sparseap.engine.labels import Labels, Scores, label, update_and_measure
from sparseap.engine.memory import load_blocks
from sparseap.engine.messages import MaxSum
from sparseap.engine.methods import no_singletons
from sparseap.engine.methods.sum_product import FullMessages
from sparseap.engine.points.cloud import Cloud
from sparseap.engine.points.company import without_singletons
from sparseap.engine.points.refining import admit, conclude_on_all_pairs
from sparseap.engine.preference import exactly_k
from sparseap.engine.preference.shifts import Shifts
from sparseap.engine.problem import Problem, make_problem, resolve_preference
from sparseap.engine.propagation import Decisions, Messages, Propagation
from sparseap.engine.refine import refining, solver
from sparseap.engine.refine.fewest import find_fewest
from sparseap.engine.refine.finishing import cover, settle
from sparseap.engine.stopping import History, Monitor
from sparseap.io.exemplars import Init, Start
from sparseap.io.graph import Graph
from sparseap.io.preferences import MEDIAN, Preference
from sparseap.options import FEWEST, Options
from sparseap.progress import report
from sparseap.runtime.base import Runtime, despite_losses
from sparseap.runtime.per_block import Marks, View

T = TypeVar("T")


def propagate(
    problem: Problem,
    options: Options,
    checkpoints: Checkpoints,
    probing: bool = False,
    keeps: bool = False,
) -> Propagation:
    """Affinity propagation (Frey & Dueck 2007). When `probing`, this is one run of several.

    The result is a valid clustering, whether or not the messages have converged.
    """
    series = checkpoints.of_messages(problem)
    messages: Messages
    if options.is_plain:
        messages = MaxSum(narrowed(problem) if keeps else problem, options, probing)
    else:
        messages = FullMessages(problem, options, probing)
    monitor = Monitor(options, problem.blocks.graph.n_points, messages.fixed_exemplars, probing)
    decisions = _iterate(messages, monitor, series)
    beliefs = messages.beliefs
    del messages  # They must be gone before the rows come back.
    report("Finishing")
    return Propagation(settle(problem, decisions), monitor, beliefs)


@despite_losses
def _iterate(messages: Messages, monitor: Monitor, series: Series) -> Decisions:
    """Update responsibilities and availabilities until the exemplars stop changing."""
    update = messages.update
    if monitor.options.record_similarity:
        update = functools.partial(update_and_measure, messages)
    with series.resume(messages, History) as monitor.history:
        while iterations := monitor.next_batch():
            counts = update(iterations, monitor.damping, monitor.window_start(iterations[-1]))
            monitor.record(counts)
            series.save_if_due()
    return messages.decide(monitor.window_start(monitor.iteration))


class Outcome(NamedTuple, Generic[T]):
    delivered: T
    scores: Scores
    monitor: Monitor | None
    """Of the message passing that led to the clustering, if any did."""
    upper_bound: float | None
    fewest: int
    """No clustering has fewer clusters."""
    unmet: str | None
    """What was asked for, but does not hold of the clustering."""


class _Found(NamedTuple):
    problem: Problem
    exemplars: Marks
    propagation: Propagation | None
    fewest: int
    shift: float = 0
    """What was added to the preference to reach a number of clusters."""


def run(
    runtime: Runtime,
    graph: Graph,
    preference: Preference | None,
    start: Start,
    options: Options,
    checkpoints: Checkpoints,
    deliver: Callable[[Labels], T],
    kept: Int32 = NONE_KEPT,
    to_file: bool = False,
    advise: bool = True,
) -> Outcome[T]:
    """With no `preference`: the one found for the number of clusters, or else the median.

    `deliver` takes the labels from the hosts: into this process, or `to_file`. The points with the
    ranks `kept` stay exemplars.
    """
    if options.refine == "exact":
        solver.check_size(graph)
    if options.no_singletons:
        no_singletons.check_clusters(graph.n_points, options.count)
    blocks = load_blocks(runtime, graph, options.blocks, whole_result=not to_file)
    if advise:
        advice.check_weights(blocks)
    given = resolve_preference(blocks, preference, 0.0 if options.n_clusters else MEDIAN)
    pinned = pin(blocks, given, kept)

    cloud = Cloud.behind(blocks)
    conclude = functools.partial(conclude_on_all_pairs, cloud) if cloud else refining.conclude
    to_labels = cloud.label if cloud else label
    mend = functools.partial(without_singletons, cloud) if cloud else no_singletons.finish

    @despite_losses
    def attempt() -> Outcome[T]:
        if options.count:
            shifts = Shifts(blocks, pinned)
            exactly_k.check_clusters(shifts, options.count, len(kept))
            found = _by_count(shifts, options.count, start, options, checkpoints)
        elif options.n_clusters == FEWEST:
            found = _by_cover(Shifts(blocks, pinned), start, options, checkpoints)
        else:
            problem = make_problem(blocks, pinned, options.seed)
            found = _by_preference(problem, start, len(kept) > 0, options, checkpoints)
        problem, exemplars, propagation, fewest, shift = found
        exemplars, proof = conclude(problem, exemplars, options, checkpoints)

        shown = View(np.add, given, shift) if preference is None else given
        beliefs = propagation.beliefs if propagation else None
        labels = to_labels(problem, pin(blocks, shown, kept), exemplars, beliefs)
        scores = labels.at_preference(shown).scores()
        upper_bound = proof.upper_bound(scores) if proof and options.bound else None
        unmet = exactly_k.missed(exemplars.count, options.count, fewest)
        if options.no_singletons:
            labels = mend(labels, options)
            scores = labels.at_preference(shown).scores()
            unmet = unmet or no_singletons.missed(labels)
        if advise and not options.n_clusters:
            advice.check_preference(problem, labels.exemplars)
        monitor = propagation.monitor if propagation else None
        delivered = deliver(labels.at_preference(shown))
        return Outcome(delivered, scores, monitor, upper_bound, fewest, unmet)

    return attempt()


def _by_preference(
    problem: Problem, start: Start, keeps: bool, options: Options, checkpoints: Checkpoints
) -> _Found:
    propagation = None
    if isinstance(start, Init):
        propagation = propagate(problem, options, checkpoints, keeps=keeps)
        decisions, monitor, _ = propagation
        exemplars = refining.improve(problem, decisions, options, checkpoints, monitor.is_rough)
    elif problem.blocks.graph.has_hidden_pairs:
        exemplars = admit(problem, start)
    else:
        decisions = cover(problem, problem.blocks.deal(start))
        exemplars = refining.improve(problem, decisions, options, checkpoints)
    return _Found(problem, exemplars, propagation, 0)


def _by_count(
    shifts: Shifts, clusters: int, start: Start, options: Options, checkpoints: Checkpoints
) -> _Found:
    """The problem that this returns has a neutral preference, so that a bound depends on none."""
    blocks = shifts.blocks
    top, depth = shifts.aim(clusters)
    neutral = problem = make_problem(blocks, shifts.apply(top - depth), options.seed, counted=True)
    propagation = None
    first = None
    if start is Init.MESSAGES:

        def try_shift(shift: float, is_first: bool) -> Propagation:
            shifts.announce(shift, checkpoints, is_first)
            problem = make_problem(blocks, shifts.apply(shift), options.seed)
            return propagate(problem, options, checkpoints, probing=True)

        depth, propagation = exactly_k.probe(shifts, top, depth, clusters, try_shift)
        first = propagation.decisions.exemplars
        problem = make_problem(blocks, shifts.apply(top - depth), options.seed, counted=True)
    elif not isinstance(start, Init):
        if blocks.graph.has_hidden_pairs:
            return _Found(neutral, admit(problem, start), None, 0, top - depth)
        first = blocks.marks(blocks.deal(start))
    is_rough = propagation is not None and propagation.monitor.is_rough
    exemplars, fewest = exactly_k.best_of_starts(
        problem, clusters, first, is_rough, options, checkpoints
    )
    return _Found(neutral, exemplars, propagation, fewest, top - depth)


def _by_cover(shifts: Shifts, start: Start, options: Options, checkpoints: Checkpoints) -> _Found:
    """The fewest clusters, and then the best with so many. No messages are passed."""
    blocks = shifts.blocks
    problem = make_problem(blocks, shifts.apply(0.0), options.seed, counted=True)
    first = problem.fixed if isinstance(start, Init) else blocks.marks(blocks.deal(start))
    exemplars, fewest = find_fewest(problem, first, None, options, checkpoints)
    top, depth = shifts.aim(exemplars.count)
    problem = make_problem(blocks, shifts.apply(top - depth), options.seed, counted=True)
    decisions = Decisions(exemplars, exemplars.cleared())
    return _Found(problem, refining.improve(problem, decisions, options, checkpoints), None, fewest)
