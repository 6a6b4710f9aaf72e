"""The ways to give a preference, or the cost of an option."""

import itertools
import os
import re
from collections import Counter
from collections.abc import Callable, Mapping
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from sparseap.arrays import Array, Float64
from sparseap.errors import InputError
from sparseap.io.compression import first_bytes, open_bytes
from sparseap.io.files import Location, locate, suggestion
from sparseap.io.graph import Graph
from sparseap.io.readers.arrays import NPY_MAGIC, Npy
from sparseap.io.text.fields import COMMENT, decimal_mark, is_number, number, split
from sparseap.io.text.lines import read_lines


class Quantile(NamedTuple):
    """Of the stored similarities, without the diagonal."""

    q: float


class Stored(Enum):
    """A value that each point brings along, named as the field that holds it."""

    OWN = "preference"
    DIAGONAL = "diagonal"


class Listed(NamedTuple):
    """One value per point, not yet checked against a graph."""

    values: Float64
    ids: list[str] | None
    origin: str


class Words(NamedTuple):
    """What values are called, in messages and in the header of a file."""

    value: str
    owner: str
    id: str
    others: str = ""
    """What else may be given in their place."""


PREFERENCE = Words("preference", "point", "id", "median, min, a quantile such as q0.1, diagonal, ")
COST = Words("cost", "option", "option")

Preference = float | Quantile | Stored | Float64
"""An array follows the id order."""

