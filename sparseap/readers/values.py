"""A number for each point, such as a preference: as users give it, and matched to the points."""

import numbers
import os
import re
from collections.abc import Mapping
from enum import Enum
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa

from sparseap.arrays import Float64, Floats, Int64, count
from sparseap.errors import InputError
from sparseap.io.files import Location, locate, suggestion
from sparseap.io.graph import AUTO, MEDIAN, Automatic, Graph, Preference, Quantile, Stored
from sparseap.io.ids import TEXT, PointIndex, first_repeated, positions, to_arrow
from sparseap.io.temporary import scratch
from sparseap.options import ClusterPointsOptions, PathLike, TextOptions
from sparseap.progress import warn
from sparseap.readers.cells import filled, is_integer, number
from sparseap.readers.columns import has_role, key
from sparseap.readers.formats import open_files, open_tables
from sparseap.readers.roles import find_ids
from sparseap.readers.sources import as_files
from sparseap.readers.table import StoredMatrix, Table, Wanted, read_rows

_REMEDY = "give its .to_numpy() to go by order, or its .to_dict() to go by id"


_NAMED: dict[str, Automatic | Quantile | Stored] = {
    "auto": AUTO,
    "median": MEDIAN,
    "min": Quantile(0.0),
    "diagonal": Stored.DIAGONAL,
}


class Listed(NamedTuple):
    """Values that have yet to be matched to the points."""

    values: Float64
    ids: Any
    """An Arrow array, or None if the values go by their order."""
    origin: str
    is_series: bool = False
    """Then the `ids` are its index, which may label rows rather than name points."""
    is_column: bool = False
    """Whether that series is a column of the data frame that is being clustered."""
    has_gaps: bool = False
    """Whether NaN stands for a point that is not named."""


class Column(NamedTuple):
    """Values that are in the table of points, which has yet to be read."""

    name: str | int


class Words(NamedTuple):
    """What values are called, in messages and in the header of a file."""

    value: str
    owner: str
    id: str
    others: tuple[str, ...] = ()
    """What else may be given in their place."""


def values_file(given: Any) -> Location | None:
    """The file that is named where numbers could be given too."""
    if isinstance(given, str) and number(given) is not None:
        return None
    return locate(given) if isinstance(given, str | os.PathLike) else None


def find_value_columns(options: ClusterPointsOptions) -> dict[str, Any]:
    """The options that name a column of the table. A file of that name goes first."""
    columns: dict[str, Any] = {}
    for name in "preference", "point_weights", "capacity", "demand", "sites", "keep":
        given = getattr(options, name)
        if name == "point_weights" and isinstance(given, numbers.Integral):
            columns[name] = Column(int(given))
        elif isinstance(given, str) and not (name == "preference" and _named(given)):
            is_number = number(given) is not None and name != "point_weights"
            looks_like_file = re.search(r"[/\\]|\.(csv|tsv|txt|parquet|xlsx|gz)$", given)
            if not (is_number or looks_like_file or locate(given).exists()):
                columns[name] = Column(given)
    return columns


def index_ids(names: Any) -> Any:
    """The keys of a mapping, or a pandas index, as an Arrow array."""
    if getattr(getattr(names, "dtype", None), "kind", None) in ("i", "u"):
        return pa.array(np.asarray(names, np.int64 if names.dtype.kind == "i" else np.uint64))
    return pa.array(map(str, names), TEXT)


def parse_values(given: Any, encoding: str | None, words: Words) -> float | Listed:
    """Needs no graph, so a mistake shows before any work is done."""
    if isinstance(given, Listed | Column):
        return cast(Listed, given)
    what = words.value
    if hasattr(given, "iat") and given.ndim == 2 and {words.id, what} <= set(given.columns):
        return Listed(_numbers(given[what], what), index_ids(given[words.id]), f"the {what} table")
    if hasattr(given, "iat") and given.ndim == 1:
        return Listed(_numbers(given, what), index_ids(given.index), f"the {what} series", True)
    if isinstance(given, Mapping):
        return Listed(_numbers([*given.values()], what), index_ids(given), f"the {what} mapping")
    if file := values_file(given):
        if not file.exists():
            others = "".join(f"{word}, " for word in words.others)
            raise InputError(
                f"the {what} {file.name!r} is not a number, {others}"
                f"or a file that exists{suggestion(file, words.others)}"
            )
        return _read(given, encoding, words)
    values = _numbers(number(given) if isinstance(given, str) else given, what)
    if values.ndim == 0 and np.isnan(values):
        raise InputError(f"the {what} is NaN")
    return Listed(values, None, f"the {what} array") if values.ndim else float(values)


def _numbers(given: Any, what: str) -> Float64:
    try:
        values = np.array(given, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"the {what} is not a number or a list of numbers: {error}") from error
    if values.ndim > 1:
        raise InputError(f"{what}s must be a flat list, not of shape {values.shape}")
    return values


