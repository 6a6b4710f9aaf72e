"""Reading and writing a store. docs/reference/formats.md describes the format."""

import contextlib
import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparseap.arrays import Array, Bool, Float64, Int64, inverse
from sparseap.errors import InputError
from sparseap.io import temporary
from sparseap.io.documents import Checksum, Format
from sparseap.io.features import Features, from_column, is_sparse, stacked, to_column
from sparseap.io.files import DRAFT, Location, copy_permissions, durable_file, writable_folder
from sparseap.io.graph import Graph, Origin, Points, Space
from sparseap.io.ids import TEXT
from sparseap.io.temporary import scratch
from sparseap.kernels.rows import Rows, some_rows, stacked_rows
from sparseap.options import ON_SETS

FORMAT = Format("sparseap-store", 3, "build the store again, or restore the file")
NAME = "manifest.json"
UNFINISHED = "_UNFINISHED"
"""A file that stands in for the manifest while a store is being written."""

_FOLDERS = "edges", "points", "forbidden"
_CONTENTS = NAME, *_FOLDERS, UNFINISHED
_CLAIM = re.compile(rb"run \w+; locks reach: (.*)")
_CHUNK = re.compile(r"[0-9]{6,}\.parquet")


class ChunkEntry(NamedTuple):
    points: int
    edges: int
    points_file: Checksum
    edges_file: Checksum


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
    sample: Float64 | None = None
    """Some of its similarities, if the store's quantiles are to come from such samples."""


class Manifest(NamedTuple):
    id_type: str
    similarity_type: str
    has_preference: bool
    chunks: list[ChunkEntry]
    space: Space | None = None
    has_sparse_features: bool = False
    origin: Origin = Origin()
    forbidden: Sequence[Checksum] = ()
    """Of the files with the pairs that the input gave as minus infinity."""

    @property
    def version(self) -> int:
        """The oldest that can hold it."""
        if (
            self.origin != Origin()
            or self.forbidden
            or (self.space and self.space.metric in ON_SETS)
        ):
            return 3
        return 2 if self.has_sparse_features else 1


def is_store(location: Location) -> bool:
    """Whether this is a store, whole or not, rather than some other folder of Parquet files."""
    if not location.is_folder():
        return False
    if (location / UNFINISHED).exists():
        return True
    has_folders = (location / "edges").is_folder() and (location / "points").is_folder()
    return has_folders or has_manifest(location)


def has_manifest(location: Location) -> bool:
    """Whether this is surely a store that was finished, even if it has been damaged since."""
    return location.is_folder() and FORMAT.is_of(location / NAME)


def write_manifest(store: Location, manifest: Manifest) -> None:
    content = manifest._asdict()
    if manifest.version < 3:
        del content["origin"], content["forbidden"]
    if manifest.version == 1:
        del content["has_sparse_features"]
    FORMAT._replace(version=manifest.version).write(store / NAME, content)


def read_manifest(store: Location) -> Manifest:
    if not (store / NAME).exists():
        raise InputError(f"{store} is an unfinished store (it has no {NAME}): build it again")
    content = FORMAT.read(store / NAME)
    chunks = [
        ChunkEntry(
            c["points"], c["edges"], Checksum(**c["points_file"]), Checksum(**c["edges_file"])
        )
        for c in content["chunks"]
    ]
    space = Space(**content["space"]) if content.get("space") else None
    origin = Origin(**content.get("origin", {}))
    forbidden = [Checksum(**each) for each in content.get("forbidden", ())]
    content.update(chunks=chunks, space=space, origin=origin, forbidden=forbidden)
    return Manifest(**content)


def chunk_file(store: Location, kind: str, index: int) -> Location:
    return store / kind / f"{index:06}.parquet"


