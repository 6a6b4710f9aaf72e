"""From an unsorted edge list to a store, by tasks that each hold a few million edges.

Once the points are numbered:

1. Sample: draw a few edges per row from each piece.
2. Arrange: order the points by that sample, and cut them into chunks.
3. Bin: sort each piece by chunk.
4. Assemble: read a chunk's share of every piece, merge repeats, sort the rows and write them.
"""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Float64, Int32, Int64
from sparseap.engine.ingest.numbering import Numbering, number_points
from sparseap.io import pieces
from sparseap.io.edges import Edges, to_matrix, warn_one_way
from sparseap.io.files import Location
from sparseap.io.graph import Points
from sparseap.io.manifest import Manifest
from sparseap.io.preferences import Listed, per_point
from sparseap.io.readers.edge_list import EdgeList
from sparseap.io.store_writer import Chunk, commit, write_chunk
from sparseap.kernels.hashing import pair_lots
from sparseap.kernels.rows import read_only, renumber, survey, take_edges
from sparseap.kernels.sorting import group_order, sort_best_first
from sparseap.options import Duplicates
from sparseap.partition.boundaries import balance, count_chunks
from sparseap.partition.order import SAMPLE_PER_ROW, inverse, neighbors_together
from sparseap.progress import report
from sparseap.runtime.base import Runtime

_REVERSE_PROBES = 100_000


class _Sample(NamedTuple):
    drawn: Int32
    """(2, edges) sources and targets."""
    probes: Int32
    """The same, chosen so that an edge and its reverse are both in or both out."""


class _Layout(NamedTuple):
    order: Int32
    position: Int32
    boundaries: Int64
    one_way: bool


def import_edges(
    runtime: Runtime,
    source: EdgeList,
    store: Location,
    work: Location,
    preference: float | Listed | None,
) -> None:
    """Fill and commit the new `store`. `work` is an empty folder for the pieces."""
    task = runtime.task
    report(f"Reading {source.name}")
    numbering, n_pieces = number_points(runtime, source, work)
    preferences = task(_preferences, numbering, preference)
    runtime.gather([task(len, preferences)])

    report("Ordering the points")
    layout = task(_arrange, numbering, *(task(_sample, numbering, p) for p in range(n_pieces)))
    [(n_chunks, one_way)] = runtime.gather([task(_outline, layout)])
    if one_way:
        warn_one_way()

    report("Sorting the edges")
    binned = task(_listed, *(task(_bin, numbering, p, layout) for p in range(n_pieces)))
    rule = source.options.duplicates
    chunks = [
        task(_assemble, store, index, binned, numbering, preferences, layout, rule)
        for index in range(n_chunks)
    ]
    commit(store, runtime.gather(chunks))


def _preferences(numbering: Numbering, given: float | Listed | None) -> Float64:
    ids = numbering.ids
    return per_point(given, len(ids), lambda: ids.to_numpy(zero_copy_only=False))


def _sample(numbering: Numbering, piece: int) -> _Sample:
    sources, targets, _ = numbering.edges(piece)
    draw = np.random.default_rng(piece).random(len(sources), np.float32)
    drawn = draw * numbering.degree[sources] < SAMPLE_PER_ROW
    stride = 1 + int(numbering.degree.sum()) // _REVERSE_PROBES
    probed = pair_lots(sources, targets) < 2**32 // stride
    pairs = np.stack([sources, targets])
    off_diagonal = sources != targets
    return _Sample._make(pairs.compress(each & off_diagonal, axis=1) for each in (drawn, probed))


def _arrange(numbering: Numbering, *samples: _Sample) -> _Layout:
    n = len(numbering.degree)
    order = neighbors_together(n, [sample.drawn for sample in samples])
    edges_before = np.append(0, np.cumsum(numbering.degree[order]))
    boundaries = balance(np.arange(n + 1), edges_before, count_chunks(n, int(edges_before[-1])))
    a, b = np.hstack([sample.probes for sample in samples], dtype=np.int64)
    one_way = len(a) > 0 and not np.isin(a << 32 | b, b << 32 | a).any()
    return _Layout(order, inverse(order), boundaries, one_way)


def _outline(layout: _Layout) -> tuple[int, bool]:
    return len(layout.boundaries) - 1, layout.one_way


def _bin(numbering: Numbering, piece: int, layout: _Layout) -> pieces.Binned:
    """From here on, a source is a position in the store. A target is still a rank."""
    edges = numbering.edges(piece)
    edges = edges._replace(sources=layout.position.take(edges.sources))
    chunks = np.searchsorted(layout.boundaries[1:], edges.sources, side="right").astype(np.int32)
    starts, order = group_order(chunks, len(layout.boundaries) - 1)
    file = numbering.pieces[piece].file.with_suffix(".binned")
    return pieces.save(file, edges.where(order)._asdict(), starts)


def _listed(*binned: pieces.Binned) -> list[pieces.Binned]:
    return list(binned)


def _assemble(
    store: Location,
    index: int,
    binned: list[pieces.Binned],
    numbering: Numbering,
    preferences: Float64,
    layout: _Layout,
    rule: Duplicates | None,
) -> Manifest:
    start, stop = map(int, layout.boundaries[index : index + 2])
    rank = layout.order[start:stop]
    ids = numbering.ids
    edges = Edges.concatenate([Edges(*file.arrays(index)) for file in binned])
    edges = edges._replace(sources=edges.sources - start)
    matrix = to_matrix(edges, len(rank), rule, lambda i, k: f"({ids[rank[i]]}, {ids[k]})")

    matrix = read_only(matrix)
    degree, diagonal, _ = survey(matrix, rank, len(ids))
    rows = take_edges(matrix, rank, np.arange(len(rank), dtype=np.int32), int(degree.sum()))
    sort_best_first(rows)
    renumber(rows.columns, layout.position)
    points = Points(rank, preferences[rank], diagonal)
    return write_chunk(store, index, Chunk(start, rows, points, ids.take(rank)))
