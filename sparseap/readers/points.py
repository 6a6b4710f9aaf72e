"""A table of points, with a row of features for each: text, Parquet, .npy or .npz."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Array, Int64
from sparseap.errors import InputError
from sparseap.io.features import Features, Table, from_array, from_column, is_sparse, stacked
from sparseap.io.files import Location
from sparseap.io.ids import TEXT, id_order, integers_if_exact
from sparseap.options import TextOptions
from sparseap.progress import warn
from sparseap.readers.columns import (
    Choice,
    Roles,
    assign_roles,
    find_columns,
    genomic_labels,
    guess_ids,
    key,
)
from sparseap.readers.edge_list import (
    Glimpse,
    TotalFinder,
    check_unread,
    list_columns,
    listed_numbers,
)
from sparseap.readers.layout import (
    Layout,
    Names,
    Sample,
    check_id,
    column_names,
    is_numbering,
    take_sample,
)
from sparseap.readers.matrix_files import NPY_MAGIC, ZIP_MAGIC, Npy, read_sparse
from sparseap.readers.parquet import (
    index_columns,
    is_parquet,
    open_parquet,
    partition_table,
    title,
)
from sparseap.readers.sources import recognise, refusal
from sparseap.readers.text import (
    MISSING,
    Stretch,
    first_bytes,
    heeded,
    is_integer,
    is_number,
    not_a_number,
    number,
    open_bytes,
)

BATCH_ROWS = 1 << 16
_BATCH_NUMBERS = 1 << 23


class TablePart(NamedTuple):
    """Some rows, as they stand in their file."""

    labels: dict[str, Any]
    """An Arrow array for each of the file's `Roles.labels`."""
    features: Features
    names: list[str]
    read_as: str
    columns: Any = None
    """If asked for, an Arrow record batch of all columns but the ids and lists of features."""
    weights: Array | None = None
    """If asked for. NaN stands for a missing one."""

    @property
    def outline(self) -> object:
        labels = {role: column.type for role, column in self.labels.items()}
        kept = None if self.columns is None else self.columns.schema
        return self.names, self.features.shape[1], labels, kept


Reader = Callable[[Location, TextOptions, Choice], Iterable[TablePart]]


class TableSource(NamedTuple):
    """A table that has yet to be read, which can be done once."""

    name: str
    parts: Iterator[TablePart]
    choice: Choice
    is_typed: bool = True
    """Text is not: its ids are integers only if they all read as such."""

    def whole(self) -> Table:
        """With its rows as they stand."""
        parts = list(self.parts)
        features = stacked([part.features for part in parts])
        table = self.labelled(parts, features.shape[0])
        kept = [part.columns for part in parts if part.columns is not None]
        columns = pa.Table.from_batches(kept) if kept else None
        return table._replace(features=features, columns=columns)

    def labelled(self, parts: list[TablePart], n_points: int) -> Table:
        """The table of all `parts`, without its features."""
        if not n_points:
            raise InputError(f"{self.name} has no points")
        first = parts[0]
        ids = usable_ids([part.labels.get("ids") for part in parts], self.name, self.choice)
        if ids is None:
            ids = pa.array(np.arange(n_points))
        elif not self.is_typed:
            ids = integers_if_exact(ids)
        return Table(ids, None, first.names, first.read_as, "ids" in first.labels)


def read_numbers(file: Location, text: TextOptions, choice: Choice) -> Iterable[TablePart]:
    if is_parquet(file):
        text.refuse_text_options(f"{file}, which is Parquet")
        return _read_parquet(file, choice)
    magic = first_bytes(file, len(NPY_MAGIC))
    if not magic.startswith((NPY_MAGIC, ZIP_MAGIC)):
        if kind := recognise(file):
            raise refusal(file, kind, "points")
        return _read_text(take_sample(file, text), choice)
    text.refuse_text_options(f"{file}, which is not text")
    if magic == NPY_MAGIC:
        return _read_npy(file, choice)
    return [array_part(read_sparse(file), file.name, choice)]


