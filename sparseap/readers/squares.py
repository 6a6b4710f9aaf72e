"""Square tables, with a row and a column for each point: in text, PHYLIP's format or Parquet."""

import contextlib
import dataclasses
import functools
import itertools
import re
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Bool, Float64, Floats
from sparseap.errors import InputError
from sparseap.io import edges
from sparseap.io.files import Location
from sparseap.io.ids import TEXT, Batch, integers_if_exact
from sparseap.options import ReadOptions, Weights
from sparseap.progress import warn
from sparseap.readers import edge_list
from sparseap.readers.columns import TOTALS, is_index, key, named_ends
from sparseap.readers.edge_list import EdgeList, Part, check_square, entries
from sparseap.readers.layout import Layout, Sample, check_id, is_numbering
from sparseap.readers.parquet import index_columns, open_parquet, title
from sparseap.readers.text import (
    MISSING,
    Text,
    is_integer,
    is_number,
    not_a_number,
    number,
    try_split,
)

CORNER = 50
"""So many rows and columns are looked at."""

_TITLE_LINES = 10
_WIDE = 30
"""No edge list has this many columns of numbers."""

_NAME_WIDTH = 10
_LEAST_IDENTITY = 70
"""FastANI's percentages lie above this. All other programs write distances."""


class Profile(NamedTuple):
    """A table's columns of numbers, and its first rows."""

    labels: Sequence[str] | None
    """Of those rows, if they have any."""
    names: Sequence[str] | None
    """Of the columns, if they have any."""
    corner: Float64
    """NaN where a cell is missing."""
    n_rows: int | None
    """None if it is too many to count."""
    n_columns: int


def is_square(table: Profile) -> bool:
    """Either its rows are named as its columns, or its cells are those of a matrix of pairs."""
    if table.n_rows not in (None, table.n_columns) or named_ends(table.names or []):
        return _is_named_alike(table) and table.n_rows == table.n_columns
    if table.labels is not None and len(set(table.labels)) < len(table.labels):
        return False
    is_too_small = table.n_columns < (4 if table.labels is None else 3)
    is_too_long = table.n_rows is None and table.n_columns < len(table.corner)
    return _is_named_alike(table) or (not is_too_small and not is_too_long and _is_pairs(table))


def square_list(
    file: Location, part: Part, ids: Any, options: ReadOptions, notes: list[str]
) -> EdgeList:
    """`part` numbers the points from 0, and `ids` has their names."""
    counts = pc.value_counts(ids)
    for repeated in counts.filter(pc.greater(counts.field("counts"), 1))[:1].to_pylist():
        raise InputError(f"{file}: {repeated['counts']} points are named {repeated['values']!r}")
    if key(last := ids[-1].as_py()) in TOTALS:
        warn(f"the last row of {file}, {last}, is read as a point: remove it if it is a sum")
    read_as = "; ".join([f"a square table of {len(ids):,}", *notes])
    found = EdgeList(file.name, [part], options, read_as, is_dense=True)
    return found._replace(declared=range(len(ids)), names=integers_if_exact(ids))


def _is_named_alike(table: Profile) -> bool:
    """R turns 19-A into X19.A, and pandas may have numbered both from 0."""
    if table.names is None:
        return False
    labels = table.labels or list(map(str, range(table.n_columns * (table.n_columns > 3))))
    names = table.names[: len(labels)]
    is_alike = list(map(_as_r_has_it, labels)) == list(map(_as_r_has_it, names))
    return bool(labels) and (is_alike or set(labels) <= set(table.names))


def _as_r_has_it(name: str) -> str:
    return re.sub("^x(?=[0-9])", "", key(name))


def _is_pairs(table: Profile) -> bool:
    """One value down the diagonal, and two triangles that agree, unless one of them is empty."""
    size = min(table.corner.shape)
    cells = table.corner[:size, :size]
    if size < 3 or len(np.unique(np.diag(cells))) > 1:
        return False
    above = cells[np.triu_indices(size, 1)]
    below = cells.T[np.triu_indices(size, 1)]
    is_empty = [not np.nan_to_num(each).any() for each in (above, below)]
    return any(is_empty) != all(is_empty) or np.allclose(above, below, 0.05, 0, equal_nan=True)


