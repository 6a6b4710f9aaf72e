"""Sorting and selection over edges."""

import itertools

import numpy as np

from sparseap.arrays import Array, Bool, Float64, Floats, Int32, Int64
from sparseap.kernels.jit import kernel, subkernel
from sparseap.kernels.rows import Rows, some_rows

_BATCH = 1 << 14


def sort_best_first(rows: Rows) -> None:
    """Sort each row in place by falling value. Equal values keep their order.

    NumPy sorts 64-bit integers with vector instructions, ten times as fast as a compiled merge
    sort of pairs. So each edge is packed into one integer: its row, the leading bits of its value,
    and its place in the row. Near ties that those bits do not order are mended afterwards, or, if
    there are many, sorted the slow way.
    """
    indptr, _, values = rows
    marks = np.append(np.arange(0, len(values), _BATCH), len(values))
    cuts = np.unique(np.searchsorted(indptr, marks))
    for first, last in itertools.pairwise(cuts):
        batch = some_rows(rows, first, last)
        lengths = np.diff(batch.indptr)
        place_bits = int(lengths.max(initial=0)).bit_length()
        keys = _pack(batch, len(lengths).bit_length(), place_bits)
        keys.sort()
        if not _unpack(batch, keys, place_bits):
            order = np.lexsort((-batch.values, np.repeat(np.arange(len(lengths)), lengths)))
            batch.columns[:] = batch.columns[order]
            batch.values[:] = batch.values[order]


@kernel
def _pack(rows: Rows, row_bits: int, place_bits: int) -> Int64:
    indptr, _, values = rows
    keys = np.empty(len(values), np.int64)
    for i in range(len(indptr) - 1):
        best = -np.inf
        for e in range(indptr[i], indptr[i + 1]):
            best = max(best, values[e])
        for e in range(indptr[i], indptr[i + 1]):
            # The bits of a float that is not negative sort as the float does.
            leading = np.float64(abs(best - values[e])).view(np.int64) >> row_bits + place_bits
            keys[e] = i << 63 - row_bits | leading << place_bits | e - indptr[i]
    return keys


@kernel
def _unpack(rows: Rows, keys: Int64, place_bits: int) -> bool:
    """Put the edges in the order of their keys, and say whether that could be made best first."""
    indptr, columns, values = rows
    old_columns = columns.copy()
    old_values = values.copy()
    allowance = 8 * len(values)
    for i in range(len(indptr) - 1):
        start = indptr[i]
        for e in range(start, indptr[i + 1]):
            origin = start + (keys[e] & (1 << place_bits) - 1)
            to = e
            while to > start and values[to - 1] < old_values[origin] and allowance:
                columns[to] = columns[to - 1]
                values[to] = values[to - 1]
                to = to - 1
                allowance = allowance - 1
            columns[to] = old_columns[origin]
            values[to] = old_values[origin]
    return allowance > 0


@kernel
def group_order(groups: Int32, n_groups: int) -> tuple[Int64, Int64]:
    """Counting sort: where each group starts, and the stable order that brings it together."""
    starts = np.zeros(n_groups + 2, np.int64)
    for group in groups:
        starts[group + 2] += 1
    for g in range(n_groups):
        starts[g + 2] += starts[g + 1]
    order = np.empty(len(groups), np.int64)
    for e, group in enumerate(groups):
        order[starts[group + 1]] = e
        starts[group + 1] += 1
    return starts[:-1], order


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
            columns[cursor[k]] = i
            cursor[i] += 1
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


@kernel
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
