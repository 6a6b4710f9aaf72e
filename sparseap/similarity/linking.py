"""Rows of edges from points to their nearest candidates.

Neighbours alone cap the size of a cluster, since a member needs an edge to its exemplar. Far links
lift the cap: each point is also linked to its nearest among every 4th point, every 16th, and so on.
Clusters of any size then have a few candidates that all their members reach.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # `scipy.spatial` is slow to load, and does so on first use.
import scipy.sparse

from sparseap.arrays import Array, Bool, Float64, Floats, Int32, Int64, inverse
from sparseap.io.features import Features, PointTable, are_sets, dense, is_sparse, narrowed, stacked
from sparseap.io.graph import Points, count_chunks, evenly
from sparseap.io.store import Chunk
from sparseap.kernels.hashing import hash_spans
from sparseap.kernels.rows import Rows
from sparseap.kernels.sorting import sort_best_first
from sparseap.options import Metric, PointOptions
from sparseap.similarity import metrics
from sparseap.similarity.nearest import Finder
from sparseap.similarity.projection import SURPLUS

THINNING = 4
FAR_LINKS = 8

_CHUNK_TERMS = 1 << 22
"""With many features, even a chunk with few edges takes long. It has about so many features."""


WIDE_STRIDE = THINNING**4
"""Samples this thin have too few points nearby, and are searched whole."""

_SMALLEST_CELL = 256
_SAMPLED_PER_CELL = 32
_SMALLEST_SAMPLE = 4096
_STEPS = 8
_SEARCHED_CELLS = 32
_SEARCHED_PER_NEIGHBOR = 64
"""A cell is compared with as many points as the larger of these two comes to."""
_VOTES = 8


class Pool(NamedTuple):
    """Points that others may be linked to."""

    coordinates: Features
    rank: Int32
    position: Int32
    """In the store."""

    def take(self, which: Array | slice) -> "Pool":
        return Pool._make(each[which] for each in self)

    @staticmethod
    def joined(pools: Sequence["Pool"]) -> "Pool":
        return Pool._make(map(stacked, zip(*pools, strict=True)))


class PointLinks(NamedTuple):
    """(points, count): some candidates of each point."""

    rank: Int32
    position: Int32
    similarity: Float64


class Linker:
    """Links points to their `count` nearest in a pool, apart from themselves."""

    def __init__(self, pool: Pool, metric: Metric, count: int) -> None:
        self._pool = pool
        self._metric = metric
        self._count = count
        self._finder = Finder(pool.coordinates, metric)

    def links(self, coordinates: Features, ranks: Int32) -> PointLinks:
        """The nearest first. One place more than `count` allows for the point's own rank."""
        columns, squared = self._finder.nearest(coordinates, self._count + 1)
        rank = self._pool.rank[columns]
        if rank.shape[1] > self._count:
            is_absent = (rank != ranks[:, None]).all(axis=1)
            rank[is_absent, -1] = ranks[is_absent]
        return PointLinks(
            rank, self._pool.position[columns], metrics.similarities(squared, self._metric)
        )


def links_to(pool: Pool, columns: Array, coordinates: Features, metric: Metric) -> PointLinks:
    """From each of `coordinates` to the points of `pool` in its row of `columns`, in that order."""
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    squared = metrics.squared_distances(
        coordinates, rows, pool.coordinates, columns.ravel(), metric
    ).reshape(columns.shape)
    return PointLinks(
        pool.rank[columns], pool.position[columns], metrics.similarities(squared, metric)
    )


def far_linkers(sample: Pool, metric: Metric) -> Iterator[Linker]:
    """For `sample`, and for ever thinner ones."""
    yield Linker(sample, metric, FAR_LINKS)
    if len(sample.rank) > FAR_LINKS:
        yield from far_linkers(sample.take(np.s_[::THINNING]), metric)


def as_rows(ranks: Int32, *found: PointLinks, precision: type = np.float64) -> Rows:
    """Best first, with positions for columns. Repeats and the points themselves are left out."""
    joined = PointLinks._make(map(np.hstack, zip(*found, strict=True)))
    by_rank = np.argsort(joined.rank, axis=1)
    rank, position, similarity = (np.take_along_axis(each, by_rank, 1) for each in joined)
    keep = rank != ranks[:, None]
    keep[:, 1:] &= rank[:, 1:] != rank[:, :-1]
    indptr = np.append(0, np.cumsum(keep.sum(axis=1)))
    rows = Rows(indptr, position[keep], similarity[keep].astype(precision))
    sort_best_first(rows)
    return rows


