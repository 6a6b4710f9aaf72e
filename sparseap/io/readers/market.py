"""Matrix Market. Ids are the file's own row numbers, from 1."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparseap.errors import InputError
from sparseap.io.edges import Edges
from sparseap.io.ids import Batch
from sparseap.io.readers.edge_list import EdgeList, check_square, entries
from sparseap.io.readers.text import Dialect
from sparseap.io.text.fields import is_integer, not_a_number, number
from sparseap.io.text.layout import Layout
from sparseap.io.text.sample import Sample
from sparseap.options import ReadOptions, Weights

_BANNER = [
    ["matrixmarket"],
    ["matrix"],
    ["coordinate", "array"],
    ["real", "double", "integer", "unsigned-integer", "pattern"],
    ["general", "symmetric", "skew-symmetric"],
]


@dataclass(frozen=True)
class _EntryLines:
    layout: Layout
    n: int
    declared: int
    dense: bool
    symmetry: str
    weights: Weights

    @property
    def size(self) -> int:
        """The header's count is not trusted until the file bears it out."""
        text = self.layout.text
        return min(self.declared, text.file.size() * (8 if text.compression else 1) // 2)

    def read(self) -> Iterator[Batch]:
        found = 0
        for batch in self._array() if self.dense else self._coordinates():
            found += len(batch.edges.values)
            yield batch
            if self.symmetry == "skew-symmetric":
                sources, targets, values = batch.edges
                yield Batch(batch.ids, Edges(targets, sources, 0 - values))
        if found != self.declared:
            raise self._miscounted(f"{found:,}")

    def _coordinates(self) -> Iterator[Batch]:
        layout = self.layout
        dialect = Dialect(layout, list(range(len(layout.names))), self.weights, highest=self.n)
        for stretch in layout.text.stretches(layout.skip):
            batch = dialect.batch(stretch)
            yield Batch(batch.ids.cast(pa.int64()), batch.edges)

    def _array(self) -> Iterator[Batch]:
        """Column by column; if the matrix is symmetric, each from the diagonal down."""
        layout = self.layout
        n = self.n
        done = 0
        tops = (np.arange(n) + self.symmetry.startswith("skew")) * (self.symmetry != "general")
        ends = np.cumsum(n - tops)
        for stretch in layout.text.stretches(layout.skip):
            if plain := layout.columns(stretch, [], [0]):
                values = plain[0].to_numpy()
            else:
                values = np.array([value for _, value in layout.rows(stretch, self._value)])
            places = done + np.arange(len(values))
            done = done + len(values)
            if done > self.declared:
                raise self._miscounted("more")
            columns = np.searchsorted(ends, places, side="right")
            rows = n - (ends[columns] - places)
            yield entries(layout.text.file, rows + 1, columns + 1, values, self.weights)

    def _value(self, fields: list[str]) -> float:
        self.layout.check_width(fields, 1)
        if (value := number(fields[0])) is None:
            raise not_a_number("the entry", fields[0])
        return value

    def _miscounted(self, found: str) -> InputError:
        file = self.layout.text.file
        return InputError(f"{file} declares {self.declared:,} entries, but has {found}")


def is_market(sample: Sample) -> bool:
    return _banner(sample)[:1] == _BANNER[0]


def read_market(sample: Sample, options: ReadOptions) -> EdgeList:
    file = sample.text.file
    words = _banner(sample)
    if len(words) != len(_BANNER):
        raise InputError(f"{file}, line 1: this Matrix Market banner does not have five words")
    for word, known in zip(words, _BANNER, strict=True):
        if word not in known:
            raise InputError(f"{file}, line 1: {word!r} is none of {', '.join(known)}")
    dense = words[2] == "array"
    pattern = words[3] == "pattern"
    symmetry = words[4]

    index, fields = next(iter(sample.rows.items()), (0, []))
    sizes = " ".join(fields).split()
    if len(sizes) != 3 - dense or not all(is_integer(size) and len(size) < 20 for size in sizes):
        wanted = "rows and columns" if dense else "rows, columns and entries"
        raise InputError(f"{file}, line {index + 1}: expected the numbers of {wanted}")
    n = check_square(file, list(map(int, sizes[:2])))
    stored = {"general": n * n, "symmetric": n * (n + 1) // 2, "skew-symmetric": n * (n - 1) // 2}
    declared = stored[symmetry] if dense else max(0, int(sizes[2]))

    width = 1 if dense else 3 - pattern
    layout = Layout(sample.text, " ", ".", (None,) * width, index + 1, True)
    notes = [f"Matrix Market, {' '.join(words[2:])}", "ids from 1", *["every weight 1"] * pattern]
    return EdgeList(
        file.name,
        [_EntryLines(layout, n, declared, dense, symmetry, options.weights)],
        dataclasses.replace(options, symmetric=options.symmetric or symmetry == "symmetric"),
        "; ".join(notes),
        declared=range(1, n + 1),
        is_dense=dense,
    )


def _banner(sample: Sample) -> list[str]:
    return next(iter(sample.comments.values()), "").lower().split()