@dataclass(frozen=True)
class _Square:
    layout: Layout
    ids: list[str]
    labelled: bool
    """Whether each row starts with its name."""
    is_upper: bool
    """Whether short rows lack their start, and not their end."""
    weights: Weights

    @property
    def size(self) -> int:
        return len(self.ids) ** 2

    def read(self) -> Iterator[Batch]:
        n = len(self.ids)
        layout = self.layout
        seen = set[int]()
        for stretch in layout.text.stretches(layout.skip):
            runs = list[edges.Edges]()
            for index, (name, cells, filled) in layout.rows(stretch, self._row):
                i = self._place[name] if self.labelled else len(seen)
                if i in seen or i == n:
                    raise stretch.fault(index, f"a square table of {n:,} has no room for this row")
                cells[i] = np.nan if cells[i] == -np.inf else cells[i]
                for k in np.flatnonzero(~(cells < np.inf) & (np.arange(n) != i))[:1]:
                    fault = edges.describe_invalid(self.ids[i], self.ids[k], cells[k])
                    raise stretch.fault(index, fault)
                seen.add(i)
                columns = np.flatnonzero(filled).astype(np.int32)
                runs.append(edges.Edges(np.full_like(columns, i), columns, cells[columns]))
            if runs:
                yield Batch(pa.array(np.arange(n)), edges.Edges.concatenate(runs), stretch.caveat)
        check_square(layout.text.file, (len(seen), n))

    @functools.cached_property
    def _place(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.ids)}

    def _row(self, fields: list[str]) -> tuple[str, Floats, Bool]:
        """A cell that is empty, NA or the like is no edge, nor is one outside a triangle."""
        n = len(self.ids)
        name = fields[0]
        cells = fields[self.labelled :]
        if self.labelled and name not in self._place:
            raise ValueError(f"the row {name[:80]!r} has no column of that name")
        own = self._place[name] if self.labelled else None
        if self.is_upper and own is not None and len(cells) in (n - own, n - own - 1):
            cells = [""] * (n - len(cells)) + cells
        if (len(cells) < n and own not in (len(cells), len(cells) - 1)) or any(cells[n:]):
            raise ValueError(f"expected {n + self.labelled:,} fields, found {len(fields):,}")
        cells = cells[:n] + [""] * (n - len(cells))
        if self.layout.decimal == "." and "_" not in "".join(cells):
            with contextlib.suppress(ValueError):
                full = edges.to_similarities(np.array(cells, float), self.weights)
                return name, full, np.ones(n, bool)
        values = [number(cell, self.layout.decimal) for cell in cells]
        for k, cell in enumerate(cells):
            if values[k] is None and cell.lower() not in MISSING:
                raise not_a_number(f"the similarity in column {self.ids[k]}", cell)
        similarities = edges.to_similarities(np.array(values, float), self.weights)
        filled = np.array([value is not None for value in values])
        return name, np.where(filled, similarities, -np.inf), filled


def read_square(sample: Sample, options: ReadOptions) -> EdgeList | None:
    """None unless the table looks square, or is said to be."""
    file = sample.text.file
    sure = options.input_format == "square"
    shape = _labelled(sample, sure) or _unlabelled(sample, sure)
    if not shape or _is_renamed(sample, shape):
        shape = _named_by_rows(sample, sure) or shape
    if shape is None:
        if sure:
            raise InputError(
                f"{file} is no square table: it needs rows of numbers, alone or after their names"
            )
        return None
    header, ids, labelled = shape
    try:
        ids = list(map(check_id, ids))
    except ValueError as error:
        raise InputError(f"{file}, line {(header or 0) + 1}: {error}") from None
    width = len(ids) + labelled
    layout = sample.layout(header, [None] * width, range(labelled, min(width, 100)))
    part = _Square(layout, ids, labelled, _is_upper(sample.below(header)), options.weights)
    return square_list(file, part, pa.array(ids, TEXT), options, layout.describe())


