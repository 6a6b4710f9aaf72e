"""Graphs as other libraries hold them, and the files that are read by those libraries."""

import contextlib
import functools
import html
import numbers
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from sparseap.arrays import Array
from sparseap.errors import InputError, SparseapError, library
from sparseap.io.edges import EdgeRules, check_padding, stored_entries
from sparseap.io.features import is_sparse
from sparseap.io.files import Location
from sparseap.io.ids import TEXT, first_repeated, integers_if_exact
from sparseap.options import ReadOptions, TextOptions
from sparseap.readers import table as tables
from sparseap.readers.cells import MISSING, value_of
from sparseap.readers.columns import find_columns, has_role, weight_kind
from sparseap.readers.roles import choose_weight
from sparseap.readers.table import SAMPLED_ROWS, Entries, StoredMatrix, Table
from sparseap.readers.text import Text, open_bytes

_FIRST_RUN = 1 << 15
"""Of entries. The checks seldom need more."""


def in_memory(source: Any, options: ReadOptions) -> StoredMatrix:
    """An array, a sparse matrix, a square data frame, a graph, or neighbours with weights."""
    options.refuse_text_options("a matrix")
    if hasattr(source, "is_multigraph"):
        position = {node: index for index, node in enumerate(source)}
        edges = list(source.edges(data=True))
        names = dict.fromkeys(name for *_, attributes in edges for name in attributes)
        values = {str(name): [attributes.get(name) for *_, attributes in edges] for name in names}
        ends = [(position[one], position[other]) for one, other, _ in edges]
        return _graph("the graph", list(position), ends, values, source.is_directed(), options)
    if hasattr(source, "get_edgelist"):
        nodes = _names_of(source) or range(source.vcount())
        values = {name: source.es[name] for name in source.es.attributes()}
        return _graph(
            "the graph", nodes, source.get_edgelist(), values, source.is_directed(), options
        )
    if hasattr(source, "obsp"):
        name = _choose_graph(list(source.obsp), options)
        return _annotated("the AnnData", name, source.obsp[name], source.obs_names)
    is_pair = isinstance(source, tuple | list) and len(source) == 2
    if is_pair and all(getattr(each, "ndim", None) == 2 for each in source):
        return _from_neighbors(*map(np.asarray, source))
    if is_square_frame(source):
        precision = np.float32 if (source.dtypes == np.float32).all() else float
        cells = source[source.index].to_numpy(precision, na_value=np.nan)
        is_blank = np.isnan(cells)  # As in its file, that is no edge.
        np.fill_diagonal(is_blank, False)
        return held("the matrix", np.ma.masked_array(cells, is_blank), as_names(source.index))
    return held("the matrix", source if scipy.sparse.issparse(source) else as_array(source))


def held(name: str, matrix: Any, names: Any = None, **about: Any) -> StoredMatrix:
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"a similarity matrix must hold real numbers, not {matrix.dtype}")
    is_dense = not is_sparse(matrix)
    if not is_dense and matrix.ndim == 2 and matrix.format not in ("csr", "coo"):
        check_padding(matrix)
        rows, columns, values = stored_entries(matrix)
        matrix = scipy.sparse.coo_array((values, (rows, columns)), matrix.shape)
    entries = functools.partial(_entries, matrix)
    found = StoredMatrix(name, matrix.shape, entries, matrix.size, is_dense=is_dense, names=names)
    return found._replace(array=matrix, **about)


def _entries(matrix: Any) -> Entries:
    """In runs of growing length."""
    start, length = 0, _FIRST_RUN
    while start < matrix.size:
        places = np.arange(start, min(start + length, matrix.size))
        if not is_sparse(matrix):
            rows, columns = np.divmod(places, matrix.shape[1])
            values = matrix[rows, columns]
            kept = ~np.ma.getmaskarray(values)
            yield rows[kept], columns[kept], np.ma.getdata(values)[kept]
        elif matrix.format == "coo":
            yield matrix.row[places], matrix.col[places], matrix.data[places]
        else:
            columns = matrix.indices[places]
            if columns.min() < 0 or columns.max() >= matrix.shape[1]:
                raise InputError("the sparse matrix has a column index outside its shape")
            yield np.searchsorted(matrix.indptr, places, "right") - 1, columns, matrix.data[places]
        start, length = start + length, min(4 * length, tables.BATCH_SIZE)


