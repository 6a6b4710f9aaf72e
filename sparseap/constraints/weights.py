"""Points that count more or less than once. `PointWeights` says what that means."""

from typing import Any

import numpy as np

from sparseap.constraints import Constraint
from sparseap.errors import InputError
from sparseap.ingest.inputs import Input
from sparseap.io.files import locate
from sparseap.io.graph import Graph, PointWeights
from sparseap.options import RunOptions
from sparseap.readers.values import Words, amounts, parse_values
from sparseap.runtime.context import Context

WEIGHT = Words("weight", "point", "id")


class Weighted(Constraint):
    @staticmethod
    def read_files(options: RunOptions) -> dict[str, Any]:
        given = options.point_weights
        is_name = isinstance(given, str) and not locate(given).exists()
        if is_name or isinstance(listed := parse_values(given, options.encoding, WEIGHT), float):
            raise InputError(
                f"`point_weights` must be a file that exists, or have a number for each point, "
                f"not {given!r}. Only `sparseap.cluster_points()` takes the name of a column"
            )
        return {"point_weights": listed}

    def transform(self, given: Input, context: Context) -> Input:
        graph = given.graph
        factors = amounts(self.options.point_weights, given.points, WEIGHT, 1.0)
        if not factors.any():
            raise InputError(f"{self.options.point_weights.origin}: every weight is zero")
        tasks = [] if graph.metric else [(graph, *chunk) for chunk in graph.chunks()]
        highest = max(context.runtime.run_tasks(_highest, tasks), default=0.0)
        return given._replace(graph=graph.with_weights(PointWeights(factors, _ceiling(highest))))


def _ceiling(highest: float) -> float:
    """What a point's similarity to itself is taken to be, given the `highest` of any edge.

    Negated distances end at 0, fractions at 1 and per cents at 100.
    """
    if highest <= 1:
        return float(highest > 0)
    return 100.0 if 50 < highest <= 100 else highest


def _highest(graph: Graph, start: int, stop: int) -> float:
    return float(graph.read(start, stop)[0].values.max(initial=-np.inf))
