"""A table of points, with a row of features for each: text, Parquet or .npy."""

import functools
import math
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Array
from sparseap.errors import InputError
from sparseap.io.compression import first_bytes, open_bytes
from sparseap.io.features import Table, from_array, from_lists
from sparseap.io.files import Location
from sparseap.io.ids import TEXT, id_order, integers_if_exact
from sparseap.io.readers.arrays import NPY_MAGIC, Npy
from sparseap.io.readers.columns import find_columns, key
from sparseap.io.readers.parquet import is_parquet, open_parquet, title
from sparseap.io.readers.roles import Choice, Roles, assign_roles, genomic_labels, guess_ids
from sparseap.io.text.fields import MISSING, is_integer, is_number, not_a_number, number
from sparseap.io.text.layout import Layout, check_id
from sparseap.io.text.lines import Stretch, heeded
from sparseap.io.text.sample import Names, Sample, column_names, is_numbering, take_sample
from sparseap.options import TextOptions
from sparseap.progress import warn

BATCH_ROWS = 1 << 16


class TablePart(NamedTuple):
    """Some rows, as they stand in their file."""

    labels: dict[str, Any]
    """An Arrow array for each of the file's `Roles.labels`."""
    features: Array
    names: list[str]
    read_as: str

    @property
    def outline(self) -> object:
        return self.names, self.features.shape[1], {k: v.type for k, v in self.labels.items()}


Reader = Callable[[Location, TextOptions, Choice], Iterable[TablePart]]


def read_numbers(file: Location, text: TextOptions, choice: Choice) -> Iterable[TablePart]:
    if is_parquet(file):
        text.refuse_text_options(f"{file}, which is Parquet")
        return _read_parquet(file, choice)
    if first_bytes(file, len(NPY_MAGIC)) == NPY_MAGIC:
        text.refuse_text_options(f"{file}, which is not text")
        with open_bytes(file) as stream:
            table = read_array(Npy(file, stream).whole(), file.name, choice)
        return [TablePart({}, table.features, table.names, table.read_as)]
    return _read_text(take_sample(file, text), choice)


def read_parts(
    files: list[Location], text: TextOptions, choice: Choice, read: Reader = read_numbers
) -> Iterator[TablePart]:
    """Several files must have the same columns."""
    outline = None
    for file in files:
        for part in read(file, text, choice):
            if part.outline != (outline := outline or part.outline):
                raise InputError(f"{files[0]} and {file} have different columns")
            yield part


def read_points(
    files: list[Location], name: str, text: TextOptions, choice: Choice, read: Reader = read_numbers
) -> Table:
    """Rows are put in id order."""
    first, *others = parts = list(read_parts(files, text, choice, read))
    features = np.concatenate([part.features for part in parts]) if others else first.features
    if not features.size:
        raise InputError(f"{name} has no points")
    ids = usable_ids([part.labels.get("ids") for part in parts], name, choice)
    has_id_column = "ids" in first.labels
    if ids is None:
        numbers = pa.array(np.arange(len(features)))
        return Table(numbers, features, first.names, first.read_as, has_id_column)
    order = id_order(ids)
    ids = ids.take(order) if is_parquet(files[0]) else integers_if_exact(ids.take(order))
    return Table(ids, features[order], first.names, first.read_as, has_id_column)


def usable_ids(parts: list[Any], name: str, choice: Choice) -> Any | None:
    """A column that was only guessed to hold ids, and cannot, is passed over with a warning."""
    if parts[0] is None:
        return None
    counts = pc.value_counts(ids := pa.concat_arrays(parts))
    repeated = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
    if not (ids.null_count or len(repeated)):
        return ids
    fault = "an id is empty" if ids.null_count else f"the id {repeated[0]} stands on several rows"
    if choice.id_column is not None:
        raise InputError(f"{name}: {fault}")
    warn(f"the points of {name} are numbered from 0, because {fault}; see `id_column`")
    return None


def read_array(points: Any, name: str, choice: Choice) -> Table:
    table = from_array(points, name)
    return table._replace(features=array_columns(table.features, name, choice))


def array_columns(array: Array, name: str, choice: Choice) -> Array:
    for option in "id_column", "chromosome_column":
        if getattr(choice, option) is not None:
            raise InputError(
                f"`{option}` applies to a table; the rows of {name} are numbered from 0"
            )
    if choice.features is None:
        return array
    return array[:, find_columns(choice.features, [None] * array.shape[1], name)]


def text_columns(
    sample: Sample, header: int | None, fields: list[str] | None
) -> tuple[Names, list[list[str]]]:
    """The name and the first cells of each, given the header's index and fields."""
    if not (body := sample.below(header)):
        raise InputError(f"{sample.text.file} has no points")
    names = column_names(fields, body) if fields else [None] * sample.width
    return names, [[row[c] for row in body if c < len(row)] for c in range(len(names))]


