"""Exactly K clusters: find a preference that gives about that many, then add or drop."""

import math
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, count
from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.preference.shifts import FARTHEST, Shifts
from sparseap.engine.problem import Problem, covering, pose
from sparseap.engine.propagation import Passage, propagate
from sparseap.engine.refine import solver as exact
from sparseap.engine.refine.bound import prove
from sparseap.engine.refine.descent import Descent
from sparseap.engine.refine.finishing import cover, total_cost
from sparseap.engine.refine.search import search
from sparseap.errors import InputError
from sparseap.options import Options
from sparseap.progress import report

_MOST_PROBES = 6
_CLOSE = 0.02
"""A count within this share of the one asked for is left to adds and drops."""
_SLOPE, _FLAT, _STRIDE = 0.5, 0.05, math.log(30)
"""Of the log count against the log depth: at a first guess, and too flat to follow; and the
longest step of the log depth."""


class Probe(NamedTuple):
    depth: float
    """Of the shift, below the top."""
    exemplar: Bool
    passage: Passage


def check_clusters(shifts: Shifts, clusters: int) -> None:
    n = shifts.blocks.graph.n_points
    most = shifts.n_candidates
    if clusters > most:
        others = f" that can be exemplars; {n - most:,} have a preference of -inf" * (most < n)
        raise InputError(f"cannot make {clusters:,} clusters from {most:,} points{others}")


def probe(
    shifts: Shifts,
    top: float,
    depth: float,
    clusters: int,
    options: Options,
    checkpoints: Checkpoints | None,
) -> Probe:
    """The run that comes closest. The count falls about as a power of the depth."""
    blocks = shifts.blocks
    best = None
    misses = list[tuple[float, float]]()
    for number in range(1, _MOST_PROBES + 1):
        shifts.announce(top - depth, checkpoints, first=not misses)
        problem = pose(blocks, shifts.apply(top - depth), options.seed)
        verdict, passage = propagate(problem, options, checkpoints, probing=True)
        exemplar = blocks.assemble(verdict.field("exemplar"))
        converged = passage.monitor.converged
        miss = math.log(count(exemplar) / clusters)
        if all(abs(miss) < abs(other) for _, other in misses):
            best = Probe(depth, exemplar, passage)
        del passage  # Only the best run's beliefs are held.
        misses.append((math.log(depth), miss))
        if abs(miss) <= _CLOSE or number == _MOST_PROBES or not len(shifts.thresholds):
            break
        if (step := _step(misses, converged)) is None:
            break
        depth = min(depth * math.exp(step), FARTHEST)
    assert best
    return best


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


class Lander:
    """Brings any set of exemplars to a valid clustering of the right size, if it can find one."""

    def __init__(self, problem: Problem, clusters: int, options: Options) -> None:
        self._problem = problem
        self._clusters = clusters
        self._options = options
        self.least = 0
        """No clustering has fewer exemplars."""

    def draw(self, restart: int) -> Bool:
        problem = self._problem
        exemplar = self._problem.fixed.copy()
        free = np.flatnonzero(~exemplar & ~problem.barred)
        size = max(0, self._clusters - count(exemplar))
        exemplar[np.random.default_rng([problem.seed, restart]).choice(free, size, False)] = True
        return exemplar

    def land(self, exemplar: Bool) -> Bool:
        """If it cannot, the smallest clustering that it found."""
        problem = self._problem
        covered = cover(problem, exemplar).field("exemplar")
        exemplar = self._add_or_drop(problem.blocks.assemble(covered))
        if count(exemplar) > self._clusters:
            exemplar = self._add_or_drop(self._fewest(exemplar))
        return exemplar

    def _add_or_drop(self, exemplar: Bool) -> Bool:
        descent = Descent(self._problem, exemplar)
        descent.land(self._clusters)
        return descent.exemplar

    def _fewest(self, exemplar: Bool) -> Bool:
        report("Looking for the fewest clusters that the edges allow")
        problem = covering(self._problem)
        options = self._options
        exemplar = search(problem, exemplar, None)
        if count(exemplar) <= self._clusters:
            return exemplar
        bound = prove(problem, exemplar)
        n_fixed = count(problem.fixed)
        each = total_cost(problem, exemplar) // max(1, count(exemplar) - n_fixed)
        self.least = max(self.least, n_fixed + (-(-bound.floor // each) if each else 0))
        if options.refine == "exact":
            exemplar, why_not = exact.solve(problem, exemplar, bound, options.time_limit)
            self.least = count(exemplar) if why_not is None else self.least
        return exemplar
