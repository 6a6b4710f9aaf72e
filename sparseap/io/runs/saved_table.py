"""The columns of an output that was saved as Parquet or as text: whole, or in batches."""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.errors import InputError
from sparseap.io.files import Location
from sparseap.io.ids import TEXT, integers_if_exact
from sparseap.io.readers.columns import find_columns, key
from sparseap.io.readers.parquet import is_parquet, open_parquet
from sparseap.io.runs.output import unguarded
from sparseap.io.text.fields import not_a_number, number
from sparseap.io.text.layout import Layout
from sparseap.io.text.lines import Stretch, heeded
from sparseap.io.text.sample import Sample, take_sample
from sparseap.options import TextOptions

BATCH_ROWS = 1 << 16
BATCH_BYTES = 1 << 21
"""Of text."""

_TYPES = {
    "cluster": pa.int64(),
    "similarity": pa.float64(),
    "preference": pa.float64(),
    "clusters": pa.int64(),
    "converged": pa.bool_(),
    "plateau": pa.int64(),
}
"""Of the columns that are no ids."""


@dataclass(frozen=True)
class ParquetTable:
    """The whole has all columns, and a batch only the needed ones."""

    file: Location
    what: str
    needed: Sequence[str]

    def whole(self) -> Any:
        with open_parquet(self.file) as parquet:
            return self._typed(parquet.read())

    def batches(self) -> Iterator[Any]:
        with open_parquet(self.file) as parquet:
            for rows in parquet.iter_batches(BATCH_ROWS, columns=self.needed, use_threads=False):
                yield self._typed(rows)

    def _typed(self, rows: Any) -> Any:
        for name in self.needed:
            if rows[name].null_count:
                raise InputError(
                    f"{self.file} is not a whole {self.what}: the column {name} has empty cells"
                )
            try:
                column = rows[name].cast(_TYPES.get(name) or _id_type(rows["id"].type))
            except pa.ArrowException as error:
                raise InputError(
                    f"{self.file}: the column {name} cannot be read: {error}"
                ) from error
            rows = rows.set_column(rows.column_names.index(name), name, column)
        return rows


@dataclass
class TextTable:
    """Only the needed columns are read. In a batch, ids are text even if all are integers."""

    layout: Layout
    places: dict[str, int]
    """Of the needed columns among a line's fields."""
    _was_read: bool = False

    @property
    def schema(self) -> Any:
        return pa.schema((name, _TYPES.get(name, TEXT)) for name in self.places)

    def whole(self) -> Any:
        table = pa.Table.from_batches(self.batches(), self.schema)
        if "id" not in self.places:
            return table
        ids = integers_if_exact(pa.concat_arrays([table[c].combine_chunks() for c in (0, 1)]))
        columns = [ids[: len(table)], ids[len(table) :], *table.columns[2:]]
        return pa.table(columns, table.column_names)

    def batches(self) -> Iterator[Any]:
        stretches = self.layout.text.stretches(self.layout.skip, BATCH_BYTES)
        # A guess at the encoding is warned of once, however often the rows are read.
        for stretch in stretches if self._was_read else heeded(stretches):
            columns = self._parse_plain(stretch) or self._parse_lines(stretch)
            if columns and len(columns[0]):
                yield pa.record_batch(columns, self.schema)
        self._was_read = True

    def _parse_plain(self, stretch: Stretch) -> list[Any] | None:
        """With pyarrow, which is far faster; or None if anything needs a closer look."""
        if not _is_text(stretch.data):
            return None
        reals = [name for name in self.places if _TYPES.get(name) == pa.float64()]
        others = [name for name in self.places if name not in reals]
        parsed = self.layout.columns(
            stretch, [self.places[name] for name in others], [self.places[name] for name in reals]
        )
        if parsed is None:
            return None
        cells = dict(zip([*others, *reals], parsed, strict=True))
        columns = [self._convert(name, cells[name].combine_chunks()) for name in self.places]
        return None if any(column is None for column in columns) else columns

    def _convert(self, name: str, cells: Any) -> Any | None:
        kind = _TYPES.get(name, TEXT)
        if kind == pa.float64():
            return None if pc.any(pc.is_nan(cells)).as_py() else cells
        if kind == pa.int64():
            plain = pc.all(pc.match_substring_regex(cells, "^[0-9]{1,10}$")).as_py()
            return cells.cast(kind) if plain else None
        if kind != TEXT or (ids := self.layout.tidy_ids(cells)) is None:
            return None
        if pc.any(pc.starts_with(ids, "'")).as_py():
            return pa.array(map(unguarded, ids.to_pylist()), TEXT)
        return ids

    def _parse_lines(self, stretch: Stretch) -> list[Any]:
        width = max(self.places.values()) + 1
        parsers = [(c, _parser(name, self.layout.decimal)) for name, c in self.places.items()]

        def parse(fields: list[str]) -> list[Any] | None:
            if fields[0].startswith("# ") and not any(fields[1:]):
                return None
            self.layout.check_width(fields, width)
            return [parser(fields[c]) for c, parser in parsers]

        rows = [row for _, row in self.layout.rows(stretch, parse) if row]
        return list(zip(*rows, strict=True))