def _read_text(sample: Sample, choice: Choice) -> Iterator[TablePart]:
    file = sample.text.file
    found = sample.header(functools.partial(_is_header, sample, choice)) if sample.rows else None
    header, fields = found or (None, None)
    names, cells = text_columns(sample, header, fields)
    filled = [[cell for cell in column[:30] if cell.lower() not in MISSING] for column in cells]
    numeric = [c for c, some in enumerate(filled) if 2 * sum(map(is_number, some)) > len(some)]
    roles = assign_roles(names, numeric, guess_ids(names, cells), choice, file)

    layout = sample.layout(header, names, roles.features[:100])
    titles = [layout.label(c) for c in roles.features] if fields else []
    read_as = "; ".join([*layout.describe(), *roles.describe(names)])
    for stretch in heeded(layout.text.stretches(layout.skip)):
        labels, values = _parse(layout, stretch, [*roles.labels.values()], roles.features)
        yield TablePart(dict(zip(roles.labels, labels, strict=True)), values, titles, read_as)


def _is_header(sample: Sample, choice: Choice, fields: list[str]) -> bool:
    """pandas numbers the columns that have no names, and people name them by years."""
    if key(fields[0]) == "id" or (not fields[0] and is_numbering(fields[1:])):
        return True
    if choice.genomic and len(genomic_labels(fields)) > 1 and not any(map(is_number, fields[:3])):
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
    layout: Layout, stretch: Stretch, labels: list[int], features: list[int]
) -> tuple[list[Any], Array]:
    if columns := layout.columns(stretch, labels, features):
        texts = [layout.tidy_ids(columns.pop(0).combine_chunks()) for _ in labels]
        values = np.column_stack([column.to_numpy() for column in columns])
        if all(each is not None for each in texts) and np.isfinite(values).all():
            return texts, values
    needed = max(labels + features) + 1

    def point(fields: list[str]) -> tuple[list[str], Array]:
        layout.check_width(fields, needed)
        values = [number(fields[c], layout.decimal) for c in features]
        for c, value in zip(features, values, strict=True):
            if value is None:
                raise not_a_number(f"the feature {layout.label(c)}", fields[c])
            if not math.isfinite(value):
                raise ValueError(f"the feature {layout.label(c)} is {value}")
        return [check_id(fields[c]) for c in labels], np.array(values)

    rows = [row for _, row in layout.rows(stretch, point)]
    texts = [pa.array([names[c] for names, _ in rows], TEXT) for c in range(len(labels))]
    return texts, np.reshape([values for _, values in rows], (-1, len(features)))


def _read_parquet(file: Location, choice: Choice) -> Iterator[TablePart]:
    """A column of lists, as embeddings are kept, is preferred to other numbers."""
    done = 0
    width = None
    for table in parquet_batches(file):
        if not done:
            kinds = table.schema.types
            cells = first_cells(table)
            lists = [c for c, kind in enumerate(kinds) if _is_list(kind)]
            # Text that is mostly numbers is refused below, rather than left out unnoticed.
            mostly = [2 * sum(map(is_number, some)) > len(some) for some in cells]
            numeric = lists or [c for c, kind in enumerate(kinds) if _is_numeric(kind) or mostly[c]]
            roles = parquet_roles(table, numeric, choice, file)
        values = np.hstack([_numbers(file, table, c, done) for c in roles.features])
        if values.shape[1] != (width := width or values.shape[1]):
            raise InputError(f"{file}: the lists of features differ in length")
        yield parquet_part(table, roles, from_array(values, file.name, done).features, file)
        done += len(table)


def parquet_batches(file: Location) -> Iterator[Any]:
    with open_parquet(file) as parquet:
        if not parquet.metadata.num_rows:
            raise InputError(f"{file} has no points")
        for batch in parquet.iter_batches(BATCH_ROWS):
            yield pa.Table.from_batches([batch], parquet.schema_arrow)


def first_cells(table: Any) -> list[list[str]]:
    return [["0.5"] if _is_list(c.type) else list(map(str, c[:200])) for c in table.columns]


def parquet_roles(table: Any, usable: list[int], choice: Choice, file: Location) -> Roles:
    names = table.column_names
    index = (table.schema.pandas_metadata or {}).get("index_columns")
    if index and index[0] in names:
        return assign_roles(names, usable, names.index(index[0]), choice, file)
    guess = guess_ids(names, first_cells(table))
    return assign_roles(names, usable, guess, choice, file)


def parquet_part(table: Any, roles: Roles, features: Array, file: Location) -> TablePart:
    labels = {}
    names = table.column_names
    for role, c in roles.labels.items():
        kind = table[c].type
        if pa.types.is_nested(kind) or (role == "ids" and pa.types.is_floating(kind)):
            raise InputError(f"{file}: {role} must be integers or strings, not {kind}")
        if kind != pa.uint64():
            kind = pa.int64() if pa.types.is_integer(kind) else TEXT
        labels[role] = table[c].combine_chunks().cast(kind)
    read_as = "; ".join([title(file), *roles.describe(names)])
    return TablePart(labels, features, [names[c] for c in roles.features], read_as)


def _numbers(file: Location, table: Any, c: int, first: int) -> Array:
    """(points, one or more)"""
    name = table.column_names[c]
    column = table[c]
    if column.null_count:
        row = first + column.is_null().index(True).as_py()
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
