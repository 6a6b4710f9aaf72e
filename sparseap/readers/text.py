"""Text files as people save them: from bytes to lines, from lines to fields, and on to numbers."""

import bz2
import codecs
import contextlib
import csv
import functools
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import IO, Any, NamedTuple

import pyarrow as pa

from sparseap.errors import InputError
from sparseap.io.files import Location, reason
from sparseap.progress import warn

_CODECS: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b\x08", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
    "zstd": (
        rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
        lambda stream: io.BufferedReader(pa.CompressedInputStream(stream, "zstd")),
    ),
}
_FAULTS = OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile

STRETCH_BYTES = 1 << 25
MAX_LINE = 1 << 24
CELL_LINES = 50
"""A quoted cell may go on over so many lines."""

_MARKS = [
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NOT_WESTERN = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xf4][\x80-\xbf]{2}|[\x80-\xff]{4}")
"""Some UTF-8 after all, or a word in another alphabet."""

COMMENT = ("#", "%")
DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", " ": "spaces", "|": "bars"}
MISSING = {"", "na", "n/a", "#n/a", "null", "none", "\\n", "?", "-", "\N{EN DASH}", "."}

_GROUPED = re.compile(r"[-+]?[0-9]{1,3}([,.'\s][0-9]{3})+([.,][0-9]+)?")
_FORTRAN = re.compile(r"[-+]?([0-9]*\.[0-9]+|[0-9]+\.)[dD][-+]?[0-9]+")
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?![^ \t])|([^ \t]+)')


def compression_of(file: Location) -> str | None:
    with explained(file):
        start = file.read(0, 10) if file.size() else b""
    return next((name for name, (magic, _) in _CODECS.items() if re.match(magic, start)), None)


@contextlib.contextmanager
def open_bytes(file: Location) -> Iterator[IO[bytes]]:
    codec = _CODECS.get(compression_of(file) or "")
    with explained(file), file.open() as raw, codec[1](raw) if codec else raw as stream:
        yield stream


def first_bytes(file: Location, size: int) -> bytes:
    with open_bytes(file) as stream:
        return stream.read(size)


@contextlib.contextmanager
def explained(file: Location) -> Iterator[None]:
    try:
        yield
    except _FAULTS as error:
        raise InputError(f"cannot read {file}: {reason(error)}") from error


class Stretch(NamedTuple):
    file: Location
    data: bytes
    lines_before: Callable[[], int]
    """Counted on demand: only an error message needs it."""
    caveat: str | None = None
    """A warning, if the encoding is a guess."""

    def lines(self) -> Iterator[tuple[int, str]]:
        for index, line in enumerate(self.data.splitlines()):
            if len(line) > MAX_LINE:
                raise self.fault(index, f"the line is longer than {MAX_LINE >> 20} MiB, the limit")
            if b"\0" in line:
                raise self.fault(index, "it has a zero byte, so this is not text")
            try:
                yield index, line.decode().removeprefix("\ufeff")
            except UnicodeError:
                complaint = (
                    'cannot tell how this text is encoded; say so, as in `encoding="cp1251"`'
                )
                raise self.fault(index, complaint) from None

    def fault(self, index: int, message: object) -> InputError:
        return InputError(f"{self.file}, line {self.lines_before() + index + 1}: {message}")


class Text(NamedTuple):
    file: Location
    compression: str | None
    encoding: str | None
    """None means UTF-8, or Windows-1252 where that fits and UTF-8 does not."""
    is_verbatim: bool = False
    """Whether cells are kept as they stand: with their blanks, and any number of line breaks."""

    def stretches(self, skip: int = 0, size: int | None = None) -> Generator[Stretch]:
        """All but the first `skip` lines."""
        with open_bytes(self.file) as raw:
            newline = "" if self.is_verbatim else None
            stream = io.TextIOWrapper(raw, self.encoding or "utf-8", "surrogateescape", newline)
            for _ in range(skip):
                stream.readline(MAX_LINE + 1)
            while text := stream.read(size or STRETCH_BYTES) + stream.readline(MAX_LINE + 1):
                text += _rest_of_cell(stream, self.is_verbatim) if text.count('"') % 2 else ""
                data = text.encode(errors="surrogateescape")
                yield self._stretch(data, functools.partial(int, skip))
                skip += data.count(b"\n")

    def cuts(self, skip: int) -> list[range]:
        """Ranges of bytes for `cut`, if the file can be read from the middle."""
        size = self.file.size()
        if self.compression or self.encoding not in (None, "utf-8-sig") or size <= STRETCH_BYTES:
            return []
        with self.file.open() as stream:
            lines = stream.read(1 << 20).split(b"\n")
            open_cells = any(line.count(b'"') % 2 for line in lines[:-1])
            if open_cells or any(b"\r" in line[:-1] for line in lines):
                return []
            stream.seek(0)
            header = sum(len(stream.readline()) for _ in range(skip))
        starts = range(header, size, STRETCH_BYTES)
        return [range(start, min(start + STRETCH_BYTES, size)) for start in starts]

    def cut(self, span: range) -> Stretch:
        """The lines that start within `span`."""
        with explained(self.file), self.file.open() as stream:
            if span.start:
                stream.seek(span.start - 1)
                _rest_of_line(stream)
            start = stream.tell()
            data = stream.read(max(0, span.stop - start))
            if data and not data.endswith(b"\n"):
                data += _rest_of_line(stream)
        data = data.removeprefix(codecs.BOM_UTF8)
        return self._stretch(data, functools.partial(self._count_lines, start))

    def _count_lines(self, stop: int) -> int:
        starts = range(0, stop, STRETCH_BYTES)
        return sum(self.file.read(at, min(at + STRETCH_BYTES, stop)).count(b"\n") for at in starts)

    def _stretch(self, data: bytes, lines_before: Callable[[], int]) -> Stretch:
        if self.encoding or (text := _western(data)) is None:
            return Stretch(self.file, data, lines_before)
        word = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)
        caveat = (
            f"{self.file} is not UTF-8, and was read as Windows-1252; "
            f"if {word and word[0]!r} is misspelt, name its code page with `encoding`"
        )
        return Stretch(self.file, text.encode(), lines_before, caveat)


