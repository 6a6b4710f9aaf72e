"""Metrics. Each places the points so that the nearest by a straight line are its own nearest.

Manhattan alone keeps its own norm. A similarity is minus the distance.
"""

import numpy as np

from sparseap.arrays import Array, Bool, Float64, Int32
from sparseap.errors import InputError
from sparseap.io.features import Table
from sparseap.kernels.distances import pair_gaps
from sparseap.options import Metric

EARTH_KM = 6371.0
_LARGEST = 1e140
"""Sums of squares over all points stay finite."""


def place(table: Table, metric: Metric) -> Float64:
    places = np.array(table.features, np.float64, order="C")
    sizes = np.maximum(places.max(axis=1), -places.min(axis=1))
    _refuse(table, sizes > _LARGEST, f"has a feature beyond {_LARGEST:g}")
    if metric == "haversine":
        if places.shape[1] != 2:
            raise InputError(
                f"haversine takes a latitude and a longitude, not {places.shape[1]} features: "
                "choose them with `features`"
            )
        _refuse(table, abs(places[:, 0]) > 90, "has a latitude beyond 90 degrees; it comes first")
        latitude, longitude = np.radians(places).T
        across = np.cos(latitude)
        places = np.c_[across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    elif metric in ("cosine", "correlation"):
        if metric == "correlation":
            _refuse(table, np.ptp(places, axis=1) == 0, "is constant, so it has no correlation")
            places -= places.mean(axis=1, keepdims=True)
        _refuse(table, sizes == 0, "is zero throughout, so it has no cosine")
        places /= sizes[:, None]
        places /= np.sqrt(np.einsum("ij,ij->i", places, places))[:, None]
    places += 0.0  # No negative zeros: equal points have equal bits.
    return places


def similarities(
    one: Float64, rows: Array, other: Float64, columns: Array, metric: Metric
) -> Float64:
    """Of pairs of placed points."""
    pairs: list[Int32] = [np.ascontiguousarray(each, np.int32) for each in (rows, columns)]
    gaps = pair_gaps(one, pairs[0], other, pairs[1], metric != "manhattan")
    if metric == "euclidean":
        gaps = np.sqrt(gaps)
    elif metric in ("cosine", "correlation"):
        gaps /= 2
    elif metric == "haversine":
        gaps = 2 * EARTH_KM * np.arcsin(np.minimum(np.sqrt(gaps) / 2, 1))
    return 0 - gaps


def _refuse(table: Table, culprits: Bool, complaint: str) -> None:
    if culprits.any():
        raise InputError(f"point {table.ids[int(culprits.argmax())]} {complaint}")
