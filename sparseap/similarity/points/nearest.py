"""Finding the nearest of a set of placed points, exactly.

A k-d tree or matrix products only make a shortlist, with all that their rounding leaves in doubt.
The gaps themselves decide. So a query's answer depends neither on the other queries nor on the
library that multiplies.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy  # `scipy.spatial` is slow to load, and does so on first use.

from sparseap.arrays import Array, Float64, Floats, Int32
from sparseap.io.features import Features, Table, dense, is_sparse
from sparseap.kernels.distances import shortlist
from sparseap.kernels.rows import Rows
from sparseap.kernels.sorting import sort_best_first
from sparseap.options import Metric
from sparseap.similarity.points import metrics

_TILE = 1 << 22
"""So many scores are held at a time."""
_RUN = 1024
_FEWEST_ROWS = 64
_MOST_ROWS = 4096
_ROUNDING = 2.0**-24
_CLIP = 1e15
_TINY = 1e-30
"""Scaled features are clipped so that no product overflows, and smaller products may vanish."""
_TIE = 1 + 1e-12
_MOST_TIES = 256
"""Among more, a tree chooses in its own way, though always alike."""
_DENSE_EFFORT = 32
_SPARSE_EFFORT = 500
"""For each pair, whatever its features."""
_SLOW = 16


class Shortlist(NamedTuple):
    """Of queries and points, sorted by both."""

    rows: Array
    columns: Array


class Nearest(NamedTuple):
    """(queries, count), the nearest first. Of points that are equally near, the earlier is."""

    columns: Int32
    gaps: Float64


class Finder:
    def __init__(self, places: Features, metric: Metric) -> None:
        self.places = places = places if is_sparse(places) else np.ascontiguousarray(places)
        self._metric = metric
        has_few = places.shape[1] <= metrics.FEW_FEATURES
        self._screen = _KdTree(places, metric) if has_few else Products(places, metric)

    def nearest(self, queries: Features, count: int) -> Nearest:
        """As many as there are, if that is fewer."""
        count = min(count, self.places.shape[0])
        shape = queries.shape[0], count
        found = Nearest(np.empty(shape, np.int32), np.empty(shape))
        for tile in _tiles(shape[0] if count else 0, self._screen.height):
            some = _like(queries[tile], self.places)
            rows, columns = self._screen.shortlist(some, count)
            gaps = metrics.gaps(some, rows, self.places, columns, self._metric)
            listed = Rows(np.searchsorted(rows, np.arange(some.shape[0] + 1)), columns, -gaps)
            sort_best_first(listed)
            best = listed.indptr[:-1, None] + np.arange(count)
            found.columns[tile] = listed.columns[best]
            found.gaps[tile] = -listed.values[best]
        return found


class Products:
    """Scores pairs in single precision: |y|^2 - 2xy, which is the gap less the query's |x|^2.

    With d features, a score is off by at most (d + 4) 2^-24 (8 |x|^2 + 6 gap). So dense points are
    first moved near the origin. Manhattan has no such product, and its scores are its gaps.
    """

    def __init__(self, places: Features, metric: Metric) -> None:
        self.height = min(max(_TILE // max(1, places.shape[0]), _FEWEST_ROWS), _MOST_ROWS)
        self._places = places
        self._metric = metric
        if metric == "manhattan" or not places.shape[0]:
            return
        terms = np.diff(places.indptr).max() if is_sparse(places) else places.shape[1]
        self._error = float(terms + 4) * _ROUNDING
        self._centre = None if is_sparse(places) else _middle(places)
        moved = places if self._centre is None else places - self._centre
        self._scale = 2.0 ** -int(np.frexp(max(moved.max(), -moved.min(), 1e-150))[1])
        factors = _scaled(moved, -2 * self._scale)
        self._bias = (metrics.squared_norms(factors) / 4).astype(np.float32)
        self._factors = factors.T.tocsr() if is_sparse(factors) else factors.T

    def shortlist(self, queries: Features, count: int) -> Shortlist:
        """It has the `count` nearest to each query."""
        scores, norms, error = self._scores(queries)
        return Shortlist(
            *shortlist(scores, count, 30 * error * norms + _TINY * bool(error), 13 * error)
        )

    def within(self, queries: Features, limits: Float64) -> Iterator[Shortlist]:
        """They have all pairs whose gap is below the query's limit."""
        for tile in _tiles(len(limits), self.height):
            scores, norms, error = self._scores(_like(queries[tile], self._places))
            reach = limits[tile] * (self._scale**2 if error else 1)
            reach = reach * (_TIE + 7 * error) - norms * (1 - 9 * error) + _TINY * bool(error)
            rows, columns = np.nonzero(scores <= reach[:, None])
            yield Shortlist(rows + tile.start, columns)

    def _scores(self, queries: Features) -> tuple[Floats, Float64, float]:
        """Also each query's |x|^2, and the error as a share of that."""
        if self._metric == "manhattan":
            gaps = metrics.all_gaps(queries, self._places, self._metric)
            return gaps, np.zeros(len(gaps)), 0.0
        moved = queries if self._centre is None else queries - self._centre
        scaled = _scaled(moved, self._scale)
        norms = metrics.squared_norms(scaled)
        scores = dense(scaled @ self._factors)
        scores += self._bias
        return scores, norms, self._error


