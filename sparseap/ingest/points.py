"""From a table of points to a graph, by an exact search if that is quick enough.

The points are ranked by id, so that the order of the rows has no say in the clustering.
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from sparseap.arrays import Array, inverse
from sparseap.errors import InputError
from sparseap.ingest.approximate import link_cells, spool
from sparseap.ingest.inputs import Input, files_of, is_array
from sparseap.ingest.stores import (
    Chunks,
    chunks_from,
    describe_store,
    new_store,
    temporary_graph,
    write_store,
)
from sparseap.io.edges import Limit
from sparseap.io.features import Features, Table, is_sparse
from sparseap.io.files import Location
from sparseap.io.graph import Graph, Origin, Space
from sparseap.io.ids import PointIndex, to_arrow
from sparseap.io.store import Store
from sparseap.legacy import PointOrder
from sparseap.options import BuildOptions, Metric, PathLike, PointOptions, TableOptions, TextOptions
from sparseap.progress import report, warn
from sparseap.readers.columns import Choice
from sparseap.readers.points import (
    TablePart,
    TableSource,
    annotated_part,
    array_part,
    in_id_order,
    open_points,
    order_by_id,
)
from sparseap.readers.results import KeptColumns
from sparseap.readers.sources import paths_of, store_at
from sparseap.readers.values import Listed, as_ids
from sparseap.runtime.context import Context
from sparseap.runtime.sizing import check_points
from sparseap.signatures import OptionGroup, takes_two
from sparseap.similarity import metrics
from sparseap.similarity.linking import PointGraph, RadiusGraph, sample_rows, threshold_at
from sparseap.similarity.metrics import check_scales, describe_space
from sparseap.similarity.nearest import effort
from sparseap.wording import is_in_shell

EXACT_EFFORT = 1e12
"""About ten seconds on two cores."""
_MOST_IN_A_TREE = 1 << 24
_MANY_PAIRS = 1e9


class Linked(NamedTuple):
    chunks: Chunks
    table: Table
    """Its features may be left out."""


class PointGraphOptions(PointOptions, TableOptions, BuildOptions):
    pass


@takes_two(PointGraphOptions)
def points(table: Any, store: PathLike, **given: Any) -> dict[str, Any]:
    """Build a store that links points to their nearest neighbours, or all pairs of them.

    A similarity is minus the distance. The store also keeps the features and the metric, so that
    `sparseap.cluster` can solve the problem on all pairs, and `sparseap.assign` can place new
    points. Results follow the order of the ids. For that of the rows, see
    `sparseap.cluster_points`.

    Parameters
    ----------
    table : str, path, array-like, sparse matrix or data frame
        A row of features for each point. A file may be text, Parquet, .npy or SciPy's .npz.
    store : str or path
        The folder or URL of the new store.

    Returns
    -------
    dict
        What `sparseap.info` says of the store, and under ``read_as`` how the input was read.
        Under ``links`` it tells which edges were kept.

    Examples
    --------
    >>> import sparseap
    >>> table = [[0, 0], [0, 1], [0, 2], [9, 0], [9, 1], [9, 2]]
    >>> sparseap.graph.points(table, "points.store")["links"]
    'all pairs'
    >>> sparseap.cluster("points.store", n_clusters=2).exemplars
    array([1, 4])
    """
    options = PointGraphOptions(**given)
    choice = Choice(options.features, options.id_column, options.metric == "haversine")
    with new_store(store, options) as (context, place):
        with open_table(context, table, options, choice) as source:
            linked = link_points(context, source, options.only(PointOptions), context.new_folder())
        write_store(place, linked.chunks)
        tell_order(linked.table.rows)
    return describe_store(store) | linked.chunks.notes()


@contextlib.contextmanager
def open_table(
    context: Context, source: Any, options: OptionGroup, choice: Choice
) -> Iterator[TableSource]:
    """Of the `options`, it takes those for text."""
    text = options.only(TextOptions)
    if hasattr(source, "obsm"):
        text.refuse_text_options("an AnnData")
        yield TableSource("the AnnData", iter([annotated_part(source, choice)]), choice)
    elif is_array(source):
        text.refuse_text_options("an array")
        yield TableSource("the array", iter([array_part(source, "the array", choice)]), choice)
    else:
        with files_of(context, source) as (files, name):
            yield open_points(files, name, text, choice)


def open_points_as_graph(
    context: Context,
    source: Any,
    options: OptionGroup,
    choice: Choice,
    linking: PointOptions,
    limit: Limit | None = None,
    point_order: PointOrder = "sorted",
) -> Input:
    """In a temporary store. With a `limit`, the edges are all the pairs within it."""
    if location := store_at(source):
        raise InputError(f"{location} is a store, not a table: use `sparseap.cluster()`")
    weights: list[Any] = []
    columns = None

    def noting_weights(parts: Iterator[TablePart]) -> Iterator[TablePart]:
        for part in parts:
            weights.append(part.weights)
            yield part

    with open_table(context, source, options, choice) as opened, context.scratch() as work:
        opened = opened._replace(parts=noting_weights(opened.parts))
        if choice.keeps_columns:
            columns = KeptColumns(context.new_folder() / "columns.arrow", opened.is_typed)
            opened = opened._replace(parts=columns.passing(opened.parts))
        by_id = point_order == "sorted"
        if limit is None:
            chunks, table = link_points(context, opened, linking, work, by_id)
        else:
            table = in_id_order(opened.whole()) if by_id else opened.whole()
            chunks = link_within(context, table, linking.metric, limit)
        graph = temporary_graph(context, chunks)

    labels = as_ids(source.index) if hasattr(source, "iat") else None
    is_bare = not (paths_of(source) or labels is not None or table.has_id_column)
    known_by: Any = "positions" if is_bare else "rows"
    points = PointIndex(
        graph.n_points, graph.ids, known_by, table.rows, labels, table.has_id_column
    )
    found = Input(graph, points, table.read_as, columns=columns, limit=limit)
    if (column := choice.weight_column) is None:
        return found
    return found._replace(weights=Listed(np.concatenate(weights), None, f"the column {column}"))


def link_points(
    context: Context, source: TableSource, options: PointOptions, work: Location, by_id: bool = True
) -> Linked:
    """The choice of search depends on the table alone, so that any machine makes the same store."""
    read = []
    n_points = 0
    for part in source.parts:
        read.append(part)
        n_points += part.features.shape[0]
        if _is_approximate(n_points, part.features, options):
            parts = itertools.chain(_handed_out(read), source.parts)
            return _approximately(context, source._replace(parts=parts), options, work, by_id)
    table = source._replace(parts=_handed_out(read)).whole()
    return _exactly(context, in_id_order(table) if by_id else table, options)


def link_within(context: Context, table: Table, metric: Metric, limit: Limit) -> Chunks:
    """Every pair that is within the `limit`. The points are ranked as they stand."""
    check_points(context.runtime.hosts, table.features.size)
    graph = RadiusGraph(
        table, metric, threshold_at(limit.on_points(metric), metric, table.features)
    )
    check_scales(table, metric)
    if (pairs := graph.expected_degrees.sum(dtype=float)) > _MANY_PAIRS:
        warn(f"about {pairs:.2g} pairs lie within `max_distance`, and all of them will be stored")
    report(f"Comparing {len(table.ids):,} points")
    return chunks_from(context, graph, space=Space(metric, table.names, None))


def tell_order(rows: Array | None) -> None:
    """In Python, results are arrays that are easily put beside the table. Files have their ids."""
    if rows is not None and not is_in_shell():
        warn(
            "the points are sorted by id, so results will not follow the rows of the table: match "
            "them by their `ids`. To cluster points in the order of their rows, use "
            "`sparseap.cluster_points()`"
        )


def table_in(store: Graph) -> Table:
    """The points that a store was made from, in id order."""
    assert isinstance(store, Store)
    assert store.space
    features = store.features(np.ones(store.n_points, bool))
    return Table(to_arrow(store.ids()), features, store.space.features, "", has_id_column=True)


def _is_approximate(n_points: int, features: Features, options: PointOptions) -> bool:
    """For a table with at least so many points."""
    if is_sparse(features) and options.approximate:
        raise InputError(
            "`approximate=True` takes dense features: leave it out, or reduce the sparse ones "
            "first, as scikit-learn's TruncatedSVD does"
        )
    if is_sparse(features) or options.for_table(n_points).neighbors is None:
        return False
    if options.approximate is not None:
        return options.approximate
    if features.shape[1] <= metrics.FEW_FEATURES:
        return n_points > _MOST_IN_A_TREE
    return n_points**2 * effort(features[:1], options.metric) > EXACT_EFFORT


def _exactly(context: Context, table: Table, options: PointOptions) -> Linked:
    options = options.for_table(len(table.ids))
    can_approximate = options.neighbors and not is_sparse(table.features)
    remedy = "`approximate=True`" if can_approximate else "fewer points"
    check_points(context.runtime.hosts, table.features.size, remedy)
    graph = PointGraph(table, options)
    check_scales(table, options.metric)
    space = describe_space(table, options)
    report(f"Comparing {len(table.ids):,} points")
    return _described(chunks_from(context, graph, space=space), table, options, "")


def _approximately(
    context: Context, source: TableSource, options: PointOptions, work: Location, by_id: bool
) -> Linked:
    labels = []

    def features() -> Iterator[Features]:
        for part in source.parts:
            labels.append(part._replace(features=None, columns=None))
            yield part.features

    spooled = spool(features(), work)
    n = int(spooled.starts[-1])
    table = source.labelled(labels, n)
    table = table._replace(rows=order_by_id(table.ids) if by_id else None)
    options = options.for_table(n)
    order = np.arange(n) if table.rows is None else table.rows
    rank = inverse(order.astype(np.int32))

    sampled = order[sample_rows(n, options.seed)]
    sample = table._replace(ids=table.ids.take(sampled), features=spooled.sample(sampled))
    space = describe_space(sample, options)
    check_scales(sample, options.metric)
    with threadpool_limits(1):  # The tasks are the threads.
        chunks = link_cells(context, spooled, table.ids, rank, sample, options, work)
    return _described(chunks._replace(space=space), table, options, "approximate ")


def _handed_out(parts: list[TablePart]) -> Iterator[TablePart]:
    """The list lets go of each."""
    while parts:
        yield parts.pop(0)


def _described(chunks: Chunks, table: Table, options: PointOptions, kind: str) -> Linked:
    links = f"{options.neighbors} {kind}neighbours" + " and far links" * bool(options.far)
    chunks = chunks._replace(
        origin=Origin(is_reordered=table.rows is not None),
        read_as=table.read_as,
        links=links if options.neighbors else "all pairs",
    )
    return Linked(chunks, table)
