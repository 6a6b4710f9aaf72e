"""Solving the problem on all pairs of points by column generation, and bounding it there.

A stored graph of near and sampled far neighbours lacks edges that a good answer needs. So each
round makes a restricted graph around the exemplars, and searches that. Its edges are true
distances, and it has each point's nearest exemplars, so what gains there gains on all pairs.

Narrow rounds go on until they gain little. Then a wide one, with more candidates, may perturb.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from sparseap.arrays import Bool, Float64, Int64, count
from sparseap.engine.all_pairs.points import Clusters, PointSet, savings
from sparseap.engine.checkpoints import Checkpoints, OnlyMasks
from sparseap.engine.labels import label
from sparseap.engine.problem import Problem
from sparseap.engine.refine.bound import ROUNDING, absolute_gap, balanced, lower_bound, upper_bound
from sparseap.engine.refine.exact import NOT_OPTIMAL, solve_exactly
from sparseap.engine.refine.finishing import allowed, cover, k_medoids
from sparseap.engine.refine.search import MOST_SHAKES, descend, resize, search
from sparseap.engine.solution import Run, Solution
from sparseap.kernels.rows import Costs
from sparseap.options import Options
from sparseap.progress import report, warn
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Mask, View

_MOST_ROUNDS = 200
_NARROW_CANDIDATES = 9
_DESCENT = 12
"""Rounds of moves on a narrow graph. After those, a new graph has more to offer."""
_ENOUGH_GAIN = 1e-3
_ENOUGH_GAIN_IN_A_SEARCH = 1e-4
"""Of the members' distances."""
_FEW_CLUSTERS = 50
"""Among so few, one misplaced exemplar costs much. So even the default perturbs a little."""
_SHAKES_PER_ROUND = 17
_SHAKEN_EDGES = 1 << 27
"""By default the shakes of a search, times the edges of its graph, stay within this."""

_MOST_PRICING_ROUNDS = 8
_EFFORT = 1e14
"""Rounds after the first must stay within this."""
_PRICED_CANDIDATES = 64
_CLOSE = 0.2
_CLOSED = 5e-4
"""The rounds end once the pairs outside the graph make less than `_CLOSE` of the gap, or less
than `_CLOSED` of the members' distances."""


class Wide(NamedTuple):
    """A wide round."""

    candidates: int
    """For each cluster, as far as that is affordable."""
    voters: int
    shakes: int = 0


_BY_DEFAULT = Wide(24, voters=1000, shakes=3)
_IN_A_SEARCH = Wide(64, voters=8000)


@dataclasses.dataclass
class _GenerationProgress:
    marked: Mask
    """The exemplars."""
    iteration: int = 0
    is_settled: bool = False
    """Whether the last round gained little."""
    wide_rounds: int = 0


def admit(solution: Solution, run: Run) -> Solution:
    """Given exemplars, as far as they may be. They need no stored edges to reach their points."""
    problem = solution.problem
    exemplars = run.blocks.mask(View(allowed, problem.costs, solution.exemplars))
    return solution._replace(
        exemplars=exemplars if exemplars.count else cover(problem, exemplars)[0]
    )


def solve_on_stored_edges(solution: Solution, run: Run) -> Solution:
    if cover(solution.problem, solution.exemplars)[0].count == solution.exemplars.count:
        solution = solution._replace(exemplars=solve_exactly(solution, run).exemplars)
    warn(f"{NOT_OPTIMAL}: the solver sees only the stored edges, and not all pairs")
    return solution


def generate_columns(solution: Solution, run: Run) -> Solution:
    """Never worse than before, unless that had another number of clusters than was asked for."""
    problem, start, options = solution.problem, solution.exemplars, run.options
    if options.refine == "none" and options.count in (None, start.count):
        return solution

    def take_rounds(progress: _GenerationProgress, save_if_due: Callable[[], None]) -> Mask:
        while progress.iteration < _MOST_ROUNDS + progress.wide_rounds:
            wide = None
            if progress.is_settled:
                left = _wide_rounds(run.points, progress.marked, options)[progress.wide_rounds :]
                if not left:
                    break
                wide = left[0]
                progress.wide_rounds += 1
            progress.iteration += 1
            report(f"Improving on all pairs: round {progress.iteration}")
            reseeded = dataclasses.replace(problem, seed=problem.seed ^ progress.iteration << 32)
            found = _round(run.points, reseeded, progress.marked, wide, options)
            progress.marked, progress.is_settled = found
            save_if_due()
        return progress.marked

    details = options.refine, options.shakes, options.count
    series = run.checkpoints.of_refinement("round", problem, start, *details)
    first = functools.partial(_GenerationProgress, start)
    with threadpool_limits(1):  # The blocks are the threads.
        return solution._replace(
            exemplars=series.resumable(take_rounds, first, OnlyMasks(run.blocks))
        )


