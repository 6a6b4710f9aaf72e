"""Tables in text: finding the delimiter and the header from the first lines, and reading rows.

pyarrow parses a stretch of plain lines. A stretch with anything else in it is read again line by
line, which is slower but can say where a mistake is.
"""

import codecs
import contextlib
import functools
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sparseap.errors import InputError
from sparseap.io.ids import TEXT
from sparseap.options import TextOptions
from sparseap.readers.cells import (
    MISSING,
    are_bracketed,
    are_numbers,
    filled,
    is_integer,
    is_number,
)
from sparseap.readers.columns import Names, has_role, is_weight, named_ends, paired_columns
from sparseap.readers.table import SAMPLED_ROWS, RowBatch, Table, Wanted
from sparseap.readers.text import CELL_LINES, OpenQuoteError, Stretch, Text, split, try_split

COMMENT = "#", "%"
TITLE_LINES = 10

_OPEN_QUOTE = re.compile(r'(^(?!" )|[\t,;])"(?:[^"]|"")*+$')
_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", " ": "spaces", "|": "bars"}
_SAMPLED_BYTES = 1 << 18
_BYTES_PER_ROW = 16
"""A guess, for an edge list. It serves for a cell of a wide table too."""
_NULL = "\\N"
_NULLS = sorted({form for word in MISSING for form in (word, word.upper(), word.title())})
_TRAILER = "Search has CONVERGED!"
"""PSI-BLAST writes this among its rows."""


