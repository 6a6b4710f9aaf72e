"""How the user's problem differs from the plain one, and the graph that comes of that."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sparseap.api.networks import import_network
from sparseap.api.tables import PointTable, link_table, link_to_candidates, link_within_limit
from sparseap.api.updates import find_kept
from sparseap.api.workspace import Workspace, index_of
from sparseap.arrays import Int64, count
from sparseap.engine.keeping import Kept
from sparseap.errors import InputError
from sparseap.io.adjusted import Adjusted
from sparseap.io.exemplar_lists import Given, from_result
from sparseap.io.exemplars import parse_keep
from sparseap.io.graph import Graph, PointWeights
from sparseap.io.point_index import PointIndex
from sparseap.io.point_weights import ceiling_of, parse_weights, weights_for
from sparseap.io.preferences import Preference, Quantile, Stored, preference_for
from sparseap.io.store import Store
from sparseap.io.threshold import Limit, Threshold, limit_of, value_range
from sparseap.io.values import Listed
from sparseap.labelling import Labelling
from sparseap.options import FEWEST, Options, ReadOptions
from sparseap.partition.boundaries import balance, count_chunks
from sparseap.result import Result, figures_of, metadata_of, table_of
from sparseap.runtime.base import Runtime


class Instance(NamedTuple):
    graph: Graph
    points: PointIndex
    preference: Preference | None
    kept: Kept


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """Files of weights and of exemplars have been read, so a worker need not see them."""

    network: bool = False
    point_weights: Listed | None = None
    keep: Given | None = None
    limit: Limit | None = None

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], reading: ReadOptions) -> Self:
        keep = arguments["keep"]
        return cls(
            network=bool(arguments.get("network")),
            point_weights=parse_weights(arguments["point_weights"], reading.encoding),
            keep=parse_keep(
                exemplars_in(keep) if isinstance(keep, Labelling) else keep,
                reading.encoding,
                arguments.get("id_column"),
            ),
            limit=limit_of(arguments),
        )

    def after_import(self) -> Self:
        """For a store of the input, which has its walks."""
        return replace(self, network=False)

    def recorded(self) -> dict[str, Any]:
        """Those that were given, for the options of a result."""
        given = {
            "network": self.network or None,
            "point_weights": self.point_weights and self.point_weights.origin,
            **dict([self.limit] if self.limit else []),
            "keep": self.keep and self.keep.origin,
        }
        return {name: value for name, value in given.items() if value is not None}

    def open(
        self,
        workspace: Workspace,
        source: Any,
        reading: ReadOptions,
        options: Options,
        given: float | Quantile | Stored | Listed | None,
    ) -> Instance:
        """`given` is the preference."""
        graph, points, listed, threshold = self._graph(workspace, source, reading, options)
        if options.n_clusters == FEWEST and self.limit is None and _is_of_points(graph):
            raise InputError(
                f'any one point can serve all the others, so `n_clusters="{FEWEST}"` needs a '
                "`max_distance`"
            )
        preference = preference_for(graph, points, given)
        if isinstance(preference, np.ndarray) and isinstance(graph, Store):
            graph = link_to_candidates(workspace, graph, preference != -np.inf)
        kept = find_kept(self.keep, graph, points) if self.keep else Kept()
        if threshold is None and listed is None:
            return Instance(graph, points, preference, kept)

        profile = graph.edge_profile()
        highest = 0.0
        if threshold is not None or not _is_of_points(graph):
            profile, (smallest, lowest, highest) = _survey(workspace.runtime, graph, threshold)
            if self.limit and not _is_of_points(graph):
                self.limit.check_edges(graph.origin.weights, smallest, lowest, highest)
        weights = PointWeights(weights_for(listed, points), ceiling_of(highest)) if listed else None
        return Instance(Adjusted(graph, weights, threshold, profile), points, preference, kept)

    def _graph(
        self, workspace: Workspace, source: Any, reading: ReadOptions, options: Options
    ) -> tuple[Graph, PointIndex, Listed | None, Threshold | None]:
        """Also the weights of the points, and a threshold if the graph has edges below it."""
        if isinstance(source, PointTable):
            store, points, column = link_table(workspace, source, reading, self.limit)
            return store, points, self.point_weights or column, None
        graph: Graph
        if self.network:
            place = workspace.temporary_store()
            graph = import_network(workspace, source, place, reading, clusters=options.count)
        else:
            graph = workspace.open(source, reading)
        points = index_of(source, graph)
        threshold = None
        if self.limit and isinstance(graph, Store) and _is_of_points(graph):
            graph, threshold = link_within_limit(workspace, graph, self.limit)
        elif self.limit:
            threshold = self.limit.on_edges(graph.origin.weights)
        return graph, points, self.point_weights, threshold


def exemplars_in(result: Labelling) -> Given:
    """As they would be read from its file."""
    if not isinstance(result, Result):
        return from_result(result.to_arrow().to_batches(), "the earlier result", {})
    about = metadata_of(figures_of(result))
    return from_result([table_of(result)], "the earlier result", about)


def _is_of_points(graph: Graph) -> bool:
    return bool(graph.space and graph.space.metric)


def _survey(
    runtime: Runtime, graph: Graph, threshold: Threshold | None
) -> tuple[tuple[Int64, Int64], tuple[float, float, float]]:
    """As `Graph.edge_profile`, of the edges that pass; and the `value_range` of all edges."""
    cuts, edges_before = graph.edge_profile()
    if graph.in_memory:
        cuts = balance(cuts, edges_before, count_chunks(graph.n_points, graph.n_edges))
    tasks = [(graph, *run, threshold) for run in itertools.pairwise(cuts.tolist())]
    counts, smallest, lowest, highest = zip(*runtime.run_tasks(_survey_rows, tasks), strict=True)
    profile = (cuts, np.cumsum([0, *counts])) if threshold else graph.edge_profile()
    return profile, (min(smallest), min(lowest), max(highest))


def _survey_rows(
    graph: Graph, start: int, stop: int, threshold: Threshold | None
) -> tuple[int, float, float, float]:
    values = graph.read(start, stop)[0].values
    return count(threshold.passes(values)) if threshold else len(values), *value_range(values)