def assign_to_nearest(solution: Solution, run: Run) -> Solution:
    given = solution.problem, solution.preference, solution.exemplars, solution.beliefs
    return solution._replace(assignment=run.points.label(*given))


def _wide_rounds(point_set: PointSet, exemplars: Mask, options: Options) -> list[Wide]:
    if not options.searches:
        return [_BY_DEFAULT] * (options.refine != "none" and exemplars.count <= _FEW_CLUSTERS)
    shakes = options.shakes
    if shakes is None:
        edges = (
            point_set.store.n_points
            * point_set.reach(exemplars.count, _IN_A_SEARCH.candidates).links
        )
        shakes = min(MOST_SHAKES, _SHAKEN_EDGES // edges)
    done = range(0, max(shakes, 1), _SHAKES_PER_ROUND)
    return [_IN_A_SEARCH._replace(shakes=min(_SHAKES_PER_ROUND, shakes - each)) for each in done]


@stage
def _round(
    point_set: PointSet, problem: Problem, exemplars: Mask, wide: Wide | None, options: Options
) -> tuple[Mask, bool]:
    """Better exemplars, and whether they are hardly better."""
    restricted = _restrict(point_set, problem, exemplars, wide)
    found = cover(restricted, exemplars)[0]
    if options.count not in (None, found.count):
        found = resize(restricted, found, options.count)
        if found.count != exemplars.count:
            return found, options.refine == "none" and found.count == options.count
    if options.refine == "none":
        return found, True
    if wide:
        found = search(restricted, found, wide.shakes, Checkpoints())
    else:
        found = descend(restricted, k_medoids(restricted, found, found.cleared()), _DESCENT)
    before, after = (
        label(restricted, restricted.preference, x).scores() for x in (exemplars, found)
    )
    enough = _ENOUGH_GAIN_IN_A_SEARCH if options.searches else _ENOUGH_GAIN
    return found, after.net_similarity - before.net_similarity <= -enough * after.data_similarity


def _restrict(point_set: PointSet, problem: Problem, exemplars: Mask, wide: Wide | None) -> Problem:
    """The problem on a graph around the exemplars."""
    clusters = Clusters(point_set, problem, exemplars)
    if wide is None:
        link = clusters.through_exemplars(clusters.candidates(_NARROW_CANDIDATES))
    else:
        reach = point_set.reach(exemplars.count, wide.candidates)
        link = clusters.to_nearest(clusters.candidates(reach.candidates, wide.voters), reach.links)
    return point_set.restricted(problem, clusters.served, link)


# A bound that holds for all pairs of points.
#
# The bound of `kernels/moves.py` holds for any prices, if each candidate's surplus counts
# every point that lies nearer to it than that point's price. So each round finds prices on a small
# graph, and then sums those offers over all pairs without storing them. The points whose surplus
# the small graph overlooked join its candidates for the next round.


@dataclass
class _ProvingProgress:
    marked: Mask
    """The points that have been overlooked."""
    iteration: int = 0
    shortfall: float | None = None
    """The least gap that has been proven."""
    is_over: bool = False


def prove_on_all_pairs(solution: Solution, run: Run) -> Solution:
    point_set, problem, exemplars = run.points, solution.problem, solution.exemplars
    most = min(
        _MOST_PRICING_ROUNDS, _EFFORT / (point_set.store.n_points**2 * point_set.effort() or 1)
    )

    def take_rounds(progress: _ProvingProgress, save_if_due: Callable[[], None]) -> float:
        while not progress.is_over:
            progress.iteration += 1
            report(f"Proving a bound on all pairs: round {progress.iteration}")
            progress.marked, found, is_close = _pricing_round(
                point_set, problem, exemplars, progress.marked
            )
            earlier = math.inf if progress.shortfall is None else progress.shortfall
            progress.shortfall = min(found, earlier)
            progress.is_over = is_close or progress.iteration + 1 > most
            save_if_due()
        assert progress.shortfall is not None
        return progress.shortfall

    series = run.checkpoints.of_refinement("pricing", problem, exemplars)
    first = functools.partial(_ProvingProgress, exemplars.cleared())
    with threadpool_limits(1):  # The blocks are the threads.
        missing = series.resumable(take_rounds, first, OnlyMasks(run.blocks))
    scores = point_set.label(problem, solution.preference, exemplars).scores()
    return solution._replace(upper_bound=upper_bound(scores, missing))


@stage
def _pricing_round(
    point_set: PointSet, problem: Problem, exemplars: Mask, overlooked: Mask
) -> tuple[Mask, float, bool]:
    """The points overlooked so far, the gap, and whether more candidates would not lower it."""
    blocks = point_set.blocks
    clusters = Clusters(point_set, problem, exemplars)
    served = clusters.served
    reach = point_set.reach(exemplars.count, _PRICED_CANDIDATES)
    candidates = View(np.logical_or, clusters.candidates(reach.candidates), overlooked)
    links = reach.links + 3 * overlooked.count // exemplars.count
    link = clusters.to_nearest(candidates, links)
    restricted = balanced(point_set.restricted(problem, served, link), exemplars)
    start = cover(restricted, exemplars)[0]
    bound = lower_bound(restricted, start, Checkpoints())

    price = bound.price, restricted.blocks.best, restricted.preference, restricted.costs
    prices = blocks.map(_prices, *price, blocks.weights)
    surplus = blocks.map(_surplus, prices, savings(point_set, prices), restricted.preference)
    least = _dual_value(
        restricted, exemplars, *blocks.gather_all(prices, surplus, restricted.preference)
    )
    scores = point_set.labels(restricted, restricted.preference, exemplars, served).scores()
    on_all_pairs = -scores.net_similarity - least + ROUNDING * scores.magnitude

    gain = (
        label(restricted, restricted.preference, start).scores().net_similarity
        - scores.net_similarity
    )
    on_the_graph = gain + absolute_gap(restricted, start, bound.highest)
    outside = on_all_pairs - on_the_graph
    is_close = outside <= max(_CLOSE * on_all_pairs, _CLOSED * abs(scores.data_similarity))
    deficits = View(_deficits_of_others, surplus, candidates, exemplars)
    newly = clusters.lowest(deficits, 1 + reach.candidates // 4)
    return blocks.mask(View(_joined, overlooked, newly, exemplars)), on_all_pairs, is_close


def _prices(
    price: Int64, best: Float64, preference: Float64, costs: Costs, weights: Float64
) -> Float64:
    """As distances. A fixed exemplar pays what it costs as one."""
    distances = price * (costs.scale / costs.resolution) - best
    prices = np.where(costs.fixed, _own_costs(preference), distances)
    return np.where(weights > 0, prices, np.minimum(prices, 0))


def _own_costs(preference: Float64) -> Float64:
    return np.where(preference == np.inf, 0, -preference)


def _surplus(prices: Float64, offered: Float64, preference: Float64) -> Float64:
    return prices + offered - _own_costs(preference)


def _dual_value(
    problem: Problem, exemplars: Mask, prices: Float64, surplus: Float64, preference: Float64
) -> float:
    """The prices, less the surplus of whichever exemplars would have the most."""
    is_pinned = preference == np.inf
    optional = np.sort(surplus[~is_pinned])[::-1]
    chosen = exemplars.count - count(is_pinned) if problem.fixed_k else count(optional > 0)
    paid = np.append(surplus[is_pinned], optional[:chosen])
    magnitude = float(abs(prices).sum() + abs(paid).sum())
    return math.fsum(prices) - math.fsum(paid) - ROUNDING * magnitude


def _deficits_of_others(surplus: Float64, is_candidate: Bool, is_exemplar: Bool) -> Float64:
    return np.where(is_candidate | is_exemplar, np.inf, -surplus)


def _joined(earlier: Bool, newly: Bool, exemplars: Bool) -> Bool:
    return (earlier | newly) & ~exemplars
