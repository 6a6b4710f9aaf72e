"""Finding the nearest of a set of placed points, exactly.

A k-d tree or matrix products only make a shortlist, with all that their rounding leaves in doubt.
The distances themselves decide. So a query's answer depends neither on the other queries nor on the
library that multiplies.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy  # `scipy.spatial` is slow to load, and does so on first use.
import scipy.sparse

from sparseap.arrays import Array, Float64, Floats, Int32, Int64
from sparseap.errors import InputError
from sparseap.io.edges import describe_invalid, stored_entries
from sparseap.io.features import Features, PointTable, dense, is_sparse
from sparseap.kernels.distances import shortlist
from sparseap.kernels.rows import Rows
from sparseap.kernels.sorting import sort_best_first
from sparseap.options import ON_SETS, Metric
from sparseap.similarity import metrics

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

_NEAR_ZERO = 1e-3


class Shortlist(NamedTuple):
    """Of queries and points, sorted by both."""

    rows: Array
    columns: Array


class Nearest(NamedTuple):
    """(queries, count), the nearest first. Of points that are equally near, the earlier is."""

    columns: Int32
    squared: Float64


class Finder:
    def __init__(self, coordinates: Features, metric: Metric) -> None:
        self.coordinates = coordinates = (
            coordinates if is_sparse(coordinates) else np.ascontiguousarray(coordinates)
        )
        self._metric = metric
        has_few = metrics.has_few_features(coordinates)
        self._screen = _KdTree(coordinates, metric) if has_few else Products(coordinates, metric)

    def nearest(self, queries: Features, count: int) -> Nearest:
        """As many as there are, if that is fewer."""
        count = min(count, self.coordinates.shape[0])
        shape = queries.shape[0], count
        found = Nearest(np.empty(shape, np.int32), np.empty(shape))
        for tile in _tiles(shape[0] if count else 0, self._screen.height):
            some = _like(queries[tile], self.coordinates)
            rows, columns = self._screen.shortlist(some, count)
            squared = metrics.squared_distances(some, rows, self.coordinates, columns, self._metric)
            listed = Rows(np.searchsorted(rows, np.arange(some.shape[0] + 1)), columns, -squared)
            sort_best_first(listed)
            best = listed.indptr[:-1, None] + np.arange(count)
            found.columns[tile] = listed.columns[best]
            found.squared[tile] = -listed.values[best]
        return found


class Products:
    """Scores pairs in single precision: |y|^2 - 2xy, the squared distance s less the query's |x|^2.

    With d features, a score is off by at most (d + 4) 2^-24 (8 |x|^2 + 6 s). So dense points are
    first moved near the origin. The scores of Manhattan and of sets are their distances.
    """

    def __init__(self, coordinates: Features, metric: Metric) -> None:
        self.height = min(max(_TILE // max(1, coordinates.shape[0]), _FEWEST_ROWS), _MOST_ROWS)
        self._coordinates = coordinates
        self._metric = metric
        self._sets = metrics.ByFeature(coordinates) if metric in ON_SETS else None
        if self._sets or metric == "manhattan" or not coordinates.shape[0]:
            return
        terms = (
            np.diff(coordinates.indptr).max() if is_sparse(coordinates) else coordinates.shape[1]
        )
        self._error = float(terms + 4) * _ROUNDING
        self._centre = None if is_sparse(coordinates) else _middle(coordinates)
        moved = coordinates if self._centre is None else coordinates - self._centre
        self._scale = 2.0 ** -int(np.frexp(max(moved.max(), -moved.min(), 1e-150))[1])
        factors = _scaled(moved, -2 * self._scale)
        self._bias = (metrics.squared_norms(factors) / 4).astype(np.float32)
        self._factors: Any = metrics.ByFeature(factors) if is_sparse(factors) else factors.T

    def shortlist(self, queries: Features, count: int) -> Shortlist:
        """It has the `count` nearest to each query."""
        scores, norms, error = self._scores(queries)
        return Shortlist(
            *shortlist(scores, count, 30 * error * norms + _TINY * bool(error), 13 * error)
        )

    def within(self, queries: Features, limits: Float64) -> Iterator[Shortlist]:
        """They have all pairs whose squared distance is below the query's limit."""
        for tile in _tiles(len(limits), self.height):
            scores, norms, error = self._scores(_like(queries[tile], self._coordinates))
            reach = limits[tile] * (self._scale**2 if error else 1)
            reach = reach * (_TIE + 7 * error) - norms * (1 - 9 * error) + _TINY * bool(error)
            rows, columns = np.nonzero(scores <= reach[:, None])
            yield Shortlist(rows + tile.start, columns)

    def _scores(self, queries: Features) -> tuple[Floats, Float64, float]:
        """Also each query's |x|^2, and the error as a share of that."""
        if self._sets:
            return self._sets.distances(queries, self._metric), np.zeros(queries.shape[0]), 0.0
        if self._metric == "manhattan":
            squared = metrics.all_squared_distances(queries, self._coordinates, self._metric)
            return squared, np.zeros(len(squared)), 0.0
        moved = queries if self._centre is None else queries - self._centre
        scaled = _scaled(moved, self._scale)
        norms = metrics.squared_norms(scaled)
        scores = self._factors.products(scaled) if is_sparse(scaled) else scaled @ self._factors
        scores += self._bias
        return scores, norms, self._error


