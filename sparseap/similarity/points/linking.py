"""Rows of edges from points to their nearest candidates.

Neighbours alone cap the size of a cluster, since a member needs an edge to its exemplar. Far links
lift the cap: each point is also linked to its nearest among every 4th point, every 16th, and so on.
Clusters of any size then have a few candidates that all their members reach.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # `scipy.spatial` is slow to load, and does so on first use.

from sparseap.arrays import Array, Float64, Int32, Int64
from sparseap.io.features import Features, dense, is_sparse, stacked
from sparseap.kernels.hashing import hash_spans
from sparseap.kernels.rows import Rows
from sparseap.kernels.sorting import sort_best_first
from sparseap.options import Metric
from sparseap.partition.order import inverse
from sparseap.similarity.points import metrics
from sparseap.similarity.points.nearest import Finder

THINNING = 4
FAR_LINKS = 8


class Pool(NamedTuple):
    """Points that others may be linked to."""

    places: Features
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
        self._finder = Finder(pool.places, metric)

    def links(self, places: Features, ranks: Int32) -> PointLinks:
        """The nearest first. One place more than `count` allows for the point's own rank."""
        columns, gaps = self._finder.nearest(places, self._count + 1)
        rank = self._pool.rank[columns]
        if rank.shape[1] > self._count:
            is_absent = (rank != ranks[:, None]).all(axis=1)
            rank[is_absent, -1] = ranks[is_absent]
        return PointLinks(
            rank, self._pool.position[columns], metrics.similarities(gaps, self._metric)
        )


def links_to(pool: Pool, columns: Array, places: Features, metric: Metric) -> PointLinks:
    """From each of `places` to the points of `pool` in its row of `columns`, in that order."""
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    gaps = metrics.gaps(places, rows, pool.places, columns.ravel(), metric).reshape(columns.shape)
    return PointLinks(
        pool.rank[columns], pool.position[columns], metrics.similarities(gaps, metric)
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


def arrange(places: Features) -> tuple[Int64, Int64]:
    """An order that keeps neighbours together, and where in it each distinct point first stands.

    Of equal points only the first is a candidate, or they would be each other's only ones. And a
    sample along this order is spread evenly.
    """
    firsts, copy_of = np.unique(_hashes(places), return_index=True, return_inverse=True)[1:]
    leaves = near_together(places, firsts)
    leaf = inverse(leaves)[copy_of]
    order = np.argsort(leaf, kind="stable")
    return order, np.searchsorted(leaf[order], np.arange(len(firsts)))


def near_together(places: Features, which: Array | slice = np.s_[:]) -> Int32:
    """The order of a k-d tree. Of many features, it sees a few random sums."""
    if places.shape[1] > metrics.FEW_FEATURES:
        random = np.random.default_rng(0)
        sample = places[random.integers(places.shape[0], size=2 * metrics.FEW_FEATURES)]
        # Differences between points lie along the directions in which the points vary most.
        directions = sample[::2] - sample[1::2]
        # Unlike a matrix product, these round alike on every machine.
        if is_sparse(places):
            places = dense(places @ directions.T)
        else:
            places = np.einsum("ij,kj->ik", places, directions)
    order: Int32 = scipy.spatial.KDTree(places[which]).indices.astype(np.int32)
    return order


def _hashes(places: Features) -> Int64:
    if not is_sparse(places):
        offsets = np.arange(len(places) + 1) * places[0].nbytes
        return _hash_bytes(places, offsets)
    entries = np.column_stack([places.indices, places.data])
    return _hash_bytes(entries, places.indptr * np.int64(16))


def _hash_bytes(array: Array, offsets: Int64) -> Int64:
    """Read-only, as those of ids are, so that the kernel is compiled once."""
    data = array.view(np.uint8).ravel()
    data.flags.writeable = offsets.flags.writeable = False
    return hash_spans(data, offsets)
