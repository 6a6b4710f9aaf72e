"""From a table of points to a temporary store, whose ranks are the rows of the table."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sparseap.api.workspace import Workspace
from sparseap.engine.points.approximate import Site
from sparseap.engine.points.building import link_within
from sparseap.errors import InputError
from sparseap.io.features import Table
from sparseap.io.ids import to_arrow
from sparseap.io.preferences import Listed
from sparseap.io.readers import sources
from sparseap.io.readers.points import TablePart, TableSource
from sparseap.io.readers.roles import Choice
from sparseap.io.runs.kept_columns import KeptColumns
from sparseap.io.store import Store
from sparseap.options import Metric, PointOptions, TextOptions


class PointTable(NamedTuple):
    """Stands where a graph could, which is then made from it."""

    source: Any
    choice: Choice
    options: PointOptions


class LinkedTable(NamedTuple):
    store: Store
    weights: Listed | None
    """If a column has them."""


def link_table(
    workspace: Workspace, points: PointTable, text: TextOptions, threshold: float | None = None
) -> LinkedTable:
    """With a `threshold`, the edges are all the pairs that reach it."""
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
        if threshold is None:
            store = _with_neighbors(workspace, table, points.options)
        else:
            whole = table.whole()
            workspace.read_as = whole.read_as
            store = _within(workspace, whole, points.options.metric, threshold)
    if (column := points.choice.weight_column) is None:
        return LinkedTable(store, None)
    return LinkedTable(store, Listed(np.concatenate(weights), None, f"the column {column}"))


def link_again(workspace: Workspace, store: Store, threshold: float) -> Store:
    """The points of `store`, with every pair that reaches the `threshold`."""
    assert store.space
    assert store.space.metric
    features = store.features(np.ones(store.n_points, bool))
    table = Table(to_arrow(store.ids()), features, store.space.features, "")
    return _within(workspace, table, store.space.metric, threshold)


def _with_neighbors(workspace: Workspace, table: TableSource, options: PointOptions) -> Store:
    store = workspace.temporary_store()
    with workspace.new_store(store):
        workspace.read_as = workspace.link_points(table, options, store, by_id=False).read_as
    return Store(store)


def _within(workspace: Workspace, table: Table, metric: Metric, threshold: float) -> Store:
    store = workspace.temporary_store()
    with workspace.new_store(store):
        site = Site(workspace.runtime, store, store.parent, workspace.hand_over)
        link_within(table, metric, threshold, site)
    return Store(store)
