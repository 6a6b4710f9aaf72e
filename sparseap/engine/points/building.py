"""From a table of points to a store, by an exact search if that is quick enough."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from sparseap.arrays import Array, Bool, count
from sparseap.engine.ingest import building
from sparseap.engine.memory import check_points
from sparseap.engine.points import approximate
from sparseap.engine.points.approximate import Site
from sparseap.errors import InputError
from sparseap.io.features import Features, Table, is_sparse
from sparseap.io.graph import Origin, Space
from sparseap.io.readers.points import TablePart, TableSource, in_id_order, order_by_id
from sparseap.io.store_writer import commit
from sparseap.io.threshold import Threshold
from sparseap.options import DEFAULT_NEIGHBORS, Metric, PointOptions
from sparseap.partition.boundaries import cut_chunks
from sparseap.partition.order import inverse
from sparseap.progress import report, warn
from sparseap.similarity.points import cells, metrics
from sparseap.similarity.points.exact import PointGraph
from sparseap.similarity.points.nearest import effort
from sparseap.similarity.points.sampling import check_scales, describe_space
from sparseap.similarity.points.within import RadiusGraph

EXACT_EFFORT = 1e12
"""About ten seconds on two cores."""
_MOST_IN_A_TREE = 1 << 24
_MANY_PAIRS = 1e9


class Linked(NamedTuple):
    links: str
    read_as: str
    rows: Array | None
    has_id_column: bool
    """Both as in a `Table`."""


def link_points(source: TableSource, options: PointOptions, site: Site, by_id: bool) -> Linked:
    """The choice depends on the table alone, so that any machine makes the same store."""
    read = []
    n_points = 0
    for part in source.parts:
        read.append(part)
        n_points += part.features.shape[0]
        if _is_approximate(n_points, part.features, options):
            parts = itertools.chain(_handed_out(read), source.parts)
            return _approximately(source._replace(parts=parts), options, site, by_id)
    return _exactly(source._replace(parts=_handed_out(read)), options, site, by_id)


def link_within(table: Table, metric: Metric, threshold: Threshold, site: Site) -> None:
    """Every pair that reaches the `threshold`. The points are ranked as they stand."""
    check_points(site.runtime.hosts, table.features.size)
    graph = RadiusGraph(table, metric, threshold)
    check_scales(table, metric)
    degrees = graph.expected_degrees()
    if (pairs := degrees.sum(dtype=float)) > _MANY_PAIRS:
        warn(f"about {pairs:.2g} pairs lie within `max_distance`, and all of them will be stored")
    report(f"Comparing {len(table.ids):,} points")
    boundaries = cut_chunks(degrees).tolist()
    space = Space(metric, table.names, None)
    building.build(site.runtime, site.store, boundaries, site.hand_over(graph.chunk), space)


def link_candidates(
    table: Table, metric: Metric, is_candidate: Bool, space: Space | None, site: Site
) -> None:
    """Each point to its nearest among those that can be exemplars, however few they are."""
    check_points(site.runtime.hosts, table.features.size)
    graph = PointGraph(
        table, PointOptions(metric=metric, neighbors=DEFAULT_NEIGHBORS, far=True), is_candidate
    )
    report(f"Comparing {len(table.ids):,} points with {count(is_candidate):,} candidates")
    building.build(site.runtime, site.store, graph.boundaries(), site.hand_over(graph.chunk), space)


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


def _exactly(source: TableSource, options: PointOptions, site: Site, by_id: bool) -> Linked:
    table = in_id_order(source.whole()) if by_id else source.whole()
    options = options.for_table(len(table.ids))
    can_approximate = options.neighbors and not is_sparse(table.features)
    remedy = "`approximate=True`" if can_approximate else "fewer points"
    check_points(site.runtime.hosts, table.features.size, remedy)
    graph = PointGraph(table, options)
    check_scales(table, options.metric)
    space = describe_space(table, options)
    report(f"Comparing {len(table.ids):,} points")
    origin = Origin(is_reordered=table.rows is not None)
    make_chunk = site.hand_over(graph.chunk)
    building.build(site.runtime, site.store, graph.boundaries(), make_chunk, space, origin)
    return Linked(_in_words(options, ""), table.read_as, table.rows, table.has_id_column)


def _approximately(source: TableSource, options: PointOptions, site: Site, by_id: bool) -> Linked:
    labels = []

    def features() -> Iterator[Features]:
        for part in source.parts:
            labels.append(part._replace(features=None, columns=None))
            yield part.features

    spooled = approximate.spool(features(), site.work)
    n = int(spooled.starts[-1])
    table = source.labelled(labels, n)
    options = options.for_table(n)
    rows = order_by_id(table.ids) if by_id else None
    order = np.arange(n) if rows is None else rows
    rank = inverse(order.astype(np.int32))
    sampled = order[cells.sample_rows(n, options.seed)]
    sample = table._replace(ids=table.ids.take(sampled), features=spooled.sample(sampled))
    space = describe_space(sample, options)
    check_scales(sample, options.metric)
    with threadpool_limits(1):  # The tasks are the threads.
        chunks = approximate.write_chunks(spooled, table.ids, rank, sample, options, site)
    commit(site.store, chunks, space, Origin(is_reordered=rows is not None))
    return Linked(_in_words(options, "approximate "), table.read_as, rows, table.has_id_column)


def _handed_out(parts: list[TablePart]) -> Iterator[TablePart]:
    """The list lets go of each."""
    while parts:
        yield parts.pop(0)


def _in_words(options: PointOptions, kind: str) -> str:
    if options.neighbors is None:
        return "all pairs"
    return f"{options.neighbors} {kind}neighbours" + " and far links" * bool(options.far)
