"""Edge lists in Parquet, and folders of it that say more than their files do."""

import contextlib
import json
import os
import re
import string
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sparseap.errors import InputError
from sparseap.io import edges
from sparseap.io.files import Location
from sparseap.io.ids import MAX_ID, TEXT, Batch, encode, integers_if_exact
from sparseap.options import ReadOptions, Weights
from sparseap.progress import warn
from sparseap.readers import edge_list
from sparseap.readers.columns import choose_columns, is_index, named_ends, weight_kind
from sparseap.readers.edge_list import FOR_POINTS, EdgeList, Glimpse
from sparseap.readers.text import explained

IN_MEMORY = "the table"
"""The name of a table that was written to Parquet only to be read."""
_MAGIC = b"PAR1"
_ENDINGS = (".parquet", ".parq", ".pq")
_GLIMPSED_ROWS = 200
_LOCAL_BUFFER = 1 << 20
_REMOTE_BUFFER = 1 << 23
"""For each column. With a buffer, even a row group of the whole file is read page by page."""

_DELTA = re.compile(r"(.*/|)_delta_log/(?:([0-9]{20})\.json|.*)")
_ICEBERG = re.compile(r"(.*/|)metadata/v?([0-9]+)[^/]*\.metadata\.json")
_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class ParquetPart:
    """A run of row groups of one file."""

    file: Location
    groups: list[int]
    size: int
    columns: list[str]
    id_type: Any
    weights: Weights
    partition: dict[str, Any]
    """Those of the columns that stand in the file's path, as Arrow scalars."""

    def read(self) -> Iterator[Batch]:
        stored = [name for name in self.columns if name not in self.partition]
        with open_parquet(self.file) as parquet:
            for rows in parquet.iter_batches(edge_list.PART_EDGES, self.groups, stored, False):
                table = pa.Table.from_batches([rows])
                for name, value in self.partition.items():
                    table = table.append_column(name, pa.repeat(value, len(table)))
                yield self._batch(table)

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
    partitions = partition_table(files)
    columns: list[str] = []
    id_types = set()
    runs = []
    for index, file in enumerate(files):
        with open_parquet(file) as parquet:
            schema = parquet.schema_arrow
            metadata = parquet.metadata
        in_path = [field for field in partitions.schema if field.name not in schema.names]
        schema = pa.schema([*schema, *in_path], schema.metadata)
        if not columns and (metadata.num_rows or file == files[-1]):
            columns = _choose(file, schema, partitions.select([x.name for x in in_path]), options)
        if metadata.num_rows:
            id_types |= _check_types(file, schema, columns)
            values = {x.name: partitions[x.name][index] for x in in_path if x.name in columns}
            runs += [(file, groups, size, values) for groups, size in _runs(metadata)]
    id_type = _common_type(id_types)
    parts = [
        ParquetPart(file, groups, size, columns, id_type, options.weights, values)
        for file, groups, size, values in runs
    ]
    read_as = f"{title(files[0])}; columns {', '.join(columns)}"
    read_as += "; every weight 1" * (len(columns) == 2)
    spare = set(schema.names) - {*columns, *partitions.column_names}
    unread = sum(not is_index(name) for name in spare)
    seems = weight_kind("".join(columns[2:]))
    return EdgeList(name, parts, options, read_as, labels=columns, unread=unread, seems=seems)


def partition_table(files: list[Location]) -> Any:
    """The columns that stand in the paths of all `files`, with a row for each."""
    found = list(map(partition_of, files))
    names = [name for name in found[0] if all(name in each for each in found)]
    texts = {name: pa.array([each[name] for each in found], TEXT) for name in names}
    return pa.table({name: integers_if_exact(cells) for name, cells in texts.items()})


def index_columns(schema: Any) -> list[str]:
    """Those that were the index of a pandas data frame. Arrow stores them last."""
    listed = (schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in listed if isinstance(name, str) and name in schema.names]


def _choose(file: Location, schema: Any, partitions: Any, options: ReadOptions) -> list[str]:
    """An index or a partition comes first if the other columns have no two ids by themselves."""
    names = schema.names
    if options.columns is not None or options.roles or named_ends(names):
        is_plain = options.columns is not None or options.roles or len(names) <= 3
        columns = choose_columns(names, options, file)
        if not is_plain:
            edge_list.check_weight(_glimpse(file, names), columns, options.weights)
        return [names[c] for c in columns]
    varying = [name for name in partitions.column_names if len(partitions[name].unique()) > 1]
    outer = [*varying, *index_columns(schema)]
    inner = [name for name in names if name not in [*outer, *partitions.column_names]]
    could_be_ids = [
        name
        for name in inner
        if not (pa.types.is_floating(schema.field(name).type) or weight_kind(name))
    ]
    names = inner if len(could_be_ids) >= 2 else outer + inner
    columns = choose_columns(names, options, file)
    chosen = [names[c] for c in columns]
    _check_types(file, schema, chosen)
    glimpse = _glimpse(file, names)
    alike = (name for name in outer if _is_whole(schema, name) == _is_whole(schema, chosen[0]))
    left_out = [name for name in alike if name not in names and not is_index(name)]
    if left_out and not glimpse.overlap(*columns[:2]):
        warn(
            f"the edges of {file} are read from the columns {chosen[0]} and {chosen[1]}, and not "
            f"from its index or partition {left_out[0]}: see `columns`"
        )
    edge_list.check_ends(glimpse, columns)
    edge_list.check_weight(glimpse, columns, options.weights)
    return chosen


