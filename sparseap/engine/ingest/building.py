"""Stores whose chunks can be made one at a time: from a model, from points, or from memory."""

import itertools
from collections.abc import Callable, Sequence

from threadpoolctl import threadpool_limits

from sparseap.arrays import Float64
from sparseap.io.files import Location
from sparseap.io.graph import Graph, Space
from sparseap.io.manifest import Manifest
from sparseap.io.store_writer import Chunk, commit, write_chunk
from sparseap.partition.boundaries import balance, count_chunks
from sparseap.runtime.base import Once, Runtime


def build(
    runtime: Runtime,
    store: Location,
    boundaries: Sequence[int],
    make_chunk: Callable[[int, int], Chunk] | Once[Callable[[int, int], Chunk]],
    space: Space | None = None,
) -> None:
    """Fill and commit the new `store`, with a task for each run of points."""
    tasks = [
        (store, index, make_chunk, int(start), int(stop))
        for index, (start, stop) in enumerate(itertools.pairwise(boundaries))
    ]
    with threadpool_limits(1):  # The tasks are the threads.
        commit(store, runtime.run_tasks(_write, tasks), space)


def save(runtime: Runtime, graph: Graph, store: Location, preference: Float64) -> None:
    """Fill and commit the new `store` with `graph` and its preferences, given in id order."""
    ids = graph.ids()

    def make_chunk(start: int, stop: int) -> Chunk:
        rows, points = graph.read(start, stop)
        points = points._replace(preference=preference[points.rank])
        return Chunk(start, rows, points, ids[points.rank])

    boundaries = balance(*graph.edge_profile(), count_chunks(graph.n_points, graph.n_edges))
    build(runtime, store, boundaries.tolist(), make_chunk)


def _write(
    store: Location, index: int, make_chunk: Callable[[int, int], Chunk], start: int, stop: int
) -> Manifest:
    return write_chunk(store, index, make_chunk(start, stop))
