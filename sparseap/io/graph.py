"""What the engine asks of a graph, the order of its points, and cutting it into equal runs."""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse  # Its `csgraph` is slow to load, and does so on first use.

from sparseap.arrays import Array, Bool, Float64, Int32, Int64, count, inverse
from sparseap.kernels import sorting
from sparseap.kernels.rows import Rows, filtered, renumber
from sparseap.kernels.sorting import count_links, group_order, place_links
from sparseap.options import Metric, Weights

MAX_POINTS = 2**31 - 1
QUANTILES = np.linspace(0, 1, 1001)

_POINT_WORK = 8
"""A point costs about as much time and memory as this many edges."""

CHUNK_WORK = 1 << 21
_SMALLEST_BLOCK = 1 << 20
"""Below this, waiting for a second thread costs more than it saves."""
_LARGEST_BLOCK = 1 << 24
"""A thread needs working space in proportion to its block, so blocks stay moderate."""

SAMPLE_PER_ROW = 4
"""Edges to sample per row. They are drawn from the whole row: its best few alone would leave a
neighbour graph in thousands of pieces."""

_HUB_FACTOR = 16
_NEAR = 4096
"""Columns this close together share the processor's fastest caches: no order does better."""
_SCATTERED = 2
"""With edges that reach so many doublings further, it is worth looking for groups."""
_VOTES = 5
_CELL_POINTS = 32
_CELL_NEIGHBORS = 6
_PULLS = (0.5, 0.5, 0.5, 0.5, 0.5, 0.3, 0.2, 0.1)
"""A share for each pass of smoothing. Strong pulls work fast, and weak ones leave little noise."""


class Quantile(NamedTuple):
    """Of the stored similarities, without the diagonal."""

    q: float


MEDIAN = Quantile(0.5)


class Automatic(Enum):
    AUTO = "auto"


AUTO = Automatic.AUTO
"""A preference that is to be chosen from the data."""


class Stored(Enum):
    """A value that each point brings along, named as the field that holds it."""

    OWN = "preference"
    DIAGONAL = "diagonal"


Preference = float | Quantile | Stored | Float64
"""An array follows the id order, and has NaN for the points that get the default."""


class Points(NamedTuple):
    rank: Int32
    """The place in id order, which results follow."""
    preference: Float64
    """The graph's own, or NaN."""
    diagonal: Float64
    """The input's entry for the point and itself, or NaN."""


class Space(NamedTuple):
    """What a graph remembers of the data that it was made from."""

    metric: Metric | None
    """If it was made from points, whose features it then keeps."""
    features: list[str]
    """The names of the columns; empty if they had none."""
    quantiles: list[float] | None
    """Evenly spaced, of the similarities of sampled pairs; None if all pairs are edges."""

    def quantile(self, q: float) -> float:
        assert self.quantiles
        return float(np.quantile(self.quantiles, q))


class Origin(NamedTuple):
    """What a graph remembers of its input, beyond the edges."""

    weights: Weights = "similarity"
    """What the numbers were, before they became similarities."""
    is_reordered: bool = False
    """Whether it was a table whose rows were not in id order."""
    forbids_absent: bool = False
    """Whether it was a full matrix, in which the pairs that are now absent were minus infinity."""
    scaling: list[list[float]] | None = None
    """If it was a table whose features were standardised: their means and their deviations."""

    is_network: bool = False
    """Whether the similarities are overlaps of walks along its edges."""


class PointWeights(NamedTuple):
    """A weight multiplies what a point loses by joining another, against standing for itself."""

    factors: Float64
    """In id order."""
    ceiling: float
    """The similarity of a point to itself, unless it has a positive one on the diagonal."""


