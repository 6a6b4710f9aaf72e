"""An imported graph that stays in memory, in the order and the chunks that its store would have."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array, Int64
from sparseap.io.graph import InMemory, Origin, Points
from sparseap.io.store_writer import Chunk
from sparseap.kernels.rows import Rows, some_rows, stacked_rows
from sparseap.partition.order import inverse


class HeldGraph(InMemory):
    def __init__(self, chunks: Sequence[Chunk], origin: Origin) -> None:
        self.origin = origin
        self._rows = [chunk.rows for chunk in chunks]
        self._points = Points._make(
            map(np.concatenate, zip(*(c.points for c in chunks), strict=True))
        )
        self._ids = pa.concat_arrays([chunk.ids for chunk in chunks])
        self.n_points = len(self._ids)
        self._starts = np.array([*(chunk.start for chunk in chunks), self.n_points])
        self._edges_before = np.cumsum([0, *(len(rows.values) for rows in self._rows)])
        self.n_edges = int(self._edges_before[-1])
        self.edge_bytes = 4 + self._rows[0].values.itemsize

    def ids(self) -> Array:
        ids: Array = self._ids.to_numpy(zero_copy_only=False)[inverse(self._points.rank)]
        return ids

    def ids_at(self, positions: Array) -> Any:
        return self._ids.take(positions)

    def edge_profile(self) -> tuple[Int64, Int64]:
        return self._starts, self._edges_before

    def read(self, start: int, stop: int) -> tuple[Rows, Points]:
        firsts = np.clip(start - self._starts[:-1], 0, np.diff(self._starts))
        lasts = np.clip(stop - self._starts[:-1], 0, np.diff(self._starts))
        rows = stacked_rows(list(map(some_rows, self._rows, firsts, lasts)))
        return rows, Points._make(each[start:stop].copy() for each in self._points)
