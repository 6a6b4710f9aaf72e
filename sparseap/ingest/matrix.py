"""A graph in memory: a dense array or a SciPy sparse matrix. The caller's arrays are only read.

In a sparse matrix a stored zero is an edge, and an entry that is not stored is none.
"""

from typing import Any

import numpy as np

from sparseap.arrays import Array, Int32, Int64, inverse
from sparseap.errors import InputError
from sparseap.io import edges
from sparseap.io.edges import NO_RULES, EdgeRules, stored_entries
from sparseap.io.features import is_sparse
from sparseap.io.graph import Graph, Origin, Points
from sparseap.io.ids import to_arrow
from sparseap.io.order import SAMPLE_PER_ROW, neighbors_together
from sparseap.kernels.rows import Rows, has_reverse, read_only, renumber, survey, take_edges
from sparseap.kernels.sorting import group_order, sort_best_first


class Matrix(Graph):
    def __init__(self, matrix: Any, rules: EdgeRules = NO_RULES, ids: Any = None) -> None:
        """`matrix` is a square array, or a sparse matrix. `ids` is an Arrow array."""
        self._given = matrix
        self._ids = None if ids is None else ids.to_numpy(zero_copy_only=False)
        self.origin = Origin(rules.kind)
        rows = read_only(_as_rows(matrix, rules))
        self.n_points = n = len(rows.indptr) - 1
        self._own = np.arange(n, dtype=np.int32)
        self._degree, self._diagonal, in_order = survey(rows, self._own, n)
        is_negative = rules.kind == "distance" and rows.values.max(initial=0) > 0
        if rules.symmetric or is_negative or not in_order:
            rows = read_only(_tidy(rows, rules, self.ids()))
            self._degree, self._diagonal, _ = survey(rows, self._own, n)
        self._rows = rows
        self.edge_bytes = 4 + rows.values.itemsize

        self._order = neighbors_together(n, [self._sample()])
        self._position = None if np.array_equal(self._order, self._own) else inverse(self._order)
        self._edges_before = np.append(0, np.cumsum(self._degree[self._order]))
        self.edge_profile = np.arange(n + 1), self._edges_before

    def one_way_edges(self) -> Int64:
        """(2, edges): some of them if none has its reverse, and else none."""
        if self.n_edges == 0 or has_reverse(self._rows):
            return np.zeros((2, 0), np.int64)
        return self._sample().astype(np.int64)

    def ids(self) -> Array:
        return np.arange(self.n_points) if self._ids is None else self._ids

    def ids_at(self, positions: Array) -> Any:
        return to_arrow(self.ids()[self._order[positions]])

    def minus_infinities(self) -> tuple[Origin, Any]:
        """What a store needs in order to tell them from absent pairs: a flag, or else the pairs."""
        matrix = self._given
        if self.origin.weights != "similarity":
            return self.origin, None
        if is_sparse(matrix):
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

    def _read(self, start: int, stop: int) -> tuple[Rows, Points]:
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


def _as_rows(matrix: Any, rules: EdgeRules) -> Rows:
    """The entries by row, as they are: possibly unordered, repeated or invalid."""
    n = matrix.shape[0]
    if not is_sparse(matrix):
        cells = np.ma.getdata(matrix)
        values = edges.to_similarities(cells, rules.kind)
        if np.ma.is_masked(matrix):
            values = np.where(matrix.mask, -np.inf, values)
        if side := rules.padding:
            values = np.where((np.triu if side > 0 else np.tril)(cells == 0, side), -np.inf, values)
        return Rows(np.arange(n + 1) * n, np.arange(n, dtype=np.int32), values.ravel())
    if matrix.format == "csr":
        indptr = matrix.indptr
        columns, weights = matrix.indices[: matrix.nnz], matrix.data[: matrix.nnz]
    else:
        sources, columns, weights = stored_entries(matrix)
        indptr, order = group_order(np.ascontiguousarray(sources, np.int32), n)
        columns, weights = columns[order], weights[order]
    values = edges.to_similarities(weights, rules.kind)
    return Rows(indptr.astype(np.int64), np.ascontiguousarray(columns, np.int32), values)


def _tidy(rows: Rows, rules: EdgeRules, ids: Array) -> Rows:
    n = len(rows.indptr) - 1
    sources: Int32 = np.repeat(np.arange(n, dtype=np.int32), np.diff(rows.indptr))
    entries = edges.Edges(sources, np.resize(rows.columns, len(sources)), rows.values)
    if np.any((entries.targets < 0) | (entries.targets >= n)):
        raise InputError("the sparse matrix has a column index outside its shape")
    if (e := edges.first_invalid(entries, rules.kind)) is not None:
        raise InputError(
            edges.describe_invalid(ids[sources[e]], ids[entries.targets[e]], rows.values[e])
        )
    entries = edges.present(entries, rules)
    return edges.to_matrix(entries, n, rules.duplicates, lambda i, k: f"({ids[i]}, {ids[k]})")
