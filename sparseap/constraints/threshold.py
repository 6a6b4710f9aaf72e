"""No member is less similar to its exemplar than a threshold: the other edges are left out."""

from sparseap.arrays import count
from sparseap.constraints import Constraint
from sparseap.ingest.inputs import Input
from sparseap.ingest.points import link_within, table_in
from sparseap.ingest.stores import temporary_graph
from sparseap.io.edges import Threshold, limit_of, value_range
from sparseap.io.graph import Graph
from sparseap.options import RunOptions
from sparseap.runtime.context import Context
from sparseap.similarity.radius import threshold_at


class WithinLimit(Constraint):
    def __init__(self, options: RunOptions) -> None:
        super().__init__(options)
        limit = limit_of(vars(options))
        assert limit
        self._limit = limit

    def transform(self, given: Input, context: Context) -> Input:
        graph, limit = given.graph, self._limit
        if given.limit:
            return given
        if graph.metric is None:
            threshold = limit.on_edges(graph.origin.weights)
        else:
            limit.check_metric(graph.metric, is_chosen=False)
            table = table_in(graph)
            if graph.is_sampled:  # It may lack pairs that are within the limit.
                linked = link_within(context, table, graph.metric, limit)
                return given._replace(
                    graph=temporary_graph(context, linked._replace(origin=graph.origin))
                )
            threshold = threshold_at(limit.on_points(graph.metric), graph.metric, table.features)

        tasks = [(graph, *chunk, threshold) for chunk in graph.chunks()]
        found = context.runtime.run_tasks(_count_passing, tasks)
        edges, smallest, lowest, highest = zip(*found, strict=True)
        if graph.metric is None:
            limit.check_edges(graph.origin.weights, min(smallest), min(lowest), max(highest))
        return given._replace(graph=graph.cut(edges, lowest=threshold.similarity))


def _count_passing(
    graph: Graph, start: int, stop: int, threshold: Threshold
) -> tuple[int, float, float, float]:
    """Also the `value_range` of all the edges."""
    values = graph.read(start, stop)[0].values
    return count(threshold.passes(values)), *value_range(values)
