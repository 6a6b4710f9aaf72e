"""Metrics, and what a sample of the points says of all pairs.

Each gives the points coordinates such that the nearest by a straight line are its own nearest.
Searches compare the squared distances between those coordinates. Manhattan keeps its own norm, and
sets their own measures, whose distances stand in for the squares. A similarity is minus the
distance.
"""

from typing import Any

import numpy as np
import scipy.sparse

from sparseap.arrays import Array, Bool, Float32, Float64, Floats, Int32, Int64
from sparseap.errors import InputError
from sparseap.io.features import Features, PointTable, are_sets, is_sparse, narrowed
from sparseap.io.graph import QUANTILES, Space
from sparseap.kernels.distances import pair_distances, sparse_pair_distances
from sparseap.kernels.rows import Rows, filtered
from sparseap.kernels.sparse import add_products, count_shared
from sparseap.options import ON_SETS, Metric, PointOptions

EARTH_KM = 6371.0
FEW_FEATURES = 8
"""With more, a k-d tree may have to visit most points, and products are faster."""
AS_GIVEN = "sqeuclidean", "euclidean", "manhattan"
"""The metrics that leave the points where they are."""

_LARGEST = 1e140
"""Sums of squares over all points stay finite."""
_LARGEST_SINGLE = 1e15

_CACHED_BYTES = 1 << 18
"""Of the points that all others are compared with at a time."""

_MOST_PAIRS = 1 << 19
_MOST_TERMS = 1 << 26
_FEWEST_PAIRS = 1 << 16


def coordinates_of(features: Features, ids: Any, metric: Metric) -> Features:
    """They stay in single precision where that loses nothing. `ids` are for errors."""
    if metric in ON_SETS:
        return features
    if is_sparse(features) and features.shape[1] <= FEW_FEATURES:
        features = features.toarray()
    sizes = _sizes(features)
    _refuse(ids, sizes > _LARGEST, f"has a feature beyond {_LARGEST:g}")
    if metric == "haversine":
        return _on_sphere(features, ids)
    if metric == "correlation":
        features = _centred(features, ids)
        sizes = _sizes(features)
    if metric not in AS_GIVEN:
        _refuse(ids, sizes == 0, "is zero throughout, so it has no cosine: leave it out")
        features = _divided(features, sizes)
        features = _divided(features, np.sqrt(squared_norms(features)))
    if is_sparse(features):
        return features.astype(np.float64)
    single = features.dtype == np.float32 and sizes.max(initial=0) < _LARGEST_SINGLE
    # No negative zeros: equal points have equal bits.
    return np.add(features, 0, dtype=np.float32 if single else np.float64, order="C")


def has_few_features(coordinates: Features) -> bool:
    return not is_sparse(coordinates) and coordinates.shape[1] <= FEW_FEATURES


def precision(features: Features) -> type[np.floating[Any]]:
    """For a store's similarities: that of the features, if their squares fit."""
    single = features.dtype == np.float32 and _sizes(features).max() < _LARGEST_SINGLE
    return np.float32 if single else np.float64


def squared_distances(
    one: Features, rows: Array, other: Features, columns: Array, metric: Metric
) -> Float64:
    """Of pairs of placed points. The result for a pair does not depend on the others."""
    pairs: list[Int32] = [np.ascontiguousarray(each, np.int32) for each in (rows, columns)]
    if metric in ON_SETS:
        shared = np.empty(len(rows))
        count_shared(_elements(one), pairs[0], _elements(other), pairs[1], shared)
        sizes = _lengths(one, pairs[0]) + _lengths(other, pairs[1])
        return between_sets(sizes, shared, metric)
    square = metric != "manhattan"
    if not (is_sparse(one) or is_sparse(other)):
        return pair_distances(one, pairs[0], other, pairs[1], square)
    return sparse_pair_distances(_rows(one), pairs[0], _rows(other), pairs[1], one.shape[1], square)


def all_squared_distances(one: Features, other: Features, metric: Metric) -> Float64:
    """With a row for each point of `one`."""
    if metric in ON_SETS:
        return ByFeature(other).distances(one, metric)
    squared = np.empty((one.shape[0], other.shape[0]))
    width = other.shape[0] if is_sparse(other) else _CACHED_BYTES // max(1, other[:1].nbytes)
    for start in range(0, other.shape[0], width + 1):
        tile = squared[:, start : start + width + 1]
        rows, columns = np.indices(tile.shape, np.int32).reshape(2, -1)
        tile[:] = squared_distances(one, rows, other, start + columns, metric).reshape(tile.shape)
    return squared


def between_sets(sizes: Float64, shared: Floats, metric: Metric) -> Float64:
    """The distances of pairs, from the sum of their sizes. Two empty sets are the same."""
    either = sizes - shared
    differing: Float64 = either - shared
    if metric != "hamming":
        differing /= np.maximum(either, 1, out=either)
    return differing


