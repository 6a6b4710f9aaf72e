"""The memory that each kind of work needs, and blocks to suit. See docs/reference/sizing.md."""

import math
from collections.abc import Sequence

import numpy as np

from sparseap.arrays import Int64
from sparseap.io import temporary
from sparseap.io.graph import Graph, balance, count_blocks, work
from sparseap.progress import report
from sparseap.runtime.blocks import Blocks, Plan
from sparseap.runtime.host import Host, Runtime
from sparseap.runtime.memory import (
    KERNEL_BYTES,
    PROCESS_BYTES,
    Demand,
    HostInfo,
    by_host,
    need_in_memory,
    place_blocks,
    refusal,
    require,
    this_process,
)

# In bytes. A slot is an edge that takes part in message passing, or padding.
_SLOT = 16
"""Its similarity and column, and its two messages, should it join the head."""
_POINT = 120
_UNPAGED_POINT = 40
_RUNNING_SLOT = 13
"""More while a thread works on its block: the entries of a checkpoint."""
_RUNNING_POINT = 60
_RESULT_POINT = 70
"""In the driver, if the result is to be in memory."""
_FEATURE = 40
"""Per number in a table of points, for the copies that a search of neighbours makes."""
_RESTRICTED_POINT = 600
"""Its edges to exemplars and to candidates."""
_RUNNING_FEATURE = 3
"""Per byte of a block's features, while a thread reads or sums them."""
_CONSTRAINED_POINT = 400
_CONSTRAINED_EDGE = 30
_PAIR = 16
"""Per edge that waits for transitive propagation."""
_IMPORTED_EDGE = 220
"""Per edge of the piece that a task of an import works on."""
_HELD_EDGE = 200
"""Per edge of an input that is imported in memory, and then clustered."""
_STREAMED_POINT = 12
_ORDERED_POINT = 130
"""Per point of an import, by whether its points are ordered in a stream or in memory."""

_MOST_HELD_PIECES = 16

_RUNNING_SHARE = 1 / 8
"""Where not all fits, blocks shrink until those that threads work on take this share of memory."""
SMALLEST_WORK = 1 << 19
"""But they keep this much."""


def load_blocks(runtime: Runtime, graph: Graph, count: int | None, whole_result: bool) -> Blocks:
    """`count` blocks, or as many as suit the hosts' threads and memory."""
    report(f"Loading {graph.n_edges:,} edges")
    runtime.survey()
    result = _RESULT_POINT * graph.n_points * whole_result
    driver = next((host for host in runtime.hosts if host.drives), None) or this_process(1)
    if result > driver.limit.room:
        raise refusal("the result", driver, result, remedy="have the command write it to a file")
    parts = count or _count_blocks(graph, runtime.threads)
    plan = _plan(graph, parts, result)
    total = work(graph.n_points, graph.n_edges)
    while not count and total >= 2 * parts * SMALLEST_WORK and _is_tight(runtime.hosts, plan.most):
        parts *= 2
        plan = _plan(graph, parts, result)
    return Blocks(runtime, graph, plan)


def require_slots(blocks: Blocks, slots: Int64, rows_needed: bool, rows_wanted: bool) -> bool:
    """Refuse messages that cannot fit. Returns whether the rows stay loaded while they pass.

    Rows that do not are read again to finish. Those that are only `rows_wanted` stay if they fit.
    """
    runtime = blocks.runtime
    graph = blocks.graph
    boundaries, _, most, _ = blocks.plan
    with_rows = _demand(graph, boundaries, slots, True, most.driver)
    keeps_rows = rows_needed or graph.in_memory or 4 * slots.sum() < graph.n_edges
    if rows_wanted and not keeps_rows:
        keeps_rows = _fits(runtime.hosts, runtime.placement, with_rows)
    runtime.require(_demand(graph, boundaries, slots, keeps_rows, most.driver), most)
    return bool(keeps_rows)


def run_needs(graph: Graph, threads: int) -> int:
    """To stay in the memory of one process, if every edge needs a slot."""
    parts = _count_blocks(graph, threads)
    most = _plan(graph, parts, _RESULT_POINT * graph.n_points).most
    return PROCESS_BYTES + need_in_memory(this_process(threads), range(len(most.held)), most)


def check_points(hosts: Sequence[HostInfo], n_numbers: int, remedy: str = "fewer points") -> None:
    """Every host holds all the features, a few times over."""
    require(hosts, "comparing the points", _FEATURE * n_numbers, remedy=remedy)


