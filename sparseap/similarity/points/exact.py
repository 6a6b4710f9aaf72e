"""The graph of a table that is held whole: all pairs, or each point's exact nearest neighbours."""

import numpy as np

from sparseap.arrays import Bool, Int32
from sparseap.io.features import Table
from sparseap.io.graph import Points
from sparseap.io.store_writer import Chunk
from sparseap.kernels.rows import Rows
from sparseap.kernels.sorting import sort_best_first
from sparseap.options import PointOptions
from sparseap.partition.boundaries import count_chunks, evenly
from sparseap.similarity.points import metrics
from sparseap.similarity.points.linking import (
    FAR_LINKS,
    THINNING,
    Linker,
    Pool,
    arrange,
    as_rows,
    far_linkers,
)

_CHUNK_TERMS = 1 << 22
"""With many features, even a chunk with few edges takes long. It has about so many features."""


class PointGraph:
    """Arrays with an entry per point are in the table's order, until `chunk` takes the store's."""

    def __init__(
        self, table: Table, options: PointOptions, is_candidate: Bool | None = None
    ) -> None:
        """With no `neighbors`, all pairs. Otherwise edges lead only to candidates."""
        self._table = table
        self._metric = metric = options.metric
        self._precision = metrics.precision(table.features)
        self._places = metrics.place(table.features, table.ids, metric)
        self._order = np.arange(len(table.ids), dtype=np.int32)
        self._linkers: list[Linker] = []
        self._width = len(table.ids)
        if options.neighbors is None:
            return
        order, firsts = arrange(self._places)
        self._order = order.astype(np.int32)
        if is_candidate is not None:  # Of equal points, the first that can be an exemplar.
            allowed = np.flatnonzero(is_candidate[order])
            firsts = allowed[
                np.unique(np.searchsorted(firsts, allowed, "right"), return_index=True)[1]
            ]
        ranks = self._order[firsts]
        pool = Pool(self._places[ranks], ranks, firsts.astype(np.int32))
        self._linkers = [Linker(pool, metric, options.neighbors)]
        if options.far:
            self._linkers += far_linkers(pool.take(np.s_[::THINNING]), metric)
        self._width = options.neighbors + FAR_LINKS * (len(self._linkers) - 1)

    def boundaries(self) -> list[int]:
        n = len(self._order)
        by_features = 2 * round(self._places.size / _CHUNK_TERMS)
        return evenly(n, max(count_chunks(n, n * self._width), by_features))

    def chunk(self, start: int, stop: int) -> Chunk:
        ranks = self._order[start:stop]
        table = self._table
        rows = self._nearest(ranks) if self._linkers else self._all_pairs(ranks)
        points = Points(ranks, np.full(len(ranks), np.nan), np.zeros(len(ranks)))
        return Chunk(start, rows, points, table.ids.take(ranks), features=table.features[ranks])

    def _nearest(self, ranks: Int32) -> Rows:
        places = self._places[ranks]
        found = (linker.links(places, ranks) for linker in self._linkers)
        return as_rows(ranks, *found, precision=self._precision)

    def _all_pairs(self, ranks: Int32) -> Rows:
        gaps = metrics.all_gaps(self._places[ranks], self._places, self._metric)
        is_edge = self._order != ranks[:, None]
        rows = Rows(
            np.arange(len(ranks) + 1) * (len(self._order) - 1),
            np.broadcast_to(self._order, gaps.shape)[is_edge],
            metrics.similarities(gaps[is_edge], self._metric).astype(self._precision),
        )
        sort_best_first(rows)
        return rows
