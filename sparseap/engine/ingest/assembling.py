"""Sending edges and points to their chunks, and sorting those."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from sparseap.arrays import Int32, Int64, looked_up
from sparseap.engine.ingest.numbering import Numbering
from sparseap.engine.ingest.ordering import Arrangement, Ranked
from sparseap.engine.ingest.shuffle import Inbox, Shuffle
from sparseap.engine.ingest.tasks import Call, run_step
from sparseap.io.edges import Edges, to_matrix
from sparseap.io.graph import Points
from sparseap.io.pieces import Binned, Place
from sparseap.io.store_writer import Chunk
from sparseap.kernels.rows import read_only, survey, take_edges
from sparseap.kernels.sorting import sort_best_first
from sparseap.options import Duplicates
from sparseap.partition.order import inverse
from sparseap.runtime.base import Runtime

T = TypeVar("T")


def deliver_edges(
    runtime: Runtime, ranked: list[Ranked], arrangement: Arrangement, work: Place
) -> list[Inbox]:
    """Those of each chunk, in input order. A source is now a position; a target is still a rank."""
    position, boundaries = arrangement
    shuffle = Shuffle.plan(work / "edges", len(ranked), len(boundaries) - 1)
    files = [piece.edges for piece in ranked]
    single = all(file.schema.field("values").type == pa.float32() for file in files)
    precision = np.float32 if single else np.float64
    calls = [
        Call((index, file, precision, boundaries, shuffle), [file.file])
        for index, file in enumerate(files)
    ]
    return shuffle.deliver(runtime, run_step(runtime, _send_edges, calls, position))


def deliver_points(
    runtime: Runtime,
    numbering: Numbering,
    preferences: list[float | Binned],
    arrangement: Arrangement,
    work: Place,
) -> list[Inbox]:
    """Those of each chunk. `preferences` has an entry for each range of ids."""
    position, boundaries = arrangement
    shuffle = Shuffle.plan(work / "points", len(numbering.ids), len(boundaries) - 1)
    calls = [
        Call((index, ids, numbering.ranks(index), preferences[index], boundaries, shuffle))
        for index, ids in enumerate(numbering.ids)
    ]
    return shuffle.deliver(runtime, run_step(runtime, _send_points, calls, position))


def make_chunks(
    runtime: Runtime,
    finish: Callable[[int, Chunk], T],
    edges: list[Inbox],
    points: list[Inbox],
    numbering: Numbering,
    arrangement: Arrangement,
    rule: Duplicates | None,
) -> list[T]:
    """What `finish` makes of each, given its number."""
    calls = [
        Call((finish, index, rows, own, numbering, rule), [*rows.files, *own.files])
        for index, (rows, own) in enumerate(zip(edges, points, strict=True))
    ]
    return run_step(runtime, _assemble, calls, arrangement.position)


def _chunks_of(positions: Int32, boundaries: Int64) -> Int32:
    """By a table of every 256th position, which is right for all but those near a boundary."""
    ends = boundaries[1:].astype(np.int32)
    coarse = np.searchsorted(ends, np.arange(0, ends[-1], 256), side="right").astype(np.int32)
    chunks = looked_up(coarse, positions >> 8)
    beyond = np.flatnonzero(positions >= looked_up(ends, chunks))
    chunks[beyond] = np.searchsorted(ends, positions[beyond], side="right")
    return chunks


def _send_edges(
    position: Int32, piece: int, file: Binned, precision: Any, boundaries: Int64, shuffle: Shuffle
) -> Binned:
    sources, targets, values = file.arrays()
    edges = Edges(looked_up(position, sources), targets, values.astype(precision, copy=False))
    return shuffle.send(piece, edges._asdict(), _chunks_of(edges.sources, boundaries))


def _send_points(
    position: Int32,
    index: int,
    ids: Binned,
    ranks: slice,
    preference: float | Binned,
    boundaries: Int64,
    shuffle: Shuffle,
) -> Binned:
    rank = np.arange(ranks.start, ranks.stop, dtype=np.int32)
    values = preference.arrays()[0] if isinstance(preference, Binned) else preference
    columns = {
        "id": ids.read()["id"],
        "rank": rank,
        "preference": np.full(len(rank), values, float),
    }
    return shuffle.send(index, columns, _chunks_of(position[ranks], boundaries))


def _assemble(
    position: Int32,
    finish: Callable[[int, Chunk], T],
    index: int,
    edge_inbox: Inbox,
    point_inbox: Inbox,
    numbering: Numbering,
    rule: Duplicates | None,
) -> T:
    table = point_inbox.read()
    positions = position.take(table["rank"].to_numpy())
    start = int(positions.min())
    table = table.take(inverse(positions - start))
    rank = table["rank"].to_numpy().copy()
    ids = table["id"]

    edges = Edges(*edge_inbox.arrays())
    edges = edges._replace(sources=edges.sources - start)
    matrix = to_matrix(edges, len(rank), rule, lambda i, k: f"({ids[i]}, {numbering.id_of(k)})")
    matrix = read_only(matrix)
    degree, diagonal, _ = survey(matrix, rank, len(position))
    rows = take_edges(matrix, rank, np.arange(len(rank), dtype=np.int32), int(degree.sum()))
    sort_best_first(rows)
    rows = rows._replace(columns=looked_up(position, rows.columns))
    points = Points(rank, table["preference"].to_numpy(), diagonal)
    return finish(index, Chunk(start, rows, points, ids))