@dataclass(frozen=True)
class Layout:
    """A `Source` of rows in text."""

    text: Text
    delimiter: str
    width: int
    skip: int = 0
    """Lines ahead of the rows: the header, and anything above it."""
    header: tuple[str, ...] = ()
    comments: bool | None = None
    """Whether a line that starts with # or % is one. None: unless it could be a row."""
    reshape: Callable[[list[str]], list[list[str]]] | None = None
    """For a format whose lines differ in length: the rows that one stands for."""
    span: range | None = None
    """The bytes in which its lines start, or None for the whole file."""

    @property
    def size(self) -> int:
        return (len(self.span) if self.span else self.text.size()) // _BYTES_PER_ROW

    def parts(self) -> list["Layout"]:
        return [replace(self, span=span) for span in self.text.cuts(self.skip)] or [self]

    def read(self, wanted: Wanted) -> Iterator[RowBatch]:
        text, size = self.text, wanted.cells and wanted.cells * _BYTES_PER_ROW
        for stretch in [text.cut(self.span)] if self.span else text.stretches(self.skip, size):
            columns = self._plain(stretch.data, wanted) or self._line_by_line(stretch, wanted)
            fault = functools.partial(self._fault, stretch, wanted)
            yield RowBatch(columns, fault, wanted.decimal, text.is_verbatim)

    def _plain(self, data: bytes, wanted: Wanted) -> dict[int, Any] | None:
        if self.comments is not False and (b"#" in data or b"%" in data):
            comment = re.compile(rb"\n[ \t]*[#%][^\r\n]*")
            lines = [] if self.comments else comment.findall(b"\n" + data)
            if any(self._fits(line[1:].decode(errors="replace"), wanted) for line in lines):
                return None
            data = comment.sub(b"", b"\n" + data)
        is_ascii = data.isascii()
        has_null = b"\\" in data and _NULL.encode() in data
        is_joined = not is_ascii and codecs.BOM_UTF8 in data
        if b"\0" in data or ((has_null or is_joined) and not self.text.is_verbatim):
            return None
        try:
            table = self._parsed(data, wanted)
        except pa.ArrowInvalid:
            return None
        columns = dict(zip(map(int, table.column_names), table.columns, strict=True))
        texts = [c for c in columns if columns[c].type == TEXT]
        if self.text.is_verbatim:
            return None if data.count(b'"') % 2 else columns
        if b'"' in data:  # A quote that is not closed swallows the lines below it.
            lines = list(filter(bytes.strip, data.splitlines()))
            if len(lines) != len(table) or (lines and lines[-1].count(b'"') % 2):
                return None
            odd = r'["\r\n ]' if self.delimiter == " " else r'["\r\n]'
            if any(pc.any(pc.match_substring_regex(columns[c], odd)).as_py() for c in texts):
                return None
        if not is_ascii or any(x != self.delimiter != " " and x.encode() in data for x in " \t"):
            trim = pc.ascii_trim_whitespace if is_ascii else pc.utf8_trim_whitespace
            columns |= {c: trim(columns[c]) for c in texts}
        return None if self._has_other_lines(columns, wanted) else columns

    def _parsed(self, data: bytes, wanted: Wanted) -> Any:
        types = {str(c): TEXT for c in wanted.columns}
        types |= {str(c): pa.float64() for c in wanted.numbers}
        return pyarrow.csv.read_csv(
            pa.BufferReader(_single_spaced(data) if self.delimiter == " " else data),
            pyarrow.csv.ReadOptions(
                column_names=list(map(str, range(self.width))),
                use_threads=False,
                block_size=len(data) + 1 if self.text.is_verbatim or self.width > 100 else None,
            ),
            pyarrow.csv.ParseOptions(delimiter=self.delimiter),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=[] if self.reshape else _NULLS,
                decimal_point=wanted.decimal or ".",
            ),
        )

    def _has_other_lines(self, columns: dict[int, Any], wanted: Wanted) -> bool:
        """Whether some that were parsed may be empty rows, or the header again."""
        if not all(columns[c].null_count for c in wanted.numbers):
            return False
        c, first = next(iter(columns.items()))
        if c in wanted.numbers or pc.min(pc.binary_length(first)).as_py() == 0:
            return True
        return any(first.index(name).as_py() >= 0 for name in self.header[max(0, c - 1) : c + 1])

    def _line_by_line(self, stretch: Stretch, wanted: Wanted) -> dict[int, Any]:
        rows = [fields for _, fields in self._rows(stretch, wanted)]
        cells = {c: ["" if row[c] == _NULL else row[c] for row in rows] for c in wanted.columns}
        return {c: pa.chunked_array([some], TEXT) for c, some in cells.items()}

    def _fault(self, stretch: Stretch, wanted: Wanted, row: int, why: object) -> InputError:
        index, _ = next(itertools.islice(self._rows(stretch, wanted), row, None))
        return stretch.fault(index, why)

    def _rows(self, stretch: Stretch, wanted: Wanted) -> Iterator[tuple[int, list[str]]]:
        """With the index of each one's line."""
        needed = 1 + max([*wanted.ids, *wanted.numbers], default=0)
        lines = stretch.lines()
        for index, line in lines:
            try:
                if self._is_comment(line, wanted):
                    continue
                fields = self._fields(line, lines)
                if not any(fields) or tuple(fields) == self.header:  # Joined files repeat it.
                    continue
                for row in self.reshape(fields) if self.reshape else [fields]:
                    least = self.width if self.delimiter == " " else needed
                    if len(row) < least or any(row[self.width :]):
                        raise ValueError(f"expected {self.width:,} fields, found {len(row):,}")
                    yield index, row + [""] * (self.width - len(row))
            except ValueError as error:
                is_first = not (index or stretch.lines_before() or re.search(r"\b\d", line))
                hint = "; if this line is a title, start it with #" * is_first
                raise stretch.fault(index, f"{error}{hint}") from None

    def _is_comment(self, line: str, wanted: Wanted) -> bool:
        if not line.lstrip().startswith(COMMENT):
            return line == _TRAILER
        if self.comments is False:
            return line.startswith("# ") and self.delimiter not in line.rstrip(self.delimiter)
        if self.comments or not self._fits(line, wanted):
            return True
        if len(wanted.numbers) > 1 and try_split(line, self.delimiter)[0] in COMMENT:
            return False  # A word vector of the sign itself.
        raise ValueError(
            "this could be a comment or a row; say which: `comments=True` or `comments=False`"
        )

    def _fits(self, line: str, wanted: Wanted) -> bool:
        """Whether a line that starts as a comment would do as a row. Any two words would."""
        fields = try_split(line, self.delimiter)
        if len(fields) != self.width or not all(fields[c] for c in wanted.ids):
            return False
        if not wanted.numbers and not fields[0].strip("#%") and self.delimiter == " ":
            return False
        return all(is_number(fields[c]) for c in wanted.numbers) and self.width > 1

    def _fields(self, line: str, following: Iterator[tuple[int, str]]) -> list[str]:
        """A quoted cell may go on over a few lines."""
        try:
            return split(line, self.delimiter)
        except OpenQuoteError:
            return split(_closed(line, following), self.delimiter)