def read_parts(
    files: list[Location], text: TextOptions, choice: Choice, read: Reader = read_numbers
) -> Iterator[TablePart]:
    """Several files must have the same columns."""
    partitions = partition_table(files)
    if varying := [name for name in partitions.column_names if len(partitions[name].unique()) > 1]:
        warn(f"the column {varying[0]} stands only in the names of folders, and is not read")
    outline = None
    for file in files:
        totals = TotalFinder()
        for part in read(file, text, choice):
            totals.add(part.features, part.labels.get("ids"))
            if part.outline != (outline := outline or part.outline):
                raise InputError(f"{files[0]} and {file} have different columns")
            yield part
        totals.check(file)


def open_points(
    files: list[Location], name: str, text: TextOptions, choice: Choice, read: Reader = read_numbers
) -> TableSource:
    return TableSource(name, read_parts(files, text, choice, read), choice, is_parquet(files[0]))


def read_points(
    files: list[Location], name: str, text: TextOptions, choice: Choice, read: Reader = read_numbers
) -> Table:
    return in_id_order(open_points(files, name, text, choice, read).whole())


def in_id_order(table: Table) -> Table:
    if (order := order_by_id(table.ids)) is None:
        return table
    columns = None if table.columns is None else table.columns.take(order)
    return table._replace(
        ids=table.ids.take(order), features=table.features[order], columns=columns, rows=order
    )


def order_by_id(ids: Any) -> Int64 | None:
    """None if they are in that order."""
    order = id_order(ids)
    return None if np.all(order[1:] > order[:-1]) else order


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


def read_array(points: Any, name: str, choice: Choice, first: int = 0) -> Table:
    table = from_array(points, name, first)
    features = array_columns(table.features, name, choice)
    return table._replace(features=features.sorted_indices() if is_sparse(features) else features)


def array_part(points: Any, name: str, choice: Choice, first: int = 0) -> TablePart:
    table = read_array(points, name, choice, first)
    return TablePart({}, table.features, table.names, table.read_as)


def annotated_part(data: Any, choice: Choice) -> TablePart:
    """Of an AnnData: its principal components, as scanpy leaves them, or else its `X`."""
    has_components = "X_pca" in data.obsm
    name = 'obsm["X_pca"]' if has_components else "X"
    matrix = data.obsm["X_pca"] if has_components else data.X
    if matrix is None:
        raise InputError('the AnnData has neither obsm["X_pca"] nor X')
    matrix = matrix.to_memory() if hasattr(matrix, "to_memory") else matrix
    features = read_array(matrix, f"the AnnData's {name}", choice).features
    read_as = f"{name} of an AnnData, with {features.shape[1]:,} features; ids from obs_names"
    return TablePart({"ids": pa.array(map(str, data.obs_names), TEXT)}, features, [], read_as)


def array_columns(array: Features, name: str, choice: Choice) -> Features:
    for option in "id_column", "chromosome_column":
        if getattr(choice, option) is not None:
            raise InputError(
                f"`{option}` applies to a table; the rows of {name} are numbered from 0"
            )
    if choice.weight_column is not None:
        raise InputError(
            f"`point_weights` must be a file that exists, or a number for each row of {name}, "
            f"not {choice.weight_column!r}: an array has no column of weights"
        )
    if choice.features is None and choice.usual_features is not None:
        with contextlib.suppress(InputError):
            return array[:, find_columns(choice.usual_features, [None] * array.shape[1], name)]
    if choice.features is None:
        return array
    return array[:, find_columns(choice.features, [None] * array.shape[1], name)]


def text_columns(
    sample: Sample, header: int | None, fields: list[str] | None
) -> tuple[Names, list[list[str]]]:
    """The name and the first cells of each, given the header's index and fields."""
    if not (body := sample.below(header)):
        raise InputError(f"{sample.text.file} has no points{sample.hint}")
    names = column_names(fields, body) if fields else [None] * sample.width
    return names, [[row[c] for row in body if c < len(row)] for c in range(len(names))]


def _read_npy(file: Location, choice: Choice) -> Iterator[TablePart]:
    done = 0
    with open_bytes(file) as stream:
        for rows in Npy(file, stream).in_rows():
            yield array_part(rows, file.name, choice, done)
            done += len(rows)


