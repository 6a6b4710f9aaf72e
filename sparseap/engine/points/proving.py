"""A bound that holds for all pairs of points.

The floor of `kernels/refine/prices.py` holds for any prices, if each candidate's surplus counts
every point that lies nearer to it than that point's price. So each round finds prices on a small
graph, and then sums those offers over all pairs without storing them. The points whose surplus the
small graph overlooked join its candidates for the next round.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from sparseap.arrays import Bool, Float64, Int64
from sparseap.engine.checkpoints import Checkpoints, Series
from sparseap.engine.labels import label
from sparseap.engine.points.candidates import Clusters
from sparseap.engine.points.cloud import Cloud, read_places
from sparseap.engine.points.following import NEAREST_EXEMPLARS, E, reach_for
from sparseap.engine.problem import Problem
from sparseap.engine.refine.bound import ROUNDING, Proof, balanced, prove, shortfall
from sparseap.engine.refine.finishing import cover
from sparseap.engine.refine.saved_marks import SavedMarks
from sparseap.io.features import Features
from sparseap.io.store import Store
from sparseap.options import Metric, Options
from sparseap.progress import report
from sparseap.runtime.base import despite_losses
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Marks, PerBlock, View
from sparseap.similarity.points import metrics
from sparseap.similarity.points.nearest import pairs_within

_MOST_ROUNDS = 8
_EFFORT = 1e14
"""Rounds after the first must stay within this."""
_CANDIDATES = E("BC", 64)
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
    most = min(_MOST_ROUNDS, _EFFORT / (cloud.store.n_points**2 * (cloud.effort() or 1e-9)))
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
    served = cloud.links(exemplars, NEAREST_EXEMPLARS)
    clusters = Clusters(cloud, problem, exemplars, served)
    reach = reach_for(cloud, exemplars.count, _CANDIDATES)
    candidates = View(np.logical_or, clusters.candidates(reach.candidates, 0), overlooked)
    links = E("BW", 1) * reach.links + 3 * overlooked.count // exemplars.count
    focused = balanced(cloud.focused(problem, served, candidates, links), exemplars)
    start = cover(focused, exemplars).exemplars
    bound = prove(focused, start, Checkpoints(None, Options()))

    prices = blocks.map(_prices, bound.price, focused.blocks.best, focused.preference, focused)
    surplus = _surplus(cloud, prices, focused.preference)
    floor = _floor(*blocks.assemble_all(prices, surplus, focused.preference), focused, exemplars)
    scores = cloud.labels(focused, focused.preference, exemplars, served).scores()
    on_all_pairs = -scores.net_similarity - floor + ROUNDING * scores.magnitude
    gain = label(focused, focused.preference, start).scores().net_similarity - scores.net_similarity
    lost = on_all_pairs - gain - shortfall(focused, start, bound.floor)
    if E("V", 0): print(f"bound {reach} {links} +{overlooked.count} all {on_all_pairs/-scores.data_similarity:.4%} lost {lost/-scores.data_similarity:.4%}")

    losses = View(_unless, View(np.logical_or, candidates, exemplars), View(np.negative, surplus))
    newly = clusters.lowest(losses, 1 + reach.candidates // 4)
    marked = blocks.marks(View(_joined, overlooked, newly, exemplars))
    is_close = lost <= max(_CLOSE * on_all_pairs, _CLOSED * abs(scores.data_similarity))
    return marked, on_all_pairs, is_close


def _prices(price: Int64, best: Float64, preference: Float64, problem: Problem) -> Float64:
    """As distances. A point that needs no other pays what it costs as an exemplar."""
    is_fixed = (best == -np.inf) | (preference == np.inf)
    is_fixed |= (preference > best) & (not problem.counted)
    distances = price * (problem.scale / problem.resolution) - best
    return np.where(is_fixed, _own_costs(preference), distances)


def _own_costs(preference: Float64) -> Float64:
    return np.where(preference == np.inf, 0, -preference)


def _surplus(
    cloud: Cloud, prices: PerBlock[Float64], preference: PerBlock[Float64]
) -> PerBlock[Float64]:
    """Offers are rounded up to whole steps, so their sum is the same in any order."""
    blocks = cloud.blocks
    step = max(*blocks.collect(np.max, prices), 1e-290) * cloud.store.n_points / 2**61
    given = cloud.places, blocks.starts, prices, step
    offers = blocks.sum(_offers, cloud.store, cloud.metric, *given)
    own = View(np.take, offers * step, cloud.positions)
    return blocks.map(np.add, own, View(np.subtract, prices, View(_own_costs, preference)))


def _offers(
    store: Store, metric: Metric, places: Features, start: int, prices: Float64, step: float
) -> Int64:
    """Of a block's points, to every point of the graph."""
    offers = np.zeros(store.n_points, np.int64)
    limits = metrics.gaps_at(np.maximum(prices, 0), metric)
    for first, stop in itertools.pairwise(store.edge_profile()[0].tolist()):
        others = read_places(store, first, stop)
        for rows, columns in pairs_within(places, limits, others, metric):
            gaps = metrics.gaps(places, rows, others, columns, metric)
            offered = np.maximum(prices[rows] + metrics.similarities(gaps, metric), 0)
            offered[rows + start == columns + first] = 0
            np.add.at(offers, columns + first, np.ceil(offered / step).astype(np.int64))
    return offers


def _floor(
    prices: Float64, surplus: Float64, preference: Float64, problem: Problem, exemplars: Marks
) -> float:
    """The prices, less the surplus of whichever exemplars would have the most."""
    is_pinned = preference == np.inf
    optional = np.sort(surplus[~is_pinned])[::-1]
    wanted = exemplars.count - np.count_nonzero(is_pinned)
    paid = np.append(surplus[is_pinned], optional[: wanted if problem.counted else np.sum(optional > 0)])
    return math.fsum(prices) - math.fsum(paid) - ROUNDING * (abs(prices).sum() + abs(paid).sum())


def _unless(marked: Bool, scores: Float64) -> Float64:
    return np.where(marked, np.inf, scores)


def _joined(earlier: Bool, newly: Bool, exemplars: Bool) -> Bool:
    return (earlier | newly) & ~exemplars
