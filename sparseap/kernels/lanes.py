"""Lay a block's rows out for vector instructions (after SELL-C-sigma, Kreutzer et al. 2014).

A slice is a run of vectors. It usually holds 16 rows of similar length, one per lane, so vector j
holds the j-th best edge of each. A long row would force its neighbours to be padded to its length,
so it is folded instead: it gets a slice to itself and fills all 16 lanes, best edges first.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from sparseap.arrays import Array, Bool, Float32, Int32, Int64
from sparseap.kernels.hashing import uniform
from sparseap.kernels.jit import allocating, kernel, subkernel
from sparseap.kernels.rows import Costs, Rows, cost, first_marked
from sparseap.kernels.simd import WIDTH, any_greater, gather, load, maximum, store

NEVER = np.float32(-1e30)
"""Stands for minus infinity, which would give NaN."""

NOISE = 2e-5
"""Ties are broken by adding up to this much, about 170 float32 steps of a typical message."""

FOLDED_LENGTH = 512

_CACHE_LINE = 64

_CHARGE = 100 * NOISE
_ROUNDING = 1e-3
"""Messages in float32 stay well within this share of their exact values."""


class Lanes(NamedTuple):
    """Similarities here are minus the costs, plus noise."""

    starts: Int64
    """(slices + 1,) where each slice begins in `similarity` and `columns`."""
    n_folded: int
    """The slices that come first each hold one folded row."""
    similarity: Float32
    columns: Int32
    row: Int32
    """(slices * WIDTH,) the row in each lane. Fixed exemplars have none."""
    preference: Float32
    """(slices * WIDTH,)"""
    fallback: Float32
    """(slices * WIDTH,) the row's best similarity to a fixed exemplar, or NEVER."""


class _Slices(NamedTuple):
    ends: Int64
    """Where each row is cut."""
    starts: Int64
    n_folded: int
    row: Int32


def aligned_empty(size: int, dtype: DTypeLike) -> Array:
    """It starts on a cache line, so that no vector straddles two."""
    n_bytes = size * np.dtype(dtype).itemsize
    raw = np.empty(n_bytes + _CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % _CACHE_LINE :][:n_bytes].view(dtype)


def count_slots(rows: Rows, costs: Costs, fixed: Bool, dearest: float) -> int:
    """How many edges `lay_out` would keep, padding included."""
    return int(_plan(rows, costs, fixed, dearest).starts[-1])


def lay_out(rows: Rows, costs: Costs, fixed: Bool, dearest: float) -> Lanes:
    """`fixed` marks the fixed exemplars among all columns, halo included.

    `dearest` is the most that any point of the graph pays for being an exemplar.
    """
    ends, starts, n_folded, row = _plan(rows, costs, fixed, dearest)
    lanes = Lanes(
        starts,
        n_folded,
        similarity=aligned_empty(starts[-1], np.float32),
        columns=aligned_empty(starts[-1], np.int32),
        row=row,
        preference=np.empty(len(row), np.float32),
        fallback=np.empty(len(row), np.float32),
    )
    _fill(lanes, rows, ends, costs, fixed)
    return lanes


