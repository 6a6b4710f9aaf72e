"""How the user's problem differs from the plain one, and the graph that comes of that."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sparseap.api.networks import import_network
from sparseap.api.tables import PointTable, link_again, link_table
from sparseap.api.workspace import Workspace
from sparseap.arrays import Int32, Int64, count
from sparseap.engine.keeping import NONE_KEPT
from sparseap.errors import InputError
from sparseap.io.adjusted import Adjusted, passes
from sparseap.io.exemplars import Given, parse_keep, ranks_to_keep
from sparseap.io.graph import Graph
from sparseap.io.point_weights import parse_weights, weights_for
from sparseap.io.preferences import Listed
from sparseap.io.store import Store
from sparseap.io.threshold import Threshold, threshold_of
from sparseap.labelling import Labelling
from sparseap.options import FEWEST, Options, ReadOptions
from sparseap.partition.boundaries import balance, count_chunks
from sparseap.runtime.base import Runtime


class Instance(NamedTuple):
    graph: Graph
    kept: Int32
    """The ranks of the points that stay exemplars, in the order of their clusters."""


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """Files of weights and of exemplars have been read, so a worker need not see them."""

    network: bool = False
    point_weights: Listed | None = None
    min_similarity: float | None = None
    max_distance: float | None = None
    keep: Given | None = None
    threshold: Threshold | None = None
    """Either of those two."""

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], reading: ReadOptions) -> Self:
        keep = arguments["keep"]
        if isinstance(keep, Labelling):
            keep = keep.ids[keep.exemplars]
        return cls(
            network=bool(arguments["network"]),
            point_weights=parse_weights(arguments["point_weights"], reading.encoding),
            min_similarity=arguments["min_similarity"],
            max_distance=arguments["max_distance"],
            keep=parse_keep(keep, reading.encoding),
            threshold=threshold_of(arguments),
        )

    def after_import(self) -> Self:
        """For a store of the input, which has its walks, and similarities for its e-values."""
        if self.threshold is None or self.threshold.negates_distance:
            return replace(self, network=False)
        similarity = self.threshold.similarity
        return replace(self, network=False, min_similarity=similarity, max_distance=None)

    def recorded(self) -> dict[str, Any]:
        """Those that were given, for the options of a result."""
        given = {
            "network": self.network or None,
            "point_weights": self.point_weights and self.point_weights.origin,
            "min_similarity": self.min_similarity,
            "max_distance": self.max_distance,
            "keep": self.keep and self.keep.origin,
        }
        return {name: value for name, value in given.items() if value is not None}

    def open(
        self, workspace: Workspace, source: Any, reading: ReadOptions, options: Options
    ) -> Instance:
        threshold = self.threshold.similarity if self.threshold else None
        listed = self.point_weights
        graph: Graph
        if self.network:
            store = workspace.temporary_store()
            graph = import_network(workspace, source, store, reading, clusters=options.count)
        elif isinstance(source, PointTable):
            graph, column = link_table(workspace, source, reading, threshold)
            listed = listed or column
            threshold = None
        else:
            graph = workspace.open(source, reading)
        if threshold is not None and isinstance(graph, Store) and graph.has_hidden_pairs:
            graph = link_again(workspace, graph, threshold)
            threshold = None
        if options.n_clusters == FEWEST and self.threshold is None and _is_of_points(graph):
            raise InputError(
                f'any one point can serve all the others, so `n_clusters="{FEWEST}"` needs a '
                "`max_distance`"
            )

        kept = ranks_to_keep(self.keep, graph.ids()) if self.keep else NONE_KEPT
        weights = weights_for(listed, graph.n_points, graph.ids) if listed else None
        if threshold is None and weights is None:
            return Instance(graph, kept)
        profile = graph.edge_profile()
        if self.threshold and threshold is not None:
            profile = _profile_above(workspace.runtime, graph, self.threshold)
        return Instance(Adjusted(graph, weights, threshold, profile), kept)


def _is_of_points(graph: Graph) -> bool:
    return bool(graph.space and graph.space.metric)


def _profile_above(runtime: Runtime, graph: Graph, threshold: Threshold) -> tuple[Int64, Int64]:
    """As `Graph.edge_profile`, of the edges that reach the `threshold`."""
    cuts, edges_before = graph.edge_profile()
    if graph.in_memory:
        cuts = balance(cuts, edges_before, count_chunks(graph.n_points, graph.n_edges))
    tasks = [(graph, *run, threshold.similarity) for run in itertools.pairwise(cuts.tolist())]
    counts, highest = zip(*runtime.run_tasks(_count_above, tasks), strict=True)
    threshold.check(max(highest))
    return cuts, np.cumsum([0, *counts])


def _count_above(graph: Graph, start: int, stop: int, threshold: float) -> tuple[int, float]:
    """Also the highest similarity."""
    values = graph.read(start, stop)[0].values
    return count(passes(values, threshold)), float(values.max(initial=-np.inf))
