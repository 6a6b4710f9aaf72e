"""What every format gives: a `Table` of rows, or a `StoredMatrix` of entries."""

import contextlib
import datetime
import functools
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Array, Bool, Float64, Floats
from sparseap.errors import InputError
from sparseap.io.edges import NO_RULES, EdgeRules
from sparseap.io.features import from_column
from sparseap.io.ids import MAX_ID, TEXT
from sparseap.readers.cells import (
    FLAGS,
    MISSING,
    are_numbers,
    decimal_mark,
    filled,
    is_whole,
    listed_numbers,
    not_a_number,
    unit_of,
    value_of,
)
from sparseap.readers.columns import Names, first_places, key

BATCH_SIZE = 1 << 21
"""The edges, or the cells of a wide table, that are read at a time."""
SAMPLED_ROWS = 200

Entries = Iterator[tuple[Array, Array, Array]]
"""Runs of rows, columns and values."""


class Wanted(NamedTuple):
    """The columns to read, by position."""

    ids: Sequence[int] = ()
    numbers: Sequence[int] = ()
    others: Sequence[int] = ()
    """A line of text may end before these."""
    cells: int | None = None
    """In a batch. By default it has `BATCH_SIZE` rows."""
    decimal: str | None = None

    @property
    def columns(self) -> list[int]:
        return list(dict.fromkeys([*self.ids, *self.numbers, *self.others]))


class RowBatch(NamedTuple):
    columns: dict[int, Any]
    """Chunked Arrow arrays, by position. Text is trimmed, and may have been parsed as numbers."""
    fault: Callable[[int, object], InputError]
    """Makes an error that names the place of a row in its file."""
    decimal: str | None = None
    is_verbatim: bool = True
    """Then even an empty string is an id."""

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values())))

    def where(self, kept: Bool) -> "RowBatch":
        rows = np.flatnonzero(kept)
        columns = {c: column.take(rows) for c, column in self.columns.items()}
        return self._replace(columns=columns, fault=lambda row, why: self.fault(rows[row], why))

    def ids(self, c: int, what: str = "an id") -> Any:
        """Integers of 64 bits, or text."""
        column = as_ids(self.columns[c])
        if column.null_count:
            raise self.fault(column.is_null().index(True).as_py(), f"{what} is empty")
        if column.type == TEXT and len(lengths := pc.binary_length(column)):
            shortest, longest = pc.min_max(lengths).as_py().values()
            if shortest == 0 and not self.is_verbatim:
                raise self.fault(lengths.index(0).as_py(), f"{what} is empty")
            if longest > MAX_ID:
                row = lengths.index(longest).as_py()
                raise self.fault(row, f"{what} is longer than {MAX_ID:,} bytes")
        return column

    def numbers(self, c: int, what: str) -> Floats:
        """NaN stands for a missing one. Single precision stays single."""
        column = self.columns[c]
        if pa.types.is_duration(column.type):
            column = pc.divide(column, pa.scalar(datetime.timedelta(seconds=1), column.type))
        if not is_numeric(column.type):
            column = self._parsed(column, what)
        if not pa.types.is_floating(column.type):
            column = column.cast(pa.float64(), safe=False)
        values: Floats = column.to_numpy()
        return values

    def lists(self, c: int, what: str) -> Floats:
        """With a row for each list of numbers."""
        column = self.columns[c]
        if not is_list(column.type):
            lists = pa.array(map(listed_numbers, column.fill_null("").to_pylist()), pa.list_(TEXT))
            try:
                column = pa.chunked_array([lists.cast(pa.list_(pa.float64()))])
            except pa.ArrowInvalid as error:
                raise self.fault(0, f"from here on, {what} has a fault: {error}") from None
        lengths = pc.list_value_length(column).fill_null(0).to_numpy()
        for row in np.flatnonzero((lengths != lengths[0]) | (lengths == 0))[:1]:
            raise self.fault(row, f"the lists of {what} differ in length, or are missing")
        values: Floats = from_column(column)
        return values

    def _parsed(self, column: Any, what: str) -> Any:
        if not is_text(column.type):
            raise self.fault(0, f"{what} must be a number, not {column.type}")
        if self.decimal != ",":
            with contextlib.suppress(pa.ArrowInvalid):
                return column.cast(pa.float64())
        cells = [(cell or "").strip() for cell in column.cast(TEXT).to_pylist()]
        values = [value_of(cell, self.decimal) for cell in cells]
        for row, (cell, value) in enumerate(zip(cells, values, strict=True)):
            if value is None and cell.lower() not in MISSING:
                raise self.fault(row, not_a_number(what, cell))
        return pa.chunked_array([values], pa.float64())


