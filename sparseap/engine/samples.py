"""Small graphs that stand for a large one, to tell how many clusters each preference would give.

A random sample shows the large clusters, but has too few points of the small ones. *Patches* show
those: each is a random point with its nearest neighbours. Patches of every 8th point, every 64th
and so on fill the gap. Points are drawn by their rank, which is their place in id order, so no
layout has a say.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Array, Bool, Float64, Int32, Int64, sorted_distinct
from sparseap.engine.all_pairs.points import PointSet
from sparseap.io.features import Features
from sparseap.io.graph import Graph
from sparseap.kernels.hashing import lots
from sparseap.kernels.rows import Rows, copy_named_edges, some_rows, stacked_rows
from sparseap.options import Metric
from sparseap.runtime.blocks import Blocks
from sparseap.runtime.per_block import PerBlock, View
from sparseap.similarity import metrics
from sparseap.similarity.linking import all_pairs

_WHOLE_POINTS = 1 << 13
_WHOLE_EDGES = 1 << 21
"""A graph within both is its own sample."""

_RANDOM_POINTS = 1 << 10, 1 << 11
"""The least and the most. Between them, it is half of the points."""

_PATCH_POINTS = 256
_INNER_POINTS = 64
"""Only the first points of a patch are counted. The clusters of the others may reach beyond it."""

_PATCH_EDGES = 1 << 20
_FEWEST_PATCHES = 4
_MOST_STEPS = 6
_THINNING = 8
_THINNED_CLUSTER = 5
"""Of a thinned sample, clusters must have so many points on average to tell anything."""


class Sample(NamedTuple):
    rows: Rows
    """Unweighted."""

    factors: Float64
    offsets: Float64
    """What weighs the rows."""

    thinning: Float64
    """How many of the points around it each stands for."""

    shares: Float64
    """The graph has about so many clusters: the sum of these, each over its cluster's size here."""

    trusted: tuple[int, int]
    """The least and the most clusters with which it stands for the graph."""


