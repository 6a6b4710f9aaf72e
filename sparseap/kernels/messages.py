"""Max-sum affinity propagation (Frey & Dueck 2007) on one block.

    r(i,k) = s(i,k) - max over k' != k of [s(i,k') + a(i,k')]
    P(k)   = sum over i != k of max(0, r(i,k))
    T(k)   = r(k,k) + P(k)
    a(k,k) = P(k)
    a(i,k) = min(0, T(k) - max(0, r(i,k)))

Write y1 and y2 for a row's best and second-best s + a. After damping,

    r(i,k) = c * s(i,k) - Y(i) + lead(i,k)

where c is the constant 1 damped, Y is y1 damped, and lead is (y1 - y2 for the row's best edge,
0 for the rest) damped. An edge that has never been the best has lead = 0. If its r has never been
positive either, its availability is the column's common one, A(k) = min(0, T(k)) damped.

Such edges form the tail of a row and need no stored messages; the rest form the head. An edge that
joins the head early gets, bit for bit, the values it would have had in the tail. So no message
depends on how rows are grouped into slices or blocks.
"""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float32, Int32, Int64
from sparseap.kernels import buffers
from sparseap.kernels.costs import Terms
from sparseap.kernels.jit import kernel
from sparseap.kernels.lanes import NEVER, NOISE, Lanes
from sparseap.kernels.simd import (
    WIDTH,
    Vector,
    accumulate,
    any_greater,
    evens,
    gather,
    load,
    maximum,
    minimum,
    odds,
    prefetch,
    scatter,
    splat,
    store,
    where_less,
)

_TINY = np.float32(1e-20)
"""Decaying messages are rounded to zero here, before they turn subnormal and slow."""


class RowState(NamedTuple):
    """What a row pass leaves behind."""

    depth: Int32
    """(slices,) how many vectors of each slice are in the head."""
    head: Float32
    """For each of those vectors in turn, its availabilities and then its leads."""
    best: Float32
    """(slices * WIDTH,) Y"""
    common: Float32
    """(columns,) A"""
    self_responsibility: Float32
    """(points,)"""
    support: Int64
    """(columns,) this block's share of P, in fixed point."""
    weight: np.float32
    """c"""
    damping: np.float32
    """Of this iteration, whose availabilities the next row pass applies."""


class ColumnState(NamedTuple):
    """What a column reduction leaves behind, for the points of the block."""

    self_availability: Float32
    total: Float32
    """T"""
    exemplar: Bool
    """Fixed exemplars are not marked."""
    changed_at: Int32
    """The last iteration in which `exemplar` changed."""


def initial_rows(lanes: Lanes, n_points: int, n_columns: int) -> RowState:
    return RowState(
        depth=np.zeros(len(lanes.starts) - 1, np.int32),
        head=np.zeros(0, np.float32),
        best=np.zeros(len(lanes.row), np.float32),
        common=np.zeros(n_columns, np.float32),
        self_responsibility=np.zeros(n_points, np.float32),
        support=np.zeros(n_columns, np.int64),
        weight=np.float32(0),
        damping=np.float32(0),
    )


def initial_columns(n_points: int) -> ColumnState:
    return ColumnState(
        self_availability=np.zeros(n_points, np.float32),
        total=np.zeros(n_points, np.float32),
        exemplar=np.zeros(n_points, np.bool_),
        changed_at=np.zeros(n_points, np.int32),
    )


def row_pass(
    lanes: Lanes,
    old: RowState,
    self_availability: Float32,
    total: Float32,
    damping: float,
    ticks: float,
) -> RowState:
    """Apply the last iteration's availabilities, then update the responsibilities.

    `total` covers all columns, halo included. No input is changed, so when the head outgrows the
    room set aside for it, the pass simply starts again with more.
    """
    room = len(old.head) + len(old.head) // 4 + 4 * len(lanes.row)
    while True:
        new = RowState(
            depth=buffers.empty_like(old.depth),
            head=buffers.empty(min(room, 2 * len(lanes.similarity)), np.float32),
            best=buffers.empty_like(old.best),
            common=buffers.empty_like(old.common),
            self_responsibility=buffers.zeros(len(self_availability), np.float32),
            support=buffers.zeros(len(total), np.int64),
            weight=damped_weight(old.weight, damping),
            damping=np.float32(damping),
        )
        used = _update_rows(lanes, old, new, self_availability, total, np.float32(ticks))
        if used >= 0:
            return new._replace(head=new.head[:used])
        room *= 2


def damped_weight(weight: np.float32, damping: float) -> np.float32:
    keep = np.float32(damping)
    return keep * weight + (np.float32(1) - keep)


