"""Tables in Parquet: single files, partitioned folders, and Delta Lake and Iceberg tables."""

import contextlib
import functools
import itertools
import os
import re
import string
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import IO, Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sparseap.errors import InputError, library
from sparseap.io.files import Location, WriteError
from sparseap.io.ids import TEXT, integers_if_exact
from sparseap.readers import table as tables
from sparseap.readers.table import SAMPLED_ROWS, RowBatch, Table, Wanted
from sparseap.readers.text import explained

IN_MEMORY = "the table"
"""The name of a table that was written to Parquet only to be read."""

_MAGIC = b"PAR1"
_ENDINGS = (".parquet", ".parq", ".pq")
_LOCAL_BUFFER = 1 << 20
_REMOTE_BUFFER = 1 << 23
"""For each column. With a buffer, even a row group of the whole file is read page by page."""
_NULL = "__HIVE_DEFAULT_PARTITION__"
_ICEBERG_VERSION = re.compile(r"v?([0-9]+).*\.metadata\.json")


@dataclass(frozen=True)
class RowGroups:
    """A `Source` of rows in Parquet."""

    file: Location
    names: Sequence[str]
    groups: range
    starts: Sequence[int]
    """The first row of each group of the file, and the end of the last."""
    partition: dict[str, Any]
    """The columns that stand in the file's path, as Arrow scalars."""

    @property
    def size(self) -> int:
        return self.starts[self.groups.stop] - self.starts[self.groups.start]

    def parts(self) -> list["RowGroups"]:
        cuts = [0]
        for end in range(1, len(self.starts)):
            if (
                self.starts[end] - self.starts[cuts[-1]] >= tables.BATCH_SIZE
                or end == self.groups.stop
            ):
                cuts.append(end)
        return [replace(self, groups=range(*run)) for run in itertools.pairwise(cuts)]

    def read(self, wanted: Wanted) -> Iterator[RowBatch]:
        names = {c: self.names[c] for c in wanted.columns}
        stored = [name for name in names.values() if name not in self.partition] or self.names[:1]
        done = self.starts[self.groups.start]
        with open_parquet(self.file) as parquet:
            height = _height(parquet, set(stored), wanted.cells) if self.size else 1
            for rows in parquet.iter_batches(height, list(self.groups), stored, use_threads=False):
                found = dict(zip(rows.schema.names, rows.columns, strict=True))
                found |= {name: pa.repeat(x, len(rows)) for name, x in self.partition.items()}
                columns = {c: pa.chunked_array([found[name]]) for c, name in names.items()}
                yield RowBatch(columns, functools.partial(self._fault, done), wanted.decimal)
                done += len(rows)

    def cells(self) -> list[list[str]]:
        with open_parquet(self.file) as parquet:
            rows = next(parquet.iter_batches(SAMPLED_ROWS), None)
        if rows is None:
            return [[] for _ in self.names]
        in_path = [pa.repeat(value, len(rows)) for value in self.partition.values()]
        some = (x[:1] if pa.types.is_nested(x.type) else x for x in [*rows.columns, *in_path])
        return [["" if x is None else str(x) for x in column.to_pylist()] for column in some]

    def _fault(self, first: int, row: int, why: object) -> InputError:
        return InputError(f"{self.file}, row {first + row:,} (counted from 0): {why}")


