"""Points as a row of features each, and those rows as a column of Parquet."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Bool, Floats
from sparseap.errors import InputError


class Table(NamedTuple):
    ids: Any
    """An Arrow array, in id order."""
    features: Floats
    """(points, features)"""
    names: list[str]
    """Of the features; empty if they have none."""
    read_as: str
    has_id_column: bool = False


def from_array(points: Any, name: str, first: int = 0) -> Table:
    """Single precision stays single. Errors count the rows from `first`."""
    try:
        array = np.asarray(points)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"they are of type {array.dtype}")
        array = np.asarray(array, np.float32 if array.dtype.char in "ef" else np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"the points of {name} are not rows of numbers: {error}") from error
    features = array[:, None] if array.ndim == 1 else array
    if features.ndim != 2 or not features.size:
        raise InputError(f"{name} must have a row for each point, not the shape {array.shape}")
    for row, column in np.argwhere(~np.isfinite(features))[:1]:
        value = features[row, column]
        raise InputError(
            f"{name}: feature {column} is {value} in row {first + row}, counted from 0"
        )
    read_as = f"an array of {features.shape[1]:,} features; ids from 0"
    return Table(pa.array(np.arange(len(features))), features, [], read_as)


def to_lists(features: Floats, present: Bool | None = None) -> Any:
    """With `present`, the rows go to the places that it marks, and the others are null."""
    width = features.shape[1]
    if present is None:
        return pa.FixedSizeListArray.from_arrays(features.ravel(), width)
    offsets = np.append(0, np.cumsum(present)) * width
    return pa.LargeListArray.from_arrays(offsets, features.ravel(), mask=pa.array(~present))


def from_lists(column: Any) -> Floats:
    """The rows that are not null, which must be of one length."""
    lists = column.combine_chunks().drop_null()
    width = getattr(lists.type, "list_size", None) or len(lists[0])
    features: Floats = lists.flatten().to_numpy(zero_copy_only=False).reshape(len(lists), width)
    return features
