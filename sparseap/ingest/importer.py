"""From an unsorted edge list to a store, by tasks that each hold a few million edges or ids.

Tasks pass their data on through files, and no process holds more than a few bytes for every point.
An input that is small enough takes the same steps with its files in memory.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array, Bool, Int32, Int64, inverse, looked_up
from sparseap.ingest.numbering import (
    Answers,
    Numbering,
    Piece,
    check_spellings,
    number_points,
    scan,
)
from sparseap.ingest.ordering import Samples, multilevel_positions
from sparseap.ingest.released_orders import released_positions
from sparseap.ingest.shuffle import Call, Shuffle, ShufflePartition, run_step
from sparseap.ingest.stores import Chunks
from sparseap.io import temporary
from sparseap.io.edges import Edges, to_matrix
from sparseap.io.files import Location
from sparseap.io.graph import Origin, Points, cut_chunks
from sparseap.io.ids import TEXT, PointIndex
from sparseap.io.order import SAMPLE_PER_ROW, grouped_positions
from sparseap.io.store import Chunk
from sparseap.io.temporary import Binned, MemoryFile, Place, SharedNumbers, share
from sparseap.kernels.hashing import pair_lots
from sparseap.kernels.rows import read_only, survey, take_edges
from sparseap.kernels.sorting import sort_best_first
from sparseap.legacy import PointOrder
from sparseap.options import Duplicates
from sparseap.progress import report
from sparseap.readers.checks import check_direction
from sparseap.readers.edge_list import EdgeList
from sparseap.readers.values import Listed, preferences_of
from sparseap.runtime.context import Context
from sparseap.runtime.host import Host, Runtime
from sparseap.runtime.sizing import check_import, import_fits_in_memory, import_threads

ORDERED_IN_MEMORY = 1 << 21
"""So many points can be ordered in the memory that any other task of an import takes."""


_REVERSE_PROBES = 100_000


def import_edges(
    context: Context,
    source: EdgeList,
    folder: Location,
    preference: float | Listed | None = None,
    point_order: PointOrder = "sorted",
) -> Chunks:
    """The pieces go into the empty `folder`, which must stay until the chunks have been made."""
    runtime = context.runtime
    work: Place = folder
    copies = 2 if source.rules.symmetric else 1
    edges_per_task = temporary.PIECE_EDGES * copies
    if context.is_local:
        [host] = runtime.hosts
        threads = import_threads(host, edges_per_task)
        runtime = Host(threads, host.disk.folder, context.local.memory_limit)
        context.callback(runtime.close)
        size = sum(part.size for part in source.all_parts()) * copies
        work = MemoryFile() if import_fits_in_memory(host, size) else folder

    def check_memory(n_points: int) -> None:
        size = sum(part.size for part in source.parts) + len(source.declared)
        is_streamed = n_points > ORDERED_IN_MEMORY and point_order != "first"
        check_import(runtime.hosts, size, copies > 1, n_points, is_streamed)

    report(f"Reading {source.name}")
    check_memory(len(source.declared))
    scanned = scan(runtime, source, work)
    numbering, answers = number_points(runtime, source, scanned, work)
    check_spellings(runtime, source, numbering.ids, [piece.suspects for piece in scanned])
    check_memory(numbering.n_points)
    preferences = _preferences(preference, numbering, work)

    report("Ordering the points")
    ranked, probes = rank_edges(runtime, scanned, answers, numbering)
    check_direction(source, *probes)
    arrangement = arrange(runtime, ranked, numbering, work, point_order)

    report("Sorting the edges")
    edges = send_edges(runtime, ranked, arrangement, work)
    points = send_points(runtime, numbering, preferences, arrangement, work)
    shared = arrangement.position, numbering, source.rules.duplicates
    calls = [
        Call((rows, own, *shared), [*rows.files, *own.files])
        for rows, own in zip(edges, points, strict=True)
    ]
    forbids_absent = source.is_full and any(piece.has_minus_infinity for piece in scanned)
    files = [piece.forbidden for piece in scanned if piece.forbidden]
    return Chunks(
        runtime,
        assemble_chunk,
        calls,
        origin=Origin(source.rules.kind, forbids_absent=forbids_absent),
        forbidden=[functools.partial(_forbidden_pairs, file, source.names) for file in files],
        fit_in_memory=work is not folder,
        read_as=source.read_as,
    )


def _forbidden_pairs(file: Binned, names: Any) -> Any:
    """With `names`, the file has their positions."""
    pairs = pa.table(file.read())
    if names is not None:
        ends = [names.take(column.cast(pa.int64())).cast(TEXT) for column in pairs.columns]
        pairs = pa.table(ends, pairs.column_names)
    return pairs


def _preferences(
    given: float | Listed | None, numbering: Numbering, work: Place
) -> list[float | Binned]:
    """For each range of ids. A list is matched to the ids here, where it is whole already."""
    n_ranges = len(numbering.ids)
    if not isinstance(given, Listed):
        return [math.nan if given is None else given] * n_ranges

    def all_ids() -> Array:
        ranges = [file.read()["id"].to_numpy(zero_copy_only=False) for file in numbering.ids]
        return np.concatenate(ranges)

    values = preferences_of(PointIndex(numbering.n_points, all_ids), given)
    return [
        temporary.save(
            work / f"preferences-{index}", {"preference": values[numbering.ranks(index)]}
        )
        for index in range(n_ranges)
    ]


class Ranked(NamedTuple):
    """A piece whose sources and targets are ranks."""

    edges: Binned
    sample: Binned
    """A few edges of each row."""


class Arrangement(NamedTuple):
    position: SharedNumbers
    """In the store, by rank."""
    boundaries: Int64
    """Of the chunks."""


def rank_edges(
    runtime: Runtime, scanned: list[Piece], answers: list[Answers], numbering: Numbering
) -> tuple[list[Ranked], Int64]:
    """Also returns some of the edges, with any reverse of each."""
    stride = 1 + sum(piece.n_edges for piece in scanned) // _REVERSE_PROBES
    calls = [
        Call(
            (index, piece.edges, answer, numbering.starts, stride),
            [piece.edges.file, *answer.files],
        )
        for index, (piece, answer) in enumerate(zip(scanned, answers, strict=True))
    ]
    ranked, probes = zip(*run_step(runtime, _rank, calls), strict=True)
    return list(ranked), np.hstack(probes, dtype=np.int64)


def arrange(
    runtime: Runtime, ranked: list[Ranked], numbering: Numbering, work: Place, order: PointOrder
) -> Arrangement:
    n, samples = numbering.n_points, [piece.sample for piece in ranked]
    if n > ORDERED_IN_MEMORY and order == "sorted":
        position = multilevel_positions(runtime, n, samples, work)
    else:
        [position] = runtime.run_tasks(_order, [(n, Samples(samples), order, work / "position")])
    [boundaries] = run_step(runtime, _cut, [Call((position, numbering), [x.file for x in samples])])
    return Arrangement(position, boundaries)


def _rank(
    piece: int, file: Binned, answers: Answers, starts: Int64, stride: int
) -> tuple[Ranked, Int32]:
    """Also returns probes: one in `stride` edges, such that an edge's reverse goes with it."""
    rank, degree = answers.read(starts)
    sources, targets, values = file.arrays()
    draw = np.random.default_rng(piece).random(len(sources), np.float32)
    drawn = draw * looked_up(degree, sources) < SAMPLE_PER_ROW
    edges = Edges(looked_up(rank, sources), looked_up(rank, targets), values)
    probed = np.ones(len(sources), bool)
    if stride > 1:
        probed = pair_lots(edges.sources, edges.targets) < 2**32 // stride
    sample = _pairs(edges, drawn)
    ranked = Ranked(
        temporary.save(file.file.with_suffix(".ranked"), edges._asdict()),
        temporary.save(
            file.file.with_suffix(".sample"), {"source": sample[0], "target": sample[1]}
        ),
    )
    return ranked, _pairs(edges, probed)


