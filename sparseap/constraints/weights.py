"""Points that count more or less than once. `PointWeights` says what that means."""

import numbers
from typing import Any

import numpy as np

from sparseap.arrays import Float64, count
from sparseap.constraints import Constraint
from sparseap.errors import InputError
from sparseap.ingest.inputs import Input
from sparseap.io.files import locate
from sparseap.io.graph import Graph, PointWeights
from sparseap.io.ids import PointIndex
from sparseap.options import ClusterPointsOptions, RunOptions
from sparseap.readers.values import Listed, Words, parse_values, per_point, refuse_unnamed
from sparseap.runtime.context import Context

WEIGHT = Words("weight", "point", "id")


class Weighted(Constraint):
    @staticmethod
    def read_files(options: RunOptions) -> dict[str, Any]:
        given = options.point_weights
        if isinstance(given, Listed) or weight_column(options) is not None:
            return {}
        listed = None if _names_a_column(given) else parse_values(given, options.encoding, WEIGHT)
        if not isinstance(listed, Listed):
            raise InputError(
                f"`point_weights` must be a file that exists, or have a number for each point, "
                f"not {given!r}. Only `sparseap.cluster_points()` takes the name of a column"
            )
        return {"point_weights": listed}

    def transform(self, given: Input, context: Context) -> Input:
        graph = given.graph
        factors = _factors(given.weights or self.options.point_weights, given.points)
        tasks = [] if graph.metric else [(graph, *chunk) for chunk in graph.chunks()]
        highest = max(context.runtime.run_tasks(_highest, tasks), default=0.0)
        return given._replace(graph=graph.with_weights(PointWeights(factors, _ceiling(highest))))

    def recorded(self) -> dict[str, Any]:
        given = self.options.point_weights
        return {"point_weights": given.origin if isinstance(given, Listed) else given}


def weight_column(options: RunOptions) -> Any:
    """That of a table of points, if `point_weights` names one."""
    is_column = isinstance(options, ClusterPointsOptions) and _names_a_column(options.point_weights)
    return options.point_weights if is_column else None


def _names_a_column(given: Any) -> bool:
    """A file of that name goes first."""
    return isinstance(given, numbers.Integral) or (
        isinstance(given, str) and not locate(given).exists()
    )


def _factors(listed: Listed, points: PointIndex) -> Float64:
    """In id order. A point that is not named counts once."""
    weights = per_point(listed, points, WEIGHT)
    if len(listed.values) > count(~np.isnan(weights)):  # Its id may be spelt in another way.
        refuse_unnamed(weights, listed, points, WEIGHT)
    weights[np.isnan(weights)] = 1
    is_bad = (weights < 0) | (weights == np.inf)
    if is_bad.any():
        first = is_bad.argmax()
        raise InputError(
            f"{listed.origin}: the weight of point {points.ids()[first]} is {weights[first]:g}, "
            "but must be finite and at least 0"
        )
    if not weights.any():
        raise InputError(f"{listed.origin}: every weight is zero")
    return weights


def _ceiling(highest: float) -> float:
    """What a point's similarity to itself is taken to be, given the `highest` of any edge.

    Negated distances end at 0, fractions at 1 and per cents at 100.
    """
    if highest <= 1:
        return float(highest > 0)
    return 100.0 if 50 < highest <= 100 else highest


def _highest(graph: Graph, start: int, stop: int) -> float:
    return float(graph.read(start, stop)[0].values.max(initial=-np.inf))