def _read_text(sample: Sample, choice: Choice) -> Iterator[TablePart]:
    file = sample.text.file
    found = sample.header(functools.partial(_is_header, sample, choice)) if sample.rows else None
    header, fields = found or (None, None)
    names, cells = text_columns(sample, header, fields)
    filled = [[cell for cell in column[:30] if cell.lower() not in MISSING] for column in cells]
    numeric = [c for c, some in enumerate(filled) if 2 * sum(map(is_number, some)) > len(some)]
    glimpse = Glimpse(file, names, cells)
    lists = list_columns(glimpse)
    guess = guess_ids(names, cells)
    roles = assign_roles(names, numeric or lists, None if guess in lists else guess, choice, file)
    if not choice.is_settled:
        check_unread(glimpse, roles)

    weights = [] if roles.weights is None else [roles.weights]
    layout = sample.layout(header, names, roles.features[:100] + weights)
    doubt = None
    done = 0
    titles = [layout.label(c) for c in roles.features] if fields else []
    read_as = "; ".join([*layout.describe(), *roles.describe(names)])
    for stretch in heeded(layout.text.stretches(layout.skip)):
        if not doubt and (doubt := layout.doubt(stretch, roles.features)):
            warn(doubt)
        labels, values = _parse(layout, stretch, [*roles.labels.values()], roles.features)
        part = TablePart(dict(zip(roles.labels, labels, strict=True)), values, titles, read_as)
        if choice.keeps_columns:
            part = part._replace(columns=_text_columns(layout, stretch, roles, values))
        if weights:
            [texts] = _cells(layout, stretch, roles, weights, len(values))
            origin = f"{file}, column {layout.label(weights[0])}"
            part = _with_weights(part, texts, origin, done, layout.decimal)
        yield part
        done += len(values)


def _text_columns(layout: Layout, stretch: Stretch, roles: Roles, features: Array) -> Any:
    """The features as numbers, and the others as they are written."""
    width = len(layout.names)
    others = sorted(set(range(width)) - {*roles.features, *roles.labels.values()})
    columns = {}
    if features.shape[1] == len(roles.features):  # Unless some are lists.
        columns = dict(zip(roles.features, map(pa.array, features.T), strict=True))
    columns |= zip(others, _cells(layout, stretch, roles, others, len(features)), strict=True)
    names = [layout.names[c] or f"column_{c + 1}" for c in sorted(columns)]
    return pa.record_batch([columns[c] for c in sorted(columns)], names)


def _cells(
    layout: Layout, stretch: Stretch, roles: Roles, wanted: list[int], n_rows: int
) -> list[Any]:
    """Some columns as they are written."""
    plain = layout.columns(stretch, wanted, []) if wanted else []
    if plain is not None and all(len(each) == n_rows for each in plain):
        return [pc.utf8_trim_whitespace(each.combine_chunks()) for each in plain]
    parse = functools.partial(_parse_row, layout, [*roles.labels.values()], roles.features)
    padding = [""] * len(layout.names)
    rows = [row for _, row in layout.rows(stretch, lambda row: parse(row) and row + padding)]
    return [pa.array([row[c] for row in rows], TEXT) for c in wanted]


def _with_weights(
    part: TablePart, column: Any, origin: str, first: int, decimal: str = "."
) -> TablePart:
    """`first` is the number of the part's first row, which names it if there are no ids."""
    if _is_numeric(column.type):
        numbers = column.cast(pa.float64(), safe=False)
        return part._replace(weights=numbers.to_numpy(zero_copy_only=False))
    cells = list(map(str, column.to_pylist()))
    weights = [number(cell, decimal) for cell in cells]
    for row, cell in enumerate(cells):
        if weights[row] is None and cell.lower() not in MISSING:
            point = part.labels["ids"][row] if "ids" in part.labels else first + row
            raise InputError(f"{origin}: {not_a_number(f'the weight of point {point}', cell)}")
    return part._replace(weights=np.array(weights, float))