def _graph(
    name: str,
    nodes: Sequence[Any],
    ends: Sequence[tuple[int, int]],
    attributes: Mapping[str, list[Any]],
    is_directed: bool,
    options: ReadOptions,
) -> StoredMatrix:
    weights, weight = np.ones(len(ends)), _choose_attribute(name, attributes, options)
    if weight is not None:
        given = attributes[weight]
        values = [x if isinstance(x, numbers.Real) else value_of(str(x), None) for x in given]
        for (one, other), cell, value in zip(ends, given, values, strict=True):
            if value is None and str(cell).lower() not in MISSING:
                edge = f"({nodes[one]}, {nodes[other]})"
                raise InputError(f"the {weight} of the edge {edge} is {cell!r}, not a number")
        kind = options.weights or weight_kind(weight)
        for e in np.flatnonzero(np.isnan(np.array(values, float)) & (kind != "distance"))[:1]:
            raise InputError(
                f"the edge ({nodes[ends[e][0]]}, {nodes[ends[e][1]]}) of {name} has no {weight}: "
                'give it one, or do without weights by `columns="source,target"`'
            )
        is_single = all(isinstance(value, np.float32) for value in given)
        weights = np.array(values, np.float32 if is_single else float)
    sources, targets = np.array(ends, np.int32).reshape(-1, 2).T
    return held(
        name,
        scipy.sparse.coo_array((weights, (sources, targets)), (len(nodes),) * 2),
        as_names(nodes),
        notes=[f"weights from {weight}" if weight else "every weight 1"],
        rules=EdgeRules(weight_kind(weight), symmetric=False),
        is_half=not is_directed,
        has_attributes=True,
    )


def _choose_attribute(
    name: str, attributes: Mapping[str, list[Any]], options: ReadOptions
) -> str | None:
    names = ["source", "target", *attributes]
    if options.columns is not None:
        wanted = options.columns.split(",") if isinstance(options.columns, str) else options.columns
        chosen = find_columns(wanted[-1:], names, f"the table of the edges of {name}")
        return names[chosen[0]] if chosen[0] > 1 else None
    some = ([x for x in values if x is not None and x == x] for values in attributes.values())
    cells = [[], [], *(list(map(str, values[:SAMPLED_ROWS])) for values in some)]
    nowhere: Any = None
    table = Table(name, names, nowhere, lambda: cells, None, [])
    chosen = choose_weight(table, list(range(2, len(names))), options.weights)
    return names[chosen[0]] if chosen else None


def _from_neighbors(one: Array, other: Array) -> StoredMatrix:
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
    matrix = scipy.sparse.coo_array(
        (weights[rows, places], (rows, neighbors[rows, places])), (n, n)
    )
    return held("the neighbours", matrix, rules=EdgeRules(symmetric=False))


def _choose_graph(names: list[str], options: ReadOptions) -> str:
    """Of those in an AnnData's `obsp`. scanpy leaves two there."""
    if options.columns is not None:
        return names[find_columns(options.columns, names, "the AnnData's obsp")[-1]]
    usual = "distances" if options.weights == "distance" else "connectivities"
    fitting = [usual] if usual in names else [name for name in names if usual in name] or names
    if len(fitting) == 1:
        return fitting[0]
    remedy = "make them with scanpy.pp.neighbors, or use `sparseap.cluster_points()`"
    remedy = f"choose one of {', '.join(fitting)} with `columns`" if fitting else remedy
    raise InputError(f'the AnnData has no obsp["{usual}"]: {remedy}')


