"""Graphs as other libraries hold them, and the files that those write."""

import gzip
import pickle
import sys
import warnings

import anndata
import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import sparseap
from tests.graphs import stored_edges

LINKS = {("z", "b"): 2.0, ("b", "c"): 3.0}
MIRRORED = LINKS | {pair[::-1]: value for pair, value in LINKS.items()}


def network(kind=nx.Graph, attribute="weight"):
    graph = kind()
    graph.add_edges_from((*pair, {attribute: value}) for pair, value in LINKS.items())
    graph.add_node("alone")
    return graph


def annotated():
    pairs = {"connectivities": nx.to_scipy_sparse_array(network())}
    pairs["distances"] = 10 * pairs["connectivities"]
    return anndata.AnnData(obs=pd.DataFrame(index=list(network())), obsp=pairs)


@pytest.fixture
def read(tmp_path):
    def run(source, **options):
        sparseap.import_graph(source, tmp_path / "store", overwrite=True, network=False, **options)
        with warnings.catch_warnings(action="ignore"):
            run.ids = sparseap.cluster(tmp_path / "store", preference=1).ids.tolist()
        return stored_edges(tmp_path / "store")

    return run


def as_igraph():
    return igraph.Graph.from_networkx(network(), vertex_attr_hashable="name")


@pytest.mark.parametrize("make", [network, as_igraph, annotated])
def test_objects_keep_their_names_and_their_order(make, read):
    assert (read(make()), read.ids) == (MIRRORED, ["z", "b", "c", "alone"])
    result = sparseap.cluster(make(), preference=1, network=False)
    assert result.ids[result.exemplars].tolist() == ["b", "alone"]


def test_directions_and_attributes(read):
    assert read(network(nx.DiGraph)) == LINKS
    assert read(network(attribute="distance"))["b", "z"] == -2
    assert read(network(attribute="flow")) == MIRRORED
    assert read(network(attribute="flow"), columns="source,target")["b", "z"] == 1
    assert read(annotated(), columns="distances")["b", "z"] == -20
    assert sparseap.cluster(annotated()).options["network"]
    assert read(network(attribute="flow"), columns="flow") == MIRRORED
    assert read(annotated(), weights="distance")["b", "z"] == -20
    assert read(nx.path_graph(3)) == {(0, 1): 1, (1, 0): 1, (1, 2): 1, (2, 1): 1}


def test_graphs_that_cannot_be_used(read):
    partly = network()
    partly.add_edge("c", "d")
    repeated = network(nx.MultiGraph)
    repeated.add_edge("b", "c", weight=9)
    for graph, message in [
        (partly, r"the edge \(c, d\) of the graph has no weight"),
        (repeated, "`duplicates`"),
        (nx.Graph([(1, "1")]), "several points are named 1"),
        (anndata.AnnData(np.ones((3, 2))), "connectivities"),
    ]:
        with pytest.raises(sparseap.InputError, match=message):
            read(graph)


def test_neighbors_and_their_weights_in_either_order(read):
    neighbors = np.array([[0, 1], [2, 0], [1, -1]])
    distances = np.array([[0, 4], [1, 4], [1, np.inf]], np.float32)
    expected = {(0, 1): -4, (1, 2): -1, (1, 0): -4, (2, 1): -1}
    for pair in (neighbors, distances), (distances, neighbors):
        assert read(pair, weights="distance") == expected
    with pytest.raises(sparseap.InputError, match="just one must have neighbours"):
        read((neighbors, neighbors))


WRITERS = {
    "GraphML": lambda file: nx.write_graphml(network(), file),
    "GraphML of igraph": lambda file: as_igraph().write_graphml(str(file)),
    "GML": lambda file: nx.write_gml(network(), file),
    "GML of igraph": lambda file: as_igraph().write_gml(str(file)),
    "Pajek": lambda file: nx.write_pajek(network(), file),
    "h5ad": lambda file: annotated().write_h5ad(file),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_files_are_told_by_their_content(kind, read, tmp_path):
    WRITERS[kind](tmp_path / "graph.h5ad")
    assert (read(tmp_path / "graph.h5ad"), read.ids) == (MIRRORED, ["z", "b", "c", "alone"])


def test_a_missing_library_is_named(read, tmp_path, monkeypatch):
    nx.write_graphml(network(), tmp_path / "graph")
    monkeypatch.setitem(sys.modules, "igraph", None)
    with pytest.raises(sparseap.InputError, match=r"is GraphML, which needs igraph.*\[formats\]"):
        read(tmp_path / "graph")


def test_sif(read, tmp_path):
    (tmp_path / "a.sif.gz").write_bytes(gzip.compress(b"a b\tinteracts with\tc\td\nalone\n"))
    assert set(read(tmp_path / "a.sif.gz", symmetric=True)) >= {("a b", "c"), ("a b", "d")}
    assert read.ids == ["a b", "alone", "c", "d"]
    (tmp_path / "a.txt").write_text("1 pp 2\n2 pd 3\n")
    with pytest.raises(sparseap.InputError, match='`input_format="sif"`'):
        read(tmp_path / "a.txt")
    assert len(read(tmp_path / "a.txt", input_format="sif")) == 4


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_pajek_with_several_sections(encoding, read, tmp_path):
    text = '*Vertices 4\n1 "Zürich"\n2 "Köln"\n*Arcs :1 "a"\n1 2 5e-05\n*Edgeslist\n3 2\n'
    (tmp_path / "graph").write_text(text, encoding)
    assert read(tmp_path / "graph") == {
        ("Zürich", "Köln"): 5e-05,
        ("3", "Köln"): 1,
        ("Köln", "3"): 1,
    }


def test_the_entities_of_gml(read, tmp_path):
    nx.write_gml(nx.Graph([("Zürich", 'a&"b', {"value": 2})]), tmp_path / "graph")
    assert read(tmp_path / "graph")["Zürich", 'a&"b'] == 2


FOREIGN = {
    "GEXF": lambda file: nx.write_gexf(network(), file),
    "DOT": lambda file: as_igraph().write_dot(str(file)),
    "LGL": lambda file: as_igraph().write_lgl(str(file)),
    "MCL's matrix format": lambda file: file.write_text("(mclheader\nmcltype matrix\n)\n"),
    "JSON": lambda file: file.write_text('{"nodes": [], "links": []}'),
    "FASTA": lambda file: file.write_text(">a protein\nMGARASVLSGGELDRWEKIR\n"),
    "a MATLAB file": lambda file: scipy.io.savemat(file, {"S": np.eye(2)}, appendmat=False),
    "a pickle": lambda file: file.write_bytes(pickle.dumps(network())),
    "Arrow IPC": lambda file: pd.DataFrame({"a": [1]}).to_feather(file),
    "DIMACS": lambda file: file.write_text("c A graph\np edge 2 1\ne 1 2\n"),
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_other_formats_are_refused_by_name(kind, tmp_path):
    FOREIGN[kind](tmp_path / "graph.lgl")
    with pytest.raises(sparseap.InputError, match=f"is {kind}"):
        sparseap.cluster(tmp_path / "graph.lgl")


@pytest.mark.parametrize("sign", "#%")
def test_many_comments_are_no_sign_of_another_format(sign, read, tmp_path):
    (tmp_path / "edges").write_text(f"{sign} {sign} a note {sign} \n\n" * 80 + "a b 1\nb a 1\n")
    assert read(tmp_path / "edges") == {("a", "b"): 1, ("b", "a"): 1}
