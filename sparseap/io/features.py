"""Points as a row of features each, and those rows as a column of Parquet."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse

from sparseap.arrays import Array, Bool, Floats, Int64
from sparseap.errors import InputError
from sparseap.io.graph import MAX_POINTS
from sparseap.options import ON_SETS

Features = Any
"""(points, features): an array, or a `csr_array` with sorted columns and no stored zeros.

Sets are a `csr_array` of booleans.
"""
ANY_ELEMENT = 1 << 62
"""The width of sets that came as lists. Nothing may be held for each of so many features."""
_CELLS_AT_ONCE = 1 << 24


class PointTable(NamedTuple):
    ids: Any
    """An Arrow array."""
    features: Features
    names: list[str]
    """Of the features; empty if they have none."""
    read_as: str
    has_id_column: bool = False
    values: Mapping[str, Any] = {}
    """By option, those that have a column. They follow the rows."""
    columns: Any = None
    """If asked for, an Arrow table of all columns but the ids and lists of features."""
    rows: Int64 | None = None
    """The row that each point had, if sorting them by id has moved any."""


Scaling = list[list[float]]
"""What is taken off each feature, and what it is then divided by."""


def standardised(features: Features, scaling: Scaling | None) -> Features:
    if scaling is None:
        return features
    if features.shape[1] != len(scaling[0]):
        raise InputError(
            f"the earlier points had {len(scaling[0])} features, not {features.shape[1]}"
        )
    centres, spreads = np.array(scaling)
    if is_sparse(features) and not centres.any():
        return canonical(features.multiply(1 / spreads).astype(features.dtype))
    return ((dense(features) - centres) / spreads).astype(features.dtype)


def is_sparse(features: Features) -> bool:
    return bool(scipy.sparse.issparse(features))


def are_sets(features: Features) -> bool:
    return is_sparse(features) and features.dtype == bool


def as_sets(bits: Any, name: str) -> Features:
    """From 0 and 1. Other numbers may be counts, elements or packed bits, so they are refused."""
    if not is_sparse(bits):
        height = max(1, _CELLS_AT_ONCE // max(1, bits.shape[1]))
        starts = range(0, max(1, len(bits)), height)
        return stacked([as_sets(_nonzero(bits[start : start + height]), name) for start in starts])
    for value in bits.data[bits.data != 1][:1]:
        raise InputError(
            f"sets are given as bits, but {name} has a {value:g} among its features: turn counts "
            "into 0 and 1, unpack packed bits, or choose others with `features`"
        )
    return bits.astype(bool, copy=False)


def _nonzero(array: Array) -> Features:
    """Several times as fast as SciPy."""
    n, width = array.shape
    places = np.flatnonzero(array.astype(bool, copy=False))
    index = np.int32 if max(len(places), width) < 2**31 else np.int64
    indptr = np.searchsorted(places, width * np.arange(n + 1)).astype(index)
    values = array.ravel()[places]
    values = values.astype(np.float32) if values.dtype == np.float16 else values
    return scipy.sparse.csr_array((values, (places % width).astype(index), indptr), (n, width))


def narrowed(features: Features) -> tuple[Int64, Features]:
    """Sparse features with no more columns than entries, and the number that each column had."""
    if features.shape[1] <= max(1, features.nnz):
        return np.arange(features.shape[1]), features
    columns, indices = np.unique(np.append(features.indices, 0), return_inverse=True)
    entries = features.data, indices[:-1], features.indptr
    return columns, scipy.sparse.csr_array(entries, (features.shape[0], len(columns)))


def dense(features: Features) -> Floats:
    array: Floats = features.toarray() if is_sparse(features) else features
    return array


def stacked(parts: Sequence[Features]) -> Features:
    if len(parts) == 1:
        return parts[0]
    return scipy.sparse.vstack(parts, "csr") if is_sparse(parts[0]) else np.concatenate(parts)


def rows_differ(one: Features, other: Features) -> Bool:
    if is_sparse(one) and is_sparse(other):
        return np.asarray(np.diff((one != other).indptr), bool)
    return np.asarray((dense(one) != dense(other)).any(axis=1), bool)


def from_array(points: Any, name: str, metric: str | None = None, first: int = 0) -> PointTable:
    """Single precision stays single, and sparse stays sparse. Errors count rows from `first`."""
    try:
        array = points if is_sparse(points) else np.asarray(points)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"they are of type {array.dtype}")
        if metric not in ON_SETS or array.dtype == object:
            array = array.astype(np.float32 if array.dtype.char in "ef" else np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"the points of {name} are not rows of numbers: {error}") from error
    features = array.reshape(-1, 1) if array.ndim == 1 else array
    if features.ndim != 2 or 0 in features.shape:
        raise InputError(f"{name} must have a row for each point, not the shape {array.shape}")
    check_shape(features.shape[: 1 if are_sets(features) else 2], name)
    kind = "an array"
    if is_sparse(features):
        features = canonical(features)
        kind = "a sparse matrix"
    if metric in ON_SETS:
        features = as_sets(features, name)
    elif not np.isfinite(features.data if is_sparse(features) else features).all():
        raise _not_finite(features, name, first)
    read_as = f"{kind} of {features.shape[1]:,} features; ids from 0"
    return PointTable(pa.array(np.arange(features.shape[0])), features, [], read_as)


def check_shape(shape: Sequence[int], name: str) -> None:
    if max(shape, default=0) > MAX_POINTS:
        size = " x ".join(f"{each:,}" for each in shape)
        raise InputError(
            f"{name} is {size}, but the limit for points and features is {MAX_POINTS:,}"
        )


def canonical(matrix: Any) -> Features:
    """A copy of a sparse matrix, in which equal points are stored alike."""
    features = scipy.sparse.csr_array(matrix, copy=True)
    features.sum_duplicates()
    features.eliminate_zeros()
    return features


def to_column(features: Features, present: Bool | None = None) -> Any:
    """With `present`, the rows go to the places that it marks, and the others are null."""
    width = features.shape[1]
    if is_sparse(features):
        index = np.int32 if width <= MAX_POINTS else np.int64
        lists = features.indices.astype(index), features.data
        offsets = features.indptr.astype(np.int64)
        fields = [pa.LargeListArray.from_arrays(offsets, each) for each in lists]
        sizes = pa.array(np.full(features.shape[0], width, index))
        column = pa.StructArray.from_arrays([sizes, *fields], ["size", "indices", "values"])
        if present is None:
            return column
        return column.take(pa.array(np.cumsum(present) - 1, mask=~present))
    if present is None:
        return pa.FixedSizeListArray.from_arrays(features.ravel(), width)
    offsets = np.append(0, np.cumsum(present)) * width
    return pa.LargeListArray.from_arrays(offsets, features.ravel(), mask=pa.array(~present))


def from_column(column: Any) -> Features:
    """The rows that are not null: at least one, and all of one length."""
    rows = (column.combine_chunks() if hasattr(column, "chunks") else column).drop_null()
    if not pa.types.is_struct(rows.type):
        width = getattr(rows.type, "list_size", None) or len(rows[0])
        return rows.flatten().to_numpy(zero_copy_only=False).reshape(len(rows), width)
    sizes, indices, values = rows.flatten()
    indptr = np.append(0, np.cumsum(indices.value_lengths().to_numpy()))
    entries = *(np.array(each.flatten()) for each in (values, indices)), indptr
    return scipy.sparse.csr_array(entries, (len(rows), sizes[0].as_py()))


def _not_finite(features: Features, name: str, first: int) -> InputError:
    if is_sparse(features):
        entry = np.isfinite(features.data).argmin()
        row = np.searchsorted(features.indptr, entry, side="right") - 1
        column = features.indices[entry]
    else:
        row, column = np.argwhere(~np.isfinite(features))[0]
    return InputError(
        f"{name}: feature {column} is {features[row, column]} in row {first + row}, counted from 0"
    )
