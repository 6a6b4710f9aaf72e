"""The temporary files of an import. Each is written by one task, and is the same if rewritten.

They are in Arrow's own format, which costs nothing to parse.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array, Int64
from sparseap.io.files import Location

PIECE_EDGES = 1 << 21
"""A task of an import holds about so many edges, or ids."""
ROW_BYTES = 16
"""Of a typical row."""


class Shelf:
    """Stands in for a temporary file, or for their folder, where all of them fit in memory."""

    content: Any = None

    def __truediv__(self, name: str) -> "Shelf":
        return Shelf()

    def with_suffix(self, suffix: str) -> "Shelf":
        return Shelf()

    def remove_file(self) -> None:
        self.content = None


Place = Location | Shelf


class Binned(NamedTuple):
    """A table in a file, cut into bins of which any one can be read without the rest."""

    file: Place
    schema: Any
    offsets: Int64
    """(bins + 1,) in bytes. On a shelf, a row counts as `ROW_BYTES`."""

    def read(self, index: int = 0) -> Any:
        """A bin, as a record batch."""
        start, stop = map(int, self.offsets[index : index + 2])
        if start == stop:
            return pa.RecordBatch.from_pylist([], self.schema)
        if isinstance(self.file, Shelf):
            return self.file.content[start // ROW_BYTES : stop // ROW_BYTES]
        return pa.ipc.read_record_batch(self.file.read(start, stop), self.schema)

    def only(self, index: int) -> "Binned":
        """The table of one bin."""
        return self._replace(offsets=self.offsets[index : index + 2])

    @property
    def size(self) -> int:
        """In bytes."""
        return int(self.offsets[-1] - self.offsets[0])

    def arrays(self, index: int = 0) -> list[Array]:
        return [column.to_numpy() for column in self.read(index).columns]


def save(file: Place, columns: dict[str, Any], starts: Int64 | None = None) -> Binned:
    """`starts` has the first row of each bin, and then the end. Without it, there is one bin."""
    table = pa.record_batch(columns)
    starts = np.array([0, len(table)]) if starts is None else starts
    if isinstance(file, Shelf):
        file.content = table
        return Binned(file, table.schema, ROW_BYTES * starts)
    sink = pa.BufferOutputStream()
    offsets = [0]
    for start, stop in itertools.pairwise(starts):
        if start < stop:
            sink.write(table[start:stop].serialize())
        offsets.append(sink.tell())
    file.write(memoryview(sink.getvalue()))
    return Binned(file, table.schema, np.array(offsets))
