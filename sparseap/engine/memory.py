"""The memory that a run needs, and the refusal to start without it. See docs/sizing.md."""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Array, Int64
from sparseap.errors import InputError
from sparseap.io.graph import Graph
from sparseap.partition.boundaries import balance, count_blocks
from sparseap.runtime.hosts import PROCESS_BYTES, Host, seat, this_process

# In bytes. A slot is an edge that takes part in message passing, or padding.
_LANE, _HEAD = 8, 8
"""Per slot: its similarity and column, and its two messages, should it join the head."""
_SLOT_IN_TASK = 13
"""A running task makes a checkpoint's entries or, on a cluster, a second head."""
_POINT, _COLUMN, _IN_TASK = 70, 50, 60
"""Per point and per column of a block, and per column again while a task works on it."""
_RESULT = 100
"""Per point, in the driver."""
_THREAD, _COMPILER = 60 << 20, 100 << 20

_IMPORTED_EDGE, _IMPORTED_POINT, _ID_COPIES = 220, 130, 3
"""An import: per edge of a running task's piece, per point, and how often it holds the ids."""
_FEATURE = 40
"""Per number in a table of points, for the copies that a search of neighbours makes."""
_PAIR = 16
"""Per edge that waits for transitive propagation."""


class MemoryShortageError(InputError):
    """The run would not fit."""


class Sizes(NamedTuple):
    """Of each block."""

    points: Int64
    columns: Int64
    edges: Int64
    slots: Int64


def keeps_rows(graph: Graph, slots: int) -> bool:
    """Whether the rows stay loaded while messages pass, rather than being read again to finish."""
    return graph.in_memory or 4 * slots < graph.n_edges


def plan_blocks(hosts: Sequence[Host], graph: Graph, count: int | None) -> Int64:
    """The boundaries of `count` blocks, or of as many as suit the hosts' threads and memory.

    Until the preferences are known, anything from none to all of the edges may need slots.
    """
    if not any(host.drives for host in hosts):
        client = this_process(1, None)
        need = _RESULT * graph.n_points
        if need > client.limit.room:
            raise _refusal("the result", client, need)
    profile = graph.edge_profile()
    usual = count_blocks(graph.n_points, graph.n_edges, sum(host.threads for host in hosts))
    for each in [count] if count else [usual, 2 * usual, 4 * usual]:
        boundaries = balance(*profile, each)
        most = _sizes(boundaries, profile)
        if _shortage(hosts, graph, most) is None:
            return boundaries
    if short := _shortage(hosts, graph, most._replace(slots=0 * most.slots)):
        need = _needs(hosts, graph, most)[hosts.index(short[0])]
        raise _refusal("the run", short[0], short[1], need)
    return boundaries


def check_run(hosts: Sequence[Host], graph: Graph, sizes: Sizes, with_rows: bool = False) -> None:
    if short := _shortage(hosts, graph, sizes, with_rows):
        raise _refusal("the run", *short)


def fits_with_rows(hosts: Sequence[Host], graph: Graph, sizes: Sizes) -> bool:
    """Whether the rows could stay loaded all the same."""
    return _shortage(hosts, graph, sizes, with_rows=True) is None


def check_import(
    hosts: Sequence[Host], n_pieces: int, piece_edges: int, points: int = 0, id_bytes: int = 0
) -> None:
    """Any host may get the tasks that hold a few numbers for every point."""
    for host in hosts:
        need = _COMPILER + min(host.threads, n_pieces) * piece_edges * _IMPORTED_EDGE
        need += points * _IMPORTED_POINT + id_bytes * _ID_COPIES
        if need > host.limit.room:
            raise _refusal("the import", host, need, None if points else math.inf)


def check_points(hosts: Sequence[Host], n_numbers: int) -> None:
    """Every host holds all the features, a few times over."""
    for host in hosts:
        if (need := _COMPILER + _FEATURE * n_numbers) > host.limit.room:
            raise _refusal("comparing the points", host, need)


def check_components(hosts: Sequence[Host], needs: list[int], largest: int, n_pairs: int) -> None:
    """Any host may get the largest components, one for each of its threads."""
    for host in hosts:
        need = _COMPILER + _PAIR * n_pairs // len(hosts) + sum(heapq.nlargest(host.threads, needs))
        if need > host.limit.room:
            what = f"a connected component of {largest:,} points"
            raise _refusal(what, host, need, remedy="fewer positive pairs")


def import_threads(host: Host, piece_edges: int) -> int:
    """As many as leave half of the room for the points."""
    return max(1, min(host.threads, int(host.limit.room / 2 / (piece_edges * _IMPORTED_EDGE))))


def run_needs(graph: Graph, threads: int) -> int:
    """In one process, if every edge needs a slot and few columns cross a boundary."""
    profile = graph.edge_profile()
    boundaries = balance(*profile, count_blocks(graph.n_points, graph.n_edges, threads))
    return (
        PROCESS_BYTES + _needs([this_process(threads, None)], graph, _sizes(boundaries, profile))[0]
    )


def _sizes(boundaries: Int64, profile: tuple[Int64, Int64]) -> Sizes:
    points = np.diff(boundaries)
    edges = np.diff(np.interp(boundaries, *profile)).astype(np.int64)
    return Sizes(points, points, edges, edges)


def _needs(hosts: Sequence[Host], graph: Graph, sizes: Sizes, with_rows: bool = False) -> list[int]:
    rows = graph.edge_bytes * sizes.edges
    lanes = (_LANE + _HEAD) * sizes.slots
    with_rows = with_rows or keeps_rows(graph, sizes.slots.sum())
    edges = rows + lanes if with_rows else np.maximum(rows, lanes)
    held = edges + _POINT * sizes.points + _COLUMN * sizes.columns
    running: Array = _THREAD + _SLOT_IN_TASK * sizes.slots + _IN_TASK * sizes.columns
    seating = np.array(seat(hosts, len(held)))
    return [
        int(
            held[seating == index].sum() + np.sort(running[seating == index])[-host.threads :].sum()
        )
        + _COMPILER
        + _RESULT * graph.n_points * host.drives
        for index, host in enumerate(hosts)
    ]


def _shortage(
    hosts: Sequence[Host], graph: Graph, sizes: Sizes, with_rows: bool = False
) -> tuple[Host, int] | None:
    needs = zip(hosts, _needs(hosts, graph, sizes, with_rows), strict=True)
    return next(((host, need) for host, need in needs if need > host.limit.room), None)


def _refusal(
    what: str, host: Host, least: float, most: float | None = None, remedy: str = "more workers"
) -> MemoryShortageError:
    """The need is stated as the size that the host's limit would have to have."""
    limit = host.limit
    need = _text(limit.size_for(least))
    if most == math.inf:
        need = f"at least {need}"
    elif most is not None and most > 1.05 * least:
        need = f"{need} to {_text(limit.size_for(most))}"
    where = f"the worker {host.name}" if "://" in host.name else host.name
    return MemoryShortageError(
        f"not enough memory: {what} needs {need} in {where}, but {limit.name} is "
        f"{_text(limit.size)}; use more memory or {remedy}"
    )


def _text(size: float) -> str:
    """Rounded up, so that a limit of this size is enough."""
    megabytes = math.ceil(size / 1e6)
    return f"{math.ceil(megabytes / 100) / 10:,} GB" if megabytes >= 10_000 else f"{megabytes} MB"
