"""Reading the rows of a table whose layout is known.

pyarrow parses a stretch of plain lines. A stretch with anything else in it is read again line by
line, which is slower but can say where a mistake is.
"""

import codecs
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sparseap.io.ids import MAX_ID, TEXT, joined
from sparseap.io.text.fields import COMMENT, DELIMITERS, OpenQuoteError, is_number, split, try_split
from sparseap.io.text.lines import CELL_LINES, Stretch, Text

T = TypeVar("T")

_NULL = "\\N"
_ODD_SIGNS = b'"', b"\r", b"\n", b"\0", codecs.BOM_UTF8
_CLEAR_COMMENT = rb"[ \t]*[#%]+(?:[ \t][^\r\n]*)?(?![^\r\n])"
_ANY_COMMENT = rb"[ \t]*[#%][^\r\n]*"


@dataclass(frozen=True)
class Layout:
    text: Text
    delimiter: str
    decimal: str
    names: tuple[str | None, ...]
    """One for each field; None throughout if there is no header."""
    skip: int
    """Lines ahead of the rows: the header, and anything above it."""
    comments: bool | None
    """Whether a line that starts with # or % is one. None: unless it could be a row."""

    def describe(self) -> list[str]:
        text = self.text
        notes = [
            DELIMITERS.get(self.delimiter, f"{self.delimiter!r} between fields"),
            "decimal commas" if self.decimal == "," else None,
            f"header on line {self.skip}" if self.skip else "no header",
            text.encoding and text.encoding.removesuffix("-sig"),
            text.compression,
        ]
        return [note for note in notes if note]

    def label(self, column: int) -> str:
        return self.names[column] or str(column + 1)

    def columns(self, stretch: Stretch, ids: list[int], numbers: list[int]) -> list[Any] | None:
        """Those columns as chunked Arrow arrays, if the stretch is plain. Ids need `tidy_ids`."""
        data = stretch.data
        if self.comments is not False and (b"#" in data or b"%" in data):
            comment = _ANY_COMMENT if self.comments else _CLEAR_COMMENT
            data = re.sub(rb"\n" + comment, b"", b"\n" + data)
            if re.search(rb"\n" + _ANY_COMMENT, data):
                return None
        types = {str(c): TEXT for c in ids} | {str(c): pa.float64() for c in numbers}
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(_single_spaced(data) if self.delimiter == " " else data),
                pyarrow.csv.ReadOptions(
                    column_names=list(map(str, range(len(self.names)))),
                    use_threads=False,
                    block_size=len(data) + 1 if self.text.is_verbatim else None,
                ),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter),
                pyarrow.csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=[],
                    decimal_point=self.decimal,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if self.text.is_verbatim:
            return None if data.count(b'"') % 2 else list(table.columns)
        if b'"' in data:  # A quote that is not closed swallows the lines below it.
            lines = list(filter(bytes.strip, data.splitlines()))
            if len(lines) != len(table) or (lines and lines[-1].count(b'"') % 2):
                return None
        return list(table.columns)

    def doubt(self, stretch: Stretch, numbers: list[int]) -> str | None:
        """A warning, if a line that is taken for a comment would do as a row with the id # or %."""
        data = stretch.data
        is_telling = numbers or self.delimiter != " "
        if self.comments is not None or not is_telling or not (b"#" in data or b"%" in data):
            return None
        for line in re.findall(rb"\n(%b)" % _CLEAR_COMMENT, b"\n" + data):
            fields = try_split(line.decode(errors="replace"), self.delimiter)
            fits = len(fields) == len(self.names) and not fields[0].strip("#%") and all(fields)
            if fits and all(is_number(fields[c]) for c in numbers):
                return (
                    f"{self.text.file}: the line {' '.join(fields)[:60]!r} is taken for a comment, "
                    "but could be a row: say which with `comments=True` or `comments=False`"
                )
        return None

    def tidy_ids(self, ids: Any) -> Any | None:
        """Trimmed; or None if any of them needs a closer look."""
        if self.text.is_verbatim:
            return ids
        ids = pc.utf8_trim_whitespace(ids)
        text = joined(ids)
        lengths = pc.binary_length(ids).to_numpy()
        is_odd = (
            any(sign in text for sign in _ODD_SIGNS)
            or (self.delimiter == " " and b" " in text)
            or np.any((lengths == 0) | (lengths > MAX_ID))
            or (b"\\" in text and ids.index(_NULL).as_py() >= 0)
        )
        return None if is_odd else ids

    def rows(self, stretch: Stretch, parse: Callable[[list[str]], T]) -> Iterator[tuple[int, T]]:
        """Each row's index, and what `parse` makes of it. Its ValueError says what is wrong."""
        lines = stretch.lines()
        for index, line in lines:
            signed = self.comments is not False and line.lstrip().startswith(COMMENT)
            if signed and (self.comments or re.match(_CLEAR_COMMENT, line.encode())):
                continue
            try:
                fields = self._fields(line, iter(()) if signed else lines)
                if not any(fields) or (self.skip and tuple(fields) == self.names):
                    continue  # Files that were joined repeat their header.
                parsed = parse(fields)
            except ValueError as error:
                if signed:
                    continue
                first = not (index or stretch.lines_before() or re.search(r"\b\d", line))
                hint = "; if this line is a title, start it with #" * first
                raise stretch.fault(index, f"{error}{hint}") from None
            if signed:
                doubt = (
                    "this could be a comment or a row; say which: "
                    "`comments=True` or `comments=False`"
                )
                raise stretch.fault(index, doubt)
            yield index, parsed

    def check_width(self, fields: list[str], needed: int) -> None:
        """A row may lack trailing cells that nobody reads, unless blanks divide it."""
        width = len(self.names)
        if len(fields) < (width if self.delimiter == " " else needed) or any(fields[width:]):
            raise ValueError(f"expected {width} fields, found {len(fields)}")

    def _fields(self, line: str, following: Iterator[tuple[int, str]]) -> list[str]:
        """A quoted cell may go on over a few lines."""
        try:
            return split(line, self.delimiter)
        except OpenQuoteError:
            for _, more in itertools.islice(following, CELL_LINES):
                line += "\n" + more
                if line.count('"') % 2 == 0:
                    break
            return split(line, self.delimiter)


def check_id(field: str) -> str:
    if field in ("", _NULL):
        raise ValueError("an id is empty")
    if len(field.encode()) > MAX_ID:
        raise ValueError(f"an id is longer than {MAX_ID:,} bytes, the limit")
    return field


def _single_spaced(data: bytes) -> bytes:
    """Each run of blanks as one space, and none at either end of a line."""
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    return data.replace(b" \r", b"\r").replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" ")