def check_constrained(runtime: Runtime, n_points: int, n_edges: int) -> None:
    """The driver searches for a clustering that meets the constraints."""
    driver = runtime.hosts if isinstance(runtime, Host) else [this_process(1)]
    need = _CONSTRAINED_POINT * n_points + _CONSTRAINED_EDGE * n_edges
    require(driver, "meeting the constraints", need, remedy="fewer points")


def check_components(
    hosts: Sequence[HostInfo], needs: list[int], largest: int, n_pairs: int
) -> None:
    """Any host may get the largest components, one for each of its threads."""
    what = f"a connected component of {largest:,} points"
    require(hosts, what, _PAIR * n_pairs // len(hosts), needs, "fewer positive pairs")


def check_import(
    hosts: Sequence[HostInfo], n_edges: int, symmetric: bool, n_points: int, streamed: bool
) -> None:
    """Any host may get the task that orders the points. `n_points` is 0 until it is known."""
    task = (1 + symmetric) * min(n_edges, temporary.PIECE_EDGES) * _IMPORTED_EDGE
    tasks = [task] * math.ceil(n_edges / temporary.PIECE_EDGES)
    points = n_points * (_STREAMED_POINT if streamed else _ORDERED_POINT)
    require(hosts, "the import", points, tasks, is_known=n_points > 0)


def import_fits_in_memory(host: HostInfo, n_edges: int) -> bool:
    """Whether its pieces, and then the graph, can do without files. Its size is only a guess."""
    is_small = n_edges <= _MOST_HELD_PIECES * temporary.PIECE_EDGES
    return is_small and n_edges * _HELD_EDGE <= host.limit.room / 2


def import_threads(host: HostInfo, edges_per_task: int) -> int:
    """As many as leave half of the room for the points."""
    return max(1, min(host.threads, int(host.limit.room / 2 / (edges_per_task * _IMPORTED_EDGE))))


def has_room_to_compile(host: HostInfo) -> bool:
    """For a second process, which must take neither the only core nor memory that matters."""
    return host.threads > 1 and host.limit.room > 10 * (PROCESS_BYTES + KERNEL_BYTES)


def _count_blocks(graph: Graph, threads: int) -> int:
    """A feature counts as much as an edge."""
    return count_blocks(graph.n_points, graph.n_edges + graph.feature_bytes // 4, threads)


def _plan(graph: Graph, parts: int, result: int) -> Plan:
    """Until the preferences are known, anything from none to all of the edges may need slots."""
    boundaries = balance(*graph.edge_profile, parts)
    edges = _edges(graph, boundaries)
    least = _demand(graph, boundaries, 0 * edges, True, result)
    most = _demand(graph, boundaries, edges, graph.in_memory, result)
    return Plan(boundaries, least, most, _POINT)


def _edges(graph: Graph, boundaries: Int64) -> Int64:
    return np.diff(np.interp(boundaries, *graph.edge_profile)).astype(np.int64)


def _demand(graph: Graph, boundaries: Int64, slots: Int64, with_rows: bool, result: int) -> Demand:
    points = np.diff(boundaries)
    rows = graph.edge_bytes * _edges(graph, boundaries)
    edges = rows + _SLOT * slots if with_rows else np.maximum(rows, _SLOT * slots)
    running = _RUNNING_SLOT * slots + _RUNNING_POINT * points
    if graph.feature_bytes:  # They are loaded for column generation, once the messages have gone.
        features = graph.feature_bytes * points // graph.n_points
        edges = np.maximum(edges, rows + features + _RESTRICTED_POINT * points)
        running = np.maximum(running, _RUNNING_FEATURE * features)
    return Demand(edges + _POINT * points, running, _UNPAGED_POINT * points, result)


def _fits(hosts: Sequence[HostInfo], placement: Sequence[int], demand: Demand) -> bool:
    placed = by_host(hosts, placement)
    return all(need_in_memory(host, blocks, demand) <= host.limit.room for host, blocks in placed)


def _is_tight(hosts: Sequence[HostInfo], demand: Demand) -> bool:
    if _fits(hosts, place_blocks(hosts, [None] * len(demand.held)), demand):
        return False
    largest = (demand.held + demand.running).max()
    return any(host.threads * largest > _RUNNING_SHARE * host.limit.room for host in hosts)
