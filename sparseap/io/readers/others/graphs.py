"""GraphML, GML and Pajek through networkx, and .h5ad through anndata. Each is read whole."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from sparseap.errors import InputError, SparseapError
from sparseap.io.compression import open_bytes
from sparseap.io.files import Location
from sparseap.io.ids import Batch, integers_if_exact, to_arrow
from sparseap.io.networks import Network, annotated_matrix, as_network, from_annotated
from sparseap.io.readers.columns import weight_kind
from sparseap.io.readers.edge_list import EdgeList, check_square, entries
from sparseap.io.readers.others.recognition import library, refusal
from sparseap.io.sparse import stored_entries
from sparseap.options import ReadOptions, Weights

KINDS = "GraphML", "GML", "Pajek", "HDF5"


@dataclass(frozen=True)
class _Held:
    file: Location
    matrix: Any
    weights: Weights

    @property
    def size(self) -> int:
        return int(self.matrix.nnz)

    def read(self) -> Iterator[Batch]:
        yield entries(self.file, *stored_entries(self.matrix), self.weights)


def read_graph(file: Location, kind: str, options: ReadOptions) -> EdgeList:
    options.refuse_text_options(f"{file}, which is {kind}")
    try:
        if kind == "HDF5":
            network: Network | None = _annotated(file, options)
        else:
            network = as_network(_parsed(file, kind), options)
    except (SparseapError, MemoryError, Warning):
        raise
    except Exception as error:  # Each parser has errors of its own.
        raise InputError(f"cannot read {file} as {kind}: {error}") from error
    assert network
    assert network.ids is not None
    n = check_square(file, network.matrix.shape)
    ids = to_arrow(network.ids)
    source = "connectivities" if kind == "HDF5" else network.weight
    return EdgeList(
        file.name,
        [_Held(file, network.matrix, options.weights)],
        network.completed(options),
        f"{kind}; " + (f"weights from {source}" if source else "every weight 1"),
        labels=["", "", source] if source else [],
        declared=range(n),
        names=ids if pa.types.is_integer(ids.type) else integers_if_exact(ids),
        seems=weight_kind(network.weight),
    )


def _parsed(file: Location, kind: str) -> Any:
    networkx = library("networkx", file, kind)
    with open_bytes(file) as stream:
        data = stream.read()
    if kind == "GraphML":
        return _by_name(networkx, networkx.read_graphml(io.BytesIO(data)), "name")
    text = data.decode("utf-8-sig")
    if kind == "GML":
        graph = networkx.parse_gml(text, label=None)
        return _by_name(networkx, _by_name(networkx, graph, "label"), "name")
    _check_pajek(file, text)
    return networkx.parse_pajek(text)


def _by_name(networkx: Any, graph: Any, attribute: str) -> Any:
    """igraph and others number the nodes, and keep their names in an attribute."""
    names = networkx.get_node_attributes(graph, attribute)
    is_numbered = all(str(node).removeprefix("n").isdigit() for node in graph)
    is_named = len(set(names.values())) == len(graph)
    return networkx.relabel_nodes(graph, names) if is_numbered and is_named else graph


def _check_pajek(file: Location, text: str) -> None:
    """networkx would misread lists of neighbours, and a second section of edges."""
    titles = [line.split()[0].lower() for line in text.splitlines() if line.startswith("*")]
    sections = [title for title in titles if title not in ("*network", "*vertices")]
    if sections not in (["*edges"], ["*arcs"], ["*matrix"]):
        found = f"the sections {', '.join(sections)}" if sections else "no edges"
        raise InputError(
            f"{file} is Pajek with {found}: read it "
            "with igraph.Graph.Read_Pajek, and pass the graph on in Python"
        )


def _annotated(file: Location, options: ReadOptions) -> Network:
    """The matrix of expression is not read."""
    anndata = library("anndata", file, "HDF5")
    with file.open() as stream, library("h5py", file, "HDF5").File(stream) as content:
        if "obs" not in content:
            raise refusal(file, "HDF5 but no AnnData", "edges")
        pairs = content.get("obsp", {})
        name = annotated_matrix(options)
        wanted = {name: anndata.io.read_elem(pairs[name])} if name in pairs else {}
        return from_annotated(wanted, anndata.io.read_elem(content["obs"]).index, options)
