"""Arrays for the state that every iteration replaces.

They come from Arrow's pool, which reuses its memory. The C library's, above all in a Dask worker,
goes back to the system at once, and faulting fresh pages in would add half to each pass.
"""

import math
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike

from sparseap.arrays import Array


def empty(size: int, dtype: DTypeLike) -> Array:
    return np.frombuffer(pa.allocate_buffer(size * np.dtype(dtype).itemsize), dtype)


def empty_like(model: Array, length: int | None = None) -> Array:
    """With `length` rows, if that is given."""
    shape = (len(model) if length is None else length, *model.shape[1:])
    return empty(math.prod(shape), model.dtype).reshape(shape)


def zeros(size: int, dtype: DTypeLike) -> Array:
    array = empty(size, dtype)
    array.fill(0)
    return array


def concatenate(parts: Sequence[Array]) -> Array:
    return np.concatenate(parts, out=empty_like(parts[0], sum(map(len, parts))))
