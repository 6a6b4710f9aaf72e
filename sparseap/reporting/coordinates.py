"""Where to draw the points of a result, and what to call them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Float64, Floats, count
from sparseap.errors import InputError
from sparseap.ingest.points import open_table, table_in
from sparseap.io.features import Features, PointTable, dense, is_sparse, narrowed
from sparseap.io.files import Location
from sparseap.io.ids import TEXT, positions, to_arrow
from sparseap.io.store import Store
from sparseap.options import Columns, TableOptions
from sparseap.progress import warn
from sparseap.readers.columns import find_columns, is_place
from sparseap.readers.points import in_id_order
from sparseap.readers.results import read_names
from sparseap.readers.roles import Choice
from sparseap.readers.sources import store_at
from sparseap.result import Result
from sparseap.runtime.context import Context
from sparseap.signatures import like

_SAMPLE = 2000
"""Points that decide a projection."""
_SPARSE_FEATURES = 256


class CoordinateOptions(TableOptions):
    features: Columns | None = like(TableOptions)
    """The columns of the coordinates to draw: names, or positions from 1 such as 2-5. By default
    latitude and longitude, or else all that hold numbers."""
    id_column: str | int | None = like(TableOptions)
    """The column of the coordinates that names the points. By default one that looks like ids, or
    else the rows follow the order of the result."""


class Plane(NamedTuple):
    result: Result
    places: Float64
    """(points, 2), and NaN for a point that has none."""
    axes: Sequence[str]
    is_map: bool = False
    columns: Any = None
    """If asked for, an Arrow table of the source's other columns, with a row for each point."""


def read_plane(
    result: Result,
    source: Any,
    options: TableOptions,
    keeps_columns: bool = False,
) -> Plane:
    """Rows are matched by id; those that are only numbered, in order."""
    ids = result.ids
    features, id_column = options.features, options.id_column
    if location := store_at(source):
        if (store := Store(location)).metric is None:
            raise InputError(
                f"{location} has no coordinates: it was not made by `sparseap.graph.points()`"
            )
        if features is not None or id_column is not None:
            raise InputError(
                f"`features` and `id_column` apply to a table, and {location} is a store"
            )
        table = table_in(store)
        if store.metric == "haversine":
            table = table._replace(names=["latitude", "longitude"])
    else:
        choice = Choice(features, id_column, prefers_places=True, keeps_columns=keeps_columns)
        with Context() as context, open_table(context, source, options, choice) as opened:
            table = in_id_order(opened.whole())
    table = table._replace(features=_drawable(table.features))
    if not table.has_id_column:
        if len(table.features) != len(ids):
            raise InputError(
                f"the coordinates have {len(table.features):,} rows and no ids, but the result "
                f"has {len(ids):,} points; if a column holds ids, name it with `id_column`"
            )
        return _flat(result, table)
    row = positions(to_arrow(ids), table.ids)
    if (
        _are_row_numbers(to_arrow(ids))
        and _are_row_numbers(table.ids)
        and len(table.ids) == len(ids)
    ):
        return _flat(result, table)
    if row.max() < 0:
        raise InputError(
            f"the coordinates have none of the result's ids, such as {ids[0]}, but ids such as "
            f"{table.ids[0]}: name the right column with `id_column`"
        )
    if row.min() < 0:
        warn(f"points without coordinates: {count(row < 0):,}, such as {ids[row.argmin()]}")
    plane = _flat(result, table)
    return plane._replace(
        places=np.where(row[:, None] < 0, np.nan, plane.places[row]),
        columns=None if table.columns is None else table.columns.take(pa.array(row, mask=row < 0)),
    )


def _drawable(features: Features) -> Floats:
    """Of sparse features, those that are largest overall."""
    if not is_sparse(features):
        return dense(features)
    features = narrowed(features)[1].astype(float)
    sizes = features.multiply(features).sum(axis=0)
    return dense(features[:, np.sort(np.argsort(-sizes)[:_SPARSE_FEATURES])])


def _are_row_numbers(ids: Any) -> bool:
    """Python counts from 0, and R from 1."""
    numbers = ids.to_numpy(zero_copy_only=False)
    return (
        numbers.dtype.kind == "i" and numbers[0] in (0, 1) and bool(np.all(np.diff(numbers) == 1))
    )


def _flat(result: Result, table: PointTable) -> Plane:
    return _projected(result, table)._replace(columns=table.columns)


def _projected(result: Result, table: PointTable) -> Plane:
    features = table.features
    names = table.names
    if is_place(names):
        return Plane(result, features[:, ::-1].astype(float), names[::-1], is_map=True)
    if features.shape[1] == 1:
        raise InputError("drawing the points takes two coordinates or more: see `features`")
    if features.shape[1] == 2:
        return Plane(
            result, features.astype(float), names or ["the first column", "the second column"]
        )
    sample = features[:: -(-len(features) // _SAMPLE)]
    directions = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2][:2]
    axes = [f"principal component {n} of {features.shape[1]:,} features" for n in (1, 2)]
    return Plane(
        result, (features @ np.resize(directions, (2, features.shape[1])).T).astype(float), axes
    )


def find_names(names: Any, file: Location | None, plane: Plane | None, encoding: str | None) -> Any:
    """In the result's order. A column is sought in the coordinates, and then in the file."""
    if not isinstance(names, str | int):
        return _as_text(pa.array(np.asarray(names, object), from_pandas=True))
    if plane and plane.columns is not None:
        try:
            [column] = find_columns([names], plane.columns.column_names, "the coordinates")[:1]
            return _as_text(plane.columns[column].combine_chunks())
        except InputError:
            if file is None:
                raise
    if file is None:
        raise InputError("`names` is a column: give a table that has it as `coordinates`")
    return _as_text(read_names(file, names, encoding))


def _as_text(names: Any) -> Any:
    try:
        return names.cast(TEXT)
    except pa.ArrowException as error:
        raise InputError(f"`names` must be text or numbers, not {names.type}") from error
