"""A graph as a threshold and the weights of its points make it."""

from typing import Any

import numpy as np

from sparseap.arrays import Array, Int64
from sparseap.io.graph import Graph, Points, PointWeights
from sparseap.io.store import Store
from sparseap.io.threshold import Threshold
from sparseap.kernels.rows import Rows, shortened


class Adjusted:
    """Rows end where they fall below the `threshold`. `profile` counts the edges that are left."""

    def __init__(
        self,
        source: Graph,
        weights: PointWeights | None,
        threshold: Threshold | None,
        profile: tuple[Int64, Int64],
    ) -> None:
        self.source = source
        self.weights = weights
        self.threshold = threshold
        self._profile = profile
        self.n_points = source.n_points
        self.n_edges = int(profile[1][-1])
        self.has_preference = source.has_preference
        self.in_memory = source.in_memory
        self.space = source.space
        self.origin = source.origin
        self.edge_bytes = source.edge_bytes + 8 * (weights is not None)
        self.has_hidden_pairs = source.has_hidden_pairs
        self.feature_bytes = source.feature_bytes

    def ids(self) -> Array:
        return self.source.ids()

    def ids_at(self, positions: Array) -> Any:
        return self.source.ids_at(positions)

    def edge_profile(self) -> tuple[Int64, Int64]:
        return self._profile

    def read(self, start: int, stop: int) -> tuple[Rows, Points]:
        rows, points = self.source.read(start, stop)
        return rows if self.threshold is None else at_least(rows, self.threshold), points


def store_of(graph: Graph) -> Store | None:
    """The one that has its features, unless it is in memory."""
    source = graph.source if isinstance(graph, Adjusted) else graph
    return source if isinstance(source, Store) else None


def at_least(rows: Rows, threshold: Threshold) -> Rows:
    """Of rows that are sorted best first."""
    passed = np.append(0, np.cumsum(threshold.passes(rows.values)))
    return shortened(rows, rows.indptr[:-1] + np.diff(passed[rows.indptr]))