class Store(Graph):
    """Holds only the manifest, so it is cheap to send to a worker."""

    in_memory = False

    def __init__(self, location: Location) -> None:
        self.location = location
        self.manifest = read_manifest(location)
        chunks = self.manifest.chunks
        self._starts = np.cumsum([0, *(chunk.points for chunk in chunks)])
        self._edges_before = np.cumsum([0, *(chunk.edges for chunk in chunks)])
        self.n_points = int(self._starts[-1])
        self.edge_profile = self._starts, self._edges_before
        self.has_preference = self.manifest.has_preference
        self.space = self.manifest.space
        self.origin = self.manifest.origin
        self.edge_bytes = 4 + np.dtype(self.manifest.similarity_type).itemsize

        self.feature_bytes = self.is_sampled * sum(each.points_file.bytes for each in chunks)

    def ids(self) -> Array:
        chunks = range(len(self.manifest.chunks))
        table = pa.concat_tables(self._table("points", c, ["id", "rank"]) for c in chunks)
        ids: Array = table["id"].to_numpy()[inverse(table["rank"].to_numpy())]
        return ids

    def ids_at(self, positions: Array) -> Any:
        """As an Arrow array. The `positions` must rise."""
        ids = self.column_at("id", positions).combine_chunks()
        return ids if pa.types.is_integer(ids.type) else ids.cast(TEXT)

    def column_at(self, name: str, positions: Array) -> Any:
        """Of the points files. Only the chunks with some of the rising `positions` are read."""
        cuts = np.searchsorted(positions, self._starts)
        parts = []
        for chunk in np.flatnonzero(np.diff(cuts)).tolist():
            within = positions[cuts[chunk] : cuts[chunk + 1]] - self._starts[chunk]
            parts += self._table("points", chunk, [name])[name].take(within).chunks
        return pa.chunked_array(parts)

    def features(self, wanted: Bool) -> Features:
        """Of the points that are marked, both in id order. The store must be made from points."""
        ranks = []
        rows = []
        for chunk in range(len(self.manifest.chunks)):
            table = self._table("points", chunk, ["rank", "features"])
            if table := table.filter(wanted[table["rank"].to_numpy()]):
                ranks.append(table["rank"].to_numpy())
                rows.append(from_column(table["features"]))
        return stacked(rows)[np.argsort(np.concatenate(ranks))]

    def forbidden_pairs(self) -> Iterator[Any]:
        """Tables with the ids, as text, of pairs that the input gave as minus infinity."""
        for index in range(len(self.manifest.forbidden)):
            yield self._table("forbidden", index, ["source", "target"])

    def _read(self, start: int, stop: int) -> tuple[Rows, Points]:
        first = int(np.searchsorted(self._starts, start, side="right")) - 1
        chunks = range(first, int(np.searchsorted(self._starts, stop)))
        table = pa.concat_tables(
            self._table("points", c, ["degree", *Points._fields]) for c in chunks
        )
        wanted = slice(start - self._starts[first], stop - self._starts[first])
        points = Points(*(table[name].to_numpy()[wanted].copy() for name in Points._fields))
        offsets = self._edges_before[first] + np.append(0, np.cumsum(table["degree"].to_numpy()))
        low = offsets[wanted.start]
        high = offsets[wanted.stop]

        rows = Rows(
            offsets[wanted.start : wanted.stop + 1] - low,
            np.empty(high - low, np.int32),
            np.empty(high - low, self.manifest.similarity_type),
        )
        for c in chunks:
            edges = self._table("edges", c, ["target", "similarity"])
            base = self._edges_before[c]
            begin = max(low, base)
            end = min(high, base + len(edges))
            for name, array in ("target", rows.columns), ("similarity", rows.values):
                array[begin - low : end - low] = edges[name].to_numpy()[begin - base : end - base]
        return rows, points

    def check_files(self) -> int:
        """Check that every file is there at its full size, and return their total size."""
        total = 0
        chunks, forbidden = len(self.manifest.chunks), len(self.manifest.forbidden)
        for kind, n_files in ("points", chunks), ("edges", chunks), ("forbidden", forbidden):
            for index in range(n_files):
                file, expected = self._file(kind, index)
                if not file.exists():
                    raise FORMAT.damaged(file, "it is missing")
                if file.size() != expected.bytes:
                    raise FORMAT.damaged(
                        file, f"it has {file.size():,} bytes, not {expected.bytes:,}"
                    )
                total += expected.bytes
        return total

    def _file(self, kind: str, index: int) -> tuple[Location, Checksum]:
        file = chunk_file(self.location, kind, index)
        if kind == "forbidden":
            return file, self.manifest.forbidden[index]
        return file, getattr(self.manifest.chunks[index], f"{kind}_file")

    def _table(self, kind: str, index: int, columns: list[str]) -> Any:
        """The file's checksum covers what its page checksums do, and the footer besides."""
        data = FORMAT.read_part(*self._file(kind, index))
        return pq.ParquetFile(pa.BufferReader(data)).read(columns, use_threads=False)


class HeldGraph(Graph):
    def __init__(self, chunks: Sequence[Chunk], origin: Origin) -> None:
        self.origin = origin
        self._rows = [chunk.rows for chunk in chunks]
        self._points = Points._make(
            map(np.concatenate, zip(*(c.points for c in chunks), strict=True))
        )
        self._ids = pa.concat_arrays([chunk.ids for chunk in chunks])
        self.n_points = len(self._ids)
        self._starts = np.array([*(chunk.start for chunk in chunks), self.n_points])
        self.edge_profile = self._starts, np.cumsum([0, *(len(rows.values) for rows in self._rows)])
        self.edge_bytes = 4 + self._rows[0].values.itemsize

    def ids(self) -> Array:
        ids: Array = self._ids.to_numpy(zero_copy_only=False)[inverse(self._points.rank)]
        return ids

    def ids_at(self, positions: Array) -> Any:
        return self._ids.take(positions)

    def _read(self, start: int, stop: int) -> tuple[Rows, Points]:
        firsts = np.clip(start - self._starts[:-1], 0, np.diff(self._starts))
        lasts = np.clip(stop - self._starts[:-1], 0, np.diff(self._starts))
        rows = stacked_rows(list(map(some_rows, self._rows, firsts, lasts)))
        return rows, Points._make(each[start:stop].copy() for each in self._points)


