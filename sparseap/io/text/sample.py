"""What the first lines of a table show: its delimiter, and where its header is."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from sparseap.io.files import Location
from sparseap.io.text.fields import (
    COMMENT,
    MISSING,
    decimal_mark,
    find_delimiter,
    is_grouped,
    is_number,
    try_split,
)
from sparseap.io.text.layout import Layout
from sparseap.io.text.lines import Text, open_text
from sparseap.options import TextOptions

Names = Sequence[str | None]
"""One for each column; None where there is no header."""

_BYTES, _ROWS = 1 << 18, 200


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
