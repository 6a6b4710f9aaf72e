"""Carrying a table's own columns over into the file of its result."""

import functools
import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sparseap.io.files import Location
from sparseap.io.ids import TEXT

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


class KeptColumns:
    """They wait in `file`. Unless they are `typed`, their types are found on the way."""

    def __init__(self, file: Location, typed: bool) -> None:
        self._file = file
        self._typed = typed
        self._possible: dict[int, list[Any]] = {}
        """For each column of text, the types that all its cells fit."""

    def passing(self, parts: Iterable[Any]) -> Iterator[Any]:
        """Takes the `columns` out of each batch of points."""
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
