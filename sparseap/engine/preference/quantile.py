"""Exact quantiles of values that stay in their blocks."""

import math

import numpy as np

from sparseap.arrays import Array, Floats, Int64
from sparseap.kernels.sorting import DIGIT_BITS, count_digits, value_of_key, with_prefix
from sparseap.runtime.blocks import Blocks, stage
from sparseap.runtime.per_block import PerBlock, View

_FEW = 1 << 18
"""So many values cost less to fetch than another round of histograms."""


def quantile(blocks: Blocks, values: PerBlock[Array], count: int, q: float) -> float:
    """The `q` quantile of `count` values, interpolated as R and NumPy do."""
    return value_at(blocks, values, count, q * (count - 1))


@stage
def value_at(blocks: Blocks, values: PerBlock[Array], count: int, place: float) -> float:
    """What would stand at `place` if the `count` values were sorted.

    Radix selection: each round of histograms fixes 16 more bits of the two values on either side
    of the place. Only the histograms travel, and the few values that remain.
    """
    ranks = math.floor(place), math.ceil(place)
    sought = [(0, rank) for rank in ranks]  # (leading bits, rank among those)
    for known in range(0, 64, DIGIT_BITS):
        if count <= _FEW:
            (first, rank), (last, _) = sought
            left_over = View(with_prefix, values, first, last, known, count) if known else values
            few = np.concatenate(blocks.collect(np.asarray, left_over, float))
            pair = [rank, rank + ranks[1] - ranks[0]]
            below, above = map(float, np.partition(few, pair)[pair])
            break
        prefixes = sorted({prefix for prefix, _ in sought})
        counts = blocks.sum(_histograms, values, prefixes, known)
        histograms = dict(zip(prefixes, counts, strict=True))
        sought = [_descend(histograms[prefix], prefix, rank) for prefix, rank in sought]
        left = (divmod(prefix, 1 << DIGIT_BITS) for prefix in {prefix for prefix, _ in sought})
        count = sum(int(histograms[prefix][digit]) for prefix, digit in left)
    else:
        below, above = (value_of_key(key) for key, _ in sought)
    fraction = place % 1
    return below if below == above else (1 - fraction) * below + fraction * above


def _histograms(values: Floats, prefixes: list[int], known: int) -> Int64:
    counts = np.zeros((len(prefixes), 1 << DIGIT_BITS), np.int64)
    for prefix, histogram in zip(prefixes, counts, strict=True):
        count_digits(values, prefix, known, histogram)
    return counts


def _descend(histogram: Int64, prefix: int, rank: int) -> tuple[int, int]:
    digit = int(np.searchsorted(np.cumsum(histogram), rank, side="right"))
    return prefix << DIGIT_BITS | digit, rank - int(histogram[:digit].sum())
