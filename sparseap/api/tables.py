"""From a table of points to a temporary store.

Its points are ranked by id, so that the order of the rows has no say in the clustering.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sparseap.api.workspace import Workspace
from sparseap.arrays import Bool
from sparseap.engine.points.approximate import Site
from sparseap.engine.points.building import link_candidates, link_within
from sparseap.errors import InputError
from sparseap.io.features import Table
from sparseap.io.ids import to_arrow
from sparseap.io.point_index import PointIndex
from sparseap.io.readers import sources
from sparseap.io.readers.points import TablePart, in_id_order
from sparseap.io.readers.roles import Choice
from sparseap.io.runs.kept_columns import KeptColumns
from sparseap.io.store import Store
from sparseap.io.threshold import Limit, Threshold
from sparseap.io.values import Listed, as_ids
from sparseap.kernels.rows import first_marked
from sparseap.options import Metric, PointOptions, TextOptions
from sparseap.similarity.points.within import threshold_at


class PointTable(NamedTuple):
    """Stands where a graph could, which is then made from it."""

    source: Any
    choice: Choice
    options: PointOptions

    def recorded(self) -> dict[str, Any]:
        """The columns that were named, for the options of a result. `assign` needs them again."""
        choice = self.choice
        features = choice.features
        if not (features is None or isinstance(features, str)):
            features = ",".join(map(str, features))
        named = {
            "features": features,
            "id_column": choice.id_column,
            "point_weights": choice.weight_column,
        }
        return {name: column for name, column in named.items() if column is not None}


class LinkedTable(NamedTuple):
    store: Store
    points: PointIndex
    weights: Listed | None
    """If a column has them."""


def link_table(
    workspace: Workspace, points: PointTable, text: TextOptions, limit: Limit | None = None
) -> LinkedTable:
    """With a `limit`, the edges are all the pairs within it."""
    if location := sources.store_at(points.source):
        raise InputError(f"{location} is a store, not a table: use `sparseap.cluster()`")
    weights: list[Any] = []

    def noting_weights(parts: Iterator[TablePart]) -> Iterator[TablePart]:
        for part in parts:
            weights.append(part.weights)
            yield part

    with workspace.open_points(points.source, text, points.choice) as table:
        table = table._replace(parts=noting_weights(table.parts))
        if points.choice.keeps_columns:
            file = workspace.enter_context(workspace.scratch()) / "columns.arrow"
            workspace.kept = KeptColumns(file, table.is_typed)
            table = table._replace(parts=workspace.kept.passing(table.parts))
        by_id = workspace.point_order == "sorted"
        if limit is None:
            place = workspace.temporary_store()
            with workspace.new_store(place):
                linked = workspace.link_points(table, points.options, place, by_id)
            store = Store(place)
            workspace.read_as = linked.read_as
            rows, has_id_column = linked.rows, linked.has_id_column
        else:
            whole = in_id_order(table.whole()) if by_id else table.whole()
            store = _within(workspace, whole, points.options.metric, limit)
            workspace.read_as = whole.read_as
            rows, has_id_column = whole.rows, whole.has_id_column
    source = points.source
    labels = as_ids(source.index) if hasattr(source, "iat") else None
    is_bare = not (sources.paths_of(source) or labels is not None or has_id_column)
    known_by: Any = "positions" if is_bare else "rows"
    index = PointIndex(store.n_points, store.ids, known_by, rows, labels, has_id_column)
    if (column := points.choice.weight_column) is None:
        return LinkedTable(store, index, None)
    return LinkedTable(store, index, Listed(np.concatenate(weights), None, f"the column {column}"))


def link_within_limit(
    workspace: Workspace, store: Store, limit: Limit
) -> tuple[Store, Threshold | None]:
    """A store of points with all pairs within the `limit`, and a threshold if it has others."""
    table, metric = _table_of(store)
    limit.check_metric(metric, is_chosen=False)
    if store.has_hidden_pairs:
        return _within(workspace, table, metric, limit), None
    return store, threshold_at(limit.on_points(metric), metric, table.features)


def link_to_candidates(workspace: Workspace, store: Store, is_candidate: Bool) -> Store:
    """The same `store`, or another if some point has no edge to one that can be an exemplar."""
    if not store.has_hidden_pairs or is_candidate.all() or not is_candidate.any():
        return store
    ranks = store.column_at("rank", np.arange(store.n_points)).to_numpy()
    marked = workspace.hand_over(is_candidate[ranks])
    tasks = [(store, *run, marked) for run in itertools.pairwise(store.edge_profile()[0].tolist())]
    if all(workspace.runtime.run_tasks(_all_reach, tasks)):
        return store
    table, metric = _table_of(store)
    place = workspace.temporary_store()
    with workspace.new_store(place):
        site = Site(workspace.runtime, place, place.parent, workspace.hand_over)
        link_candidates(table, metric, is_candidate, store.space, site)
    return Store(place)


def _all_reach(store: Store, start: int, stop: int, is_candidate: Bool) -> bool:
    rows, _ = store.read(start, stop)
    has_edge = first_marked(rows, is_candidate.copy()) < rows.indptr[1:]
    return bool(np.all(has_edge | is_candidate[start:stop]))


def _table_of(store: Store) -> tuple[Table, Metric]:
    assert store.space
    assert store.space.metric
    features = store.features(np.ones(store.n_points, bool))
    return Table(to_arrow(store.ids()), features, store.space.features, ""), store.space.metric


def _within(workspace: Workspace, table: Table, metric: Metric, limit: Limit) -> Store:
    store = workspace.temporary_store()
    threshold = threshold_at(limit.on_points(metric), metric, table.features)
    with workspace.new_store(store):
        site = Site(workspace.runtime, store, store.parent, workspace.hand_over)
        link_within(table, metric, threshold, site)
    return Store(store)
