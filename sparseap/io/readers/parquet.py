"""Edge lists in Parquet."""

import contextlib
import os
import string
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sparseap.errors import InputError
from sparseap.io import edges
from sparseap.io.compression import explained
from sparseap.io.files import Location
from sparseap.io.ids import MAX_ID, TEXT, Batch, encode
from sparseap.io.readers import edge_list
from sparseap.io.readers.columns import choose_columns, is_index
from sparseap.io.readers.edge_list import EdgeList
from sparseap.options import ReadOptions, Weights

IN_MEMORY = "the table"
"""The name of a table that was written to Parquet only to be read."""
_MAGIC = b"PAR1"
_ENDINGS = (".parquet", ".parq", ".pq")
_LOCAL_BUFFER = 1 << 20
_REMOTE_BUFFER = 1 << 23
"""For each column. With a buffer, even a row group of the whole file is read page by page."""


@dataclass(frozen=True)
class ParquetPart:
    """A run of row groups of one file."""

    file: Location
    groups: list[int]
    size: int
    columns: list[str]
    id_type: Any
    weights: Weights

    def read(self) -> Iterator[Batch]:
        with open_parquet(self.file) as parquet:
            for rows in parquet.iter_batches(
                edge_list.PART_EDGES, self.groups, self.columns, False
            ):
                yield self._batch(pa.Table.from_batches([rows]))

    def _batch(self, table: Any) -> Batch:
        sources, targets = (self._ids(table, name) for name in self.columns[:2])
        weights = table[self.columns[2]] if self.columns[2:] else pa.array(np.ones(len(table)))
        if not pa.types.is_floating(weights.type):
            weights = weights.cast(pa.float64(), safe=False)
        batch = encode(sources, targets, edges.to_similarities(weights.to_numpy(), self.weights))
        if self.id_type == TEXT and pc.max(pc.binary_length(batch.ids)).as_py() > MAX_ID:
            raise InputError(f"{self.file}: an id is longer than {MAX_ID:,} bytes, the limit")
        if (e := edges.first_invalid(batch.edges)) is not None:
            fault = edges.describe_invalid(sources[e], targets[e], batch.edges.values[e])
            raise InputError(f"{self.file}: {fault if weights[e].is_valid else fault + ' (null)'}")
        return batch

    def _ids(self, table: Any, name: str) -> Any:
        column = table[name]
        if column.null_count:
            raise InputError(f"{self.file}: the id column {name!r} has null values")
        return column.cast(self.id_type)


def is_parquet(file: Location) -> bool:
    if file.path.lower().endswith(_ENDINGS):
        return True
    with explained(file):
        start = file.read(0, 5) if file.size() else b""
    return start[:4] == _MAGIC and start[4:] not in string.printable.encode()  # PAR1 is a gene too.


def read_parquet(files: list[Location], name: str, options: ReadOptions) -> EdgeList:
    """Columns are chosen in the first file, and found by those names in the others."""
    columns: list[str] = []
    id_types = set()
    runs = []
    for file in files:
        with open_parquet(file) as parquet:
            schema = parquet.schema_arrow
            metadata = parquet.metadata
        if not columns:
            columns = [schema.names[c] for c in choose_columns(schema.names, options, file)]
        if metadata.num_rows:
            id_types |= _check_types(file, schema, columns)
            runs += [(file, groups, size) for groups, size in _runs(metadata)]
    id_type = _common_type(id_types)
    parts = [ParquetPart(*run, columns, id_type, options.weights) for run in runs]
    read_as = f"{title(files[0])}; columns {', '.join(columns)}"
    read_as += "; every weight 1" * (len(columns) == 2)
    unread = sum(not (name in columns or is_index(name)) for name in schema.names)
    return EdgeList(name, parts, options, read_as, labels=columns, unread=unread)


def title(file: Location) -> str:
    return "a table" if file.name.startswith(IN_MEMORY) else "Parquet"


@contextlib.contextmanager
def open_parquet(file: Location) -> Iterator[Any]:
    with file.open() as stream:
        try:
            yield pq.ParquetFile(
                stream,
                metadata=None if file.is_local else _footer(stream),
                buffer_size=_LOCAL_BUFFER if file.is_local else _REMOTE_BUFFER,
                pre_buffer=False,
                page_checksum_verification=True,
            )
        except MemoryError:
            raise
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{file} is damaged, or is not Parquet: {error}") from error


def _footer(stream: IO[bytes]) -> Any:
    """Just the footer. Arrow would download the last 64 kB, which of a small file is all."""
    size = stream.seek(0, os.SEEK_END)
    stream.seek(max(0, size - 8))
    ending = stream.read()
    length = int.from_bytes(ending[:4], "little")
    if not ending.endswith(_MAGIC) or length + 8 > size:
        return None  # Arrow will say what is wrong.
    stream.seek(size - 8 - length)
    return pq.read_metadata(pa.BufferReader(stream.read(length) + ending))


def _check_types(file: Location, schema: Any, columns: list[str]) -> set[Any]:
    """The types of the two id columns."""
    types = []
    for name in columns:
        if schema.names.count(name) != 1:
            raise InputError(f"{file} must have one column {name!r}, like the files before it")
        kind = schema.field(name).type
        types.append(kind.value_type if pa.types.is_dictionary(kind) else kind)
    id_types = types[:2]
    weight_type = [*types, pa.float64()][2]
    for name, kind in zip(columns, id_types, strict=False):
        whole = pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0)
        if not (whole or "string" in str(kind).split("_") or "binary" in str(kind).split("_")):
            raise InputError(
                f"{file}: ids must be integers or strings, but the column {name!r} holds {kind}; "
                "if it is the wrong column use `columns`, and for points `sparseap.graph.points()`"
            )
    numeric = pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_boolean
    if not any(test(weight_type) for test in numeric):
        raise InputError(
            f"{file}: similarities must be numbers, but the column {columns[2]!r} holds "
            f"{weight_type}; if it is the wrong column, use `columns`"
        )
    return set(id_types)


def _common_type(types: set[Any]) -> Any:
    """A type that holds every id exactly."""
    if all(pa.types.is_integer(kind) and kind != pa.uint64() for kind in types):
        return pa.int64()
    return pa.uint64() if all(map(pa.types.is_unsigned_integer, types)) else TEXT


def _runs(metadata: Any) -> Iterator[tuple[list[int], int]]:
    groups = []
    size = 0
    for group in range(metadata.num_row_groups):
        groups.append(group)
        size += metadata.row_group(group).num_rows
        if size >= edge_list.PART_EDGES or group == metadata.num_row_groups - 1:
            yield groups, size
            groups = []
            size = 0
