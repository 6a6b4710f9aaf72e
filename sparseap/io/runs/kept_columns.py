"""The columns of a table of points, on their way from its reader to the output."""

from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sparseap.io.files import Location
from sparseap.io.ids import TEXT
from sparseap.io.readers.points import TablePart
from sparseap.progress import warn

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
                    self._note_types(part.columns)
                yield part._replace(columns=None)

    def beside(self, pages: Iterable[Any], as_text: bool) -> Iterator[Any]:
        """The `pages` must be in the order of the rows."""
        if not self._file.size():
            yield from pages
            return
        with self._file.open() as stream:
            batches = pa.ipc.open_stream(stream)
            waiting = batches.schema.empty_table()
            for page in pages:
                while len(waiting) < len(page):
                    more = pa.Table.from_batches([batches.read_next_batch()])
                    waiting = pa.concat_tables([waiting, more])
                yield self._joined(page, waiting[: len(page)], as_text)
                waiting = waiting[len(page) :]

    def _note_types(self, columns: Any) -> None:
        for c, cells in enumerate(columns.columns):
            if cells.type == TEXT and not self._typed:
                possible = self._possible.get(c, _PATTERNS)
                self._possible[c] = [kind for kind in possible if _all_fit(cells, kind)]

    def _joined(self, page: Any, kept: Any, as_text: bool) -> Any:
        for c, (name, cells) in enumerate(zip(kept.column_names, kept.columns, strict=True)):
            if as_text and (cells := _for_text(cells, name)) is None:
                continue
            if not as_text and self._possible.get(c):
                cells = pc.if_else(pc.equal(cells, ""), None, cells).cast(self._possible[c][0])
            while name.lower() in _TAKEN or name in page.column_names:
                name += "_input"
            page = page.append_column(name, cells)
        return page


def _all_fit(cells: Any, kind: Any) -> bool:
    return not pc.any(pc.invert(pc.match_substring_regex(cells, _PATTERNS[kind]))).as_py()


def _for_text(cells: Any, name: str) -> Any | None:
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return cells
    try:
        return cells.cast(TEXT)
    except pa.ArrowException:
        warn(f"the column {name} is left out, since only Parquet can hold {cells.type}")
        return None
