"""Writing a store. docs/reference/formats.md describes the format."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparseap.arrays import Int64
from sparseap.errors import InputError
from sparseap.io import manifest
from sparseap.io.documents import Checksum
from sparseap.io.features import Features, is_sparse, to_column
from sparseap.io.files import DRAFT, Location, writable_folder
from sparseap.io.graph import Points, Space
from sparseap.io.manifest import ChunkEntry, Manifest
from sparseap.io.scratch import scratch
from sparseap.io.store import chunk_file
from sparseap.kernels.rows import Rows

_CONTENTS = (manifest.NAME, "edges", "points", manifest.UNFINISHED)
_CHUNK = re.compile(r"[0-9]{6,}\.parquet")


class Chunk(NamedTuple):
    start: int
    """The position of its first point."""
    rows: Rows
    """Sorted best first."""
    points: Points
    ids: Any
    """An array, NumPy's or Arrow's."""
    truth: Int64 | None = None
    features: Features = None


@contextlib.contextmanager
def new_store(store: Location) -> Iterator[None]:
    """Claim `store` for chunks and a `commit`. If that fails, nothing is left behind.

    Only an empty folder or an unfinished store is ever written over.
    """
    existed = store.exists()
    marker = store / manifest.UNFINISHED
    unfinished = existed and marker.exists() and not (store / manifest.NAME).exists()
    if existed and not unfinished and not (store.is_folder() and not store.children()):
        if manifest.has_manifest(store):
            raise InputError(f"{store} already exists: choose another path, or `overwrite=True`")
        raise InputError(f"{store} already exists, and is no store: choose another path")
    writable_folder(store, str(store))
    try:
        marker.write(b"")
        for kind in "edges", "points":
            (store / kind).remove()
            (store / kind).make_folder()
        yield
    except BaseException:
        with contextlib.suppress(OSError):  # What cannot be removed stays marked as unfinished.
            for name in _CONTENTS:
                (store / name).remove()
            if not existed:
                store.remove()
        raise


@contextlib.contextmanager
def place_for(store: Location, overwrite: bool) -> Iterator[Location]:
    """Where to build `store`. One that is to be overwritten stays whole until the new one is.

    Then only its manifest and its chunks go. Any other files in its folder stay.
    """
    if not (overwrite and manifest.has_manifest(store)):
        yield store
        return
    with scratch(store.parent.url) as work:
        yield (new := work / "store")
        (store / manifest.UNFINISHED).write(b"", durable=True)
        (store / manifest.NAME).remove()
        for kind in "edges", "points":
            for name in filter(_CHUNK.fullmatch, (store / kind).children()):
                (store / kind / name).remove()
            (store / kind).make_folder()
            for name in (new / kind).children():
                (new / kind / name).move_to(store / kind / name)
            (store / kind).sync_folder()
        (new / manifest.NAME).move_to(store / manifest.NAME)
        (store / manifest.UNFINISHED).remove()
        store.sync_folder()


def write_chunk(store: Location, index: int, chunk: Chunk) -> Manifest:
    """Write a chunk's two files, and return the manifest of a store of that chunk alone."""
    start, rows, points, ids, truth, features = chunk
    degree = np.diff(rows.indptr).astype(np.int32)
    point = np.arange(start, start + len(degree), dtype=np.int32)
    point_table = pa.table(
        {
            "point": point,
            "id": ids,
            "rank": points.rank,
            "degree": degree,
            "preference": pa.array(points.preference, mask=np.isnan(points.preference)),
            "diagonal": pa.array(points.diagonal, mask=np.isnan(points.diagonal)),
            **({} if truth is None else {"truth": truth}),
            **({} if features is None else {"features": to_column(features)}),
        }
    )
    edges = {"source": np.repeat(point, degree), "target": rows.columns, "similarity": rows.values}
    schema = pa.schema(pa.field(k, pa.from_numpy_dtype(v.dtype), False) for k, v in edges.items())
    entry = ChunkEntry(
        len(point),
        len(rows.values),
        _write(chunk_file(store, "points", index), point_table),
        _write(chunk_file(store, "edges", index), pa.table(edges, schema)),
    )
    id_type = point_table["id"].type
    return Manifest(
        str(id_type) if pa.types.is_integer(id_type) else "string",
        rows.values.dtype.name,
        not np.isnan(points.preference).any(),
        [entry],
        has_sparse_features=is_sparse(features),
    )


def commit(store: Location, parts: Sequence[Manifest], space: Space | None = None) -> None:
    """Make the store whole, given what `write_chunk` returned for each chunk in turn."""
    for folder in store / "edges", store / "points":
        for name in folder.children():
            if name.startswith(DRAFT):  # Left by a worker that died.
                (folder / name).remove()
    chunks = [part.chunks[0] for part in parts]
    store.sync_folder()
    manifest.write_manifest(store, parts[0]._replace(chunks=chunks, space=space))
    (store / manifest.UNFINISHED).remove()
    store.parent.sync_folder()


def _write(file: Location, table: Any) -> Checksum:
    integers = [field.name for field in table.schema if pa.types.is_integer(field.type)]
    sink = pa.BufferOutputStream()
    pq.write_table(
        table,
        sink,
        compression="none",
        use_dictionary=False,
        column_encoding=dict.fromkeys(integers, "DELTA_BINARY_PACKED"),
        write_page_checksum=True,
    )
    data = sink.getvalue()
    file.write(memoryview(data), durable=True)
    return Checksum.of(data)
