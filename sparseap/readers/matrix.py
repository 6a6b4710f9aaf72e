"""A graph in memory: a dense array or a SciPy sparse matrix. The caller's arrays are only read.

In a sparse matrix a stored zero is an edge, and an entry that is not stored is none.
"""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparseap.arrays import Array, Int32, inverse
from sparseap.errors import InputError
from sparseap.io import edges
from sparseap.io.edges import check_padding, stored_entries
from sparseap.io.graph import MAX_POINTS, SAMPLE_PER_ROW, Graph, Origin, Points, neighbors_together
from sparseap.io.ids import to_arrow
from sparseap.kernels.rows import Rows, has_reverse, read_only, renumber, survey, take_edges
from sparseap.kernels.sorting import group_order, sort_best_first
from sparseap.options import ReadOptions
from sparseap.progress import warn
from sparseap.readers.columns import find_columns, weight_kind

_CORNER = 200


class Matrix(Graph):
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
        if self._degree.any() and not has_reverse(rows):
            edges.warn_one_way()
        self._order = neighbors_together(n, [self._sample()])
        self._position = None if np.array_equal(self._order, self._own) else inverse(self._order)
        self._edges_before = np.append(0, np.cumsum(self._degree[self._order]))
        self.edge_profile = np.arange(n + 1), self._edges_before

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


class Network(NamedTuple):
    matrix: Any
    ids: Array | None = None
    is_undirected: bool = False
    weight: str | None = None
    """The attribute that the weights come from."""

    def completed(self, options: ReadOptions) -> ReadOptions:
        return dataclasses.replace(options, symmetric=options.symmetric or self.is_undirected)


def as_network(source: Any, options: ReadOptions) -> Network | None:
    """None unless it is a networkx or igraph graph, an AnnData, or neighbours with weights."""
    if hasattr(source, "is_multigraph"):
        return _from_networkx(source, options)
    if hasattr(source, "get_edgelist"):
        return _from_igraph(source, options)
    if options.columns is not None:
        return None
    if hasattr(source, "obsp"):
        return from_annotated(source.obsp, source.obs_names, options)
    is_pair = isinstance(source, tuple | list) and len(source) == 2
    if is_pair and all(getattr(each, "ndim", None) == 2 for each in source):
        return _from_neighbors(*map(np.asarray, source))
    return None


def has_named_nodes(source: Any) -> bool:
    return (
        hasattr(source, "is_multigraph") or hasattr(source, "obsp") or _names_of(source) is not None
    )


def _names_of(source: Any) -> list[Any] | None:
    """Of the vertices of an igraph graph."""
    has_names = hasattr(source, "get_edgelist") and "name" in source.vs.attributes()
    return source.vs["name"] if has_names else None


def annotated_matrix(options: ReadOptions) -> str:
    """Which of the two that scanpy leaves in an AnnData's `obsp`."""
    return "distances" if options.weights == "distance" else "connectivities"


def from_annotated(pairs: Mapping[str, Any], names: Sequence[Any], options: ReadOptions) -> Network:
    name = annotated_matrix(options)
    if name not in pairs:
        raise InputError(
            f'the AnnData has no obsp["{name}"]: make them with scanpy.pp.neighbors, '
            "or give its features to `sparseap.cluster_points()`"
        )
    return Network(scipy.sparse.csr_array(pairs[name]), _as_ids(list(names)))


def _from_networkx(graph: Any, options: ReadOptions) -> Network:
    position = {node: index for index, node in enumerate(graph)}
    edges = list(graph.edges(data=True))
    ends = [(position[source], position[target]) for source, target, _ in edges]
    names = dict.fromkeys(name for *_, attributes in edges for name in attributes)
    values = {str(name): [attributes.get(name) for *_, attributes in edges] for name in names}
    return _from_edges(list(position), ends, values, graph.is_directed(), options)


def _from_igraph(graph: Any, options: ReadOptions) -> Network:
    nodes = _names_of(graph) or range(graph.vcount())
    values = {name: graph.es[name] for name in graph.es.attributes()}
    return _from_edges(list(nodes), graph.get_edgelist(), values, graph.is_directed(), options)


def _from_edges(
    nodes: list[Any],
    ends: list[tuple[int, int]],
    attributes: dict[str, list[Any]],
    is_directed: bool,
    options: ReadOptions,
) -> Network:
    weights = np.ones(len(ends))
    if name := _choose_weight(attributes, options):
        for (source, target), value in zip(ends, attributes[name], strict=True):
            if not isinstance(value, numbers.Real):
                edge = f"({nodes[source]}, {nodes[target]})"
                raise InputError(f"the {name} of the edge {edge} is {value!r}, not a number")
        is_single = all(isinstance(value, np.float32) for value in attributes[name])
        weights = np.array(attributes[name], np.float32 if is_single else float)
    sources, targets = np.array(ends, np.int32).reshape(-1, 2).T
    matrix = scipy.sparse.coo_array((weights, (sources, targets)), (len(nodes),) * 2)
    return Network(matrix, _as_ids(nodes), not is_directed, name)


def _choose_weight(attributes: dict[str, list[Any]], options: ReadOptions) -> str | None:
    names = list(attributes)
    if options.columns is not None:
        wanted = options.columns.split(",") if isinstance(options.columns, str) else options.columns
        return names[find_columns(wanted[-1:], names, "the table of the graph's edges")[0]]
    numeric = [name for name in names if any(isinstance(x, numbers.Real) for x in attributes[name])]
    fitting = [name for name in numeric if weight_kind(name) == options.weights]
    if "weight" in names and (options.weights == "similarity" or not fitting):
        return "weight"
    if len(fitting) != 1 and numeric:
        taken = f"its weights are read from {fitting[0]}" if fitting else "every weight is 1"
        warn(f"the graph's edges have {', '.join(numeric)}, and {taken}: choose with `columns`")
    return fitting[0] if fitting else None


def _from_neighbors(one: Array, other: Array) -> Network:
    if one.shape != other.shape:
        raise InputError(
            f"the neighbours and their weights differ in shape: {one.shape}, {other.shape}"
        )
    n = len(one)
    orders = [(a, b) for a, b in ((one, other), (other, one)) if _could_be_neighbors(a)]
    if len(orders) != 1:
        raise InputError(
            f"of a pair of arrays, just one must have neighbours: integers from 0 to {n - 1:,}, or "
            "-1 for none. Give the weights as floats"
        )
    [(neighbors, weights)] = orders
    rows, places = np.nonzero(neighbors >= 0)
    entries = weights[rows, places], (rows, neighbors[rows, places])
    return Network(scipy.sparse.coo_array(entries, (n, n)))


def _could_be_neighbors(array: Array) -> bool:
    is_whole = array.dtype.kind in "iu" and array.size > 0
    return bool(is_whole and array.min() >= -1 and array.max() < len(array))


def _as_ids(nodes: list[Any]) -> Array:
    """Integers if all are, and else text."""
    if all(isinstance(node, numbers.Integral) and -(2**63) <= int(node) < 2**63 for node in nodes):
        ids = np.array(nodes, np.int64)
    else:
        ids = np.array(list(map(str, nodes)), object)
    distinct, counts = np.unique(ids, return_counts=True)
    if len(distinct) < len(ids):
        raise InputError(f"several points are named {distinct[counts.argmax()]}")
    return ids
