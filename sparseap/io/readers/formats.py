"""Telling a file's format from its content, and handing it to its reader."""

from sparseap.errors import InputError
from sparseap.io.compression import first_bytes
from sparseap.io.files import Location
from sparseap.io.readers import arrays, dialect, market, parquet, square
from sparseap.io.readers.columns import WEIGHT_NAMES, key
from sparseap.io.readers.edge_list import EdgeList
from sparseap.io.text.sample import Sample, take_sample
from sparseap.options import ReadOptions
from sparseap.progress import warn


def open_edge_list(files: list[Location], name: str, options: ReadOptions) -> EdgeList:
    """One file of any format, or several edge lists that are all Parquet or all text."""
    found = _read(files, name, options)
    if found.declared and options.columns is not None:
        raise InputError(f"`columns` applies to edge lists, but {name} is {found.read_as}")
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
        return parquet.read_parquet(files, name, options)
    if any(is_parquet):
        other = files[is_parquet.index(False)]
        raise InputError(f"{name} mixes Parquet with other files, such as {other}")

    samples = []
    for file in files:
        start = first_bytes(file, 8)
        if start.startswith((arrays.NPY_MAGIC, arrays.ZIP_MAGIC)):
            options.refuse_text_options(f"{file}, which is not text")
            read = arrays.read_npy if start.startswith(arrays.NPY_MAGIC) else arrays.read_npz
            return _alone(read(file, options), files)
        sample = take_sample(file, options)
        if market.is_market(sample):
            return _alone(market.read_market(sample, options), files)
        if _may_be_square(sample, options) and (table := square.read_square(sample, options)):
            return _alone(table, files)
        if dialect.has_edges(sample):
            samples.append(sample)
    if not samples:
        raise InputError(f"{name} has no edges")
    return dialect.read_edges(samples, name, options)


def _may_be_square(sample: Sample, options: ReadOptions) -> bool:
    if not sample.rows or options.input_format is not None:
        return bool(sample.rows) and options.input_format == "square"
    return options.columns is None and not dialect.is_blast(sample)


def _alone(matrix: EdgeList, files: list[Location]) -> EdgeList:
    if len(files) > 1:
        raise InputError(f"{matrix.name} is a matrix, which cannot be joined with other files")
    return matrix


def _check_weights(found: EdgeList) -> None:
    """Warn where lower weights seem to be the better ones, yet are read as similarities."""
    name = key("".join(found.labels[2:]))
    kind = next((kind for kind, names in WEIGHT_NAMES.items() if name in names), name)
    if found.options.weights != "similarity" or kind not in ("distance", "evalue"):
        return
    batch = next((batch for part in found.parts for batch in part.read()), None)
    if batch is None or not len(values := batch.edges.values) or values.min() < 0:
        return
    warn(f'the column {name} is read as similarities, so higher is better: use `weights="{kind}"`')
