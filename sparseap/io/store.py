"""Reading a store. docs/reference/formats.md describes the format."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparseap.arrays import Array, Bool, Int64
from sparseap.io.documents import Checksum
from sparseap.io.features import Features, from_column, stacked
from sparseap.io.files import Location
from sparseap.io.graph import Points, PointWeights
from sparseap.io.ids import TEXT
from sparseap.io.manifest import FORMAT, read_manifest
from sparseap.kernels.rows import Rows
from sparseap.partition.order import inverse


def chunk_file(store: Location, kind: str, index: int) -> Location:
    return store / kind / f"{index:06}.parquet"


class Store:
    """Holds only the manifest, so it is cheap to send to a worker."""

    in_memory = False
    weights: PointWeights | None = None

    def __init__(self, location: Location) -> None:
        self.location = location
        self.manifest = read_manifest(location)
        chunks = self.manifest.chunks
        self._starts = np.cumsum([0, *(chunk.points for chunk in chunks)])
        self._edges_before = np.cumsum([0, *(chunk.edges for chunk in chunks)])
        self.n_points = int(self._starts[-1])
        self.n_edges = int(self._edges_before[-1])
        self.has_preference = self.manifest.has_preference
        self.space = self.manifest.space
        self.origin = self.manifest.origin
        self.edge_bytes = 4 + np.dtype(self.manifest.similarity_type).itemsize
        self.has_hidden_pairs = bool(self.space and self.space.metric and self.space.quantiles)
        self.feature_bytes = self.has_hidden_pairs * sum(each.points_file.bytes for each in chunks)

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

    def edge_profile(self) -> tuple[Int64, Int64]:
        return self._starts, self._edges_before

    def read(self, start: int, stop: int) -> tuple[Rows, Points]:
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