class Graph(ABC):
    """Points are numbered in the graph's own order, which keeps neighbours together."""

    n_points: int
    origin: Origin
    edge_bytes: int
    """What an edge takes once it is read."""
    edge_profile: tuple[Int64, Int64]
    """Rising positions from 0 to `n_points`, and the number of edges ahead of each."""
    has_preference = False
    in_memory = True
    space: Space | None = None
    feature_bytes = 0
    """About what the features of its points take, if it `is_sampled`."""
    weights: PointWeights | None = None
    """`read` leaves the similarities unweighted."""
    lowest: Callable[[Any], float] | None = None
    """If the graph was `cut`: the lowest similarity that is an edge, in a given precision."""
    targets: Bool | None = None
    """If it was `cut`: the only points that edges lead to, in the graph's order."""

    _uncut: "Graph | None" = None

    @property
    def uncut(self) -> "Graph":
        return self._uncut or self

    @property
    def n_pairs(self) -> int:
        """Those that have a similarity, even if a threshold or a sample has left them out."""
        return self.n_points * (self.n_points - 1) if self.metric else self.uncut.n_edges

    @property
    def has_few_pairs(self) -> bool:
        """As `is_sparse`, but whatever a threshold has left out."""
        return self.uncut.is_sparse and not self.metric

    @property
    def n_edges(self) -> int:
        return int(self.edge_profile[1][-1])

    @property
    def metric(self) -> Metric | None:
        """If it was made from points."""
        return self.space.metric if self.space else None

    @property
    def is_sampled(self) -> bool:
        """Whether its edges are only some pairs of points, whose features can give the others."""
        return bool(self.space and self.space.metric and self.space.quantiles)

    @property
    def is_sparse(self) -> bool:
        """Whether most pairs of points have no similarity at all."""
        return 2 * self.n_edges < self.n_points * (self.n_points - 1) and not self.is_sampled

    @abstractmethod
    def ids(self) -> Array:
        """The user's ids, in id order."""

    @abstractmethod
    def ids_at(self, positions: Array) -> Any:
        """Those at rising positions in the graph's order, as an Arrow array."""

    def read(self, start: int, stop: int) -> tuple[Rows, Points]:
        """A run of points. The rows are sorted best first, and are the caller's to change."""
        rows, points = self._read(start, stop)
        if self.lowest:
            rows = filtered(rows, rows.values >= self.lowest(rows.values.dtype))
        if self.targets is not None:
            rows = filtered(rows, self.targets[rows.columns])
        return rows, points

    def chunks(self) -> list[tuple[int, int]]:
        """Runs of points that are cheap to `read` one at a time."""
        cuts = self.edge_profile[0]
        if self.in_memory:
            cuts = balance(*self.edge_profile, count_chunks(self.n_points, self.n_edges))
        return list(itertools.pairwise(cuts.tolist()))

    def with_weights(self, weights: PointWeights) -> Self:
        graph = copy.copy(self)
        graph.weights = weights
        graph.edge_bytes += 8
        return graph

    def cut(
        self,
        edges: Sequence[int],
        lowest: Callable[[Any], float] | None = None,
        targets: Bool | None = None,
    ) -> Self:
        """Without some edges, which leaves so many `edges` in each chunk."""
        graph = copy.copy(self)
        graph._uncut = self.uncut
        graph.lowest = lowest or self.lowest
        graph.targets = self.targets if targets is None else targets
        ends = [0, *(stop for _, stop in self.chunks())]
        graph.edge_profile = np.array(ends), np.cumsum([0, *edges])
        return graph

    @abstractmethod
    def _read(self, start: int, stop: int) -> tuple[Rows, Points]: ...


def work(points: int, edges: int) -> int:
    return edges + _POINT_WORK * points


