"""Names for the array types that every layer passes around, and two helpers."""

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


def count(marked: Bool) -> int:
    """As a Python integer, which cannot overflow."""
    return int(np.count_nonzero(marked))


def sorted_distinct(values: Array) -> Array:
    """As `np.unique`, which hashes, and on millions of integers is many times slower."""
    rising = np.sort(values)
    first = np.ones(len(rising), bool)
    first[1:] = rising[1:] != rising[:-1]
    return np.compress(first, rising)
