"""An order of the points that puts neighbours together, found from a few edges of each.

The order decides how many columns cross a block boundary and how well they fit in cache. It never
changes a result.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import scipy.sparse  # Its `csgraph` is slow to load, and does so on first use.

from sparseap.arrays import Array, Bool, Int32, Int64, count
from sparseap.kernels import cells
from sparseap.kernels.rows import renumber
from sparseap.kernels.sorting import count_links, group_order, place_links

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


def neighbors_together(n_points: int, samples: Sequence[Int32]) -> Int32:
    """The points in their new order, given samples of the edges, each of shape (2, edges).

    Reverse Cuthill-McKee, unless the points are in as good an order already.
    """
    return inverse(_positions(n_points, samples, _by_points))


def grouped_positions(n_points: int, samples: Sequence[Int32]) -> Int32:
    """The position of each point in that order, or in one of groups where that is better.

    A few edges that lead anywhere make a breadth-first search reach everything at once, even if
    most edges stay within small groups.
    """
    return _positions(n_points, samples, _by_groups)


def streamed_positions(n_points: int, samples: Iterable[Int32]) -> Int32:
    """The position of each point in an order like that of `neighbors_together`.

    It holds about 10 bytes a point, and one of the `samples` at a time. It goes through them about
    twenty times.
    """
    return _positions(n_points, samples, _by_cells)


def inverse(order: Int32) -> Int32:
    """The position of each point in `order`."""
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=np.int32)
    return position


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


def _by_groups(samples: Iterable[Int32], ordinary: Bool) -> Int32:
    indptr, columns = _both_ways(samples, ordinary)
    position = _cuthill_mckee(indptr, columns)
    if (spread := _spread(samples, ordinary, position)) < _SCATTERED:
        return position
    label = np.arange(len(position), dtype=np.int32)
    for turn in range(_VOTES):
        cells.follow_the_crowd(indptr, columns, label, np.zeros_like(label), turn)
    grouped = inverse(group_order(position[label], len(label))[1].astype(np.int32))
    return grouped if _spread(samples, ordinary, grouped) < spread else position


def _by_points(samples: Iterable[Int32], ordinary: Bool) -> Int32:
    return _cuthill_mckee(*_both_ways(samples, ordinary))


def _cuthill_mckee(indptr: Int64, columns: Int32) -> Int32:
    n = len(indptr) - 1
    narrow: Array = indptr.astype(np.int32 if len(columns) < 2**31 else np.int64)
    links = scipy.sparse.csr_array((np.ones(len(columns), np.bool_), columns, narrow), shape=(n, n))
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)
    return inverse(np.ascontiguousarray(order, np.int32))


def _by_cells(samples: Iterable[Int32], ordinary: Bool) -> Int32:
    """Search cells of points in place of the points, then smooth out the edges of the cells."""
    place, n_linked = _grow_cells(samples, ordinary)
    renumber(place, _cell_positions(samples, ordinary, place, n_linked))
    cells.line_up(place)
    for share in _PULLS:
        for sample in samples:
            cells.pull_together(sample, ordinary, place, share)
    cells.line_up(place)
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
            cells.join_cells(sample, ordinary, parent, largest, linked)
    cells.number_cells(parent, linked)
    return parent, count(linked)


def _cell_positions(samples: Iterable[Int32], ordinary: Bool, cell: Int32, n_linked: int) -> Int32:
    """Breadth first, from where a first search ends: from the rim, fronts are shortest."""
    neighbors = np.full((n_linked, _CELL_NEIGHBORS), -1, np.int32)
    for sample in samples:
        cells.note_neighbors(sample, ordinary, cell, neighbors)
    every = np.arange(n_linked, dtype=np.int32)
    links = [np.stack([every, column]).compress(column >= 0, axis=1) for column in neighbors.T]
    indptr, columns = _both_ways(links, np.ones(n_linked, np.bool_))
    first = cells.breadth_first(indptr, columns, every)
    position = np.arange(cell.max() + 1, dtype=np.int32)
    position[:n_linked] = inverse(cells.breadth_first(indptr, columns, first[::-1].copy()))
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
