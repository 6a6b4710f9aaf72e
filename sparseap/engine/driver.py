"""Which steps a run takes, and the one in which it passes messages.

The driver sees counts, and a bit for each point. Whatever touches edges is a stage, which the hosts
run on their blocks.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from sparseap.arrays import Bool
from sparseap.engine.all_pairs.column_generation import (
    admit,
    assign_to_nearest,
    generate_columns,
    prove_on_all_pairs,
    solve_on_stored_edges,
)
from sparseap.engine.checkpoints import Resumable
from sparseap.engine.constrained.requirements import Requirements
from sparseap.engine.constrained.steps import check_requirements, measure_loads, meet_requirements
from sparseap.engine.exactly_k import (
    best_of_random_starts,
    check_k,
    exactly_k,
    reach_k,
    shrink_to_k,
)
from sparseap.engine.labels import Beliefs, label
from sparseap.engine.messages import MaxSum
from sparseap.engine.problem import Problem
from sparseap.engine.refine.bound import prove
from sparseap.engine.refine.exact import check_size, solve_exactly
from sparseap.engine.refine.fewest import cover_with_fewer, fewest
from sparseap.engine.refine.finishing import cover_all, finish, medoids
from sparseap.engine.refine.search import MOST_SHAKES, descend, local_search, search
from sparseap.engine.solution import Run, Solution, Step
from sparseap.engine.stopping import Counts, FixedExemplars, History, Monitor
from sparseap.engine.sum_product import FullMessages
from sparseap.io.graph import Graph
from sparseap.options import FEWEST, Init, Options
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Mask

_POLISHING_ROUNDS = 3
_SHAKEN_EDGES = 1 << 23
"""With sites, the shakes of a default run times the edges stay within this."""


class Messages(Resumable[History], Protocol):
    """The responsibilities and availabilities of a run, held by the hosts."""

    problem: Problem
    fixed_exemplars: FixedExemplars
    beliefs: Beliefs | None
    """If the rule has any. `decide` fills them in."""

    def update(self, iterations: range, damping: float, since: int) -> Counts:
        """Run `iterations`, and count the points that changed after iteration `since`."""

    def decide(self, since: int) -> tuple[Mask, Mask]:
        """The exemplars, and the points that are tied or changed after iteration `since`."""


Start = Init | Bool
"""An array marks the exemplars, in id order."""


def propagate(
    rule: Callable[[Problem, Options, bool], Messages], solution: Solution, run: Run
) -> Solution:
    """Affinity propagation (Frey & Dueck 2007).

    Responsibilities and availabilities are updated until the exemplars stop changing.
    """
    series = run.checkpoints.of_messages(solution.problem)
    messages = rule(solution.problem, run.options, run.is_trial)
    update = messages.update
    if run.options.record_similarity:
        update = functools.partial(_update_and_measure, messages)

    def iterate(history: History, save_if_due: Callable[[], None]) -> Solution:
        n_points = run.blocks.graph.n_points
        monitor = Monitor(run.options, n_points, messages.fixed_exemplars, run.is_trial, history)
        while batch := monitor.next_batch():
            monitor.record(update(batch, monitor.damping, monitor.window_start(batch[-1])))
            save_if_due()
        exemplars, undecided = messages.decide(monitor.window_start(monitor.iteration))
        return solution._replace(
            exemplars=exemplars, undecided=undecided, monitor=monitor, beliefs=messages.beliefs
        )

    return series.resumable(iterate, History, messages)


max_sum: Step = functools.partial(propagate, MaxSum)
full_messages: Step = functools.partial(propagate, FullMessages)


def plan(
    options: Options, graph: Graph, start: Start = Init.MESSAGES, needs: Requirements | None = None
) -> list[Step]:
    """The steps of a run. By default: `max_sum`, `finish`, those that refine, and `assign`."""
    if options.refine == "exact":
        check_size(graph)
    how = _on_all_pairs(options) if graph.is_sampled else _on_stored_edges(options, graph)
    messages = [max_sum if options.is_plain else full_messages, finish]
    first: list[Step] = [] if isinstance(start, Init) else [functools.partial(_start_from, start)]
    if needs and needs.binds:
        first.insert(0, functools.partial(check_requirements, needs))
        how.conclude.extend(functools.partial(x, needs) for x in (meet_requirements, measure_loads))

    if options.n_clusters is None:
        if start is Init.MESSAGES:
            return [*first, *messages, *how.refine, *how.conclude]
        return [*first, *how.adopt, *how.conclude]
    if options.n_clusters == FEWEST:
        return [*first, fewest, *how.refine, *how.conclude]

    is_given = not isinstance(start, Init)
    fit = how.adopt if is_given and graph.is_sampled else [*how.resize, *how.refine]
    if start is Init.RANDOM:
        fit = [functools.partial(best_of_random_starts, fit)]
    trial = messages if start is Init.MESSAGES else []
    return [*first, functools.partial(exactly_k, trial, how.tolerance, fit), *how.conclude, check_k]


class _Methods(NamedTuple):
    refine: list[Step]
    """Improve a valid clustering."""
    adopt: list[Step]
    """Go on from exemplars that the user gave."""
    resize: list[Step]
    """Reach the number of clusters."""
    tolerance: float
    """A number of clusters within this share of the one asked for is left to `resize`."""
    conclude: list[Step]


def _on_stored_edges(options: Options, graph: Graph) -> _Methods:
    refine: list[Step] = [] if options.refine == "none" else [polish, medoids, cover_with_fewer]
    if options.searches:
        refine.append(local_search)
    elif refine and graph.targets is not None:
        refine.append(search_sites)
    last: list[Step] = [solve_exactly] if options.refine == "exact" else [prove] * options.bound
    return _Methods(refine, [cover_all, *refine], [reach_k, shrink_to_k], 0.02, [*last, assign])


def _on_all_pairs(options: Options) -> _Methods:
    """Column generation is the search here, and will move the exemplars anyway.

    Only the solver needs a better start before that.
    """
    is_exact = options.refine == "exact"
    refine: list[Step] = [medoids] * (options.refine != "none")
    last: list[Step] = [*[solve_on_stored_edges] * is_exact, generate_columns]
    last += [*[prove_on_all_pairs] * options.bound, assign_to_nearest]
    return _Methods([*refine, *[local_search] * is_exact], [admit], [reach_k], 0.1, last)


def polish(solution: Solution, run: Run) -> Solution:
    """Make a few rounds of moves, which find sooner what more iterations would have gained."""
    is_mostly_fixed = 2 * solution.problem.fixed.count > solution.exemplars.count
    if is_mostly_fixed or not (solution.monitor and solution.monitor.needs_polish):
        return solution
    exemplars = descend(solution.problem, solution.exemplars, _POLISHING_ROUNDS)
    return solution._replace(exemplars=exemplars, undecided=None)


def search_sites(solution: Solution, run: Run) -> Solution:
    """A better site is seldom a member of the cluster. With few sites, a search costs little."""
    shakes = min(MOST_SHAKES, _SHAKEN_EDGES // max(1, run.blocks.graph.n_edges))
    exemplars = search(solution.problem, solution.exemplars, shakes, run.checkpoints)
    return solution._replace(exemplars=exemplars)


def assign(solution: Solution, run: Run) -> Solution:
    """Each point takes the best exemplar that it has an edge to."""
    labels = label(solution.problem, solution.preference, solution.exemplars, solution.beliefs)
    return solution._replace(assignment=labels)


def _start_from(exemplars: Any, solution: Solution, run: Run) -> Solution:
    return solution._replace(exemplars=run.blocks.mask_from(exemplars))


@stage
def _update_and_measure(
    messages: Messages, iterations: range, damping: float, since: int
) -> Counts:
    """As `Messages.update`, with the net similarity that each iteration's exemplars would give."""
    problem = messages.problem
    steps = []
    similarities = []
    for iteration in iterations:
        steps.append(messages.update(range(iteration, iteration + 1), damping, since))
        exemplars = messages.decide(iteration)[0]
        total = label(problem, problem.preference, exemplars).scores().net_similarity
        similarities.append(total if exemplars.count and np.isfinite(total) else None)
    return steps[-1]._replace(
        exemplars=np.concatenate([step.exemplars for step in steps]),
        changes=np.concatenate([step.changes for step in steps]),
        net_similarities=similarities,
    )