def open_table(
    file: Location, what: str, needed: Sequence[str], encoding: str | None
) -> ParquetTable | TextTable:
    """`what` names the kind of output in errors."""
    if file.is_folder():
        raise InputError(f"{file} is a folder, not a {what}, which is a single file")
    table: ParquetTable | TextTable | None
    if is_parquet(file):
        table = _open_parquet(file, what, needed)
    else:
        # The rows may mislead: they may end in empty cells, or have long texts with line breaks.
        tables = (_open_text(file, needed, encoding, each) for each in ("\t", ",", None))
        table = next(filter(None, tables), None)
    if table is None:
        raise InputError(f"{file} is not a {what}: it needs the columns {', '.join(needed)}")
    return table


def read_column(file: Location, column: str | int, encoding: str | None) -> Any:
    """Any column of a result, by its name or its position from 1. Its cells may be empty."""
    table = open_table(file, "result", ["id"], encoding)
    if isinstance(table, ParquetTable):
        with open_parquet(file) as parquet:
            names = parquet.schema_arrow.names
            name = names[find_columns([column], names, file)[0]]
            return parquet.read([name])[0].combine_chunks()
    place = find_columns([column], table.layout.names, file)[0]
    return TextTable(table.layout, {"names": place}).whole()[0].combine_chunks()


def _open_parquet(file: Location, what: str, needed: Sequence[str]) -> ParquetTable | None:
    with open_parquet(file) as parquet:
        if any(parquet.schema_arrow.names.count(name) != 1 for name in needed):
            return None
    return ParquetTable(file, what, needed)


def _open_text(
    file: Location, needed: Sequence[str], encoding: str | None, delimiter: str | None = None
) -> TextTable | None:
    sample = take_sample(file, TextOptions(encoding=encoding, delimiter=delimiter, comments=False))
    headers = (i for i, row in sample.rows.items() if set(needed) <= set(map(key, row)))
    if (header := next(headers, None)) is None:
        return None
    places = {name: [*map(key, sample.rows[header])].index(name) for name in needed}
    return text_table(sample, header, places)


def text_table(sample: Sample, header: int, places: dict[str, int]) -> TextTable:
    """Under a header as sparseap writes it, blanks belong to their cells. Elsewhere they pad."""
    floats = [c for name, c in places.items() if _TYPES.get(name) == pa.float64()]
    layout = sample.layout(header, sample.rows[header], floats)
    with contextlib.closing(sample.text.stretches(header, 1)) as stretches:
        start = sample.delimiter.join(["id", "exemplar", "cluster"]).encode()
        is_ours = sample.delimiter in ",\t" and next(stretches).data.startswith(start)
    return TextTable(replace(layout, text=layout.text._replace(is_verbatim=is_ours)), places)


def _id_type(kind: Any) -> Any:
    return kind if pa.types.is_integer(kind) else TEXT


def _is_text(data: bytes) -> bool:
    """pyarrow does not look at the columns that it skips."""
    try:
        return "\0" not in data.decode()
    except UnicodeError:
        return False


def _parser(name: str, decimal: str) -> Callable[[str], object]:
    def real(field: str) -> float:
        if (value := number(field, decimal)) is None:
            raise not_a_number(f"the {name}", field)
        if np.isnan(value):
            raise ValueError(f"the {name} is NaN")
        return value

    def whole(field: str) -> int:
        if not (digits := re.fullmatch(r"([0-9]{1,10})([.,]0+)?", field)):
            raise ValueError(f"the column {name} has {field[:40]!r}, not a whole number")
        return int(digits[1])

    def truth(field: str) -> bool:
        if field.lower() not in ("true", "false"):
            raise ValueError(f"{name} is {field[:40]!r}, not true or false")
        return field.lower() == "true"

    parsers = {pa.float64(): real, pa.int64(): whole, pa.bool_(): truth}
    return parsers.get(_TYPES.get(name), unguarded)