def _closed(line: str, following: Iterator[tuple[int, str]]) -> str:
    for _, more in itertools.islice(following, CELL_LINES):
        line += "\n" + more
        if line.count('"') % 2 == 0:
            break
    return line


def _single_spaced(data: bytes) -> bytes:
    """Each run of blanks as one space, and none at either end of a line."""
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    return data.replace(b" \r", b"\r").replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" ")


@dataclass(frozen=True)
class Sample:
    """The first lines of a file."""

    text: Text
    options: TextOptions
    delimiter: str
    rows: dict[int, list[str]]
    """Those that are neither blank nor comments, by their index."""
    comments: dict[int, str]
    """Those above the first row, without their signs."""
    n_rows: int | None
    """In the whole file, if it is short."""

    @functools.cached_property
    def width(self) -> int:
        """The usual one; of two that are as common, the larger."""
        counts = Counter(map(len, self.rows.values()))
        return max(counts, key=lambda width: (counts[width], width), default=1)

    def below(self, line: int) -> list[list[str]]:
        return [fields for index, fields in self.rows.items() if index > line]

    def count_below(self, line: int) -> int | None:
        return self.n_rows and self.n_rows - sum(index <= line for index in self.rows)

    def table(self, line: int, header: list[str], names: Names = (), **layout: Any) -> Table:
        """Of the rows below a `line`, which is -1 if they start at the top."""
        body = self.below(line)
        names = names or (column_names(header, body) if header else [None] * self.width)
        cells = [[row[c] if c < len(row) else "" for row in body] for c in range(len(names))]
        comments = self.options.comments
        if comments is None and body and all(map(is_number, cells[0])):
            comments = True
        if comments is None and line < 0 and self.delimiter == " ":  # As in "# version 2".
            remarks = {n: text.split() for n, text in self.comments.items()}
            fitting = (n for n, x in remarks.items() if len(x) + 1 == len(names) and x[0].isalpha())
            line = max(fitting, default=-1)
        repeated = () if all(map(is_number, header)) else tuple(header)
        source = Layout(self.text, self.delimiter, len(names), line + 1, repeated, comments)
        notes = [
            _DELIMITERS.get(self.delimiter, f"{self.delimiter!r} between fields"),
            f"header on line {line + 1}" if header else "no header",
            "" if self.text.encoding == "utf-8" else self.text.encoding.removesuffix("-sig"),
            self.text.compression,
        ]
        return Table(
            self.text.file.name,
            names,
            replace(source, **layout),
            lambda: cells,
            self.count_below(line),
            list(filter(None, notes)),
            delimiter=self.delimiter,
            decimal=self.options.decimal,
            comments=list(self.comments.values()),
        )


def take_sample(text: Text, options: TextOptions) -> Sample:
    delimiter = options.delimiter
    lines: dict[int, str] = {}
    comments: dict[int, str] = {}
    is_complete = True
    with contextlib.closing(text.stretches(size=_SAMPLED_BYTES)) as stretches:
        for stretch in stretches:
            if len(lines) >= 5:
                is_complete = False
                break
            for index, line in (following := stretch.lines()):
                index += stretch.lines_before()
                if index == 0 and (stated := re.fullmatch(r'"?sep=(.)"?[,;\s]*', line, re.I)):
                    delimiter = delimiter or stated[1]  # A note that Excel reads.
                elif options.comments is not False and line.lstrip().startswith(COMMENT):
                    if not lines and line.strip("#% \t"):
                        comments[index] = line.lstrip("#% \t")
                elif line.strip(' \t,;"') and line != _TRAILER:
                    is_open = line.count('"') % 2 and _OPEN_QUOTE.search(line)
                    lines[index] = _closed(line, following) if is_open else line
    first = list(lines)[:SAMPLED_ROWS]
    delimiter = delimiter or _find_delimiter([lines[index] for index in first])
    rows = {index: try_split(lines[index], delimiter) for index in first}
    return Sample(text, options, delimiter, rows, comments, len(lines) if is_complete else None)


