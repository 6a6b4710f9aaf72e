"""From an unsorted edge list to a store, by tasks that each hold a few million edges or ids.

Tasks pass their data on through files, and no process holds more than a few bytes for every point.
An input that is small enough takes the same steps with shelves in memory for files.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array
from sparseap.engine.ingest import memory
from sparseap.engine.ingest.assembling import deliver_edges, deliver_points, make_chunks
from sparseap.engine.ingest.numbering import Numbering, number_points
from sparseap.engine.ingest.ordering import Order, arrange, rank_edges
from sparseap.engine.ingest.scanning import Piece, scan
from sparseap.engine.ingest.twins import check_twins
from sparseap.io import pieces
from sparseap.io.documents import Checksum
from sparseap.io.files import Location
from sparseap.io.graph import Origin
from sparseap.io.held import HeldGraph
from sparseap.io.ids import TEXT
from sparseap.io.pieces import Binned, Place, Shelf
from sparseap.io.point_index import PointIndex
from sparseap.io.preferences import preferences_of
from sparseap.io.readers.edge_list import EdgeList
from sparseap.io.store_writer import Chunk, commit, write_chunk, write_forbidden
from sparseap.io.values import Listed
from sparseap.progress import report
from sparseap.runtime.base import Runtime

T = TypeVar("T")

ORDERED_IN_MEMORY = 1 << 21
"""So many points can be ordered in the memory that any other task of an import takes."""


def import_edges(
    runtime: Runtime,
    source: EdgeList,
    store: Location,
    work: Place,
    preference: float | Listed | None,
    *,
    first_order: bool = False,
) -> None:
    """Fill and commit the new `store`. `work` is an empty folder for the pieces.

    With `first_order`, the points are ordered as in the first release, whose checkpoints need that.
    For a large graph it takes ten times the memory for each point.
    """
    write = functools.partial(write_chunk, store)
    chunks, scanned = _import(runtime, source, write, work, preference, first_order)
    files = [piece.forbidden for piece in scanned if piece.forbidden]
    tasks = [(store, index, file, source.names) for index, file in enumerate(files)]
    forbids_absent = source.is_full and any(piece.has_minus_infinity for piece in scanned)
    origin = Origin(source.options.weights, forbids_absent=forbids_absent)
    commit(store, chunks, None, origin, runtime.run_tasks(_write_forbidden, tasks) if tasks else ())


def hold_edges(runtime: Runtime, source: EdgeList, first_order: bool) -> HeldGraph:
    """The same graph, without any file. The `runtime` must be this process."""
    chunks, _ = _import(runtime, source, _as_it_is, Shelf(), None, first_order)
    return HeldGraph(chunks, Origin(source.options.weights))


def _write_forbidden(store: Location, index: int, file: Binned, names: Any) -> Checksum:
    """With `names`, the file has their positions."""
    pairs = pa.table(file.read())
    if names is not None:
        ends = [names.take(column.cast(pa.int64())).cast(TEXT) for column in pairs.columns]
        pairs = pa.table(ends, pairs.column_names)
    return write_forbidden(store, index, pairs)


def _as_it_is(index: int, chunk: Chunk) -> Chunk:
    return chunk


def _import(
    runtime: Runtime,
    source: EdgeList,
    finish: Callable[[int, Chunk], T],
    work: Place,
    preference: float | Listed | None,
    first_order: bool,
) -> tuple[list[T], list[Piece]]:

    def streamed(n_points: int) -> bool:
        return n_points > ORDERED_IN_MEMORY and not first_order

    report(f"Reading {source.name}")
    declared = len(source.declared)
    memory.check_import(runtime.hosts, source, declared, streamed(declared))
    scanned = scan(runtime, source, work)
    numbering, answers = number_points(runtime, source, scanned, work)
    check_twins(runtime, numbering.ids, [piece.suspects for piece in scanned])
    n_points = numbering.n_points
    memory.check_import(runtime.hosts, source, n_points, streamed(n_points))
    preferences = _preferences(preference, numbering, work)

    report("Ordering the points")
    ranked = rank_edges(runtime, scanned, answers, numbering)
    order: Order = "streamed" if streamed(n_points) else "grouped"
    arrangement = arrange(runtime, ranked, numbering, work, "first" if first_order else order)

    report("Sorting the edges")
    edges = deliver_edges(runtime, ranked, arrangement, work)
    points = deliver_points(runtime, numbering, preferences, arrangement, work)
    rule = source.options.duplicates
    return make_chunks(runtime, finish, edges, points, numbering, arrangement, rule), scanned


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
        pieces.save(work / f"preferences-{index}", {"preference": values[numbering.ranks(index)]})
        for index in range(n_ranges)
    ]
