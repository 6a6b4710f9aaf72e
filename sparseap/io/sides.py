"""Targets and options as the points of one graph (Dueck 2009, eq. 5.2).

A prefix keeps their ids apart. One more point, which is always an exemplar, takes the options that
are not chosen and the targets that may go unserved. It comes first in id order, then the options.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from sparseap.arrays import Array, Int64
from sparseap.errors import InputError
from sparseap.io.edges import Edges, describe_invalid
from sparseap.io.ids import TEXT, Batch, id_order, integers_if_exact
from sparseap.io.matrix import as_array, is_square_frame
from sparseap.io.readers.columns import key, names_a_weight
from sparseap.io.readers.edge_list import EdgeList, ShapeError
from sparseap.io.sparse import check_padding, stored_entries
from sparseap.options import Weights
from sparseap.progress import warn

_NOBODY, _OPTION, _TARGET = "nobody", "option ", "target "
_OPTION_NAMES = "option", "treatment", "facility"
_TARGET_NAMES = "target", "customer", "client"


class Side(NamedTuple):
    """The options or the targets, in their own id order."""

    ids: Array
    points: Int64


@dataclass(frozen=True)
class _PricedOptions:
    """Those that have a cost, whether or not they can serve a target."""

    names: Sequence[str]

    @property
    def size(self) -> int:
        return len(self.names)

    def read(self) -> Iterator[Batch]:
        ids = pa.array([_NOBODY, *(_OPTION + name for name in self.names)], TEXT)
        yield Batch(ids, _to_nobody(self.size, np.float32))


def two_sided(found: EdgeList, optional: bool, listed: Sequence[str]) -> EdgeList:
    guessed = found.options.columns is None
    keys = list(map(key, found.labels))
    if found.declared or (guessed and found.unread and not names_a_weight(found.labels[2:])):
        raise ShapeError(f"{found.name} is a matrix, or has columns to spare")
    if found.options.symmetric:
        raise InputError("utilities lead from targets to options, so they cannot be symmetric")
    swap = guessed and (keys[0] in _OPTION_NAMES or keys[1] in _TARGET_NAMES)
    if swap and keys[0] == "source":
        warn("as in any edge list, the column target serves the column source: see `columns`")
        swap = False
    found = found.rewritten(functools.partial(_separate, optional, swap))
    read_as = f"{found.read_as}; options from column {found.labels[not swap]}"
    return found._replace(
        parts=[*found.parts, *[_PricedOptions(listed)] * bool(listed)], read_as=read_as
    )


def sides(ids: Array) -> tuple[Side, Side]:
    """The options and the targets among a two-sided graph's `ids`."""
    split = int(np.searchsorted(ids, _TARGET))
    return _side(ids[1:split], 1, _OPTION), _side(ids[split:], split, _TARGET)


def is_wide_frame(frame: Any) -> bool:
    """Whether this is a pandas data frame of numbers whose rows have names.

    Numbers count as names if the columns have the same ones, as they do for `cluster`.
    """
    if is_square_frame(frame):
        return True
    if not hasattr(frame, "iat") or frame.ndim != 2 or frame.index.dtype.kind in "iu":
        return False
    return all(dtype.kind in "biuf" for dtype in frame.dtypes)


def matrix_as_table(matrix: Any, weights: Weights) -> Any:
    """A row of the matrix for each target, and a column for each option."""
    if is_wide_frame(matrix):
        ends = matrix_as_table(matrix.to_numpy(float, na_value=np.nan), weights)
        names = (pa.array(map(str, axis), TEXT).take(ends[c]) for c, axis in enumerate(matrix.axes))
        return pa.table([*names, ends[2]], ends.column_names)
    sparse = scipy.sparse.issparse(matrix)
    matrix = matrix if sparse else as_array(matrix)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf" or 0 in matrix.shape:
        raise InputError(
            "utilities must be numbers: a row for each target, a column for each option"
        )
    if sparse:
        check_padding(matrix)
        targets, options, values = stored_entries(matrix)
    else:
        targets, options = np.nonzero(~np.ma.getmaskarray(matrix))
        values = np.ma.getdata(matrix)[targets, options]
    every = np.arange(max(matrix.shape))  # Edges that are absent declare their ends all the same.
    never = np.full(len(every), -np.inf if weights == "similarity" else np.inf)
    return pa.table(
        {
            "target": np.append(targets, every % matrix.shape[0]),
            "option": np.append(options, every % matrix.shape[1]),
            "utility": np.append(values, never),
        }
    )


def _separate(optional: bool, swap: bool, batch: Batch) -> Batch:
    names = batch.ids.cast(TEXT)
    (sources, targets, values) = batch.edges
    for e in np.flatnonzero(~(values < np.inf))[:1]:  # The readers let the diagonal pass.
        raise InputError(describe_invalid(names[sources[e]], names[targets[e]], values[e]))
    if swap:
        sources, targets = targets, sources
    served, rows = np.unique(sources, return_inverse=True)
    serving, columns = np.unique(targets, return_inverse=True)
    ids = [
        pa.array([_NOBODY], TEXT),
        pc.utf8_replace_slice(names.take(serving), 0, 0, _OPTION),
        pc.utf8_replace_slice(names.take(served), 0, 0, _TARGET),
    ]
    edges = Edges((1 + len(serving) + rows).astype(np.int32), 1 + columns.astype(np.int32), values)
    resorts = _to_nobody(len(serving) + optional * len(served), values.dtype)
    return Batch(pa.concat_arrays(ids), Edges.concatenate([edges, resorts]), batch.caveat)


def _to_nobody(count: int, precision: Any) -> Edges:
    sources = np.arange(1, 1 + count, dtype=np.int32)
    return Edges(sources, np.zeros_like(sources), np.zeros(count, precision))


def _side(ids: Array, first: int, prefix: str) -> Side:
    names = pc.utf8_slice_codeunits(pa.array(ids, TEXT), len(prefix))
    order = id_order(names)
    return Side(integers_if_exact(names.take(order)).to_numpy(zero_copy_only=False), first + order)
