"""Values that belong to a column and a key, of which each column has only a few."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Int32, Int32Matrix, Int64, Int64Matrix
from sparseap.kernels.jit import kernel, subkernel
from sparseap.kernels.moves import TwoBest, edge_cost, own_cost
from sparseap.kernels.rows import AHEAD, Costs, Rows, fetch_row, first_marked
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


def _empty_keyed(size: int) -> Keyed:
    return Keyed._make(np.empty(size, kind) for kind in (np.int32, np.int32, np.int64, np.int64))


def merge(entries: Keyed, n_columns: int) -> Keyed:
    """One entry for each column and key, sorted by column."""
    starts, order = group_order(entries.column, n_columns)
    merged = _empty_keyed(len(order))
    n_slots = max(1024, 2 << int(np.diff(starts).max(initial=0)).bit_length())
    return merged.part(0, _merge(entries, starts, order, np.full(n_slots, -1), merged))


@kernel
def _merge(entries: Keyed, starts: Int64, order: Int64, place: Int64, merged: Keyed) -> int:
    """`place` is a hash table, in which the places of earlier columns count as empty."""
    column, key, total, peak = merged
    n_slots = len(place)
    size = 0
    for k in range(len(starts) - 1):
        first = size
        for n in range(starts[k], starts[k + 1]):
            e = order[n]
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
    return size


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
    dropped: Int32Matrix
    """(moves, MOST_DROPS)"""
    home: Int32
    """The cluster that the added point leaves, or else the one that the dropped point joins."""


def reliefs(
    rows: Rows, costs: Costs, exemplar: Bool, two_best: TwoBest, move_gains: Int64
) -> Keyed:
    """For each candidate and exemplar: these rows' relief as total, and the drop's gain as peak.

    `move_gains` has each column's gain and its own cost. A relief is left out if the swap would
    lose, and do worse than the add alone, even if it spared the cluster's other rows all of their
    loss.
    """
    n, n_columns = len(costs.fixed), len(exemplar)
    cluster = np.where(exemplar[:n], np.arange(n, dtype=np.int32), two_best.first)
    cluster[(cluster < 0) | (move_gains[:, 0] == FORBIDDEN)[cluster]] = n_columns
    members = group_order(cluster, n_columns + 1)
    found = _empty_keyed(len(rows.columns) + n)
    room = np.zeros(n_columns, np.int64), np.empty(n_columns + 1, np.int32)
    size = _reliefs(rows, costs, exemplar, two_best, move_gains, *members, *room, found)
    return merge(found.part(0, size), n_columns)


@kernel
def _reliefs(
    rows: Rows,
    costs: Costs,
    exemplar: Bool,
    two_best: TwoBest,
    move_gains: Int64Matrix,
    starts: Int64,
    members: Int64,
    relief: Int64,
    touched: Int32,
    found: Keyed,
) -> int:
    indptr, columns, values = rows
    rank = costs.rank
    scale = costs.scale
    resolution = costs.resolution
    _, _, first_cost, second_cost = two_best
    size = 0
    for j in range(len(exemplar)):
        loss = count = 0
        for m in range(starts[j], starts[j + 1]):
            fetch_row(indptr, columns, values, members[min(m + AHEAD, len(members) - 1)])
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
        for at in range(count):
            k = touched[at]
            hope = move_gains[j, 1] - loss + relief[k] + max(0, move_gains[k, 0])
            if hope > 0 and not exemplar[k] and move_gains[k, 0] != FORBIDDEN:
                found.column[size] = k
                found.key[size] = rank[j]
                found.total[size] = relief[k]
                found.peak[size] = move_gains[j, 0]
                size += 1
            relief[k] = 0
    return size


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
    size = _propose(
        gain, exemplar, home, rank, relief, least, np.empty(MOST_DROPS, np.int32), moves
    )
    return Moves._make(array[:size].copy() for array in moves)


@kernel
def _propose(
    gain: Int64,
    exemplar: Bool,
    home: Int32,
    rank: Int32,
    relief: Keyed,
    least: Int64,
    dropped: Int32,
    moves: Moves,
) -> int:
    size = stop = 0
    for k in range(len(gain)):
        start = stop
        while stop < len(relief.column) and relief.column[stop] == k:
            stop += 1
        for n in range(MOST_DROPS):
            dropped[n] = -1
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
    return size


@subkernel
def _best_drop(relief: Keyed, start: int, stop: int, dropped: Int32) -> tuple[int, int]:
    best = FORBIDDEN
    which = -1
    for e in range(start, stop):
        benefit = relief.total[e] + relief.peak[e]
        j = relief.key[e]
        is_new = True
        for n in range(MOST_DROPS):
            is_new &= dropped[n] != j
        if is_new and (benefit > best or (benefit == best and j < which)):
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


def affected(rows: Rows, before: Bool, after: Bool) -> Int64:
    """The rows whose exemplar differs between two clusterings. No similarity is read."""
    either, both, n = before | after, before & after, len(rows.indptr) - 1
    edge = first_marked(rows, either)
    is_served = ~either[:n] & (edge < rows.indptr[1:])
    stays = both[:n].copy()
    stays[is_served] = both[rows.columns[edge[is_served]]]
    return np.flatnonzero(~stays)


def choices(rows: Rows, costs: Costs, exemplar: Bool, which: Int64) -> tuple[Int64, Int64]:
    """For some rows, the column that serves each (its own if it is uncovered), and the cost."""
    column, paid = which.copy(), np.empty(len(which), np.int64)
    _choose(rows, costs, exemplar, which, column, paid)
    return column, paid


@kernel
def _choose(
    rows: Rows, costs: Costs, exemplar: Bool, which: Int64, column: Int64, paid: Int64
) -> None:
    indptr, columns, values = rows
    as_exemplar = costs.as_exemplar
    as_uncovered = costs.as_uncovered
    scale = costs.scale
    resolution = costs.resolution
    for n in range(len(which)):
        i = which[n]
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
