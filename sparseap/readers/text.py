"""Text files as people save them: from bytes to lines, and from lines to fields."""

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
from collections.abc import Callable, Generator, Iterator
from typing import IO, Any, NamedTuple

import pyarrow as pa

from sparseap.errors import InputError
from sparseap.io.files import Location, reason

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


_DETECTED_BYTES = 1 << 20
_ENCODINGS = [
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
    *(f"cp{page}" for page in (874, 932, 949, *range(1250, 1259))),
    *("gb18030", "big5hkscs", "euc-jp", "koi8-r", "iso-8859-2", "mac-roman"),
]
"""Those that programs still write. With more to choose from, chardet errs more often."""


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

    def lines(self) -> Iterator[tuple[int, str]]:
        for index, line in enumerate(self.data.splitlines()):
            if len(line) > MAX_LINE:
                raise self.fault(index, f"the line is longer than {MAX_LINE >> 20} MiB, the limit")
            if b"\0" in line:
                raise self.fault(
                    index, "this is neither text nor a binary format that sparseap reads"
                )
            try:
                yield index, line.decode().removeprefix("\ufeff")
            except UnicodeError:
                complaint = 'this is in another encoding: name it, as in `encoding="cp1252"`'
                raise self.fault(index, complaint) from None

    def fault(self, index: int, message: object) -> InputError:
        return InputError(f"{self.file}, line {self.lines_before() + index + 1}: {message}")


class Text(NamedTuple):
    file: Location
    compression: str | None
    encoding: str
    is_verbatim: bool = False
    """Whether cells are kept as they stand: with their blanks, and any number of line breaks."""
    content: bytes | None = None
    """In place of the file's own."""

    def size(self) -> int:
        """Roughly, in bytes."""
        if self.content is not None:
            return len(self.content)
        return self.file.size() * (4 if self.compression else 1)

    def stretches(self, skip: int = 0, size: int | None = None) -> Generator[Stretch]:
        """All but the first `skip` lines, in UTF-8."""
        with open_bytes(self.file) if self.content is None else io.BytesIO(self.content) as raw:
            newline = "" if self.is_verbatim else None
            stream = io.TextIOWrapper(raw, self.encoding, "surrogateescape", newline)
            for _ in range(skip):
                stream.readline(MAX_LINE + 1)
            while text := stream.read(size or STRETCH_BYTES) + stream.readline(MAX_LINE + 1):
                text += _rest_of_cell(stream, self.is_verbatim) if text.count('"') % 2 else ""
                data = text.encode(errors="surrogateescape")
                yield Stretch(self.file, data, functools.partial(int, skip))
                skip += data.count(b"\n")

    def lines(self, skip: int = 0) -> Generator[tuple[int, str]]:
        """Those that have something on them, with their numbers."""
        for stretch in self.stretches(skip, _DETECTED_BYTES):
            for index, line in stretch.lines():
                if line.strip(" \t,;"):
                    yield stretch.lines_before() + index + 1, line

    def cuts(self, skip: int) -> list[range]:
        """Ranges of bytes for `cut`, if the file can be read from the middle."""
        size = self.file.size()
        is_plain = not (self.compression or self.content) and self.encoding.startswith("utf-8")
        if not is_plain or size <= STRETCH_BYTES:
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
                _skip_line(stream)
            start = stream.tell()
            stream.seek(max(start, span.stop) - 1)
            _skip_line(stream)
            size = stream.tell() - start
            stream.seek(start)
            data = stream.read(size)
        data = data.removeprefix(codecs.BOM_UTF8)
        return Stretch(self.file, data, functools.partial(self._count_lines, start))

    def _count_lines(self, stop: int) -> int:
        starts = range(0, stop, STRETCH_BYTES)
        return sum(self.file.read(at, min(at + STRETCH_BYTES, stop)).count(b"\n") for at in starts)


def open_text(file: Location, encoding: str | None) -> Text:
    return Text(file, compression_of(file), codecs.lookup(encoding or _detect(file)).name)


def _detect(file: Location) -> str:
    """Lines of plain ASCII say nothing of the encoding, and would drown those that do."""
    start = first_bytes(file, _DETECTED_BYTES)
    lines = start.splitlines(keepends=True)[: -1 if len(start) == _DETECTED_BYTES else None]
    if not (telling := b"".join(line for line in lines if not line.isascii() or b"\0" in line)):
        return "utf-8"
    import chardet  # It is slow to import.

    return chardet.detect(telling, include_encodings=_ENCODINGS)["encoding"] or "utf-8"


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


def _skip_line(stream: IO[bytes]) -> None:
    """Or enough of it to show that it is too long. Remote files take no limit in `readline`."""
    start, size = stream.tell(), 0
    while size <= MAX_LINE and (block := stream.read(1 << 14)):
        line, end, _ = block.partition(b"\n")
        size += len(line + end)
        if end:
            break
    stream.seek(start + size)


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
