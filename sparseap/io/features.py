"""Points as a row of features each, and those rows as a column of Parquet."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse

from sparseap.arrays import Bool, Floats, Int64
from sparseap.errors import InputError
from sparseap.io.graph import MAX_POINTS

Features = Any
"""(points, features): an array, or a `csr_array` with sorted columns and no stored zeros."""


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


def dense(features: Features) -> Floats:
    array: Floats = features.toarray() if is_sparse(features) else features
    return array


def stacked(parts: Sequence[Features]) -> Features:
    if len(parts) == 1:
        return parts[0]
    return scipy.sparse.vstack(parts, "csr") if is_sparse(parts[0]) else np.concatenate(parts)


def from_array(points: Any, name: str, first: int = 0) -> PointTable:
    """Single precision stays single, and sparse stays sparse. Errors count rows from `first`."""
    try:
        array = points if is_sparse(points) else np.asarray(points)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"they are of type {array.dtype}")
        array = array.astype(np.float32 if array.dtype.char in "ef" else np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"the points of {name} are not rows of numbers: {error}") from error
    features = array.reshape(-1, 1) if array.ndim == 1 else array
    if features.ndim != 2 or 0 in features.shape:
        raise InputError(f"{name} must have a row for each point, not the shape {array.shape}")
    check_shape(features.shape, name)
    kind = "an array"
    if is_sparse(features):
        features = canonical(features)
        kind = "a sparse matrix"
    if not np.isfinite(features.data if is_sparse(features) else features).all():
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
        lists = features.indices.astype(np.int32), features.data
        offsets = features.indptr.astype(np.int64)
        fields = [pa.LargeListArray.from_arrays(offsets, each) for each in lists]
        sizes = pa.array(np.full(features.shape[0], width, np.int32))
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
    entries = values.flatten().to_numpy().copy(), indices.flatten().to_numpy().copy(), indptr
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
