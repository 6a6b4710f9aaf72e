"""Writing a store. docs/reference/formats.md describes the format."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparseap.arrays import Int64
from sparseap.io import manifest
from sparseap.io.documents import Checksum
from sparseap.io.features import Features, is_sparse, to_column
from sparseap.io.files import DRAFT, Location
from sparseap.io.graph import Origin, Points, Space
from sparseap.io.manifest import ChunkEntry, Manifest
from sparseap.io.store import chunk_file
from sparseap.kernels.rows import Rows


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
        not np.isnan(points.preference).all(),
        [entry],
        has_sparse_features=is_sparse(features),
    )


def write_forbidden(store: Location, index: int, pairs: Any) -> Checksum:
    """`pairs` is a table of the ids `source` and `target`."""
    (store / "forbidden").make_folder()
    return _write(chunk_file(store, "forbidden", index), pairs)


def commit(
    store: Location,
    parts: Sequence[Manifest],
    space: Space | None = None,
    origin: Origin | None = None,
    forbidden: Sequence[Checksum] = (),
) -> None:
    """Make the store whole, given what `write_chunk` returned for each chunk in turn."""
    for folder in store / "edges", store / "points", store / "forbidden":
        for name in folder.children():
            if name.startswith(DRAFT):  # Left by a worker that died.
                (folder / name).remove()
    whole = parts[0]._replace(
        chunks=[part.chunks[0] for part in parts],
        has_preference=any(part.has_preference for part in parts),
        space=space,
        origin=origin or Origin(),
        forbidden=list(forbidden),
    )
    store.sync_folder()
    manifest.write_manifest(store, whole)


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