def all_pairs(coordinates: Features, which: Array, metric: Metric, precision: Any) -> Rows:
    """From some of the points to all the others, best first."""
    squared = metrics.all_squared_distances(coordinates[which], coordinates, metric)
    columns = np.arange(coordinates.shape[0], dtype=np.int32)
    is_edge = columns != which[:, None]
    rows = Rows(
        np.arange(len(which) + 1) * (len(columns) - 1),
        np.broadcast_to(columns, squared.shape)[is_edge],
        metrics.similarities(squared[is_edge], metric).astype(precision),
    )
    sort_best_first(rows)
    return rows


def arrange(coordinates: Features) -> tuple[Int64, Int64]:
    """An order that keeps neighbours together, and where in it each distinct point first stands.

    Of equal points only the first is a candidate, or they would be each other's only ones. And a
    sample along this order is spread evenly.
    """
    firsts, copy_of = np.unique(_hashes(coordinates), return_index=True, return_inverse=True)[1:]
    leaves = near_together(coordinates, firsts)
    leaf = inverse(leaves)[copy_of]
    order = np.argsort(leaf, kind="stable")
    return order, np.searchsorted(leaf[order], np.arange(len(firsts)))


def near_together(coordinates: Features, which: Array | slice = np.s_[:]) -> Int32:
    """The order of a k-d tree. Of many features, it sees a few random sums."""
    if are_sets(coordinates):
        coordinates = narrowed(coordinates)[1].astype(np.float32)
    if not metrics.has_few_features(coordinates):
        random = np.random.default_rng(0)
        sample = coordinates[random.integers(coordinates.shape[0], size=2 * metrics.FEW_FEATURES)]
        # Differences between points lie along the directions in which the points vary most.
        directions = sample[::2] - sample[1::2]
        # Unlike a matrix product, these round alike on every machine.
        if is_sparse(coordinates):
            coordinates = dense(coordinates @ directions.T)
        else:
            coordinates = np.einsum("ij,kj->ik", coordinates, directions)
    order: Int32 = scipy.spatial.KDTree(coordinates[which]).indices.astype(np.int32)
    return order


def _hashes(coordinates: Features) -> Int64:
    if not is_sparse(coordinates):
        offsets = np.arange(len(coordinates) + 1) * coordinates[0].nbytes
        return _hash_bytes(coordinates, offsets)
    entries = np.column_stack([coordinates.indices, coordinates.data])
    return _hash_bytes(entries, coordinates.indptr * np.int64(2 * entries.itemsize))


def _hash_bytes(array: Array, offsets: Int64) -> Int64:
    """Read-only, as those of ids are, so that the kernel is compiled once."""
    data = array.view(np.uint8).ravel()
    data.flags.writeable = offsets.flags.writeable = False
    return hash_spans(data, offsets)


class PointGraph:
    """Arrays with an entry per point are in the table's order, until `chunk` takes the store's."""

    def __init__(
        self, table: PointTable, options: PointOptions, is_candidate: Bool | None = None
    ) -> None:
        """With no `neighbors`, all pairs. Otherwise edges lead only to candidates."""
        self._table = table
        self._metric = metric = options.metric
        self._precision = metrics.precision(table.features)
        self._coordinates = metrics.coordinates_of(table.features, table.ids, metric)
        self._order = np.arange(len(table.ids), dtype=np.int32)
        self._linkers: list[Linker] = []
        self._width = len(table.ids)
        if options.neighbors is None:
            return
        order, firsts = arrange(self._coordinates)
        self._order = order.astype(np.int32)
        if is_candidate is not None:  # Of equal points, the first that can be an exemplar.
            allowed = np.flatnonzero(is_candidate[order])
            firsts = allowed[
                np.unique(np.searchsorted(firsts, allowed, "right"), return_index=True)[1]
            ]
        ranks = self._order[firsts]
        pool = Pool(self._coordinates[ranks], ranks, firsts.astype(np.int32))
        self._linkers = [Linker(pool, metric, options.neighbors)]
        if options.far:
            self._linkers += far_linkers(pool.take(np.s_[::THINNING]), metric)
        self._width = options.neighbors + FAR_LINKS * (len(self._linkers) - 1)

    def boundaries(self) -> list[int]:
        n = len(self._order)
        by_features = 2 * round(self._coordinates.size / _CHUNK_TERMS)
        return evenly(n, max(count_chunks(n, n * self._width), by_features))

    def chunk(self, start: int, stop: int) -> Chunk:
        ranks = self._order[start:stop]
        table = self._table
        if self._linkers:
            rows = self._nearest(ranks)
        else:
            rows = all_pairs(self._coordinates, ranks, self._metric, self._precision)
        points = Points(ranks, np.full(len(ranks), np.nan), np.zeros(len(ranks)))
        return Chunk(start, rows, points, table.ids.take(ranks), features=table.features[ranks])

    def _nearest(self, ranks: Int32) -> Rows:
        coordinates = self._coordinates[ranks]
        found = (linker.links(coordinates, ranks) for linker in self._linkers)
        return as_rows(ranks, *found, precision=self._precision)


