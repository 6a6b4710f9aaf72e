"""Edge lists in text: `i k s` on each line.

pyarrow parses a stretch of plain lines. A stretch with anything else in it, be it a comment or a
mistake, is read again line by line, which is slower but can say where the mistake is.
"""

import codecs
import functools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from fsspec.utils import infer_compression, read_block

from sparseap.errors import InputError
from sparseap.io import edges
from sparseap.io.dialect import Dialect, sniff
from sparseap.io.files import Location
from sparseap.io.ids import Batch, encode
from sparseap.io.lines import encoding_of, open_text
from sparseap.options import ReadOptions, Weights

PART_BYTES = 1 << 25
_BYTES_PER_EDGE, _COMPRESSION = 16, 4
"""Guesses, for the number of edges in a file."""
_TEXT = pa.large_string()

_Stretch = tuple[bytes, Callable[[], int]]
"""Whole lines, and a way to count those ahead of them, which only an error message needs."""


@dataclass(frozen=True)
class TextPart:
    """The lines that start within `length` bytes after `offset`; without one, the whole file."""

    file: Location
    dialect: Dialect
    weights: Weights
    length: int
    offset: int | None = None

    @property
    def size(self) -> int:
        return self.length // _BYTES_PER_EDGE

    def read(self) -> Iterator[Batch]:
        for data, lines_before in self._stream() if self.offset is None else [self._cut()]:
            yield self._parse_plain(data) or self._parse_by_line(data, lines_before)

    def _stream(self) -> Iterator[_Stretch]:
        with open_text(self.file) as stream:
            done = self.dialect.skip
            for _ in range(done):
                stream.readline()
            while text := stream.read(PART_BYTES) + stream.readline():
                yield text.encode(errors="surrogateescape"), functools.partial(int, done)
                done += text.count("\n")

    def _cut(self) -> _Stretch:
        with self.file.open() as file:
            data = read_block(file, self.offset, self.length, b"\n")
        return data if self.offset else data.removeprefix(codecs.BOM_UTF8), self._lines_before

    def _lines_before(self) -> int:
        if not self.offset:
            return 0
        starts = range(0, self.offset, PART_BYTES)
        blocks = (self.file.read(at, min(at + PART_BYTES, self.offset)) for at in starts)
        return 1 + sum(block.count(b"\n") for block in blocks)

    def _parse_plain(self, data: bytes) -> Batch | None:
        dialect = self.dialect
        if _has_comment(data):
            return None
        names = [str(c) for c in range(dialect.n_fields)]
        source, target, weight = (names[c] for c in dialect.columns)
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(_single_spaced(data) if dialect.delimiter == " " else data),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=dialect.delimiter),
                pyarrow.csv.ConvertOptions(
                    column_types={source: _TEXT, target: _TEXT, weight: pa.float64()},
                    include_columns=[source, target, weight],
                    null_values=[],
                    decimal_point=dialect.decimal,
                ),
            )
        except pa.ArrowInvalid:
            return None
        values = edges.to_similarities(table[weight].to_numpy(), self.weights)
        batch = encode(table[source], table[target], values)
        ids = pc.utf8_trim_whitespace(batch.ids)
        odd = r'^$|["\r\n\x00]' + ("| " if dialect.delimiter == " " else "")
        if pc.any(pc.match_substring_regex(ids, odd)).as_py():
            return None
        return Batch(ids, batch.edges) if edges.first_invalid(batch.edges) is None else None

    def _parse_by_line(self, data: bytes, lines_before: Callable[[], int]) -> Batch:
        def fault(index: int, message: object) -> InputError:
            return InputError(f"{self.file}, line {lines_before() + index + 1}: {message}")

        indices, sources, targets, weights = [], [], [], []
        for index, line in enumerate(data.splitlines()):
            try:
                edge = self.dialect.parse(line.decode(errors="surrogateescape"))
            except ValueError as error:
                raise fault(index, error) from None
            if edge:
                indices.append(index)
                sources.append(edge[0])
                targets.append(edge[1])
                weights.append(edge[2])
        values = edges.to_similarities(np.array(weights), self.weights)
        batch = encode(
            pa.chunked_array([sources], _TEXT), pa.chunked_array([targets], _TEXT), values
        )
        if (e := edges.first_invalid(batch.edges)) is not None:
            raise fault(indices[e], edges.describe_invalid(sources[e], targets[e], values[e]))
        return batch


def text_parts(file: Location, options: ReadOptions) -> list[TextPart]:
    """Plain UTF-8 is cut into parts that tasks read side by side. Other files are one stream."""
    dialect, size = sniff(file, options), file.size()
    start = file.read(0, min(size, PART_BYTES, 1 << 20))
    plain = encoding_of(file) == "utf-8-sig" and not infer_compression(file.path)
    if not plain or b"\r" in start.replace(b"\r\n", b"")[:-1]:
        ratio = _COMPRESSION if infer_compression(file.path) else 1
        return [TextPart(file, dialect, options.weights, ratio * size)]
    with file.open() as stream:
        header = sum(len(stream.readline()) for _ in range(dialect.skip))
    return [
        TextPart(file, dialect, options.weights, min(PART_BYTES, size - offset), offset)
        for offset in range(max(0, header - 1), size, PART_BYTES)
    ]


def _has_comment(data: bytes) -> bool:
    if b"#" not in data and b"%" not in data:
        return False
    return re.search(rb"(?m)^[ \t]*[#%]", data) is not None


def _single_spaced(data: bytes) -> bytes:
    """Each run of blanks as one space, and none at either end of a line."""
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    return data.replace(b" \r", b"\r").replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" ")
