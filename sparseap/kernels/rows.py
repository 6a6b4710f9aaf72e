"""Rows of edges in CSR form, and their values as costs and as exact sums."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Floats, Int32, Int64, spans
from sparseap.kernels.jit import allocating, kernel, subkernel
from sparseap.kernels.simd import prefetch

AHEAD = 6
"""A loop over rows fetches the one that lies so many on."""

LINEAR_LIMIT = 2.0**24
"""Costs above this are compressed: in float32 they would drown every typical one anyway."""

_LOW_BITS = 26
_UNITS_IN_ONE = 1 << 1074


class Rows(NamedTuple):
    """Row i holds the edges indptr[i]:indptr[i + 1], without the diagonal.

    In a store or a block each row is sorted best first, and equal similarities by their
    target's id.
    """

    indptr: Int64
    columns: Int32
    values: Floats


def extremes(rows: Rows) -> tuple[Floats, Floats]:
    """Each row's best and worst similarity; minus infinity where it has none."""
    filled = np.diff(rows.indptr) > 0
    best = np.full(len(filled), -np.inf, rows.values.dtype)
    worst = best.copy()
    best[filled] = rows.values[rows.indptr[:-1][filled]]
    worst[filled] = rows.values[rows.indptr[1:][filled] - 1]
    return best, worst


def shortened(rows: Rows, ends: Int64) -> Rows:
    """A copy, with each row cut off ahead of the edge that `ends` has for it."""
    edges = spans(rows.indptr[:-1], ends)
    indptr = np.append(0, np.cumsum(ends - rows.indptr[:-1]))
    return Rows(indptr, rows.columns[edges], rows.values[edges])


def filtered(rows: Rows, passes: Bool) -> Rows:
    """A copy with only the edges that pass."""
    passed = np.append(0, np.cumsum(passes))
    return Rows(passed[rows.indptr], rows.columns[passes], rows.values[passes])


def weighted(rows: Rows, weights: Float64, offsets: Float64) -> Rows:
    """Each row times its weight, plus its offset. The values stay finite, and in their order."""
    lengths = np.diff(rows.indptr)
    with np.errstate(over="ignore", invalid="ignore"):
        values = rows.values * np.repeat(weights, lengths)
        if offsets.any():
            values += np.repeat(offsets, lengths)
    return rows._replace(values=np.nan_to_num(values, copy=False))


def some_rows(rows: Rows, start: int, stop: int) -> Rows:
    """A view of the edges of those rows."""
    edges = slice(rows.indptr[start], rows.indptr[stop])
    return Rows(
        rows.indptr[start : stop + 1] - edges.start, rows.columns[edges], rows.values[edges]
    )


def stacked_rows(parts: Sequence[Rows]) -> Rows:
    indptrs, columns, values = zip(*parts, strict=True)
    degree = np.concatenate([np.diff(indptr) for indptr in indptrs])
    return Rows(np.append(0, np.cumsum(degree)), np.concatenate(columns), np.concatenate(values))


@subkernel
def fetch_row(indptr: Int64, columns: Int32, values: Floats, row: int) -> None:
    """Have the start of a row ready in the cache. No processor foresees the jumps between rows."""
    if row < len(indptr):
        e = indptr[row]
        prefetch(columns, e)
        prefetch(values, e)
        prefetch(values, e + 8)
        prefetch(columns, e + 16)
        prefetch(values, e + 16)
        prefetch(values, e + 24)


def first_marked(rows: Rows, marked: Bool) -> Int64:
    """Each row's best edge to a marked column, or the end of the row if it has none."""
    found = np.empty(len(rows.indptr) - 1, np.int64)
    _find_first_marked(rows.indptr, rows.columns, marked, found)
    return found


@kernel
def _find_first_marked(indptr: Int64, columns: Int32, marked: Bool, found: Int64) -> None:
    for i in range(len(found)):
        e = indptr[i]
        while e < indptr[i + 1] and not marked[columns[e]]:
            e += 1
        found[i] = e


def reaches(rows: Rows, marked: Bool) -> Bool:
    """Whether each point is marked, or has an edge to one that is."""
    ends = rows.indptr[1:]
    reached: Bool = marked[: len(ends)] | (first_marked(rows, marked) < ends)
    return reached


def rivals(rows: Rows, rank: Int32, marked: Bool, exemplar: Int32) -> tuple[Int64, Int64]:
    """Each member's edge to its `exemplar`, a rank, and its best to another one; or -1."""
    taken, rival = np.full((2, len(exemplar)), -1, np.int64)
    _find_rivals(rows, rank, marked, exemplar, taken, rival)
    return taken, rival


@kernel
def _find_rivals(
    rows: Rows, rank: Int32, marked: Bool, exemplar: Int32, taken: Int64, rival: Int64
) -> None:
    indptr, columns, _ = rows
    for i in range(len(exemplar)):
        for e in range(indptr[i], indptr[i] if marked[i] else indptr[i + 1]):
            if marked[columns[e]]:
                if rank[columns[e]] == exemplar[i]:
                    taken[i] = e
                elif rival[i] < 0:
                    rival[i] = e
                if taken[i] >= 0 and rival[i] >= 0:
                    break