def _find_delimiter(lines: list[str]) -> str:
    """The one that makes the most convincing rows. A tie goes to the first of `_DELIMITERS`."""

    def merit(delimiter: str) -> int:
        rows = [(line, try_split(line, delimiter)) for line in lines]
        # Blanks within names would give rows of any width, and so would lists below a header.
        may_list = rows and delimiter in ";|" and delimiter not in lines[0] and "," in lines[0]
        if may_list or (delimiter == " " and rows):
            [(width, _)] = Counter(len(fields) for _, fields in rows).most_common(1)
            rows = [row for row in rows if len(row[1]) == width]
        return sum(_merit(*row, delimiter) for row in rows)

    return max(_DELIMITERS, key=merit)


def _merit(line: str, fields: list[str], delimiter: str) -> int:
    if len(fields) < 2 or any("\t" in field for field in fields):
        return 0
    some = fields[:20] + fields[20:][-1:]
    numbers = list(map(is_number, some))
    if all(numbers):
        return 4
    if delimiter == " ":
        bare = re.sub(r'"[^"]*"', "", line).split()[:20] if '"' in line else some
        if any(re.search(r"[,;]|^[^|]*\|$", word) and not is_number(word) for word in bare):
            return 1
        if "\t" in line.strip() and len(fields) != 3:
            return 1
    if len(fields) > 2 and (numbers[2] or numbers[-1]):
        return 3
    return 2 if len(fields) > 2 and any(numbers) and delimiter != "|" else 1


def find_header(sample: Sample) -> tuple[int, list[str]]:
    """The index of its line and its fields, or -1 and none. Lines above it are a title."""
    found: list[tuple[bool, int, bool, int]] = []
    for index, fields in itertools.islice(sample.rows.items(), TITLE_LINES):
        n_filled = sum(map(bool, fields))
        is_full = len(fields) >= sample.width - 1 and n_filled >= min(sample.width, 2)
        is_full = is_full or all(map(is_integer, fields))
        if sample.options.header is False or (sample.options.header and is_full):
            return (index, fields) if sample.options.header else (-1, [])
        if _is_header(sample, index, fields):
            follows_gap = index - 1 not in sample.rows and bool(found)
            found.append((are_known(fields), n_filled, follows_gap, -index))
        elif len(fields) == sample.width and (all(fields) or (found and n_filled > 1)):
            break
    if found:
        return -max(found)[-1], sample.rows[-max(found)[-1]]
    for index, comment in list(sample.comments.items())[-1:]:
        fields = try_split(comment, sample.delimiter)
        fits = len(fields) == sample.width and (
            are_known(fields) or (not fields[0] and all(fields[1:]))
        )
        if fits or _names_the_rows(fields, sample.below(index)):
            return index, fields
    return -1, []


def are_known(fields: Names) -> bool:
    """Whether the vocabulary has enough of these names to show that they are such."""
    roles = "id", "name", "latitude", "longitude", "chromosome", "position"
    first = [field for field in fields[:20] if field and len(field) > 1]
    known = [field for field in first if has_role(field, *roles) or is_weight(field)]
    is_paired = any(fields[c] in first for c, _ in paired_columns(fields[:20]))
    return bool(named_ends(fields) or is_paired or known[1:] or has_role(fields[0], "name"))


