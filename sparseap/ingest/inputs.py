"""Opening what the user gives as a graph: in place where that can be done, or else by an import."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pyarrow as pa

from sparseap.arrays import Float64
from sparseap.errors import InputError
from sparseap.ingest.importer import import_edges
from sparseap.ingest.networks import count_steps, walk_network
from sparseap.ingest.shuffle import Call
from sparseap.ingest.stores import Chunks, temporary_graph, write_store
from sparseap.io.edges import Limit
from sparseap.io.files import Location
from sparseap.io.graph import Graph, Preference
from sparseap.io.ids import PointIndex
from sparseap.io.store import Chunk, Store
from sparseap.legacy import PointOrder
from sparseap.options import GraphOptions, ReadOptions
from sparseap.readers.edge_list import EdgeList
from sparseap.readers.formats import open_edge_list
from sparseap.readers.matrix import Matrix, has_named_nodes, is_square_frame
from sparseap.readers.results import KeptColumns
from sparseap.readers.sources import as_files, is_table, paths_of, store_at
from sparseap.readers.values import Listed, preferences_of
from sparseap.runtime.context import Context

Adapt = Callable[[EdgeList], EdgeList]
"""Changes what the readers found, before it is imported."""

_CHECKED_FILES = 20
"""Of so many input files, workers are asked whether they can see them."""


class Input(NamedTuple):
    """A graph, and what else is known of the input that it came from."""

    graph: Graph
    points: PointIndex
    read_as: str | None = None
    preference: Preference | None = None
    weights: Listed | None = None
    """From a column of a table of points."""
    columns: KeptColumns | None = None
    """Of that table, if they are to go into the output."""
    limit: Limit | None = None
    """If the edges are just the pairs of its points that are within that."""


class _NetworkOptions(ReadOptions):
    """In a network, a weight of zero says that there is no edge."""

    zeros_are_edges = False


def open_graph(context: Context, source: Any, options: ReadOptions, **how: Any) -> Input:
    """A store is read in place, and so is a matrix on threads. `how` is for `import_chunks`."""
    read_as = None
    graph: Graph
    if not _is_network(options) and (location := store_at(source)):
        if options.only(ReadOptions) != ReadOptions(encoding=options.encoding):
            raise InputError(
                f"{location} is a store: `symmetric`, `weights`, `columns` and the other "
                "options for reading apply when it is imported"
            )
        context.enter_context(context.runtime.sharing(location))
        graph = Store(location)
    elif not _is_network(options) and is_matrix(source) and context.is_local:
        graph = Matrix(source, options)
    else:
        with import_chunks(context, source, options, **how) as chunks:
            graph, read_as = temporary_graph(context, chunks), chunks.read_as
    return Input(graph, _index_of(source, graph), read_as)


@contextlib.contextmanager
def import_chunks(
    context: Context,
    source: Any,
    options: ReadOptions,
    preference: float | Listed | None = None,
    adapt: Adapt | None = None,
    point_order: PointOrder = "sorted",
    clusters: int | None = None,
) -> Iterator[Chunks]:
    """If the number of `clusters` is known, the walks on a network suit their size."""
    if _is_network(options):
        undirected = _network_options(source, options)
        with context.scratch() as work:
            with import_chunks(context, source, undirected, preference, None, point_order) as edges:
                network = write_store(work / "edges", edges)
            steps = count_steps(network.n_points, clusters)
            read_as = edges.read_as and f"{edges.read_as}; walks of {steps} steps"
            yield walk_network(context.runtime, network, work, steps)._replace(read_as=read_as)
    elif is_matrix(source):
        matrix = Matrix(source, options)
        yield _matrix_chunks(context, matrix, preferences_of(_index_of(source, matrix), preference))
    elif location := store_at(source):
        raise InputError(f"{location} is a store already")
    else:
        with context.scratch() as work, contextlib.ExitStack() as stack:
            files, name = as_files(source, work, context.runtime.client)
            edge_list = open_edge_list(files, name, options)
            edge_list = adapt(edge_list) if adapt else edge_list
            for file in {file.parent.path: file for file in files[:_CHECKED_FILES]}.values():
                stack.enter_context(context.runtime.sharing(file))
            yield import_edges(context, edge_list, work, preference, point_order)


@contextlib.contextmanager
def files_of(context: Context, source: Any) -> Iterator[tuple[list[Location], str]]:
    """The files of a path, a stream or a table in memory, and a name for them all."""
    with context.scratch() as work:
        yield as_files(source, work, context.runtime.client)


def is_array(source: Any) -> bool:
    """Whether it is neither a path nor a table."""
    return not paths_of(source) and not is_table(source)


def is_matrix(source: Any) -> bool:
    return is_array(source) or (is_table(source) and is_square_frame(source))


def _is_network(options: ReadOptions) -> bool:
    return isinstance(options, GraphOptions) and options.network


def _network_options(source: Any, options: ReadOptions) -> ReadOptions:
    if options.weights == "distance":
        raise InputError('`network=True` takes strengths of edges, not `weights="distance"`')
    if location := store_at(source):
        raise InputError(f"{location} is a store: `network=True` applies when it is imported")
    return options.only(_NetworkOptions, symmetric=True)


def _matrix_chunks(context: Context, matrix: Matrix, preference: Float64) -> Chunks:
    """This process makes them, as it has the matrix."""
    ids = matrix.ids()

    def make(start: int, stop: int) -> Chunk:
        rows, points = matrix.read(start, stop)
        points = points._replace(preference=preference[points.rank])
        return Chunk(start, rows, points, ids[points.rank])

    origin, pairs = matrix.minus_infinities()
    forbidden = [functools.partial(pa.table, pairs)] if pairs else []
    return Chunks(context.local, make, list(map(Call, matrix.chunks())), None, origin, forbidden)


def _index_of(source: Any, graph: Graph) -> PointIndex:
    if graph.origin.is_reordered:
        return PointIndex(graph.n_points, graph.ids, "lost rows")
    is_bare = is_array(source) and not has_named_nodes(source)
    return PointIndex(graph.n_points, graph.ids, "positions" if is_bare else "ids")
