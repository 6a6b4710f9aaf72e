"""Checkpoints on disk. docs/reference/formats.md describes the format."""

import contextlib
import re
import uuid
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array
from sparseap.io.documents import Checksum, Format
from sparseap.io.files import Location, durable_file

Record = TypeVar("Record", bound=NamedTuple)

FORMAT = Format("sparseap-checkpoint", 1, "it is passed over")
_MANIFEST = "manifest.json"
_NAME = re.compile(r"iteration-(\d{9,})-[0-9a-f]{8}")


class SavedPart(NamedTuple):
    """The files with the state of the points from `start` to `stop`."""

    start: int
    stop: int
    points: Checksum
    entries: Checksum | None
    """Only messages have values for edges."""


class Checkpoint(NamedTuple):
    folder: Location
    run: dict[str, Any]
    """The graph and the options that it belongs to."""
    progress: dict[str, Any]
    """What the driver had seen and decided."""
    parts: list[SavedPart]

    def read_points(self, start: int, stop: int, kind: type[Record]) -> Record:
        table = self._table("points", start, stop)
        return kind._make(table[name].to_numpy().copy() for name in kind._fields)

    def read_column(self, start: int, stop: int, name: str) -> Array:
        return np.asarray(self._table("points", start, stop)[name])

    def read_entries(self, start: int, stop: int, kind: type[Record]) -> Record:
        """The first field says where each point's entries start."""
        chunks = self._table("entries", start, stop)["entries"].chunks
        counts = np.concatenate([[0], *(chunk.value_lengths() for chunk in chunks)])
        fields = zip(*(chunk.flatten().flatten() for chunk in chunks), strict=True)
        return kind._make([np.cumsum(counts), *map(np.concatenate, fields)])

    def _table(self, kind: str, start: int, stop: int) -> Any:
        """Any run of points, however they were divided when they were written."""
        tables = []
        for part in self.parts:
            if part.start < stop and start < part.stop:
                data = FORMAT.read_part(_file(self.folder, kind, part.start), getattr(part, kind))
                table = pa.ipc.open_file(data).read_all()
                tables.append(table[max(0, start - part.start) : stop - part.start])
        return pa.concat_tables(tables)


def new_folder(root: Location, iteration: int) -> Location:
    """No two attempts share a folder, so a straggler's writes can harm nothing."""
    folder = root / f"iteration-{iteration:09}-{uuid.uuid4().hex[:8]}"
    folder.make_folder(private=True)
    return folder


def try_write_part(
    folder: Location, start: int, points: Any, entries: Any = None
) -> SavedPart | OSError:
    """An error is returned, so that no block is still writing when the driver clears up."""
    table = pa.table(points if isinstance(points, dict) else points._asdict())
    try:
        written = _write(_file(folder, "points", start), table)
        part = SavedPart(start, start + len(table), written, None)
        if entries is None:
            return part
        records = pa.StructArray.from_arrays(entries[1:], entries._fields[1:])
        table = pa.table({"entries": pa.LargeListArray.from_arrays(entries.indptr, records)})
        return part._replace(entries=_write(_file(folder, "entries", start), table))
    except OSError as error:
        return error


def commit(checkpoint: Checkpoint) -> None:
    content = checkpoint._asdict()
    content["course"] = content.pop("progress")
    checkpoint.folder.sync_folder()
    FORMAT.write(content.pop("folder") / _MANIFEST, content)
    checkpoint.folder.parent.sync_folder()  # Before any older checkpoint goes.


def open_checkpoint(folder: Location) -> Checkpoint:
    content = FORMAT.read(folder / _MANIFEST)
    parts = [
        SavedPart(
            p["start"],
            p["stop"],
            Checksum(**p["points"]),
            p["entries"] and Checksum(**p["entries"]),
        )
        for p in content["parts"]
    ]
    return Checkpoint(folder, content["run"], content["course"], parts)


def committed(root: Location) -> list[Location]:
    """The latest first."""
    return [folder for folder in _folders(root) if (folder / _MANIFEST).exists()]


def prune(root: Location, keep: Location | None) -> None:
    """Remove all other checkpoints, whole or not, and nothing else."""
    with contextlib.suppress(OSError):
        for folder in _folders(root):
            if keep is None or folder.path != keep.path:
                (folder / _MANIFEST).remove()
                folder.remove()


def _folders(root: Location) -> list[Location]:
    matches = filter(None, map(_NAME.fullmatch, root.children()))
    return [root / match[0] for match in sorted(matches, key=lambda match: -int(match[1]))]


def _file(folder: Location, kind: str, start: int) -> Location:
    return folder / f"{kind}-{start:010}.arrow"


def _write(location: Location, table: Any) -> Checksum:
    with durable_file(location) as file:
        sink = _Summing(file)
        with pa.ipc.new_file(sink, table.schema) as writer:
            writer.write_table(table)
    return sink.checksum


class _Summing:
    """Takes the checksum of what is written through it."""

    closed = False

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.checksum = Checksum(0, 0)

    def write(self, data: Any) -> int:
        self.checksum = self.checksum.extended(data)
        return self._file.write(memoryview(data))