def _height(parquet: Any, names: set[str], cells: int | None) -> int:
    """Of a batch. A column of lists has many cells in a row, and each column costs time."""
    if cells is None:
        return tables.BATCH_SIZE
    group = parquet.metadata.row_group(0)
    chunks = map(group.column, range(group.num_columns))
    in_lists = sum(x.num_values for x in chunks if x.path_in_schema.rsplit(".", 2)[0] in names)
    width = max(len(names), in_lists // max(1, group.num_rows))
    return max(1, cells // int(width), min(len(names) // 100, 256))


def open_parquet_tables(files: list[Location]) -> list[Table]:
    """The columns that Hive keeps in the names of folders, as in year=2024/, count too."""
    found = [_partition_of(file.parent.path) for file in files]
    shared = [name for name in found[0] if all(name in each for each in found)]
    texts = {name: pa.array([each[name] for each in found], TEXT) for name in shared}
    varying = {name: integers_if_exact(x) for name, x in texts.items() if len(x.unique()) > 1}
    return [
        _open_table(file, {name: values[n] for name, values in varying.items()})
        for n, file in enumerate(files)
    ]


def _open_table(file: Location, partition: dict[str, Any]) -> Table:
    with open_parquet(file) as parquet:
        schema, metadata = parquet.schema_arrow, parquet.metadata
    if len(set(schema.names)) < len(schema) or not schema.names:
        raise InputError(f"{file} has several columns of one name, or none at all")
    partition = {name: value for name, value in partition.items() if name not in schema.names}
    names = [*schema.names, *partition]
    groups = range(metadata.num_row_groups)
    starts = [0, *itertools.accumulate(metadata.row_group(n).num_rows for n in groups)]
    source = RowGroups(file, names, groups, starts, partition)
    index = [*partition, *(schema.pandas_metadata or {}).get("index_columns", [])]
    return Table(
        file.name,
        names,
        source,
        source.cells,
        metadata.num_rows,
        ["a table" if file.name.startswith(IN_MEMORY) else "Parquet"],
        [*schema.types, *(value.type for value in partition.values())],
        [names.index(name) for name in index if name in names],
    )


def _partition_of(path: str) -> dict[str, str | None]:
    pairs = (folder.partition("=") for folder in path.split("/"))
    found = {unquote(name): unquote(value) for name, sign, value in pairs if name and sign}
    return {name: None if value == _NULL else value for name, value in found.items()}


def is_parquet(file: Location) -> bool:
    if file.path.lower().endswith(_ENDINGS):
        return True
    with explained(file):
        start = file.read(0, 5) if file.size() else b""
    return start[:4] == _MAGIC and start[4:] not in string.printable.encode()  # PAR1 is a gene too.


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


def write_batches(file: Location, schema: Any, batches: Iterable[Any]) -> None:
    with file.open("wb") as stream, pq.ParquetWriter(stream, schema) as writer:
        for batch in batches:
            writer.write_batch(batch)


# Tables with a log. Their files alone do not give their rows: some may have been deleted.


def lake_around(folder: Location) -> tuple[Location, str] | None:
    """The table that this is, or is a partition of, and its kind."""
    while re.search(r"=[^/]*$|/data$", folder.path) and not _lake_kind(folder):
        folder = folder.parent
    return (folder, kind) if (kind := _lake_kind(folder)) else None


def _lake_kind(folder: Location) -> str | None:
    if (folder / ".hoodie").is_folder():
        raise InputError(
            f"{folder} is a Hudi table: read it with hudi, and pass on its Arrow table"
        )
    if (folder / "_delta_log").is_folder():
        return "a Delta Lake table"
    versions = map(_ICEBERG_VERSION.fullmatch, (folder / "metadata").children())
    return "an Iceberg table" if any(versions) else None


def copy_lake(root: Location, kind: str, folder: Location, copy: Location) -> Location:
    """Its present rows that belong in `folder`, as plain Parquet."""
    partition = _partition_of(folder.path.removeprefix(root.path))

    def wanted(batch: Any) -> Any:
        for name, value in partition.items():
            cells = batch[name].cast(TEXT)
            batch = batch.filter(cells.is_null() if value is None else pc.equal(cells, value))
        return batch

    try:
        batches = _scan_delta(root, kind) if "Delta" in kind else _scan_iceberg(root, kind)
        fields = [x.with_type(TEXT) if x.type == pa.string_view() else x for x in batches.schema]
        schema = pa.schema(fields)
        write_batches(copy, schema, (wanted(batch.cast(schema)) for batch in batches))
    except (InputError, WriteError, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own.
        raise InputError(f"cannot read {folder} as {kind}: {error}") from error
    return copy._replace(name=folder.name)


def _scan_delta(root: Location, kind: str) -> Any:
    table = library("deltalake", "delta", f"{root} is {kind}").DeltaTable(root.url)
    in_order = {"datafusion.execution.target_partitions": "1"}
    return pa.RecordBatchReader.from_stream(table.scan(session_config=in_order))


def _scan_iceberg(root: Location, kind: str) -> Any:
    versions = filter(None, map(_ICEBERG_VERSION.fullmatch, (root / "metadata").children()))
    newest = root / "metadata" / max(versions, key=lambda match: int(match[1]))[0]
    table = library("pyiceberg.table", "iceberg", f"{root} is {kind}").StaticTable
    return table.from_metadata(newest.url).scan().to_arrow_batch_reader()