@allocating
def row_savings(rows: Rows, depth: int) -> Float64:
    """How far each row's first `depth` edges lie above the next one, or its last, in total."""
    indptr, _, values = rows
    savings = np.zeros(len(indptr) - 1)
    for i in range(len(savings)):
        last = min(indptr[i] + depth, indptr[i + 1] - 1)
        for e in range(indptr[i], last):
            savings[i] += np.float64(values[e]) - values[last]
    return savings


@allocating
def column_savings(rows: Rows, n_columns: int, step: float) -> Int64:
    """How far each column's edges lie above the last of their rows, in total, rounded up."""
    indptr, columns, values = rows
    savings = np.zeros(n_columns, np.int64)
    for i in range(len(indptr) - 1):
        for e in range(indptr[i], indptr[i + 1]):
            savings[columns[e]] += math.ceil(
                (np.float64(values[e]) - values[indptr[i + 1] - 1]) / step
            )
    return savings


@allocating
def ties_to_far_end(rows: Rows, row: int) -> Int64:
    """For each edge of a row: the neighbours that its ends share, and two more if it is mutual.

    That is -1 where the other end's row is not among these.
    """
    indptr, columns, _ = rows
    own = np.sort(columns[indptr[row] : indptr[row + 1]])
    ties = np.full(len(own), -1, np.int64)
    for place, k in enumerate(columns[indptr[row] : indptr[row + 1]]):
        if k < len(indptr) - 1:
            ties[place] = 0
            for j in columns[indptr[k] : indptr[k + 1]]:
                is_shared = own[min(np.searchsorted(own, j), len(own) - 1)] == j
                ties[place] += 2 * (j == row) + is_shared
    return ties


@allocating
def number_locally(columns: Int32, start: int, stop: int, local: Int32) -> Int32:
    """Renumber `columns` in place: points start to stop come first, then the halo, in order.

    Returns the halo: the other points that the rows refer to. `local` is zeroed scratch with an
    entry for every point of the graph; only those of the columns are touched. The loops over edges
    do not ask whose a column is: no processor could predict the answer.
    """
    halo = np.empty(min(len(columns), len(local)), np.int32)
    size = 0
    lowest = len(local)
    highest = -1
    for k in columns:
        local[k] = 1
        lowest = min(lowest, k)
        highest = max(highest, k)
    for k in range(lowest, highest + 1):
        if start <= k < stop:
            local[k] = k - start
        elif local[k]:
            halo[size] = k
            local[k] = stop - start + size
            size += 1
    renumber(columns, local)
    return halo[:size]


def read_only(matrix: Rows) -> Rows:
    """numba compiles anew for read-only arrays. Users' may be such, so all matrices are made so."""
    views = Rows._make(array.view() for array in matrix)
    for view in views:
        view.flags.writeable = False
    return views


def survey(matrix: Rows, own: Int32, n_columns: int) -> tuple[Int64, Float64, bool]:
    """Each row's number of edges and its diagonal entry (or NaN), and whether all is in order.

    A matrix is like rows, but may hold the diagonal, which is column `own` of each row, and
    minus infinity. If it is dense, its rows share one run of columns. It is in order if the
    columns of each row rise within bounds, and no edge is NaN or plus infinity.
    """
    degree = np.zeros(len(own), np.int64)
    diagonal = np.full(len(own), np.nan)
    faults = _survey(matrix, own, n_columns, degree, diagonal)
    return degree, diagonal, faults == 0


@kernel
def _survey(matrix: Rows, own: Int32, n_columns: int, degree: Int64, diagonal: Float64) -> int:
    indptr, columns, values = matrix
    dense = len(columns) < len(values)
    faults = 0
    for i in range(len(own)):
        shift = dense * indptr[i]
        previous = -1
        count = 0
        for e in range(indptr[i], indptr[i + 1]):
            k = columns[e - shift]
            faults += not previous < k < n_columns
            previous = k
            if k == own[i]:
                diagonal[i] = values[e]
            else:
                count += values[e] > -np.inf
                faults += not values[e] < np.inf
        degree[i] = count
    return faults


@kernel
def has_reverse(matrix: Rows) -> bool:
    """Whether some edge of a square matrix, which is in order, also holds the other way."""
    indptr, columns, values = matrix
    dense = len(columns) < len(values)
    for i in range(len(indptr) - 1):
        for e in range(indptr[i], indptr[i + 1]):
            k = columns[e - dense * indptr[i]]
            if k != i and values[e] > -np.inf:
                for back in range(indptr[k] + dense * i, indptr[k + 1]):
                    target = columns[back - dense * indptr[k]]
                    if target == i and values[back] > -np.inf:
                        return True
                    if target >= i:
                        break
    return False


