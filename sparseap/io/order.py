"""An order of the points that puts neighbours together, found in memory from a few edges of each.

The order decides how many columns cross a block boundary and how well they fit in cache. It never
changes a result.
"""

import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import scipy.sparse  # Its `csgraph` is slow to load, and does so on first use.

from sparseap.arrays import Array, Bool, Int32, Int64, inverse
from sparseap.kernels import sorting
from sparseap.kernels.sorting import count_links, group_order, place_links

SAMPLE_PER_ROW = 4
"""Edges to sample per row. They are drawn from the whole row: its best few alone would leave a
neighbour graph in thousands of pieces."""

_HUB_FACTOR = 16
_NEAR = 4096
"""Columns this close together share the processor's fastest caches: no order does better."""
_GOOD = 0.1
"""With edges that reach so many doublings further, on average, the order is left as it is."""
_SCATTERED = 2
"""With so many, it is worth looking for groups."""
VOTES = 12
"""Passes of label propagation. After five, most groups are still in several pieces."""


def neighbors_together(n_points: int, samples: Sequence[Int32]) -> Int32:
    """The points in their new order, given samples of the edges, each of shape (2, edges).

    Reverse Cuthill-McKee, unless the points are in as good an order already. On a power-law graph
    that gains little, but ordering by degree gains no more.
    """
    return inverse(positions_by(n_points, samples, _order_points))


def grouped_positions(n_points: int, samples: Sequence[Int32], votes: int = VOTES) -> Int32:
    """The position of each point in that order, or in one of groups where that is better.

    A few edges that lead anywhere make a breadth-first search reach everything at once, even if
    most edges stay within small groups.
    """
    return positions_by(n_points, samples, functools.partial(_order_groups, votes))


def positions_by(
    n_points: int, samples: Iterable[Int32], search: Callable[[Iterable[Int32], Bool], Int32]
) -> Int32:
    """Those that `search` finds, unless the points are in as good an order already."""
    ordinary = _ordinary(n_points, samples)
    if (as_given := _spread(samples, ordinary)) >= _GOOD:
        position = search(samples, ordinary)
        if _spread(samples, ordinary, position) < as_given:
            return position
    return np.arange(n_points, dtype=np.int32)


def is_in_order(n_points: int, samples: Iterable[Int32]) -> bool:
    """Whether no search is needed."""
    return _spread(samples, _ordinary(n_points, samples)) < _GOOD


def breadth_first_positions(neighbors: Int32) -> Int32:
    """From where a first search ends: from the rim, fronts are shortest.

    `neighbors` has a row for each point, which may be padded with -1.
    """
    every = np.arange(len(neighbors), dtype=np.int32)
    links = [np.stack([every, x]).compress(x >= 0, axis=1) for x in neighbors.T]
    indptr, columns = _both_ways(links, np.ones(len(neighbors), np.bool_))
    first = sorting.breadth_first(indptr, columns, every)
    return inverse(sorting.breadth_first(indptr, columns, first[::-1].copy()))


def _ordinary(n_points: int, samples: Iterable[Int32]) -> Bool:
    """All but the hubs: through a column that every row points to, all would be neighbours."""
    degree = np.zeros(n_points, np.int32)
    for _, targets in samples:
        np.add.at(degree, targets, np.int32(1))
    return degree <= _HUB_FACTOR * SAMPLE_PER_ROW


def _order_groups(votes: int, samples: Iterable[Int32], ordinary: Bool) -> Int32:
    indptr, columns = _both_ways(samples, ordinary)
    position = _cuthill_mckee(indptr, columns)
    if (spread := _spread(samples, ordinary, position)) < _SCATTERED:
        return position
    label = np.arange(len(position), dtype=np.int32)
    for turn in range(votes):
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


def _spread(samples: Iterable[Int32], ordinary: Bool, position: Int32 | None = None) -> float:
    """By how many doublings an edge reaches beyond `_NEAR`, on average."""
    total = 0.0
    edges = 0
    for sample in samples:
        ends = sample.compress(ordinary.take(sample[1]), axis=1)
        sources, targets = ends if position is None else position.take(ends)
        reach = np.maximum(np.abs(sources - targets), _NEAR).astype(np.float32)
        total = total + float(np.log2(reach / _NEAR).sum())
        edges = edges + len(reach)
    return total / max(edges, 1)
