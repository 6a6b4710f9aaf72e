"""The points behind a graph that has only some of their pairs.

Each block holds the features of its own points. From them it can make edges to any candidates.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparseap.arrays import Array, Bool, Float64, Int32, Int64, count, taken
from sparseap.engine.labels import Beliefs, Labels
from sparseap.engine.problem import Problem, make_problem
from sparseap.io.features import Features, are_sets, canonical, from_column, is_sparse, stacked
from sparseap.io.store import Store
from sparseap.kernels.distances import add_to_clusters
from sparseap.kernels.hashing import lots
from sparseap.kernels.rows import Rows, stacked_rows
from sparseap.kernels.sorting import group_order
from sparseap.options import DEFAULT_METRIC, ON_SETS, Metric
from sparseap.runtime.blocks import Blocks, stage
from sparseap.runtime.per_block import Mask, PerBlock, State, View
from sparseap.similarity import metrics
from sparseap.similarity.linking import Linker, PointLinks, Pool, as_rows, links_to
from sparseap.similarity.nearest import effort, pairs_within

_ROUND_EFFORT = 2.5e12
_ROUND_EDGES = 1 << 23
_USUAL_CANDIDATES = 12
"""So many are allowed however many edges they make."""
_POINTS_AT_ONCE = 1 << 12

Link = Callable[[Features, Int32, PointLinks], PointLinks]
"""Gives some points edges to candidates, from their coordinates, ranks and nearest exemplars."""

_BATCH_BYTES = 1 << 24
"""The points that make offers go to all hosts in batches of about this size."""

_NEAREST_EXEMPLARS = 4
"""Enough for a point to find another if several around it are dropped."""
_FOLDED_WIDTH = 1 << 20
_LIGHTEST = 2.0**-20
"""Weights are rounded up to multiples of this share of the heaviest."""


class Reach(NamedTuple):
    """The size of a graph around the exemplars."""

    candidates: int
    """For each cluster."""
    links: int
    """To candidates, for each point."""


class PointSet:
    def __init__(self, blocks: Blocks) -> None:
        store = blocks.graph
        assert isinstance(store, Store)
        assert store.metric
        self.blocks = blocks
        self.store = store
        self.metric: Metric = store.metric
        self.coordinates = blocks.cached(_read_coordinates, store, blocks.starts, blocks.stops)
        self.ranks: PerBlock[Int32] = blocks.own_ranks
        self.positions: PerBlock[Int32] = View(np.arange, blocks.starts, blocks.stops, 1, np.int32)

    def effort(self) -> float:
        """To compare a pair. It counts as none where a k-d tree spares comparing most."""
        shares = self.blocks.collect(_total_effort, self.coordinates, self.metric)
        return sum(shares) / self.store.n_points

    def reach(self, clusters: int, wanted: int) -> Reach:
        """As near to the `wanted` candidates for each cluster as a round can afford."""
        n = self.store.n_points
        by_time = _ROUND_EFFORT / (n * clusters * self.effort() or 1)
        by_memory = max(_ROUND_EDGES / (2 * n), _USUAL_CANDIDATES)
        candidates = max(2, int(min(wanted, by_time, by_memory, 2 * n / clusters)))
        # A point's second exemplar is about as near as twice the candidates of one cluster.
        return Reach(candidates, 2 * candidates + 8)

    def pool(self, marked: PerBlock[Bool]) -> Pool:
        """In id order, which decides between those that are equally near."""
        own = View(Pool, self.coordinates, self.ranks, self.positions)
        pool = Pool.joined(self.blocks.collect(Pool.take, own, marked))
        return pool.take(np.argsort(pool.rank))

    def links(self, marked: PerBlock[Bool], count: int) -> State[PointLinks]:
        """Within a stage: from each point to its nearest among the marked."""
        linker = Linker(self.pool(marked), self.metric, count)
        return self.blocks.map(linker.links, self.coordinates, self.ranks)

    def restricted(self, problem: Problem, served: PerBlock[PointLinks], link: Link) -> Problem:
        """Within a stage: with the edges `served`, and those that `link` makes."""
        blocks = self.blocks.with_rows(View(_rows, link, self.coordinates, self.ranks, served))
        return make_problem(blocks, problem.preference, problem.seed, problem.fixed_k)

    def label(
        self,
        problem: Problem,
        preference: PerBlock[Float64],
        exemplars: Mask,
        beliefs: Beliefs | None = None,
        given: Int32 | None = None,
    ) -> Labels:
        """Each member takes its nearest exemplar, unless another is `given` for each, by rank."""
        links = State[PointLinks]()
        self._find_rivals(exemplars, given, links)
        return self.labels(problem, preference, exemplars, links, beliefs)

    def labels(
        self,
        problem: Problem,
        preference: PerBlock[Float64],
        exemplars: Mask,
        links: PerBlock[PointLinks],
        beliefs: Beliefs | None = None,
    ) -> Labels:
        """Each member takes the first of its `links`, and the second is its rival."""
        ranks = View(_own_or_first, exemplars, self.ranks, links.field("rank"))
        positions = View(_own_or_first, exemplars, self.positions, links.field("position"))
        similarities = View(_own_or_first, exemplars, preference, links.field("similarity"))
        margins = View(_margins, exemplars, links)
        return Labels(
            problem, preference, exemplars, ranks, positions, similarities, margins, beliefs
        )

    @stage
    def _find_rivals(self, exemplars: Mask, given: Int32 | None, links: State[PointLinks]) -> None:
        links.set(self.links(exemplars, 2))
        if given is not None:
            own = self.coordinates, self.blocks.scatter(given), self.pool(exemplars), self.metric
            links.set(self.blocks.map(_given_first, links, *own))


def _read_coordinates(store: Store, start: int, stop: int) -> Features:
    assert store.metric
    features = from_column(store.column_at("features", np.arange(start, stop)))
    return metrics.coordinates_of(features, range(start, stop), store.metric)


def _total_effort(coordinates: Features, metric: Metric) -> int:
    return 0 if metrics.has_few_features(coordinates) else effort(coordinates, metric)


def _rows(link: Link, coordinates: Features, ranks: Int32, served: PointLinks) -> Rows:
    parts = []
    for start in range(0, len(ranks), _POINTS_AT_ONCE):
        some = slice(start, start + _POINTS_AT_ONCE)
        known = taken(served, some)
        parts.append(as_rows(ranks[some], known, link(coordinates[some], ranks[some], known)))
    return stacked_rows(parts)


def _given_first(
    nearest: PointLinks, coordinates: Features, given: Int32, pool: Pool, metric: Metric
) -> PointLinks:
    """Where a member is not with its nearest exemplar, that is its rival."""
    own = links_to(pool, np.searchsorted(pool.rank, given)[:, None], coordinates, metric)
    is_away = own.rank != nearest.rank[:, :1]
    pairs: Any = zip(own, nearest, strict=True)
    return PointLinks._make(np.where(is_away, np.hstack([a, b[:, :-1]]), b) for a, b in pairs)


def _own_or_first(is_exemplar: Bool, own: Array, linked: Array) -> Array:
    return np.where(is_exemplar, own, linked[:, 0])


def _margins(is_exemplar: Bool, links: PointLinks) -> Array:
    similarity = links.similarity
    rival = similarity[:, 1] if similarity.shape[1] > 1 else -np.inf
    return np.where(is_exemplar, np.nan, similarity[:, 0] - rival)


# What each point would be worth as an exemplar, summed over pairs that are never stored.
#
# A point with a *price* offers each candidate that price less their weighted distance, if anything
# is left.


class _Priced(NamedTuple):
    coordinates: Features
    position: Int32
    price: Float64
    weight: Float64


def savings(point_set: PointSet, prices: PerBlock[Float64]) -> PerBlock[Float64]:
    """Within a stage. Offers are rounded up to whole steps, so they add up alike in any order.

    A point of weight 0 must have no price above 0.
    """
    blocks = point_set.blocks
    n = point_set.store.n_points
    step = max(*blocks.collect(np.max, prices), 1e-280) * n / 2**61
    n_priced = sum(blocks.collect(_count_positive, prices))
    n_batches = math.ceil(point_set.store.feature_bytes * n_priced / n / _BATCH_BYTES)
    own = View(_Priced, point_set.coordinates, point_set.positions, prices, blocks.weights)
    totals = blocks.map(np.zeros_like, point_set.positions, np.int64)
    for batch in range(n_batches):
        shares = blocks.collect(_batch, own, batch, n_batches)
        priced = _Priced._make(map(stacked, zip(*shares, strict=True)))
        blocks.map(_add_savings, totals, own, priced, point_set.metric, step)
    return View(np.multiply, totals, step)


def _count_positive(prices: Float64) -> int:
    return count(prices > 0)


def _batch(points: _Priced, batch: int, n_batches: int) -> _Priced:
    is_in_batch = (points.price > 0) & (points.position % n_batches == batch)
    return taken(points, is_in_batch)


def _add_savings(totals: Int64, own: _Priced, priced: _Priced, metric: Metric, step: float) -> None:
    limits = metrics.squared_at(priced.price / priced.weight, metric)
    for rows, columns in pairs_within(priced.coordinates, limits, own.coordinates, metric):
        squared = metrics.squared_distances(
            priced.coordinates, rows, own.coordinates, columns, metric
        )
        similarities = priced.weight[rows] * metrics.similarities(squared, metric)
        offered = np.maximum(priced.price[rows] + similarities, 0)
        offered[priced.position[rows] == own.position[columns]] = 0
        np.add.at(totals, columns, np.ceil(offered / step).astype(np.int64))


# Which points might be better exemplars than the present ones. All of this is within a stage.
#
# Each cluster puts forward its most central members, some near its exemplar, and some at random.
# With many features a random point is seldom good, so others are chosen by what they would save.


class _Scored(NamedTuple):
    cluster: Int64
    score: Float64
    rank: Int32


class Clusters:
    """The points, each with its nearest exemplar."""

    def __init__(self, point_set: PointSet, problem: Problem, exemplars: Mask) -> None:
        blocks = point_set.blocks
        self._point_set = point_set
        self._problem = problem
        self._exemplars = exemplars
        self.served = point_set.links(exemplars, _NEAREST_EXEMPLARS)
        """Each point's nearest exemplars."""
        self._ranks = np.sort(blocks.concatenate(np.compress, exemplars, point_set.ranks))
        self._numbers = blocks.map(_numbers, self.served, self._ranks)
        self._heaviest = float(max(blocks.collect(np.max, blocks.weights)))

    def candidates(self, each: int, voters: int = 0) -> PerBlock[Bool]:
        """About so many of `each` cluster.

        With `voters`, some are those that would save most for so many random points.
        """
        for_nearness, for_chance, for_voting = (
            View(lots, self._point_set.ranks, self._problem.seed, turn) for turn in range(3)
        )
        weights = self._point_set.blocks.weights, self._heaviest
        clusters = self._numbers, self._exemplars.count
        as_medoid = costs_as_medoid(self._point_set, self._problem.preference, *clusters)
        central = max(min(each, 2), each // 3)
        near = (each - central) // 4
        saving = (each - central - near) // 2 if voters else 0
        chosen = [
            self.lowest(as_medoid, central + 1),  # One may be the exemplar.
            self.lowest(View(_near, self.served, for_nearness), near),
            self.lowest(View(_weighted_lots, for_chance, *weights), each - central - near - saving),
        ]
        if saving:
            share = voters / self._point_set.store.n_points
            prices = View(_prices, self.served, for_voting, share, self._point_set.blocks.weights)
            losses = View(_losses, savings(self._point_set, prices), self._problem.preference)
            chosen.append(self.lowest(losses, saving))
        return View(_any_but, self._exemplars, *chosen)

    def to_nearest(self, candidates: PerBlock[Bool], count: int) -> Link:
        """Links each point to its `count` nearest candidates."""
        linker = Linker(self._point_set.pool(candidates), self._point_set.metric, count)
        return lambda coordinates, ranks, _: linker.links(coordinates, ranks)

    def through_exemplars(self, candidates: PerBlock[Bool]) -> Link:
        """Links each point to the candidates in the clusters of its nearest exemplars.

        That may miss some that are nearer, but takes no longer if there are many clusters.
        """
        point_set = self._point_set
        pool = point_set.pool(View(np.logical_or, candidates, self._exemplars))
        shares = point_set.blocks.collect(
            _ranks_and_clusters, candidates, point_set.ranks, self._numbers
        )
        ranks, clusters = np.hstack(shares)
        starts, order = group_order(clusters.astype(np.int32), len(self._ranks))
        sizes = np.diff(starts)
        # A row for each cluster, with its exemplar in the places that are left over.
        table = np.repeat(self._ranks[:, None], sizes.max(), axis=1)
        table[np.arange(sizes.max()) < sizes[:, None]] = ranks[order]
        table = np.searchsorted(pool.rank, table)

        def link(coordinates: Features, _: Int32, served: PointLinks) -> PointLinks:
            nearest = np.searchsorted(self._ranks, served.rank[:, :_NEAREST_EXEMPLARS])
            columns = np.hstack([table[numbers] for numbers in nearest.T])
            return links_to(pool, columns, coordinates, point_set.metric)

        return link

    def lowest(self, scores: PerBlock[Float64], count: int) -> PerBlock[Bool]:
        """The `count` members of each cluster with the lowest scores, of those that are allowed."""
        ranks = self._point_set.ranks
        own = View(_allowed, self._numbers, scores, ranks, self._problem.preference)
        winners = _lowest(self._point_set.blocks.concatenate(_lowest, own, count), count)
        return View(np.isin, ranks, winners.rank)


def costs_as_medoid(
    point_set: PointSet, preference: PerBlock[Float64], cluster: PerBlock[Int64], count: int
) -> PerBlock[Float64]:
    """For the squared distance that is exact, up to a constant for each cluster."""
    blocks = point_set.blocks
    heaviest = float(max(blocks.collect(np.max, blocks.weights)))
    # Whole numbers of steps add up exactly, and so in any order.
    shares = View(_shares, blocks.weights, heaviest)
    sizes = blocks.sum(np.bincount, cluster, shares, count)
    vectors = View(_as_vectors, point_set.coordinates)
    largest = max(blocks.collect(_largest, vectors)) or 1.0
    step = largest * point_set.store.n_points / 2**52
    sums = blocks.sum(_sums, vectors, shares, cluster, count, step)
    means = scipy.sparse.diags_array(step / np.maximum(sizes, _LIGHTEST)) @ sums
    means = canonical(means) if is_sparse(means) else means
    given = cluster, preference, means, heaviest * sizes, point_set.metric
    return View(_costs_as_medoid, vectors, *given)


def _numbers(served: PointLinks, exemplars: Int32) -> Int64:
    return np.searchsorted(exemplars, served.rank[:, 0])


def _ranks_and_clusters(marked: Bool, ranks: Int32, clusters: Int64) -> Int64:
    return np.stack([ranks[marked], clusters[marked]])


def _as_vectors(coordinates: Features) -> Features:
    """Sets are folded where they have too many features to take a mean."""
    if not are_sets(coordinates):
        return coordinates
    width = min(coordinates.shape[1], _FOLDED_WIDTH)
    entries = np.ones(coordinates.nnz), coordinates.indices % width, coordinates.indptr
    return canonical(scipy.sparse.csr_array(entries, (coordinates.shape[0], width)))


def _largest(coordinates: Features) -> float:
    return float(max(coordinates.max(), -coordinates.min()))


def _shares(weights: Float64, heaviest: float) -> Float64:
    return np.ceil(weights / heaviest / _LIGHTEST) * _LIGHTEST


def _weighted_lots(lot: Float64, weights: Float64, heaviest: float) -> Float64:
    """A heavy point is more likely to be among the lowest, as it often is its cluster's best."""
    return lot / (weights / heaviest + _LIGHTEST)


def _sums(
    coordinates: Features, shares: Float64, cluster: Int64, count: int, step: float
) -> Features:
    if not is_sparse(coordinates):
        sums = np.zeros((count, coordinates.shape[1]))
        add_to_clusters(coordinates, shares, cluster, step, sums)
        return sums
    steps = scipy.sparse.diags_array(shares) @ coordinates
    steps.data = np.rint(steps.data / step)
    members = np.ones(len(cluster)), (cluster, np.arange(len(cluster)))
    return scipy.sparse.csr_array(members, (count, len(cluster))) @ steps


def _costs_as_medoid(
    coordinates: Features,
    cluster: Int64,
    preference: Float64,
    means: Features,
    sizes: Array,
    metric: Metric,
) -> Float64:
    order = np.argsort(cluster)
    squared = np.empty(len(order))
    norm = DEFAULT_METRIC if metric in ON_SETS else metric
    squared[order] = metrics.squared_distances(means, cluster[order], coordinates, order, norm)
    if metric in ON_SETS:  # The distance to a member of the mean size, that shares the mean.
        own = metrics.squared_norms(coordinates)
        shared = (own + metrics.squared_norms(means)[cluster] - squared) / 2
        squared = metrics.between_sets(own + means.sum(axis=1)[cluster], shared, metric)
    costs: Float64 = -sizes[cluster] * metrics.similarities(squared, metric) - preference
    return costs


def _near(served: PointLinks, lot: Float64) -> Float64:
    """This spreads the lowest over all distances from the exemplar, but favours the short ones."""
    return lot * np.abs(served.similarity[:, 0])


def _prices(served: PointLinks, lot: Float64, share: float, weights: Float64) -> Float64:
    """What a `share` of the points pay now."""
    return np.where(lot < share, -served.similarity[:, 0], 0) * weights


def _losses(saved: Float64, preference: Float64) -> Float64:
    return -(saved + preference)


def _allowed(cluster: Int64, score: Float64, rank: Int32, preference: Float64) -> _Scored:
    return taken(_Scored(cluster, score, rank), preference > -np.inf)


def _lowest(scored: _Scored, count: int) -> _Scored:
    """Equal scores come of equal points, of which one is enough."""
    order = np.lexsort((scored.rank, scored.score, scored.cluster))
    cluster = scored.cluster[order]
    score = scored.score[order]
    is_new = np.ones(len(order), bool)
    is_new[1:] = (cluster[1:] != cluster[:-1]) | (score[1:] != score[:-1])
    cluster = cluster[is_new]
    place = np.arange(len(cluster)) - np.searchsorted(cluster, cluster)
    return taken(scored, order[is_new][place < count])


def _any_but(excluded: Bool, *marked: Bool) -> Bool:
    chosen: Bool = np.any(marked, axis=0) & ~excluded
    return chosen
