"""Putting the points in order by a sample of the edges, and cutting them into chunks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from sparseap.arrays import Bool, Int32, Int64, looked_up
from sparseap.engine.ingest.numbering import Answers, Numbering
from sparseap.engine.ingest.scanning import Piece
from sparseap.engine.ingest.tasks import Call, Lookup, run_step
from sparseap.io import pieces
from sparseap.io.edges import Edges, warn_one_way
from sparseap.io.pieces import Binned, Place
from sparseap.kernels.hashing import pair_lots
from sparseap.partition.boundaries import cut_chunks
from sparseap.partition.order import (
    SAMPLE_PER_ROW,
    grouped_positions,
    inverse,
    neighbors_together,
    streamed_positions,
)
from sparseap.runtime.base import Runtime

Order = Literal["first", "grouped", "streamed"]
"""The first is that of the first release."""

_REVERSE_PROBES = 100_000


class Ranked(NamedTuple):
    """A piece whose sources and targets are ranks."""

    edges: Binned
    sample: Binned
    """A few edges of each row."""


class Arrangement(NamedTuple):
    position: Lookup
    """In the store, by rank."""
    boundaries: Int64
    """Of the chunks."""


@dataclass(frozen=True)
class _Samples:
    """Read anew in each pass."""

    files: list[Binned]

    def __iter__(self) -> Iterator[Int32]:
        return (np.stack(file.arrays()) for file in self.files)


def rank_edges(
    runtime: Runtime, scanned: list[Piece], answers: list[Answers], numbering: Numbering
) -> list[Ranked]:
    """Warns if no edge seems to have its reverse."""
    stride = 1 + sum(piece.n_edges for piece in scanned) // _REVERSE_PROBES
    calls = [
        Call(
            (index, piece.edges, answer, numbering.starts, stride),
            [piece.edges.file, *answer.files],
        )
        for index, (piece, answer) in enumerate(zip(scanned, answers, strict=True))
    ]
    ranked, probes = zip(*run_step(runtime, _rank, calls), strict=True)
    a, b = np.hstack(probes, dtype=np.int64)
    if len(a) and not np.isin(a << 32 | b, b << 32 | a).any():
        warn_one_way()
    return list(ranked)


def arrange(
    runtime: Runtime, ranked: list[Ranked], numbering: Numbering, work: Place, order: Order
) -> Arrangement:
    samples = [piece.sample for piece in ranked]
    call = Call((samples, numbering, work / "position", order), [each.file for each in samples])
    [arrangement] = run_step(runtime, _arrange, [call])
    return arrangement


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
        pieces.save(file.file.with_suffix(".ranked"), edges._asdict()),
        pieces.save(file.file.with_suffix(".sample"), {"source": sample[0], "target": sample[1]}),
    )
    return ranked, _pairs(edges, probed)


def _pairs(edges: Edges, wanted: Bool) -> Int32:
    """(2, edges), without the diagonal."""
    which = np.flatnonzero(wanted & (edges.sources != edges.targets))
    return np.stack([edges.sources.take(which), edges.targets.take(which)])


def _arrange(samples: list[Binned], numbering: Numbering, file: Place, order: Order) -> Arrangement:
    n = numbering.n_points
    if order == "streamed":
        position = streamed_positions(n, _Samples(samples))
    elif order == "grouped":
        position = grouped_positions(n, list(_Samples(samples)))
    else:
        position = inverse(neighbors_together(n, list(_Samples(samples))))
    lookup = Lookup.save(file, position)
    degree = np.empty(n, np.int32)
    for index, degrees in enumerate(numbering.degrees):
        degree[position[numbering.ranks(index)]] = degrees.arrays()[0]
    return Arrangement(lookup, cut_chunks(degree))
