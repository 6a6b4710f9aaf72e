"""The ways to say how much each point counts."""

import numbers
from typing import Any

import numpy as np

from sparseap.arrays import Float64, count
from sparseap.errors import InputError
from sparseap.io.files import locate
from sparseap.io.point_index import PointIndex, per_point, refuse_unnamed
from sparseap.io.values import Listed, Words, parse_values

WEIGHT = Words("weight", "point", "id")


def names_a_column(given: Any) -> bool:
    """For a table of points. A file of that name goes first."""
    return isinstance(given, numbers.Integral) or (
        isinstance(given, str) and not locate(given).exists()
    )


def parse_weights(given: Any, encoding: str | None) -> Listed | None:
    """Needs no graph, so a mistake shows before any work is done."""
    if given is None or isinstance(given, Listed):
        return given
    listed = None if names_a_column(given) else parse_values(given, encoding, WEIGHT)
    if not isinstance(listed, Listed):
        raise InputError(
            f"`point_weights` must be a file that exists, or have a number for each point, "
            f"not {given!r}. Only `sparseap.cluster_points()` takes the name of a column"
        )
    return listed


def weights_for(listed: Listed, points: PointIndex) -> Float64:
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


def ceiling_of(highest: float) -> float:
    """What a point's similarity to itself is taken to be, given the `highest` of any edge.

    Negated distances end at 0, fractions at 1 and per cents at 100.
    """
    if highest <= 1:
        return float(highest > 0)
    return 100.0 if 50 < highest <= 100 else highest