def take_edges(matrix: Rows, own: Int32, which: Int32, size: int) -> Rows:
    """The `size` edges in rows `which` of a matrix."""
    # NumPy asks for huge pages, and numba does not. Filling small ones takes three times as long.
    indptr = np.zeros(len(which) + 1, np.int64)
    dtype = matrix.values.dtype
    rows = Rows(indptr, np.empty(size, np.int32), np.empty(size, dtype))
    _copy_edges(matrix, own, which, rows)
    return rows


@kernel
def _copy_edges(matrix: Rows, own: Int32, which: Int32, rows: Rows) -> None:
    indptr, columns, values = matrix
    to_indptr, to_columns, to_values = rows
    dense = len(columns) < len(values)
    to = 0
    for n in range(len(which)):
        if n + AHEAD < len(which):
            prefetch(values, indptr[which[n + AHEAD]])
            prefetch(columns, indptr[which[n + AHEAD]])
        i = which[n]
        shift = dense * indptr[i]
        diagonal = own[i]
        for e in range(indptr[i], indptr[i + 1]):
            k = columns[e - shift]
            value = values[e]
            if k != diagonal and value > -np.inf:
                to_columns[to] = k
                to_values[to] = value
                to += 1
        to_indptr[n + 1] = to


@kernel
def renumber(columns: Int32, position: Int32) -> None:
    for e, k in enumerate(columns):
        columns[e] = position[k]


@kernel
def copy_named_edges(rows: Rows, which: Int64, names: Int32, most: int, taken: Rows) -> None:
    """Of rows `which`, the best edges to columns with a name of 0 or more, which they then bear."""
    indptr, columns, values = rows
    to = 0
    for n in range(len(which)):
        e, end, limit = indptr[which[n]], indptr[which[n] + 1], to + most
        while e < end and to < limit:
            taken.columns[to] = name = names[columns[e]]
            taken.values[to] = values[e]
            to += name >= 0
            e += 1
        taken.indptr[n + 1] = to


# Similarities as the kernels see them: costs of ordinary size, with no infinities.
#
# Adding a constant to one row and its preference changes no message and no decision, nor does a
# positive factor on everything. So each option of a point costs its distance below the point's best
# edge, in units of the graph's scale.


class Costs(NamedTuple):
    """What the kernels need to know about the points of a block, besides their edges."""

    as_exemplar: Float64
    """The cost of being an exemplar."""
    as_uncovered: Float64
    """The cost of having no exemplar: the same, or a penalty if K is fixed."""
    fixed: Bool
    """An exemplar in every clustering worth having."""
    forbidden: Bool
    """Never an exemplar. Its cost as one is a penalty larger than any other way to serve it."""
    rank: Int32
    """The rank of each column, halo included."""
    scale: float
    """The similarity that one unit of cost stands for."""
    resolution: float
    """Fixed-point steps per unit of cost: as many as no sum over all points can overflow."""
    seed: int


@subkernel
def cost(similarity: float, best: float, scale: float) -> float:
    """How far `similarity` lies below `best`. Order is kept, up to about 3 * LINEAR_LIMIT."""
    linear = (np.float64(best) - np.float64(similarity)) / scale
    if linear <= LINEAR_LIMIT:
        return linear
    return LINEAR_LIMIT * (1.0 + math.log2(min(linear, 1e308) / LINEAR_LIMIT) / 512.0)


def costs_below(similarities: Floats, best: Float64, scale: float) -> Float64:
    costs = np.array(similarities, np.float64)
    _turn_into_costs(costs, best, scale)
    return costs


@kernel
def _turn_into_costs(similarities: Float64, best: Float64, scale: float) -> None:
    for i in range(len(best)):
        similarities[i] = cost(similarities[i], best[i], scale)


def exact_sum(values: Float64) -> int:
    """In units of the smallest float. Such sums can be added, and then turned `to_float`."""
    sums = np.zeros((1 << 11, 2), np.int64)
    _sum_by_exponent(np.ascontiguousarray(values, np.float64).view(np.int64), sums)
    total = 0
    for exponent in np.flatnonzero(sums.any(axis=1)).tolist():
        high, low = sums[exponent].tolist()
        total += (high << _LOW_BITS) + low << max(exponent - 1, 0)
    return total


def to_float(total: int) -> float:
    try:
        return total / _UNITS_IN_ONE
    except OverflowError:
        return math.inf if total > 0 else -math.inf


@kernel
def _sum_by_exponent(floats: Int64, sums: Int64) -> None:
    """Mantissas are summed in two halves, so that 2^36 of them cannot overflow."""
    for bits in floats:
        exponent = bits >> 52 & 0x7FF
        mantissa = bits & (1 << 52) - 1 | (exponent > 0) << 52
        sign = -1 if bits < 0 else 1
        sums[exponent, 0] += sign * (mantissa >> _LOW_BITS)
        sums[exponent, 1] += sign * (mantissa & (1 << _LOW_BITS) - 1)