def count_blocks(points: int, edges: int, threads: int) -> int:
    """As few blocks as keep `threads` threads equally busy."""
    total = work(points, edges)
    if total < threads * _SMALLEST_BLOCK:
        return max(1, total // _SMALLEST_BLOCK)
    return threads * math.ceil(total / (threads * _LARGEST_BLOCK))


def count_chunks(points: int, edges: int) -> int:
    return math.ceil(work(points, edges) / CHUNK_WORK)


def cut_chunks(degree: Int32) -> Int64:
    """The boundaries of a store's chunks: what `balance` gives with a mark at every point.

    It goes through the points a window at a time, so it holds nothing more for each of them.
    """
    n = len(degree)
    edges = int(degree.sum(dtype=np.int64))
    shares = np.linspace(0, work(n, edges), min(count_chunks(n, edges), n) + 1)
    cuts = []
    done = 0
    for start in range(0, n, CHUNK_WORK):
        window = degree[start : start + CHUNK_WORK].astype(np.int64)
        work_before = done + np.append(0, np.cumsum(window + _POINT_WORK))
        marks = start + np.arange(len(work_before))
        within = (shares >= done) & (shares <= work_before[-1])
        cuts.append(np.interp(shares[within], work_before, marks))
        done = work_before[-1]
    return np.unique(np.rint(np.concatenate(cuts)).astype(np.int64))


def evenly(points: int, parts: int) -> list[int]:
    """Boundaries of at most `parts` runs of about as many points each, none empty."""
    return sorted({points * part // parts for part in range(parts + 1)})


def balance(marks: Int64, edges_before: Int64, parts: int) -> Int64:
    """Boundaries of at most `parts` runs of points, none empty, with about equal work.

    `edges_before` counts the edges ahead of each position in `marks`, which runs from 0 to the
    number of points. Between two marks, edges are taken to be spread evenly.
    """
    work_before = edges_before + _POINT_WORK * marks
    shares = np.linspace(0, work_before[-1], min(parts, int(marks[-1])) + 1)
    return np.unique(np.rint(np.interp(shares, work_before, marks)).astype(np.int64))


# An order of the points that puts neighbours together, found from a few edges of each.
#
# The order decides how many columns cross a block boundary and how well they fit in cache. It never
# changes a result.


def neighbors_together(n_points: int, samples: Sequence[Int32]) -> Int32:
    """The points in their new order, given samples of the edges, each of shape (2, edges).

    Reverse Cuthill-McKee, unless the points are in as good an order already. On a power-law graph
    that gains little, but ordering by degree gains no more.
    """
    return inverse(_positions(n_points, samples, _order_points))


def grouped_positions(n_points: int, samples: Sequence[Int32]) -> Int32:
    """The position of each point in that order, or in one of groups where that is better.

    A few edges that lead anywhere make a breadth-first search reach everything at once, even if
    most edges stay within small groups.
    """
    return _positions(n_points, samples, _order_groups)


def streamed_positions(n_points: int, samples: Iterable[Int32]) -> Int32:
    """The position of each point in an order like that of `neighbors_together`.

    It holds about 10 bytes a point, and one of the `samples` at a time. It goes through them about
    twenty times.
    """
    return _positions(n_points, samples, _order_cells)


def _positions(
    n_points: int, samples: Iterable[Int32], search: Callable[[Iterable[Int32], Bool], Int32]
) -> Int32:
    ordinary = _ordinary(n_points, samples)
    as_given = _spread(samples, ordinary, np.arange(n_points, dtype=np.int32))
    if as_given >= 0.1:
        position = search(samples, ordinary)
        if _spread(samples, ordinary, position) < as_given:
            return position
    return np.arange(n_points, dtype=np.int32)


def _ordinary(n_points: int, samples: Iterable[Int32]) -> Bool:
    """All but the hubs: through a column that every row points to, all would be neighbours."""
    degree = np.zeros(n_points, np.int32)
    for _, targets in samples:
        np.add.at(degree, targets, np.int32(1))
    return degree <= _HUB_FACTOR * SAMPLE_PER_ROW


def _order_groups(samples: Iterable[Int32], ordinary: Bool) -> Int32:
    indptr, columns = _both_ways(samples, ordinary)
    position = _cuthill_mckee(indptr, columns)
    if (spread := _spread(samples, ordinary, position)) < _SCATTERED:
        return position
    label = np.arange(len(position), dtype=np.int32)
    for turn in range(_VOTES):
        sorting.follow_the_crowd(indptr, columns, label, np.zeros_like(label), turn)
    grouped = inverse(group_order(position[label], len(label))[1].astype(np.int32))
    return grouped if _spread(samples, ordinary, grouped) < spread else position


def _order_points(samples: Iterable[Int32], ordinary: Bool) -> Int32:
    return _cuthill_mckee(*_both_ways(samples, ordinary))


def _cuthill_mckee(indptr: Int64, columns: Int32) -> Int32:
    n = len(indptr) - 1
    narrow: Array = indptr.astype(np.int32 if len(columns) < 2**31 else np.int64)
    links = scipy.sparse.csr_array((np.ones(len(columns), np.bool_), columns, narrow), shape=(n, n))
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)
    return inverse(np.ascontiguousarray(order, np.int32))


def _order_cells(samples: Iterable[Int32], ordinary: Bool) -> Int32:
    """Search cells of points in place of the points, then smooth out the edges of the cells."""
    place, n_linked = _grow_cells(samples, ordinary)
    renumber(place, _cell_positions(samples, ordinary, place, n_linked))
    sorting.line_up(place)
    for share in _PULLS:
        for sample in samples:
            sorting.pull_together(sample, ordinary, place, share)
    sorting.line_up(place)
    return place


def _grow_cells(samples: Iterable[Int32], ordinary: Bool) -> tuple[Int32, int]:
    """Each point's cell, and how many cells are linked to another. The rest are whole components.

    Cells may double in each pass, so they grow evenly and stay compact.
    """
    n = len(ordinary)
    parent = np.full(n, -1, np.int32)
    linked = np.ones(n, np.bool_)
    largest = 1
    while count(linked) * _CELL_POINTS > n:
        largest *= 2
        linked[:] = False
        for sample in samples:
            sorting.join_cells(sample, ordinary, parent, largest, linked)
    sorting.number_cells(parent, linked)
    return parent, count(linked)


def _cell_positions(samples: Iterable[Int32], ordinary: Bool, cell: Int32, n_linked: int) -> Int32:
    """Breadth first, from where a first search ends: from the rim, fronts are shortest."""
    neighbors = np.full((n_linked, _CELL_NEIGHBORS), -1, np.int32)
    for sample in samples:
        sorting.note_neighbors(sample, ordinary, cell, neighbors)
    every = np.arange(n_linked, dtype=np.int32)
    links = [np.stack([every, column]).compress(column >= 0, axis=1) for column in neighbors.T]
    indptr, columns = _both_ways(links, np.ones(n_linked, np.bool_))
    first = sorting.breadth_first(indptr, columns, every)
    position = np.arange(cell.max() + 1, dtype=np.int32)
    position[:n_linked] = inverse(sorting.breadth_first(indptr, columns, first[::-1].copy()))
    return position


def _both_ways(samples: Iterable[Int32], ordinary: Bool) -> tuple[Int64, Int32]:
    """Built in place: SciPy's own way to a symmetric matrix takes five times the memory."""
    cursor = np.zeros(len(ordinary) + 2, np.int64)
    for sample in samples:
        count_links(sample, ordinary, cursor[2:])
    np.cumsum(cursor, out=cursor)
    columns = np.empty(cursor[-1], np.int32)
    for sample in samples:
        place_links(sample, ordinary, cursor[1:], columns)
    return cursor[:-1], columns


def _spread(samples: Iterable[Int32], ordinary: Bool, position: Int32) -> float:
    """By how many doublings an edge reaches beyond `_NEAR`, on average."""
    total = 0.0
    edges = 0
    for sample in samples:
        sources, targets = position.take(sample.compress(ordinary.take(sample[1]), axis=1))
        reach = np.maximum(np.abs(sources - targets), _NEAR).astype(np.float32)
        total = total + float(np.log2(reach / _NEAR).sum())
        edges = edges + len(reach)
    return total / max(edges, 1)
