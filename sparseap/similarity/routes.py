"""Minus the shortest travel time from one place to another (Frey & Dueck 2007, figure 4)."""

import math

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

from sparseap.arrays import Float64, Int32
from sparseap.errors import InputError
from sparseap.io.graph import Graph
from sparseap.progress import warn
from sparseap.similarity.formula import Formula, Slab

_ROUNDING = 1e-9
"""A sum of times that is meant to equal the cut-off may come out a little above it."""


class Routes(Formula):
    """A stopover is added to every leg, and taken off again once."""

    def __init__(
        self, legs: Graph, stopover: float, cutoff: float | None, max_stops: int | None
    ) -> None:
        """The similarities of `legs` are minus their times."""
        self.n_points = n = legs.n_points
        rows, points = legs.read(0, n)
        origins = np.repeat(points.rank, np.diff(rows.indptr))
        ends = points.rank[rows.columns]
        times = 0 - rows.values.astype(np.float64)
        for e in np.flatnonzero(times < 0)[:1]:
            origin, end = legs.ids()[[origins[e], ends[e]]]
            raise InputError(
                f"the leg from {origin} to {end} takes {times[e]:g}, less than no time"
            )
        if len(dead := points.rank[np.diff(rows.indptr) == 0]):
            others = f" or {len(dead) - 1:,} more places" * (len(dead) > 1)
            warn(f"no leg leaves {legs.ids()[dead.min()]}{others}; such a place is always a hub")
        self._legs = scipy.sparse.csr_array((times + stopover, (origins, ends)), shape=(n, n))
        self._stopover = stopover
        self._max_stops = max_stops
        self._limit = math.inf if cutoff is None else (cutoff + stopover) * (1 + _ROUNDING)

    def slab(self, points: Int32) -> Slab:
        if self._max_stops is None:
            times = dijkstra(self._legs, indices=points, limit=self._limit)
        else:
            times = np.array([self._within(self._max_stops + 1, point) for point in points])
        return Slab(np.where(times <= self._limit, self._stopover - times, -np.inf))

    def _within(self, n_legs: int, origin: int) -> Float64:
        """Bellman and Ford's rounds, each from the places that the last one brought nearer."""
        times = np.full(self.n_points, np.inf)
        nearer = np.array([origin])
        times[origin] = 0
        while n_legs and len(nearer):
            before = times.copy()
            onward = self._legs[nearer]
            arrivals = np.repeat(before[nearer], np.diff(onward.indptr)) + onward.data
            np.minimum.at(times, onward.indices, arrivals)
            n_legs = n_legs - 1
            nearer = np.flatnonzero(times < before)
        return times
