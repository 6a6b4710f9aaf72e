"""Matching values to the points that they are meant for: by order, by id, or by a frame's index."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Array, Float64, Int64, count
from sparseap.errors import InputError
from sparseap.io.ids import positions, to_arrow
from sparseap.io.values import Listed, Words
from sparseap.partition.order import inverse
from sparseap.progress import warn

_REMEDY = "give its .to_numpy() to go by order, or its .to_dict() to go by id"


class PointIndex(NamedTuple):
    """How the user knows the points."""

    size: int
    ids: Callable[[], Array]
    """In id order. Few runs need them, so they are read on demand."""
    known_by: Literal["ids", "rows", "positions", "lost rows"] = "ids"
    """A table has rows, and an array only positions. A store has lost its table's order of rows."""
    rows: Int64 | None = None
    """The row of each point, in id order; None if that is the order of the rows."""
    labels: Any = None
    """The index of a data frame, as an Arrow array."""
    has_id_column: bool = False

    def in_id_order(self, by_row: Array) -> Array:
        return by_row if self.rows is None else by_row[self.rows]

    def in_row_order(self, by_id: Array) -> Array:
        return by_id if self.rows is None else by_id[inverse(self.rows.astype(np.int32))]


def per_point(listed: Listed, points: PointIndex, words: Words) -> Float64:
    """The values in id order, with NaN for the points that are not named."""
    if listed.ids is None:
        source = _by_order(listed, points, words)
    elif listed.is_series:
        source = _of_series(listed, points, words)
    else:
        source = _by_id(listed, points, words)
    values: Float64 = np.append(listed.values, np.nan)[source]
    for point in np.flatnonzero(np.isnan(values) & (source >= 0))[:1]:
        name = f"{words.owner} {points.ids()[point]}"
        raise InputError(f"{listed.origin}: the {words.value} of {name} is NaN")
    return values


def refuse_unnamed(values: Float64, listed: Listed, points: PointIndex, words: Words) -> None:
    for point in np.flatnonzero(np.isnan(values))[:1]:
        name = f"{words.owner} {points.ids()[point]}"
        raise InputError(f"{listed.origin} has no {words.value} for {name}")


# Each of these finds, for each point in id order, the place of its value, or -1.


def _by_order(listed: Listed, points: PointIndex, words: Words) -> Int64:
    values = listed.values
    if len(values) != points.size:
        has_header = len(values) == points.size + 1 and not values[0]
        raise InputError(
            f"{listed.origin} has {len(values):,} {words.value}s, but the graph has "
            f"{points.size:,} {words.owner}s" + "; if the first is a header, remove it" * has_header
        )
    if points.known_by == "lost rows":
        raise InputError(
            f"{listed.origin} may follow the rows of the table, or the store, which has sorted "
            f"them by id: give the ids with the {words.value}s"
        )
    return points.in_id_order(np.arange(points.size))


def _by_id(listed: Listed, points: PointIndex, words: Words) -> Int64:
    counts = pc.value_counts(listed.ids)
    for repeated in counts.field("values").filter(pc.greater(counts.field("counts"), 1))[:1]:
        raise InputError(f"{listed.origin} lists {words.owner} {repeated} twice")
    source = positions(to_arrow(points.ids()), listed.ids)
    if unknown := len(listed.ids) - count(source >= 0):
        example = listed.ids[int(np.isin(np.arange(len(listed.ids)), source).argmin())]
        if unknown == len(listed.ids):
            raise InputError(
                f"{listed.origin} lists {words.owner} {example}, which is not in the graph, "
                "and nor is any other that it lists"
            )
        warn(f"{listed.origin} lists {unknown:,} that are not in the graph, such as {example}")
    return source


def _of_series(series: Listed, points: PointIndex, words: Words) -> Int64:
    """Its labels may be ids, or those of the rows. Where that matters, it must be plain which."""
    labels = series.ids
    size = len(labels)
    is_numbered = np.array_equal(positions(labels, to_arrow(np.arange(size))), np.arange(size))
    by_row = _by_row_label(series, points, is_numbered)
    if by_row is not None and (series.is_column or not points.has_id_column):
        return by_row
    n_ids = count(positions(labels, to_arrow(points.ids())) >= 0)
    if by_row is not None:
        if n_ids < size or np.array_equal(by_row, _by_id(series, points, words)):
            return by_row
        raise InputError(f"the index of {series.origin} may label rows, or hold ids: {_REMEDY}")

    is_unnamed = points.labels is not None and not points.has_id_column
    may_be_stale = points.known_by == "positions" and size == points.size and not is_numbered
    may_count_rows = n_ids < size and pa.types.is_integer(labels.type)
    if is_unnamed or may_be_stale or may_count_rows:
        raise InputError(f"the index of {series.origin} does not tell its points: {_REMEDY}")
    return _by_id(series, points, words)


def _by_row_label(series: Listed, points: PointIndex, is_numbered: bool) -> Int64 | None:
    """None unless the series is labelled as the rows of the table are."""
    labels = series.ids
    size = len(labels)
    if points.labels is None:
        is_whole = is_numbered and size == points.size and points.known_by == "rows"
        return points.in_id_order(np.arange(size)) if is_whole else None
    if labels.equals(points.labels):
        return points.in_id_order(np.arange(size))
    source = positions(points.labels, labels)
    n_found = count(source >= 0)
    is_distinct = all(len(each.unique()) == len(each) for each in (labels, points.labels))
    return points.in_id_order(source) if is_distinct and n_found in (size, points.size) else None
