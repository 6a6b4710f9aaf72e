"""The layout of a table in text: finding it from the first lines, and reading rows by it.

pyarrow parses a stretch of plain lines. A stretch with anything else in it is read again line by
line, which is slower but can say where a mistake is.
"""

import codecs
import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sparseap.io.files import Location
from sparseap.io.ids import MAX_ID, TEXT, all_bytes
from sparseap.options import TextOptions
from sparseap.readers.text import (
    CELL_LINES,
    COMMENT,
    DELIMITERS,
    MISSING,
    OpenQuoteError,
    Stretch,
    Text,
    decimal_mark,
    find_delimiter,
    is_grouped,
    is_number,
    open_text,
    split,
    try_split,
)

T = TypeVar("T")

_NULL = "\\N"
_ODD_SIGNS = b'"', b"\r", b"\n", b"\0", codecs.BOM_UTF8
_CLEAR_COMMENT = rb"[ \t]*[#%]+(?:[ \t][^\r\n]*)?(?![^\r\n])"
_ANY_COMMENT = rb"[ \t]*[#%][^\r\n]*"

Names = Sequence[str | None]
"""One for each column; None where there is no header."""

_BYTES, _ROWS = 1 << 18, 200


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
        text = all_bytes(ids)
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


@dataclass(frozen=True)
class Sample:
    text: Text
    options: TextOptions
    delimiter: str
    rows: dict[int, list[str]]
    """The first lines that are neither blank nor comments, by their index."""
    comments: dict[int, str]
    """Those above the first row, without their signs."""
    n_rows: int | None
    """In the whole file, if it is short."""

    @property
    def width(self) -> int:
        """The usual one; of two that are as common, the larger."""
        counts = Counter(map(len, self.rows.values()))
        return max(counts, key=lambda width: (counts[width], width))

    @property
    def hint(self) -> str:
        """For the end of a message that says that the file has nothing in it."""
        is_unsure = self.comments and not self.rows and self.options.comments is None
        hint = "; if its lines that start with # or % are rows, use `comments=False`"
        return hint if is_unsure else ""

    def below(self, header: int | None) -> list[list[str]]:
        return [fields for index, fields in self.rows.items() if header is None or index > header]

    def header(self, known: Callable[[list[str]], bool]) -> tuple[int, list[str]] | None:
        """Its index and its fields. `known` tells names that can only be a header's.

        Lines above it are a title, and must not look like rows. Nor may a first row with a bad
        number pass for a header. So an unknown header has no number, no word for a missing value,
        and no field that comes up again; and there are numbers below it.
        """
        if self.options.header is False:
            return None
        width = self.width
        found = None
        numeric = any(is_number(field) for row in self.rows.values() for field in row)
        for index, fields in self.rows.items():
            fits = len(fields) >= width - 1 and sum(map(bool, fields)) >= min(width, 2)
            if known(fields) or (fits and self.options.header):
                return index, fields
            if any(is_number(field) or is_grouped(field) for field in fields):
                if len(fields) == width or found:
                    break
            elif fits and len(fields) <= width and not self._spans_columns(index, known):
                again = {field for row in self.below(index) for field in row}
                lacking = {field.lower() for field in fields[1:3]} & MISSING
                if not numeric or lacking or again.intersection(filter(None, fields[:2])):
                    break
                if found and width < 3:
                    break
                found = index, fields
        if found is None and self.comments:
            index = max(self.comments)
            fields = try_split(self.comments[index], self.delimiter)
            if len(fields) == width and known(fields):
                return index, fields
        return found

    def _spans_columns(self, index: int, known: Callable[[list[str]], bool]) -> bool:
        """Whether this row has the gaps of merged cells, and the header is right below it."""
        return "" in self.rows[index][:2] and any(map(known, self.below(index)[:1]))

    def layout(self, header: int | None, names: Names, numbers: Iterable[int]) -> Layout:
        """`numbers` are the columns that will be read as such."""
        columns = list(numbers)
        fields = (row[c] for row in self.below(header) for c in columns if c < len(row))
        decimal = self.options.decimal or decimal_mark(fields, self.delimiter)
        skip = 0 if header is None else header + 1
        return Layout(self.text, self.delimiter, decimal, tuple(names), skip, self.options.comments)


def take_sample(file: Location, options: TextOptions) -> Sample:
    text = open_text(file, options.encoding)
    delimiter = options.delimiter
    lines: dict[int, str] = {}
    comments: dict[int, str] = {}
    with contextlib.closing(text.stretches(size=_BYTES)) as stretches:
        for stretch in stretches:
            if len(lines) >= 3:
                complete = False
                break
            for index, line in _unwrapped(stretch.lines()):
                index += stretch.lines_before()
                if index == 0 and (stated := re.fullmatch(r'"?sep=(.)"?[,;\s]*', line, re.I)):
                    delimiter = delimiter or stated[1]  # A note that Excel reads.
                elif options.comments is not False and line.lstrip().startswith(COMMENT):
                    if not lines and line.strip("#% \t"):
                        comments[index] = line.lstrip("#% \t")
                elif line.strip(' \t,;"'):
                    lines[index] = line
        else:
            complete = True
    first = list(lines)[:_ROWS]
    delimiter = delimiter or find_delimiter([lines[index] for index in first])
    rows = {index: try_split(lines[index], delimiter) for index in first}
    return Sample(text, options, delimiter, rows, comments, len(lines) if complete else None)


def _unwrapped(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """NumPy wraps an array that it prints, and pandas saves that as one cell."""
    for index, line in lines:
        while re.search(r'"\[[-+.0-9e\s]*$', line) and (following := next(lines, None)):
            line += " " + following[1]
        yield index, line


def is_numbering(fields: list[str]) -> bool:
    """Whether these are the names that pandas gives to columns that have none."""
    return len(fields) > 1 and fields == list(map(str, range(len(fields))))


def column_names(header: list[str], body: list[list[str]]) -> Names:
    """A name for every field. R gives its row names no header; some rows end in a delimiter."""
    extra = [row[-1] for row in body if len(row) == len(header) + 1]
    if 2 * len(extra) <= len(body):
        return header
    return ["", *header] if any(extra) else [*header, ""]
