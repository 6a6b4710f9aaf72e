"""Sorting and selecting edges, and ordering points by cells of neighbours."""

import itertools

import numpy as np

from sparseap.arrays import Array, Bool, Float64, Floats, Int32, Int64
from sparseap.kernels.hashing import mix
from sparseap.kernels.jit import allocating, kernel, subkernel
from sparseap.kernels.rows import Rows
from sparseap.kernels.simd import prefetch

_AHEAD = 16
_BATCH = 1 << 14
_KEYS = 1 << 31
"""Half of them: a row's places are rounded up to a power of two, so it may take twice its share."""
_LARGEST = np.iinfo(np.int64).max
_SHIFTS = 16
"""Mending gives up after so many for each edge."""


def sort_best_first(rows: Rows) -> None:
    """Sort each row in place by falling value. Equal values keep their order.

    NumPy sorts 32-bit integers with vector instructions, twice as fast as a compiled radix sort.
    So each edge is packed into one: its row, the grade of its value, and its place in the row. Near
    ties that the grades do not order are sorted afterwards, or, if there are many, sorted the slow
    way.
    """
    indptr, columns, values = rows
    marks = np.append(np.arange(0, len(values), _BATCH), len(values))
    cuts = np.unique(np.searchsorted(indptr, marks))
    for first, last in itertools.pairwise(cuts.tolist()):
        starts = indptr[first : last + 1]
        edges = slice(starts[0], starts[-1])
        keys = np.empty(edges.stop - edges.start, np.uint32)
        _pack(starts, values, keys)
        keys.sort()
        if not _unpack(starts, keys, columns[edges].copy(), values[edges].copy(), columns, values):
            order = np.lexsort((-values[edges], np.repeat(starts[:-1], np.diff(starts))))
            columns[edges] = columns[edges][order]
            values[edges] = values[edges][order]


@subkernel
def _place_bits(length: int) -> int:
    bits = 0
    while 1 << bits < length:
        bits += 1
    return bits


@kernel
def _pack(starts: Int64, values: Floats, keys: Array) -> None:
    """A row has a range of keys in proportion to its length, so all have as many grades.

    The best values have the grade 0. The other grades are spread over the logarithm of the distance
    to the best, so that a filler such as -1e9 does not squeeze the rest together.
    """
    grades = _KEYS // len(keys)
    for i in range(len(starts) - 1):
        row = values[starts[i] : starts[i + 1]]
        best = -np.inf
        for e in range(len(row)):
            best = row[e] if row[e] > best else best
        nearest = _LARGEST
        farthest = 0
        for e in range(len(row)):
            gap = _logarithm(best - row[e])
            nearest = gap if 0 < gap < nearest else nearest
            farthest = gap if gap > farthest else farthest

        factor = (grades - 1) / (abs(farthest - nearest) + 1.0)
        place_bits = _place_bits(len(row))
        at = starts[i] - starts[0]
        for e in range(len(row)):
            gap = _logarithm(best - row[e])
            grade = 1 + np.int64((gap - nearest) * factor) if gap else 0
            grade = grade if grade < grades else grades - 1
            keys[at + e] = 2 * at * grades + (grade << place_bits | e)


@subkernel
def _logarithm(gap: float) -> int:
    """The bits of a positive float rise nearly as its logarithm does."""
    return np.float64(abs(gap)).view(np.int64)  # type: ignore[return-value]


@kernel
def _unpack(
    starts: Int64,
    keys: Array,
    old_columns: Int32,
    old_values: Floats,
    columns: Int32,
    values: Floats,
) -> bool:
    """Put the edges in the order of their keys, and say whether that could be made best first."""
    grades = _KEYS // len(keys)
    allowance = _SHIFTS * len(keys)
    for i in range(len(starts) - 1):
        start = starts[i]
        at = start - starts[0]
        places = (1 << _place_bits(starts[i + 1] - start)) - 1
        for e in range(starts[i + 1] - start):
            origin = at + (keys[at + e] - 2 * at * grades & places)
            to = start + e
            while to > start and values[to - 1] < old_values[origin] and allowance:
                columns[to] = columns[to - 1]
                values[to] = values[to - 1]
                to = to - 1
                allowance = allowance - 1
            columns[to] = old_columns[origin]
            values[to] = old_values[origin]
    return allowance > 0


