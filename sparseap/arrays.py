"""Names for the array types that every layer passes around, and a few helpers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Bool = NDArray[np.bool_]
Int32 = NDArray[np.int32]
Int64 = NDArray[np.int64]
Float32 = NDArray[np.float32]
Float64 = NDArray[np.float64]
Floats = NDArray[np.floating[Any]]
"""Similarities in the precision they came in: float32 or float64."""

_RUN = 1 << 14


def count(marked: Bool) -> int:
    """As a Python integer, which cannot overflow."""
    return int(np.count_nonzero(marked))


def looked_up(table: Array, index: Int32) -> Array:
    """As `table[index]`, which would first make a copy of all of `index` in 64 bits."""
    found = np.empty(len(index), table.dtype)
    for start in range(0, len(index), _RUN):
        table.take(index[start : start + _RUN], out=found[start : start + _RUN], mode="clip")
    return found


def sorted_distinct(values: Array) -> Array:
    """As `np.unique`, which hashes, and on millions of integers is many times slower."""
    rising = np.sort(values)
    first = np.ones(len(rising), bool)
    first[1:] = rising[1:] != rising[:-1]
    return np.compress(first, rising)