class Source(Protocol):
    """The rows of a file, or some of them. It travels to the workers."""

    @property
    def size(self) -> int:
        """Roughly how many there are."""

    def read(self, wanted: Wanted) -> Iterator[RowBatch]:
        """In order, in batches of bounded size."""

    def parts(self) -> Sequence["Source"]:
        """For tasks to read side by side."""


@dataclass(frozen=True)
class Table:
    name: str
    names: Names
    source: Source
    sample: Callable[[], list[list[str]]]
    n_rows: int | None
    """None if they have not been counted."""
    notes: Sequence[str]
    """For `read as`."""
    types: Sequence[Any] | None = None
    """Of Arrow. Text has none."""
    index: Sequence[int] = ()
    """The columns that are stored apart: a pandas index, or partitions."""
    delimiter: str | None = None
    decimal: str | None = None
    """As the user gave it."""
    comments: Sequence[str] = ()
    """Those above the rows."""
    rules: EdgeRules = NO_RULES
    """Those of its format."""

    @functools.cached_property
    def cells(self) -> list[list[str]]:
        """The first of each column, as text."""
        return self.sample()

    @property
    def has_header(self) -> bool:
        return self.names[0] is not None

    def title(self, c: int) -> str:
        return self.names[c] or str(c + 1)

    def has_numbers(self, c: int) -> bool:
        return (self.types is not None and is_numeric(self.types[c])) or are_numbers(self.cells[c])

    def has_fractions(self, c: int) -> bool:
        cells = filled(self.cells[c])
        return self.has_numbers(c) and not all(map(is_whole, cells))

    def overlap(self, one: int, other: int) -> bool:
        return not set(self.cells[one]).isdisjoint(self.cells[other])

    def wanting(self, wanted: Wanted) -> Wanted:
        """With the decimal mark of its numbers."""
        written = [c for c in wanted.numbers[:100] if not self.types or is_text(self.types[c])]
        for c in written:
            if len(units := {unit_of(cell) for cell in self.cells[c]} - {None}) > 1:
                shown = " and ".join(sorted(map(str, units)))
                raise InputError(f"the column {self.title(c)} of {self.name} mixes {shown}")
        try:
            mark = self.decimal or decimal_mark([self.cells[c] for c in written], self.delimiter)
        except ValueError as cell:
            raise InputError(
                f"{self.name} has numbers such as {cell}, with a decimal mark or a thousands "
                "separator: name the decimal mark with `decimal`"
            ) from None
        return wanted._replace(decimal=mark)

    def places_of(self, first: "Table") -> list[int] | None:
        """Where this has the columns of the first table. Without a header, they are in order."""
        if len(self.names) != len(first.names):
            return None
        if self.names == first.names or not (self.has_header and first.has_header):
            return list(range(len(self.names)))
        places = first_places(list(map(key, self.names)))
        found = [places.get(key(name), -1) for name in first.names]
        return found if sorted(found) == list(range(len(found))) else None


def read_rows(tables: Sequence[Table], wanted: Wanted) -> Iterator[RowBatch]:
    """Of one table after the other, by the positions of the first."""
    first = tables[0]
    wanted = first.wanting(wanted)._replace(cells=wanted.cells or BATCH_SIZE)
    for table in tables:
        if (places := table.places_of(first)) is None:
            raise InputError(f"{first.name} and {table.name} have different columns")
        ids, numbers, others = ([places[c] for c in some] for some in wanted[:3])
        for rows in table.source.read(wanted._replace(ids=ids, numbers=numbers, others=others)):
            if rows.size:
                yield rows._replace(columns={c: rows.columns[places[c]] for c in wanted.columns})


