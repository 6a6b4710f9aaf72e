"""The ways to say how much each point counts."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from sparseap.arrays import Array, Float64
from sparseap.errors import InputError
from sparseap.io.files import locate
from sparseap.io.preferences import Listed, Words, parse_values, per_point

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


def weights_for(listed: Listed, n_points: int, get_ids: Callable[[], Array]) -> Float64:
    """In id order."""
    weights = per_point(listed, n_points, get_ids, WEIGHT)
    is_bad = (weights < 0) | (weights == np.inf)
    if is_bad.any():
        first = is_bad.argmax()
        raise InputError(
            f"{listed.origin}: the weight of point {get_ids()[first]} is {weights[first]:g}, "
            "but must be finite and at least 0"
        )
    if not weights.any():
        raise InputError(f"{listed.origin}: every weight is zero")
    return weights