def draw_samples(blocks: Blocks, seed: int) -> Iterator[Sample]:
    """Within a stage, the finest first. They have the pairs that a threshold has left out, too."""
    graph = blocks.graph
    n, n_edges = graph.n_points, graph.n_pairs
    is_whole = n <= _WHOLE_POINTS and n_edges <= _WHOLE_EDGES
    source: _Points | _Graph
    if graph.metric and not (is_whole and graph.n_edges == n_edges):
        source = _Points(blocks, seed)
    else:
        source = _Graph(blocks, seed)
    if is_whole:
        yield _sample(source, np.arange(n), np.ones(n), np.ones(n), n)
        return

    size = int(np.clip(n // 2, *_RANDOM_POINTS))
    is_sparse = graph.has_few_pairs
    # Until a patch has room for two rows, or the random sample takes over.
    enough = n_edges / n * _THINNING / (2 * _PATCH_POINTS) if is_sparse else n / size
    thinnings = [1]
    while thinnings[-1] * _THINNING < enough:
        thinnings.append(thinnings[-1] * _THINNING)
    for thinning in thinnings:
        patches = source.patches(thinning, n_edges / n / thinning)
        ranks = sorted_distinct(np.concatenate(patches))
        shares = np.zeros(len(ranks))
        for inner in (patch[:_INNER_POINTS] for patch in patches):
            shares[np.searchsorted(ranks, inner)] += n / thinning / len(patches) / len(inner)
        sample = _sample(source, ranks, np.full(len(ranks), float(thinning)), shares, _PATCH_POINTS)
        is_last = is_sparse and thinning == thinnings[-1]
        least = 1 if is_last else max(2, len(ranks) // _INNER_POINTS)
        yield sample._replace(trusted=(least, sample.trusted[1]))
    if not is_sparse:
        yield _sample(source, *_draw(blocks, size, seed), np.ones(size), size)


def _sample(
    source: "_Points | _Graph", ranks: Array, thinning: Float64, shares: Float64, most: int
) -> Sample:
    blocks = source.blocks
    factors, offsets = np.ones(len(ranks)), np.zeros(len(ranks))
    if weights := blocks.graph.weights:
        factors = weights.factors[ranks]
        offsets = blocks.sum(_at_ranks, blocks.offsets, blocks.own_ranks, ranks)
    trusted = 1, len(ranks) // (_THINNED_CLUSTER if (thinning > 1).any() else 1)
    return Sample(source.among(ranks, most), factors, offsets, thinning, shares, trusted)


def _places(ranks: Int32, wanted: Array) -> Int32:
    """Of each among the `wanted`, which rise; or -1."""
    places = np.full(len(ranks), -1, np.int32)
    is_wanted = np.isin(ranks, wanted)
    places[is_wanted] = np.searchsorted(wanted, ranks[is_wanted])
    return places


def _at_ranks(values: Float64, ranks: Int32, wanted: Array) -> Array:
    return np.bincount(_places(ranks, wanted) + 1, values, len(wanted) + 1)[1:]


def _draw(blocks: Blocks, size: int, seed: int) -> tuple[Int32, Float64]:
    """Rising ranks and their thinning. Heavy points are likelier (Duffield et al. 2007)."""
    keys = View(_lot_by_weight, blocks.own_ranks, blocks.weights, seed)
    lowest = _lowest_of(blocks.collect(_lowest, keys, blocks.own_ranks, size + 1))
    drawn, (last_key, _) = lowest[:size], lowest[size]
    ranks = np.sort([rank for _, rank in drawn])
    weights = blocks.graph.weights.factors[ranks] if blocks.graph.weights else np.ones(size)
    with np.errstate(invalid="ignore"):
        return ranks, 1 / np.fmin(weights * last_key, 1)


def _lot_by_weight(ranks: Int32, weights: Float64, seed: int) -> Float64:
    with np.errstate(divide="ignore"):
        return lots(ranks, seed, 0) / weights


def _lowest(keys: Float64, ranks: Int32, count: int) -> list[tuple[float, int]]:
    most = np.partition(keys, count)[count] if count < len(keys) else np.inf
    some = np.flatnonzero(keys <= most)
    some = some[np.lexsort((ranks[some], keys[some]))[:count]]
    return list(zip(keys[some].tolist(), ranks[some].tolist(), strict=True))


def _lowest_of(shares: Iterable[list[tuple[float, int]]]) -> list[tuple[float, int]]:
    return sorted(itertools.chain(*shares))


def _first_points(n_points: int, count: int, seed: int) -> Int64:
    """Those from which patches grow."""
    return np.random.default_rng(seed).choice(n_points, min(count, n_points), replace=False)


def _is_kept(ranks: Int32, thinning: int, seed: int) -> Bool:
    return lots(ranks, seed, 1) * thinning < 1


class _Graph:
    """Samples of stored edges."""

    def __init__(self, blocks: Blocks, seed: int) -> None:
        if (uncut := blocks.graph.uncut).n_edges > blocks.graph.n_edges:
            blocks = blocks.with_rows(View(_read_rows, uncut, blocks.starts, blocks.stops))
        self.blocks = blocks
        self._seed = seed

    def patches(self, thinning: int, degree: float) -> list[Array]:
        """Breadth first, and best edges first."""
        blocks = self.blocks
        room = _PATCH_EDGES / np.clip(degree, _PATCH_EDGES / _WHOLE_POINTS, _RANDOM_POINTS[0])
        count = math.ceil(room / min(1 + degree, _PATCH_POINTS))
        firsts = _first_points(blocks.graph.n_points, count, self._seed)
        patches = [{first: None} for first in firsts.tolist()]  # Sets that keep their order.
        names = blocks.map(_kept_ranks, blocks.ranks, thinning, self._seed)
        targets: dict[int, Int32] = {}
        for _ in range(_MOST_STEPS):
            growing = [patch for patch in patches if len(patch) < _PATCH_POINTS]
            if not (sources := {rank for patch in growing for rank in patch} - targets.keys()):
                break
            found, rows = self._rows(np.array([*sources]), names, _PATCH_POINTS)
            for rank, ends in zip(found.tolist(), itertools.pairwise(rows.indptr), strict=True):
                targets[rank] = rows.columns[slice(*ends)]
            patches = list(_grown(patches, targets, room))
        return [np.array(list(patch)) for patch in patches]

    def among(self, ranks: Array, most: int) -> Rows:
        """Each with at `most` so many edges."""
        found, rows = self._rows(ranks, View(_places, self.blocks.ranks, ranks), most)
        if np.array_equal(found, ranks):
            return rows
        return _taken_rows(rows, np.argsort(found), np.arange(len(ranks), dtype=np.int32), most)

    def _rows(self, sources: Array, names: PerBlock[Int32], most: int) -> tuple[Int32, Rows]:
        """The `sources` in some order, and their best edges to the columns that have `names`."""
        blocks = self.blocks
        given = blocks.unweighted_rows, blocks.own_ranks, sources, names, most
        found, rows = zip(*blocks.collect(_named_edges, *given), strict=True)
        return np.concatenate(found), stacked_rows(rows) if len(rows) > 1 else rows[0]


def _grown(
    patches: list[dict[int, None]], targets: dict[int, Int32], room: float
) -> Iterator[dict[int, None]]:
    """By one step, and only as many as have `room` for their points."""
    for patch in patches:
        for rank in list(patch):
            if len(patch) < _PATCH_POINTS:
                patch |= dict.fromkeys(targets[rank][: _PATCH_POINTS - len(patch)].tolist())
        if (room := room - len(patch)) < 0:
            return
        yield patch


def _read_rows(graph: Graph, start: int, stop: int) -> Rows:
    return graph.read(start, stop)[0]


def _kept_ranks(ranks: Int32, thinning: int, seed: int) -> Int32:
    return np.where(_is_kept(ranks, thinning, seed), ranks, np.int32(-1))


def _named_edges(
    rows: Rows, ranks: Int32, sources: Array, names: Int32, most: int
) -> tuple[Int32, Rows]:
    which = np.flatnonzero(np.isin(ranks, sources))
    return ranks[which], _taken_rows(rows, which, names, most)


def _taken_rows(rows: Rows, which: Int64, names: Int32, most: int) -> Rows:
    size = np.minimum(rows.indptr[which + 1] - rows.indptr[which], most).sum()
    empty = np.empty(size, np.int32), np.empty(size, rows.values.dtype)
    taken = Rows(np.zeros(len(which) + 1, np.int64), *empty)
    copy_named_edges(rows, which, names, most, taken)
    return some_rows(taken, 0, len(which))


class _Points:
    """Samples of all pairs, from the features."""

    def __init__(self, blocks: Blocks, seed: int) -> None:
        self.blocks = blocks
        self._points = PointSet(blocks)
        self._seed = seed

    def patches(self, thinning: int, degree: float) -> list[Array]:
        points = self._points
        kept = View(_is_kept, points.ranks, thinning, self._seed)
        given = self._firsts, points.coordinates, points.ranks, kept, points.metric
        return [
            np.array([rank for _, rank in _lowest_of(shares)[:_PATCH_POINTS]])
            for shares in zip(*self.blocks.collect(_nearest, *given), strict=True)
        ]

    def among(self, ranks: Array, most: int) -> Rows:
        coordinates = self._coordinates(ranks)
        precision = self._points.store.manifest.similarity_type
        names = np.arange(len(ranks), dtype=np.int32)
        parts = (  # A few rows at a time need little working space.
            all_pairs(coordinates, some, self._points.metric, precision)
            for some in np.array_split(names, math.ceil(len(names) / _PATCH_POINTS))
        )
        return stacked_rows(
            [_taken_rows(x, np.arange(len(x.indptr) - 1), names, most) for x in parts]
        )

    @functools.cached_property
    def _firsts(self) -> Features:
        """The patches of every thinning grow from these."""
        return self._coordinates(
            _first_points(self.blocks.graph.n_points, _FEWEST_PATCHES, self._seed)
        )

    def _coordinates(self, ranks: Array) -> Features:
        return self._points.pool(View(np.isin, self._points.ranks, ranks)).coordinates


def _nearest(
    firsts: Features, coordinates: Features, ranks: Int32, is_kept: Bool, metric: Metric
) -> list[list[tuple[float, int]]]:
    others = coordinates if is_kept.all() else coordinates[is_kept]
    distances = metrics.all_squared_distances(firsts, others, metric)
    return [_lowest(each, ranks[is_kept], _PATCH_POINTS) for each in distances]
