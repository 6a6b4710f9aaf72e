"""Which points might be better exemplars than the present ones. All of this is within a stage.

Each cluster puts forward its most central members, some near its exemplar, and some at random.
With many features a random point is seldom good, so others are chosen by what they would save.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from sparseap.arrays import Array, Bool, Float64, Int32, Int64
from sparseap.engine.points.cloud import Cloud, Link
from sparseap.engine.points.offers import offers
from sparseap.engine.problem import Problem
from sparseap.io.features import Features, canonical, is_sparse
from sparseap.kernels.hashing import lots
from sparseap.kernels.sorting import group_order
from sparseap.options import Metric
from sparseap.runtime.per_block import Marks, PerBlock, View
from sparseap.similarity.points import metrics
from sparseap.similarity.points.linking import Linker, PointLinks, links_to

_NEAREST_EXEMPLARS = 4
"""Enough for a point to find another if several around it are dropped."""
_LIGHTEST = 2.0**-20
"""Weights are rounded up to multiples of this share of the heaviest."""


class _Bids(NamedTuple):
    cluster: Int64
    score: Float64
    rank: Int32


class Clusters:
    """The points, each with its nearest exemplar."""

    def __init__(self, cloud: Cloud, problem: Problem, exemplars: Marks) -> None:
        blocks = cloud.blocks
        self._cloud = cloud
        self._problem = problem
        self._exemplars = exemplars
        self.served = cloud.links(exemplars, _NEAREST_EXEMPLARS)
        """Each point's nearest exemplars."""
        self._ranks = np.sort(np.concatenate(blocks.collect(np.compress, exemplars, cloud.ranks)))
        self._numbers = blocks.map(_numbers, self.served, self._ranks)
        self._heaviest = float(max(blocks.collect(np.max, blocks.weights)))

    def candidates(self, each: int, voters: int = 0) -> PerBlock[Bool]:
        """About so many of `each` cluster.

        With `voters`, some are those that would save most for so many random points.
        """
        for_nearness, for_chance, for_voting = (
            View(lots, self._cloud.ranks, self._problem.seed, turn) for turn in range(3)
        )
        weights = self._cloud.blocks.weights, self._heaviest
        central = max(min(each, 2), each // 3)
        near = (each - central) // 4
        saving = (each - central - near) // 2 if voters else 0
        chosen = [
            self.lowest(self._costs_as_medoid(), central + 1),  # One may be the exemplar.
            self.lowest(View(_near, self.served, for_nearness), near),
            self.lowest(View(_by_weight, for_chance, *weights), each - central - near - saving),
        ]
        if saving:
            prices = View(_prices, self.served, for_voting, voters / self._cloud.store.n_points)
            prices = View(np.multiply, prices, self._cloud.blocks.weights)
            gains = View(np.add, offers(self._cloud, prices), self._problem.preference)
            chosen.append(self.lowest(View(np.negative, gains), saving))
        return View(_any_but, self._exemplars, *chosen)

    def to_nearest(self, candidates: PerBlock[Bool], count: int) -> Link:
        """Links each point to its `count` nearest candidates."""
        linker = Linker(self._cloud.pool(candidates), self._cloud.metric, count)
        return lambda places, ranks, _: linker.links(places, ranks)

    def through_exemplars(self, candidates: PerBlock[Bool]) -> Link:
        """Links each point to the candidates in the clusters of its nearest exemplars.

        That may miss some that are nearer, but takes no longer if there are many clusters.
        """
        cloud = self._cloud
        pool = cloud.pool(View(np.logical_or, candidates, self._exemplars))
        shares = cloud.blocks.collect(_ranks_and_clusters, candidates, cloud.ranks, self._numbers)
        ranks, clusters = np.hstack(shares)
        starts, order = group_order(clusters.astype(np.int32), len(self._ranks))
        sizes = np.diff(starts)
        # A row for each cluster, with its exemplar in the places that are left over.
        table = np.repeat(self._ranks[:, None], sizes.max(), axis=1)
        table[np.arange(sizes.max()) < sizes[:, None]] = ranks[order]
        table = np.searchsorted(pool.rank, table)

        def link(places: Features, _: Int32, served: PointLinks) -> PointLinks:
            nearest = np.searchsorted(self._ranks, served.rank[:, :_NEAREST_EXEMPLARS])
            columns = np.hstack([table[numbers] for numbers in nearest.T])
            return links_to(pool, columns, places, cloud.metric)

        return link

    def lowest(self, scores: PerBlock[Float64], count: int) -> PerBlock[Bool]:
        """The `count` members of each cluster with the lowest scores, of those that are allowed."""
        ranks = self._cloud.ranks
        own = View(_allowed, View(_Bids, self._numbers, scores, ranks), self._problem.preference)
        shares = self._cloud.blocks.collect(_lowest, own, count)
        winners = _lowest(_Bids._make(map(np.concatenate, zip(*shares, strict=True))), count)
        return View(np.isin, ranks, winners.rank)

    def _costs_as_medoid(self) -> PerBlock[Float64]:
        """For the squared distance that is exact, up to a constant for each cluster."""
        cloud = self._cloud
        blocks = cloud.blocks
        count = self._exemplars.count
        # Whole numbers of steps add up exactly, and so in any order.
        shares = View(_shares, blocks.weights, self._heaviest)
        sizes = blocks.sum(np.bincount, self._numbers, shares, count)
        largest = max(blocks.collect(_largest, cloud.places)) or 1.0
        step = largest * cloud.store.n_points / 2**52
        sums = blocks.sum(_sums, cloud.places, shares, self._numbers, count, step)
        means = scipy.sparse.diags_array(step / np.maximum(sizes, _LIGHTEST)) @ sums
        means = canonical(means) if is_sparse(means) else means
        totals = self._heaviest * sizes
        given = self._numbers, self._problem.preference, means, totals, cloud.metric
        return View(_costs_as_medoid, cloud.places, *given)


def _numbers(served: PointLinks, exemplars: Int32) -> Int64:
    return np.searchsorted(exemplars, served.rank[:, 0])


def _ranks_and_clusters(marked: Bool, ranks: Int32, clusters: Int64) -> Int64:
    return np.stack([ranks[marked], clusters[marked]])


def _largest(places: Features) -> float:
    return float(max(places.max(), -places.min()))


def _shares(weights: Float64, heaviest: float) -> Float64:
    return np.ceil(weights / heaviest / _LIGHTEST) * _LIGHTEST


def _by_weight(lot: Float64, weights: Float64, heaviest: float) -> Float64:
    """A heavy point is more likely to be among the lowest, as it often is its cluster's best."""
    return lot / (weights / heaviest + _LIGHTEST)


def _sums(places: Features, shares: Float64, cluster: Int64, count: int, step: float) -> Features:
    steps = scipy.sparse.diags_array(shares) @ places
    values = steps.data if is_sparse(steps) else steps
    np.rint(np.divide(values, step, out=values), out=values)
    members = np.ones(len(cluster)), (cluster, np.arange(len(cluster)))
    return scipy.sparse.csr_array(members, (count, len(cluster))) @ steps


def _costs_as_medoid(
    places: Features,
    cluster: Int64,
    preference: Float64,
    means: Features,
    sizes: Array,
    metric: Metric,
) -> Float64:
    order = np.argsort(cluster)
    gaps = np.empty(len(order))
    gaps[order] = metrics.gaps(means, cluster[order], places, order, metric)
    costs: Float64 = -sizes[cluster] * metrics.similarities(gaps, metric) - preference
    return costs


def _near(served: PointLinks, lot: Float64) -> Float64:
    """This spreads the lowest over all distances from the exemplar, but favours the short ones."""
    return lot * np.abs(served.similarity[:, 0])


def _prices(served: PointLinks, lot: Float64, share: float) -> Float64:
    """What a `share` of the points pay now."""
    return np.where(lot < share, -served.similarity[:, 0], 0)


def _allowed(bids: _Bids, preference: Float64) -> _Bids:
    return _Bids._make(each[preference > -np.inf] for each in bids)


def _lowest(bids: _Bids, count: int) -> _Bids:
    """Equal scores come of equal points, of which one is enough."""
    order = np.lexsort((bids.rank, bids.score, bids.cluster))
    cluster = bids.cluster[order]
    score = bids.score[order]
    is_new = np.ones(len(order), bool)
    is_new[1:] = (cluster[1:] != cluster[:-1]) | (score[1:] != score[:-1])
    cluster = cluster[is_new]
    place = np.arange(len(cluster)) - np.searchsorted(cluster, cluster)
    return _Bids._make(each[order[is_new][place < count]] for each in bids)


def _any_but(excluded: Bool, *marked: Bool) -> Bool:
    chosen: Bool = np.any(marked, axis=0) & ~excluded
    return chosen
