"""Distances between rows of features."""

import numpy as np

from sparseap.arrays import Float64, Int32
from sparseap.kernels.jit import kernel


@kernel
def pair_gaps(one: Float64, rows: Int32, other: Float64, columns: Int32, square: bool) -> Float64:
    """For each pair of a row of `one` and a row of `other`, the sum of squared or of absolute
    differences. Unlike |x|^2 - 2xy + |y|^2, that is exact for near points far from the origin.
    """
    gaps = np.empty(len(rows))
    width = one.shape[1]
    for e in range(len(rows)):
        x = one[rows[e]]
        y = other[columns[e]]
        a = b = c = d = 0.0  # Four sums, so that no addition waits for the one before it.
        for f in range(0, width - 3, 4):
            a += _term(x[f] - y[f], square)
            b += _term(x[f + 1] - y[f + 1], square)
            c += _term(x[f + 2] - y[f + 2], square)
            d += _term(x[f + 3] - y[f + 3], square)
        for f in range(width - width % 4, width):
            a += _term(x[f] - y[f], square)
        gaps[e] = (a + b) + (c + d)
    return gaps


@kernel
def _term(difference: float, square: bool) -> float:
    return difference * difference if square else abs(difference)


@kernel
def keep_least(scores: Float64, bias: Float64, first: int, least: Float64, found: Int32) -> None:
    """Merge `scores` plus each column's `bias` into each row's rising list of the `least`.

    `found` has their columns, which count from `first`. Nearly all fail the first comparison.
    """
    last = least.shape[1] - 1
    for i in range(len(scores)):
        for k in range(len(bias)):
            score = scores[i, k] + bias[k]
            if score < least[i, last]:
                at = last
                while at and least[i, at - 1] > score:
                    least[i, at] = least[i, at - 1]
                    found[i, at] = found[i, at - 1]
                    at -= 1
                least[i, at] = score
                found[i, at] = first + k
