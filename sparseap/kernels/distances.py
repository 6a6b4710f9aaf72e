"""Distances between rows of features, or of ratings.

A compiler may not vectorise a sum of floats by itself, as that changes the order of the terms.
Here the order is spelled out, so every processor gives the same bits.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sparseap.arrays import Float64, Floats, Int32, Int64
from sparseap.kernels.jit import allocating, kernel, subkernel
from sparseap.kernels.rows import Rows

LANES = 16

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)

_RUN = 64
"""So many scores are compared at once, with vector instructions."""
_GROUPS = 8
"""For each score that is sought."""


def _signature(typing_context: Any, x: Any, y: Any, square: Any) -> Any:
    return (types.float64(x, y, square), _emit) if x.layout == y.layout == "C" else None


lane_gap = cast(Callable[[Floats, Floats, bool], float], intrinsic(_signature))
"""The sum of the squared or absolute differences, over whole runs of `LANES` features."""


def _emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    x, y = (context.make_array(signature.args[n])(context, builder, values[n]) for n in (0, 1))
    sums = cgutils.alloca_once_value(builder, _DOUBLES([0] * LANES))
    with cgutils.for_range(builder, builder.udiv(x.nitems, x.nitems.type(LANES))) as loop:
        difference = builder.fsub(*(_load(builder, each.data, loop.index) for each in (x, y)))
        is_negative = builder.fcmp_ordered("<", difference, _DOUBLES([0] * LANES))
        size = builder.select(is_negative, builder.fneg(difference), difference)
        terms = builder.select(values[2], builder.fmul(difference, difference), size)
        builder.store(builder.fadd(builder.load(sums), terms), sums)
    parts = [builder.extract_element(builder.load(sums), ir.IntType(32)(n)) for n in range(LANES)]
    while half := len(parts) // 2:
        parts = [builder.fadd(a, b) for a, b in zip(parts[:half], parts[half:], strict=True)]
    return parts[0]


def _load(builder: Any, data: Any, run: Any) -> Any:
    """As doubles."""
    kind = ir.VectorType(data.type.pointee, LANES)
    loaded = builder.load(builder.gep(builder.bitcast(data, kind.as_pointer()), [run]), align=4)
    return loaded if kind == _DOUBLES else builder.fpext(loaded, _DOUBLES)


@allocating
def pair_distances(
    one: Floats, rows: Int32, other: Floats, columns: Int32, square: bool
) -> Float64:
    """For each pair of a row of `one` and a row of `other`, the sum of squared or of absolute
    differences. Unlike |x|^2 - 2xy + |y|^2, that is exact for near points far from the origin.
    """
    gaps = np.empty(len(rows))
    width = one.shape[1]
    for e in range(len(rows)):
        x = one[rows[e]]
        y = other[columns[e]]
        gap = lane_gap(x, y, square)
        for f in range(width - width % LANES, width):
            gap += _term(np.float64(x[f]) - y[f], square)
        gaps[e] = gap
    return gaps


@allocating
def sparse_pair_distances(
    one: Rows, rows: Int32, other: Rows, columns: Int32, width: int, square: bool
) -> Float64:
    """The same for sparse features, which is fastest if equal `rows` are adjacent."""
    gaps = np.empty(len(rows))
    x = np.zeros(width)
    start = stop = 0
    whole = 0.0
    for e in range(len(rows)):
        if e == 0 or rows[e] != rows[e - 1]:
            for at in range(start, stop):
                x[one.columns[at]] = 0
            start = one.indptr[rows[e]]
            stop = one.indptr[rows[e] + 1]
            whole = 0.0
            for at in range(start, stop):
                x[one.columns[at]] = one.values[at]
                whole += _term(one.values[at], square)
        # Where y has all the features that x has, `shared` comes to exactly `whole`.
        shared = gap = 0.0
        for at in range(other.indptr[columns[e]], other.indptr[columns[e] + 1]):
            shared += _term(x[other.columns[at]], square)
            gap += _term(x[other.columns[at]] - other.values[at], square)
        gaps[e] = gap + max(0.0, whole - shared)
    return gaps


@subkernel
def _term(difference: float, square: bool) -> float:
    return difference * difference if square else abs(difference)


@kernel
def add_to_clusters(
    points: Floats, shares: Float64, cluster: Int64, step: float, sums: Float64
) -> None:
    """Add each point, times its share and in whole steps, to the row of its cluster."""
    for i in range(len(points)):
        point, total, share = points[i], sums[cluster[i]], shares[i]
        for f in range(len(point)):
            total[f] += np.rint(share * point[f] / step)


@allocating
def shortlist(scores: Floats, count: int, slack: Float64, share: float) -> tuple[Int32, Int32]:
    """The rows and columns of each row's `count` least scores, and of those too close to tell.

    That is up to the row's `slack` above the last of them, and a `share` of its size. A few more
    come along, as the limit is found from the least scores of some groups of columns.
    """
    width = scores.shape[1]
    least = np.empty(min(width, _GROUPS * max(count, _GROUPS)), scores.dtype)
    sizes = np.zeros(len(scores), np.int64)
    columns = np.empty(2 * count * len(scores) + width, np.int32)
    total = 0
    for i in range(len(scores)):
        if total + width > len(columns):
            columns = np.concatenate((columns, columns))
        _find_least(scores[i], least)
        last = _select(least, count - 1)
        sizes[i] = _list_within(scores[i], last + slack[i] + share * abs(last), columns[total:])
        total += sizes[i]
    return np.repeat(np.arange(len(scores), dtype=np.int32), sizes), columns[:total]


@subkernel
def _find_least(scores: Floats, least: Floats) -> None:
    """The scores are dealt out to the groups in turn, so that vector instructions can do it."""
    least[:] = np.inf
    for start in range(0, len(scores), len(least)):
        run = scores[start : start + len(least)]
        for k in range(len(run)):
            least[k] = run[k] if run[k] < least[k] else least[k]


@subkernel
def _list_within(scores: Floats, limit: float, columns: Int32) -> int:
    size = 0
    for start in range(0, len(scores), _RUN):
        run = scores[start : start + _RUN]
        hits = 0
        for k in range(len(run)):
            hits += run[k] <= limit
        for k in range(len(run) if hits else 0):
            columns[size] = start + k
            size += run[k] <= limit
    return size


@kernel
def _select(values: Floats, place: int) -> float:
    """The value that sorting would put at `place` (Hoare 1961). It reorders `values`."""
    low = 0
    high = len(values)
    while True:
        pivot = values[(low + high) // 2]
        below = low + _partition(values[low:high], pivot, False)
        if place < below:
            high = below
            continue
        low = below + _partition(values[below:high], pivot, True)
        if place < low:
            return float(pivot)


@subkernel
def _partition(values: Floats, pivot: float, with_equals: bool) -> int:
    """Move the values below `pivot` to the front, and count them. It has no branch to guess."""
    front = 0
    for at in range(len(values)):
        value = values[at]
        values[at] = values[front]
        values[front] = value
        front += (value < pivot) | (with_equals & (value == pivot))
    return front


@allocating
def co_ratings(by_item: Rows, by_user: Rows, items: Int32) -> tuple[Int32, Float64]:
    """For `items` against all: the users in common, and the sum of their squared differences."""
    shape = len(items), len(by_item.indptr) - 1
    users = np.zeros(shape, np.int32)
    squares = np.zeros(shape)
    for row, i in enumerate(items):
        for e in range(by_item.indptr[i], by_item.indptr[i + 1]):
            user = by_item.columns[e]
            rating = by_item.values[e]
            for other in range(by_user.indptr[user], by_user.indptr[user + 1]):
                k = by_user.columns[other]
                users[row, k] += 1
                squares[row, k] += (rating - by_user.values[other]) ** 2
    return users, squares
