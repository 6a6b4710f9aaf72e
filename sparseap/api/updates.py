"""Updating an earlier result: its exemplars, the numbers of its clusters, and its preference."""

from typing import Any

import numpy as np

from sparseap.arrays import Array, Int64, count
from sparseap.engine.keeping import Kept
from sparseap.errors import InputError
from sparseap.io.exemplar_lists import Earlier, Given
from sparseap.io.exemplars import ranks_of
from sparseap.io.features import Features, dense
from sparseap.io.graph import Graph
from sparseap.io.ids import positions, to_arrow
from sparseap.io.point_index import PointIndex
from sparseap.io.preferences import Stored
from sparseap.io.store import Store
from sparseap.options import FEWEST
from sparseap.progress import warn
from sparseap.similarity.points import metrics

_COMPARED = 1000
"""Of so many clusters, spread over the result, it is checked that their rows have not moved."""
_SAME = 1e-4
"""Numbers that differ by less than this share are the same, as a spreadsheet rounds them."""


def find_kept(given: Given, graph: Graph, points: PointIndex) -> Kept:
    ranks = ranks_of(given, points)
    earlier = given.earlier
    numbers = earlier.numbers if earlier else np.arange(len(ranks))
    is_there = ranks >= 0
    kept = Kept(
        ranks[is_there].astype(np.int32), numbers[is_there], int(numbers.max(initial=-1)) + 1
    )
    if gone := count(~is_there):
        example = given.ids[int(ranks.argmin())].as_py()[:80]
        if gone == len(ranks):
            raise InputError(
                f"none of the exemplars to `keep` is in the graph, such as {example}: "
                "give their ids, as the input has them"
            )
    if earlier and isinstance(graph, Store) and _goes_by_row(graph, points):
        _check_rows(given.origin, earlier, ranks, graph)
    if not gone:
        return kept
    warn(f"{gone:,} of {len(ranks):,} exemplars to `keep` are not in the graph, such as {example}")
    if earlier is None:
        return kept
    members = earlier.members.filter(
        np.isin(earlier.members["cluster"].to_numpy(), numbers[~is_there])
    )
    found = positions(members["id"].combine_chunks(), to_arrow(points.ids()))
    return kept._replace(
        former_members=found[found >= 0].astype(np.int32),
        former_numbers=members["cluster"].to_numpy()[found >= 0],
    )


def earlier_preference(given: Given, graph: Graph, is_weighted: bool) -> float | Stored | None:
    """That of the result to keep. None leaves the default, as does a mere list of exemplars."""
    if (earlier := given.earlier) is None:
        return None
    options = earlier.about.get("options", {})
    metric = graph.space.metric if graph.space else None

    def refuse(why: str) -> InputError:
        return InputError(f"{given.origin} {why}: give a `preference` or `n_clusters` with `keep`")

    if options and ("point_weights" in options) != is_weighted:
        raise refuse("was made with other `point_weights`, so its preference is in other units")
    if metric and earlier.about.get("metric", metric) != metric:
        raise refuse(f'was made with `metric="{earlier.about["metric"]}"`')
    if options.get("preference") == Stored.DIAGONAL.value:
        return Stored.DIAGONAL
    preferences = np.unique(earlier.preferences[np.isfinite(earlier.preferences)])
    if len(preferences) != 1 or (options and "preference" not in earlier.about["summary"]):
        if graph.has_preference and options.get("preference") is None:
            return None
        raise refuse("has no preference that all points share")
    # At the preference that made them, most members do better than they would alone.
    similarities = earlier.members["similarity"].to_numpy()
    do_worse = 2 * count(similarities < preferences[0]) > len(similarities)
    if options.get("n_clusters") == FEWEST or (do_worse and not is_weighted):
        raise refuse("was made for a number of clusters, and not at its preference")
    return float(preferences[0])


def _goes_by_row(store: Store, points: PointIndex) -> bool:
    """Whether the ids only number the rows of a table."""
    if not (store.space and store.space.metric) or points.has_id_column:
        return False
    return bool(np.array_equal(points.ids(), np.arange(points.size)))


def _check_rows(origin: str, earlier: Earlier, rows: Int64, store: Store) -> None:
    """By the exemplars' features, or where the result has none, by how far their members are."""
    present = np.flatnonzero(rows >= 0)
    some = present[np.unique(np.linspace(0, len(present) - 1, _COMPARED).astype(int))]
    if earlier.features is not None:
        compared = rows[some]
        before, now = dense(earlier.features[some]), dense(_features(store, compared))
    else:
        members = earlier.members
        ids = members["id"].combine_chunks()
        compared = positions(ids, to_arrow(np.arange(store.n_points)))
        cluster = np.searchsorted(earlier.numbers, members["cluster"].to_numpy())
        before = members["similarity"].to_numpy()[:, None]
        is_known = (compared >= 0) & np.isin(cluster, some) & ~np.isnan(before[:, 0])
        if not is_known.any():
            return
        compared, before = compared[is_known], before[is_known]
        now = _similarities(store, compared, rows[cluster[is_known]])[:, None]
    has_moved: Any = np.ones(len(compared), bool)
    if before.shape == now.shape:
        tolerance = _SAME * (
            np.ptp(before, axis=0) if earlier.features is not None else abs(before)
        )
        has_moved = (abs(before - now) > tolerance + 1e-7 * abs(before) + 1e-12).any(axis=1)
    if has_moved.any():
        raise InputError(
            f"{origin} knows its points only by their rows, and row {compared[has_moved][0]:,} "
            "(counted from 0) or its exemplar is no longer the same point. Give the table a column "
            "of ids, or give `keep` the present rows of the exemplars"
        )


def _features(store: Store, rows: Array) -> Features:
    distinct, places = np.unique(rows, return_inverse=True)
    wanted = np.zeros(store.n_points, bool)
    wanted[distinct] = True
    return store.features(wanted)[places]


def _similarities(store: Store, members: Array, exemplars: Array) -> Array:
    assert store.space
    assert store.space.metric
    metric = store.space.metric
    one, other = (
        metrics.place(_features(store, rows), rows, metric) for rows in (members, exemplars)
    )
    pairs = np.arange(len(members))
    return metrics.similarities(metrics.gaps(one, pairs, other, pairs, metric), metric)
