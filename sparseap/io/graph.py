"""What the engine asks of a graph, the order of its points, and cutting it into equal runs."""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any, NamedTuple, Self

import numpy as np

from sparseap.arrays import Array, Bool, Float64, Int32, Int64
from sparseap.kernels.rows import Rows, filtered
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
