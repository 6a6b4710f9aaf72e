"""Whether a table of numbers is square, and what it then becomes, in whatever format it came."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from sparseap.arrays import Float64
from sparseap.errors import InputError
from sparseap.io.files import Location
from sparseap.io.ids import integers_if_exact
from sparseap.io.readers.columns import TOTALS, key, named_ends
from sparseap.io.readers.edge_list import EdgeList, Part
from sparseap.options import ReadOptions
from sparseap.progress import warn

CORNER = 50
"""So many rows and columns are looked at."""


class Profile(NamedTuple):
    """A table's columns of numbers, and its first rows."""

    labels: Sequence[str] | None
    """Of those rows, if they have any."""
    names: Sequence[str] | None
    """Of the columns, if they have any."""
    corner: Float64
    """NaN where a cell is missing."""
    n_rows: int | None
    """None if it is too many to count."""
    n_columns: int


def is_square(table: Profile) -> bool:
    """Either its rows are named as its columns, or its cells are those of a matrix of pairs."""
    if table.n_rows not in (None, table.n_columns) or named_ends(table.names or []):
        return _is_named_alike(table) and table.n_rows == table.n_columns
    if table.labels is not None and len(set(table.labels)) < len(table.labels):
        return False
    is_too_small = table.n_columns < (4 if table.labels is None else 3)
    is_too_long = table.n_rows is None and table.n_columns < len(table.corner)
    return _is_named_alike(table) or (not is_too_small and not is_too_long and _is_pairs(table))


def square_list(
    file: Location, part: Part, ids: Any, options: ReadOptions, notes: list[str]
) -> EdgeList:
    """`part` numbers the points from 0, and `ids` has their names."""
    counts = pc.value_counts(ids)
    for repeated in counts.filter(pc.greater(counts.field("counts"), 1))[:1].to_pylist():
        raise InputError(f"{file}: {repeated['counts']} points are named {repeated['values']!r}")
    if key(last := ids[-1].as_py()) in TOTALS:
        warn(f"the last row of {file}, {last}, is read as a point: remove it if it is a sum")
    read_as = "; ".join([f"a square table of {len(ids):,}", *notes])
    found = EdgeList(file.name, [part], options, read_as, is_dense=True)
    return found._replace(declared=range(len(ids)), names=integers_if_exact(ids))


def _is_named_alike(table: Profile) -> bool:
    """R turns 19-A into X19.A, and pandas may have numbered both from 0."""
    if table.names is None:
        return False
    labels = table.labels or list(map(str, range(table.n_columns * (table.n_columns > 3))))
    names = table.names[: len(labels)]
    is_alike = list(map(_as_r_has_it, labels)) == list(map(_as_r_has_it, names))
    return bool(labels) and (is_alike or set(labels) <= set(table.names))


def _as_r_has_it(name: str) -> str:
    return re.sub("^x(?=[0-9])", "", key(name))


def _is_pairs(table: Profile) -> bool:
    """One value down the diagonal, and two triangles that agree, unless one of them is empty."""
    size = min(table.corner.shape)
    cells = table.corner[:size, :size]
    if size < 3 or len(np.unique(np.diag(cells))) > 1:
        return False
    above = cells[np.triu_indices(size, 1)]
    below = cells.T[np.triu_indices(size, 1)]
    is_empty = [not np.nan_to_num(each).any() for each in (above, below)]
    return any(is_empty) != all(is_empty) or np.allclose(above, below, 0.05, 0, equal_nan=True)