@kernel
def _update_rows(
    lanes: Lanes,
    old: RowState,
    new: RowState,
    self_availability: Float32,
    total: Float32,
    ticks: np.float32,
) -> int:
    """Fill `new`, and return how much of its head is used, or -1 if that is too small."""
    starts, n_folded, similarity, columns, row, preference, fallback = lanes
    old_depth, old_head, old_best, old_common, old_self, _, old_c, old_keep = old
    depth, head, best, common, new_self, support, c, keep = new
    take, old_take = np.float32(1) - keep, np.float32(1) - old_keep

    for k in range(len(total)):
        damped = old_keep * old_common[k] + old_take * min(total[k], np.float32(0))
        common[k] = damped if damped < -_TINY else np.float32(0)

    read = write = 0
    for index in range(len(depth)):
        slot, start, stop = index * WIDTH, starts[index], starts[index + 1]
        end = start + old_depth[index] * WIDTH
        if write + 2 * (end - start) > len(head):
            return -1
        first = write
        old_y = load(old_best, slot)

        # Availabilities in the head, and each lane's top two.
        top1 = top2 = splat(NEVER)
        for e in range(start, end, WIDTH):
            s, lead = load(similarity, e), load(old_head, read + WIDTH)
            r = old_c * s - old_y + lead
            update = minimum(gather(total, columns, e) - maximum(r, 0.0), 0.0)
            a = old_keep * load(old_head, read) + old_take * update
            a = where_less(a, -_TINY, a, 0.0)
            store(head, write, a)
            store(head, write + WIDTH, lead)
            top1, top2 = _include(top1, top2, s + a)
            read, write = read + 2 * WIDTH, write + 2 * WIDTH

        # Grow the head until the tail cannot matter. As a <= 0, an edge with s <= y2 cannot enter
        # the top two; and its responsibility is not positive while c * s <= Y.
        p, sure = load(preference, slot), load(fallback, slot)
        own = p + gather(self_availability, row, slot)
        while True:
            y1, y2 = _across_lanes(top1, top2) if index < n_folded else (top1, top2)
            y1, y2 = _include(maximum(y1, sure), maximum(y2, sure), own)
            y = keep * old_y + take * y1
            if end == stop:
                break
            s = load(similarity, end)
            if not (any_greater(s + NOISE, y2) or any_greater(c * (s + NOISE), y)):
                break
            if write + 2 * WIDTH > len(head):
                return -1
            a = gather(common, columns, end)
            store(head, write, a)
            store(head, write + WIDTH, 0.0)
            top1, top2 = _include(top1, top2, s + a)
            end, write = end + WIDTH, write + 2 * WIDTH
        depth[index] = (end - start) // WIDTH
        store(best, slot, y)

        # Responsibilities. Edges that tie for best all count as best: then y1 = y2.
        r = keep * gather(old_self, row, slot) + take * (p - where_less(own, y1, y1, y2))
        scatter(new_self, row, slot, where_less(maximum(r, 0.0 - r), _TINY, 0.0, r))
        margin = take * (y1 - y2)
        for e in range(start, end, WIDTH):
            at = first + 2 * (e - start)
            # This loop works in cache, so it has the memory bus free to fetch the next slice.
            prefetch(similarity, stop + e - start)
            prefetch(columns, stop + e - start)
            for half in (0, WIDTH):
                prefetch(old_head, read + at - first + half)
                prefetch(head, write + at - first + half)

            s = load(similarity, e)
            lead = keep * load(head, at + WIDTH) + where_less(s + load(head, at), y1, 0.0, margin)
            lead = where_less(lead, _TINY, 0.0, lead)
            store(head, at + WIDTH, lead)
            r = c * s - y + lead
            if any_greater(r, 0.0):
                accumulate(support, columns, e, maximum(r, 0.0) * ticks)
    return write


@kernel
def _include(y1: Vector, y2: Vector, value: Vector) -> tuple[Vector, Vector]:
    """The top two, once `value` is taken into account."""
    return maximum(y1, value), maximum(y2, minimum(y1, value))


@kernel
def _across_lanes(y1: Vector, y2: Vector) -> tuple[Vector, Vector]:
    """The top two of a folded row, in every lane."""
    contenders = WIDTH
    while contenders > 1:
        y1, y2 = _include(evens(y1), maximum(evens(y2), odds(y2)), odds(y1))
        contenders //= 2
    return y1, y2


def column_pass(
    old: ColumnState,
    self_responsibility: Float32,
    support: Int64,
    terms: Terms,
    damping: float,
    iteration: int,
) -> tuple[ColumnState, int, int]:
    """Turn the summed support into availabilities. Also counts exemplars, and changes to them."""
    new = ColumnState._make(map(buffers.empty_like, old))
    keep = np.float32(damping)
    exemplars, changes = _update_columns(
        old, new, self_responsibility, support, terms, keep, iteration
    )
    return new, exemplars, changes


@kernel
def _update_columns(
    old: ColumnState,
    new: ColumnState,
    self_responsibility: Float32,
    support: Int64,
    terms: Terms,
    keep: np.float32,
    iteration: int,
) -> tuple[int, int]:
    old_availability, _, was_exemplar, old_changed_at = old
    availability, total, exemplar, changed_at = new
    fixed, barred, ticks = terms.fixed, terms.barred, terms.ticks
    take, tick = np.float32(1) - keep, np.float32(1 / ticks)
    # Two short loops vectorise, where one over all these arrays would not.
    for k in range(len(total)):
        positive = np.float32(support[k]) * tick
        a = keep * old_availability[k] + take * positive
        availability[k] = a if a > _TINY else np.float32(0)
        total[k] = self_responsibility[k] + positive + (NEVER if barred[k] else np.float32(0))
    exemplars = changes = 0
    for k in range(len(total)):
        chosen = (availability[k] + self_responsibility[k] > 0) & (not barred[k] | fixed[k])
        changed = chosen != was_exemplar[k]
        exemplar[k] = chosen
        changed_at[k] = max(old_changed_at[k], np.int32(iteration * changed))
        exemplars += chosen
        changes += changed
    return exemplars, changes
