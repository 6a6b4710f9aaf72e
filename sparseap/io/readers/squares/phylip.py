"""PHYLIP's matrices, which Mash and FastANI write too: the number of points, and then their rows.

A row starts with its name, and may go on over indented lines. It is whole, or part of a triangle.
"""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.errors import InputError
from sparseap.io.ids import TEXT, Batch
from sparseap.io.readers import edge_list
from sparseap.io.readers.edge_list import EdgeList, check_square, entries
from sparseap.io.readers.squares.shape import square_list
from sparseap.io.text.fields import MISSING, is_number, not_a_number, number
from sparseap.io.text.lines import Text
from sparseap.io.text.sample import Sample
from sparseap.options import ReadOptions, Weights

_NAME_WIDTH = 10
_LEAST_IDENTITY = 70
"""FastANI's percentages lie above this. All other programs write distances."""


class _Record(NamedTuple):
    line: int
    name: str
    cells: list[str]


@dataclasses.dataclass(frozen=True)
class _Phylip:
    text: Text
    skip: int
    n: int
    first_length: int
    growth: int
    """Of a row over the one before it: 0, or 1 for a lower triangle, or -1 for an upper one."""
    weights: Weights

    @property
    def size(self) -> int:
        return self.n**2

    def read(self) -> Iterator[Batch]:
        records = enumerate(_records(self.text, self.skip))
        while some := list(itertools.islice(records, max(1, edge_list.PART_EDGES // self.n))):
            cells = np.array([self._row(i, record) for i, record in some])
            rows, columns = np.nonzero(~np.isnan(cells))
            yield entries(
                self.text.file, rows + some[0][0], columns, cells[rows, columns], self.weights
            )

    def _row(self, i: int, record: _Record) -> list[float]:
        where = f"{self.text.file}, line {record.line}"
        if len(record.cells) != (length := self.first_length + i * self.growth):
            raise InputError(f"{where}: expected {length:,} numbers, found {len(record.cells):,}")
        values = []
        for cell in record.cells:
            if (value := np.nan if cell.lower() in MISSING else number(cell)) is None:
                raise InputError(f"{where}: {not_a_number(f'a cell of {record.name}', cell)}")
            values.append(value)
        blanks = [np.nan] * (self.n - length)
        return blanks + values if self.growth < 0 else values + blanks


def read_phylip(sample: Sample, options: ReadOptions) -> EdgeList | None:
    """None unless it is one."""
    index, fields = next(iter(sample.rows.items()))
    if not re.fullmatch(r"[0-9]{1,9}", "".join(fields)) or sum(map(bool, fields)) > 1:
        return None
    n = int("".join(fields))
    with contextlib.closing(_records(sample.text, index + 1)) as records:
        first = list(itertools.islice(records, 4))
    lengths = [len(record.cells) for record in first]
    forms = (n, 0), (0, 1), (1, 1), (n - 1, -1), (n, -1)
    fitting = [(a, b) for a, b in forms if lengths == [a + b * i for i in range(min(n, 4))]]
    cells = [cell for record in first for cell in record.cells if cell.lower() not in MISSING]
    if n < 2 or not fitting or not all(map(is_number, cells)):
        return None
    names = [record.name for record in _records(sample.text, index + 1)]
    check_square(sample.text.file, (len(names), n))
    first_length, growth = fitting[0]
    part = _Phylip(sample.text, index + 1, n, first_length, growth, options.weights)
    options = dataclasses.replace(options, symmetric=options.symmetric or bool(growth))
    found = square_list(sample.text.file, part, pa.array(names, TEXT), options, ["PHYLIP"])
    is_identity = all(_LEAST_IDENTITY <= (number(cell) or 0) <= 100 for cell in cells)
    return found._replace(seems=None if is_identity else "distance")


def _records(text: Text, skip: int) -> Generator[_Record]:
    record = None
    for stretch in text.stretches(skip):
        for index, line in stretch.lines():
            if record and line[:1].isspace():
                record.cells.extend(line.split())
            elif line.strip():
                yield from [record] if record else []
                record = _Record(stretch.lines_before() + index + 1, *_split(line))
    yield from [record] if record else []


def _split(line: str) -> tuple[str, list[str]]:
    """In the strict form a name has ten signs, which may include blanks."""
    name, *cells = line.strip().split("\t") if "\t" in line.strip() else line.split()
    if cells and not is_number(cells[0]) and cells[0].lower() not in MISSING:
        return line[:_NAME_WIDTH].strip(), line[_NAME_WIDTH:].split()
    return name.strip(), [cell.strip() for cell in cells]