def write_chunk(store: Location, index: int, chunk: Chunk) -> Manifest:
    """Write a chunk's two files, and return the manifest of a store of that chunk alone."""
    start, rows, points, ids, truth, features, _ = chunk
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


def write_forbidden(store: Location, index: int, make_pairs: Callable[[], Any]) -> Checksum:
    """`make_pairs` gives a table of the ids `source` and `target`."""
    (store / "forbidden").make_folder()
    return _write(chunk_file(store, "forbidden", index), make_pairs())


def commit(
    store: Location,
    parts: Sequence[Manifest],
    space: Space | None,
    origin: Origin,
    forbidden: Sequence[Checksum],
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
        origin=origin,
        forbidden=list(forbidden),
    )
    store.sync_folder()
    write_manifest(store, whole)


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


@contextlib.contextmanager
def place_for(store: Location, overwrite: bool) -> Iterator[Location]:
    """Where to build the user's `store`. If that fails, nothing is left behind.

    Only an empty folder, or a store that a dead run left unfinished, is written over unasked. One
    that is to be overwritten stays whole until the new one is.
    """
    if overwrite and has_manifest(store):
        with scratch(store.target.parent.url) as work:
            yield work / "store"
            with _claimed(store, overwrite):
                _move_in(work / "store", store)
        return
    existed = store.exists()
    _refuse_if_taken(store)
    writable_folder(store, str(store))
    with _claimed(store, overwrite) as is_mine:
        if has_manifest(store):  # Another run has finished it meanwhile.
            (store / UNFINISHED).remove()
            _refuse_if_taken(store)
        try:
            yield store
        except BaseException:
            with contextlib.suppress(OSError):  # What cannot be removed stays marked as unfinished.
                doomed = [UNFINISHED] if has_manifest(store) else _CONTENTS
                for name in doomed if is_mine() else ():
                    (store / name).remove()
                if not existed and not store.children():
                    store.remove()
            raise


def make_folders(store: Location) -> None:
    """Empty ones, for chunks and a `commit`."""
    for kind in _FOLDERS:
        (store / kind).remove()
    for kind in "edges", "points":
        (store / kind).make_folder()


def _refuse_if_taken(store: Location) -> None:
    if has_manifest(store):
        raise InputError(f"{store} already exists: choose another path, or `overwrite=True`")
    is_unfinished = (store / UNFINISHED).exists() and not (store / NAME).exists()
    if store.exists() and not is_unfinished and not (store.is_folder() and not store.children()):
        raise InputError(f"{store} already exists, and is no store: choose another path")


@contextlib.contextmanager
def _claimed(store: Location, overwrite: bool) -> Iterator[Callable[[], bool]]:
    """Marks it as unfinished, and locks the mark. Yields a test whether it is still this run's."""
    marker = store / UNFINISHED
    with contextlib.ExitStack() as stack:
        reach = b""
        if store.is_local:
            file = stack.enter_context(open(marker.path, "a+b", buffering=0))
            try:
                temporary.lock(file)
                reach = temporary.reach_of_locks(store.path)
            except BlockingIOError:
                raise InputError(
                    f"another run is writing {store}: wait for it, or choose another path"
                ) from None
            except (OSError, ImportError):  # There are no locks here.
                pass
        earlier = _CLAIM.fullmatch(marker.read()) if marker.exists() else None
        if earlier and not (overwrite or (reach and earlier[1] == reach)):
            raise InputError(
                f"another run may still be writing {store}: if none is, give `overwrite=True`"
            )
        claim = b"run %b; locks reach: %b" % (uuid.uuid4().hex.encode(), reach)
        with durable_file(marker) as stream:  # In place, as the lock is on this very file.
            stream.write(claim)
        yield lambda: marker.exists() and marker.read() == claim
        marker.remove()
        store.sync_folder()
        store.parent.sync_folder()


def _move_in(new: Location, store: Location) -> None:
    """Only the manifest and the chunks of the old one go. Any other files in its folder stay."""
    for file in new / NAME, *(new / kind / name for kind, name in _chunks(new)):
        copy_permissions(store / NAME, file)
    (store / NAME).remove()
    for kind, name in _chunks(store):
        (store / kind / name).remove()
    for kind, name in _chunks(new):
        (store / kind).make_folder()
        (new / kind / name).move_to(store / kind / name)
    for kind in _FOLDERS:
        if (store / kind).is_folder():
            (store / kind).sync_folder()
    (new / NAME).move_to(store / NAME)


def _chunks(store: Location) -> list[tuple[str, str]]:
    names = ((kind, name) for kind in _FOLDERS for name in (store / kind).children())
    return [(kind, name) for kind, name in names if _CHUNK.fullmatch(name)]
