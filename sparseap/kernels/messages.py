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

The passes update their state in place.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sparseap.arrays import Bool, Float32, Int32, Int64, Int64Matrix
from sparseap.kernels.exchange import Links, add_copies, fill_copies
from sparseap.kernels.jit import kernel, subkernel
from sparseap.kernels.lanes import NEVER, NOISE, Lanes, aligned_empty
from sparseap.kernels.rows import Costs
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

_AHEAD = 3
"""The processor cannot foresee the jump from one head to the next, so both loops over a head fetch
the one that lies this many slices on."""

Barrier = Int64
"""How often threads have arrived, and how many there are: 0 once it is cancelled."""

_YIELDS = 2000
_YIELD, _SLEEP, _NAP = (
    ("SwitchToThread", "Sleep", 1) if sys.platform == "win32" else ("sched_yield", "usleep", 100)
)
_yield: Any = types.ExternalFunction(_YIELD, types.int32())


class RowState(NamedTuple):
    """What a row pass leaves behind."""

    depth: Int32
    """(slices,) how many vectors of each slice are in the head."""
    availability: Float32
    """For each slot of the lanes, as is `lead`. Only those of the head mean anything."""
    lead: Float32
    best: Float32
    """(slices * WIDTH,) Y"""
    common: Float32
    """(columns,) A"""
    self_responsibility: Float32
    """(points,)"""
    weight: Float32
    """(1,) c"""
    damping: Float32
    """(1,) of this iteration, whose availabilities the next row pass applies."""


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
        availability=aligned_empty(len(lanes.similarity), np.float32),
        lead=aligned_empty(len(lanes.similarity), np.float32),
        best=np.zeros(len(lanes.row), np.float32),
        common=np.zeros(n_columns, np.float32),
        self_responsibility=np.zeros(n_points, np.float32),
        weight=np.zeros(1, np.float32),
        damping=np.zeros(1, np.float32),
    )


def initial_columns(n_points: int) -> ColumnState:
    return ColumnState(
        self_availability=np.zeros(n_points, np.float32),
        total=np.zeros(n_points, np.float32),
        exemplar=np.zeros(n_points, np.bool_),
        changed_at=np.zeros(n_points, np.int32),
    )


@kernel
def damped_weight(weight: np.float32, keep: np.float32) -> np.float32:
    return keep * weight + (np.float32(1) - keep)


@subkernel
def row_pass(
    lanes: Lanes,
    rows: RowState,
    self_availability: Float32,
    total: Float32,
    support: Int64,
    damping: float,
    costs: Costs,
) -> None:
    """Apply the last iteration's availabilities, then update the responsibilities.

    `total` has T for all columns, halo included. `support` gets these rows' share of P, in fixed
    point.
    """
    starts, n_folded, similarity, columns, row, preference, fallback = lanes
    depth, availability, leads, best, common, self_responsibility, _, _ = rows
    resolution = np.float32(costs.resolution)
    old_c = rows.weight[0]
    old_keep = rows.damping[0]
    keep = np.float32(damping)
    c = damped_weight(old_c, keep)
    take = np.float32(1) - keep
    old_take = np.float32(1) - old_keep
    rows.weight[0] = c
    rows.damping[0] = keep

    for k in range(len(total)):
        damped = old_keep * common[k] + old_take * min(total[k], np.float32(0))
        common[k] = damped if damped < -_TINY else np.float32(0)
        support[k] = 0

    for index in range(len(depth)):
        slot = index * WIDTH
        start = starts[index]
        stop = starts[index + 1]
        end = start + depth[index] * WIDTH
        ahead = starts[min(index + _AHEAD, len(depth))] - start
        old_y = load(best, slot)

        # Availabilities in the head, and each lane's top two.
        top1 = top2 = splat(NEVER)
        for e in range(start, end, WIDTH):
            prefetch(similarity, e + ahead)
            prefetch(columns, e + ahead)
            s = load(similarity, e)
            lead = load(leads, e)
            r = old_c * s - old_y + lead
            update = minimum(gather(total, columns, e) - maximum(r, 0.0), 0.0)
            a = old_keep * load(availability, e) + old_take * update
            a = where_less(a, -_TINY, a, 0.0)
            store(availability, e, a)
            top1, top2 = _include(top1, top2, s + a)

        # Grow the head while the tail could matter. As a <= 0, an edge needs s > y2 to be in the
        # top two, and c * s > Y for its responsibility to be positive.
        p = load(preference, slot)
        sure = load(fallback, slot)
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
            a = gather(common, columns, end)
            store(availability, end, a)
            store(leads, end, 0.0)
            top1, top2 = _include(top1, top2, s + a)
            end += WIDTH
        depth[index] = (end - start) // WIDTH
        store(best, slot, y)

        # Responsibilities. Edges that tie for best all count as best: then y1 = y2.
        r = keep * gather(self_responsibility, row, slot) + take * (p - where_less(own, y1, y1, y2))
        scatter(self_responsibility, row, slot, where_less(maximum(r, 0.0 - r), _TINY, 0.0, r))
        new_lead = take * (y1 - y2)
        for e in range(start, end, WIDTH):
            prefetch(availability, e + ahead)
            prefetch(leads, e + ahead)
            s = load(similarity, e)
            a = load(availability, e)
            lead = keep * load(leads, e) + where_less(s + a, y1, 0.0, new_lead)
            lead = where_less(lead, _TINY, 0.0, lead)
            store(leads, e, lead)
            r = c * s - y + lead
            if any_greater(r, 0.0):
                accumulate(support, columns, e, maximum(r, 0.0) * resolution)