def group_order(groups: Int32, n_groups: int) -> tuple[Int64, Int64]:
    """Counting sort: where each group starts, and the stable order that brings it together."""
    starts = np.zeros(n_groups + 2, np.int64)
    order = np.empty(len(groups), np.int64)
    _sort_into_groups(groups, starts, order)
    return starts[:-1], order


@kernel
def _sort_into_groups(groups: Int32, starts: Int64, order: Int64) -> None:
    for e in range(len(groups)):
        starts[groups[e] + 2] += 1
    for g in range(2, len(starts)):
        starts[g] += starts[g - 1]
    for e in range(len(groups)):
        order[starts[groups[e] + 1]] = e
        starts[groups[e] + 1] += 1


@kernel
def count_links(edges: Int32, wanted: Bool, counts: Int64) -> None:
    """Count both ends of each of the (2, n) `edges` whose target is wanted."""
    for e in range(edges.shape[1]):
        i = edges[0, e]
        k = edges[1, e]
        counts[i] += wanted[k]
        counts[k] += wanted[k]


@kernel
def place_links(edges: Int32, wanted: Bool, cursor: Int64, columns: Int32) -> None:
    """Add each edge that `count_links` counted to the rows of both its ends."""
    for e in range(edges.shape[1]):
        i = edges[0, e]
        k = edges[1, e]
        if wanted[k]:
            columns[cursor[i]] = k
            cursor[i] += 1
            columns[cursor[k]] = i
            cursor[k] += 1


DIGIT_BITS = 16


@subkernel
def _key(value: float) -> np.uint64:
    """An integer that sorts as the value does."""
    bits = np.float64(value).view(np.int64)
    return np.uint64(bits ^ (bits >> 63 | -(1 << 63)))


@subkernel
def _prefix(value: float, known: int) -> np.int64:
    """The first `known` bits of the key. It takes two shifts to keep none."""
    return np.int64(_key(value) >> np.uint64(1) >> np.uint64(63 - known))


@kernel
def count_digits(values: Floats, prefix: int, known: int, counts: Array) -> None:
    """One step of radix selection: add to `counts` a histogram of the keys' next digit.

    Only keys whose first `known` bits equal `prefix` are counted.
    """
    for value in values:
        if _prefix(value, known) == prefix:
            digit = _key(value) >> np.uint64(64 - DIGIT_BITS - known)
            counts[digit & np.uint64((1 << DIGIT_BITS) - 1)] += 1


@allocating
def with_prefix(values: Floats, first: int, last: int, known: int, most: int) -> Float64:
    """The values whose first `known` bits lie from `first` to `last`: `most` at the most."""
    found = np.empty(most)
    n = 0
    for value in values:
        if np.uint64(_prefix(value, known) - first) <= np.uint64(last - first) and n < most:
            found[n] = value
            n += 1
    return found[:n]


def value_of_key(key: int) -> float:
    """The float whose key this is."""
    bits = key ^ (1 << 63 if key >> 63 else (1 << 64) - 1)
    return float(np.uint64(bits).view(np.float64))


# Cells of a few dozen neighbouring points, grown from edges that are read a batch at a time.
#
# `edges` has the shape (2, edges). An edge counts only if its target is `wanted`.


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


@allocating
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


@allocating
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


@allocating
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
    last = len(columns) - 1
    for i in range(len(label)):
        best = label[i]
        most = np.int64(0)
        for e in range(indptr[i], indptr[i + 1]):
            prefetch(label, columns[min(e + 2 * _AHEAD, last)])
            prefetch(votes, label[columns[min(e + _AHEAD, last)]])
            other = label[columns[e]]
            votes[other] += 1
            merit = np.int64(votes[other]) << 32 | mix(turn, i, other)
            best = other if merit > most else best
            most = merit if merit > most else most
        for e in range(indptr[i], indptr[i + 1]):
            votes[label[columns[e]]] = 0
        label[i] = best