def _is_whole(schema: Any, column: str) -> bool:
    return bool(pa.types.is_integer(schema.field(column).type))


def _glimpse(file: Location, names: list[str]) -> Glimpse:
    with open_parquet(file) as parquet:
        stored = [
            field.name for field in parquet.schema_arrow if not pa.types.is_nested(field.type)
        ]
        first = next(parquet.iter_batches(_GLIMPSED_ROWS, columns=stored), None)
    cells = {} if first is None else first.to_pydict()
    texts = [["" if x is None else str(x) for x in cells.get(name, [])] for name in names]
    return Glimpse(file, names, texts)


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
                f"if it is the wrong column, use `columns`. {FOR_POINTS}"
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


def partition_of(file: Location) -> dict[str, str | None]:
    """The columns that Hive keeps in the names of folders, as in year=2024/."""
    pairs = (folder.partition("=") for folder in file.path.split("/")[:-1])
    found = {unquote(name): unquote(value) for name, sign, value in pairs if name and sign}
    return {name: None if value == _NULL else value for name, value in found.items()}


def current(folder: Location, names: list[str]) -> list[str]:
    """Of the files in `folder`, those that no log has removed. A table keeps them for a while."""
    if any(".hoodie/" in name for name in names):
        raise _refusal(folder, "a Hudi table", "hudi")
    for root in sorted({match[1] for match in map(_DELTA.fullmatch, names) if match}):
        names = [x for x in names if not x.startswith(root)] + _delta(folder, root, names)
    for root in sorted({match[1] for match in map(_ICEBERG.fullmatch, names) if match}):
        names = [x for x in names if not x.startswith(root)] + _iceberg(folder, root, names)
    return sorted(names)


def _delta(folder: Location, root: str, names: list[str]) -> list[str]:
    """The log is played through, if all of it is still there."""
    matches = (match for match in map(_DELTA.fullmatch, names) if match and match[1] == root)
    commits = {int(match[2]): match[0] for match in matches if match[2]}
    files: dict[str, Any] = {}
    is_plain = sorted(commits) == list(range(len(commits))) and bool(commits)
    for version in sorted(commits):
        actions = _json_lines(folder / commits[version])
        for action in actions:
            files.pop(unquote(action.get("remove", {}).get("path", "")), None)
            settings = action.get("metaData", {}).get("configuration") or {}
            is_plain &= settings.get("delta.columnMapping.mode", "none") == "none"
        files |= {unquote(each["add"]["path"]): each["add"] for each in actions if "add" in each}
    found = [root + path for path in files]
    has_deleted_rows = any(each.get("deletionVector") for each in files.values())
    if has_deleted_rows or not is_plain or not set(found) <= set(names):
        raise _refusal(folder, "a Delta Lake table", "deltalake")
    return found


def _iceberg(folder: Location, root: str, names: list[str]) -> list[str]:
    """Only if every file is part of the present table, as its manifests take a library to read."""
    matches = (match for match in map(_ICEBERG.fullmatch, names) if match and match[1] == root)
    [about] = _json_lines(folder / max(matches, key=lambda match: int(match[2]))[0], whole=True)
    snapshots = {each.get("snapshot-id"): each for each in about.get("snapshots", [])}
    summary = snapshots.get(about.get("current-snapshot-id"), {}).get("summary", {})
    files = [name for name in names if name.startswith(root) and name.endswith(".parquet")]
    is_whole = summary.get("total-data-files") == str(len(files))
    if not is_whole or len(about.get("schemas", [])) > 1:
        raise _refusal(folder, "an Iceberg table", "pyiceberg")
    return files


def _json_lines(file: Location, whole: bool = False) -> list[Any]:
    data = file.read()
    try:
        return [
            json.loads(line) for line in ([data] if whole else data.splitlines()) if line.strip()
        ]
    except ValueError as error:
        raise InputError(f"the log {file} is damaged: {error}") from error


def _refusal(folder: Location, kind: str, package: str) -> InputError:
    return InputError(
        f"{folder} is {kind}, whose files alone do not give its rows: read it with the package "
        f"{package}, and pass on its Arrow table or save that as plain Parquet"
    )
