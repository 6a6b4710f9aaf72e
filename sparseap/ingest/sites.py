"""A second table of points, which may be exemplars but need none themselves.

The two tables become one, in which the sites have no weight. Those that are not chosen are left
out of the result.
"""

import functools
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Bool
from sparseap.errors import InputError
from sparseap.ingest.points import open_table
from sparseap.io.features import PointTable, dense, is_sparse, rows_differ
from sparseap.io.ids import TEXT, PointIndex, positions
from sparseap.io.temporary import scratch
from sparseap.options import ClusterPointsOptions, TextOptions
from sparseap.readers.cells import FLAGS, are_bracketed, are_numbers
from sparseap.readers.columns import is_place, key
from sparseap.readers.exemplars import Given, ranks_of
from sparseap.readers.formats import open_files
from sparseap.readers.points import PointBatch, PointSource
from sparseap.readers.roles import Choice, has_lists
from sparseap.readers.sources import as_files, is_table
from sparseap.readers.table import StoredMatrix, Table, as_ids, is_text
from sparseap.readers.values import Column, Listed, Words, index_ids, per_point
from sparseap.runtime.context import Context

OF_SITES = "capacity", "preference", "keep"
"""The options whose values belong to the sites. The others belong to the first table."""
_PREFIX = "site "


class SiteTable(NamedTuple):
    source: Any
    origin: str


def site_table(given: Any, encoding: str | None) -> SiteTable | None:
    """Unless `given` only names or flags points: then it has no numbers beside ids and flags."""
    is_file = isinstance(given, str | os.PathLike)
    if not (is_file or (is_table(given) and hasattr(given, "columns"))):
        first = given[0] if isinstance(given, list) and given else None
        has_rows = isinstance(first, set | frozenset | list | tuple | np.ndarray)
        is_matrix = has_rows or getattr(given, "ndim", 0) == 2
        return SiteTable(given, "the sites") if is_matrix else None
    with scratch(None) as work:
        files, name = as_files(given, work)
        found = open_files(files, TextOptions(encoding=encoding), "sites")
        has_features = isinstance(found, StoredMatrix) or _has_features(found[0])
    return SiteTable(given, name if is_file else "the sites") if has_features else None


def _has_features(table: Table) -> bool:
    if {"exemplar", "cluster"} <= set(map(key, table.names)):  # It is a result.
        return False
    columns = [c for c in range(len(table.names)) if c not in table.index]
    if table.delimiter == " " and not (table.has_header or table.has_numbers(0)):
        return any(map(table.has_fractions, columns))  # An id such as "depot 7" is one cell.
    numbers = [table.cells[c] for c in columns[1:] if table.has_numbers(c)]
    are_flags = len(numbers) < 3 and all({*map(str.lower, x)} <= FLAGS.keys() for x in numbers)
    return not are_flags or any(
        has_lists(table, c) or are_bracketed(table.cells[c]) for c in columns
    )


def with_sites(
    context: Context, source: Any, options: ClusterPointsOptions, first: PointSource
) -> PointSource:
    """The rows of the `first` table, which was opened from `source`, and then the sites."""
    points = first.whole()
    sites = _read(context, options, points)
    if not sites.features.shape[1]:  # It only names some of the points.
        rows = positions(sites.ids, points.ids)
        if not sites.has_id_column or rows.min() < 0:
            raise InputError(
                f"{options.sites.origin} needs the columns {', '.join(first.names[:8])}, or else "
                "the ids of points in the first table"
            )
        sites = sites._replace(features=points.features[rows])
    if (width := sites.features.shape[1]) != (wanted := points.features.shape[1]):
        raise InputError(f"the sites have {width:,} features, but the points have {wanted:,}")
    are_among = _are_among(sites, points)
    ids = sites.ids
    if positions(ids, points.ids).max() >= 0 and not are_among:
        ids = pa.array([f"{_PREFIX}{each}" for each in ids.to_pylist()], TEXT)

    values = {"sites": Listed(np.ones(len(ids)), ids, options.sites.origin)}
    values |= _by_id(OF_SITES, options, sites, ids, options.sites.source)
    values |= _by_id(("point_weights", "demand"), options, points, points.ids, source)
    both = first._replace(read_as=f"{first.read_as}; sites: {sites.read_as}", values=values)
    if are_among:
        return both._replace(batches=lambda: iter([_batch(points, points.ids)]))

    for name in ["point_weights", *["demand"] * (options.demand is not None)]:
        values[name] = _with_zeros(values.get(name), getattr(options, name), points.ids, ids)
    as_first = type(points.features) if is_sparse(points.features) else dense
    columns = _like(sites, points.columns, first.names)
    sites = sites._replace(features=as_first(sites.features), columns=columns)
    kind = ids.type if points.ids.type == ids.type else TEXT
    batches = _batch(points, points.ids.cast(kind)), _batch(sites, ids.cast(kind))
    return both._replace(batches=lambda: iter(batches), n_sites=len(ids))


