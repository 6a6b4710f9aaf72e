"""Stores whose chunks can be made one at a time: from a model, from points, or from memory."""

import itertools
from collections.abc import Callable, Sequence

import pyarrow as pa
from threadpoolctl import threadpool_limits

from sparseap.arrays import Float64
from sparseap.io.documents import Checksum
from sparseap.io.files import Location
from sparseap.io.graph import Origin, Space
from sparseap.io.manifest import Manifest
from sparseap.io.matrix import Matrix
from sparseap.io.store_writer import Chunk, commit, write_chunk, write_forbidden
from sparseap.partition.boundaries import balance, count_chunks
from sparseap.runtime.base import Once, Runtime


def build(
    runtime: Runtime,
    store: Location,
    boundaries: Sequence[int],
    make_chunk: Callable[[int, int], Chunk] | Once[Callable[[int, int], Chunk]],
    space: Space | None = None,
    origin: Origin | None = None,
    forbidden: Sequence[Checksum] = (),
) -> None:
    """Fill and commit the new `store`, with a task for each run of points."""
    tasks = [
        (store, index, make_chunk, int(start), int(stop))
        for index, (start, stop) in enumerate(itertools.pairwise(boundaries))
    ]
    with threadpool_limits(1):  # The tasks are the threads.
        commit(store, runtime.run_tasks(_write, tasks), space, origin, forbidden)


def save(runtime: Runtime, graph: Matrix, store: Location, preference: Float64) -> None:
    """Fill and commit the new `store` with `graph` and its preferences, given in id order."""
    ids = graph.ids()

    def make_chunk(start: int, stop: int) -> Chunk:
        rows, points = graph.read(start, stop)
        points = points._replace(preference=preference[points.rank])
        return Chunk(start, rows, points, ids[points.rank])

    boundaries = balance(*graph.edge_profile(), count_chunks(graph.n_points, graph.n_edges))
    origin, pairs = graph.minus_infinities()
    forbidden = [write_forbidden(store, 0, pa.table(pairs))] if pairs else []
    build(runtime, store, boundaries.tolist(), make_chunk, None, origin, forbidden)


def _write(
    store: Location, index: int, make_chunk: Callable[[int, int], Chunk], start: int, stop: int
) -> Manifest:
    return write_chunk(store, index, make_chunk(start, stop))
