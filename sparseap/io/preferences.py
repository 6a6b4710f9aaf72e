"""The ways to give a preference."""

from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from sparseap.arrays import Float64
from sparseap.errors import InputError
from sparseap.io.files import Location
from sparseap.io.graph import Graph
from sparseap.io.point_index import PointIndex, per_point
from sparseap.io.text.fields import number
from sparseap.io.values import Listed, Words, parse_values, values_file


class Quantile(NamedTuple):
    """Of the stored similarities, without the diagonal."""

    q: float


MEDIAN = Quantile(0.5)


class Stored(Enum):
    """A value that each point brings along, named as the field that holds it."""

    OWN = "preference"
    DIAGONAL = "diagonal"


PREFERENCE = Words("preference", "point", "id", ("median", "min", "q0.1", "diagonal"))

Preference = float | Quantile | Stored | Float64
"""An array follows the id order, and has NaN for the points that get the default."""

_NAMED: dict[str, Quantile | Stored] = {
    "median": MEDIAN,
    "min": Quantile(0.0),
    "diagonal": Stored.DIAGONAL,
}


def parse_preference(
    given: Any, encoding: str | None = None
) -> float | Quantile | Stored | Listed | None:
    """Needs no graph, so a mistake shows before any work is done."""
    if given is None or isinstance(given, Quantile | Stored | Listed):
        return given
    return _named(given) or parse_values(given, encoding, PREFERENCE)


def preference_file(given: Any) -> Location | None:
    """The file that a preference names, unless it is a word such as "median", or numbers."""
    return None if _named(given) else values_file(given)


def _named(given: Any) -> Quantile | Stored | None:
    if not isinstance(given, str):
        return None
    word = given.strip().lower()
    if word.startswith("q") and (q := number(word[1:])) is not None:
        if not 0 <= q <= 1:
            raise InputError(f"a quantile must be from q0 to q1, not {given}")
        return Quantile(q)
    return _NAMED.get(word)


def describe(preference: float | Quantile | Stored | Listed | None) -> float | str | None:
    """As it could be given again, or else where it came from."""
    if isinstance(preference, Listed):
        return preference.origin
    if isinstance(preference, Quantile):
        return {0.0: "min", 0.5: "median"}.get(preference.q, f"q{preference.q}")
    return preference.value if isinstance(preference, Stored) else preference


def preference_for(
    graph: Graph, points: PointIndex, given: float | Quantile | Stored | Listed | None
) -> Preference | None:
    """The one given, else the graph's own, if it has any."""
    if given is None:
        return Stored.OWN if graph.has_preference else None
    return preferences_of(points, given) if isinstance(given, Listed) else given


def preferences_of(points: PointIndex, given: float | Listed | None) -> Float64:
    """In id order, with NaN where none is given."""
    if not isinstance(given, Listed):
        return np.full(points.size, np.nan if given is None else given)
    return per_point(given, points, PREFERENCE)
