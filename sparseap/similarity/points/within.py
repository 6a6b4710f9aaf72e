"""The graph of a table that is held whole, with every pair that reaches a threshold."""

import numpy as np

from sparseap.arrays import Int32
from sparseap.io.features import Features, Table
from sparseap.io.graph import Points
from sparseap.io.store_writer import Chunk
from sparseap.io.threshold import Threshold
from sparseap.kernels.rows import Rows
from sparseap.kernels.sorting import sort_best_first
from sparseap.options import Metric
from sparseap.similarity.points import metrics
from sparseap.similarity.points.linking import near_together
from sparseap.similarity.points.nearest import pairs_within

_STRIDE = 32
"""One in so many points is counted, to foresee how many edges each row will have."""
_SLACK = 1 + 1e-6
"""The search goes this much further, so that only a pair's stored similarity decides."""
_ROUNDINGS = 2
"""Of the largest feature's last bit: how far rounding the features may move a distance."""
_MOST_ALLOWANCE = 1e-4
"""Of the distance. Features that are rounded more coarsely count as they are."""


def threshold_at(distance: float, metric: Metric, *tables: Features) -> Threshold:
    """Lets through the points that are that `distance` apart as they were written.

    In binary, 0.4 - 0.1 is a little more than 0.3.
    """
    allowance = _ROUNDINGS * max(_rounding(features, metric) for features in tables)
    if metric in metrics.AS_GIVEN:
        slope = 2 * np.sqrt(distance) if metric == "sqeuclidean" else 1
        return Threshold(distance + min(slope * allowance, _MOST_ALLOWANCE * distance), "distance")
    chord = np.sqrt(metrics.gaps_at(np.array([distance]), metric)) + allowance
    return Threshold(max(distance, -metrics.similarities(chord**2, metric)[0]), "distance")


def _rounding(features: Features, metric: Metric) -> float:
    """How far rounding may have moved a placed point."""
    epsilon = float(np.finfo(features.dtype).eps)
    if metric not in metrics.AS_GIVEN:  # They lie on a sphere of radius 1.
        return 2 * epsilon
    largest = max(features.max(), -features.min())
    width = features.shape[1]
    return float(epsilon * largest * (width if metric == "manhattan" else np.sqrt(width)))


class RadiusGraph:
    """Its points are ranked as they stand in the table."""

    def __init__(self, table: Table, metric: Metric, threshold: Threshold) -> None:
        places = metrics.place(table.features, table.ids, metric)
        self._table = table
        self._metric = metric
        self._threshold = threshold
        self._precision = metrics.precision(table.features)
        self._order = near_together(places)
        self._places = places[self._order]
        reach = np.full(len(self._order), _SLACK * max(0.0, -threshold.similarity()))
        with np.errstate(over="ignore"):
            self._limits = metrics.gaps_at(reach, metric)

    def expected_degrees(self) -> Int32:
        """In the store's order. Cities have long rows and deserts short ones."""
        n = len(self._order)
        found = np.zeros(n, np.int64)
        sample = self._places[::_STRIDE].copy()
        for rows, _ in pairs_within(self._places, self._limits, sample, self._metric):
            np.add.at(found, rows, _STRIDE)
        return np.minimum(found, n - 1).astype(np.int32)

    def chunk(self, start: int, stop: int) -> Chunk:
        ranks = self._order[start:stop]
        table = self._table
        rows = self._rows(self._places[start:stop], start)
        points = Points(ranks, np.full(len(ranks), np.nan), np.zeros(len(ranks)))
        return Chunk(start, rows, points, table.ids.take(ranks), features=table.features[ranks])

    def _rows(self, own: Features, start: int) -> Rows:
        n = own.shape[0]
        found = pairs_within(own, self._limits[:n], self._places, self._metric)
        rows, columns = np.hstack([np.stack(pairs) for pairs in found])
        gaps = metrics.gaps(own, rows, self._places, columns, self._metric)
        values = metrics.similarities(gaps, self._metric).astype(self._precision)
        kept = np.flatnonzero(self._threshold.passes(values) & (columns != start + rows))
        kept = kept[np.argsort(rows[kept] << 32 | self._order[columns[kept]])]
        indptr = np.searchsorted(rows[kept], np.arange(n + 1))
        edges = Rows(indptr, columns[kept].astype(np.int32), values[kept])
        sort_best_first(edges)
        return edges