def _annotated(name: str, graph: str, matrix: Any, cells: Sequence[Any]) -> StoredMatrix:
    rules = EdgeRules(weight_kind(graph), symmetric=False)
    if "connectivities" in graph:
        rules = rules._replace(weights="similarity", network=True)
    about = {"notes": ["AnnData", f"weights from {graph}"], "rules": rules, "has_attributes": True}
    return held(name, scipy.sparse.csr_array(matrix), as_names(list(cells)), **about)


def as_names(nodes: Any) -> Any:
    """An Arrow array: of integers if all are, and else of text."""
    if getattr(getattr(nodes, "dtype", None), "kind", None) == "u":
        return pa.array(np.asarray(nodes, np.uint64))
    are_whole = all(isinstance(x, numbers.Integral) and abs(int(x)) < 2**63 for x in nodes)
    names = pa.array(np.array(nodes, np.int64)) if are_whole else pa.array(map(str, nodes), TEXT)
    if repeated := first_repeated(names):
        raise InputError(f"several points are named {repeated[0]}")
    return names


def is_square_frame(frame: Any) -> bool:
    """Whether this is a pandas data frame of numbers whose rows and columns have the same names."""
    if not hasattr(frame, "iat") or frame.ndim != 2 or frame.shape[0] != frame.shape[1]:
        return False
    kinds = [dtype.kind for dtype in frame.dtypes]
    three_edges = kinds[:2] == ["i", "i"] and list(frame.columns) == [0, 1, 2]
    named_alike = frame.index.is_unique and set(frame.index) == set(frame.columns)
    if any(has_role(str(name), "total") for name in frame.index[-1:]):  # It is read as a table.
        return False
    return named_alike and set(kinds) <= set("biuf") and not three_edges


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


def has_named_nodes(source: Any) -> bool:
    return (
        hasattr(source, "is_multigraph") or hasattr(source, "obsp") or _names_of(source) is not None
    )


def _names_of(source: Any) -> list[Any] | None:
    """Of the vertices of an igraph graph."""
    has_names = hasattr(source, "get_edgelist") and "name" in source.vs.attributes()
    return source.vs["name"] if has_names else None


def _could_be_neighbors(array: Array) -> bool:
    is_whole = array.dtype.kind in "iu" and array.size > 0
    return bool(is_whole and array.min() >= -1 and array.max() < len(array))


def read_h5ad(file: Location, options: TextOptions) -> StoredMatrix:
    """The matrix of expression is not read."""
    with _parsing(file, "HDF5", options) as reading, _annotated_file(file) as (h5, read):
        graph = _choose_graph(list(h5.get("obsp", {})), reading)
        matrix, cells = (read(h5[name]) for name in (f"obsp/{graph}", "obs"))
        return _from_file(_annotated(file.name, graph, matrix, cells.index))


def read_cells(file: Location) -> Any:
    """As much of an AnnData as `points_of_annotated` needs."""
    with _annotated_file(file) as (h5, read):
        obsm = {"X_pca": read(h5["obsm/X_pca"])} if "obsm/X_pca" in h5 else {}
        values = read(h5["X"]) if "X" in h5 and not obsm else None
        return SimpleNamespace(obsm=obsm, X=values, obs_names=read(h5["obs"]).index)


@contextlib.contextmanager
def _annotated_file(file: Location) -> Iterator[tuple[Any, Callable[[Any], Any]]]:
    anndata, h5py = (library(name, "formats", f"{file} is HDF5") for name in ("anndata", "h5py"))
    with _parsing(file, "HDF5", ReadOptions()), file.open() as stream, h5py.File(stream) as h5:
        if "obs" not in h5:
            raise InputError(f"{file} is HDF5 but no AnnData: export it as CSV or Parquet")
        yield h5, anndata.io.read_elem


