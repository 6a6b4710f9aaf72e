"""Solving the problem on all pairs of points, with a graph that follows the answer.

A stored graph of near and sampled far neighbours lacks edges that a good answer needs. So each
round makes a graph around the present exemplars, and searches that. Its edges are true distances,
and it has each point's nearest exemplars, so what gains there gains on all pairs.
"""

import os
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from sparseap.engine.checkpoints import Checkpoints, Series
from sparseap.engine.labels import label
from sparseap.engine.points.candidates import Clusters
from sparseap.engine.points.cloud import Cloud
from sparseap.engine.problem import Problem
from sparseap.engine.refine.descent import resize
from sparseap.engine.refine.finishing import cover
from sparseap.engine.refine.saved_marks import SavedMarks
from sparseap.engine.refine.search import search
from sparseap.options import Options
from sparseap.progress import report
from sparseap.runtime.base import despite_losses
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Marks

E = lambda k, d: type(d)(os.environ.get(k, d))

NEAREST_EXEMPLARS = 4
_MOST_ROUNDS = 100
_ROUND_EFFORT = 2.5e12
_ROUND_EDGES = 1 << 23
_ENOUGH_GAIN = E("GAIN", 1e-3)
"""Of the members' distances. A round that gains less is the last."""


class Reach(NamedTuple):
    """The size of a round's graph."""

    candidates: int
    """For each cluster."""
    links: int
    """For each point."""


@dataclass
class _FollowingProgress:
    iteration: int = 0
    is_settled: bool = False
    shaken: int = 0


def follow(
    cloud: Cloud, problem: Problem, start: Marks, options: Options, checkpoints: Checkpoints
) -> Marks:
    """Never worse than `start`, unless that has another number of clusters than was asked for."""
    if options.refine == "none" and options.n_clusters in (None, start.count):
        return start
    details = options.refine, options.shakes, options.n_clusters
    series = checkpoints.of_refinement("round", problem, start, *details)
    with threadpool_limits(1):  # The blocks are the threads.
        return _take_rounds(cloud, problem, SavedMarks(cloud.blocks, start), options, series)


def focus(
    cloud: Cloud, problem: Problem, exemplars: Marks, wanted: int = 12, turn: int = 0
) -> Problem:
    """Within a stage: a graph around the exemplars, with up to `wanted` candidates for each."""
    reach = reach_for(cloud, exemplars.count, wanted)
    served = cloud.links(exemplars, NEAREST_EXEMPLARS)
    candidates = Clusters(cloud, problem, exemplars, served).candidates(reach.candidates, turn)
    return cloud.focused(problem, served, candidates, reach.links)


def reach_for(cloud: Cloud, clusters: int, wanted: int) -> Reach:
    """As near to the `wanted` candidates as a round can afford."""
    n = cloud.store.n_points
    if effort := cloud.effort():
        wanted = min(wanted, int(_ROUND_EFFORT / (n * clusters * effort)))
    candidates = max(2, min(wanted, max(_ROUND_EDGES // (2 * n), 12), 2 * n // clusters))
    return Reach(candidates, E("WF", 2) * candidates + 8)


@despite_losses
def _take_rounds(
    cloud: Cloud, problem: Problem, state: SavedMarks, options: Options, series: Series
) -> Marks:
    with series.resume(state, _FollowingProgress) as progress:
        while progress.iteration < _MOST_ROUNDS:
            shaking = progress.is_settled
            if shaking and (not options.searches or progress.shaken >= E("SR", 3)):
                break
            progress.iteration += 1
            report(f"Following the answer: round {progress.iteration}")
            t = time.perf_counter()
            wanted, shakes = (E("SC", 64), E("SH", 15)) if shaking else (E("C", 12), 0)
            state.marks, has_gained = _round(cloud, problem, state.marks, options, progress.iteration, wanted, shakes)
            if E("V", 0): print(f"  {time.perf_counter() - t:.2f}s")
            progress.shaken += shaking
            progress.is_settled = not has_gained
            series.save_if_due()
    return state.marks


@stage
def _round(
    cloud: Cloud, problem: Problem, exemplars: Marks, options: Options, turn: int, wanted, shakes
) -> tuple[Marks, bool]:
    """Better exemplars, and whether another round is likely to find better still."""
    focused = focus(cloud, problem, exemplars, wanted, turn)
    before = label(focused, focused.preference, exemplars).scores()
    found = cover(focused, exemplars).exemplars
    if options.n_clusters not in (None, exemplars.count):
        return resize(focused, found, options.n_clusters), True
    if options.refine == "none":
        return exemplars, False
    import dataclasses
    focused = dataclasses.replace(focused, seed=focused.seed + turn)
    found = search(focused, found, shakes, Checkpoints(None, options))
    after = label(focused, focused.preference, found).scores()
    gain = after.net_similarity - before.net_similarity
    if E("V", 0): print(f"round {turn} {before.data_similarity:.7g} -> {after.data_similarity:.7g} K={found.count}", end="")
    return found, bool(gain > _ENOUGH_GAIN * np.abs(after.data_similarity))
