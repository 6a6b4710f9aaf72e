"""Metrics, and what a sample of the points says of all pairs.

Each gives the points coordinates such that the nearest by a straight line are its own nearest.
Searches compare the squared distances between those coordinates. Manhattan alone keeps its own
norm, and its distances stand in for the squares. A similarity is minus the distance.
"""

from typing import Any

import numpy as np
import scipy.sparse

from sparseap.arrays import Array, Bool, Float64, Int32, Int64
from sparseap.errors import InputError
from sparseap.io.features import Features, PointTable, is_sparse
from sparseap.io.graph import QUANTILES, Space
from sparseap.kernels.distances import pair_distances, sparse_pair_distances
from sparseap.kernels.rows import Rows
from sparseap.options import Metric, PointOptions

EARTH_KM = 6371.0
FEW_FEATURES = 8
"""With more, a k-d tree may have to visit most points, and products are faster."""
AS_GIVEN = "sqeuclidean", "euclidean", "manhattan"
"""The metrics that leave the points where they are."""

_LARGEST = 1e140
"""Sums of squares over all points stay finite."""
_LARGEST_SINGLE = 1e15

_MOST_PAIRS = 1 << 19
_MOST_TERMS = 1 << 26
_FEWEST_PAIRS = 1 << 16


def coordinates_of(features: Features, ids: Any, metric: Metric) -> Features:
    """A copy, which stays in single precision where that loses nothing. `ids` are for errors."""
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
        _refuse(ids, sizes == 0, "is zero throughout, so it has no cosine")
        features = _divided(features, sizes)
        features = _divided(features, np.sqrt(squared_norms(features)))
    if is_sparse(features):
        return features.astype(np.float64)
    single = features.dtype == np.float32 and sizes.max(initial=0) < _LARGEST_SINGLE
    # No negative zeros: equal points have equal bits.
    return np.add(features, 0, dtype=np.float32 if single else np.float64, order="C")


def precision(features: Features) -> type[np.floating[Any]]:
    """For a store's similarities: that of the features, if their squares fit."""
    single = features.dtype == np.float32 and _sizes(features).max() < _LARGEST_SINGLE
    return np.float32 if single else np.float64


def squared_distances(
    one: Features, rows: Array, other: Features, columns: Array, metric: Metric
) -> Float64:
    """Of pairs of placed points. The result for a pair does not depend on the others."""
    pairs: list[Int32] = [np.ascontiguousarray(each, np.int32) for each in (rows, columns)]
    square = metric != "manhattan"
    if not (is_sparse(one) or is_sparse(other)):
        return pair_distances(one, pairs[0], other, pairs[1], square)
    return sparse_pair_distances(_rows(one), pairs[0], _rows(other), pairs[1], one.shape[1], square)


def all_squared_distances(one: Features, other: Features, metric: Metric) -> Float64:
    """With a row for each point of `one`."""
    shape = one.shape[0], other.shape[0]
    rows, columns = np.indices(shape, np.int32).reshape(2, -1)
    return squared_distances(one, rows, other, columns, metric).reshape(shape)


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


def _rows(coordinates: Features) -> Rows:
    sparse = scipy.sparse.csr_array(coordinates, dtype=np.float64)
    return Rows(
        np.asarray(sparse.indptr, np.int64), np.asarray(sparse.indices, np.int32), sparse.data
    )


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