def read(text: Text, kind: str, options: TextOptions) -> StoredMatrix:
    """GraphML, GML or Pajek."""
    with _parsing(text.file, kind, options) as reading:
        if kind == "GraphML" and options.encoding is None:  # XML declares its own.
            with open_bytes(text.file) as stream:
                content = stream.read()
        else:
            content = b"".join(stretch.data for stretch in text.stretches())
            content = re.sub(rb"^(\xef\xbb\xbf)?\s*(<\?xml.*?\?>)?", b"", content)
        sections = _pajek_sections(content) if kind == "Pajek" else [content]
        parsed = [_parse(section, text.file, kind) for section in sections]
        graphs = [graph for graph in parsed if graph.ecount()] or parsed[:1]
        is_directed = any(graph.is_directed() for graph in graphs)
        ends: list[tuple[int, int]] = []
        values: dict[str, list[Any]] = {x: [] for graph in graphs for x in graph.es.attributes()}
        for graph in graphs:
            pairs = graph.get_edgelist()
            order = sorted(range(len(pairs)), key=lambda e: pairs[e][0])
            for way in (1, -1) if is_directed and not graph.is_directed() else (1,):
                ends += [pairs[e][::way] for e in order]
                for name, cells in values.items():
                    own = graph.es[name] if name in graph.es.attributes() else [np.nan] * len(pairs)
                    cells += [own[e] for e in order]
        if kind == "Pajek" and values:  # Its other attributes say how to draw an edge.
            values = {
                "weight": np.nan_to_num(values.get("weight", [1] * len(ends)), nan=1).tolist()
            }
        nodes = _nodes(graphs[0], kind)
        found = _graph(text.file.name, nodes, ends, values, is_directed, reading)
        return _from_file(found._replace(notes=[kind, *found.notes]))


@contextlib.contextmanager
def _parsing(file: Location, kind: str, options: TextOptions) -> Iterator[ReadOptions]:
    if not isinstance(options, ReadOptions):
        raise InputError(f"{file} is {kind}, from which sparseap reads only a graph")
    try:
        yield options
    except (SparseapError, MemoryError):
        raise
    except Exception as error:  # Each parser has errors of its own.
        raise InputError(f"cannot read {file} as {kind}: {error}") from error


def _from_file(found: StoredMatrix) -> StoredMatrix:
    """As from any file, ids that read as integers are such, and the edges come in one batch."""
    entries = functools.partial(iter, [stored_entries(found.array)])
    return found._replace(names=integers_if_exact(found.names), entries=entries, array=None)


def _pajek_sections(content: bytes) -> list[bytes]:
    """A file for each section of edges: igraph would give all the direction of the last."""
    content = re.sub(rb"(?is)\n\*(partition|vector)\b.*", b"\n", content)
    vertices, *rest = re.split(rb"(?im)^(\*(?:arcs|edges|matrix)\w*).*", content)
    sections = zip(rest[::2], rest[1::2], strict=True)
    return [vertices + title + lines for title, lines in sections] or [vertices]


def _parse(content: bytes, file: Location, kind: str) -> Any:
    igraph = library("igraph", "formats", f"{file} is {kind}")
    with tempfile.TemporaryFile() as copy, warnings.catch_warnings(action="ignore"):
        copy.write(content)
        copy.seek(0)
        return getattr(igraph.Graph, f"Read_{kind}")(copy)


def _nodes(graph: Any, kind: str) -> list[str]:
    """Many programs number them, and keep their names in an attribute. Those must be distinct."""
    nodes = [str(n) for n in range(1, graph.vcount() + 1)]
    for attribute in ["id", "label", "name"] if kind == "GML" else ["id", "name"]:
        if attribute in graph.vs.attributes() and all(x.removeprefix("n").isdigit() for x in nodes):
            cells = [f"{x:.15g}" if isinstance(x, float) else x for x in graph.vs[attribute]]
            names = [html.unescape(x) if kind == "GML" else x for x in map(str, cells)]
            names = [name or number for name, number in zip(names, nodes, strict=True)]
            nodes = names if len(set(names)) == len(names) else nodes
    return nodes
