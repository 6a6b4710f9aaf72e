"""Making stores, and describing them and results."""

from typing import Any, Literal

from dask.system import CPU_COUNT

from sparseap.api.networks import import_network
from sparseap.api.workspace import Workspace
from sparseap.engine.ingest import building
from sparseap.engine.memory import run_needs
from sparseap.errors import InputError
from sparseap.io.files import existing, locate
from sparseap.io.graph import MAX_POINTS
from sparseap.io.manifest import is_store
from sparseap.io.preferences import Quantile, Stored, parse_preference
from sparseap.io.runs.results import read_about
from sparseap.io.store import Store
from sparseap.io.store_folder import place_for
from sparseap.options import (
    DEFAULT_NEIGHBORS,
    ImportOptions,
    PathLike,
    ReadOptions,
    RefineOptions,
    StoreOptions,
)
from sparseap.reporting.census import take_census
from sparseap.reporting.source import as_source
from sparseap.signatures import check_count, like, option, takes_two, whole
from sparseap.similarity.neighbors import DEFAULT_POINTS, Neighbors
from sparseap.similarity.planted import PAPER_PROBES, Chromosome, Genes


@takes_two(ImportOptions)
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
    reading = options.only(ReadOptions)
    own = parse_preference(options.preference, reading.encoding)
    if isinstance(own, Quantile | Stored):
        raise InputError(
            f"a store keeps numbers as preferences; choose {options.preference} when clustering"
        )
    location = locate(store)
    with (
        place_for(location, options.overwrite) as place,
        Workspace(
            options.threads,
            options.client,
            options.workdir or location.parent.url,
            options.memory_limit,
        ) as workspace,
    ):
        if options.network:
            import_network(workspace, graph, place, reading, own)
        else:
            workspace.make_store(graph, place, reading, own)
    return info(store) | ({"read_as": workspace.read_as} if workspace.read_as else {})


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
    model: Genes | Neighbors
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
    with (
        place_for(locate(store), options.overwrite) as place,
        Workspace(options.threads, options.client, None) as workspace,
        workspace.new_store(place),
    ):
        building.build(workspace.runtime, place, model.boundaries(), model.chunk)


def info(path: PathLike) -> dict[str, Any]:
    """Describe a store, or a file that sparseap wrote.

    A store is first checked: all its files must be there at their full size.

    Parameters
    ----------
    path : str or path
        The folder or URL of a store, or the file of a result or another output.

    Returns
    -------
    dict
        For a store: its ``points`` and ``edges``, the types of its ids and similarities, whether it
        has preferences, its ``disk_bytes``, and the ``memory_bytes`` that a run needs. For an
        output: its summary, with any ``options`` and ``warnings`` of the run.

    Examples
    --------
    >>> import sparseap
    >>> _ = sparseap.import_graph([[0, -1], [-2, 0]], "graph.store")
    >>> about = sparseap.info("graph.store")
    >>> about["points"], about["edges"]
    (2, 2)
    """
    location = existing(path)
    if about := read_about(location):
        kind = {"format": about["format"], "format_version": about["version"]}
        notes = {name: about[name] for name in ("options", "warnings") if name in about}
        return {**kind, **about["summary"], **notes}
    if not is_store(location):
        try:
            return take_census(as_source(path)).run.summary
        except InputError as error:
            remedy = "`sparseap.import_graph()` makes one"
            raise InputError(f"{error}. Nor is it a store; {remedy}") from error
    store = Store(location)
    return {
        "format_version": store.manifest.version,
        "points": store.n_points,
        "edges": store.n_edges,
        "chunks": len(store.manifest.chunks),
        "id_type": store.manifest.id_type,
        "similarity_type": store.manifest.similarity_type,
        "has_preference": store.has_preference,
        **({"metric": store.space.metric} if store.space and store.space.metric else {}),
        "disk_bytes": store.check_files(),
        "memory_bytes": run_needs(store, CPU_COUNT),
    }
