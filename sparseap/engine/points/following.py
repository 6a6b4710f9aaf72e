"""Solving the problem on all pairs of points, with a graph that follows the answer.

A stored graph of near and sampled far neighbours lacks edges that a good answer needs. So each
round makes a graph around the present exemplars, and searches that. Its edges are true distances,
and it has each point's nearest exemplars, so what gains there gains on all pairs.

Narrow rounds go on until they gain little. Then a wide one, with more candidates, may shake.
"""

import dataclasses
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from sparseap.engine.checkpoints import Checkpoints, Series
from sparseap.engine.labels import label
from sparseap.engine.points.candidates import Clusters
from sparseap.engine.points.cloud import Cloud
from sparseap.engine.problem import Problem
from sparseap.engine.refine.descent import descend, resize
from sparseap.engine.refine.finishing import cover
from sparseap.engine.refine.medoids import k_medoids
from sparseap.engine.refine.saved_marks import SavedMarks
from sparseap.engine.refine.search import MOST_SHAKES, search
from sparseap.options import Options
from sparseap.progress import report
from sparseap.runtime.base import despite_losses
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Marks

_MOST_ROUNDS = 200
_NARROW_CANDIDATES = 9
_DESCENT = 12
"""Rounds of moves on a narrow graph. After those, a new graph has more to offer."""
_ENOUGH_GAIN = 1e-3
_ENOUGH_GAIN_IN_A_SEARCH = 1e-4
"""Of the members' distances."""
_FEW_CLUSTERS = 50
"""Among so few, one misplaced exemplar costs much. So even the default shakes a little."""
_SHAKES_PER_ROUND = 17
_SHAKEN_EDGES = 1 << 27
"""By default the shakes of a search, times the edges of its graph, stay within this."""


class Wide(NamedTuple):
    """A wide round."""

    candidates: int
    """For each cluster, as far as that is affordable."""
    voters: int
    shakes: int = 0


_BY_DEFAULT = Wide(24, voters=1000, shakes=3)
_IN_A_SEARCH = Wide(64, voters=8000)


@dataclasses.dataclass
class _FollowingProgress:
    iteration: int = 0
    is_settled: bool = False
    """Whether the last round gained little."""
    wide_rounds: int = 0


def follow(
    cloud: Cloud, problem: Problem, start: Marks, options: Options, checkpoints: Checkpoints
) -> Marks:
    """Never worse than `start`, unless that has another number of clusters than was asked for."""
    if options.refine == "none" and options.count in (None, start.count):
        return start
    details = options.refine, options.shakes, options.count
    series = checkpoints.of_refinement("round", problem, start, *details)
    with threadpool_limits(1):  # The blocks are the threads.
        return _take_rounds(cloud, problem, SavedMarks(cloud.blocks, start), options, series)


@despite_losses
def _take_rounds(
    cloud: Cloud, problem: Problem, state: SavedMarks, options: Options, series: Series
) -> Marks:
    with series.resume(state, _FollowingProgress) as progress:
        while progress.iteration < _MOST_ROUNDS + progress.wide_rounds:
            wide = None
            if progress.is_settled:
                if not (left := _wide_rounds(cloud, state.marks, options)[progress.wide_rounds :]):
                    break
                wide = left[0]
                progress.wide_rounds += 1
            progress.iteration += 1
            report(f"Following the answer: round {progress.iteration}")
            reseeded = dataclasses.replace(problem, seed=problem.seed ^ progress.iteration << 32)
            state.marks, progress.is_settled = _round(cloud, reseeded, state.marks, wide, options)
            series.save_if_due()
    return state.marks


def _wide_rounds(cloud: Cloud, exemplars: Marks, options: Options) -> list[Wide]:
    if not options.searches:
        return [_BY_DEFAULT] * (options.refine != "none" and exemplars.count <= _FEW_CLUSTERS)
    shakes = options.shakes
    if shakes is None:
        edges = cloud.store.n_points * cloud.reach(exemplars.count, _IN_A_SEARCH.candidates).links
        shakes = min(MOST_SHAKES, _SHAKEN_EDGES // edges)
    done = range(0, max(shakes, 1), _SHAKES_PER_ROUND)
    return [_IN_A_SEARCH._replace(shakes=min(_SHAKES_PER_ROUND, shakes - each)) for each in done]


@stage
def _round(
    cloud: Cloud, problem: Problem, exemplars: Marks, wide: Wide | None, options: Options
) -> tuple[Marks, bool]:
    """Better exemplars, and whether they are hardly better."""
    focused = _focus(cloud, problem, exemplars, wide)
    found = cover(focused, exemplars).exemplars
    if options.count not in (None, found.count):
        found = resize(focused, found, options.count)
        if found.count != exemplars.count:
            return found, options.refine == "none" and found.count == options.count
    if options.refine == "none":
        return found, True
    if wide:
        found = search(focused, found, wide.shakes, Checkpoints(None, options))
    else:
        found = descend(focused, k_medoids(focused, found, found.cleared()), _DESCENT)
    before, after = (label(focused, focused.preference, x).scores() for x in (exemplars, found))
    enough = _ENOUGH_GAIN_IN_A_SEARCH if options.searches else _ENOUGH_GAIN
    return found, after.net_similarity - before.net_similarity <= -enough * after.data_similarity


def _focus(cloud: Cloud, problem: Problem, exemplars: Marks, wide: Wide | None) -> Problem:
    """The problem on a graph around the exemplars."""
    clusters = Clusters(cloud, problem, exemplars)
    if wide is None:
        link = clusters.through_exemplars(clusters.candidates(_NARROW_CANDIDATES))
    else:
        reach = cloud.reach(exemplars.count, wide.candidates)
        link = clusters.to_nearest(clusters.candidates(reach.candidates, wide.voters), reach.links)
    return cloud.focused(problem, clusters.served, link)