def _read(path: PathLike, encoding: str | None, words: Words) -> Listed:
    """Numbers in a column or on one line, or a column of ids and one of numbers."""
    with scratch(None) as work:
        files, name = as_files(path, work)
        found = open_files(files, TextOptions(encoding=encoding), f"{words.value}s")
        if isinstance(found, StoredMatrix):
            if not found.rows:
                raise InputError(f"{name} is a matrix, and no list of {words.value}s")
            return Listed(
                np.concatenate([x.ravel() for x in found.rows()], dtype=float), None, name
            )
        if _has_decimal_commas(found[0]):
            found = open_tables(files, TextOptions(encoding=encoding, delimiter=";"), "values")
        ids, numbers = _choose_columns(found[0], words)
        names: list[Any] = []
        values: list[Floats] = [np.zeros(0)]
        for rows in read_rows(found, Wanted(ids, numbers)) if numbers else ():
            names += [chunk for c in ids for chunk in rows.ids(c).chunks]
            values += [rows.numbers(c, f"the {words.value}") for c in numbers]
            for row in np.flatnonzero(np.isnan(values[-1]))[:1]:
                raise rows.fault(row, f"the {words.value} is NaN or missing")
    return Listed(
        np.concatenate(values, dtype=float), pa.concat_arrays(names) if names else None, name
    )


def _has_decimal_commas(table: Table) -> bool:
    """-1,5 is one number if its whole part repeats, or is always negative. Ids do neither."""
    wholes, *rest = table.cells
    if table.delimiter != "," or len(rest) > 1 or (table.names[0] and rest):
        return False
    is_odd = len(set(wholes)) < len(wholes) or all(cell.startswith("-") for cell in wholes)
    fractions = [cell for cells in rest for cell in cells]
    is_ragged = not all(fractions) or not rest
    return (
        all(map(is_integer, wholes))
        and all(x.isdigit() for x in filled(fractions))
        and (is_odd or is_ragged)
    )


def _choose_columns(table: Table, words: Words) -> tuple[list[int], list[int]]:
    """That of the ids, if any, and those of the numbers."""
    used = [c for c, cells in enumerate(table.cells) if any(cells)]
    is_line = table.n_rows == 1 and not table.has_header and all(map(table.has_numbers, used))
    if is_line or len(used) < 2:
        return [], used
    numbers = [c for c in used if key(table.names[c]) == words.value]
    ids = [c for c in used if key(table.names[c]) == words.id] or find_ids([table], numbers)
    rest = [c for c in used if c not in ids + numbers]
    ids = ids or rest[:1]
    rest = [c for c in rest if c not in ids and not has_role(table.names[c], "row number")]
    numbers = numbers or (list(filter(table.has_numbers, rest)) if len(rest) > 1 else rest)
    if len(numbers) != 1:
        raise InputError(
            f"{table.name} must have a {words.value}, or an id and a {words.value}, on each line; "
            f"or else columns that are named {words.id} and {words.value}"
        )
    return ids[:1], numbers


def per_point(listed: Listed, points: PointIndex, words: Words) -> Float64:
    """The values in id order, with NaN for the points that are not named."""
    if listed.ids is None:
        source = _match_order(listed, points, words)
    elif listed.is_series:
        source = _match_series(listed, points, words)
    else:
        source = _match_ids(listed, points, words)
    values: Float64 = np.append(listed.values, np.nan)[source]
    for point in np.flatnonzero(np.isnan(values) & (source >= 0) & (not listed.has_gaps))[:1]:
        name = f"{words.owner} {points.ids()[point]}"
        raise InputError(f"{listed.origin}: the {words.value} of {name} is NaN")
    return values


def amounts(given: float | Listed, points: PointIndex, words: Words, usual: Any) -> Float64:
    """Finite, at least 0 and in id order. A point that is not named gets the `usual`."""
    if isinstance(given, Listed):
        values, origin = per_point(given, points, words), f"{given.origin}: "
        if len(given.values) > count(~np.isnan(values)):  # Its id may be spelt in another way.
            refuse_unnamed(values, given, points, words)
    else:
        values, origin = np.full(points.size, given), ""
    values = np.where(np.isnan(values), usual, values)
    for point in np.flatnonzero((values < 0) | (values == np.inf))[:1]:
        raise InputError(
            f"{origin}the {words.value} of point {points.ids()[point]} is {values[point]:g}, "
            "but must be finite and at least 0"
        )
    return values


def refuse_unnamed(values: Float64, listed: Listed, points: PointIndex, words: Words) -> None:
    for point in np.flatnonzero(np.isnan(values))[:1]:
        name = f"{words.owner} {points.ids()[point]}"
        raise InputError(f"{listed.origin} has no {words.value} for {name}")


# Each of these finds, for each point in id order, the place of its value, or -1.


