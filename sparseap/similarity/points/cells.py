"""An approximate search: the points are divided into *cells* by k-means, and those of each cell
are searched for exactly, but only among the cells that lie nearest to them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sparseap.arrays import Floats, Int32, Int64
from sparseap.kernels.rows import Rows
from sparseap.options import Metric, PointOptions
from sparseap.similarity.points.linking import (
    FAR_LINKS,
    THINNING,
    Linker,
    Pool,
    as_rows,
    near_together,
)
from sparseap.similarity.points.nearest import Finder

WIDE_STRIDE = THINNING**4
"""Samples this thin have too few points nearby, and are searched whole."""

_SMALLEST_CELL = 256
_SAMPLED_PER_CELL = 32
_SMALLEST_SAMPLE = 4096
_STEPS = 8
_SEARCHED_CELLS = 32
_SEARCHED_PER_NEIGHBOR = 64
"""A cell is compared with as many points as the larger of these two comes to."""
_VOTES = 8


class Cell(NamedTuple):
    points: Pool
    turn: Int32
    """Counts the distinct points along the order, so a sample has its multiples. A copy has -1."""


def count_cells(n_points: int) -> int:
    """With the root of the points, finding a point's cell costs about as much as searching."""
    return max(1, min(n_points // _SMALLEST_CELL, 2 * math.isqrt(n_points)))


def sample_rows(n_points: int, seed: int) -> Int64:
    """Enough to find the cells, rising."""
    size = min(n_points, max(_SAMPLED_PER_CELL * count_cells(n_points), _SMALLEST_SAMPLE))
    return np.sort(np.random.default_rng(seed).choice(n_points, size, replace=False))


def find_centres(sample: Floats, count: int, metric: Metric) -> tuple[Floats, Int64]:
    """Of at most `count` cells, with neighbours together, and how much of `sample` each has."""
    centres = sample[:: max(1, len(sample) // count)][:count]
    for _ in range(_STEPS):
        found = cells_of(sample, centres, metric)
        _, cells, sizes = np.unique(found, return_inverse=True, return_counts=True)
        weights = 1 / sizes[cells], (cells, np.arange(len(cells)))
        centres = (scipy.sparse.csr_array(weights) @ sample).astype(sample.dtype)
    centres = centres[near_together(centres)]
    used, sizes = np.unique(cells_of(sample, centres, metric), return_counts=True)
    return centres[used], sizes


def cells_of(places: Floats, centres: Floats, metric: Metric) -> Int32:
    return Finder(centres, metric).nearest(places, 1).columns[:, 0]


class CellSearch:
    """`sizes` counts each cell's distinct points. `wide` has the far links beyond nearby cells."""

    def __init__(
        self, centres: Floats, sizes: Int64, wide: list[Linker], options: PointOptions
    ) -> None:
        assert options.neighbors
        self._centres = Finder(centres, options.metric)
        self._sizes = sizes
        self._wide = wide
        self._metric = options.metric
        self._neighbors = options.neighbors
        self._far = options.far
        self._enough = max(
            _SEARCHED_CELLS * sizes.mean(), _SEARCHED_PER_NEIGHBOR * options.neighbors
        )

    def rows(self, number: int, read: Callable[[int], Cell], precision: type) -> Rows:
        places, ranks, _ = read(number).points
        nearby = [read(other) for other in self._nearby(number, places).tolist()]
        pool = Pool.joined([cell.points for cell in nearby])
        turn = np.concatenate([cell.turn for cell in nearby])
        distinct = pool if turn.min() >= 0 else pool.take(turn >= 0)
        linkers = [Linker(distinct, self._metric, self._neighbors)]
        stride = THINNING
        while self._far and stride < WIDE_STRIDE:
            linkers.append(Linker(pool.take(turn % stride == 0), self._metric, FAR_LINKS))
            stride *= THINNING
        found = (linker.links(places, ranks) for linker in linkers + self._wide)
        return as_rows(ranks, *found, precision=precision)

    def _nearby(self, number: int, places: Floats) -> Int64:
        """Each point votes for the cells nearest to it. Those with no votes follow by distance."""
        n_cells = len(self._sizes)
        chosen = self._centres.nearest(places, _VOTES).columns
        weights = np.broadcast_to(1 / np.arange(1, chosen.shape[1] + 1), chosen.shape)
        votes = np.bincount(chosen.ravel(), weights.ravel(), n_cells)
        votes[number] = np.inf
        around = self._centres.nearest(self._centres.places[[number]], n_cells).columns[0]
        order = around[np.argsort(-votes[around], kind="stable")]
        return np.sort(order[: 1 + np.searchsorted(np.cumsum(self._sizes[order]), self._enough)])
