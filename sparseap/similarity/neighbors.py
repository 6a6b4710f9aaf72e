"""A synthetic nearest-neighbour graph: small clusters planted on a square grid in the plane."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from sparseap.arrays import Float64, Int64
from sparseap.io.graph import Points
from sparseap.io.store_writer import Chunk
from sparseap.kernels.rows import Rows
from sparseap.kernels.sorting import sort_best_first
from sparseap.partition.boundaries import CHUNK_WORK

DEFAULT_POINTS = 100_000
CLUSTER_SIZE = 20
PREFERENCE = -2.0
"""Splitting a planted cluster gains well under this, and merging two loses far more."""

_SPREAD, _JITTER, _REACH = 0.15, 0.1, 1.0
"""In grid steps: of points about their centre, of centres about the grid, and of both at most."""


@dataclass(frozen=True)
class Neighbors:
    """Similarity is minus the squared distance. The truth is the number of a point's cluster."""

    points: int
    neighbors: int
    seed: int

    @property
    def _line(self) -> int:
        """Points per line of the grid. Each line has its own seed, so a chunk can be made alone."""
        return CLUSTER_SIZE * math.ceil(math.sqrt(self.points / CLUSTER_SIZE))

    def boundaries(self) -> list[int]:
        return [*range(0, self.points, max(1, CHUNK_WORK // self.neighbors)), self.points]

    def chunk(self, start: int, stop: int) -> Chunk:
        point = np.arange(start, stop, dtype=np.int32)
        distance, columns = self._nearest(start, stop)
        by_id = np.argsort(columns, axis=1)
        rows = Rows(
            np.arange(len(point) + 1) * self.neighbors,
            np.take_along_axis(columns, by_id, axis=1).astype(np.int32).ravel(),
            -np.square(np.take_along_axis(distance, by_id, axis=1)).astype(np.float32).ravel(),
        )
        sort_best_first(rows)
        points = Points(point, np.full(len(point), PREFERENCE), np.full(len(point), np.nan))
        ids = point.astype(np.int64)
        return Chunk(start, rows, points, ids, ids // CLUSTER_SIZE)

    def _nearest(self, start: int, stop: int) -> tuple[Float64, Int64]:
        """Exact: the margin of lines widens until no point beyond it can be near enough."""
        line = self._line
        margin = 4
        n_lines = -(-self.points // line)
        while True:
            first = max(0, start // line - margin)
            last = min(n_lines, -(-stop // line) + margin)
            places = np.concatenate([self.coordinates(each) for each in range(first, last)])
            offset = first * line
            distance, found = KDTree(places).query(
                places[start - offset : stop - offset], np.arange(2, self.neighbors + 2)
            )
            if last - first == n_lines or np.max(distance) <= margin + 1 - 2 * _REACH:
                return np.asarray(distance), np.asarray(found) + offset
            margin *= 2

    def coordinates(self, line: int) -> Float64:
        """(points, 2) for one line of the grid."""
        rng = np.random.default_rng([self.seed, line])
        cell = np.arange(min(self._line, self.points - line * self._line)) // CLUSTER_SIZE
        centres = rng.uniform(-_JITTER, _JITTER, (cell[-1] + 1, 2))
        shift = np.clip(centres[cell] + rng.normal(0, _SPREAD, (len(cell), 2)), -_REACH, _REACH)
        places: Float64 = np.column_stack([cell, np.full(len(cell), line)]) + shift
        return places
