"""A block's messages by point, in a form that does not depend on slices or blocks.

Most edges of a head have just the messages that they would have in the tail. Only the others are
listed, and a head is rebuilt as deep as its last listed edge.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float32, Int32, Int64
from sparseap.kernels import buffers
from sparseap.kernels.jit import kernel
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
    listed = np.empty(len(rows.head) // 2, np.bool_)
    indptr = np.cumsum(_select(lanes, rows, listed, n))
    size = indptr[-1]
    entries = Entries(indptr, np.empty(size, np.int32), *np.empty((2, size), np.float32))
    _copy_out(lanes, rows, listed, entries)
    return Snapshot(best, rows.common[:n], rows.self_responsibility, *columns), entries


def restore_rows(
    lanes: Lanes, snapshot: Snapshot, entries: Entries, common: Float32, dampings: Sequence[float]
) -> RowState:
    """`common` covers all columns, halo included. `dampings` has one for each iteration so far."""
    depth = _depths(lanes, entries)
    rows = initial_rows(lanes, len(snapshot.best), len(common))._replace(
        depth=depth,
        head=buffers.empty(2 * WIDTH * int(depth.sum()), np.float32),
        best=snapshot.best[lanes.row],
        common=common,
        self_responsibility=snapshot.self_responsibility,
        weight=functools.reduce(damped_weight, dampings, np.float32(0)),
        damping=np.float32(dampings[-1]),
    )
    _copy_in(lanes, rows, entries)
    return rows


def restore_columns(snapshot: Snapshot) -> ColumnState:
    return ColumnState._make(getattr(snapshot, name) for name in ColumnState._fields)


@kernel
def _select(lanes: Lanes, rows: RowState, listed: Bool, n_points: int) -> Int64:
    """Mark the head's edges that could not go back to the tail. Returns 0, and each row's count."""
    starts, _, similarity, columns, row, _, _ = lanes
    depth, head, best, common, _, _, c, _ = rows
    counts = np.zeros(n_points + 1, np.int64)
    at = 0
    for index in range(len(depth)):
        for vector in range(depth[index]):
            for lane in range(WIDTH):
                e, slot = starts[index] + vector * WIDTH + lane, index * WIDTH + lane
                a, lead = head[2 * at + lane], head[2 * at + WIDTH + lane]
                special = (a != common[columns[e]]) | (lead != 0) | (c * similarity[e] > best[slot])
                listed[at + lane] = special
                counts[row[slot] + 1] += special
            at += WIDTH
    return counts


@kernel
def _copy_out(lanes: Lanes, rows: RowState, listed: Bool, entries: Entries) -> None:
    n_folded, row, depth, head = lanes.n_folded, lanes.row, rows.depth, rows.head
    indptr, place, availability, lead = entries
    cursor = indptr.copy()
    at = 0
    for index in range(len(depth)):
        for vector in range(depth[index]):
            for lane in range(WIDTH):
                if listed[at + lane]:
                    i = row[index * WIDTH + lane]
                    to, cursor[i] = cursor[i], cursor[i] + 1
                    place[to] = vector * WIDTH + lane if index < n_folded else vector
                    availability[to], lead[to] = head[2 * at + lane], head[2 * at + WIDTH + lane]
            at += WIDTH


@kernel
def _depths(lanes: Lanes, entries: Entries) -> Int32:
    indptr, place, _, _ = entries
    depth = np.zeros(len(lanes.starts) - 1, np.int32)
    for slot, i in enumerate(lanes.row):
        if indptr[i] < indptr[i + 1]:
            index, last = slot // WIDTH, place[indptr[i + 1] - 1]
            depth[index] = max(
                depth[index], 1 + (last // WIDTH if index < lanes.n_folded else last)
            )
    return depth


@kernel
def _copy_in(lanes: Lanes, rows: RowState, entries: Entries) -> None:
    starts, n_folded, _, columns, row, _, _ = lanes
    depth, head, common = rows.depth, rows.head, rows.common
    indptr, place, availability, lead = entries
    first = 0
    for index in range(len(depth)):
        for e in range(depth[index] * WIDTH):
            at = first + e + e // WIDTH * WIDTH
            head[at], head[at + WIDTH] = common[columns[starts[index] + e]], 0
        for lane in range(1 if index < n_folded else WIDTH):
            i = row[index * WIDTH + lane]
            for entry in range(indptr[i], indptr[i + 1]):
                e = place[entry] if index < n_folded else place[entry] * WIDTH + lane
                at = first + e + e // WIDTH * WIDTH
                head[at], head[at + WIDTH] = availability[entry], lead[entry]
        first += 2 * WIDTH * depth[index]
