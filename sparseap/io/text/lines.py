"""A text file as stretches of whole lines in UTF-8, whatever it was saved in."""

import codecs
import contextlib
import functools
import io
import re
from collections.abc import Callable, Generator, Iterator
from typing import IO, NamedTuple

from sparseap.errors import InputError
from sparseap.io.compression import compression_of, explained, first_bytes, open_bytes
from sparseap.io.files import Location
from sparseap.progress import warn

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