def open_text(file: Location, encoding: str | None) -> Text:
    """A byte-order mark settles the encoding, even against the one given."""
    start = first_bytes(file, 4096)
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), encoding)
    if encoding is None and b"\0" in start:
        even, odd = (start[parity::2].count(0) / len(start) for parity in (0, 1))
        if max(even, odd) < 0.25 or min(even, odd) > 0.02:
            raise InputError(f"{file} is neither text nor a binary format that sparseap reads")
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    return Text(file, compression_of(file), encoding)


def heeded(stretches: Iterator[Stretch]) -> Iterator[Stretch]:
    """For a reader outside a task, which can give the warning itself."""
    warned = False
    for stretch in stretches:
        if stretch.caveat and not warned:
            warn(stretch.caveat)
            warned = True
        yield stretch


def read_lines(file: Location, encoding: str | None) -> dict[int, str]:
    """The lines that have something on them, trimmed, by their number."""
    return {
        stretch.lines_before() + index + 1: line.strip()
        for stretch in heeded(open_text(file, encoding).stretches())
        for index, line in stretch.lines()
        if line.strip(" \t,;")
    }


def _rest_of_cell(stream: IO[str], is_verbatim: bool) -> str:
    lines: list[str] = []
    size = quotes = 0
    while quotes % 2 == 0 and (size <= MAX_LINE if is_verbatim else len(lines) < CELL_LINES):
        if not (line := stream.readline(MAX_LINE + 1)):
            break
        lines.append(line)
        size += len(line)
        quotes += line.count('"')
    return "".join(lines)


def _rest_of_line(stream: IO[bytes]) -> bytes:
    """Or enough of it to show that it is too long. Remote files take no limit in `readline`."""
    start = stream.tell()
    data = bytearray()
    while len(data) <= MAX_LINE and (block := stream.read(1 << 14)):
        line, end, _ = block.partition(b"\n")
        data += line + end
        if end:
            break
    stream.seek(start + len(data))
    return bytes(data)


def _western(data: bytes) -> str | None:
    """Text that is not UTF-8, but reads well as Windows-1252."""
    if data.isascii():
        return None
    try:
        data.decode()
    except UnicodeError:
        with contextlib.suppress(UnicodeError):
            return None if _NOT_WESTERN.search(data) else data.decode("cp1252")
    return None


class OpenQuoteError(ValueError):
    pass


def split(line: str, delimiter: str) -> list[str]:
    """A line's fields, unquoted and trimmed. A space as `delimiter` means any run of blanks."""
    if '"' not in line:
        fields = re.findall(r"[^ \t]+", line) if delimiter == " " else line.split(delimiter)
    elif delimiter == " ":
        fields = [plain or quoted.replace('""', '"') for quoted, plain in _WORD.findall(line)]
    else:
        try:
            fields = next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(str(error)) from error
        if fields[-1].endswith("\n"):
            raise OpenQuoteError("a quote is not closed")
    return [field.strip() for field in fields]


def try_split(line: str, delimiter: str) -> list[str]:
    try:
        return split(line, delimiter)
    except ValueError:
        return line.split(delimiter)


def number(field: str, decimal: str = ".") -> float | None:
    """The value of a field, if it is a number written with this decimal mark."""
    if "_" in field or ("," if decimal == "." else ".") in field:
        return None
    field = field.replace(decimal, ".").replace("\N{MINUS SIGN}", "-")
    try:
        return float(field)
    except ValueError:
        return float(field.lower().replace("d", "e")) if _FORTRAN.fullmatch(field) else None


def not_a_number(what: str, field: str) -> ValueError:
    hint = "; if it has a decimal mark, name that with `decimal`" if is_number(field) else ""
    if not hint and is_grouped(field):
        hint = "; save the file without thousands separators"
    return ValueError(f"{what} is {field[:40]!r}, not a number{hint}")


def is_number(field: str) -> bool:
    return number(field) is not None or number(field, ",") is not None


def is_grouped(field: str) -> bool:
    return _GROUPED.fullmatch(field) is not None


def is_whole(field: str) -> bool:
    """An integer, perhaps written as 7.0 or 7.00e+00."""
    return (value := number(field.replace(",", "."))) is not None and value.is_integer()


def is_integer(field: str) -> bool:
    return re.fullmatch(r"[+-]?[0-9]+", field) is not None


def decimal_mark(fields: Iterable[str], delimiter: str) -> str:
    """A comma, if some number can only be read that way. 1,234 can also be a thousand."""
    commas = [field for field in fields if "," in field and number(field, ",") is not None]
    sure = (not re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", field) for field in commas)
    return "," if commas and (delimiter == ";" or any(sure)) else "."


def find_delimiter(lines: list[str]) -> str:
    """The one that makes the most convincing rows. A tie goes to the first of `DELIMITERS`."""

    def merit(delimiter: str) -> int:
        rows = [(line, try_split(line, delimiter)) for line in lines]
        if delimiter == " " and rows:  # Blanks within names would give rows of any width.
            [(width, _)] = Counter(len(fields) for _, fields in rows).most_common(1)
            rows = [row for row in rows if len(row[1]) == width]
        return sum(_merit(*row, delimiter) for row in rows)

    return max(DELIMITERS, key=merit)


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