class ByFeature:
    """Sparse points, with a list for each feature of those that have it."""

    def __init__(self, coordinates: Features) -> None:
        self._features, narrow = narrowed(coordinates)
        self._norms = squared_norms(coordinates)
        self._lists = _rows(narrow.T, np.float32)

    def products(self, queries: Features) -> Float32:
        """With a row for each query."""
        places = np.searchsorted(self._features[:-1], queries.indices)
        own = Rows(queries.indptr, places.astype(np.int32), queries.data.astype(np.float32))
        products = np.zeros((queries.shape[0], len(self._norms)), np.float32)
        is_known = self._features[places] == queries.indices
        add_products(filtered(own, is_known), self._lists, products)
        return products

    def distances(self, sets: Features, metric: Metric) -> Float64:
        sizes = squared_norms(sets)[:, None] + self._norms
        return between_sets(sizes, self.products(sets), metric)


def similarities(squared: Float64, metric: Metric) -> Float64:
    if metric == "euclidean":
        return 0 - np.sqrt(squared)
    if metric in ("cosine", "correlation"):
        return 0 - squared / 2
    if metric == "haversine":
        return 0 - 2 * EARTH_KM * np.arcsin(np.minimum(np.sqrt(squared) / 2, 1))
    return 0 - squared


def squared_at(distances: Float64, metric: Metric) -> Float64:
    """The squared distances between the coordinates of points so far apart."""
    if metric == "euclidean":
        return distances**2
    if metric in ("cosine", "correlation"):
        return 2 * distances
    if metric == "haversine":
        chords: Float64 = 2 * np.sin(np.minimum(distances / (2 * EARTH_KM), np.pi / 2))
        return chords**2
    return distances


def squared_norms(coordinates: Features) -> Float64:
    if are_sets(coordinates):
        return np.asarray(np.diff(coordinates.indptr), np.float64)
    if is_sparse(coordinates):
        return np.asarray(coordinates.multiply(coordinates).sum(axis=1), np.float64)
    return np.asarray(np.einsum("ij,ij->i", coordinates, coordinates), np.float64)


def _sizes(features: Features) -> Float64:
    """Of the largest feature of each point."""
    if is_sparse(features):
        return np.asarray(abs(features).max(axis=1).toarray(), np.float64)
    return np.asarray(np.maximum(features.max(axis=1), -features.min(axis=1)), np.float64)


def _divided(features: Features, divisors: Float64) -> Features:
    """Each point by its own."""
    if not is_sparse(features):
        return features / divisors[:, None]
    values = features.data / np.repeat(divisors, np.diff(features.indptr))
    return scipy.sparse.csr_array((values, features.indices, features.indptr), features.shape)


def _centred(features: Features, ids: Any) -> Float64:
    if is_sparse(features):
        raise InputError(
            'correlation would fill in every zero of sparse features: use `metric="cosine"`'
        )
    _refuse(ids, np.ptp(features, axis=1) == 0, "is constant, so it has no correlation")
    centred: Float64 = features - features.mean(axis=1, keepdims=True, dtype=np.float64)
    return centred


def _on_sphere(features: Features, ids: Any) -> Float64:
    if features.shape[1] != 2:
        raise InputError(
            f"haversine takes a latitude and a longitude, not {features.shape[1]} features: "
            "choose them with `features`"
        )
    _refuse(ids, abs(features[:, 0]) > 90, "has a latitude beyond 90 degrees; it comes first")
    latitude, longitude = np.radians(features, dtype=np.float64).T
    across = np.cos(latitude)
    axes = across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)
    coordinates: Float64 = np.column_stack(axes) + 0.0
    return coordinates


def _rows(coordinates: Features, precision: type = np.float64) -> Rows:
    sparse = scipy.sparse.csr_array(coordinates, dtype=precision)
    return Rows(
        np.asarray(sparse.indptr, np.int64), np.asarray(sparse.indices, np.int32), sparse.data
    )


def _elements(sets: Features) -> Rows:
    return Rows(sets.indptr, sets.indices, sets.data)


def _lengths(sets: Features, rows: Int32) -> Float64:
    return np.asarray(sets.indptr[rows + 1] - sets.indptr[rows], np.float64)


def _refuse(ids: Any, culprits: Bool, complaint: str) -> None:
    if culprits.any():
        raise InputError(f"point {ids[int(culprits.argmax())]} {complaint}")


def describe_space(sample: PointTable, options: PointOptions) -> Space:
    """The median of the neighbours alone would make a preference for far too many clusters."""
    metric = options.metric
    if options.neighbors is None:
        return Space(metric, sample.names, None)
    coordinates = coordinates_of(sample.features, sample.ids, metric)
    terms = max(1, coordinates.size // coordinates.shape[0])
    count = min(max(_MOST_TERMS // terms, _FEWEST_PAIRS), _MOST_PAIRS)
    rows, columns = _pairs(coordinates, count, options.seed)
    values = similarities(
        squared_distances(coordinates, rows, coordinates, columns, metric), metric
    )
    return Space(metric, sample.names, np.quantile(values, QUANTILES).tolist())


def _pairs(features: Features, count: int, seed: int) -> tuple[Int64, Int64]:
    """Of different points."""
    n = features.shape[0]
    random = np.random.default_rng(seed)
    rows = np.sort(random.integers(n, size=count))
    return rows, (rows + random.integers(1, n, count)) % n
