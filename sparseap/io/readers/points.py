"""A table of points, with a row of features for each: text, Parquet or .npy."""

import functools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Array, Floats
from sparseap.errors import InputError
from sparseap.io.compression import first_bytes, open_bytes
from sparseap.io.features import Table, from_array, from_lists
from sparseap.io.files import Location
from sparseap.io.ids import TEXT, id_order, integers_if_exact
from sparseap.io.readers.arrays import NPY_MAGIC, Npy
from sparseap.io.readers.columns import find_columns, is_index, key
from sparseap.io.readers.parquet import is_parquet, open_parquet, title
from sparseap.io.tables.fields import MISSING, is_integer, is_number, not_a_number, number
from sparseap.io.tables.layout import Layout, check_id
from sparseap.io.tables.lines import Stretch, heeded
from sparseap.io.tables.sample import Names, Sample, column_names, is_numbering, take_sample
from sparseap.options import TextOptions
from sparseap.progress import warn

_LATITUDES, _LONGITUDES = ("latitude", "lat"), ("longitude", "lon", "lng", "long")


@dataclass(frozen=True)
class Choice:
    """Which columns to read."""

    features: str | Sequence[str | int] | None = None
    id_column: str | int | None = None
    geographic: bool = False
    usual: Sequence[str] = ()
    """The features' names in an earlier table, which a header must have too."""


def read_points(files: list[Location], name: str, text: TextOptions, choice: Choice) -> Table:
    """Several files must have the same columns. Rows are put in id order."""
    parts = [_read(file, text, choice) for file in files]
    first = parts[0]
    for file, part in zip(files, parts, strict=True):
        if _outline(part) != _outline(first):
            raise InputError(f"{files[0]} and {file} have different columns")
    features = np.concatenate([part.features for part in parts]) if parts[1:] else first.features
    if not features.size:
        raise InputError(f"{name} has no points")
    ids = None if first.ids is None else pa.concat_arrays([part.ids for part in parts])
    if ids is not None and (fault := _unfit(ids)):
        if choice.id_column is not None:
            raise InputError(f"{name}: {fault}")
        warn(f"the points of {name} are numbered from 0, because {fault}; see --id-column")
        ids = None
    if ids is None:
        return first._replace(ids=pa.array(np.arange(len(features))), features=features)
    order = id_order(ids)
    ids = ids.take(order) if is_parquet(files[0]) else integers_if_exact(ids.take(order))
    return first._replace(ids=ids, features=features[order])


def _outline(part: Table) -> object:
    return part.names, part.features.shape[1], part.ids is None or part.ids.type


def _unfit(ids: Any) -> str | None:
    if ids.null_count:
        return "an id is empty"
    counts = pc.value_counts(ids)
    repeated = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
    return f"the id {repeated[0]} stands on several rows" if len(repeated) else None


def _read(file: Location, text: TextOptions, choice: Choice) -> Table:
    """As it stands in the file, and with None for ids if it has none."""
    if is_parquet(file):
        text.refuse_text_options(f"{file}, which is Parquet")
        return _read_parquet(file, choice)
    if first_bytes(file, len(NPY_MAGIC)) == NPY_MAGIC:
        text.refuse_text_options(f"{file}, which is not text")
        with open_bytes(file) as stream:
            return read_array(Npy(file, stream).whole(), file.name, choice)._replace(ids=None)
    return _read_text(take_sample(file, text), choice)


def read_array(points: Any, name: str, choice: Choice) -> Table:
    if choice.id_column is not None:
        raise InputError(f"id_column applies to a table; the rows of {name} are numbered from 0")
    table = from_array(points, name)
    if choice.features is None:
        return table
    columns = find_columns(choice.features, [None] * table.features.shape[1], name)
    return table._replace(features=table.features[:, columns])


