"""What the engine asks of a graph, whether it lies in a store or in memory."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from sparseap.arrays import Array, Float64, Int32, Int64
from sparseap.kernels.rows import Rows
from sparseap.options import Metric, Weights

MAX_POINTS = 2**31 - 1
QUANTILES = np.linspace(0, 1, 1001)


class Points(NamedTuple):
    rank: Int32
    """The position in id order, which results follow."""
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


class PointWeights(NamedTuple):
    """A weight multiplies what a point loses by joining another, against standing for itself."""

    factors: Float64
    """In id order."""
    ceiling: float
    """The similarity of a point to itself, unless it has a positive one on the diagonal."""


class Graph(Protocol):
    """Points are numbered in the graph's own order, which keeps neighbours together."""

    n_points: int
    n_edges: int
    has_preference: bool
    in_memory: bool
    space: Space | None
    origin: Origin
    edge_bytes: int
    """What an edge takes once it is read."""
    has_hidden_pairs: bool
    """Whether it was made from points, whose features can give the pairs that it leaves out."""
    feature_bytes: int
    """About what those features take, if there are such pairs."""
    weights: PointWeights | None
    """`read` leaves the similarities unweighted."""

    def ids(self) -> Array:
        """The user's ids, in id order."""

    def ids_at(self, positions: Array) -> Any:
        """Those at rising positions in the graph's order, as an Arrow array."""

    def edge_profile(self) -> tuple[Int64, Int64]:
        """Rising positions from 0 to `n_points`, and the number of edges ahead of each."""

    def read(self, start: int, stop: int) -> tuple[Rows, Points]:
        """A run of points. The rows are sorted best first, and are the caller's to change."""


class InMemory:
    """What holds of a `Graph` that is only its edges, and lies in this process."""

    has_preference = False
    in_memory = True
    has_hidden_pairs = False
    feature_bytes = 0
    space: Space | None = None
    weights: PointWeights | None = None