def read_column(tables: Sequence[Table], c: int) -> Any:
    """The whole of it, as it stands."""
    batches = read_rows(tables, Wanted(others=[c]))
    chunks = [chunk for rows in batches for chunk in rows.columns[c].chunks]
    return pa.concat_arrays(chunks) if chunks else pa.array([], TEXT)


class StoredMatrix(NamedTuple):
    """One in a file or in memory. A graph of another library counts as one."""

    name: str
    shape: Sequence[int]
    entries: Callable[[], Entries]
    """Counted from 0. This travels to the workers."""
    size: int
    """Roughly how many entries it has."""
    notes: Sequence[str] = ()
    is_dense: bool = False
    """Whether it has a cell for every pair."""
    first_id: int = 0
    names: Any = None
    """An Arrow array of ids, in place of numbers."""
    rules: EdgeRules = NO_RULES
    """Those of its format."""
    is_half: bool = False
    """Whether each entry stands for its reverse too, whatever the user says."""
    has_attributes: bool = False
    """Whether its weights were chosen by name, as `columns` does."""
    array: Any = None
    """If it is in memory: a NumPy array, or a SciPy matrix in the csr or coo format."""
    rows: Callable[[], Iterator[Array]] | None = None
    """If it is an array: some of them at a time."""


def as_ids(column: Any) -> Any:
    kind = getattr(column.type, "value_type", column.type)
    if pa.types.is_integer(kind):
        return column.cast(pa.uint64() if kind == pa.uint64() else pa.int64())
    if getattr(kind, "storage_type", kind) == pa.binary(16):
        cells = (x.bytes if isinstance(x, uuid.UUID) else x for x in column.to_pylist())
        column = pa.chunked_array([[x and str(uuid.UUID(bytes=x)) for x in cells]], TEXT)
    try:
        return column.cast(TEXT)
    except pa.ArrowException as error:
        raise InputError(f"ids must be integers or text: {error}") from error


def check_id_type(table: Table, c: int, remedy: str) -> None:
    kind = table.types[c] if table.types else TEXT
    if pa.types.is_floating(kind) or pa.types.is_nested(kind) or getattr(kind, "scale", 0):
        raise InputError(
            f"{table.name}: ids must be integers or strings, but the column {table.title(c)!r} "
            f"holds {kind}. {remedy}"
        )


def is_text(kind: Any) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), TEXT, pa.string_view(), pa.null())


def is_numeric(kind: Any) -> bool:
    tests = pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_boolean
    return pa.types.is_duration(kind) or any(test(kind) for test in tests)


def is_list(kind: Any) -> bool:
    return pa.types.is_nested(kind) and is_numeric(getattr(kind, "value_type", pa.null()))


def is_counting(cells: Sequence[str]) -> bool:
    """Whether they go 0, 1, 2 or 1, 2, 3 and so on."""
    return any(list(cells) == list(map(str, range(first, first + len(cells)))) for first in (0, 1))


def check_not_empty(table: Table, complaint: str) -> None:
    if table.n_rows == 0:
        hint = "; if its lines that start with # or % are rows, use `comments=False`"
        raise InputError(complaint + hint * bool(table.comments and not table.has_header))


def as_flags(cells: Any, where: str) -> Float64:
    """1 or 0 for each of the `cells` of a column. An empty one is 0."""
    words = pc.utf8_lower(pc.utf8_trim_whitespace(cells.cast(TEXT).fill_null("")))
    known = FLAGS | {"": 0, "n": 0, "f": 0, "y": 1, "t": 1, "x": 1}
    found = pc.index_in(words, pa.array(known, TEXT))
    if found.null_count:
        odd = words.filter(found.is_null())[0]
        raise InputError(f"{where} must have flags such as 1 and 0, or yes and no, but has {odd}")
    return np.take(np.array([*known.values()], float), np.asarray(found, int))