class _KdTree:
    height = _MOST_ROWS

    def __init__(self, coordinates: Floats, metric: Metric) -> None:
        self._tree: Any = scipy.spatial.KDTree(coordinates)
        self._norm = 1 if metric == "manhattan" else 2

    def shortlist(self, queries: Floats, count: int) -> Shortlist:
        """Where the next is as near as the last, it asks again for more."""
        size = self._tree.n
        most = min(count + _MOST_TIES, size)
        open_rows = np.arange(len(queries))
        keys = []
        wanted = min(count + 1, size)
        while len(open_rows):
            ranks = np.arange(1, wanted + 1)
            distances, columns = self._tree.query(queries[open_rows], ranks, p=self._norm)
            is_listed = distances <= _TIE * distances[:, [count - 1]]
            is_open = is_listed[:, -1] & (wanted < most)
            keys.append((open_rows[:, None] * size + columns)[is_listed & ~is_open[:, None]])
            open_rows = open_rows[is_open]
            wanted = min(2 * wanted, most)
        rows, columns = np.divmod(np.sort(np.concatenate(keys)), size)
        return Shortlist(rows, columns.astype(np.int32))


def pairs_within(
    queries: Features, limits: Float64, coordinates: Features, metric: Metric
) -> Iterator[Shortlist]:
    """They have all pairs whose squared distance is below the query's limit, and a few more.

    With few features, a run of `coordinates` is skipped for the queries that are too far from its
    box.
    """
    for run in _tiles(coordinates.shape[0], _RUN):
        some = coordinates[run]
        near = np.arange(len(limits))
        if metrics.has_few_features(coordinates):
            corners = np.clip(queries, some.min(axis=0), some.max(axis=0))
            near = near[
                metrics.squared_distances(queries, near, corners, near, metric) <= _TIE * limits
            ]
        asking = queries if len(near) == len(limits) else queries[near]
        for rows, columns in Products(some, metric).within(asking, limits[near]):
            yield Shortlist(near[rows], columns + run.start)


def nearest_exemplars(
    points: PointTable, exemplars: PointTable, metric: Metric
) -> tuple[Int32, Float64]:
    """For each point, the row of its best exemplar and its similarity to that."""
    coordinates, centres = (
        metrics.coordinates_of(each.features, each.ids, metric) for each in (points, exemplars)
    )
    columns, squared = Finder(centres, metric).nearest(coordinates, 1)
    return columns[:, 0], metrics.similarities(squared[:, 0], metric)


def effort(coordinates: Features, metric: Metric) -> int:
    """To compare a query with all these points, in the multiplications of a matrix product."""
    for_pairs = coordinates.shape[0] * (_SPARSE_EFFORT if is_sparse(coordinates) else _DENSE_EFFORT)
    return int(for_pairs + coordinates.size * (_SLOW if metric == "manhattan" else 1))


def _tiles(n: int, height: int) -> Iterator[slice]:
    return (slice(start, start + height) for start in range(0, n, height))


def _like(queries: Features, coordinates: Features) -> Features:
    """New points may come in another form than those that they are compared with."""
    return (
        type(coordinates)(queries)
        if is_sparse(coordinates)
        else np.ascontiguousarray(dense(queries))
    )


def _middle(coordinates: Floats) -> Floats:
    """Unlike the mean, it stays among the points if one is far off."""
    sample = np.sort(coordinates[:: -(-len(coordinates) // 31)], axis=0)
    middle: Floats = sample[len(sample) // 2]
    return middle


def _scaled(moved: Features, factor: float) -> Features:
    """A point that has to be clipped gets a norm so large that all pairs are in doubt."""
    precision = moved.dtype if 1 / _CLIP < abs(factor) < _CLIP else np.float64
    scaled = moved.astype(precision, copy=False) * factor
    values = scaled.data if is_sparse(scaled) else scaled
    np.clip(values, -_CLIP, _CLIP, out=values)
    return scaled.astype(np.float32, copy=False)


def is_neighbor_distances(matrix: Any) -> bool:
    """Whether this is what scikit-learn's neighbour transformers make of the points they fitted.

    Each row rises from the point itself, or a copy. With many features, rounding leaves that
    distance a little above zero.
    """
    if not isinstance(matrix, scipy.sparse.csr_array | scipy.sparse.csr_matrix) or matrix.ndim != 2:
        return False
    (n, width) = matrix.shape
    starts = matrix.indptr[:-1]
    if n != width or matrix.nnz <= n or np.any(np.diff(matrix.indptr) < 1):
        return False
    values = matrix.data[: matrix.nnz]
    rises = values[1:] >= values[:-1]
    rises[starts[1:] - 1] = True
    firsts = values[starts]
    is_itself = (matrix.indices[starts] == np.arange(n)) | (firsts <= _NEAR_ZERO * values.max())
    return bool(rises.all() and firsts.min() >= 0 and is_itself.all())


def best_columns(matrix: Any, allowed: Int64) -> tuple[Int64, Float64]:
    """Each row's best among the `allowed` columns, which rise, and its value; or -1 and NaN."""
    if scipy.sparse.issparse(matrix):
        rows, columns, values = stored_entries(matrix)
        wanted = np.isin(columns, allowed)
        rows = rows[wanted]
        columns = columns[wanted]
        values = values[wanted].astype(float)
    else:
        places = np.argmax(matrix[:, allowed], axis=1)  # NaN wins, and is refused below.
        rows = np.arange(len(matrix))
        columns = allowed[places]
        values = matrix[rows, columns].astype(float)
    for e in np.flatnonzero(~(values < np.inf))[:1]:
        raise InputError(describe_invalid(rows[e], columns[e], values[e]))
    order = np.lexsort((columns, -values, rows))
    order = order[values[order] > -np.inf]
    served, firsts = np.unique(rows[order], return_index=True)
    best = np.full(matrix.shape[0], -1)
    found = np.full(matrix.shape[0], np.nan)
    best[served] = columns[order[firsts]]
    found[served] = values[order[firsts]]
    return best, found
