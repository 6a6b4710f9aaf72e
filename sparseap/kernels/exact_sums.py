"""Sums of floats that do not depend on their order, because nothing is rounded until the end."""

import math

import numpy as np

from sparseap.arrays import Float64, Int64
from sparseap.kernels.jit import kernel

_LOW_BITS = 26
_UNITS_IN_ONE = 1 << 1074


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
