"""From a network to similarities, by short walks. `kernels/walks.py` has the arithmetic.

Most members of a community have no edge to its centre, but walks from both soon go to the same
points. So the similarity of two points is how far their walks overlap, from 0 to 1: the sum over
all points j of the square root of (chance of j from one) x (chance of j from the other).

Each step has a task for each *band* of points, which writes their walks to a file. It fetches
the walks that it needs from the files of the step before, a bounded number at a time.
"""

import itertools
import math
import mmap
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Int32, Int64, inverse, sorted_distinct
from sparseap.errors import InputError
from sparseap.ingest.shuffle import Call
from sparseap.ingest.stores import Chunks
from sparseap.io.files import Location
from sparseap.io.graph import Origin, Points, Space, evenly
from sparseap.io.store import Chunk, Store
from sparseap.io.temporary import SharedNumbers, share
from sparseap.kernels import walks
from sparseap.kernels.hashing import number_keys
from sparseap.kernels.rows import Rows, some_rows, stacked_rows
from sparseap.kernels.sorting import sort_best_first
from sparseap.progress import report
from sparseap.runtime.host import Runtime

_LEAST_STEPS = 4
_MOST_STEPS = 9
"""Longer walks all end at the same few hubs."""

_SETTLED = 0.95
"""Walks go on until a step leaves them this similar to what they were, on average. They take longer
to spread over a large community."""
BAND_POINTS = 1 << 15
FETCHED_WALKS = 1 << 17


class _Walks(NamedTuple):
    """Those of all points, in the order of the store."""

    stem: Location
    boundaries: Int64

    def file(self, band: int) -> Location:
        return self.stem.with_suffix(f"-{band}")

    def save(self, band: int, rows: Rows) -> None:
        self.file(band).write(b"".join(array.data for array in rows))

    def band(self, band: int) -> Rows:
        """On a disk the file is mapped, so that only the walks that are used are read."""
        file = self.file(band)
        data: mmap.mmap | bytearray
        if file.is_local:
            with open(file.path, "rb") as stream:
                data = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY)
        else:
            data = bytearray(file.read())
        indptr = np.frombuffer(
            data, np.int64, self.boundaries[band + 1] - self.boundaries[band] + 1
        )
        size = indptr[-1]
        columns = np.frombuffer(data, np.int32, size, indptr.nbytes)
        return Rows(indptr, columns, np.frombuffer(data, np.float32, size, len(data) - 4 * size))

    def fetch(self, positions: Int32) -> tuple[Int32, Rows]:
        """For each of the `positions`, which of the returned rows is its walk."""
        which, firsts = number_keys(positions.astype(np.int64))
        order = np.argsort(positions[firsts]).astype(np.int32)
        wanted = positions[firsts][order]
        known = walks.room_for(len(wanted))
        cuts = np.searchsorted(wanted, self.boundaries)
        for band in np.flatnonzero(np.diff(cuts)).tolist():
            start, stop = cuts[band : band + 2]
            rows = wanted[start:stop] - np.int32(self.boundaries[band])
            walks.append_rows(self.band(band), rows, known, start)
        return inverse(order)[which], known


