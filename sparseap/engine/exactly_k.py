"""A given number of clusters: find a preference that gives about that many, then add or drop."""

import dataclasses
import math

import numpy as np

from sparseap.engine.preference import FARTHEST, Shifts
from sparseap.engine.problem import Problem, make_problem
from sparseap.engine.refine.fewest import find_fewest
from sparseap.engine.refine.finishing import cover, total_cost
from sparseap.engine.refine.search import resize
from sparseap.engine.solution import Run, Solution, Step, solve_at
from sparseap.errors import InputError
from sparseap.progress import report
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Mask, View

_MOST_TRIALS = 6
_SLOPE = 0.5
"""Of the log count against the log depth, at a first guess."""
_FLAT = 0.05
"""A slope that is too flat to follow."""
_STRIDE = math.log(30)
"""The longest step of the log depth."""


def exactly_k(
    trial: list[Step], tolerance: float, fit: list[Step], solution: Solution, run: Run
) -> Solution:
    """Take the steps of a `trial`, if any, at several preferences. Then `fit` the nearest to K.

    The problem is left with a preference that no trial had a say in, so that a bound depends on
    none.
    """
    clusters = _wanted(run)
    shifts = Shifts(run.blocks, solution.problem.preference)
    if clusters > (most := shifts.n_candidates):
        n = run.blocks.graph.n_points
        others = f" that can be exemplars; {n - most:,} have a preference of -inf" * (most < n)
        raise InputError(f"cannot make {clusters:,} clusters from {most:,} points{others}")

    def problem_at(shift: float) -> Problem:
        return make_problem(run.blocks, shifts.apply(shift), run.options.seed, fixed_k=True)

    top, depth = shifts.aim(clusters)
    preference = solution.preference
    solution = solution._replace(problem=(neutral := problem_at(top - depth)))
    if trial:
        depth, solution = _nearest_trial(shifts, top, depth, trial, tolerance, run)
        solution = solution._replace(problem=problem_at(top - depth), undecided=None)
    for step in fit:
        solution = step(solution, run)
    if not run.has_preference:
        preference = View(np.add, preference, top - depth)
    return solution._replace(problem=neutral, preference=preference)


def reach_k(solution: Solution, run: Run) -> Solution:
    """Add or drop exemplars where it costs least, as far as the edges allow."""
    exemplars, _ = cover(solution.problem, solution.exemplars)
    return solution._replace(exemplars=resize(solution.problem, exemplars, _wanted(run)))


def shrink_to_k(solution: Solution, run: Run) -> Solution:
    """If every exemplar is the only one for some point, another cover may still do with fewer."""
    if solution.exemplars.count <= (clusters := _wanted(run)):
        return solution
    exemplars, least = find_fewest(solution.problem, solution.exemplars, clusters, run)
    exemplars = resize(solution.problem, exemplars, clusters)
    return solution._replace(exemplars=exemplars, fewest=max(solution.fewest, least))


def best_of_random_starts(fit: list[Step], solution: Solution, run: Run) -> Solution:
    """If no start can be brought down to K, the best has the fewest clusters."""
    best = None
    restarts = run.options.restarts
    for restart in range(restarts):
        if restarts > 1:
            report(f"Start {restart + 1:,} of {restarts:,}")
        solution = solution._replace(exemplars=_draw(solution.problem, _wanted(run), restart))
        for step in fit:
            solution = step(solution, run)
        merit = solution.exemplars.count, total_cost(solution.problem, solution.exemplars)
        if best is None or merit < best[0]:
            best = merit, solution.exemplars
    assert best
    return solution._replace(exemplars=best[1])


def check_k(solution: Solution, run: Run) -> Solution:
    found, clusters = solution.exemplars.count, _wanted(run)
    if found == clusters or solution.unmet:
        return solution
    wanted = f"{clusters:,} cluster{'s' * (clusters > 1)}"
    if solution.fewest > clusters:
        why = f"the edges allow no clustering with {wanted}: any has at least {solution.fewest:,}"
    else:
        why = f"no clustering with {wanted} was found, though the edges may allow one"
    remedy = "raise `n_clusters`, or allow more edges"
    return solution._replace(
        unmet=f"{why}. The result is the nearest found, with {found:,}: {remedy}"
    )


def _wanted(run: Run) -> int:
    assert run.options.count
    return run.options.count


def _nearest_trial(
    shifts: Shifts, top: float, depth: float, trial: list[Step], tolerance: float, run: Run
) -> tuple[float, Solution]:
    """With its depth. The number of clusters falls about as a power of the depth."""
    run = dataclasses.replace(run, is_trial=True)
    best = None
    misses = list[tuple[float, float]]()
    for number in range(1, _MOST_TRIALS + 1):
        solution = solve_at(run, shifts, top - depth, trial, is_first=not misses)
        converged = bool(solution.monitor and solution.monitor.converged)
        miss = math.log(solution.exemplars.count / _wanted(run))
        if all(abs(miss) < abs(other) for _, other in misses):
            best = depth, solution
        del solution  # Only the best one's beliefs are held.
        misses.append((math.log(depth), miss))
        if abs(miss) <= tolerance or number == _MOST_TRIALS or not shifts.n_free:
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


@stage
def _draw(problem: Problem, clusters: int, restart: int) -> Mask:
    blocks = problem.blocks
    exemplar, forbidden = blocks.gather_all(problem.fixed, problem.costs.field("forbidden"))
    free = np.flatnonzero(~exemplar & ~forbidden)
    size = max(0, clusters - problem.fixed.count)
    exemplar[np.random.default_rng([problem.seed, restart]).choice(free, size, False)] = True
    return blocks.mask_from(exemplar)
