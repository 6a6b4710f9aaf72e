"""The first half of an import: from an edge list to pieces whose points have numbers.

1. Scan: parse the input into pieces, and sort the ids of each into buckets by a hash.
2. Merge: find the distinct ids of each bucket, and count their edges.
3. Number: sort the distinct ids. This task alone holds them all.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from sparseap.arrays import Int32, Int64
from sparseap.engine.memory import check_import
from sparseap.errors import InputError
from sparseap.io import pieces
from sparseap.io.edges import Edges, present
from sparseap.io.files import Location
from sparseap.io.graph import MAX_POINTS
from sparseap.io.ids import buckets_of, concatenate, distinct, id_order, integers_if_exact
from sparseap.io.pieces import Binned
from sparseap.io.readers.edge_list import EdgeList, Part
from sparseap.kernels.sorting import group_order
from sparseap.partition.order import inverse
from sparseap.progress import warn
from sparseap.runtime.base import Lazy, Runtime

T = TypeVar("T")

PIECE_EDGES = 1 << 21


class _Piece(NamedTuple):
    edges: Binned
    """Sources and targets are rows of `ids`."""
    ids: Binned
    """With the number of edges from each, by bucket."""
    caveat: str | None


class _Bucket(NamedTuple):
    ids: Any
    degree: Int64
    codes: Binned
    """For each piece, where its ids of this bucket stand in `ids`."""


class Numbering(NamedTuple):
    ids: Any
    degree: Int64
    """Both in id order."""
    pieces: list[Binned]
    codes: list[Binned]
    ranks: list[Int32]
    """For each bucket, the position in id order that each code stands for."""

    def edges(self, piece: int) -> Edges:
        """With ranks as sources and targets."""
        buckets = zip(self.codes, self.ranks, strict=True)
        rank = np.concatenate([ranks.take(codes.arrays(piece)[0]) for codes, ranks in buckets])
        sources, targets, values = self.pieces[piece].arrays()
        return Edges(rank.take(sources), rank.take(targets), values)


def number_points(
    runtime: Runtime, source: EdgeList, work: Location
) -> tuple[Lazy[Numbering], int]:
    """Also returns the number of pieces."""
    if source.declared:
        check_import(runtime.hosts, 1, 0, len(source.declared))
    task = runtime.task
    mirror = source.options.symmetric
    parts = source.all_parts()
    size = sum(part.size for part in parts)
    piece_edges = (1 + mirror) * min(size, PIECE_EDGES)
    n_buckets = max(1, math.ceil(size / PIECE_EDGES))
    check_import(runtime.hosts, n_buckets, piece_edges)

    runs = enumerate(_runs(parts, lambda part: part.size))
    scans = (task(_scan, run, work / str(index), mirror, n_buckets) for index, run in runs)
    scanned = task(_flatten, *scans)
    [(n_pieces, caveat)] = runtime.gather([task(_outline, scanned)])
    if caveat:
        warn(caveat)
    if not n_pieces:
        raise InputError(f"{source.name} has no edges")

    buckets = [task(_merge, scanned, b, work / f"{b}.codes") for b in range(n_buckets)]
    n_points, id_bytes = np.sum(runtime.gather([task(_measure, b) for b in buckets]), axis=0)
    if n_points > MAX_POINTS:
        raise InputError(f"{source.name} has {n_points:,} points; the limit is {MAX_POINTS:,}")
    check_import(runtime.hosts, n_pieces, piece_edges, int(n_points), int(id_bytes))
    return task(_number, source.typed, source.names, scanned, *buckets), n_pieces


def _runs(items: Iterable[T], size: Callable[[T], int]) -> Iterator[list[T]]:
    """Consecutive items, gathered until they are worth a piece."""
    run = []
    total = 0
    for item in items:
        run.append(item)
        total += size(item)
        if 2 * total >= PIECE_EDGES:
            yield run
            run = []
            total = 0
    if run:
        yield run


def _scan(parts: list[Part], stem: Location, mirror: bool, n_buckets: int) -> list[_Piece]:
    batches = (batch for part in parts for batch in part.read() if len(batch.ids))
    made = []
    for index, run in enumerate(
        _runs(batches, lambda batch: len(batch.edges.values) or len(batch.ids))
    ):
        ids, edges, caveat = concatenate(run)
        starts, order = group_order(buckets_of(ids, n_buckets), n_buckets)
        row = inverse(order.astype(np.int32))
        edges = present(
            Edges(row.take(edges.sources), row.take(edges.targets), edges.values), mirror
        )
        degree = np.bincount(edges.sources, minlength=len(ids)).astype(np.int32)
        named = {"id": ids.take(order), "degree": degree}
        made.append(
            _Piece(
                pieces.save(stem.with_suffix(f"-{index}.edges"), edges._asdict()),
                pieces.save(stem.with_suffix(f"-{index}.ids"), named, starts),
                caveat,
            )
        )
    return made


def _flatten(*scans: list[_Piece]) -> list[_Piece]:
    return [piece for scan in scans for piece in scan]


def _outline(scanned: list[_Piece]) -> tuple[int, str | None]:
    return len(scanned), next((piece.caveat for piece in scanned if piece.caveat), None)


def _merge(scanned: list[_Piece], bucket: int, file: Location) -> _Bucket:
    shares = [piece.ids.read(bucket) for piece in scanned]
    table = pa.concat_batches(shares)
    ids, codes = distinct(table["id"])
    degree = np.bincount(codes, table["degree"].to_numpy()).astype(np.int64)
    saved = pieces.save(file, {"code": codes}, np.cumsum([0, *map(len, shares)]))
    return _Bucket(ids, degree, saved)


def _measure(bucket: _Bucket) -> tuple[int, int]:
    return len(bucket.ids), bucket.ids.nbytes


def _number(typed: bool, names: Any, scanned: list[_Piece], *buckets: _Bucket) -> Numbering:
    ids = pa.concat_arrays([bucket.ids for bucket in buckets])
    order = id_order(ids)
    ids = ids.take(order) if names is None else names
    ends = np.cumsum([len(bucket.ids) for bucket in buckets])
    return Numbering(
        ids if typed else integers_if_exact(ids),
        np.concatenate([bucket.degree for bucket in buckets])[order],
        [piece.edges for piece in scanned],
        [bucket.codes for bucket in buckets],
        np.split(inverse(order.astype(np.int32)), ends[:-1]),
    )
