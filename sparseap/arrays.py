"""Names for the array types that every layer passes around, and a few helpers."""

from collections.abc import Sequence
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse  # Its `csgraph` is slow to load, and does so on first use.
from numpy.typing import NDArray

T = TypeVar("T")

Array = NDArray[Any]
Bool = NDArray[np.bool_]
Int32 = NDArray[np.int32]
Int64 = NDArray[np.int64]
Float32 = NDArray[np.float32]
Float64 = NDArray[np.float64]
Floats = NDArray[np.floating[Any]]
"""Similarities in the precision they came in: float32 or float64."""

Int32Matrix = np.ndarray[tuple[int, int], np.dtype[np.int32]]
Int64Matrix = np.ndarray[tuple[int, int], np.dtype[np.int64]]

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


def inverse(order: Int32) -> Int32:
    """The position of each point in `order`."""
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=np.int32)
    return position


def sorted_distinct(values: Array) -> Array:
    """As `np.unique`, which hashes, and on millions of integers is many times slower."""
    rising = np.sort(values)
    first = np.ones(len(rising), bool)
    first[1:] = rising[1:] != rising[:-1]
    return np.compress(first, rising)


def joined(parts: Sequence[T]) -> T:
    """As `np.concatenate`, but named tuples of arrays are joined field by field."""
    first: Any = parts[0]
    if isinstance(first, np.ndarray):
        return cast(T, np.concatenate(cast(Any, parts)))
    return cast(T, first._make(map(np.concatenate, zip(*cast(Any, parts), strict=True))))


def taken(record: T, which: Array | slice) -> T:
    """The same entries of each array in a named tuple."""
    arrays: Any = record
    return cast(T, arrays._make(array[which] for array in arrays))


def places_in_groups(group: Array, score: Array) -> Int64:
    """That of each entry among those of its group, from the lowest score."""
    order = np.lexsort((score, group))
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return places


def components_of(n_vertices: int, one: Array, other: Array) -> Int32:
    """That of each vertex, given the ends of the edges. They go by their first vertices."""
    edges = scipy.sparse.coo_array((np.ones(len(one), bool), (one, other)), (n_vertices,) * 2)
    component: Int32 = scipy.sparse.csgraph.connected_components(edges, directed=False)[1]
    return component


def spans(starts: Array, stops: Array) -> Int64:
    """The numbers from each start up to its stop, one run after the other."""
    lengths = stops - starts
    numbers: Int64 = np.repeat(stops - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
    return numbers