def _is_header(sample: Sample, choice: Choice, fields: list[str]) -> bool:
    """pandas numbers the columns that have no names, and people name them by years."""
    if key(fields[0]) == "id" or (not fields[0] and is_numbering(fields[1:])):
        return True
    if choice.genomic and len(genomic_labels(fields)) > 1 and not any(map(is_number, fields[:3])):
        return True
    body = sample.below(min(sample.rows))
    if body and len(fields) == len(body[-1]) and any(map(listed_numbers, body[-1])):
        return not any(map(listed_numbers, fields))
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
    parse = functools.partial(_parse_row, layout, labels, features)
    rows = [row for _, row in layout.rows(stretch, parse)]
    texts = [pa.array([names[c] for names, _ in rows], TEXT) for c in range(len(labels))]
    if len({len(values) for _, values in rows}) > 1:
        raise InputError(f"{layout.text.file}: the lists of features differ in length")
    width = len(rows[0][1]) if rows else len(features)
    return texts, np.reshape([values for _, values in rows], (-1, width))


def _parse_row(
    layout: Layout, labels: list[int], features: list[int], fields: list[str]
) -> tuple[list[str], Array]:
    layout.check_width(fields, max(labels + features) + 1)
    values = []
    for c in features:
        listed = listed_numbers(fields[c])
        for cell in listed or [fields[c]]:
            if (value := number(cell, "." if listed else layout.decimal)) is None:
                raise not_a_number(f"the feature {layout.label(c)}", cell)
            if not math.isfinite(value):
                raise ValueError(f"the feature {layout.label(c)} is {value}")
            values.append(value)
    return [check_id(fields[c]) for c in labels], np.array(values)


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
            if not (choice.is_settled or lists):
                check_unread(Glimpse(file, table.column_names, cells), roles)
        values = np.hstack([_numbers(file, table, c, done) for c in roles.features])
        if values.shape[1] != (width := width or values.shape[1]):
            raise InputError(f"{file}: the lists of features differ in length")
        part = parquet_part(table, roles, from_array(values, file.name, done).features, file)
        if choice.keeps_columns:
            used = {*roles.labels.values(), *set(lists).intersection(roles.features)}
            kept = table.select([c for c in range(table.num_columns) if c not in used])
            part = part._replace(columns=kept.to_batches()[0] if kept.num_columns else None)
        if roles.weights is not None:
            origin = f"{file}, column {table.column_names[roles.weights]}"
            part = _with_weights(part, table[roles.weights], origin, done)
        yield part
        done += len(table)


def parquet_batches(file: Location) -> Iterator[Any]:
    with open_parquet(file) as parquet:
        if not parquet.metadata.num_rows:
            raise InputError(f"{file} has no points")
        group = parquet.metadata.row_group(0)
        values = sum(group.column(c).num_values for c in range(group.num_columns))
        height = _BATCH_NUMBERS * max(1, group.num_rows) // max(1, values)
        for batch in parquet.iter_batches(min(max(height, 256), BATCH_ROWS)):
            yield pa.Table.from_batches([batch], parquet.schema_arrow)


def first_cells(table: Any) -> list[list[str]]:
    return [["0.5"] if _is_list(c.type) else list(map(str, c[:200])) for c in table.columns]


def parquet_roles(table: Any, usable: list[int], choice: Choice, file: Location) -> Roles:
    names = table.column_names
    if index := index_columns(table.schema):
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


def _numbers(file: Location, table: Any, c: int, first: int) -> Features:
    """(points, one or more)"""
    name = table.field(c).name
    column = table[c]
    if column.null_count:
        row = first + column.is_null().index(True).as_py()
        raise InputError(f"{file}: the feature {name} is null in row {row}, counted from 0")
    if _is_list(column.type):
        if len(pc.list_value_length(column).unique()) > 1:
            raise InputError(f"{file}: the lists in column {name} differ in length")
        return from_column(column)
    if not _is_numeric(column.type):
        raise InputError(f"{file}: features must be numbers, but {name} holds {column.type}")
    values: Array = column.to_numpy()
    return (values.astype(float) if values.dtype == object else values)[:, None]


def _is_list(kind: Any) -> bool:
    return pa.types.is_nested(kind) and _is_numeric(getattr(kind, "value_type", pa.null()))


def _is_numeric(kind: Any) -> bool:
    tests = pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_boolean
    return any(test(kind) for test in tests)