def _is_header(sample: Sample, index: int, fields: list[str]) -> bool:
    """A first row with a bad number must not pass for one."""
    body = [row for row in sample.below(index) if row != fields]
    if not body:
        return bool(named_ends(fields)) and not re.search(r"\d", fields[-1])
    names = column_names(fields, body)
    labels = [row[0] for row in body]
    has_labels = all(labels) and len(set(labels)) == len(labels)
    if len(names) < sample.width or (names[0] != fields[0] and not has_labels):
        return False
    if _names_the_rows(fields, body) or fields == ["", "", "0"]:  # pandas has stacked a matrix.
        return True
    columns = [[row[c] for row in body[-30:] if c < len(row)] for c in range(min(len(names), 100))]
    numeric = [c for c, cells in enumerate(columns) if _are_values(cells)]
    above = [name for name in filled([names[c] or "" for c in numeric]) if not _are_values([name])]
    seen = Counter(cell for row in body for cell in row[:100])
    recurs = any(field in seen for field in fields[:2] if field)
    is_like_ids = _shape(fields[0]) in map(_shape, labels)
    numbers = list(filter(is_number, fields))
    if len(above) > max(1, len(numbers)) or (above and not numbers and not recurs):
        return True
    is_known = are_known(fields) and not is_like_ids and (above or not recurs)
    if is_known and (not numbers or fields[0].lower() == "id" or fields[2:] == ["0"]):
        return True
    if is_known and len(numbers) > 1 and all(map(is_integer, numbers)):  # Such as times.
        is_rising = all(a < b for a, b in itertools.pairwise(map(int, numbers)))
        if above or (is_rising and (len(numbers) > 2 or not is_integer(body[0][-1]))):
            return True
    if numbers:
        return _are_numbered(fields, columns, sample.count_below(index), has_labels)
    is_new = not numeric and all(field and field not in seen for field in fields)
    others_recur = sum(any(seen[cell] > 1 for cell in row) for row in body) > 0.7 * len(body)
    return is_new and not is_like_ids and others_recur


def _are_values(cells: list[str]) -> bool:
    return are_numbers(cells) or are_bracketed(cells)


def _are_numbered(
    fields: list[str], columns: list[list[str]], n_rows: int | None, has_labels: bool
) -> bool:
    """pandas numbers the columns that have no names, and so may R. People name them by years."""
    names = fields[not is_number(fields[0]) :]
    if not all(map(is_integer, names)) or len(set(names)) < len(names):
        return False
    if not fields[0]:
        return has_labels or is_numbering(names)
    if len(names) < 2:
        return False
    if _are_years(names):
        return not is_number(fields[0]) and not _are_years(
            [each[0] for each in columns[1:] if each]
        )
    is_labelled = len(names) < len(fields)
    if not (is_numbering(names) or (len(names) >= 10 and is_numbering(["0", *names]))):
        return False
    unlike = sum(not all(map(is_integer, cells)) for cells in columns[is_labelled:])
    if unlike >= 2 + is_labelled or (len(names) > 3 and n_rows == len(names)):
        return True
    return len(names) >= 10 and not is_labelled and n_rows != len(names) - 1


def _names_the_rows(fields: list[str], body: list[list[str]]) -> bool:
    """As the header of a square table does."""
    labels = {row[0] for row in body}
    is_row = is_number(fields[0]) and len(fields) >= max(map(len, body), default=0)
    is_named = len(labels) == len(body) > 1 and 2 * len(labels.intersection(fields)) > len(labels)
    cells = [cell for row in body[:10] for cell in row[1:30]]
    return is_named and not is_row and are_numbers(cells) and len(fields) >= len(body[0]) - 1


def _shape(cell: str) -> str | None:
    """What ids such as gene1 and gene22 have in common."""
    shape, digits = re.subn(r"\d+", "0", cell)
    return shape if digits else cell + "\n"


def _are_years(fields: list[str]) -> bool:
    has_four_digits = all(re.fullmatch(r"(1[789]|2[01])[0-9]{2}", field) for field in fields)
    return has_four_digits and fields == sorted(set(fields))


def is_numbering(names: Names) -> bool:
    """Whether these are the names that pandas gives to columns that have none."""
    return list(names) == list(map(str, range(len(names))))


def column_names(header: list[str], body: list[list[str]]) -> Names:
    """A name for every field. R gives its row names no header; some rows end in a delimiter."""
    extra = [row[-1] for row in body if len(row) == len(header) + 1]
    if 2 * len(extra) <= len(body):
        return header
    return ["", *header] if any(extra) else [*header, ""]
