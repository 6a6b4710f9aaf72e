"""Exactly K clusters: find a preference that gives about that many, then add or drop."""

import math
from collections.abc import Callable

import numpy as np

from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.preference.shifts import FARTHEST, Shifts
from sparseap.engine.problem import Problem
from sparseap.engine.propagation import Decisions, Propagation
from sparseap.engine.refine import refining
from sparseap.engine.refine.descent import resize
from sparseap.engine.refine.fewest import find_fewest
from sparseap.engine.refine.finishing import cover, total_cost
from sparseap.errors import InputError
from sparseap.options import Options
from sparseap.progress import report
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Marks

_MOST_PROBES = 6
_CLOSE = 0.02
_CLOSE_ON_POINTS = 0.1
"""A count within this share of the one asked for is left to adds and drops. Where the graph will
follow the answer, the exemplars are going to move anyway."""
_SLOPE = 0.5
"""Of the log count against the log depth, at a first guess."""
_FLAT = 0.05
"""A slope that is too flat to follow."""
_STRIDE = math.log(30)
"""The longest step of the log depth."""


def check_clusters(shifts: Shifts, clusters: int, n_kept: int) -> None:
    if clusters < n_kept:
        raise InputError(f"cannot make {clusters:,} clusters and `keep` {n_kept:,} exemplars")
    n = shifts.blocks.graph.n_points
    most = shifts.n_candidates
    if clusters > most:
        others = f" that can be exemplars; {n - most:,} have a preference of -inf" * (most < n)
        raise InputError(f"cannot make {clusters:,} clusters from {most:,} points{others}")


def missed(found: int, clusters: int | None, least: int) -> str | None:
    """Why the count is not the one that was asked for. No clustering has fewer than `least`."""
    if clusters in (None, found):
        return None
    assert clusters
    wanted = f"{clusters:,} cluster{'s' * (clusters > 1)}"
    if least > clusters:
        why = f"the edges allow no clustering with {wanted}: any has at least {least:,}"
    else:
        why = f"no clustering with {wanted} was found, though the edges may allow one"
    return (
        f"{why}. The result is the nearest found, with {found:,}: "
        "raise `n_clusters`, or allow more edges"
    )


def probe(
    shifts: Shifts,
    top: float,
    depth: float,
    clusters: int,
    try_shift: Callable[[float, bool], Propagation],
) -> tuple[float, Propagation]:
    """The run that comes closest, and its depth. The count falls about as a power of the depth."""
    close = _CLOSE_ON_POINTS if shifts.blocks.graph.has_hidden_pairs else _CLOSE
    best = None
    misses = list[tuple[float, float]]()
    for number in range(1, _MOST_PROBES + 1):
        propagation = try_shift(top - depth, not misses)
        converged = propagation.monitor.converged
        miss = math.log(propagation.decisions.exemplars.count / clusters)
        if all(abs(miss) < abs(other) for _, other in misses):
            best = depth, propagation
        del propagation  # Only the best run's beliefs are held.
        misses.append((math.log(depth), miss))
        if abs(miss) <= close or number == _MOST_PROBES or not shifts.n_free:
            break
        if (step := _step(misses, converged)) is None:
            break
        depth = min(depth * math.exp(step), FARTHEST)
    assert best
    return best


def best_of_starts(
    problem: Problem,
    clusters: int,
    start: Marks | None,
    is_rough: bool,
    options: Options,
    checkpoints: Checkpoints,
) -> tuple[Marks, int]:
    """From `start`, or from random ones: the best exemplars, and how few there could be.

    If no start can be brought down to so many `clusters`, the best are the fewest.
    """
    best = None
    fewest = 0
    for restart in range(options.restarts):
        if options.restarts > 1:
            report(f"Start {restart + 1:,} of {options.restarts:,}")
        exemplars = start or _draw(problem, clusters, restart)
        exemplars = resize(problem, cover(problem, exemplars).exemplars, clusters)
        # Points can do with any number, once the graph follows the answer.
        if exemplars.count > clusters and not problem.blocks.graph.has_hidden_pairs:
            exemplars, floor = find_fewest(problem, exemplars, clusters, options, checkpoints)
            exemplars = resize(problem, exemplars, clusters)
            fewest = max(fewest, floor)
        decisions = Decisions(exemplars, exemplars.cleared())
        exemplars = refining.improve(problem, decisions, options, checkpoints, is_rough)
        merit = exemplars.count, total_cost(problem, exemplars)
        if best is None or merit < best[0]:
            best = merit, exemplars
    assert best
    return best[1], fewest


def _step(misses: list[tuple[float, float]], converged: bool) -> float | None:
    """By the secant rule; None where a lower preference would only run for longer."""
    at, miss = misses[-1]
    if across := [(x, other) for x, other in misses if other * miss < 0]:
        x, other = min(across, key=lambda each: abs(each[0] - at))
        return (x - at) * miss / (miss - other)
    slope = _SLOPE
    if len(misses) > 1 and at != misses[-2][0]:
        slope = (misses[-2][1] - miss) / (at - misses[-2][0])
    if miss > 0 and (not converged or (slope < _FLAT and abs(at - misses[0][0]) > _STRIDE / 2)):
        return None
    return float(np.clip(miss / (slope if slope > _FLAT else _SLOPE / 2), -_STRIDE, _STRIDE))


@stage
def _draw(problem: Problem, clusters: int, restart: int) -> Marks:
    blocks = problem.blocks
    exemplar, barred = blocks.assemble_all(problem.fixed, problem.costs.field("barred"))
    free = np.flatnonzero(~exemplar & ~barred)
    size = max(0, clusters - problem.fixed.count)
    exemplar[np.random.default_rng([problem.seed, restart]).choice(free, size, False)] = True
    return blocks.marks(blocks.deal(exemplar))
