"""Values that belong to a column and a key, of which each column has only a few."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Int32, Int64
from sparseap.kernels.jit import kernel, subkernel
from sparseap.kernels.moves import TwoBest, edge_cost, own_cost
from sparseap.kernels.rows import AHEAD, Costs, Rows, fetch_row
from sparseap.kernels.sorting import group_order

MOST_DROPS = 4
FORBIDDEN = -(2**62)
"""The gain of dropping a fixed exemplar, or of adding a forbidden point."""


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
def merge(entries: Keyed, n_columns: int) -> Keyed:
    """One entry for each column and key, sorted by column."""
    starts, order = group_order(entries.column, n_columns)
    merged = empty_keyed(len(order))
    column, key, total, peak = merged
    # A hash table of places. Those of earlier columns count as empty, so it needs no clearing.
    n_slots = 1024
    for k in range(n_columns):
        while n_slots < 2 * (starts[k + 1] - starts[k]):
            n_slots *= 2
    place = np.full(n_slots, -1, np.int64)
    size = 0
    for k in range(n_columns):
        first = size
        for e in order[starts[k] : starts[k + 1]]:
            slot = np.int64(entries.key[e]) * 0x9E3779B1 >> 16 & n_slots - 1
            while place[slot] >= first and key[place[slot]] != entries.key[e]:
                slot = slot + 1 & n_slots - 1
            at = place[slot]
            if at >= first:
                total[at] += entries.total[e]
                peak[at] = max(peak[at], entries.peak[e])
            else:
                place[slot] = size
                column[size] = k
                key[size] = entries.key[e]
                total[size] = entries.total[e]
                peak[size] = entries.peak[e]
                size += 1
    return trimmed(merged, size)


# The moves of local search: add a candidate, drop an exemplar, or add one and drop some nearby.
#
# `moves.tally` gives the gain of each add and each drop alone. A row that has to leave a dropped
# exemplar may prefer the added candidate to its second choice, so the two together gain more, by a
# relief (Resende & Werneck 2007):
#
#     gain(add k, drop j) = gain(add k) + gain(drop j) + relief(k, j)
#
# That is exact. With several drops it is a promise that can break: their rows may rely on each
# other.


class Moves(NamedTuple):
    """Points are named by their rank, and -1 is none."""

    gain: Int64
    added: Int32
    dropped: Int32
    """(moves, MOST_DROPS)"""
    home: Int32
    """The cluster that the added point leaves, or else the one that the dropped point joins."""


@kernel
def reliefs(
    rows: Rows, costs: Costs, exemplar: Bool, two_best: TwoBest, move_gains: Int64
) -> Keyed:
    """For each candidate and exemplar: these rows' relief as total, and the drop's gain as peak.

    `move_gains` has each column's gain and its own cost. A relief is left out if the swap would
    lose, and do worse than the add alone, even if it spared the cluster's other rows all of their
    loss.
    """
    indptr, columns, values = rows
    fixed = costs.fixed
    rank = costs.rank
    scale = costs.scale
    resolution = costs.resolution
    first, _, first_cost, second_cost = two_best
    n = len(fixed)
    n_columns = len(exemplar)
    cluster = np.full(n, n_columns, np.int32)
    for i in range(n):
        j = i if exemplar[i] else first[i]
        if j >= 0 and move_gains[j, 0] != FORBIDDEN:
            cluster[i] = j
    starts, members = group_order(cluster, n_columns + 1)

    found = empty_keyed(len(columns) + n)
    size = 0
    relief = np.zeros(n_columns, np.int64)
    touched = np.empty(n_columns + 1, np.int32)
    for j in range(n_columns):
        loss = count = 0
        for m in range(starts[j], starts[j + 1]):
            fetch_row(indptr, columns, values, members[min(m + AHEAD, n - 1)])
            i = members[m]
            paid, limit = (0, first_cost[i]) if i == j else (first_cost[i], second_cost[i])
            loss += limit - paid
            if limit == paid:
                continue
            touched[count] = i
            count += relief[i] == 0
            relief[i] += limit - paid
            for e in range(indptr[i], indptr[i + 1]):
                price = edge_cost(values[e], values[indptr[i]], scale, resolution)
                if price >= limit:
                    break
                k = columns[e]
                touched[count] = k
                count += relief[k] == 0
                relief[k] += limit - max(price, paid)
        for k in touched[:count]:
            hope = move_gains[j, 1] - loss + relief[k] + max(0, move_gains[k, 0])
            if hope > 0 and not exemplar[k] and move_gains[k, 0] != FORBIDDEN:
                found.column[size] = k
                found.key[size] = rank[j]
                found.total[size] = relief[k]
                found.peak[size] = move_gains[j, 0]
                size += 1
            relief[k] = 0
    return merge(trimmed(found, size), n_columns)


@kernel
def propose(
    gain: Int64, exemplar: Bool, home: Int32, rank: Int32, relief: Keyed, least: Int64
) -> Moves:
    """The moves whose gain is above `least`: for one cluster more, as many, and one fewer.

    A candidate proposes its add, its best swap, and each further drop that then pays.
    """
    most = len(gain) + len(relief.key)
    moves = Moves(
        np.empty(most, np.int64),
        np.empty(most, np.int32),
        np.empty((most, MOST_DROPS), np.int32),
        np.empty(most, np.int32),
    )
    dropped = np.empty(MOST_DROPS, np.int32)
    size = stop = 0
    for k in range(len(gain)):
        start = stop
        while stop < len(relief.column) and relief.column[stop] == k:
            stop += 1
        dropped[:] = -1
        if exemplar[k]:
            dropped[0] = rank[k]
            if gain[k] > least[2]:
                size = _append(moves, size, gain[k], -1, dropped, home[k])
            continue
        total = gain[k]
        if total > least[0]:
            size = _append(moves, size, total, rank[k], dropped, home[k])
        for n in range(min(MOST_DROPS, stop - start)):
            benefit, dropped[n] = _best_drop(relief, start, stop, dropped)
            total += benefit
            if benefit <= 0 and (n > 0 or total <= 0):
                break
            if total > least[min(n + 1, 2)]:
                size = _append(moves, size, total, rank[k], dropped, home[k])
    return Moves(moves.gain[:size], moves.added[:size], moves.dropped[:size], moves.home[:size])


@subkernel
def _best_drop(relief: Keyed, start: int, stop: int, dropped: Int32) -> tuple[int, int]:
    best = FORBIDDEN
    which = -1
    for e in range(start, stop):
        benefit = relief.total[e] + relief.peak[e]
        j = relief.key[e]
        if (benefit > best or (benefit == best and j < which)) and j not in dropped:
            best = benefit
            which = j
    return best, which


@subkernel
def _append(moves: Moves, at: int, gain: int, added: int, dropped: Int32, home: int) -> int:
    moves.gain[at] = gain
    moves.added[at] = added
    moves.home[at] = home
    for n in range(MOST_DROPS):
        moves.dropped[at, n] = dropped[n]
    return at + 1


@kernel
def affected(rows: Rows, before: Bool, after: Bool) -> Int64:
    """The rows whose exemplar differs between two clusterings. No similarity is read."""
    indptr, columns, _ = rows
    found = np.empty(len(indptr) - 1, np.int64)
    size = 0
    for i in range(len(found)):
        k = i
        e = indptr[i]
        while not (before[k] | after[k]) and e < indptr[i + 1]:
            k = columns[e]
            e = e + 1
        found[size] = i
        size += not before[k] & after[k]
    return found[:size]


@kernel
def choices(rows: Rows, costs: Costs, exemplar: Bool, which: Int64) -> tuple[Int64, Int64]:
    """For some rows, the column that serves each (its own if it is uncovered), and the cost."""
    indptr, columns, values = rows
    as_exemplar = costs.as_exemplar
    as_uncovered = costs.as_uncovered
    scale = costs.scale
    resolution = costs.resolution
    column = which.copy()
    paid = np.empty(len(which), np.int64)
    for n, i in enumerate(which):
        fetch_row(indptr, columns, values, which[min(n + AHEAD, len(which) - 1)])
        paid[n] = own_cost(as_exemplar[i] if exemplar[i] else as_uncovered[i], resolution)
        if exemplar[i]:
            continue
        for e in range(indptr[i], indptr[i + 1]):
            if exemplar[columns[e]]:
                price = edge_cost(values[e], values[indptr[i]], scale, resolution)
                if price < paid[n]:
                    column[n] = columns[e]
                    paid[n] = price
                break
    return column, paid