_Shape = tuple[int | None, list[str], bool]
"""The header's index, the ids, and whether the rows start with them."""


def _headers(sample: Sample) -> list[tuple[int, list[str]]]:
    """The lines that might name the columns. Mash starts its header as a comment."""
    if sample.options.header is False:
        return []
    comments = [(i, try_split(line, sample.delimiter)) for i, line in sample.comments.items()]
    last = [each for each in comments[-1:] if len(each[1]) > 2]
    return [*last, *itertools.islice(sample.rows.items(), _TITLE_LINES)]


def _is_renamed(sample: Sample, shape: _Shape) -> bool:
    header, ids, labelled = shape
    return labelled and sample.below(header)[0][0] not in ids


def _named_by_rows(sample: Sample, sure: bool) -> _Shape | None:
    """The columns have other names than the rows, or none, so all rows are read for the ids."""
    for header, fields in [*_headers(sample)[:2], (None, None)]:
        body = sample.below(header)
        if len(body) < 2 or (fields and _numeric([fields[1:]]) and fields[0]):
            continue
        outline = _outline(sample, body, fields)
        has_names = not all(is_number(row[0]) for row in body) or fields
        if outline and has_names and (is_square(outline) or (sure and _is_even(outline))):
            layout = sample.layout(header, [], [])
            stretches = layout.text.stretches(layout.skip)
            ids = [row for each in stretches for _, row in layout.rows(each, lambda row: row[0])]
            if outline.n_rows is None and not _is_triangle(body):
                check_square(sample.text.file, (len(ids), outline.n_columns))
            return header, ids, True
    return None


def _outline(sample: Sample, body: list[list[str]], fields: list[str] | None) -> Profile | None:
    """For rows that start with a label. None if the rest of them is not numbers."""
    rows = [row[1:] for row in body]
    if not _numeric(rows):
        return None
    n_rows = sample.n_rows and sample.n_rows - (len(sample.rows) - len(body))
    n = max(map(len, rows))
    if _is_triangle(body):
        n = n_rows or max(n + 1, len(body))
    if _is_upper(body):
        rows = [[""] * (n - len(row)) + row for row in rows]
    cells = [(row + [""] * CORNER)[:CORNER] for row in rows[:CORNER]]
    corner = np.array([[number(cell.replace(",", ".")) for cell in row] for row in cells], float)
    names = _trimmed(fields)[-n:] if fields else None
    return Profile([row[0] for row in body], names, corner[:, :n], n_rows, n)


def _is_even(outline: Profile) -> bool:
    return outline.n_rows in (None, outline.n_columns)


def _is_triangle(body: list[list[str]]) -> bool:
    return len(body) > 2 and set(np.diff(list(map(len, body)))) in ({1}, {-1})


def _is_upper(body: list[list[str]]) -> bool:
    return len(body) > 1 and set(np.diff(list(map(len, body)))) == {-1}


def _labelled(sample: Sample, sure: bool) -> _Shape | None:
    """A header whose names come up again down the first column, beside nothing but numbers."""
    for index, fields in _headers(sample):
        body = sample.below(index)
        if not body:
            break
        labels = [row[0] for row in body]
        cornered = max(map(len, body)) <= len(fields)
        if body[0][0] == fields[0] and len(body[0]) <= 2:  # A triangle, with no corner above it.
            cornered = False
        ids = _trimmed(fields[cornered:] or fields)
        if ids == [f"V{k + 1}" for k in range(len(ids))] and labels[0] == "1":  # R's defaults.
            ids = [name[1:] for name in ids]
        doubtful = len(ids) < 3 and sorted(labels) != sorted(ids) and not sure
        is_row = is_number(fields[0]) and (cornered or len(ids) < 3) and not sample.options.header
        named = 2 * len(set(map(key, labels)) & set(map(key, ids))) > len(labels)
        if named and not (doubtful or is_row) and _numeric([row[1:] for row in body]):
            return index, ids, True
        if len(fields) > 2 and _numeric([fields[2:]]):
            break
    return None


