"""Opening what the user gives as a graph: in place where that can be done, or else by an import."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar

import pyarrow as pa

from sparseap import legacy
from sparseap.arrays import Float64
from sparseap.errors import FilesLostError, InputError, SparseapError
from sparseap.ingest.importer import import_edges
from sparseap.ingest.matrix import Matrix
from sparseap.ingest.networks import walk_network
from sparseap.ingest.shuffle import Call
from sparseap.ingest.stores import Chunks, temporary_graph, write_store
from sparseap.io.columns import KeptColumns
from sparseap.io.edges import EdgeRules, Limit
from sparseap.io.files import Location
from sparseap.io.graph import Graph, Preference
from sparseap.io.ids import PointIndex
from sparseap.io.store import Chunk, Store
from sparseap.legacy import PointOrder
from sparseap.options import ReadOptions
from sparseap.progress import report
from sparseap.readers.checks import (
    check_direction,
    check_for_distances,
    open_edge_list,
    read_edges,
    with_points,
)
from sparseap.readers.edge_list import EdgeList
from sparseap.readers.exemplars import parse_ids
from sparseap.readers.graphs import has_named_nodes, in_memory, is_square_frame
from sparseap.readers.sources import (
    as_files,
    is_spent,
    is_stream,
    is_table,
    paths_of,
    store_at,
    visible,
)
from sparseap.readers.values import Listed, preferences_of
from sparseap.runtime.context import Context

Adapt = Callable[[EdgeList], EdgeList]
"""Changes what the readers found, before it is imported."""

_MOST_STARTS = 10

P = ParamSpec("P")
T = TypeVar("T")

_CHECKED_FILES = 20
"""Of so many input files, workers are asked whether they can see them."""


class Input(NamedTuple):
    """A graph, and what else is known of the input that it came from."""

    graph: Graph
    points: PointIndex
    read_as: str | None = None
    preference: Preference | None = None
    values: Mapping[str, Any] = {}
    """By option, those from the columns of a table of points."""
    columns: KeptColumns | None = None
    """Of that table, if they are to go into the output."""
    limit: Limit | None = None
    """If the edges are just the pairs of its points that are within that."""
    rules: EdgeRules = EdgeRules(symmetric=False)
    """By which its edges were read. If each row gave its own direction, `symmetric` is None."""
    n_sites: int = 0
    """So many of the last rows are from a second table, and need no exemplar."""


def open_graph(
    context: Context, source: Any, options: ReadOptions, adapt: Adapt | None = None, **how: Any
) -> Input:
    """A store is read in place, and so is a matrix on threads. `how` is for `to_chunks`."""
    if location := find_store(context, source):
        _refuse_reading_options(location, options)
        context.enter_context(context.runtime.sharing(location))
        store = Store(location)
        return Input(store, _index_of(source, store), rules=EdgeRules(store.origin.weights, False))
    graph: Graph
    with open_edges(context, source, options) as edges:
        edges = adapt(edges) if adapt else edges
        if is_matrix(source) and context.is_local and not edges.rules.network:
            graph, read_as = _matrix(edges), None
        else:
            with to_chunks(context, source, edges, **how) as chunks:
                graph, read_as = temporary_graph(context, chunks), chunks.read_as
    check_for_distances(edges, graph)
    rules = edges.rules.or_else(EdgeRules(symmetric=None if edges.has_directions else False))
    return Input(graph, _index_of(source, graph), read_as, rules=rules)


def import_store(
    context: Context, source: Any, options: ReadOptions, store: Location, **how: Any
) -> dict[str, str]:
    """Returns the notes for its summary."""
    if location := find_store(context, source):
        raise InputError(f"{location} is a store already")
    with (
        open_edges(context, source, options) as edges,
        to_chunks(context, source, edges, **how) as chunks,
    ):
        check_for_distances(edges, write_store(store, chunks))
    return chunks.notes()


@contextlib.contextmanager
def open_edges(context: Context, source: Any, options: ReadOptions) -> Iterator[EdgeList]:
    ids = parse_ids(getattr(options, "ids", None), options.encoding)
    with contextlib.ExitStack() as stack:
        if is_matrix(source):
            edges = read_edges(in_memory(source, options), "the matrix", options)
        else:
            files, name = stack.enter_context(files_of(context, source))
            edges = open_edge_list(files, name, options)
            for file in {file.parent.path: file for file in files[:_CHECKED_FILES]}.values():
                stack.enter_context(context.runtime.sharing(file))
        yield edges if ids is None else with_points(edges, ids)


@contextlib.contextmanager
def to_chunks(
    context: Context,
    source: Any,
    edges: EdgeList,
    preference: float | Listed | None = None,
    point_order: PointOrder = "sorted",
    clusters: int | None = None,
) -> Iterator[Chunks]:
    """The `point_order` and the `clusters` are for resuming from earlier releases."""
    with contextlib.ExitStack() as stack:
        if is_matrix(source):
            matrix = _matrix(edges)
            own = preferences_of(_index_of(source, matrix), preference)
            chunks = _matrix_chunks(context, matrix, own)
        else:
            folder = stack.enter_context(context.scratch())
            chunks = import_edges(context, edges, folder, preference, point_order)
        if edges.rules.network:
            work = stack.enter_context(context.scratch())
            network = write_store(work / "edges", chunks)
            steps = legacy.walk_steps(point_order, network.n_points, clusters)
            chunks, steps = walk_network(context.runtime, network, work, steps)
            read_as = f"{edges.read_as}; a network, by walks of {steps} steps"
            chunks = chunks._replace(read_as=read_as)
        yield chunks


def _matrix(edges: EdgeList) -> Matrix:
    assert edges.matrix
    matrix = Matrix(edges.matrix.array, edges.rules, edges.names)
    if edges.rules.symmetric is None:
        check_direction(edges, *matrix.one_way_edges())
    return matrix


def _refuse_reading_options(store: Location, options: ReadOptions) -> None:
    """Those that change nothing may stand. The encoding may be meant for a file of preferences."""
    for name, value in vars(options).items():
        is_idle = name in ("symmetric", "network") and not value
        if value is not None and not is_idle and name != "encoding" and str(value) != "similarity":
            raise InputError(f"{store} is a store: `{name}` applies when it is imported")


@contextlib.contextmanager
def files_of(context: Context, source: Any) -> Iterator[tuple[list[Location], str]]:
    """The files of a path, a stream or a table in memory, and a name for them all."""
    with context.scratch() as work:
        if _is_out_of_sight(context, source):
            [(files, name)] = context.runtime.run_tasks(as_files, [(source, work)])
            yield list(map(context.through_workers, files)), name
        else:
            yield as_files(source, work, context.runtime.client)


def find_store(context: Context, source: Any) -> Location | None:
    if not _is_out_of_sight(context, source):
        return store_at(source)
    [store] = context.runtime.run_tasks(store_at, [(source,)])
    return store and context.through_workers(store)


def _is_out_of_sight(context: Context, source: Any) -> bool:
    """Whether it names paths that only the workers may see."""
    paths = paths_of(source)
    if context.is_local or any(map(is_stream, paths)):
        return False
    return not all(visible([path]) for path in paths)


def starting_over(function: Callable[P, T]) -> Callable[P, T]:
    """Call `function` again whenever a lost worker takes temporary files with it.

    Its inputs are its positional arguments.
    """

    @functools.wraps(function)
    def until_done(*inputs: P.args, **options: P.kwargs) -> T:
        starts = itertools.count(1)
        while True:
            try:
                return function(*inputs, **options)
            except FilesLostError as error:
                remedy = "with a `workdir` that all workers share, a run goes on without one"
                if any(map(is_spent, inputs)):
                    why = "and the input cannot be read again"
                    raise SparseapError(f"{error}, {why}; {remedy}") from error
                if next(starts) > _MOST_STARTS:
                    raise SparseapError(f"workers keep failing: {error}; {remedy}") from error
                report(f"Starting again: {error}")

    return until_done


def is_array(source: Any) -> bool:
    """Whether it is neither a path nor a table."""
    return not paths_of(source) and not is_table(source)


def is_matrix(source: Any) -> bool:
    return is_array(source) or (is_table(source) and is_square_frame(source))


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