def _pairs(edges: Edges, wanted: Bool) -> Int32:
    """(2, edges), without the diagonal."""
    which = np.flatnonzero(wanted & (edges.sources != edges.targets))
    return np.stack([edges.sources.take(which), edges.targets.take(which)])


def _order(n_points: int, samples: Samples, order: PointOrder, stem: Place) -> SharedNumbers:
    if order == "sorted":
        return share(grouped_positions(n_points, list(samples)), stem)
    return share(released_positions(n_points, samples, order, n_points > ORDERED_IN_MEMORY), stem)


def _cut(position: Int32, numbering: Numbering) -> Int64:
    degree = np.empty_like(position)
    for index, degrees in enumerate(numbering.degrees):
        degree[position[numbering.ranks(index)]] = degrees.arrays()[0]
    return cut_chunks(degree)


def send_edges(
    runtime: Runtime, ranked: list[Ranked], arrangement: Arrangement, work: Place
) -> list[ShufflePartition]:
    """Those of each chunk, in input order. A source is now a position; a target is still a rank."""
    position, boundaries = arrangement
    shuffle = Shuffle.plan(work / "edges", len(ranked), len(boundaries) - 1)
    files = [piece.edges for piece in ranked]
    single = all(file.schema.field("values").type == pa.float32() for file in files)
    precision = np.float32 if single else np.float64
    calls = [
        Call((position, index, file, precision, boundaries, shuffle), [file.file])
        for index, file in enumerate(files)
    ]
    return shuffle.partitions(runtime, run_step(runtime, _send_edges, calls))


def send_points(
    runtime: Runtime,
    numbering: Numbering,
    preferences: list[float | Binned],
    arrangement: Arrangement,
    work: Place,
) -> list[ShufflePartition]:
    """Those of each chunk. `preferences` has an entry for each range of ids."""
    position, boundaries = arrangement
    shuffle = Shuffle.plan(work / "points", len(numbering.ids), len(boundaries) - 1)
    calls = [
        Call(
            (position, index, ids, numbering.ranks(index), preferences[index], boundaries, shuffle)
        )
        for index, ids in enumerate(numbering.ids)
    ]
    return shuffle.partitions(runtime, run_step(runtime, _send_points, calls))


def assemble_chunk(
    edge_partition: ShufflePartition,
    point_partition: ShufflePartition,
    position: Int32,
    numbering: Numbering,
    rule: Duplicates | None,
) -> Chunk:
    table = point_partition.read()
    positions = position.take(table["rank"].to_numpy())
    start = int(positions.min())
    table = table.take(inverse(positions - start))
    rank = table["rank"].to_numpy().copy()
    ids = table["id"]

    edges = Edges(*edge_partition.arrays())
    edges = edges._replace(sources=edges.sources - start)
    matrix = to_matrix(edges, len(rank), rule, lambda i, k: f"({ids[i]}, {numbering.id_of(k)})")
    matrix = read_only(matrix)
    degree, diagonal, _ = survey(matrix, rank, len(position))
    rows = take_edges(matrix, rank, np.arange(len(rank), dtype=np.int32), int(degree.sum()))
    sort_best_first(rows)
    rows = rows._replace(columns=looked_up(position, rows.columns))
    points = Points(rank, table["preference"].to_numpy(), diagonal)
    return Chunk(start, rows, points, ids)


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
