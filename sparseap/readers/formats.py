"""Telling a file's format from its content, and handing it to its reader."""

import dataclasses
import functools
import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparseap.errors import InputError, SparseapError
from sparseap.io import edges
from sparseap.io.edges import stored_entries
from sparseap.io.files import Location
from sparseap.io.ids import TEXT, Batch, encode, integers_if_exact, to_arrow
from sparseap.options import ReadOptions, Weights
from sparseap.progress import warn
from sparseap.readers import edge_text, matrix_files, parquet, sources
from sparseap.readers.columns import weight_kind
from sparseap.readers.edge_list import EdgeList, check_square, entries
from sparseap.readers.layout import Layout, Sample, check_id, take_sample
from sparseap.readers.matrix import Network, annotated_matrix, as_network, from_annotated
from sparseap.readers.sources import library, refusal
from sparseap.readers.squares import read_phylip, read_square, read_square_parquet
from sparseap.readers.text import first_bytes, open_bytes

KINDS = "GraphML", "GML", "Pajek", "HDF5"

_BYTES_PER_EDGE = 16


def open_edge_list(files: list[Location], name: str, options: ReadOptions) -> EdgeList:
    """One file of any format, or several edge lists that are all Parquet or all text."""
    found = _read(files, name, options)
    if found.declared and options.columns is not None and not found.labels:
        raise InputError(f"`columns` applies to edge lists, but {name} is {found.read_as}")
    found = _without_padding(found) if found.is_dense else found
    _check_weights(found)
    rules = found.options
    notes = [
        f"{len(files):,} files" if len(files) > 1 else "",
        found.read_as,
        {"distance": "distances negated", "evalue": "e-values as -log10"}.get(rules.weights),
        "mirrored" if rules.symmetric else "",
        rules.duplicates and f"{rules.duplicates} of repeats",
    ]
    return found._replace(read_as="; ".join(filter(None, notes)))


def _read(files: list[Location], name: str, options: ReadOptions) -> EdgeList:
    is_parquet = list(map(parquet.is_parquet, files))
    if all(is_parquet):
        options.refuse_text_options(f"{name}, which is Parquet")
        may_be_square = len(files) == 1 and options.columns is None
        square = read_square_parquet(files[0], options) if may_be_square else None
        return square or parquet.read_parquet(files, name, options)
    if any(is_parquet):
        other = files[is_parquet.index(False)]
        raise InputError(f"{name} mixes Parquet with other files, such as {other}")

    samples = []
    for file in files:
        found = _read_whole(file, options)
        if isinstance(found, EdgeList):
            return _alone(found, files)
        samples.append(found)
    if all(_is_sif(sample, options) for sample in samples):
        return read_sif([sample for sample in samples if sample.rows], name, options)
    if not (filled := list(filter(edge_text.has_edges, samples))):
        raise InputError(f"{name} has no edges{samples[0].hint}")
    return edge_text.read_edges(filled, name, options)


def _read_whole(file: Location, options: ReadOptions) -> EdgeList | Sample:
    """A file that is a whole graph, or else the first lines of one that lists edges."""
    start = first_bytes(file, 8)
    if start.startswith((matrix_files.NPY_MAGIC, matrix_files.ZIP_MAGIC)):
        options.refuse_text_options(f"{file}, which is not text")
        read = (
            matrix_files.read_npy
            if start.startswith(matrix_files.NPY_MAGIC)
            else matrix_files.read_npz
        )
        return read(file, options)
    if options.input_format is None and (kind := sources.recognise(file)):
        if kind not in KINDS:
            raise sources.refusal(file, kind, "edges")
        return read_graph(file, kind, options)
    sample = take_sample(file, options)
    if matrix_files.is_market(sample):
        return matrix_files.read_market(sample, options)
    if _may_be_square(sample, options):
        return read_phylip(sample, options) or read_square(sample, options) or sample
    return sample