_TITLE_LINES = 10
_NAMED: dict[str, Quantile | Stored] = {
    "median": Quantile(0.5),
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


def values_file(given: Any) -> Location | None:
    """The file that is named where numbers could be given too."""
    if isinstance(given, str) and number(given) is not None:
        return None
    return locate(given) if isinstance(given, str | os.PathLike) else None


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


def parse_values(given: Any, encoding: str | None, words: Words) -> float | Listed:
    """A number, a list, a file, or values by id: a mapping, or a labelled series."""
    what = words.value
    if hasattr(given, "iat") and given.ndim == 2 and {words.id, what} <= set(given.columns):
        given = dict(zip(given[words.id], given[what], strict=True))
    if isinstance(given, Mapping) or _is_labelled(given):
        listed = parse_values([value for _, value in given.items()], encoding, words)
        assert isinstance(listed, Listed)
        return listed._replace(
            ids=[str(name) for name, _ in given.items()], origin=f"the {what} mapping"
        )
    if file := values_file(given):
        if not file.exists():
            hint = suggestion(file, _NAMED if words is PREFERENCE else ())
            raise InputError(
                f"the {what} {os.fspath(given)!r} is not a number, {words.others}"
                f"or a file that exists{hint}"
            )
        return _read(file, encoding, words)
    if isinstance(given, str):
        given = number(given)
    try:
        values = np.array(given, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"the {what} is not a number or a list of numbers: {error}") from error
    if values.ndim > 1:
        raise InputError(f"{what}s must be a flat list, not of shape {values.shape}")
    if values.ndim == 0 and np.isnan(values):
        raise InputError(f"the {what} is NaN")
    return Listed(values, None, f"the {what} array") if values.ndim else float(values)


def preference_for(
    graph: Graph, given: float | Quantile | Stored | Listed | None
) -> Preference | None:
    """The one given, else the graph's own, if it has any."""
    if given is None:
        return Stored.OWN if graph.has_preference else None
    return per_point(given, graph.n_points, graph.ids) if isinstance(given, Listed) else given


def per_point(
    listed: float | Listed | None,
    n_points: int,
    get_ids: Callable[[], Array],
    words: Words = PREFERENCE,
) -> Float64:
    """The values in id order; NaN throughout if none are given."""
    if not isinstance(listed, Listed):
        return np.full(n_points, np.nan if listed is None else listed)
    values = listed.values
    if listed.ids is not None:
        values = values[_match(listed.ids, get_ids(), listed.origin, words)]
    elif len(values) != n_points:
        hint = "; if the first is a header, remove it" * (
            len(values) == n_points + 1 and not values[0]
        )
        raise InputError(
            f"{listed.origin} has {len(values):,} {words.value}s, "
            f"but the graph has {n_points:,} {words.owner}s{hint}"
        )
    if np.isnan(values).any():
        point = get_ids()[np.isnan(values).argmax()]
        raise InputError(f"{listed.origin}: the {words.value} of {words.owner} {point} is NaN")
    return values


def _is_labelled(given: Any) -> bool:
    is_series = hasattr(given, "iat") and given.ndim == 1
    return is_series and list(given.index) != list(range(len(given)))


def _match(given: list[str], ids: Array, origin: str, words: Words) -> list[int]:
    what = words.value
    owner = words.owner
    place = {name: index for index, name in enumerate(given)}
    if len(place) < len(given):
        raise InputError(f"{origin} lists {owner} {Counter(given).most_common(1)[0][0]} twice")
    try:
        order = [place.pop(str(each)) for each in ids.tolist()]
    except KeyError as error:
        raise InputError(f"{origin} has no {what} for {owner} {error.args[0]}") from None
    if place:
        raise InputError(f"{origin} lists {owner} {next(iter(place))}, which is not in the graph")
    return order


def _read(file: Location, encoding: str | None, words: Words) -> Listed:
    """Numbers, one per line or all on one, or lines of id and number. A header is allowed."""
    if first_bytes(file, len(NPY_MAGIC)) == NPY_MAGIC:
        with open_bytes(file) as stream:
            return Listed(Npy(file, stream).whole().ravel().astype(float), None, file.name)
    lines = read_lines(file, encoding)
    lines = {index: line for index, line in lines.items() if not line.startswith(COMMENT)}
    try:
        return _parse(lines, file.name, words)
    except ValueError as error:
        raise InputError(f"{file}, {error}") from None


def _parse(lines: dict[int, str], origin: str, words: Words) -> Listed:
    if not lines:
        return Listed(np.zeros(0), None, origin)
    delimiter = _delimiter(list(lines.values()))
    rows = {}
    for index, line in lines.items():
        try:
            rows[index] = split(line.rstrip(delimiter), delimiter)
        except ValueError as error:
            raise ValueError(f"line {index}: {error}") from None
    rows = _below_header(rows, [words.id, words.value])
    width = len(rows[min(rows)])
    named = width == 2 and (len(lines) > 1 or not is_number(rows[min(rows)][0]))
    for index, fields in rows.items():
        if len(fields) != width or (width > 2 and len(rows) > 1):
            raise ValueError(
                f"line {index}: expected a {words.value}, or an id and a {words.value}"
            )
    texts = [(index, field) for index, fields in rows.items() for field in fields[named:]]
    decimal = decimal_mark([field for _, field in texts], delimiter)
    values = [number(field, decimal) for _, field in texts]
    if None in values:
        index, field = texts[values.index(None)]
        raise ValueError(f"line {index}: {field[:40]!r} is not a number")
    return Listed(np.array(values), [row[0] for row in rows.values()] if named else None, origin)


def _below_header(rows: dict[int, list[str]], names: list[str]) -> dict[int, list[str]]:
    """Under a header that has both `names`, just those two columns."""
    for start, fields in itertools.islice(rows.items(), _TITLE_LINES):
        keys = [field.lower() for field in fields]
        if set(names) <= set(keys):
            wanted = list(map(keys.index, names))
            below = (
                (index, row + [""] * len(keys)) for index, row in rows.items() if index > start
            )
            return {index: [row[c] for c in wanted] for index, row in below} or rows
    first = rows[min(rows)]
    has_header = len(rows) > 1 and (first == ["", "0"] or not any(map(is_number, first)))
    return dict(itertools.islice(rows.items(), has_header, None))


def _delimiter(lines: list[str]) -> str:
    last = lines[-1]
    # -1,5 is one number if its whole part repeats or the lines are not all like it; ids do neither.
    wholes = {line.partition(",")[0] for line in lines if re.fullmatch(r"-?\d+,\d+", line)}
    if all(map(is_number, lines[1:] or lines)) and 0 < len(wholes) < len(lines) - 1:
        return ";"
    if all(re.fullmatch(r"-\d+(,\d+)?", line) for line in lines[1:] or lines):
        return ";"  # Nor are they all negative.
    return next((each for each in "\t;," if each in last), " ")
