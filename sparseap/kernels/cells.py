"""Cells of a few dozen neighbouring points, grown from edges that are read a batch at a time.

`edges` has the shape (2, edges). An edge counts only if its target is `wanted`.
"""

import numpy as np

from sparseap.arrays import Bool, Int32, Int64
from sparseap.kernels.hashing import mix
from sparseap.kernels.jit import kernel, subkernel


@subkernel
def _root(parent: Int32, point: int) -> int:
    while parent[point] >= 0:
        point = parent[point]
    return point


@kernel
def join_cells(edges: Int32, wanted: Bool, parent: Int32, largest: int, linked: Bool) -> None:
    """Union by size, up to cells of `largest` points. A root's `parent` is minus its size.

    Where an edge is left between two cells, their roots are marked as `linked`.
    """
    for e in range(edges.shape[1]):
        if not wanted[edges[1, e]]:
            continue
        a = _root(parent, edges[0, e])
        b = _root(parent, edges[1, e])
        if a == b:
            continue
        if -parent[a] - parent[b] > largest:
            linked[a] = True
            linked[b] = True
            continue
        large = a if parent[a] <= parent[b] else b
        small = a + b - large
        parent[large] += parent[small]
        parent[small] = large
        linked[large] |= linked[small]
        linked[small] = False


@kernel
def number_cells(parent: Int32, linked: Bool) -> None:
    """Replace each point's parent by the number of its cell. Linked cells come first."""
    next_linked = 0
    next_alone = np.count_nonzero(linked)
    for i in range(len(parent)):
        if linked[i]:
            parent[i] = ~next_linked
            next_linked += 1
        elif parent[i] < 0:
            parent[i] = ~next_alone
            next_alone += 1
    for i in range(len(parent)):
        parent[i] = parent[_root(parent, i)]
    for i in range(len(parent)):
        parent[i] = ~parent[i]


@kernel
def note_neighbors(edges: Int32, wanted: Bool, cell: Int32, neighbors: Int32) -> None:
    """Fill each cell's row of `neighbors`, which starts as -1, with the first that it meets."""
    for e in range(edges.shape[1]):
        a = cell[edges[0, e]]
        b = cell[edges[1, e]]
        if a != b and wanted[edges[1, e]]:
            for slot in range(neighbors.shape[1]):
                if neighbors[a, slot] < 0 or neighbors[a, slot] == b:
                    neighbors[a, slot] = b
                    break


@kernel
def breadth_first(indptr: Int64, columns: Int32, starts: Int32) -> Int32:
    """Every vertex. A component is searched from the first of `starts` that lies in it."""
    order = np.empty(len(starts), np.int32)
    seen = np.zeros(len(starts), np.bool_)
    searched = 0
    found = 0
    for start in starts:
        if not seen[start]:
            seen[start] = True
            order[found] = start
            found += 1
        while searched < found:
            i = order[searched]
            searched += 1
            for k in columns[indptr[i] : indptr[i + 1]]:
                if not seen[k]:
                    seen[k] = True
                    order[found] = k
                    found += 1
    return order


@kernel
def pull_together(edges: Int32, wanted: Bool, place: Int32, share: float) -> None:
    """Move both ends of each edge towards the other, by a share of the distance between them."""
    for e in range(edges.shape[1]):
        i = edges[0, e]
        k = edges[1, e]
        step = round(wanted[k] * share * (place[k] - place[i]))
        place[i] += step
        place[k] -= step


@kernel
def line_up(place: Int32) -> None:
    """Counting sort in place: from places below their number, which may repeat, to positions."""
    cursor = np.zeros(len(place) + 1, np.int32)
    for each in place:
        cursor[each + 1] += 1
    for at in range(len(place)):
        cursor[at + 1] += cursor[at]
    for i, each in enumerate(place):
        place[i] = cursor[each]
        cursor[each] += 1


@kernel
def follow_the_crowd(indptr: Int64, columns: Int32, label: Int32, votes: Int32, turn: int) -> None:
    """A pass of label propagation (Raghavan et al. 2007): take the commonest label around.

    `votes` is zeroed scratch with an entry for each point. Ties go by a hash, so that small groups
    go on merging.
    """
    for i in range(len(label)):
        best = label[i]
        most = np.int64(0)
        for e in range(indptr[i], indptr[i + 1]):
            other = label[columns[e]]
            votes[other] += 1
            merit = np.int64(votes[other]) << 32 | mix(turn, i, other)
            best = other if merit > most else best
            most = merit if merit > most else most
        for e in range(indptr[i], indptr[i + 1]):
            votes[label[columns[e]]] = 0
        label[i] = best
