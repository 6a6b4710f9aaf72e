"""Making stores, and reading back what was saved."""

import dataclasses
from typing import Any, Literal

from sparseap.api.sweeps import Sweep, read_sweep
from sparseap.errors import InputError
from sparseap.graph._synthetic import DEFAULT_POINTS, PAPER_PROBES, Chromosome, Genes, Neighbors
from sparseap.ingest.inputs import import_store, starting_over
from sparseap.ingest.stores import ChunkSource, chunks_from, describe_store, new_store, write_store
from sparseap.io.files import existing
from sparseap.io.graph import MAX_POINTS, Automatic, Quantile, Stored
from sparseap.io.output import RESULT, SWEEP
from sparseap.options import (
    DEFAULT_NEIGHBORS,
    GraphOptions,
    ImportOptions,
    PathLike,
    RefineOptions,
    StoreOptions,
)
from sparseap.readers.results import open_result, read_about
from sparseap.readers.values import parse_preference
from sparseap.result import Result, collect
from sparseap.signatures import check_count, like, option, takes_two, whole


@takes_two(ImportOptions)
@starting_over
def import_graph(graph: Any, store: PathLike, **given: Any) -> dict[str, Any]:
    """Build a store from edges or a matrix, so that they are parsed and sorted only once.

    A store is a folder of Parquet files that every other function reads in place. It appears whole
    or not at all.

    Parameters
    ----------
    graph : str, path, list of paths, array-like, sparse matrix or data frame
        The similarities, in any form that `cluster` takes but a store.
    store : str or path
        The folder or URL of the new store.

    Returns
    -------
    dict
        What `info` says of the store, and under ``read_as`` how a file was read.

    Examples
    --------
    >>> import pathlib
    >>> import sparseap
    >>> _ = pathlib.Path("edges.csv").write_text("a,b,-1\\nb,c,-2\\n")
    >>> about = sparseap.import_graph("edges.csv", "graph.store", symmetric=True)
    >>> about["points"], about["edges"]
    (3, 4)
    """
    options = ImportOptions(**given)
    reading = options.only(GraphOptions)
    own = parse_preference(options.preference, reading.encoding)
    if isinstance(own, Automatic | Quantile | Stored):
        raise InputError(
            f"a store keeps numbers as preferences; choose {options.preference} when clustering"
        )
    if own is not None:
        reading = dataclasses.replace(reading, network=bool(reading.network))
    with new_store(store, options) as (context, place):
        notes = import_store(context, graph, reading, place, preference=own)
    return describe_store(store) | notes


class GenerateOptions(StoreOptions):
    points: int | None = option(None, whole(2, MAX_POINTS - 1))
    """How many points to make. By default 75,066 probes for exons, and 100,000 points for
    neighbors."""
    neighbors: int | None = None
    """For the kind neighbors, the edges of each point. By default 30."""
    seed: int = like(RefineOptions)


@takes_two(GenerateOptions)
def generate(kind: Literal["exons", "neighbors"], store: PathLike, **given: Any) -> None:
    """Write a synthetic graph to a new store, to try sparseap out or to measure it.

    The store has its own preferences, and the clusters that were planted in it.

    Parameters
    ----------
    kind : {"exons", "neighbors"}
        "exons" makes probes along a chromosome, with planted genes and one more point for the
        background. "neighbors" makes planted clusters of points, each linked to its nearest.
    store : str or path
        The folder or URL of the new store.

    Examples
    --------
    >>> import sparseap
    >>> sparseap.generate("neighbors", "graph.store", points=200, neighbors=10)
    >>> sparseap.info("graph.store")["edges"]
    2000
    """
    options = GenerateOptions(**given)
    points, neighbors = options.points, options.neighbors
    model: ChunkSource
    if kind == "exons":
        if neighbors is not None:
            raise InputError("`neighbors` does not apply to exons, whose window is fixed")
        model = Genes(Chromosome(points or PAPER_PROBES, options.seed))
    elif kind == "neighbors":
        points = points or DEFAULT_POINTS
        neighbors = min(DEFAULT_NEIGHBORS, points - 1) if neighbors is None else neighbors
        check_count("neighbors", neighbors, 1, points - 1)
        model = Neighbors(points, neighbors, options.seed)
    else:
        raise InputError(f"`kind` must be exons or neighbors, not {kind!r}")
    with new_store(store, options) as (context, place):
        write_store(place, chunks_from(context, model))


def load(path: PathLike) -> Result | Sweep:
    """Read a result, or a sweep, that was saved as Parquet.

    Parameters
    ----------
    path : str or path
        The file or URL that `Result.save`, `Sweep.save`, a job or the command line wrote.

    Returns
    -------
    Result or Sweep
        What was saved, with all its attributes.

    Raises
    ------
    InputError
        For any other file. CSV and TSV keep only the columns.

    Examples
    --------
    >>> import sparseap
    >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
    >>> result.save("clusters.parquet")
    >>> sparseap.load("clusters.parquet").labels
    array([0, 0, 1])
    """
    file = existing(path)
    about = read_about(file)
    if about.get("format") == RESULT["format"]:
        return collect(open_result(path))
    if about.get("format") == SWEEP["format"]:
        return read_sweep(file, about["summary"])
    raise InputError(
        f"{file} is not a result or a sweep that was saved as .parquet; "
        "other outputs are plain tables, which pandas or pyarrow can read"
    )
