"""The memory that an import needs, and whether hosts have it. See docs/reference/sizing.md."""

import math
from collections.abc import Sequence

from sparseap.io import pieces
from sparseap.io.readers.edge_list import EdgeList
from sparseap.runtime.memory import KERNEL_BYTES, HostInfo, refusal

# In bytes.
_EDGE = 220
"""Per edge of a running task's piece."""
_HELD_EDGE = 200
"""Per edge of an input that is held whole, and then clustered."""
_STREAMED_POINT = 12
_POINT_IN_MEMORY = 130
"""Per point, by how the points are ordered."""

_MOST_HELD_PIECES = 16


def check_import(
    hosts: Sequence[HostInfo], source: EdgeList, n_points: int, streamed: bool
) -> None:
    """Any host may get the task that orders the points. `n_points` is 0 until it is known."""
    size = sum(part.size for part in source.parts) + len(source.declared)
    n_pieces = math.ceil(size / pieces.PIECE_EDGES)
    task = _task_bytes(min(size, pieces.PIECE_EDGES), source.options.symmetric)
    points = n_points * (_STREAMED_POINT if streamed else _POINT_IN_MEMORY)
    for host in hosts:
        need = KERNEL_BYTES + min(host.threads, n_pieces) * task + points
        if need > host.limit.room:
            raise refusal("the import", host, need, 0 if n_points else math.inf)


def fits_in_memory(host: HostInfo, source: EdgeList) -> bool:
    """Whether its pieces, and then the graph, can do without files. Its size is only a guess."""
    size = sum(part.size for part in source.all_parts()) * (1 + source.options.symmetric)
    return (
        size <= _MOST_HELD_PIECES * pieces.PIECE_EDGES and size * _HELD_EDGE <= host.limit.room / 2
    )


def import_threads(host: HostInfo, symmetric: bool) -> int:
    """As many as leave half of the room for the points."""
    affordable = int(host.limit.room / 2 / _task_bytes(pieces.PIECE_EDGES, symmetric))
    return max(1, min(host.threads, affordable))


def _task_bytes(edges: int, symmetric: bool) -> int:
    return (1 + symmetric) * edges * _EDGE