def _unlabelled(sample: Sample, sure: bool) -> _Shape | None:
    """Nothing but numbers, perhaps under a header. Integers might be an edge list instead."""
    found = sample.header(lambda fields: _are_numbers(fields) and sample.n_rows != sample.width)
    header, names = found or (None, None)
    body = sample.below(header)
    if not body or not _numeric(body) or (names and (named_ends(names) or is_index(names[0]))):
        return None
    if 2 * sum(not is_number(row[0]) and row[0].lower() not in MISSING for row in body) > len(body):
        return None  # The rows have names.
    n = len(_trimmed(names)) if names else sample.width - (not any(row[-1] for row in body))
    n_rows = sample.n_rows and sample.n_rows - (len(sample.rows) - len(body))
    could_be_edges = all(is_integer(field) for row in body for field in row[:2])
    square = (n_rows == n and (n > 3 or not could_be_edges)) or n >= _WIDE
    if not (square or sure):
        return None
    return header, _trimmed(names) if names else list(map(str, range(n))), False


def _are_numbers(fields: list[str]) -> bool:
    """Of the columns: from 0 as in pandas, or from 1 as in R. A short run might be an edge."""
    return is_numbering(fields) or (len(fields) >= 10 and is_numbering(["0", *fields]))


def _trimmed(fields: list[str]) -> list[str]:
    return list(itertools.dropwhile(lambda field: not field, fields[::-1]))[::-1]


def _numeric(rows: list[list[str]]) -> bool:
    """Nearly all, so that a bad cell is reported as one."""
    cells = [cell for row in rows[:20] for cell in row[:50] if cell.lower() not in MISSING]
    return bool(cells) and sum(map(is_number, cells)) >= 0.85 * len(cells)


# PHYLIP's matrices, which Mash and FastANI write too: the number of points, and then their rows.
#
# A row starts with its name, and may go on over indented lines. It is whole, or part of a triangle.


class _Record(NamedTuple):
    line: int
    name: str
    cells: list[str]


