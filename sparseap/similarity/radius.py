"""Rows of edges from each point to all that are within a threshold of it."""

import functools
from collections.abc import Iterator

import numpy as np

from sparseap.arrays import Array, Floats, Int32, Int64, inverse
from sparseap.io.edges import Threshold
from sparseap.io.features import Features, PointTable
from sparseap.io.graph import Points, cut_chunks
from sparseap.io.store import Chunk
from sparseap.kernels.rows import Rows
from sparseap.kernels.sorting import sort_best_first
from sparseap.options import ON_SETS, Metric
from sparseap.similarity import metrics
from sparseap.similarity.inverted_index import index_for
from sparseap.similarity.linking import near_together
from sparseap.similarity.nearest import pairs_within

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
    if metric in ON_SETS:  # 1 - 0.9 is a little less than 0.1.
        return Threshold(distance + _ROUNDINGS * float(np.finfo(float).eps), "distance")
    allowance = _ROUNDINGS * max(_rounding(features, metric) for features in tables)
    if metric in metrics.AS_GIVEN:
        slope = 2 * np.sqrt(distance) if metric == "sqeuclidean" else 1
        return Threshold(distance + min(slope * allowance, _MOST_ALLOWANCE * distance), "distance")
    chord = np.sqrt(metrics.squared_at(np.array([distance]), metric)) + allowance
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

    def __init__(
        self,
        table: PointTable,
        metric: Metric,
        threshold: Threshold,
        seen_from: Int64 | None = None,
    ) -> None:
        """Each point has the edges that the one at its place in `seen_from` would have."""
        coordinates = metrics.coordinates_of(table.features, table.ids, metric)
        self._table = table
        self._metric = metric
        self._threshold = threshold
        self._precision = metrics.precision(table.features)
        self._order = near_together(coordinates)
        self._coordinates = coordinates[self._order]
        self._stand_in = np.arange(len(self._order))
        if seen_from is not None:
            self._stand_in = inverse(self._order)[seen_from[self._order]].astype(np.int64)
        with np.errstate(over="ignore"):
            reach = np.array([_SLACK * max(0.0, -threshold.similarity())])
            self._limit = float(metrics.squared_at(reach, metric)[0])
        self._index = index_for(self._coordinates, metric, self._limit)

    @functools.cached_property
    def expected_degrees(self) -> Int32:
        """In the store's order. Cities have long rows and deserts short ones."""
        n = len(self._order)
        found = np.zeros(n, np.int64)
        if self._index:  # By symmetry, the sample can do the asking.
            for _, columns, _ in self._edges(np.arange(0, n, _STRIDE)):
                np.add.at(found, columns, _STRIDE)
        else:
            sample, limits = self._coordinates[::_STRIDE].copy(), np.full(n, self._limit)
            for rows, _ in pairs_within(self._coordinates, limits, sample, self._metric):
                np.add.at(found, rows, _STRIDE)
        return np.minimum(found[self._stand_in], n - 1).astype(np.int32)

    def boundaries(self) -> list[int]:
        return list(cut_chunks(self.expected_degrees).tolist())

    def chunk(self, start: int, stop: int) -> Chunk:
        ranks = self._order[start:stop]
        table = self._table
        rows = self._rows(start, stop)
        points = Points(ranks, np.full(len(ranks), np.nan), np.zeros(len(ranks)))
        return Chunk(start, rows, points, table.ids.take(ranks), features=table.features[ranks])

    def _rows(self, start: int, stop: int) -> Rows:
        found = self._edges(self._stand_in[start:stop])
        rows, columns, values = map(np.concatenate, zip(*found, strict=True))
        kept = np.flatnonzero(columns != start + rows)
        kept = kept[np.argsort(rows[kept] << 32 | self._order[columns[kept]])]
        indptr = np.searchsorted(rows[kept], np.arange(stop - start + 1))
        edges = Rows(indptr, columns[kept].astype(np.int32), values[kept])
        sort_best_first(edges)
        return edges

    def _edges(self, which: Int64) -> Iterator[tuple[Array, Array, Floats]]:
        """Some at a time: the places of their sources in `which`, targets and similarities."""
        points, metric = self._coordinates, self._metric
        if self._index:
            found = self._index.pairs(which)
        else:
            found = pairs_within(points[which], np.full(len(which), self._limit), points, metric)
        for rows, columns in found:
            squared = metrics.squared_distances(points, which[rows], points, columns, metric)
            values = metrics.similarities(squared, metric).astype(self._precision)
            passes = self._threshold.passes(values)
            yield rows[passes], columns[passes], values[passes]
