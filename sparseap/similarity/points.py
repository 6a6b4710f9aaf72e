"""The graph of a table of points: all pairs, or each point's nearest neighbours.

Neighbours alone cap the size of a cluster, since a member needs an edge to its exemplar. Far links
lift the cap: each point is also linked to its nearest among every 4th point, every 16th, and so on.
Clusters of any size then have a few candidates that all their members reach.
"""

import numpy as np
from scipy.spatial import KDTree

from sparseap.arrays import Array, Float64, Int32
from sparseap.io.features import Table
from sparseap.io.graph import QUANTILES, Points, Space
from sparseap.io.store_writer import Chunk
from sparseap.kernels.rows import Rows, renumber
from sparseap.kernels.sorting import sort_best_first
from sparseap.options import Metric
from sparseap.partition.boundaries import count_chunks, evenly
from sparseap.partition.order import inverse
from sparseap.similarity import metrics
from sparseap.similarity.nearest import Finder, approximate_neighbors

_THINNING, _FAR_LINKS = 4, 16
_AFFORDABLE = 20_000
"""Where neighbours are approximate, larger samples would cost more to search than they did."""
_SAMPLED_PAIRS = 1 << 19
_CHUNK_POINTS = 1 << 13
"""With many features, a search is long even for a chunk with few edges."""


class PointGraph:
    """Arrays with an entry per point are in id order, until `chunk` puts them in the store's."""

    def __init__(
        self,
        table: Table,
        metric: Metric,
        neighbors: int | None,
        far: bool = False,
        approximate: bool = False,
        seed: int = 0,
    ) -> None:
        """With no `neighbors`, all pairs."""
        self._table = table
        self._metric = metric
        self._seed = seed
        self._places = places = metrics.place(table, metric)
        single = table.features.dtype == np.float32 and max(places.max(), -places.min()) < 1e15
        self._precision = np.float32 if single else np.float64
        self.n_points = n = len(places)
        self.order = np.arange(n, dtype=np.int32)
        self._searches: list[tuple[Int32, Finder, int]] = []
        self._near: Int32 | None = None
        self._all_pairs = neighbors is None
        self._width = n
        if neighbors is not None:
            self._plan(neighbors, far, approximate)
        self._position = inverse(self.order)

    def boundaries(self) -> list[int]:
        n = self.n_points
        chunks = count_chunks(n, n * self._width)
        if self._places.shape[1] > _FAR_LINKS:
            chunks = max(chunks, n // _CHUNK_POINTS)
        return evenly(n, chunks)

    def space(self) -> Space:
        """The median of the neighbours alone would make a preference for far too many clusters."""
        quantiles = None
        if not self._all_pairs:
            n = self.n_points
            rng = np.random.default_rng(self._seed)
            rows = rng.integers(n, size=_SAMPLED_PAIRS)
            values = self._similarities(rows, (rows + rng.integers(1, n, len(rows))) % n)
            quantiles = np.quantile(values, QUANTILES).tolist()
        return Space(self._metric, self._table.names, quantiles)

    def rows(self, ranks: Int32) -> Rows:
        """Each sorted by its columns, which are ranks."""
        found = self._candidates(ranks)
        keep = found != ranks[:, None]
        keep[:, 1:] &= found[:, 1:] != found[:, :-1]
        degree = keep.sum(axis=1)
        columns = found[keep]
        values = self._similarities(np.repeat(ranks, degree), columns)
        return Rows(np.append(0, np.cumsum(degree)), columns, values.astype(self._precision))

    def chunk(self, start: int, stop: int) -> Chunk:
        ranks = self.order[start:stop]
        table = self._table
        rows = self.rows(ranks)
        sort_best_first(rows)
        renumber(rows.columns, self._position)
        points = Points(ranks, np.full(len(ranks), np.nan), np.zeros(len(ranks)))
        return Chunk(start, rows, points, table.ids.take(ranks), features=table.features[ranks])

    def _plan(self, neighbors: int, far: bool, approximate: bool) -> None:
        """Of equal points only the first is a candidate, or they would be each other's only ones.

        Samples are taken along a k-d tree's order, so they are spread evenly.
        """
        places = self._places
        bits = places.view(f"V{places[0].nbytes}").ravel()
        firsts, copy_of = np.unique(bits, return_index=True, return_inverse=True)[1:]
        leaves = KDTree(places[firsts]).indices.astype(np.int32)
        members = firsts[leaves].astype(np.int32)
        member_of = inverse(leaves)[copy_of]
        self.order = np.argsort(member_of, kind="stable").astype(np.int32)

        self._neighbors = neighbors
        count = min(neighbors + 1, len(members))
        approximate = approximate and len(members) > 10 * max(count, 30)
        if approximate:
            near = approximate_neighbors(places[members], count, self._metric, self._seed)
            self._near = members[near][member_of]
        else:
            self._searches.append((members, Finder(places[members], self._metric), count))
        self._width = count
        while far and len(members) > _FAR_LINKS:
            members = members[::_THINNING]
            if not approximate or len(members) <= _AFFORDABLE:
                count = min(_FAR_LINKS, len(members))
                self._searches.append((members, Finder(places[members], self._metric), count))
                self._width += count

    def _candidates(self, ranks: Int32) -> Int32:
        """Rising within each row, which may have repeats and the point itself."""
        if self._all_pairs:
            return np.broadcast_to(self.order, (len(ranks), self.n_points))
        queries = self._places[ranks]
        found = [] if self._near is None else [self._near[ranks]]
        found += [members[finder.nearest(queries, k)] for members, finder, k in self._searches]
        if found[0].shape[1] > self._neighbors:  # One more was sought, to allow for the point.
            is_copy = (found[0] != ranks[:, None]).all(axis=1)
            found[0][is_copy, -1] = ranks[is_copy]
        return np.sort(np.hstack(found), axis=1)

    def _similarities(self, rows: Array, columns: Array) -> Float64:
        return metrics.similarities(self._places, rows, self._places, columns, self._metric)


def nearest_exemplars(points: Table, exemplars: Table, metric: Metric) -> tuple[Int32, Float64]:
    """For each point, the row of its best exemplar and its similarity to that."""
    places = metrics.place(points, metric)
    centres = metrics.place(exemplars, metric)
    best = Finder(centres, metric).nearest(places, 1)[:, 0]
    return best, metrics.similarities(places, np.arange(len(best)), centres, best, metric)