def _is_sif(sample: Sample, options: ReadOptions) -> bool:
    if options.input_format is not None or options.columns is not None:
        return options.input_format == "sif"
    return sources.ending(sample.text.file) == "sif"


def _may_be_square(sample: Sample, options: ReadOptions) -> bool:
    if not sample.rows or options.input_format is not None:
        return bool(sample.rows) and options.input_format == "square"
    return (
        options.columns is None and not edge_text.is_blast(sample) and not _is_sif(sample, options)
    )


def _alone(matrix: EdgeList, files: list[Location]) -> EdgeList:
    if len(files) > 1:
        raise InputError(f"{matrix.name} is a matrix, which cannot be joined with other files")
    return matrix


def _without_padding(matrix: EdgeList) -> EdgeList:
    first = matrix.first_batch()
    if first is None or not (side := edges.padded_side(_numbered(first), matrix.options.symmetric)):
        return matrix
    mirrored = matrix._replace(options=dataclasses.replace(matrix.options, symmetric=True))
    return mirrored.rewritten(functools.partial(_drop_padding, side))


def _drop_padding(side: int, batch: Batch) -> Batch:
    return batch._replace(edges=batch.edges.where(~edges.is_padding(_numbered(batch), side)))


def _numbered(batch: Batch) -> edges.Edges:
    """The entries of a matrix, by their rows and columns."""
    numbers = batch.ids.to_numpy()
    sources, targets, values = batch.edges
    return edges.Edges(numbers[sources], numbers[targets], values)


def _check_weights(found: EdgeList) -> None:
    """Warn where lower weights seem to be the better ones, yet are read as similarities."""
    if found.options.weights != "similarity" or found.seems in (None, "similarity"):
        return
    batch = found.first_batch()
    if batch is None or not len(values := batch.edges.values) or values.min() < 0:
        return
    what = f"the column {found.labels[2]}" if found.labels else found.name
    warn(f'{what} is read as similarities, so higher is better: use `weights="{found.seems}"`')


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
        return _named_after(networkx, networkx.read_graphml(io.BytesIO(data)), "name")
    text = data.decode("utf-8-sig")
    if kind == "GML":
        graph = networkx.parse_gml(text, label=None)
        return _named_after(networkx, _named_after(networkx, graph, "label"), "name")
    _check_pajek(file, text)
    return networkx.parse_pajek(text)


def _named_after(networkx: Any, graph: Any, attribute: str) -> Any:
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


@dataclass(frozen=True)
class _Interactions:
    layout: Layout
    weights: Weights

    @property
    def size(self) -> int:
        return self.layout.text.file.size() // _BYTES_PER_EDGE

    def read(self) -> Iterator[Batch]:
        for stretch in self.layout.text.stretches(self.layout.skip):
            found = [edge for _, some in self.layout.rows(stretch, _edges) for edge in some]
            sources, targets = (pa.chunked_array([[x[c] for x in found]], TEXT) for c in (0, 1))
            values = edges.to_similarities(np.array([edge[2] for edge in found]), self.weights)
            yield encode(sources, targets, values)._replace(caveat=stretch.caveat)


def read_sif(samples: list[Sample], name: str, options: ReadOptions) -> EdgeList:
    """Names may have blanks only if tabs divide them."""
    parts = []
    for sample in samples:
        has_tabs = b"\t" in next(sample.text.stretches(size=1 << 16)).data
        delimiter = options.delimiter or ("\t" if has_tabs else " ")
        skip = min(sample.rows) + 1 if options.header else 0
        layout = Layout(sample.text, delimiter, ".", (), skip, options.comments)
        parts.append(_Interactions(layout, options.weights))
    return EdgeList(name, parts, options, "SIF; every weight 1", typed=False, labels=["1", "3"])


def _edges(fields: list[str]) -> list[tuple[str, str, float]]:
    source = check_id(fields[0])
    if not any(fields[1:]):
        return [(source, source, np.nan)]
    if not any(fields[2:]):
        raise ValueError("an interaction has no target")
    return [(source, check_id(target), 1.0) for target in fields[2:] if target]
