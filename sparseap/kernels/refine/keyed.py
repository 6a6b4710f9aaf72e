"""Values that belong to a column and a key, of which each column has only a few."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Int32, Int64
from sparseap.kernels.jit import kernel, subkernel
from sparseap.kernels.sorting import group_order


class Keyed(NamedTuple):
    column: Int32
    key: Int32
    total: Int64
    """Summed over the entries of one column and key."""
    peak: Int64
    """The maximum over them."""

    def part(self, start: int, stop: int) -> "Keyed":
        return Keyed._make(array[start:stop] for array in self)


@subkernel
def empty_keyed(size: int) -> Keyed:
    return Keyed(
        np.empty(size, np.int32),
        np.empty(size, np.int32),
        np.empty(size, np.int64),
        np.empty(size, np.int64),
    )


@subkernel
def trimmed(entries: Keyed, size: int) -> Keyed:
    column, key, total, peak = entries
    return Keyed(column[:size], key[:size], total[:size], peak[:size])


@kernel
def merge(entries: Keyed, n_columns: int, n_keys: int) -> Keyed:
    """One entry for each column and key, sorted by column."""
    starts, order = group_order(entries.column, n_columns)
    merged = empty_keyed(len(order))
    column, key, total, peak = merged
    # A sparse set (Briggs & Torczon 1993): a place counts only if it points back, so the table
    # needs no clearing, and only the pages of keys that occur are touched.
    place = np.empty(n_keys, np.int64)
    size = 0
    for k in range(n_columns):
        first = size
        for e in order[starts[k] : starts[k + 1]]:
            at = place[entries.key[e]]
            if first <= at < size and key[at] == entries.key[e]:
                total[at] += entries.total[e]
                peak[at] = max(peak[at], entries.peak[e])
            else:
                place[entries.key[e]] = size
                column[size] = k
                key[size] = entries.key[e]
                total[size] = entries.total[e]
                peak[size] = entries.peak[e]
                size += 1
    return trimmed(merged, size)
