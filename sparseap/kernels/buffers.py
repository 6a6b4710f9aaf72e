"""Arrays for what iterations stream through, or replace.

Those that are replaced come from Arrow's pool, which reuses its memory. The C library's, above
all in a Dask worker, goes back to the system at once, and faulting fresh pages in would add half
to each pass.
"""

import math
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike

from sparseap.arrays import Array

_LINE = 64


def lasting(size: int, dtype: DTypeLike) -> Array:
    """Not from the pool, but it too starts on a cache line, so that no vector straddles two."""
    n_bytes = size * np.dtype(dtype).itemsize
    raw = np.empty(n_bytes + _LINE, np.uint8)
    return raw[-raw.ctypes.data % _LINE :][:n_bytes].view(dtype)


def empty(size: int, dtype: DTypeLike) -> Array:
    return np.frombuffer(pa.allocate_buffer(size * np.dtype(dtype).itemsize), dtype)


def empty_like(model: Array, length: int | None = None) -> Array:
    """With `length` rows, if that is given."""
    shape = (len(model) if length is None else length, *model.shape[1:])
    return empty(math.prod(shape), model.dtype).reshape(shape)


def copy(array: Array) -> Array:
    return concatenate([array])


def concatenate(parts: Sequence[Array]) -> Array:
    return np.concatenate(parts, out=empty_like(parts[0], sum(map(len, parts))))
