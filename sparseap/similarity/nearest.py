"""Finding the nearest of a set of placed points."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sparseap.arrays import Array, Float64, Int32
from sparseap.errors import InputError
from sparseap.kernels.distances import keep_least
from sparseap.options import Metric

_TREE_FEATURES = 8
"""With more, a k-d tree may have to visit most points, and products are faster."""
_ROWS, _COLUMNS = 512, 1024


class Finder:
    """Exact: by a k-d tree, or by blocks of matrix products."""

    def __init__(self, places: Float64, metric: Metric) -> None:
        self._norm = 1 if metric == "manhattan" else 2
        self._tree: Any = KDTree(places) if places.shape[1] <= _TREE_FEATURES else None
        if self._tree is None:
            self._centre = places.mean(axis=0)  # Products lose digits far from the origin.
            self._places = places - self._centre

    def nearest(self, queries: Float64, count: int) -> Int32:
        """(queries, count), the nearest first."""
        if self._tree is not None:
            found: Array = self._tree.query(queries, np.arange(1, count + 1), p=self._norm)[1]
            return found.astype(np.int32)
        found = np.zeros((len(queries), count), np.int32)
        least = np.full(found.shape, np.inf)
        places = self._places
        bias = np.einsum("ij,ij->i", places, places) * (self._norm == 2)
        for start in range(0, len(queries), _ROWS):
            rows = slice(start, start + _ROWS)
            block = (queries[rows] - self._centre) * (-2 if self._norm == 2 else 1)
            for first in range(0, len(places), _COLUMNS):
                some = places[first : first + _COLUMNS]
                scores = block @ some.T if self._norm == 2 else cdist(block, some, "cityblock")
                keep_least(scores, bias[first : first + _COLUMNS], first, least[rows], found[rows])
        return found


def approximate_neighbors(places: Float64, count: int, metric: Metric, seed: int) -> Int32:
    """(points, count) by NN-descent (Dong et al. 2011), with each point among its own."""
    try:
        from pynndescent import NNDescent
    except ImportError as error:
        raise InputError(
            "`approximate=True` needs pynndescent: install sparseap[approximate]"
        ) from error
    centred = places - places.mean(axis=0)
    index = NNDescent(
        (centred / np.abs(centred).max()).astype(np.float32),
        "manhattan" if metric == "manhattan" else "euclidean",
        n_neighbors=max(count, 30),  # With fewer, the descent misses many.
        random_state=seed % 2**32,
    )
    found: Int32 = index.neighbor_graph[0][:, :count]
    return np.where(found < 0, np.arange(len(found), dtype=np.int32)[:, None], found)
