"""Short random walks on a network, and how far those of two points overlap.

The *walk* of a point is a row that says where a walker who starts there may be: points, named by
rank, with their chances. Only the likeliest `WIDTH` are kept, so the work for a point is bounded
whatever its degree.

A kernel that needs other points' walks gets them as `known`. `which` then has, for each entry of
its own rows, the row of `known` that belongs to that entry's point.
"""

import numpy as np

from sparseap.arrays import Float32, Float64, Int32, Int64
from sparseap.kernels.jit import allocating, kernel, subkernel
from sparseap.kernels.rows import Rows

WIDTH = 64
_SLOT_BITS = 13
"""Of a hash table that the `WIDTH` squared products of one row fill to half."""
_MOST_PASSES = 32


_EMPTY = -1
_FOR_TIES = 0x9E3779B1
_FOR_SLOTS = 0x85EBCA6B
"""They must differ, or all the points that win their ties would want the same slot."""


def room_for(n_rows: int) -> Rows:
    """For a kernel to fill. `filled` cuts off what is left over."""
    size = n_rows * WIDTH + 1
    indptr = np.zeros(n_rows + 1, np.int64)
    return Rows(indptr, np.empty(size, np.int32), np.empty(size, np.float32))


def filled(rows: Rows) -> Rows:
    return Rows(rows.indptr, rows.columns[: rows.indptr[-1]], rows.values[: rows.indptr[-1]])


@kernel
def first_step(network: Rows, own: Int32, keys: Int64, out: Rows) -> None:
    """`network` has weights up to 1, which each point's loop has too. `keys` holds any row."""
    indptr, columns, weights = network
    for i in range(len(own)):
        row = slice(indptr[i], indptr[i + 1])
        end = _keep_likeliest(columns[row], weights[row], keys, WIDTH - 1, out, out.indptr[i])
        out.columns[end] = own[i]
        out.values[end] = 1
        _close_row(out, i, end + 1)


@allocating
def next_step(steps: Rows, which: Int32, known: Rows, out: Rows) -> None:
    """One of the first `steps`, and then the walk of the point that it leads to."""
    table = np.full(1 << _SLOT_BITS, _EMPTY, np.int32)
    sums = np.zeros(1 << _SLOT_BITS, np.float32)
    slots = np.empty(1 << _SLOT_BITS, np.int32)
    targets = np.empty(1 << _SLOT_BITS, np.int32)
    chances = np.empty(1 << _SLOT_BITS, np.float32)
    keys = np.empty(1 << _SLOT_BITS, np.int64)
    starts, known_targets, known_chances = known
    for i in range(len(steps.indptr) - 1):
        size = 0
        for e in range(steps.indptr[i], steps.indptr[i + 1]):
            chance = steps.values[e]
            for f in range(starts[which[e]], starts[which[e] + 1]):
                slot = _slot_of(known_targets[f], table)
                slots[size] = slot
                size += table[slot] == _EMPTY
                table[slot] = known_targets[f]
                sums[slot] += chance * known_chances[f]
        for n in range(size):
            slot = slots[n]
            targets[n] = table[slot]
            chances[n] = sums[slot]
            table[slot] = _EMPTY
            sums[slot] = 0
        end = _keep_likeliest(targets[:size], chances[:size], keys, WIDTH, out, out.indptr[i])
        _close_row(out, i, end)


@allocating
def dot_products(rows: Rows, which: Int32, known: Rows) -> Float32:
    """For each entry: the product of its row with the known row of its point."""
    indptr, columns, values = rows
    starts, known_columns, known_values = known
    table = np.full(1 << _SLOT_BITS, _EMPTY, np.int32)
    own = np.zeros(1 << _SLOT_BITS, np.float32)
    slots = np.empty(WIDTH, np.uint32)
    found = np.empty(len(columns), np.float32)
    for i in range(len(indptr) - 1):
        for e in range(indptr[i], indptr[i + 1]):
            slots[e - indptr[i]] = slot = _slot_of(columns[e], table)
            table[slot] = columns[e]
            own[slot] = values[e]
        for e in range(indptr[i], indptr[i + 1]):
            total = np.float32(0)
            for f in range(starts[which[e]], starts[which[e] + 1]):
                total += own[_slot_of(known_columns[f], table)] * known_values[f]
            found[e] = total
        for slot in slots[: indptr[i + 1] - indptr[i]]:
            table[slot] = _EMPTY
            own[slot] = 0
    return found


