"""Minus the shortest travel time from one place to another (Frey & Dueck 2007, figure 4)."""

import math
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

from sparseap.arrays import Float64, Int32
from sparseap.graph._formula import Formula, FormulaOptions, Slab, write_formula
from sparseap.ingest.inputs import open_graph
from sparseap.ingest.stores import describe_store, new_store
from sparseap.io.graph import Graph
from sparseap.io.ids import to_arrow
from sparseap.options import (
    Columns,
    EdgeListOptions,
    InputFormat,
    PathLike,
    ReadOptions,
    TextOptions,
)
from sparseap.progress import warn
from sparseap.readers.edge_list import EdgeList
from sparseap.signatures import finite, like, option, takes_two, whole

_ROUNDING = 1e-9
"""A sum of times that is meant to equal the cut-off may come out a little above it."""


class _Legs(ReadOptions):
    roles: ClassVar = {
        "origin": ["origin|source|src|from", "(origin|source|from).*"],
        "destination": ["destination|dest|dst|target|to", "(dest|target).*|to(id|airport|city)"],
        "time": [
            "(travel|flight|air|elapsed)time.*|.*duration.*",
            "(time)?(minutes|mins?|hours|seconds)|time",
            "weight|cost",
        ],
    }


class RouteOptions(FormulaOptions, TextOptions):
    stopover: float = option(0.0, finite(0))
    """The delay at each stop between two legs, in the units of their times."""
    cutoff: float | None = option(None, finite(0))
    """Give no edge to a journey that takes longer than this."""
    max_stops: int | None = option(None, whole(0))
    """The most stops on a journey. By default there is no limit."""
    symmetric: bool | None = like(ReadOptions)
    """Whether each leg also runs in reverse, or only as listed. By default the input decides, and
    if it seems to list each leg just once, the run stops."""
    columns: Columns | None = like(EdgeListOptions, metavar="ORIGIN,DESTINATION[,TIME]")
    """The columns that hold the origin, the destination and the time: names, or positions from 1.
    By default they are found by name, or else they are the first three."""
    input_format: InputFormat | None = like(EdgeListOptions)


@takes_two(RouteOptions)
def routes(legs: Any, store: PathLike, **given: Any) -> dict[str, Any]:
    """Build a store that links places by minus the shortest travel time between them.

    Its exemplars are hubs: places that the others reach quickly.

    Parameters
    ----------
    legs : str, path, array-like, sparse matrix or data frame
        Rows of an origin, a destination and a time, or a square matrix of times. Of repeated legs
        the quickest counts. Without times, each leg takes 1.
    store : str or path
        The folder or URL of the new store.

    Returns
    -------
    dict
        What `sparseap.info` says of the store, and under ``read_as`` how the input was read.
        Under ``links`` it tells which edges were kept.

    Examples
    --------
    >>> import pandas as pd
    >>> import sparseap
    >>> legs = pd.DataFrame({"from": ["Oslo", "Rome"], "to": ["Bonn", "Bonn"], "hours": [2, 3]})
    >>> _ = sparseap.graph.routes(legs, "routes.store", symmetric=True)
    >>> result = sparseap.cluster("routes.store", n_clusters=1)
    >>> result.ids[result.exemplars].tolist()
    ['Bonn']
    """
    options = RouteOptions(**given)
    reading = options.only(_Legs, weights="distance")

    with new_store(store, options) as (context, place):
        graph, _, read_as, *_ = open_graph(context, legs, reading, adapt=_quickest)
        formula = Routes(graph, options.stopover, options.cutoff, options.max_stops)
        links = write_formula(context, place, formula, to_arrow(graph.ids()), options.neighbors)
    return describe_store(store) | links | {"read_as": read_as}


def _quickest(found: EdgeList) -> EdgeList:
    return found._replace(rules=found.rules._replace(duplicates="best"))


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
        times = np.maximum(0 - rows.values.astype(np.float64), 0)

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
