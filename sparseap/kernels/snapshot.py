"""A block's messages by point, in a form that does not depend on slices or blocks.

Most edges of a head have just the messages that they would have in the tail. Only the others are
listed, and a head is rebuilt as deep as its last listed edge.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float32, Int32, Int64
from sparseap.kernels.jit import allocating, kernel
from sparseap.kernels.lanes import Lanes
from sparseap.kernels.messages import ColumnState, RowState, damped_weight, initial_rows
from sparseap.kernels.simd import WIDTH


class Entries(NamedTuple):
    """Row i has the entries indptr[i]:indptr[i + 1]."""

    indptr: Int64
    place: Int32
    """Of the edge in its row, from 0 for the best."""
    availability: Float32
    lead: Float32


class Snapshot(NamedTuple):
    """One value per point, named as in `RowState` and `ColumnState`."""

    best: Float32
    common: Float32
    self_responsibility: Float32
    self_availability: Float32
    total: Float32
    exemplar: Bool
    changed_at: Int32


def take(lanes: Lanes, rows: RowState, columns: ColumnState) -> tuple[Snapshot, Entries]:
    n = len(columns.total)
    best = np.zeros(n, np.float32)
    best[lanes.row] = rows.best
    listed = np.empty(len(rows.lead), np.bool_)
    indptr = np.cumsum(_select(lanes, rows, listed, n))
    size = indptr[-1]
    entries = Entries(indptr, np.empty(size, np.int32), *np.empty((2, size), np.float32))
    _copy_out(lanes, rows, listed, entries)
    return Snapshot(best, rows.common[:n], rows.self_responsibility, *columns), entries


def restore_rows(
    lanes: Lanes, snapshot: Snapshot, entries: Entries, common: Float32, dampings: Sequence[float]
) -> RowState:
    """`common` covers all columns, halo included. `dampings` has one for each iteration so far."""
    keeps = np.array(dampings, np.float32)
    rows = initial_rows(lanes, len(snapshot.best), len(common))._replace(
        depth=_depths(lanes, entries),
        best=snapshot.best[lanes.row],
        common=common,
        self_responsibility=snapshot.self_responsibility,
        damping=keeps[-1:],
    )
    for keep in keeps:
        rows.weight[0] = damped_weight(rows.weight[0], keep)
    _copy_in(lanes, rows, entries)
    return rows


def restore_columns(snapshot: Snapshot) -> ColumnState:
    return ColumnState._make(getattr(snapshot, name) for name in ColumnState._fields)


@allocating
def _select(lanes: Lanes, rows: RowState, listed: Bool, n_points: int) -> Int64:
    """Mark the head's edges that could not go back to the tail. Returns 0, and each row's count."""
    starts, _, similarity, columns, row, _, _ = lanes
    depth, availability, lead, best, common, _, weight, _ = rows
    counts = np.zeros(n_points + 1, np.int64)
    for index in range(len(depth)):
        for e in range(starts[index], starts[index] + depth[index] * WIDTH):
            slot = index * WIDTH + e % WIDTH
            moved = (availability[e] != common[columns[e]]) | (lead[e] != 0)
            listed[e] = moved | (weight[0] * similarity[e] > best[slot])
            counts[row[slot] + 1] += listed[e]
    return counts


@allocating
def _copy_out(lanes: Lanes, rows: RowState, listed: Bool, entries: Entries) -> None:
    starts = lanes.starts
    n_folded = lanes.n_folded
    row = lanes.row
    depth = rows.depth
    indptr, place, availability, lead = entries
    cursor = indptr.copy()
    for index in range(len(depth)):
        for offset in range(depth[index] * WIDTH):
            e = starts[index] + offset
            i = row[index * WIDTH + offset % WIDTH]
            if listed[e]:
                to = cursor[i]
                cursor[i] = cursor[i] + 1
                place[to] = offset if index < n_folded else offset // WIDTH
                availability[to] = rows.availability[e]
                lead[to] = rows.lead[e]


@allocating
def _depths(lanes: Lanes, entries: Entries) -> Int32:
    indptr, place, _, _ = entries
    depth = np.zeros(len(lanes.starts) - 1, np.int32)
    for slot, i in enumerate(lanes.row):
        if indptr[i] < indptr[i + 1]:
            index = slot // WIDTH
            last = place[indptr[i + 1] - 1]
            depth[index] = max(
                depth[index], 1 + (last // WIDTH if index < lanes.n_folded else last)
            )
    return depth


@kernel
def _copy_in(lanes: Lanes, rows: RowState, entries: Entries) -> None:
    starts, n_folded, _, columns, row, _, _ = lanes
    depth, to_availability, to_lead, _, common, _, _, _ = rows
    indptr, place, availability, lead = entries
    for index in range(len(depth)):
        start = starts[index]
        for e in range(start, start + depth[index] * WIDTH):
            to_availability[e] = common[columns[e]]
            to_lead[e] = 0
        for lane in range(1 if index < n_folded else WIDTH):
            i = row[index * WIDTH + lane]
            for entry in range(indptr[i], indptr[i + 1]):
                e = start + (place[entry] if index < n_folded else place[entry] * WIDTH + lane)
                to_availability[e] = availability[entry]
                to_lead[e] = lead[entry]
