"""An order of the points that puts neighbours together, found from a few edges of each.

The order decides how many columns cross a block boundary and how well they fit in cache. It never
changes a result.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sparseap.arrays import Int32

SAMPLE_PER_ROW = 4
"""Edges to sample per row. They are drawn from the whole row: its best few alone would leave a
neighbour graph in thousands of pieces."""

_HUB_FACTOR = 16
_NEAR = 4096
"""Columns this close together share the processor's fastest caches: no order does better."""


def neighbors_together(n_points: int, sources: Int32, targets: Int32) -> Int32:
    """The points in their new order, given a sample of the edges.

    Reverse Cuthill-McKee, unless the points are in as good an order already. Hubs are left out of
    the search: through a column that every row points to, all points would be neighbours.
    """
    given = np.arange(n_points, dtype=np.int32)
    degree = np.bincount(targets, minlength=n_points)
    ordinary = degree[targets] <= _HUB_FACTOR * SAMPLE_PER_ROW
    sources, targets = sources[ordinary], targets[ordinary]
    as_given = _spread(sources, targets)
    if as_given < 0.1:
        return given
    sample = scipy.sparse.csr_array(
        (np.ones(len(sources), np.bool_), (sources, targets)), shape=(n_points, n_points)
    )
    order = np.ascontiguousarray(reverse_cuthill_mckee(sample), np.int32)
    position = inverse(order)
    return order if _spread(position[sources], position[targets]) < as_given else given


def inverse(order: Int32) -> Int32:
    """The position of each point in `order`."""
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=np.int32)
    return position


def _spread(sources: Int32, targets: Int32) -> float:
    """By how many doublings an edge reaches beyond `_NEAR`, on average."""
    reach = np.maximum(np.abs(sources - targets), _NEAR).astype(np.float32)
    return float(np.log2(reach / _NEAR).sum()) / max(len(sources), 1)
