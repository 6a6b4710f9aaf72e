"""A graph in memory: a dense array or a SciPy sparse matrix. The caller's arrays are only read.

In a sparse matrix a stored zero is an edge, and an entry that is not stored is none.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse

from sparseap.arrays import Array, Int32, Int64
from sparseap.errors import InputError
from sparseap.io import edges
from sparseap.io.graph import MAX_POINTS, InMemory, Origin, Points
from sparseap.io.ids import to_arrow
from sparseap.io.networks import as_network
from sparseap.io.sparse import check_padding, stored_entries
from sparseap.kernels.rows import Rows, has_reverse, read_only, renumber, survey, take_edges
from sparseap.kernels.sorting import group_order, sort_best_first
from sparseap.options import ReadOptions
from sparseap.partition.order import SAMPLE_PER_ROW, inverse, neighbors_together

_CORNER = 200


class Matrix(InMemory):
    def __init__(self, matrix: Any, options: ReadOptions) -> None:
        options.refuse_text_options("a matrix")
        self._ids = None
        if network := as_network(matrix, options):
            matrix = network.matrix
            self._ids = network.ids
            options = network.completed(options)
        elif options.columns is not None:
            raise InputError("`columns` applies to edge lists, not to a matrix")
        elif is_square_frame(matrix):
            self._ids = _labels(matrix.index)
            precision = np.float32 if (matrix.dtypes == np.float32).all() else float
            matrix = _without_blanks(matrix[matrix.index].to_numpy(precision, na_value=np.nan))
        self._given = matrix
        self.origin = Origin(options.weights)
        rows = _as_rows(matrix, options)
        if not scipy.sparse.issparse(matrix):
            rows, options = _without_padding(rows, options)
        rows = read_only(rows)
        self.n_points = n = len(rows.indptr) - 1
        self._own = np.arange(n, dtype=np.int32)
        self._degree, self._diagonal, in_order = survey(rows, self._own, n)
        if options.symmetric or not in_order:
            rows = read_only(_tidy(rows, options))
            self._degree, self._diagonal, _ = survey(rows, self._own, n)
        self._rows = rows
        self.edge_bytes = 4 + rows.values.itemsize
        self.n_edges = int(self._degree.sum())

        if self.n_edges and not has_reverse(rows):
            edges.warn_one_way()
        self._order = neighbors_together(n, [self._sample()])
        self._position = None if np.array_equal(self._order, self._own) else inverse(self._order)
        self._edges_before = np.append(0, np.cumsum(self._degree[self._order]))

    def ids(self) -> Array:
        return np.arange(self.n_points) if self._ids is None else self._ids

    def ids_at(self, positions: Array) -> Any:
        return to_arrow(self.ids()[self._order[positions]])

    def minus_infinities(self) -> tuple[Origin, Any]:
        """What a store needs in order to tell them from absent pairs: a flag, or else the pairs."""
        matrix = self._given
        if self.origin.weights != "similarity":
            return self.origin, None
        if scipy.sparse.issparse(matrix):
            entries = edges.Edges(*stored_entries(matrix))
        elif np.ma.is_masked(matrix):
            cells: Any = np.nonzero((matrix == -np.inf).filled(False))
            entries = edges.Edges(cells[0], cells[1], matrix.data[cells])
        else:
            is_full = self.n_edges == self.n_points * (self.n_points - 1)
            return self.origin._replace(forbids_absent=not is_full), None
        if not edges.any_forbidden(entries):
            return self.origin, None
        return self.origin, edges.forbidden_pairs(entries, to_arrow(self.ids()))

    def edge_profile(self) -> tuple[Int64, Int64]:
        return np.arange(self.n_points + 1), self._edges_before

    def read(self, start: int, stop: int) -> tuple[Rows, Points]:
        which = self._order[start:stop]
        size = int(self._edges_before[stop] - self._edges_before[start])
        rows = take_edges(self._rows, self._own, which, size)
        sort_best_first(rows)
        if self._position is not None:
            renumber(rows.columns, self._position)
        return rows, Points(which, np.full(len(which), np.nan), self._diagonal[which])

    def _sample(self) -> Int32:
        indptr, columns, values = self._rows
        sources = np.repeat(self._own[self._degree > 0], SAMPLE_PER_ROW)
        draw = np.random.default_rng(0).random(len(sources))
        picks = indptr.take(sources) + (draw * np.diff(indptr).take(sources)).astype(np.int64)
        targets = columns.take(picks % len(columns) if len(columns) < len(values) else picks)
        is_edge = (sources != targets) & (values.take(picks) > -np.inf)
        return np.stack([sources, targets]).compress(is_edge, axis=1)


def is_square_frame(frame: Any) -> bool:
    """Whether this is a pandas data frame of numbers whose rows and columns have the same names."""
    if not hasattr(frame, "iat") or frame.ndim != 2 or frame.shape[0] != frame.shape[1]:
        return False
    kinds = [dtype.kind for dtype in frame.dtypes]
    three_edges = kinds[:2] == ["i", "i"] and list(frame.columns) == [0, 1, 2]
    named_alike = frame.index.is_unique and set(frame.index) == set(frame.columns)
    return named_alike and set(kinds) <= set("biuf") and not three_edges


def _without_blanks(values: Array) -> Array:
    """In a data frame, as in its file, a cell that is missing is no edge."""
    is_blank = np.isnan(values)
    np.fill_diagonal(is_blank, False)
    return np.ma.masked_array(values, is_blank)


def _without_padding(rows: Rows, options: ReadOptions) -> tuple[Rows, ReadOptions]:
    n = len(rows.columns)
    values = rows.values.reshape(n, n)
    if n < 3 or (values[0, 1] and values[1, 0]):
        return rows, options
    corner = values[:_CORNER, :_CORNER]
    sources, targets = np.indices(corner.shape, np.int32).reshape(2, -1)
    side = edges.padded_side(edges.Edges(sources, targets, corner.ravel()), options.symmetric)
    if not side:
        return rows, options
    is_padding = (np.triu if side > 0 else np.tril)(values == 0, side)
    rows = rows._replace(values=np.where(is_padding, -np.inf, values).ravel())
    return rows, dataclasses.replace(options, symmetric=True)


def _labels(index: Any) -> Array:
    if index.dtype.kind in "iu":
        return np.asarray(index, np.int64 if index.dtype.kind == "i" else np.uint64)
    return np.array(list(map(str, index)), object)


def _as_rows(matrix: Any, options: ReadOptions) -> Rows:
    """The entries by row, as they are: possibly unordered, repeated or invalid."""
    sparse = scipy.sparse.issparse(matrix)
    if not sparse:
        matrix = as_array(matrix)
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"a similarity matrix must hold real numbers, not {matrix.dtype}")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"a similarity matrix must be square, not of shape {matrix.shape}")
    n = matrix.shape[0]
    if not 0 < n <= MAX_POINTS:
        raise InputError(f"the matrix has {n:,} points; it needs from 1 to {MAX_POINTS:,}")

    if not sparse:
        values = edges.to_similarities(np.ma.getdata(matrix), options.weights).ravel()
        if np.ma.is_masked(matrix):
            values = np.where(matrix.mask.ravel(), -np.inf, values)
        return Rows(np.arange(n + 1) * n, np.arange(n, dtype=np.int32), values)
    if matrix.format == "csr":
        indptr = matrix.indptr
        columns = matrix.indices
        weights = matrix.data
        columns = columns[: matrix.nnz]
        weights = weights[: matrix.nnz]
    else:
        check_padding(matrix)
        sources, columns, weights = stored_entries(matrix)
        indptr, order = group_order(np.ascontiguousarray(sources, np.int32), n)
        columns = columns[order]
        weights = weights[order]
    return Rows(
        indptr.astype(np.int64),
        np.ascontiguousarray(columns, np.int32),
        edges.to_similarities(weights, options.weights),
    )


def as_array(matrix: Any) -> Array:
    if isinstance(matrix, np.ma.MaskedArray):
        return matrix
    try:
        array = np.asarray(matrix)
    except ValueError as error:
        raise InputError("the rows of the similarity matrix differ in length") from error
    if array.ndim == 0:
        raise InputError(
            f"a graph is a path, a matrix or a table of edges, not {type(matrix).__name__}"
        )
    return array


def _tidy(rows: Rows, options: ReadOptions) -> Rows:
    n = len(rows.indptr) - 1
    sources: Int32 = np.repeat(np.arange(n, dtype=np.int32), np.diff(rows.indptr))
    entries = edges.Edges(sources, np.resize(rows.columns, len(sources)), rows.values)
    if np.any((entries.targets < 0) | (entries.targets >= n)):
        raise InputError("the sparse matrix has a column index outside its shape")
    if (e := edges.first_invalid(entries)) is not None:
        raise InputError(edges.describe_invalid(sources[e], entries.targets[e], rows.values[e]))
    entries = edges.present(entries, options)
    return edges.to_matrix(entries, n, options.duplicates, "({}, {})".format)
