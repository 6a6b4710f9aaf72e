"""Graphs as other libraries hold them. None of those is imported: their objects are only asked."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparseap.arrays import Array
from sparseap.errors import InputError
from sparseap.io.readers.columns import find_columns, weight_kind
from sparseap.options import ReadOptions
from sparseap.progress import warn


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