class _KdTree:
    height = _MOST_ROWS

    def __init__(self, places: Floats, metric: Metric) -> None:
        self._tree: Any = scipy.spatial.KDTree(places)
        self._norm = 1 if metric == "manhattan" else 2

    def shortlist(self, queries: Floats, count: int) -> Shortlist:
        """Where the next is as near as the last, it asks again for more."""
        size = self._tree.n
        most = min(count + _MOST_TIES, size)
        open_rows = np.arange(len(queries))
        keys = []
        wanted = min(count + 1, size)
        while len(open_rows):
            places = np.arange(1, wanted + 1)
            distances, columns = self._tree.query(queries[open_rows], places, p=self._norm)
            is_listed = distances <= _TIE * distances[:, [count - 1]]
            is_open = is_listed[:, -1] & (wanted < most)
            keys.append((open_rows[:, None] * size + columns)[is_listed & ~is_open[:, None]])
            open_rows = open_rows[is_open]
            wanted = min(2 * wanted, most)
        rows, columns = np.divmod(np.sort(np.concatenate(keys)), size)
        return Shortlist(rows, columns.astype(np.int32))


def pairs_within(
    queries: Features, limits: Float64, places: Features, metric: Metric
) -> Iterator[Shortlist]:
    """They have all pairs whose gap is below the query's limit, and a few more.

    With few features, a run of `places` is skipped for the queries that are too far from its box.
    """
    for run in _tiles(places.shape[0], _RUN):
        some = places[run]
        near = np.arange(len(limits))
        if places.shape[1] <= metrics.FEW_FEATURES:
            corners = np.clip(queries, some.min(axis=0), some.max(axis=0))
            near = near[metrics.gaps(queries, near, corners, near, metric) <= _TIE * limits]
        asking = queries if len(near) == len(limits) else queries[near]
        for rows, columns in Products(some, metric).within(asking, limits[near]):
            yield Shortlist(near[rows], columns + run.start)


def nearest_exemplars(points: Table, exemplars: Table, metric: Metric) -> tuple[Int32, Float64]:
    """For each point, the row of its best exemplar and its similarity to that."""
    places, centres = (
        metrics.place(each.features, each.ids, metric) for each in (points, exemplars)
    )
    columns, gaps = Finder(centres, metric).nearest(places, 1)
    return columns[:, 0], metrics.similarities(gaps[:, 0], metric)


def effort(places: Features, metric: Metric) -> int:
    """To compare a query with all `places`, in the multiplications of a dense matrix product."""
    for_pairs = places.shape[0] * (_SPARSE_EFFORT if is_sparse(places) else _DENSE_EFFORT)
    return int(for_pairs + places.size * (_SLOW if metric == "manhattan" else 1))


def _tiles(n: int, height: int) -> Iterator[slice]:
    return (slice(start, start + height) for start in range(0, n, height))


def _like(queries: Features, places: Features) -> Features:
    """New points may come in another form than those that they are compared with."""
    return type(places)(queries) if is_sparse(places) else np.ascontiguousarray(dense(queries))


def _middle(places: Floats) -> Floats:
    """Unlike the mean, it stays among the points if one is far off."""
    sample = np.sort(places[:: -(-len(places) // 31)], axis=0)
    middle: Floats = sample[len(sample) // 2]
    return middle


def _scaled(moved: Features, factor: float) -> Features:
    """A point that has to be clipped gets a norm so large that all pairs are in doubt."""
    precision = moved.dtype if 1 / _CLIP < abs(factor) < _CLIP else np.float64
    scaled = moved.astype(precision, copy=False) * factor
    values = scaled.data if is_sparse(scaled) else scaled
    np.clip(values, -_CLIP, _CLIP, out=values)
    return scaled.astype(np.float32, copy=False)