# An approximate search: the points are divided into *cells* by k-means, and those of each cell are
# searched for exactly, but only among the cells that lie nearest to them.


class Cell(NamedTuple):
    points: Pool
    turn: Int32
    """Counts the distinct points along the order, so a sample has its multiples. A copy has -1."""
    projected: Floats | None
    """If the search goes along a few axes. The centres are then projected too."""


def count_cells(n_points: int) -> int:
    """With the root of the points, finding a point's cell costs about as much as searching."""
    return max(1, min(n_points // _SMALLEST_CELL, 2 * math.isqrt(n_points)))


def sample_rows(n_points: int, seed: int) -> Int64:
    """Enough to find the cells, rising."""
    size = min(n_points, max(_SAMPLED_PER_CELL * count_cells(n_points), _SMALLEST_SAMPLE))
    return np.sort(np.random.default_rng(seed).choice(n_points, size, replace=False))


def find_centres(sample: Floats, count: int, metric: Metric) -> tuple[Floats, Int64]:
    """Of at most `count` cells, with neighbours together, and how much of `sample` each has."""
    centres = sample[:: max(1, len(sample) // count)][:count]
    for _ in range(_STEPS):
        found = cells_of(sample, centres, metric)
        _, cells, sizes = np.unique(found, return_inverse=True, return_counts=True)
        weights = 1 / sizes[cells], (cells, np.arange(len(cells)))
        centres = (scipy.sparse.csr_array(weights) @ sample).astype(sample.dtype)
    centres = centres[near_together(centres)]
    used, sizes = np.unique(cells_of(sample, centres, metric), return_counts=True)
    return centres[used], sizes


def cells_of(coordinates: Floats, centres: Floats, metric: Metric) -> Int32:
    return Finder(centres, metric).nearest(coordinates, 1).columns[:, 0]


class CellSearch:
    """`sizes` counts each cell's distinct points. `wide` has the far links beyond nearby cells."""

    def __init__(
        self, centres: Floats, sizes: Int64, wide: list[Linker], options: PointOptions
    ) -> None:
        assert options.neighbors
        self._centres = Finder(centres, options.metric)
        self._sizes = sizes
        self._wide = wide
        self._metric = options.metric
        self._neighbors = options.neighbors
        self._far = options.far
        self._enough = max(
            _SEARCHED_CELLS * sizes.mean(), _SEARCHED_PER_NEIGHBOR * options.neighbors
        )

    def rows(self, number: int, read: Callable[[int], Cell], precision: type) -> Rows:
        own = read(number)
        coordinates, ranks, _ = own.points
        searched = coordinates if own.projected is None else own.projected
        points, turns, projected = zip(*map(read, self._nearby(number, searched)), strict=True)
        turn = np.concatenate(turns)
        pool = Cell(
            Pool.joined(points), turn, None if own.projected is None else stacked(projected)
        )
        found = [self._links(own, pool, turn >= 0, self._neighbors)]
        stride = THINNING
        while self._far and stride < WIDE_STRIDE:
            found.append(self._links(own, pool, turn % stride == 0, FAR_LINKS))
            stride *= THINNING
        found += (linker.links(coordinates, ranks) for linker in self._wide)
        return as_rows(ranks, *found, precision=precision)

    def _links(self, own: Cell, pool: Cell, wanted: Bool, count: int) -> PointLinks:
        coordinates, ranks, _ = own.points
        if pool.projected is None:
            some = pool.points if wanted.all() else pool.points.take(wanted)
            return Linker(some, self._metric, count).links(coordinates, ranks)
        finder = Finder(pool.projected[wanted], self._metric)
        listed = np.flatnonzero(wanted)[finder.nearest(own.projected, SURPLUS * count + 1).columns]
        links = links_to(pool.points, np.sort(listed), coordinates, self._metric)
        links.similarity[links.rank == ranks[:, None]] = -np.inf
        best = np.argsort(-links.similarity, kind="stable")[:, :count]
        return PointLinks._make(np.take_along_axis(each, best, 1) for each in links)

    def _nearby(self, number: int, coordinates: Floats) -> list[int]:
        """Each point votes for the cells nearest to it. Those with no votes follow by distance."""
        n_cells = len(self._sizes)
        chosen = self._centres.nearest(coordinates, _VOTES).columns
        weights = np.broadcast_to(1 / np.arange(1, chosen.shape[1] + 1), chosen.shape)
        votes = np.bincount(chosen.ravel(), weights.ravel(), n_cells)
        votes[number] = np.inf
        around = self._centres.nearest(self._centres.coordinates[[number]], n_cells).columns[0]
        order = around[np.argsort(-votes[around], kind="stable")]
        return sorted(
            map(int, order[: 1 + np.searchsorted(np.cumsum(self._sizes[order]), self._enough)])
        )