def walk_network(
    runtime: Runtime, network: Store, work: Location, steps: int | None
) -> tuple[Chunks, int]:
    """Also returns the `steps`, unless they were given. Each edge must have its reverse."""
    n = network.n_points
    boundaries = np.array(evenly(n, max(math.ceil(n / BAND_POINTS), min(n // 1000, 8))))
    bands = range(len(boundaries) - 1)
    [(rank, position)] = runtime.run_tasks(_share_orders, [(network, work)])

    walked = first = _Walks(work / "step-1", boundaries)
    runtime.run_tasks(_first_step, [(rank, network, first, band) for band in bands])
    for step in range(2, (steps or _MOST_STEPS) + 1):
        report(f"Walking the network: step {step}")
        longer = _Walks(work / f"step-{step}", boundaries)
        tasks = [(position, first, walked, longer, band) for band in bands]
        overlap = sum(runtime.run_tasks(_next_step, tasks)) / n
        for band in bands if walked is not first else ():
            walked.file(band).remove()
        walked = longer
        if not steps and step >= _LEAST_STEPS and overlap >= _SETTLED:
            break
    report("Comparing the walks")
    calls = [Call((position, network, walked, band)) for band in bands]
    return Chunks(
        runtime, _compare_walks, calls, Space(None, [], [0.0]), Origin(is_network=True)
    ), step


def _share_orders(network: Store, work: Location) -> list[SharedNumbers]:
    rank = network.column_at("rank", np.arange(network.n_points, dtype=np.int32)).to_numpy()
    return [share(rank, work / "rank"), share(inverse(rank), work / "position")]


def _first_step(rank: Int32, network: Store, first: _Walks, band: int) -> None:
    rows, points = network.read(*map(int, first.boundaries[band : band + 2]))
    degree = np.diff(rows.indptr)
    if len(negative := np.flatnonzero(rows.values < 0)):
        e = negative[0]
        ends = points.rank[np.searchsorted(rows.indptr, e, "right") - 1], rank[rows.columns[e]]
        one, other = network.ids()[list(ends)]
        raise InputError(
            f"the edge between {one} and {other} has the weight {rows.values[e]:.6g}, but "
            "`network=True` takes none below 0"
        )
    heaviest = np.repeat(rows.values[rows.indptr[:-1][degree > 0]], degree[degree > 0])
    shares = (rows.values / np.where(heaviest > 0, heaviest, 1)).astype(np.float32)
    scaled = Rows(rows.indptr, rank[rows.columns], shares)
    out = walks.room_for(len(degree))
    walks.first_step(scaled, points.rank, np.empty(degree.max(), np.int64), out)
    first.save(band, walks.filled(out))


def _next_step(position: Int32, first: _Walks, walked: _Walks, longer: _Walks, band: int) -> float:
    """Returns the sum of how far each walk overlaps what it was."""
    parts = []
    for steps in _batches(first.band(band)):
        out = walks.room_for(len(steps.indptr) - 1)
        walks.next_step(steps, *walked.fetch(position[steps.columns]), out)
        parts.append(walks.filled(out))
    longer.save(band, now := stacked_rows(parts))
    return walks.total_overlap(now, walked.band(band))


def _compare_walks(position: Int32, network: Store, walked: _Walks, band: int) -> Chunk:
    """A point gets an edge to each of those on its walk."""
    start, stop = map(int, walked.boundaries[band : band + 2])
    own = walked.band(band)
    overlaps = []
    for rows in _batches(own):
        which, known = walked.fetch(position[rows.columns])
        overlaps.append(walks.dot_products(_roots(rows), which, _roots(walks.filled(known))))
    values = np.minimum(np.concatenate(overlaps), 1)

    sources = np.repeat(np.arange(start, stop), np.diff(own.indptr))
    kept = np.flatnonzero((position[own.columns] != sources) & (values > 0))
    kept = kept[np.argsort(sources[kept] << 32 | own.columns[kept])]
    indptr = np.searchsorted(sources[kept], np.arange(start, stop + 1))
    edges = Rows(indptr, position[own.columns[kept]], values[kept])
    sort_best_first(edges)

    positions = np.arange(start, stop)
    rank, given = (network.column_at(name, positions).to_numpy() for name in ("rank", "preference"))
    points = Points(rank, given, np.ones(len(rank)))

    sample = values[kept][:: 1 + network.n_points // 1000].astype(float)
    return Chunk(start, edges, points, network.ids_at(positions), sample=sample)


def _roots(rows: Rows) -> Rows:
    return rows._replace(values=np.sqrt(rows.values))


def _batches(rows: Rows) -> Iterator[Rows]:
    """Runs of rows that refer to about `FETCHED_WALKS` points at most."""
    marks = np.arange(0, rows.indptr[-1], FETCHED_WALKS)
    cuts = sorted_distinct(np.append(np.searchsorted(rows.indptr, marks), len(rows.indptr) - 1))
    return (some_rows(rows, *run) for run in itertools.pairwise(cuts))
