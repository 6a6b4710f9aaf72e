"""A number for each point or option, as users give it: a list, a mapping, a series or a file."""

import itertools
import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Float64
from sparseap.errors import InputError
from sparseap.io.compression import first_bytes, open_bytes
from sparseap.io.files import Location, locate, suggestion
from sparseap.io.ids import TEXT
from sparseap.io.readers.arrays import NPY_MAGIC, Npy
from sparseap.io.text.fields import COMMENT, decimal_mark, is_number, number, split
from sparseap.io.text.lines import read_lines

_TITLE_LINES = 10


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


def as_ids(names: Any) -> Any:
    """The keys of a mapping, or a pandas index, as an Arrow array."""
    if getattr(getattr(names, "dtype", None), "kind", None) in ("i", "u"):
        return pa.array(np.asarray(names, np.int64 if names.dtype.kind == "i" else np.uint64))
    return pa.array(map(str, names), TEXT)


def parse_values(given: Any, encoding: str | None, words: Words) -> float | Listed:
    """Needs no graph, so a mistake shows before any work is done."""
    what = words.value
    if hasattr(given, "iat") and given.ndim == 2 and {words.id, what} <= set(given.columns):
        return Listed(_numbers(given[what], what), as_ids(given[words.id]), f"the {what} table")
    if hasattr(given, "iat") and given.ndim == 1:
        return Listed(_numbers(given, what), as_ids(given.index), f"the {what} series", True)
    if isinstance(given, Mapping):
        return Listed(_numbers([*given.values()], what), as_ids(given), f"the {what} mapping")
    if file := values_file(given):
        if not file.exists():
            others = "".join(f"{word}, " for word in words.others)
            raise InputError(
                f"the {what} {file.name!r} is not a number, {others}"
                f"or a file that exists{suggestion(file, words.others)}"
            )
        return _read(file, encoding, words)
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
    ids = as_ids(row[0] for row in rows.values()) if named else None
    return Listed(np.array(values), ids, origin)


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
