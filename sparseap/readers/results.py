"""Reading back what was saved, and carrying a table's own columns over into its result."""

import contextlib
import dataclasses
import functools
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap import legacy
from sparseap.errors import InputError
from sparseap.io.files import Location, existing
from sparseap.io.ids import TEXT
from sparseap.io.output import FORMATS, RESULT, ResultTable, unguarded
from sparseap.options import TextOptions
from sparseap.readers.columns import find_columns, key
from sparseap.readers.layout import Layout, Sample, take_sample
from sparseap.readers.parquet import is_parquet, open_parquet
from sparseap.readers.points import TablePart
from sparseap.readers.text import Stretch, heeded, not_a_number, number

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

_TAKEN = [
    "id",
    "exemplar",
    "cluster",
    "similarity",
    "margin",
    "probability",
    "confidence",
    "features",
    "position",
]
_WHOLE = "0|-?[1-9][0-9]{0,14}"
_PATTERNS = {
    pa.int64(): f"^({_WHOLE})?$",
    pa.float64(): rf"^((-0|{_WHOLE})(\.[0-9]+)?([eE][-+]?[0-9]{{1,2}})?)?$",
}
"""Cells that may be numbers. One such as 007 is a name."""
_FROM_TEXT = {b"sparseap": b"from text"}


@dataclass(frozen=True)
class ParquetTable:
    """The whole has all columns, and a batch only the needed and the optional ones."""

    file: Location
    what: str
    needed: Sequence[str]
    optional: Sequence[str] = ()

    def whole(self) -> Any:
        with open_parquet(self.file) as parquet:
            return self._typed(parquet.read())

    def batches(self) -> Iterator[Any]:
        with open_parquet(self.file) as parquet:
            columns = [*self.needed, *(x for x in self.optional if x in parquet.schema_arrow.names)]
            for rows in parquet.iter_batches(BATCH_ROWS, columns=columns, use_threads=False):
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
    """Only the needed columns are read. Ids are text even if all are integers."""

    layout: Layout
    places: dict[str, int]
    """Of the needed columns among a line's fields."""
    _was_read: bool = False

    @property
    def schema(self) -> Any:
        return pa.schema((name, _TYPES.get(name, TEXT)) for name in self.places)

    def whole(self) -> Any:
        return pa.Table.from_batches(self.batches(), self.schema)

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


def open_saved_table(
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
    table = open_saved_table(file, "result", ["id"], encoding)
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


def read_about(file: Location) -> dict[str, Any]:
    """What sparseap noted in a Parquet file; of any other file, nothing."""
    if file.is_folder() or not is_parquet(file):
        return {}
    with open_parquet(file) as parquet:
        note = (parquet.schema_arrow.metadata or {}).get(b"sparseap")
    if note is None:
        return {}
    try:
        about: dict[str, Any] = json.loads(note)
        newer = about["version"] > FORMATS.get(about["format"], 0)
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{file} is damaged: its metadata cannot be read") from error
    if newer:
        raise InputError(f"{file} has format version {about['version']}: upgrade sparseap")
    if about["format"] == RESULT["format"] and "converged" in about.get("summary", ()):
        return legacy.result_metadata(about)
    return about


def read_table(file: Location, what: str, needed: Sequence[str], encoding: str | None) -> Any:
    """Of text, only the `needed` columns."""
    read_about(file)  # It refuses a newer version.
    return open_saved_table(file, what, needed, encoding).whole()


def open_result(given: object, encoding: str | None = None) -> ResultTable:
    """Whether its rows make a whole result is for the caller to check."""
    file = file_of(given, "result", "cluster")
    about = read_about(file)
    about = about if about.get("format") == RESULT["format"] else {}
    table = open_saved_table(file, "result", ["id", "exemplar", "cluster", "similarity"], encoding)
    if about and isinstance(table, ParquetTable):
        table = dataclasses.replace(
            table, optional=["margin", "probability", "confidence", "features"]
        )
    return ResultTable(table.batches, about, str(file), isinstance(table, TextTable))


def file_of(given: object, what: str, maker: str) -> Location:
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"a {what} is what sparseap.{maker} returns, or its file, not {type(given).__name__}"
        )
    return existing(given)


class KeptColumns:
    """They wait in `file`. Unless they are `typed`, their types are found on the way."""

    def __init__(self, file: Location, typed: bool) -> None:
        self._file = file
        self._typed = typed
        self._possible: dict[int, list[Any]] = {}
        """For each column of text, the types that all its cells fit."""

    def passing(self, parts: Iterable[TablePart]) -> Iterator[TablePart]:
        with self._file.open("wb") as stream:
            writer = None
            for part in parts:
                if part.columns is not None:
                    writer = writer or pa.ipc.new_stream(stream, part.columns.schema)
                    writer.write_batch(part.columns)
                    if not self._typed:
                        self._possible = _possible_types(part.columns, self._possible)
                yield part._replace(columns=None)

    def beside(self, pages: Callable[[], Iterable[Any]], as_text: bool) -> Iterator[Any]:
        """The `pages` must be in the order of the rows."""
        if not self._file.size():
            yield from pages()
            return
        with self._file.open() as stream:
            batches = pa.ipc.open_stream(stream)
            waiting = batches.schema.empty_table()
            for page in pages():
                while len(waiting) < len(page):
                    more = pa.Table.from_batches([batches.read_next_batch()])
                    waiting = pa.concat_tables([waiting, more])
                yield self._joined(page, waiting[: len(page)], as_text)
                waiting = waiting[len(page) :]

    def _joined(self, page: Any, kept: Any, as_text: bool) -> Any:
        return with_columns(page, kept if as_text else _as_numbers(kept, self._possible), as_text)


def as_written(columns: Any) -> Any:
    """Marks a whole table as read from text, so that Parquet gets numbers where they are such."""
    return columns.replace_schema_metadata(_FROM_TEXT)


def with_columns(page: Any, kept: Any, as_text: bool) -> Any:
    """The `kept` ones follow, under names that are not taken."""
    if not as_text and kept.schema.metadata == _FROM_TEXT:
        kept = _as_numbers(kept, _possible_types(kept, {}))
    columns = dict(zip(page.column_names, page.columns, strict=True))
    for name, cells in zip(kept.column_names, kept.columns, strict=True):
        while name.lower() in _TAKEN or name in columns:
            name += "_input"
        columns[name] = _for_text(cells) if as_text else cells
    return pa.table(columns)


def _possible_types(columns: Any, earlier: dict[int, list[Any]]) -> dict[int, list[Any]]:
    return {
        c: [kind for kind in earlier.get(c, _PATTERNS) if _all_fit(cells, kind)]
        for c, cells in enumerate(columns.columns)
        if cells.type == TEXT
    }


def _as_numbers(kept: Any, possible: dict[int, list[Any]]) -> Any:
    columns = [
        pc.if_else(pc.equal(cells, ""), None, cells).cast(possible[c][0])
        if possible.get(c)
        else cells
        for c, cells in enumerate(kept.columns)
    ]
    return pa.table(columns, kept.column_names)


def _all_fit(cells: Any, kind: Any) -> bool:
    return not pc.any(pc.invert(pc.match_substring_regex(cells, _PATTERNS[kind]))).as_py()


def _for_text(cells: Any) -> Any:
    """What text has no form for, such as a list, is written as JSON."""
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return cells
    try:
        return cells.cast(TEXT)
    except pa.ArrowException:
        as_json = functools.partial(json.dumps, ensure_ascii=False, default=str)
        return pa.array([x if x is None else as_json(x) for x in cells.to_pylist()], TEXT)
