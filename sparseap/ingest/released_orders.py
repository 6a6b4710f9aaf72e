"""The orders in which earlier releases put the points. Their checkpoints resume only in those."""

from collections.abc import Iterable

import numpy as np

from sparseap.arrays import Bool, Int32, count, inverse
from sparseap.io.order import (
    breadth_first_positions,
    grouped_positions,
    neighbors_together,
    positions_by,
)
from sparseap.kernels import sorting
from sparseap.kernels.rows import renumber
from sparseap.legacy import PointOrder

_VOTES = 5
_CELL_POINTS = 32
_CELL_NEIGHBORS = 6
_PULLS = (0.5, 0.5, 0.5, 0.5, 0.5, 0.3, 0.2, 0.1)
"""A share for each pass of smoothing. Strong pulls work fast, and weak ones leave little noise."""


def released_positions(
    n_points: int, samples: Iterable[Int32], order: PointOrder, is_large: bool
) -> Int32:
    if order == "first":
        return inverse(neighbors_together(n_points, list(samples)))
    if is_large:
        return positions_by(n_points, samples, _order_cells)
    return grouped_positions(n_points, list(samples), _VOTES)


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
    neighbors = np.full((n_linked, _CELL_NEIGHBORS), -1, np.int32)
    for sample in samples:
        sorting.note_neighbors(sample, ordinary, cell, neighbors)
    position = np.arange(cell.max() + 1, dtype=np.int32)
    position[:n_linked] = breadth_first_positions(neighbors)
    return position