@dataclasses.dataclass(frozen=True)
class _Phylip:
    text: Text
    skip: int
    n: int
    first_length: int
    growth: int
    """Of a row over the one before it: 0, or 1 for a lower triangle, or -1 for an upper one."""
    weights: Weights

    @property
    def size(self) -> int:
        return self.n**2

    def read(self) -> Iterator[Batch]:
        records = enumerate(_records(self.text, self.skip))
        while some := list(itertools.islice(records, max(1, edge_list.PART_EDGES // self.n))):
            cells = np.array([self._row(i, record) for i, record in some])
            rows, columns = np.nonzero(~np.isnan(cells))
            yield entries(
                self.text.file, rows + some[0][0], columns, cells[rows, columns], self.weights
            )

    def _row(self, i: int, record: _Record) -> list[float]:
        where = f"{self.text.file}, line {record.line}"
        if len(record.cells) != (length := self.first_length + i * self.growth):
            raise InputError(f"{where}: expected {length:,} numbers, found {len(record.cells):,}")
        values = []
        for cell in record.cells:
            if (value := np.nan if cell.lower() in MISSING else number(cell)) is None:
                raise InputError(f"{where}: {not_a_number(f'a cell of {record.name}', cell)}")
            values.append(value)
        blanks = [np.nan] * (self.n - length)
        return blanks + values if self.growth < 0 else values + blanks


def read_phylip(sample: Sample, options: ReadOptions) -> EdgeList | None:
    """None unless it is one."""
    index, fields = next(iter(sample.rows.items()))
    if not re.fullmatch(r"[0-9]{1,9}", "".join(fields)) or sum(map(bool, fields)) > 1:
        return None
    n = int("".join(fields))
    with contextlib.closing(_records(sample.text, index + 1)) as records:
        first = list(itertools.islice(records, 4))
    lengths = [len(record.cells) for record in first]
    forms = (n, 0), (0, 1), (1, 1), (n - 1, -1), (n, -1)
    fitting = [(a, b) for a, b in forms if lengths == [a + b * i for i in range(min(n, 4))]]
    cells = [cell for record in first for cell in record.cells if cell.lower() not in MISSING]
    if n < 2 or not fitting or not all(map(is_number, cells)):
        return None
    names = [record.name for record in _records(sample.text, index + 1)]
    check_square(sample.text.file, (len(names), n))
    first_length, growth = fitting[0]
    part = _Phylip(sample.text, index + 1, n, first_length, growth, options.weights)
    options = dataclasses.replace(options, symmetric=options.symmetric or bool(growth))
    found = square_list(sample.text.file, part, pa.array(names, TEXT), options, ["PHYLIP"])
    is_identity = all(_LEAST_IDENTITY <= (number(cell) or 0) <= 100 for cell in cells)
    return found._replace(seems=None if is_identity else "distance")


def _records(text: Text, skip: int) -> Generator[_Record]:
    record = None
    for stretch in text.stretches(skip):
        for index, line in stretch.lines():
            if record and line[:1].isspace():
                record.cells.extend(line.split())
            elif line.strip():
                yield from [record] if record else []
                record = _Record(stretch.lines_before() + index + 1, *_split(line))
    yield from [record] if record else []


def _split(line: str) -> tuple[str, list[str]]:
    """In the strict form a name has ten signs, which may include blanks."""
    name, *cells = line.strip().split("\t") if "\t" in line.strip() else line.split()
    if cells and not is_number(cells[0]) and cells[0].lower() not in MISSING:
        return line[:_NAME_WIDTH].strip(), line[_NAME_WIDTH:].split()
    return name.strip(), [cell.strip() for cell in cells]


@dataclass(frozen=True)
class _SquareParquet:
    file: Location
    columns: list[str]
    """In the order of the rows."""
    weights: Weights

    @property
    def size(self) -> int:
        return len(self.columns) ** 2

    def read(self) -> Iterator[Batch]:
        """A cell that is null or NaN is no edge, as pandas does not tell them apart."""
        done = 0
        height = max(1, edge_list.PART_EDGES // len(self.columns))
        with open_parquet(self.file) as parquet:
            for table in parquet.iter_batches(height, columns=self.columns):
                cells = _cells(table, self.columns)
                rows, columns = np.nonzero(~np.isnan(cells))
                yield entries(self.file, rows + done, columns, cells[rows, columns], self.weights)
                done += len(cells)


def read_square_parquet(file: Location, options: ReadOptions) -> EdgeList | None:
    """None unless it is square. A pandas index or a first column may name its rows."""
    with open_parquet(file) as parquet:
        schema = parquet.schema_arrow
        n = parquet.metadata.num_rows
        if len(schema) not in (n, n + 1) or n < 2 or len(set(schema.names)) < len(schema):
            return None
        label = [*index_columns(schema), schema.names[0]][0] if len(schema) > n else None
        names = [name for name in schema.names if name != label]
        if not all(_is_number(schema.field(name).type) for name in names):
            return None
        labels = None if label is None else parquet.read([label])[0].to_pylist()
        labels = labels and list(map(str, labels))
        corner = _cells(next(parquet.iter_batches(CORNER, columns=names[:CORNER])), names[:CORNER])
    if not is_square(Profile(labels, names, corner, n, n)):
        return None
    part = _SquareParquet(
        file, labels if labels and set(labels) == set(names) else names, options.weights
    )
    return square_list(file, part, pa.array(labels or names, TEXT), options, [title(file)])


def _is_number(kind: Any) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_null(kind))


def _cells(table: Any, names: list[str]) -> Float64:
    columns = (table[name].cast(pa.float64(), safe=False) for name in names)
    return np.column_stack([column.to_numpy(zero_copy_only=False) for column in columns])
