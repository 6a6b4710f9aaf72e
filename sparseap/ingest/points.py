"""From a table of points to a graph, by an exact search if that is quick enough.

The points are ranked by id, so that the order of the rows has no say in the clustering.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from sparseap.arrays import Array, inverse
from sparseap.errors import InputError
from sparseap.ingest.approximate import link_cells, spool
from sparseap.ingest.inputs import Input, files_of, find_store, is_array
from sparseap.ingest.stores import (
    Chunks,
    chunks_from,
    describe_store,
    new_store,
    temporary_graph,
    write_store,
)
from sparseap.io.columns import KeptColumns
from sparseap.io.edges import Limit
from sparseap.io.features import Features, PointTable, Scaling, is_sparse, standardised
from sparseap.io.files import Location
from sparseap.io.graph import Graph, Origin, Space
from sparseap.io.ids import PointIndex, to_arrow
from sparseap.io.store import Store
from sparseap.legacy import PointOrder
from sparseap.options import (
    DEFAULT_METRIC,
    ON_SETS,
    BuildOptions,
    LinkOptions,
    Metric,
    PathLike,
    PointOptions,
    RefineOptions,
    TableOptions,
    TextOptions,
)
from sparseap.progress import report, warn
from sparseap.readers.checks import check_degrees, check_features
from sparseap.readers.columns import is_place
from sparseap.readers.points import (
    PointBatch,
    PointSource,
    in_id_order,
    open_points,
    order_by_id,
    points_of_annotated,
    points_of_array,
)
from sparseap.readers.roles import Choice
from sparseap.readers.sets import as_cell
from sparseap.readers.sources import paths_of
from sparseap.readers.values import index_ids
from sparseap.runtime.context import Context
from sparseap.runtime.sizing import check_points
from sparseap.signatures import OptionGroup, like, takes_two
from sparseap.similarity import metrics
from sparseap.similarity.linking import PointGraph, sample_rows
from sparseap.similarity.metrics import describe_space
from sparseap.similarity.nearest import effort
from sparseap.similarity.radius import RadiusGraph, threshold_at
from sparseap.wording import is_in_shell

EXACT_EFFORT = 1e12
"""About ten seconds on two cores."""
_MOST_IN_A_TREE = 1 << 24
_MANY_PAIRS = 1e9


class Linked(NamedTuple):
    chunks: Chunks
    table: PointTable
    """Its features may be left out."""


class PointGraphOptions(LinkOptions, TableOptions, BuildOptions):
    seed: int = like(RefineOptions)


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
    choice = Choice(options.features, options.id_column, options.metric)
    with new_store(store, options) as (context, place):
        with open_table(context, table, options, choice) as source:
            source, linking, scaling = prepare(source, options)
            linked = link_points(context, source, linking, context.new_folder())
        write_store(place, _noting(linked.chunks, scaling))
        tell_order(linked.table.rows)
    return describe_store(store) | linked.chunks.notes()


@contextlib.contextmanager
def open_table(
    context: Context, source: Any, options: OptionGroup, choice: Choice
) -> Iterator[PointSource]:
    """Of the `options`, it takes those for text."""
    text = options.only(TextOptions)
    if hasattr(source, "obsm"):
        text.refuse_text_options("an AnnData")
        yield points_of_annotated(source, choice)
    elif is_array(source) or (choice.metric in ON_SETS and getattr(source, "ndim", 0) == 1):
        text.refuse_text_options("an array")
        yield points_of_array(source, "the array", choice)
    else:
        if choice.metric in ON_SETS and hasattr(source, "iat"):
            source = source.apply(
                lambda cells: cells.map(as_cell) if cells.dtype == object else cells
            )
        with files_of(context, source) as (files, name):
            yield open_points(files, name, text, choice)


def prepare(
    source: PointSource, options: LinkOptions, earlier: Scaling | None = None
) -> tuple[PointSource, PointOptions, Scaling | None]:
    """Settle the metric and the scaling. That of an `earlier` result stays by default."""
    is_on_earth = is_place(source.names) and not options.scale
    metric = options.metric or ("haversine" if is_on_earth else DEFAULT_METRIC)
    if options.scale and metric == "haversine":
        raise InputError('`scale=True` would move the places that `metric="haversine"` measures')
    if options.scale and metric in ON_SETS:
        raise InputError(f'`scale=True` applies to numbers, and `metric="{metric}"` takes sets')
    scaling = earlier if options.scale is not False else None
    scaling = scaling or (_scaling_of(source) if options.scale else None)

    def batches() -> Iterator[PointBatch]:
        for n, batch in enumerate(source.batches()):
            if n == 0 and metric == "haversine":
                check_degrees(batch.features, source.names)
            if n == 0 and metric in metrics.AS_GIVEN and options.scale is None and not scaling:
                check_features(batch.features, source.names)
            yield batch._replace(features=standardised(batch.features, scaling))

    notes = "; haversine" * (metric != options.metric and is_on_earth) + "; scaled" * bool(scaling)
    prepared = source._replace(batches=batches, read_as=source.read_as + notes)
    return prepared, options.only(PointOptions, metric=metric), scaling


def _scaling_of(source: PointSource) -> Scaling:
    """It is rounded, so that the order of the rows has no say. Sparse features are not centred."""
    n, origin = 0, None
    sums: Any = 0
    for batch in source.batches():
        features = batch.features.astype(np.float64)
        if not is_sparse(features):  # Squares lose digits far from the origin.
            origin = features[:1].copy() if origin is None or not len(origin) else origin
            features = features - origin
        n += features.shape[0]
        sums = sums + np.array([features.sum(axis=0), (features * features).sum(axis=0)])
    if not n:
        raise InputError(f"{source.name} has no points")
    means = sums[0] / n
    deviations = np.sqrt(np.maximum(sums[1] / n - means**2, 0))
    deviations = np.array([float(f"{each:.7g}") or 1 for each in deviations])
    step = 10 ** (np.floor(np.log10(deviations)) - 6)
    centres = 0 * means if origin is None else np.rint((means + origin[0]) / step) * step
    return [centres.tolist(), deviations.tolist()]


def _noting(chunks: Chunks, scaling: Scaling | None) -> Chunks:
    return chunks._replace(origin=chunks.origin._replace(scaling=scaling))


def open_points_as_graph(
    context: Context,
    source: Any,
    options: LinkOptions,
    choice: Choice,
    limit: Limit | None = None,
    point_order: PointOrder = "sorted",
    earlier: Scaling | None = None,
    adapt: Callable[[PointSource], PointSource] | None = None,
) -> Input:
    """In a temporary store. With a `limit`, the edges are all the pairs within it."""
    if location := find_store(context, source):
        raise InputError(f"{location} is a store, not a table: use `sparseap.cluster()`")
    columns = None

    with open_table(context, source, options, choice) as opened, context.scratch() as work:
        opened = adapt(opened) if adapt else opened
        prepared, linking, scaling = prepare(opened, options, earlier)
        if choice.keeps_columns:
            columns = KeptColumns(context.new_folder() / "columns.arrow", opened.is_typed)

        def batches() -> Iterator[PointBatch]:
            return columns.passing(prepared.batches()) if columns else prepared.batches()

        opened, by_id = prepared._replace(batches=batches), point_order == "sorted"
        if limit is None:
            chunks, table = link_points(context, opened, linking, work, by_id)
        else:
            limit.check_metric(linking.metric, is_chosen=options.metric is not None)
            table = in_id_order(opened.whole()) if by_id else opened.whole()
            chunks = link_within(context, table, linking.metric, limit, opened.n_sites)
        graph = temporary_graph(context, _noting(chunks, scaling))

    labels = index_ids(source.index) if hasattr(source, "iat") else None
    is_bare = not (paths_of(source) or labels is not None or table.has_id_column)
    known_by: Any = "positions" if is_bare else "rows"
    points = PointIndex(
        graph.n_points, graph.ids, known_by, table.rows, labels, table.has_id_column
    )
    return Input(
        graph, points, table.read_as, None, table.values, columns, limit, n_sites=opened.n_sites
    )


def link_points(
    context: Context, source: PointSource, options: PointOptions, work: Location, by_id: bool = True
) -> Linked:
    """The choice of search depends on the table alone, so that any machine makes the same store.

    Without `by_id` it is the store that an earlier release made, whose checkpoint is resumed.
    """
    read = []
    n_points = 0
    rest = source.batches()
    for part in rest:
        read.append(part)
        n_points += part.features.shape[0]
        if _is_approximate(n_points, part.features, options):
            source = source._replace(batches=lambda: itertools.chain(_handed_out(read), rest))
            return _approximately(context, source, options, work, by_id)
    table = source._replace(batches=lambda: _handed_out(read)).whole()
    if not by_id:
        return _exactly(context, table, options.for_table(n_points))
    return _exactly(context, in_id_order(table), options.for_table(n_points, table.features.size))


def link_within(
    context: Context, table: PointTable, metric: Metric, limit: Limit, n_sites: int = 0
) -> Chunks:
    """Every pair that is within the `limit`. The points are ranked as they stand.

    The sites of a second table need no exemplar. So they get the edges of another point, whose
    exemplar then serves them too.
    """
    check_points(context.runtime.hosts, table.features.size)
    rows = np.arange(len(table.ids)) if table.rows is None else table.rows
    is_site = rows >= len(rows) - n_sites
    seen_from = np.where(is_site, is_site.argmin(), np.arange(len(rows))) if n_sites else None
    threshold = threshold_at(limit.on_points(metric), metric, table.features)
    graph = RadiusGraph(table, metric, threshold, seen_from)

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


def table_in(store: Graph) -> PointTable:
    """The points that a store was made from, in id order."""
    assert isinstance(store, Store)
    assert store.space
    features = store.features(np.ones(store.n_points, bool))
    return PointTable(to_arrow(store.ids()), features, store.space.features, "", has_id_column=True)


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
    if metrics.has_few_features(features):
        return n_points > _MOST_IN_A_TREE
    return n_points**2 * effort(features[:1], options.metric) > EXACT_EFFORT


def _exactly(context: Context, table: PointTable, options: PointOptions) -> Linked:

    can_approximate = options.neighbors and not is_sparse(table.features)
    remedy = "`approximate=True`" if can_approximate else "fewer points"
    check_points(context.runtime.hosts, table.features.size, remedy)
    graph = PointGraph(table, options)

    space = describe_space(table, options)
    report(f"Comparing {len(table.ids):,} points")
    return _described(chunks_from(context, graph, space=space), table, options, "")


def _approximately(
    context: Context, source: PointSource, options: PointOptions, work: Location, by_id: bool
) -> Linked:
    labels = []

    def features() -> Iterator[Features]:
        for part in source.batches():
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

    with threadpool_limits(1):  # The tasks are the threads.
        chunks = link_cells(context, spooled, table.ids, rank, sample, options, work, by_id)
    return _described(chunks._replace(space=space), table, options, "approximate ")


def _handed_out(parts: list[PointBatch]) -> Iterator[PointBatch]:
    """The list lets go of each."""
    while parts:
        yield parts.pop(0)


def _described(chunks: Chunks, table: PointTable, options: PointOptions, kind: str) -> Linked:
    links = f"{options.neighbors} {kind}neighbours" + " and far links" * bool(options.far)
    chunks = chunks._replace(
        origin=Origin(is_reordered=table.rows is not None),
        read_as=table.read_as,
        links=links if options.neighbors else "all pairs",
    )
    return Linked(chunks, table)
