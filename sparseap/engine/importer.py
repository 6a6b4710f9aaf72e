"""From an unsorted edge list to a store, by tasks that each hold a few million edges.

1. Scan: parse the input into pieces, and count the edges of each id.
2. Number: sort the ids.
3. Sample: put each piece into those numbers, and draw a few edges per row.
4. Arrange: order the points by that sample, and cut them into chunks.
5. Bin: sort each piece by chunk.
6. Assemble: read a chunk's share of every piece, merge repeats, sort the rows and write them.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Float64, Int32, Int64
from sparseap.engine.scheduler import Lazy, Scheduler
from sparseap.errors import InputError
from sparseap.io import pieces
from sparseap.io.edge_list import EdgeList, Part
from sparseap.io.edges import Edges, present, to_matrix, warn_one_way
from sparseap.io.files import Location
from sparseap.io.graph import MAX_POINTS, Points
from sparseap.io.ids import concatenate, id_order, integers_if_exact
from sparseap.io.manifest import Manifest
from sparseap.io.preferences import Listed, per_point
from sparseap.io.store_writer import Chunk, commit, write_chunk
from sparseap.kernels.hashing import pair_lots
from sparseap.kernels.rows import survey, take_edges
from sparseap.kernels.sorting import sort_best_first
from sparseap.options import Duplicates, ReadOptions
from sparseap.partition.boundaries import balance, count_chunks
from sparseap.partition.order import SAMPLE_PER_ROW, inverse, neighbors_together
from sparseap.progress import report

T = TypeVar("T")

PIECE_EDGES = 1 << 21
_REVERSE_PROBES = 100_000


class _Piece(NamedTuple):
    """A file of edges, one of the ids they refer to, and later one of those ids' ranks."""

    edges: Location
    ids: Location
    ranks: Location


class _Scan(NamedTuple):
    pieces: list[_Piece]
    degrees: Any
    """An Arrow table with each id once and the number of edges from it, if there are pieces."""


class _Numbering(NamedTuple):
    """The points in id order."""

    keys: Any
    """The ids as the pieces have them."""
    ids: Any
    degree: Int64


class _Sample(NamedTuple):
    edges: Edges
    probes: Edges
    """Chosen so that an edge and its reverse are both in or both out."""


class _Layout(NamedTuple):
    order: Int32
    position: Int32
    boundaries: Int64
    one_way: bool


def import_edges(
    scheduler: Scheduler,
    source: EdgeList,
    store: Location,
    work: Location,
    options: ReadOptions,
    preference: float | Listed | None,
) -> None:
    """Fill and commit the new `store`. `work` is an empty folder for the pieces."""
    task = scheduler.task
    report(f"Reading {source.name}")
    scan = _scan_all(scheduler, source, work, options.symmetric)
    numbering = task(_number, scan, source.name, source.typed)
    preferences = task(_preferences, numbering, preference)
    [files] = scheduler.gather([task(getattr, scan, "pieces")])

    report("Ordering the points")
    layout = task(_arrange, numbering, *(task(_sample, piece, numbering) for piece in files))
    [(n_chunks, one_way)] = scheduler.gather([task(_outline, layout)])
    if one_way:
        warn_one_way()

    report("Sorting the edges")
    binned = task(_listed, *(task(_bin, piece, layout) for piece in files))
    chunks = [
        task(_assemble, store, index, binned, numbering, preferences, layout, options.duplicates)
        for index in range(n_chunks)
    ]
    commit(store, scheduler.gather(chunks))


def _scan_all(scheduler: Scheduler, source: EdgeList, work: Location, mirror: bool) -> Lazy[_Scan]:
    """Merged two at a time, so that few tables of ids exist at once."""
    scans = [
        scheduler.task(_scan, parts, work / str(index), mirror)
        for index, parts in enumerate(_runs(source.parts, lambda part: part.size))
    ] or [scheduler.task(_scan, [], work, mirror)]
    while len(scans) > 1:
        pairs = [
            scheduler.task(_merge, *pair) for pair in zip(scans[::2], scans[1::2], strict=False)
        ]
        scans = pairs + scans[2 * len(pairs) :]
    return scans[0]


def _runs(items: Iterable[T], size: Callable[[T], int]) -> Iterator[list[T]]:
    """Consecutive items, gathered until they are worth a piece."""
    run, total = [], 0
    for item in items:
        run.append(item)
        total += size(item)
        if total >= PIECE_EDGES:
            yield run
            run, total = [], 0
    if run:
        yield run


def _scan(parts: list[Part], stem: Location, mirror: bool) -> _Scan:
    batches = (batch for part in parts for batch in part.read() if len(batch.ids))
    scan = _Scan([], None)
    for index, run in enumerate(_runs(batches, lambda batch: len(batch.edges.values))):
        ids, edges = concatenate(run)
        edges = present(edges, mirror)
        piece = _Piece(*(stem.with_suffix(f"-{index}.{kind}") for kind in _Piece._fields))
        pieces.save_edges(piece.edges, edges)
        pieces.save(piece.ids, ids=ids)
        degrees = pa.table({"id": ids, "degree": np.bincount(edges.sources, minlength=len(ids))})
        scan = _merge(scan, _Scan([piece], degrees))
    return scan