def _choose(
    names: Names, numeric: list[int], guess: int | None, choice: Choice, file: Location
) -> tuple[int | None, list[int]]:
    """The id column and the features. `guess` is a column that looks like ids."""
    keys = list(map(key, names))
    found = [[keys.index(k) for k in each if k in keys] for each in (_LATITUDES, _LONGITUDES)]
    features = [found[0][0], found[1][0]] if choice.geographic and all(found) else []
    if choice.features is not None:
        chosen = find_columns(choice.features, names, file)
        features = features if features == chosen[::-1] else chosen
    elif choice.usual and any(names) and not features:
        if missing := [each for each in choice.usual if key(each) not in keys]:
            raise InputError(f"{file} has no column {missing[0]!r}: choose with --features")
        features = [
            names.index(each) if each in names else keys.index(key(each)) for each in choice.usual
        ]

    if choice.id_column is not None:
        guess = find_columns([choice.id_column], names, file)[0]
    features = features or [c for c in numeric if c != guess and not is_index(names[c])]
    if not features:
        raise InputError(f"{file} has no column of numbers to serve as a feature")
    if len(set(features)) < len(features) or (guess in features and choice.id_column is not None):
        raise InputError("the features and the id must all be different columns")
    return None if guess in features else guess, features


def _guess_ids(names: Names, columns: Sequence[Sequence[str]]) -> int | None:
    """A column named id; else one of distinct values that stands first, or is named like ids."""
    keys = list(map(key, names))
    if "id" in keys:
        return keys.index("id")
    for c, name in enumerate(names):
        cells = columns[c]
        distinct = len(set(cells)) == len(cells)
        words = not any(map(is_number, cells[:20]))
        named = is_index(name) or (c == 0 and keys[c].endswith(("id", "index", "name")))
        numbered = named and all(map(is_integer, cells))
        if distinct and (numbered or (words and (c == 0 or named or keys[c] == "name"))):
            return c
    return None


def _describe(names: Names, id_column: int | None, features: list[int]) -> list[str]:
    labels = [name or str(c + 1) for c, name in enumerate(names)]
    shown = [labels[c] for c in features]
    return [
        "ids from 0" if id_column is None else f"ids from column {labels[id_column]}",
        "features " + ", ".join(shown if len(shown) <= 8 else [*shown[:4], "...", *shown[-3:]]),
    ]


def _read_text(sample: Sample, choice: Choice) -> Table:
    file = sample.text.file
    found = sample.header(functools.partial(_is_header, sample)) if sample.rows else None
    header, fields = found or (None, None)
    if not (body := sample.below(header)):
        raise InputError(f"{file} has no points")
    names = column_names(fields, body) if fields else [None] * sample.width
    cells = [[row[c] for row in body if c < len(row)] for c in range(len(names))]
    filled = [[cell for cell in column[:30] if cell.lower() not in MISSING] for column in cells]
    numeric = [c for c, some in enumerate(filled) if 2 * sum(map(is_number, some)) > len(some)]
    id_column, features = _choose(names, numeric, _guess_ids(names, cells), choice, file)

    layout = sample.layout(header, names, features[:100])
    wanted = [] if id_column is None else [id_column]
    stretches = heeded(layout.text.stretches(layout.skip))
    ids, rows = zip(*(_parse(layout, each, wanted, features) for each in stretches), strict=True)
    return Table(
        pa.concat_arrays(ids) if wanted else None,
        np.concatenate(rows),
        [layout.label(c) for c in features] if fields else [],
        "; ".join([*layout.describe(), *_describe(names, id_column, features)]),
    )


def _is_header(sample: Sample, fields: list[str]) -> bool:
    """pandas numbers the columns that have no names, and people name them by years."""
    if key(fields[0]) == "id" or (not fields[0] and is_numbering(fields[1:])):
        return True
    body = sample.below(min(sample.rows))
    if body and _are_years(fields[1:]) and not any(_are_years(row[1:]) for row in body):
        return not is_number(fields[0])
    integers = any(is_integer(row[-1]) and is_integer(row[-2:][0]) for row in body)
    labelled = is_numbering(fields[1:]) and len(fields) > 3 and not is_number(fields[0])
    return (is_numbering(fields) or labelled) and bool(body) and not integers