@subkernel
def _include(y1: Vector, y2: Vector, value: Vector) -> tuple[Vector, Vector]:
    """The top two, once `value` is taken into account."""
    return maximum(y1, value), maximum(y2, minimum(y1, value))


@subkernel
def _across_lanes(y1: Vector, y2: Vector) -> tuple[Vector, Vector]:
    """The top two of a folded row, in every lane."""
    contenders = WIDTH
    while contenders > 1:
        y1, y2 = _include(evens(y1), maximum(evens(y2), odds(y2)), odds(y1))
        contenders //= 2
    return y1, y2


@subkernel
def column_pass(
    columns: ColumnState,
    self_responsibility: Float32,
    support: Int64,
    costs: Costs,
    damping: float,
    iteration: int,
) -> tuple[int, int]:
    """Turn the summed support into availabilities. Returns the exemplars, and changes to them."""
    availability, total, exemplar, changed_at = columns
    fixed = costs.fixed
    forbidden = costs.forbidden
    keep = np.float32(damping)
    take = np.float32(1) - keep
    step = np.float32(1 / costs.resolution)
    # Two short loops vectorise, where one over all these arrays would not.
    for k in range(len(total)):
        positive = np.float32(support[k]) * step
        a = keep * availability[k] + take * positive
        availability[k] = a if a > _TINY else np.float32(0)
        total[k] = self_responsibility[k] + positive + (NEVER if forbidden[k] else np.float32(0))
    exemplars = changes = 0
    for k in range(len(total)):
        chosen = (availability[k] + self_responsibility[k] > 0) & (not (forbidden[k] | fixed[k]))
        changed = chosen != exemplar[k]
        exemplar[k] = chosen
        changed_at[k] = max(changed_at[k], np.int32(iteration * changed))
        exemplars += chosen
        changes += changed
    return exemplars, changes


@kernel
def count_unsettled(
    columns: ColumnState, self_responsibility: Float32, since: int, spans: int, floor: float
) -> tuple[int, int]:
    """The points that changed after `since`, and the exemplars whose evidence, at the rate it is
    falling, would be below `floor` after so many `spans` of 1 / (1 - damping) iterations.
    """
    availability, total, exemplar, changed_at = columns
    changing = fading = 0
    for k in range(len(total)):
        # The damped evidence trails the undamped one, which is T.
        evidence = availability[k] + self_responsibility[k]
        ahead = evidence + np.float32(spans) * (total[k] - evidence)
        changing += changed_at[k] > since
        fading += exemplar[k] & (ahead < np.float32(floor))
    return changing, fading


# A barrier for threads that are inside kernels.
#
# A thread that waits stays awake for about a millisecond, and offers its core to any other. One
# that slept would take as long to wake as a short pass takes, and often wake on the core of its
# waker.

_sleep: Any = types.ExternalFunction(_SLEEP, types.int32(types.uint32))


def barrier_for(threads: int) -> Barrier:
    return np.array([0, threads], np.int64)


def cancel(barrier: Barrier) -> None:
    """Send every thread away from now on, because one of them is not going to come."""
    barrier[1] = 0


def is_cancelled(barrier: Barrier) -> bool:
    return not barrier[1]


@kernel
def wait(barrier: Barrier) -> bool:
    """Whether all threads came. If so, all can read what each wrote before."""
    ticket = _arrive(barrier)
    tries = 0
    while True:
        threads = _read(barrier[1:])
        if not threads or _read(barrier) // threads > ticket // threads:
            return threads > 0
        tries += 1
        if tries < _YIELDS:
            _yield()
        else:
            _sleep(_NAP)


def _atomic(emit: Callable[[Any, Any], Any]) -> Callable[[Int64], int]:
    """Make `emit(builder, address)` callable from kernels, on the first entry of an array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, context.make_array(signature.args[0])(context, builder, *values).data)

    return cast(Callable[[Int64], int], intrinsic(lambda _, array: (types.int64(array), lower)))


@_atomic
def _arrive(builder: Any, address: Any) -> Any:
    """Add 1, and return the old value."""
    return builder.atomic_rmw("add", address, ir.IntType(64)(1), "acq_rel")


@_atomic
def _read(builder: Any, address: Any) -> Any:
    return builder.load_atomic(address, "acquire", 8)


# Whole iterations of max-sum, as phases between which the threads of a host meet.
#
# Even phases are column passes, which send totals out. Odd ones are row passes, which send support
# back. The first phase only sends the totals that the last batch left.


def count_phases(iterations: int) -> int:
    return 1 + 2 * iterations


@kernel
def run_phases(
    lanes: Lanes,
    costs: Costs,
    rows: RowState,
    columns: ColumnState,
    links: Links,
    log: Int64Matrix,
    damping: float,
    first_iteration: int,
    first: int,
    stop: int,
    barrier: Barrier,
) -> None:
    """Phases `first` to `stop` of one block, with a wait between any two.

    `log` gets the counts of each iteration.
    """
    support = links.sums[links.start : links.stop]
    total = links.values[links.start : links.stop]
    for phase in range(first, stop):
        if phase > first and not wait(barrier):
            return
        if phase % 2:
            row_pass(lanes, rows, columns.self_availability, total, support, damping, costs)
            continue
        if phase:
            step = phase // 2 - 1
            add_copies(links)
            log[step, 0], log[step, 1] = column_pass(
                columns, rows.self_responsibility, support, costs, damping, first_iteration + step
            )
        for k, value in enumerate(columns.total):
            total[k] = value
        fill_copies(links)
