"""The temporary files of an import. Each is written by one task, and is the same if rewritten."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Int32, Int64
from sparseap.io.edges import Edges
from sparseap.io.files import Location
from sparseap.kernels.sorting import group_order


def save(file: Location, **columns: Any) -> None:
    """Arrays of one length, in Arrow's own format, which costs nothing to parse."""
    table = pa.table(columns)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    file.write(memoryview(sink.getvalue()))


def load(file: Location) -> list[Any]:
    table = pa.ipc.open_stream(file.read()).read_all()
    return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]


def save_edges(file: Location, edges: Edges) -> None:
    save(file, **edges._asdict())


def load_edges(file: Location) -> Edges:
    return Edges(*(column.to_numpy() for column in load(file)))


class Binned(NamedTuple):
    """A file of edges in bins, any one of which can be read without the rest."""

    file: Location
    starts: Int64
    record: np.dtype[Any]

    def read(self, index: int) -> Edges:
        start, stop = self.starts[index : index + 2] * self.record.itemsize
        data = self.file.read(int(start), int(stop)) if start < stop else b""
        records = np.frombuffer(data, self.record)
        return Edges(*(records[name] for name in Edges._fields))


def save_binned(file: Location, edges: Edges, bins: Int32, n_bins: int) -> Binned:
    """Within a bin, edges keep their order."""
    starts, order = group_order(bins, n_bins)
    record = np.dtype([(name, column.dtype) for name, column in edges._asdict().items()])
    records = np.empty(len(order), record)
    for name, column in edges._asdict().items():
        records[name] = column.take(order)
    file.write(records.view(np.uint8).data)
    return Binned(file, starts, record)