def _match_order(listed: Listed, points: PointIndex, words: Words) -> Int64:
    values = listed.values
    if len(values) != points.size:
        has_header = len(values) == points.size + 1 and not values[0]
        raise InputError(
            f"{listed.origin} has {len(values):,} {words.value}s, but the graph has "
            f"{points.size:,} {words.owner}s" + "; if the first is a header, remove it" * has_header
        )
    if points.known_by == "lost rows":
        raise InputError(
            f"{listed.origin} may follow the rows of the table, or the store, which has sorted "
            f"them by id: give the ids with the {words.value}s"
        )
    return points.in_id_order(np.arange(points.size))


def _match_ids(listed: Listed, points: PointIndex, words: Words) -> Int64:
    if repeated := first_repeated(listed.ids):
        raise InputError(f"{listed.origin} lists {words.owner} {repeated[0]} twice")
    source = positions(to_arrow(points.ids()), listed.ids)
    if unknown := len(listed.ids) - count(source >= 0):
        example = listed.ids[int(np.isin(np.arange(len(listed.ids)), source).argmin())]
        if unknown == len(listed.ids):
            raise InputError(
                f"{listed.origin} lists {words.owner} {example}, which is not in the graph, "
                "and nor is any other that it lists"
            )
        warn(f"{listed.origin} lists {unknown:,} that are not in the graph, such as {example}")
    return source


def _match_series(series: Listed, points: PointIndex, words: Words) -> Int64:
    """Its labels may be ids, or those of the rows. Where that matters, it must be plain which."""
    labels = series.ids
    size = len(labels)
    is_numbered = np.array_equal(positions(labels, to_arrow(np.arange(size))), np.arange(size))
    by_row = _match_row_labels(series, points, is_numbered)
    if by_row is not None and (series.is_column or not points.has_id_column):
        return by_row
    n_ids = count(positions(labels, to_arrow(points.ids())) >= 0)
    if by_row is not None:
        if n_ids < size or np.array_equal(by_row, _match_ids(series, points, words)):
            return by_row
        raise InputError(f"the index of {series.origin} may label rows, or hold ids: {_REMEDY}")

    is_unnamed = points.labels is not None and not points.has_id_column
    may_be_stale = points.known_by == "positions" and size == points.size and not is_numbered
    may_count_rows = n_ids < size and pa.types.is_integer(labels.type)
    if is_unnamed or may_be_stale or may_count_rows:
        raise InputError(f"the index of {series.origin} does not tell its points: {_REMEDY}")
    return _match_ids(series, points, words)


def _match_row_labels(series: Listed, points: PointIndex, is_numbered: bool) -> Int64 | None:
    """None unless the series is labelled as the rows of the table are."""
    labels = series.ids
    size = len(labels)
    if points.labels is None:
        is_whole = is_numbered and size == points.size and points.known_by == "rows"
        return points.in_id_order(np.arange(size)) if is_whole else None
    if labels.equals(points.labels):
        return points.in_id_order(np.arange(size))
    source = positions(points.labels, labels)
    n_found = count(source >= 0)
    is_distinct = all(len(each.unique()) == len(each) for each in (labels, points.labels))
    return points.in_id_order(source) if is_distinct and n_found in (size, points.size) else None


PREFERENCE = Words("preference", "point", "id", ("auto", "median", "min", "q0.1", "diagonal"))


Parsed = float | Automatic | Quantile | Stored | Listed | None


def parse_preference(given: Any, encoding: str | None = None) -> Parsed:
    """Needs no graph, so a mistake shows before any work is done."""
    if given is None or isinstance(given, Automatic | Quantile | Stored):
        return given
    return _named(given) or parse_values(given, encoding, PREFERENCE)


def preference_file(given: Any) -> Location | None:
    """The file that a preference names, unless it is a word such as "median", or numbers."""
    return None if _named(given) else values_file(given)


def _named(given: Any) -> Automatic | Quantile | Stored | None:
    if not isinstance(given, str):
        return None
    word = given.strip().lower()
    if word.startswith("q") and (q := number(word[1:])) is not None:
        if not 0 <= q <= 1:
            raise InputError(f"a quantile must be from q0 to q1, not {given}")
        return Quantile(q)
    return _NAMED.get(word)


def describe(given: Any) -> Any:
    """The value of an option as it could be given again, or else where it came from."""
    if isinstance(given, Quantile):
        return {0.0: "min", 0.5: "median"}.get(given.q, f"q{given.q}")
    if isinstance(given, Column):
        return given.name
    return given.value if isinstance(given, Enum) else getattr(given, "origin", given)


def preference_for(graph: Graph, points: PointIndex, given: Parsed) -> Preference | None:
    """The one given, else the graph's own, if it has any. None leaves it to be chosen."""
    if given is AUTO:
        return None
    if given is None:
        return Stored.OWN if graph.has_preference else None
    return preferences_of(points, given) if isinstance(given, Listed) else given


def preferences_of(points: PointIndex, given: float | Listed | None) -> Float64:
    """In id order, with NaN where none is given."""
    if not isinstance(given, Listed):
        return np.full(points.size, np.nan if given is None else given)
    return per_point(given, points, PREFERENCE)