def _are_years(fields: list[str]) -> bool:
    four_digits = all(re.fullmatch(r"(1[789]|2[01])[0-9]{2}", field) for field in fields)
    return four_digits and len(fields) > 1 and fields == sorted(set(fields))


def _parse(
    layout: Layout, stretch: Stretch, id_column: list[int], features: list[int]
) -> tuple[Any, Floats]:
    if columns := layout.columns(stretch, id_column, features):
        ids = layout.tidy_ids(columns.pop(0).combine_chunks()) if id_column else pa.nulls(0)
        values = np.column_stack([column.to_numpy() for column in columns])
        if ids is not None and np.isfinite(values).all():
            return ids, values
    needed = max(id_column + features) + 1

    def point(fields: list[str]) -> tuple[list[str], Array]:
        layout.check_width(fields, needed)
        values = [number(fields[c], layout.decimal) for c in features]
        for c, value in zip(features, values, strict=True):
            if value is None:
                raise not_a_number(f"the feature {layout.label(c)}", fields[c])
            if not math.isfinite(value):
                raise ValueError(f"the feature {layout.label(c)} is {value}")
        return [check_id(fields[c]) for c in id_column], np.array(values)

    rows = [row for _, row in layout.rows(stretch, point)]
    ids = pa.array([name for names, _ in rows for name in names], TEXT)
    return ids, np.reshape([values for _, values in rows], (-1, len(features)))


def _read_parquet(file: Location, choice: Choice) -> Table:
    """A column of lists, as embeddings are kept, is preferred to other numbers."""
    with open_parquet(file) as parquet:
        table = parquet.read()
    names, kinds = table.column_names, table.schema.types
    lists = [c for c, kind in enumerate(kinds) if _is_list(kind)]
    cells = [["0.5"] if c in lists else list(map(str, table[c][:200])) for c in range(len(names))]
    # Text that is mostly numbers is refused below, rather than left out unnoticed.
    mostly = [2 * sum(map(is_number, some)) > len(some) for some in cells]
    numeric = lists or [c for c, kind in enumerate(kinds) if _is_numeric(kind) or mostly[c]]
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    guess = names.index(index[0]) if index and index[0] in names else _guess_ids(names, cells)
    id_column, features = _choose(names, numeric, guess, choice, file)

    ids = None
    if id_column is not None:
        ids = table[id_column].combine_chunks()
        if pa.types.is_floating(ids.type) or pa.types.is_nested(ids.type):
            raise InputError(f"{file}: ids must be integers or strings, not {ids.type}")
        if ids.type != pa.uint64():
            ids = ids.cast(pa.int64() if pa.types.is_integer(ids.type) else TEXT)
    values = np.hstack([_numbers(file, names[c], table[c]) for c in features])
    read_as = "; ".join([title(file), *_describe(names, id_column, features)])
    return Table(ids, from_array(values, file.name).features, [names[c] for c in features], read_as)


def _numbers(file: Location, name: str, column: Any) -> Array:
    """(points, one or more)"""
    if not len(column):
        raise InputError(f"{file} has no points")
    if column.null_count:
        row = column.is_null().index(True)
        raise InputError(f"{file}: the feature {name} is null in row {row}, counted from 0")
    if _is_list(column.type):
        if len(pc.list_value_length(column).unique()) > 1:
            raise InputError(f"{file}: the lists in column {name} differ in length")
        return from_lists(column)
    if not _is_numeric(column.type):
        raise InputError(f"{file}: features must be numbers, but {name} holds {column.type}")
    values: Array = column.to_numpy()
    return (values.astype(float) if values.dtype == object else values)[:, None]


def _is_list(kind: Any) -> bool:
    return pa.types.is_nested(kind) and _is_numeric(getattr(kind, "value_type", pa.null()))


def _is_numeric(kind: Any) -> bool:
    tests = pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_boolean
    return any(test(kind) for test in tests)
