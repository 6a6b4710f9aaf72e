"""Telling a file's format from its content, and handing it to its reader."""

import dataclasses
import functools

from sparseap.errors import InputError
from sparseap.io import edges
from sparseap.io.compression import first_bytes
from sparseap.io.files import Location
from sparseap.io.ids import Batch
from sparseap.io.readers import arrays, blast, dialect, market, parquet
from sparseap.io.readers.edge_list import EdgeList
from sparseap.io.readers.others import graphs, recognition, sif
from sparseap.io.readers.squares.parquet import read_square_parquet
from sparseap.io.readers.squares.phylip import read_phylip
from sparseap.io.readers.squares.text import read_square
from sparseap.io.text.sample import Sample, take_sample
from sparseap.options import ReadOptions
from sparseap.progress import warn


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
        return sif.read_sif([sample for sample in samples if sample.rows], name, options)
    if not (filled := list(filter(dialect.has_edges, samples))):
        raise InputError(f"{name} has no edges{samples[0].hint}")
    return dialect.read_edges(filled, name, options)


def _read_whole(file: Location, options: ReadOptions) -> EdgeList | Sample:
    """A file that is a whole graph, or else the first lines of one that lists edges."""
    start = first_bytes(file, 8)
    if start.startswith((arrays.NPY_MAGIC, arrays.ZIP_MAGIC)):
        options.refuse_text_options(f"{file}, which is not text")
        read = arrays.read_npy if start.startswith(arrays.NPY_MAGIC) else arrays.read_npz
        return read(file, options)
    if options.input_format is None and (kind := recognition.recognise(file)):
        if kind not in graphs.KINDS:
            raise recognition.refusal(file, kind, "edges")
        return graphs.read_graph(file, kind, options)
    sample = take_sample(file, options)
    if market.is_market(sample):
        return market.read_market(sample, options)
    if _may_be_square(sample, options):
        return read_phylip(sample, options) or read_square(sample, options) or sample
    return sample


def _is_sif(sample: Sample, options: ReadOptions) -> bool:
    if options.input_format is not None or options.columns is not None:
        return options.input_format == "sif"
    return recognition.ending(sample.text.file) == "sif"


def _may_be_square(sample: Sample, options: ReadOptions) -> bool:
    if not sample.rows or options.input_format is not None:
        return bool(sample.rows) and options.input_format == "square"
    return options.columns is None and not blast.is_blast(sample) and not _is_sif(sample, options)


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