@kernel
def total_overlap(rows: Rows, others: Rows) -> float:
    """Of each walk with the other one of its point. The search compiles to vector instructions."""
    total = 0.0
    for i in range(len(rows.indptr) - 1):
        first, last = others.indptr[i], others.indptr[i + 1]
        for e in range(rows.indptr[i], rows.indptr[i + 1]):
            found = 0
            for f in range(first, last):
                found += (f + 1) * (others.columns[f] == rows.columns[e])
            if found:
                total += np.sqrt(rows.values[e] * others.values[found - 1])
    return total


@subkernel
def _scrambled(point: int, odd: int) -> np.uint32:
    """One to one."""
    return np.uint32(point * odd & 0xFFFFFFFF)


@subkernel
def _slot_of(point: int, table: Int32) -> np.uint32:
    """The one that has it, or else an empty one. One test for both is seldom mispredicted."""
    slot = np.uint32(_scrambled(point, _FOR_SLOTS) >> 32 - _SLOT_BITS)
    while (table[slot] ^ point) * np.int64(table[slot] - _EMPTY):
        slot = np.uint32(slot + 1 & (1 << _SLOT_BITS) - 1)
    return slot


@subkernel
def _keep_likeliest(
    targets: Int32, chances: Float32, keys: Int64, most: int, out: Rows, end: int
) -> int:
    """Append them in their order, and return the new end.

    Ties go the same way in every row, so that rows which are alike stay alike. The least key to
    keep is found by bisection, whose counting has no branches and uses vector instructions.
    """
    size = len(targets)
    for n in range(size):
        bits = np.int64(np.float32(chances[n]).view(np.int32))
        keys[n] = bits << 32 | _scrambled(targets[n], _FOR_TIES)
    low = np.int64(1 << 32)  # A chance of 0 is none.
    high = np.int64(1 << 62)
    kept = size
    while kept > most:
        middle = low + (high - low) // 2
        above = 0
        for n in range(size):
            above += keys[n] >= middle
        if above >= most:
            low = middle
            kept = above
        else:
            high = middle
        if high - low == 1:
            break
    for n in range(size):
        out.columns[end] = targets[n]
        out.values[end] = chances[n]
        end += keys[n] >= low
    return end


@subkernel
def _close_row(out: Rows, i: int, end: int) -> None:
    """Its chances then add up to 1."""
    total = np.float32(0)
    for e in range(out.indptr[i], end):
        total += out.values[e]
    for e in range(out.indptr[i], end):
        out.values[e] /= total
    out.indptr[i + 1] = end


@kernel
def append_rows(source: Rows, which: Int32, out: Rows, first: int) -> None:
    """Copy the rows `which`, to be the rows of `out` from `first` on."""
    indptr, columns, values = source
    to_indptr, to_columns, to_values = out
    for n, i in enumerate(which):
        start = indptr[i]
        to = to_indptr[first + n]
        size = indptr[i + 1] - indptr[i]
        for e in range(size):
            to_columns[to + e] = columns[start + e]
            to_values[to + e] = values[start + e]
        to_indptr[first + n + 1] = to_indptr[first + n] + size


@kernel
def move_nodes(links: Rows, degree: Float64, group: Int64, volume: Float64, ties: Float64) -> None:
    """Move each node to the neighbouring group where it adds most modularity, until none moves.

    `volume` has the sum of the degrees in each group, and `ties` is zeroed.
    """
    indptr, columns, weights = links
    total = degree.sum()
    for _ in range(_MOST_PASSES):
        has_moved = False
        for i in range(len(group)):
            for e in range(indptr[i], indptr[i + 1]):
                ties[group[columns[e]]] += weights[e] * (columns[e] != i)
            best = home = group[i]
            volume[home] -= degree[i]
            highest = ties[home] - degree[i] * volume[home] / total
            for k in columns[indptr[i] : indptr[i + 1]]:
                gain = ties[group[k]] - degree[i] * volume[group[k]] / total
                if gain > highest:
                    best, highest = group[k], gain
            for k in columns[indptr[i] : indptr[i + 1]]:
                ties[group[k]] = 0
            group[i] = best
            volume[best] += degree[i]
            has_moved |= best != home
        if not has_moved:
            return
