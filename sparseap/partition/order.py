"""An order of the points that puts neighbours together, found from a few edges of each.

The order decides how many columns cross a block boundary and how well they fit in cache. It never
changes a result.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sparseap.arrays import Bool, Int32
from sparseap.kernels.sorting import count_links, place_links

SAMPLE_PER_ROW = 4
"""Edges to sample per row. They are drawn from the whole row: its best few alone would leave a
neighbour graph in thousands of pieces."""

_HUB_FACTOR = 16
_NEAR = 4096
"""Columns this close together share the processor's fastest caches: no order does better."""


def neighbors_together(n_points: int, samples: Sequence[Int32]) -> Int32:
    """The points in their new order, given samples of the edges, each of shape (2, edges).

    Reverse Cuthill-McKee, unless the points are in as good an order already. Hubs are left out of
    the search: through a column that every row points to, all points would be neighbours.
    """
    given = np.arange(n_points, dtype=np.int32)
    degree = np.zeros(n_points, np.int32)
    for _, targets in samples:
        np.add.at(degree, targets, np.int32(1))
    ordinary = degree <= _HUB_FACTOR * SAMPLE_PER_ROW
    as_given = _spread(samples, ordinary, given)
    if as_given < 0.1:
        return given
    order = reverse_cuthill_mckee(_both_ways(samples, ordinary), symmetric_mode=True)
    order = np.ascontiguousarray(order, np.int32)
    return order if _spread(samples, ordinary, inverse(order)) < as_given else given


def inverse(order: Int32) -> Int32:
    """The position of each point in `order`."""
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=np.int32)
    return position


def _both_ways(samples: Sequence[Int32], ordinary: Bool) -> Any:
    """Built in place: SciPy's own way to a symmetric matrix takes five times the memory."""
    n = len(ordinary)
    cursor = np.zeros(n + 2, np.int64)
    for sample in samples:
        count_links(sample, ordinary, cursor[2:])
    np.cumsum(cursor, out=cursor)
    columns = np.empty(cursor[-1], np.int32)
    for sample in samples:
        place_links(sample, ordinary, cursor[1:], columns)
    indptr = cursor[:-1].astype(np.int32 if len(columns) < 2**31 else np.int64)
    return scipy.sparse.csr_array((np.ones(len(columns), np.bool_), columns, indptr), shape=(n, n))


def _spread(samples: Sequence[Int32], ordinary: Bool, position: Int32) -> float:
    """By how many doublings an edge reaches beyond `_NEAR`, on average."""
    total = 0.0
    count = 0
    for sample in samples:
        sources, targets = position.take(sample.compress(ordinary.take(sample[1]), axis=1))
        reach = np.maximum(np.abs(sources - targets), _NEAR).astype(np.float32)
        total = total + float(np.log2(reach / _NEAR).sum())
        count = count + len(reach)
    return total / max(count, 1)