def _merge(first: _Scan, second: _Scan) -> _Scan:
    tables = [scan.degrees for scan in (first, second) if scan.pieces]
    if not tables:
        return first
    groups = pa.concat_tables(tables).group_by("id", use_threads=False)
    totals = groups.aggregate([("degree", "sum")]).select(["id", "degree_sum"])
    return _Scan(first.pieces + second.pieces, totals.rename_columns(["id", "degree"]))


def _number(scan: _Scan, name: str, typed: bool) -> _Numbering:
    if not scan.pieces:
        raise InputError(f"{name} has no edges")
    if len(scan.degrees) > MAX_POINTS:
        raise InputError(f"{name} has {len(scan.degrees):,} points; the limit is {MAX_POINTS:,}")
    keys = scan.degrees["id"].combine_chunks()
    order = id_order(keys)
    keys = keys.take(order)
    ids = keys if typed else integers_if_exact(keys)
    return _Numbering(keys, ids, scan.degrees["degree"].to_numpy()[order])


def _preferences(numbering: _Numbering, given: float | Listed | None) -> Float64:
    ids = numbering.ids
    return per_point(given, len(ids), lambda: ids.to_numpy(zero_copy_only=False))


def _sample(piece: _Piece, numbering: _Numbering) -> _Sample:
    [ids] = pieces.load(piece.ids)
    pieces.save(piece.ranks, ranks=pc.index_in(ids, numbering.keys))
    edges = _ranked(piece)
    draw = np.random.default_rng(len(ids)).random(len(edges.values), np.float32)
    drawn = draw * numbering.degree[edges.sources] < SAMPLE_PER_ROW
    stride = 1 + int(numbering.degree.sum()) // _REVERSE_PROBES
    probed = pair_lots(edges.sources, edges.targets) < 2**32 // stride
    off_diagonal = edges.sources != edges.targets
    return _Sample(edges.where(drawn & off_diagonal), edges.where(probed & off_diagonal))


def _ranked(piece: _Piece) -> Edges:
    rank = pieces.load(piece.ranks)[0].to_numpy()
    sources, targets, values = pieces.load_edges(piece.edges)
    return Edges(rank.take(sources), rank.take(targets), values)


def _arrange(numbering: _Numbering, *samples: _Sample) -> _Layout:
    n = len(numbering.degree)
    drawn, probes = (Edges.concatenate(each) for each in zip(*samples, strict=True))
    order = neighbors_together(n, drawn.sources, drawn.targets)
    edges_before = np.append(0, np.cumsum(numbering.degree[order]))
    boundaries = balance(np.arange(n + 1), edges_before, count_chunks(n, int(edges_before[-1])))
    a, b = probes.sources.astype(np.int64), probes.targets.astype(np.int64)
    one_way = len(a) > 0 and not np.isin(a << 32 | b, b << 32 | a).any()
    return _Layout(order, inverse(order), boundaries, one_way)


def _outline(layout: _Layout) -> tuple[int, bool]:
    return len(layout.boundaries) - 1, layout.one_way


def _bin(piece: _Piece, layout: _Layout) -> pieces.Binned:
    """From here on, a source is a position in the store. A target is still a rank."""
    edges = _ranked(piece)
    sources = layout.position.take(edges.sources)
    chunks = np.searchsorted(layout.boundaries[1:], sources, side="right").astype(np.int32)
    file = piece.edges.with_suffix(".binned")
    return pieces.save_binned(
        file, edges._replace(sources=sources), chunks, len(layout.boundaries) - 1
    )


def _listed(*binned: pieces.Binned) -> list[pieces.Binned]:
    return list(binned)


def _assemble(
    store: Location,
    index: int,
    binned: list[pieces.Binned],
    numbering: _Numbering,
    preferences: Float64,
    layout: _Layout,
    rule: Duplicates | None,
) -> Manifest:
    start, stop = map(int, layout.boundaries[index : index + 2])
    rank, ids = layout.order[start:stop], numbering.ids
    edges = Edges.concatenate([file.read(index) for file in binned])
    edges = edges._replace(sources=edges.sources - start)
    matrix = to_matrix(edges, len(rank), rule, lambda i, k: f"({ids[rank[i]]}, {ids[k]})")

    degree, diagonal, _ = survey(matrix, rank, len(ids))
    rows = take_edges(matrix, rank, np.arange(len(rank), dtype=np.int32), int(degree.sum()))
    sort_best_first(rows)
    rows = rows._replace(columns=layout.position.take(rows.columns))
    points = Points(rank, preferences[rank], diagonal)
    return write_chunk(store, index, Chunk(start, rows, points, ids.take(rank)))
