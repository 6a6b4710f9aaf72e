"""Comparing sparse features and sets: their products, and the lists of an inverted index."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from numba import types
from numba.extending import intrinsic

from sparseap.arrays import Array, Float32, Float64, Int32, Int64
from sparseap.kernels.jit import allocating, kernel, subkernel
from sparseap.kernels.rows import Rows

RUN = 256
"""So many entries of a list are compared with a query at once, with vector instructions."""
_UNIT = 1 << 10
"""Allowances are compared as integers, with so many steps to a bit."""


def _count_ones(typing_context: Any, word: Any) -> Any:
    return types.int64(word), lambda context, builder, signature, values: builder.ctpop(values[0])


population_count = cast(Callable[[int], int], intrinsic(_count_ones))


class Entries(NamedTuple):
    """Of an inverted index. Two are compared if each one's size is within the other's reach."""

    key: Int32
    point: Int32
    size: Float32
    reach: Float32


class Sketches(NamedTuple):
    """What the index knows of each point."""

    key_starts: Int64
    keys: Int32
    """Those of a point rise."""
    bitmaps: Int64
    """(points, words): the point's features, folded by exclusive or."""
    allowance: Float32
    """The bitmaps of a pair within the limit differ in no more bits than the sum of theirs."""


@kernel
def add_products(queries: Rows, by_feature: Rows, products: Float32) -> None:
    """Of each query with each point."""
    for i in range(len(products)):
        sums = products[i]
        for e in range(queries.indptr[i], queries.indptr[i + 1]):
            feature = queries.columns[e]
            value = queries.values[e]
            for at in range(by_feature.indptr[feature], by_feature.indptr[feature + 1]):
                sums[by_feature.columns[at]] += value * by_feature.values[at]


@kernel
def count_shared(one: Rows, rows: Int32, other: Rows, columns: Int32, shared: Float64) -> None:
    """For each pair of a set of `one` and a set of `other`, the elements that they share."""
    for e in range(len(rows)):
        x = one.columns[one.indptr[rows[e]] : one.indptr[rows[e] + 1]]
        y = other.columns[other.indptr[columns[e]] : other.indptr[columns[e] + 1]]
        i = k = count = 0
        while i < len(x) and k < len(y):
            count += x[i] == y[k]
            i, k = i + (x[i] <= y[k]), k + (y[k] <= x[i])
        shared[e] = count


@allocating
def scan_lists(
    asked: Entries, listed: Entries, lists: Array, sketches: Sketches, found: Int32
) -> int:
    """Find the pairs that pass the filters, each once, and count them.

    Both kinds of entries are sorted by key, and the `listed` then by size. A row of `lists` has
    where those of one key start and stop, first the asked and then the listed. A row of `found`
    gets the place of an asked entry, and a point.
    """
    bitmaps, allowance = sketches.bitmaps, sketches.allowance
    words = np.empty((bitmaps.shape[1], RUN), np.int64)
    spare = np.empty((2, RUN), np.int64)
    n_found = 0
    for n in range(len(lists)):
        for start in range(lists[n, 2], lists[n, 3], RUN):
            length = min(RUN, lists[n, 3] - start)
            farthest = _gather(listed, start, length, sketches, words, spare[0])
            for e in range(lists[n, 0], lists[n, 1]):
                if listed.size[start] > asked.reach[e] or asked.size[e] > farthest:
                    continue
                i = asked.point[e]
                excess = spare[1, :length]
                if not _compare(bitmaps[i], allowance[i], words, spare[0], excess):
                    continue
                for at in range(length):
                    k = listed.point[start + at]
                    if (
                        excess[at] <= 0
                        and listed.size[start + at] <= asked.reach[e]
                        and asked.size[e] <= listed.reach[start + at]
                        and _first_shared_key(sketches, i, k) == asked.key[e]
                    ):
                        found[n_found, 0] = e
                        found[n_found, 1] = k
                        n_found += 1
    return n_found


@subkernel
def _gather(
    listed: Entries, start: int, length: int, sketches: Sketches, words: Int64, allowed: Int64
) -> float:
    """Lay the bitmaps of a run out word by word. Returns its longest reach."""
    farthest = -np.inf
    for at in range(length):
        k = listed.point[start + at]
        for w in range(len(words)):
            words[w, at] = sketches.bitmaps[k, w]
        allowed[at] = int(sketches.allowance[k] * _UNIT) + 1
        farthest = max(farthest, listed.reach[start + at])
    return farthest


@subkernel
def _compare(bitmap: Int64, allowance: float, words: Int64, allowed: Int64, excess: Int64) -> bool:
    """By how much the differing bits of each exceed what is allowed, and whether any passes."""
    own = int(allowance * _UNIT) + 1
    for at in range(len(excess)):
        excess[at] = -own - allowed[at]
    for w in range(len(bitmap)):
        word, others = bitmap[w], words[w]
        for at in range(len(excess)):
            excess[at] += population_count(word ^ others[at]) * _UNIT
    n_passing = 0
    for at in range(len(excess)):
        n_passing += excess[at] <= 0
    return n_passing > 0


@subkernel
def _first_shared_key(sketches: Sketches, i: int, k: int) -> int:
    """They must share one."""
    keys = sketches.keys
    x, y = sketches.key_starts[i], sketches.key_starts[k]
    while keys[x] != keys[y]:
        x, y = x + (keys[x] < keys[y]), y + (keys[y] < keys[x])
    return int(keys[x])