def _plan(rows: Rows, costs: Costs, fixed: Bool, dearest: float) -> _Slices:
    """A row is cut where no later edge can be its best or second-best choice where it matters, nor
    send a positive responsibility.

    That holds at its first fixed exemplar, which is always available. It also holds where edges
    cost more than the `dearest` exemplar. For a(i,k) >= r(k,k), which is at least minus what k pays
    for being one. So the row's best edge always beats those, and so does the point itself.
    """
    ends = first_marked(rows, fixed) if fixed.any() else rows.indptr[1:].copy()
    _cut_at(rows, (dearest + _CHARGE + 1 / costs.resolution) * (1 + _ROUNDING), costs.scale, ends)
    lengths = ends - rows.indptr[:-1]
    free = np.flatnonzero(~costs.fixed)
    # Lengths within a fifth of each other count as equal, so neighbouring rows stay together.
    grade = np.ceil(4 * np.log2(np.minimum(lengths[free], 2 * FOLDED_LENGTH) + 1)).astype(np.int8)
    order = free[np.argsort(-grade, kind="stable")]
    n_folded = int(np.count_nonzero(grade > 4 * np.log2(FOLDED_LENGTH)))
    n_folded += (len(order) - n_folded) % WIDTH
    folded = order[:n_folded]
    grouped = order[n_folded:]

    depths = np.concatenate(
        [[0], -(-lengths[folded] // WIDTH), lengths[grouped].reshape(-1, WIDTH).max(axis=1)]
    )
    row = np.concatenate([np.repeat(folded, WIDTH), grouped]).astype(np.int32)
    return _Slices(ends, np.cumsum(depths) * WIDTH, n_folded, row)


@kernel
def _cut_at(rows: Rows, most: float, scale: float, ends: Int64) -> None:
    """Move the `ends` up to the first edges that cost more than the `most`."""
    indptr, _, values = rows
    for i in range(len(ends)):
        low = indptr[i]
        probe = ends[i] - 1
        while low < ends[i]:
            if cost(values[probe], values[indptr[i]], scale) > most:
                ends[i] = probe
            else:
                low = probe + 1
            probe = (low + ends[i]) // 2


@kernel
def _fill(lanes: Lanes, rows: Rows, ends: Int64, costs: Costs, fixed: Bool) -> None:
    indptr, columns, values = rows
    starts, n_folded, to_similarity, to_columns, row, preference, fallback = lanes
    as_exemplar = costs.as_exemplar
    rank = costs.rank
    scale = costs.scale
    seed = costs.seed
    for slot in range(len(row)):
        index = slot // WIDTH
        lane = slot % WIDTH
        i = row[slot]
        best = values[indptr[i]]
        end = ends[i]
        preference[slot] = _noisy(as_exemplar[i], seed, rank[i], rank[i])
        fallback[slot] = NEVER
        if end < indptr[i + 1] and fixed[columns[end]]:
            fallback[slot] = _noisy(
                cost(values[end], best, scale), seed, rank[i], rank[columns[end]]
            )
        if index < n_folded and lane:
            continue  # The first lane has filled the whole slice.
        e = indptr[i]
        step = 1 if index < n_folded else WIDTH
        mine = rank[i]
        for to in range(starts[index] + lane, starts[index + 1], step):
            if e < end:
                k = columns[e]
                to_similarity[to] = _noisy(cost(values[e], best, scale), seed, mine, rank[k])
                to_columns[to] = k
            else:
                to_similarity[to] = NEVER
                to_columns[to] = i
            e += 1


@subkernel
def _noisy(price: float, seed: int, point: int, candidate: int) -> np.float32:
    """Added in float32, so that no edge exceeds an earlier one of its row by more than NOISE."""
    return np.float32(-price) + np.float32(NOISE * uniform(seed, point, candidate))


@allocating
def current_cost(lanes: Lanes, closed: Float32, resolution: float) -> tuple[int, int]:
    """The cost in fixed point, and the uncovered points: those that pay for being exemplars, but
    are none.

    `closed` has 0 for each column that is an exemplar, and NEVER for the others. Rows are sorted,
    so a slice is read only until none of its rows can do better. Each row is charged a little more
    than its noise, so that a graph of ties has a cost against which the noise is small.
    """
    starts, n_folded, similarity, columns, row, preference, fallback = lanes
    offered = np.empty(WIDTH, np.float32)
    cost = uncovered = 0
    for index in range(len(starts) - 1):
        slot = index * WIDTH
        best = maximum(load(preference, slot), load(fallback, slot))
        for e in range(starts[index], starts[index + 1], WIDTH):
            s = load(similarity, e)
            if not any_greater(s + NOISE, best):
                break
            best = maximum(best, s + gather(closed, columns, e))
        store(offered, 0, best)
        is_folded = index < n_folded
        for lane in range(WIDTH if is_folded else 0):
            offered[0] = max(offered[0], offered[lane])
        for lane in range(1 if is_folded else WIDTH):
            own = preference[slot + lane]
            is_member = closed[row[slot + lane]] < 0
            cost += int((_CHARGE - (offered[lane] if is_member else own)) * resolution)
            uncovered += is_member & (offered[lane] == own) & (own < -_CHARGE)
    return cost, uncovered
