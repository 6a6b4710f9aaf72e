"""A bound that holds for all pairs of points.

The floor of `kernels/refine/prices.py` holds for any prices, if each candidate's surplus counts
every point that lies nearer to it than that point's price. So each round finds prices on a small
graph, and then sums those offers over all pairs without storing them. The points whose surplus the
small graph overlooked join its candidates for the next round.
"""

import math
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from sparseap.arrays import Bool, Float64, Int64, count
from sparseap.engine.checkpoints import Checkpoints, Series
from sparseap.engine.labels import label
from sparseap.engine.points.candidates import Clusters
from sparseap.engine.points.cloud import Cloud
from sparseap.engine.points.offers import offers
from sparseap.engine.problem import Problem
from sparseap.engine.refine.bound import ROUNDING, Proof, balanced, prove, shortfall
from sparseap.engine.refine.finishing import cover
from sparseap.engine.refine.saved_marks import SavedMarks
from sparseap.kernels.costs import Costs
from sparseap.options import Options
from sparseap.progress import report
from sparseap.runtime.base import despite_losses
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Marks, View

_MOST_ROUNDS = 8
_EFFORT = 1e14
"""Rounds after the first must stay within this."""
_CANDIDATES = 64
_CLOSE = 0.2
_CLOSED = 5e-4
"""The rounds end once the pairs outside the graph make less than `_CLOSE` of the shortfall, or less
than `_CLOSED` of the members' distances."""


@dataclass
class _ProvingProgress:
    iteration: int = 0
    shortfall: float | None = None
    is_over: bool = False


def prove_on_all_pairs(
    cloud: Cloud, problem: Problem, exemplars: Marks, checkpoints: Checkpoints
) -> Proof:
    series = checkpoints.of_refinement("pricing", problem, exemplars)
    overlooked = SavedMarks(cloud.blocks, exemplars.cleared())
    with threadpool_limits(1):  # The blocks are the threads.
        return _take_rounds(cloud, problem, exemplars, overlooked, series)


@despite_losses
def _take_rounds(
    cloud: Cloud, problem: Problem, exemplars: Marks, overlooked: SavedMarks, series: Series
) -> Proof:
    most = min(_MOST_ROUNDS, _EFFORT / (cloud.store.n_points**2 * cloud.effort() or 1))
    with series.resume(overlooked, _ProvingProgress) as progress:
        while not progress.is_over:
            progress.iteration += 1
            report(f"Proving a bound on all pairs: round {progress.iteration}")
            overlooked.marks, found, is_close = _round(cloud, problem, exemplars, overlooked.marks)
            earlier = math.inf if progress.shortfall is None else progress.shortfall
            progress.shortfall = min(found, earlier)
            progress.is_over = is_close or progress.iteration + 1 > most
            series.save_if_due()
    assert progress.shortfall is not None
    return Proof(progress.shortfall, optimal=False)


@stage
def _round(
    cloud: Cloud, problem: Problem, exemplars: Marks, overlooked: Marks
) -> tuple[Marks, float, bool]:
    """The points overlooked so far, a shortfall, and whether more candidates would not lower it."""
    blocks = cloud.blocks
    clusters = Clusters(cloud, problem, exemplars)
    served = clusters.served
    reach = cloud.reach(exemplars.count, _CANDIDATES)
    candidates = View(np.logical_or, clusters.candidates(reach.candidates), overlooked)
    links = reach.links + 3 * overlooked.count // exemplars.count
    link = clusters.to_nearest(candidates, links)
    focused = balanced(cloud.focused(problem, served, link), exemplars)
    start = cover(focused, exemplars).exemplars
    bound = prove(focused, start, Checkpoints(None, Options()))

    price = bound.price, focused.blocks.best, focused.preference, focused.costs
    prices = blocks.map(_prices, *price, blocks.weights)
    surplus = blocks.map(_surplus, prices, offers(cloud, prices), focused.preference)
    floor = _floor(focused, exemplars, *blocks.assemble_all(prices, surplus, focused.preference))
    scores = cloud.labels(focused, focused.preference, exemplars, served).scores()
    on_all_pairs = -scores.net_similarity - floor + ROUNDING * scores.magnitude

    gain = label(focused, focused.preference, start).scores().net_similarity - scores.net_similarity
    on_the_graph = gain + shortfall(focused, start, bound.floor)
    outside = on_all_pairs - on_the_graph
    is_close = outside <= max(_CLOSE * on_all_pairs, _CLOSED * abs(scores.data_similarity))
    deficits = View(_deficits_of_others, surplus, candidates, exemplars)
    newly = clusters.lowest(deficits, 1 + reach.candidates // 4)
    return blocks.marks(View(_joined, overlooked, newly, exemplars)), on_all_pairs, is_close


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


def _floor(
    problem: Problem, exemplars: Marks, prices: Float64, surplus: Float64, preference: Float64
) -> float:
    """The prices, less the surplus of whichever exemplars would have the most."""
    is_pinned = preference == np.inf
    optional = np.sort(surplus[~is_pinned])[::-1]
    chosen = exemplars.count - count(is_pinned) if problem.counted else count(optional > 0)
    paid = np.append(surplus[is_pinned], optional[:chosen])
    magnitude = float(abs(prices).sum() + abs(paid).sum())
    return math.fsum(prices) - math.fsum(paid) - ROUNDING * magnitude


def _deficits_of_others(surplus: Float64, is_candidate: Bool, is_exemplar: Bool) -> Float64:
    return np.where(is_candidate | is_exemplar, np.inf, -surplus)


def _joined(earlier: Bool, newly: Bool, exemplars: Bool) -> Bool:
    return (earlier | newly) & ~exemplars
