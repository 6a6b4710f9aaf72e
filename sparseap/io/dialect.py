"""How a text edge list is laid out, as its first lines show."""

import itertools
from dataclasses import dataclass

from sparseap.errors import InputError
from sparseap.io.columns import choose_columns, names_a_weight
from sparseap.io.files import Location
from sparseap.io.lines import COMMENT, check_text, decimal_mark, is_number, number, open_text, split
from sparseap.options import ReadOptions

_SAMPLE_CHARACTERS = 1 << 20
_SAMPLE_LINES = 200
_DELIMITERS = "\t;,| "
_MISSING = {"", "na", "n/a", "null", "none", "\\n", "?", "-", "."}


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str
    n_fields: int
    columns: tuple[int, int, int]
    skip: int
    """Lines ahead of the edges: the header, and anything above it."""

    def parse(self, line: str) -> tuple[str, str, float] | None:
        """The edge on a line, or None for a blank or a comment. A ValueError says what is wrong."""
        is_comment = line.lstrip().startswith(COMMENT)
        try:
            edge = self._edge(line)
        except ValueError:
            if is_comment:
                return None
            raise
        if not is_comment:
            return edge
        if split(line, " ")[0].strip("".join(COMMENT)):
            raise ValueError(
                f"this could be a comment or an edge; put a space after the {line.lstrip()[0]} "
                "for a comment, or quote the id"
            )
        return None

    def _edge(self, line: str) -> tuple[str, str, float] | None:
        check_text(line)
        fields = split(line, self.delimiter)
        if not any(fields):
            return None
        least = self.n_fields if self.delimiter == " " else max(self.columns) + 1
        if len(fields) < least or any(fields[self.n_fields :]):
            raise ValueError(f"expected {self.n_fields} fields, found {len(fields)}")
        source, target, weight = (fields[c] for c in self.columns)
        if not source or not target:
            raise ValueError("an id is empty")
        if (value := number(weight, self.decimal)) is None:
            raise ValueError(
                f"the similarity of the pair ({source}, {target}) is {weight[:40]!r}, not a number"
            )
        return source, target, value


def sniff(file: Location, options: ReadOptions) -> Dialect:
    lines = _sample(file)
    delimiter = max(_DELIMITERS, key=lambda each: _fit(list(lines.values()), each))
    rows = {index: _fields(line, delimiter) for index, line in lines.items()}
    rows = {index: fields for index, fields in rows.items() if any(fields)}
    if not rows:
        raise InputError(f"{file} has no edges")
    header = _find_header(rows)
    body = [fields for index, fields in rows.items() if header is None or index > header]
    if not body:
        raise InputError(f"{file} has no edges")

    names: list[str | None] = [None] * len(body[0]) if header is None else [*rows[header]]
    if len(names) < 3 <= len(body[-1]):  # Leave it to the reader to name the short line.
        names = [None] * len(body[-1])
    elif len(names) == len(body[0]) - 1:  # R's write.table gives the row names no header.
        names.insert(0, "")
    columns = choose_columns(names, options.columns, file)
    weights = [fields[columns[2]] for fields in body if len(fields) > columns[2]]
    skip = 0 if header is None else header + 1
    return Dialect(delimiter, decimal_mark(weights, delimiter), len(names), columns, skip)


def _sample(file: Location) -> dict[int, str]:
    """The first lines that are neither blank nor comments, by their index."""
    with open_text(file) as stream:
        text = stream.read(_SAMPLE_CHARACTERS)
    if text.startswith("%%MatrixMarket"):
        raise InputError(f"{file} is Matrix Market, not an edge list: load it with scipy.io.mmread")
    lines = text.split("\n")
    if len(text) == _SAMPLE_CHARACTERS:
        lines.pop()
    if "\0" in text[:4096] or not lines:
        raise InputError(f"{file} is neither Parquet nor lines of UTF-8 text")
    filled = ((i, line) for i, line in enumerate(lines) if line.strip())
    kept = ((i, line) for i, line in filled if not line.lstrip().startswith(COMMENT))
    return dict(itertools.islice(kept, _SAMPLE_LINES))


def _fields(line: str, delimiter: str) -> list[str]:
    try:
        return split(line, delimiter)
    except ValueError:
        return [line]


def _fit(lines: list[str], delimiter: str) -> tuple[int, int]:
    """How many lines have three fields with a number among them, and how many have three."""
    wide = [fields for line in lines if len(fields := _fields(line, delimiter)) >= 3]
    return sum(any(map(is_number, fields)) for fields in wide), len(wide)


def _find_header(rows: dict[int, list[str]]) -> int | None:
    """The index of the header. Lines above it are a title, and must not look like edges.

    A first edge with a bad similarity must not pass for a header. So a header has no number,
    no word for a missing value, and no field that comes up again in its column.
    """
    width, header = len(rows[max(rows)]), None
    for index, fields in rows.items():
        if sum(map(bool, fields)) < 3:
            continue
        if any(map(is_number, fields)):
            if len(fields) == width or header is not None:
                break
        elif len(fields) in (width, width - 1):
            below = [row for later, row in rows.items() if later > index]
            recurs = any(field and field in row for field in fields[:2] for row in below)
            if recurs or fields[2].lower() in _MISSING:
                break
            header = index
            if names_a_weight(fields) or not any(map(is_number, rows[max(rows)])):
                break
    return header