def _read(context: Context, options: ClusterPointsOptions, points: PointTable) -> PointTable:
    given = {name: getattr(options, name) for name in OF_SITES}
    choice = Choice(
        metric=options.metric,
        prefers_places=is_place(points.names),
        usual=points.names,
        usual_width=points.features.shape[1],
        may_lack_features=True,
        usual_ids=options.id_column,
        keeps_columns=True,
        value_columns={name: x.name for name, x in given.items() if isinstance(x, Column)},
        usual_values=[name for name in ("capacity", "preference") if given[name] is None],
    )
    text = TextOptions(encoding=options.encoding)
    with open_table(context, options.sites.source, text, choice) as source:
        sites = source.whole()
    for cells in () if sites.has_id_column or not sites.columns else sites.columns.columns:
        names = as_ids(cells).combine_chunks() if is_text(cells.type) else cells[:0]
        are_words = not are_numbers(list(map(str, names[:30].to_pylist())))
        if are_words and len(names.drop_null().unique()) == len(names) > 2:
            return sites._replace(ids=names, has_id_column=True)
    return sites


def _are_among(sites: PointTable, points: PointTable) -> bool:
    """Whether they are just some rows of the first table."""
    rows = positions(sites.ids, points.ids)
    return bool(
        sites.has_id_column
        and rows.min() >= 0
        and not rows_differ(sites.features, points.features[rows]).any()
    )


def _by_id(
    names: Iterable[str], options: ClusterPointsOptions, table: PointTable, ids: Any, source: Any
) -> dict[str, Listed]:
    """Values for the rows of one `table`, by the `ids` that those have in both together."""
    labels = index_ids(source.index) if hasattr(source, "iat") else None
    own_ids = functools.partial(np.asarray, table.ids)
    index = PointIndex(len(ids), own_ids, "rows", None, labels, table.has_id_column)
    found = {}
    for name in names:
        given = table.values.get(name) or getattr(options, name)
        if isinstance(given, Listed):
            values = per_point(
                given, index, Words(name.replace("point_weights", "weight"), "point", "id")
            )
            is_named = ~np.isnan(values)
            found[name] = Listed(values[is_named], ids.filter(is_named), given.origin)
        elif isinstance(given, Given) and not given.earlier:
            rows = ranks_of(given, index)
            if len(rows) == len(given.ids):  # They may be named with the prefix.
                rows = np.where(rows < 0, positions(given.ids, ids), rows)
            for missing in np.flatnonzero(rows < 0)[:1]:
                raise InputError(f"{given.origin} lists {given.ids[missing]}, which is no site")
            found[name] = Listed(np.ones(len(rows)), ids.take(rows), given.origin)
    return found


def _with_zeros(listed: Listed | None, number: Any, ids: Any, site_ids: Any) -> Listed:
    """For the sites. The other points have the values that are `listed`, or else one `number`."""
    shared = np.full(len(ids), number if isinstance(number, float) else 1.0)
    listed = listed or Listed(shared, ids, "the points")
    both = pa.concat_arrays([listed.ids.cast(TEXT), site_ids.cast(TEXT)])
    return Listed(np.append(listed.values, np.zeros(len(site_ids))), both, listed.origin)


def _like(sites: PointTable, model: Any, features: list[str]) -> Any:
    """The columns of the `model`, filled where the sites have the same."""
    if model is None:
        return None
    own = (
        {name: sites.columns[name] for name in sites.columns.column_names} if sites.columns else {}
    )
    if len(features) == sites.features.shape[1]:  # They may have other names, such as lat.
        own = dict(zip(features, map(pa.array, dense(sites.features).T), strict=True)) | own
    nulls = functools.partial(pa.nulls, len(sites.ids))
    cells = [
        own[x.name] if x.name in own and own[x.name].type == x.type else nulls(x.type)
        for x in model.schema
    ]
    return pa.table(cells, schema=model.schema)


def _batch(table: PointTable, ids: Any) -> PointBatch:
    columns = None if table.columns is None else table.columns.combine_chunks().to_batches()[0]
    return PointBatch({"ids": ids}, table.features, columns)


def without_rows(pages: Callable[[], Iterable[Any]], is_kept: Bool) -> Iterator[Any]:
    """The pages of a result, of which only the rows that are kept."""
    position = np.cumsum(is_kept) - 1
    done = 0
    for page in map(pa.table, pages()):
        page = page.filter(is_kept[done : (done := done + len(page))])
        if "position" in page.column_names:
            at = page.column_names.index("position")
            page = page.set_column(at, "position", [position[page["position"].to_numpy()]])
        if len(page):
            yield page
