"""From a table or an array to points: which columns are ids and features, and reading them."""

import functools
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from sparseap.arrays import Array, Bool, Float64, Int64
from sparseap.errors import InputError
from sparseap.io.features import (
    ANY_ELEMENT,
    Features,
    PointTable,
    as_sets,
    check_shape,
    from_array,
    is_sparse,
    stacked,
)
from sparseap.io.files import Location
from sparseap.io.ids import TEXT, first_repeated, id_order, integers_if_exact
from sparseap.options import ON_SETS, TextOptions
from sparseap.readers.cells import FLAGS
from sparseap.readers.checks import check_first_point
from sparseap.readers.columns import has_role
from sparseap.readers.formats import open_files
from sparseap.readers.graphs import read_cells
from sparseap.readers.roles import Choice, PointColumns, chosen_features, has_lists, point_columns
from sparseap.readers.sets import SetReader, is_column, look_like_sets, set_reader, sets_of_column
from sparseap.readers.table import (
    RowBatch,
    StoredMatrix,
    Table,
    Wanted,
    as_flags,
    check_not_empty,
    is_text,
    read_rows,
)
from sparseap.readers.values import Listed

_LABELS = {"ids": "an id", "chromosomes": "a chromosome", "positions": "a position"}
_TOTAL = r"(?i)\b((sub-?)?totals?|sum|summe|gesamt)\b|^\W*(all|overall|mean|average)\W*$"
_NO_CATEGORY = {"", "?", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "\\N"}


class PointBatch(NamedTuple):
    """Some rows, as they stand in their file."""

    labels: dict[str, Any]
    """An Arrow array for each there is of "ids", "chromosomes" and "positions"."""
    features: Features
    columns: Any = None
    """If asked for, an Arrow record batch of all columns but the ids and lists of features."""
    values: Mapping[str, Listed] = {}
    """By option, those of the columns that were asked for."""


class PointSource(NamedTuple):
    """Points that have yet to be read."""

    name: str
    batches: Callable[[], Iterator[PointBatch]]
    names: list[str]
    """Of the features; empty if they have none."""
    read_as: str
    is_typed: bool = True
    """Text is not: its ids are integers only if they all read as such."""
    values: Mapping[str, Listed] = {}
    """By option, such as are known ahead of the batches."""
    n_sites: int = 0
    """So many of the last rows may be exemplars, but need none."""

    def whole(self) -> PointTable:
        """With its rows as they stand."""
        batches = list(self.batches())
        table = self.labelled(batches, sum(each.features.shape[0] for each in batches))
        kept = [each.columns for each in batches if each.columns is not None]
        columns = pa.Table.from_batches(kept) if kept else None
        return table._replace(features=stacked([x.features for x in batches]), columns=columns)

    def labelled(self, batches: list[PointBatch], n_points: int) -> PointTable:
        """The table of all `batches`, without its features."""
        if not n_points:
            raise InputError(f"{self.name} has no points")
        values = {
            option: first._replace(
                values=np.concatenate([x.values[option].values for x in batches])
            )
            for option, first in batches[0].values.items()
        }
        numbered = pa.array(np.arange(n_points))
        table = PointTable(
            numbered, None, self.names, self.read_as, values=values | dict(self.values)
        )
        if "ids" not in batches[0].labels:
            return table
        ids = pa.concat_arrays([each.labels["ids"] for each in batches])
        if repeated := first_repeated(ids):
            raise InputError(
                f"{self.name}: the id {repeated[0]} stands on several rows. Choose other ids "
                "with `id_column`, or number the rows with `id_column=0`"
            )
        ids = ids if self.is_typed else integers_if_exact(ids)
        return table._replace(ids=ids, has_id_column=True)


def in_id_order(table: PointTable) -> PointTable:
    if (order := order_by_id(table.ids)) is None:
        return table
    columns = None if table.columns is None else table.columns.take(order)
    return table._replace(
        ids=table.ids.take(order), features=table.features[order], columns=columns, rows=order
    )


def order_by_id(ids: Any) -> Int64 | None:
    """None if they are in that order."""
    order = id_order(ids)
    return None if np.all(order[1:] > order[:-1]) else order


def open_points(files: list[Location], name: str, text: TextOptions, choice: Choice) -> PointSource:
    """Several files must have the same columns."""
    if len(files) == 1 and files[0].path.lower().endswith(".h5ad"):
        text.refuse_text_options("an AnnData")
        return points_of_annotated(read_cells(files[0]), choice)
    found = open_files(files, text, "points")
    if isinstance(found, StoredMatrix):
        return _points_of_matrix(found, choice)
    table = found[0]
    check_not_empty(table, f"{name} has no points")
    roles = point_columns(found, choice)
    if text.header is None and table.types is None:
        check_first_point(table, choice.has_categories, roles.features * (choice.metric in ON_SETS))
    shown = list(map(table.title, roles.features))
    notes = [
        *table.notes,
        *["ids from 0"] * ("ids" not in roles.labels),
        *(f"{role} from column {table.title(c)}" for role, c in roles.labels.items()),
        f"features {', '.join(shown if len(shown) <= 8 else [*shown[:4], '...', *shown[-3:]])}",
        *(
            f"{x.removeprefix('point_')} from column {table.title(c)}"
            for x, c in roles.values.items()
        ),
    ]
    batches = functools.partial(_read, found, roles, choice)
    names = shown if table.has_header else []
    return PointSource(name, batches, names, "; ".join(notes), table.types is not None)


def points_of_array(points: Any, name: str, choice: Choice) -> PointSource:
    if choice.metric in ON_SETS and is_column(points):
        sets = sets_of_column(points, name, choice.usual_width)
        batch = PointBatch({}, array_columns(sets, name, choice))
        return PointSource(name, functools.partial(iter, [batch]), [], "a list of sets; ids from 0")
    table = from_array(points, name, choice.metric)
    batch = PointBatch({}, array_columns(table.features, name, choice))
    return PointSource(name, functools.partial(iter, [batch]), [], table.read_as)


def points_of_annotated(data: Any, choice: Choice) -> PointSource:
    """Of an AnnData: its principal components, as scanpy leaves them, or else its `X`."""
    has_components = "X_pca" in data.obsm
    name = 'obsm["X_pca"]' if has_components else "X"
    matrix = data.obsm["X_pca"] if has_components else data.X
    if matrix is None:
        raise InputError('the AnnData has neither obsm["X_pca"] nor X')
    matrix = matrix.to_memory() if hasattr(matrix, "to_memory") else matrix
    [batch] = points_of_array(matrix, f"the AnnData's {name}", choice).batches()
    batch = batch._replace(labels={"ids": pa.array(map(str, data.obs_names), TEXT)})
    read_as = f"{name} of an AnnData, with {batch.features.shape[1]:,} features; ids from obs_names"
    return PointSource("the AnnData", functools.partial(iter, [batch]), [], read_as)


def _points_of_matrix(matrix: StoredMatrix, choice: Choice) -> PointSource:
    check_shape(matrix.shape, matrix.name)

    def batches() -> Iterator[PointBatch]:
        done = 0
        for rows in matrix.rows() if matrix.rows else [_assembled(matrix)]:
            features = from_array(rows, matrix.name, choice.metric, done).features
            ids = pa.array(matrix.first_id + np.arange(done, done := done + features.shape[0]))
            labels = {"ids": ids} if matrix.first_id else {}
            yield PointBatch(labels, array_columns(features, matrix.name, choice))

    notes = f"{matrix.notes[0]} of {[*matrix.shape, 1][1]:,} features; ids from {matrix.first_id}"
    return PointSource(matrix.name, batches, [], notes)


def _assembled(matrix: StoredMatrix) -> Any:
    runs: list[Any] = list(matrix.entries()) or [np.zeros((3, 0), int)]
    rows, columns, values = map(np.concatenate, zip(*runs, strict=True))
    whole = scipy.sparse.coo_array((values, (rows, columns)), tuple(matrix.shape))
    whole = whole + scipy.sparse.tril(whole, -1).T if matrix.is_half else whole
    return whole.toarray() if matrix.is_dense else whole


def array_columns(array: Features, name: str, choice: Choice) -> Features:
    for option in "id_column", "chromosome_column":
        if getattr(choice, option) not in (None, 0, "0"):
            raise InputError(
                f"`{option}` applies to a table; the rows of {name} are numbered from 0"
            )
    for option, column in choice.value_columns.items():
        raise InputError(
            f"`{option}` must be a file that exists, or have a value for each row of {name}, "
            f"not {column!r}: an array has no column of that name"
        )
    if array.shape[1] == ANY_ELEMENT and choice.features is not None:
        raise InputError(f"`features` applies to columns, and {name} has a list for each point")
    names = [None] * array.shape[1] if array.shape[1] < ANY_ELEMENT else []
    if not (chosen := chosen_features(names, name, choice)):
        return array
    return array[:, chosen].sorted_indices() if is_sparse(array) else array[:, chosen]


def _read(tables: Sequence[Table], roles: PointColumns, choice: Choice) -> Iterator[PointBatch]:
    table = tables[0]
    read_sets = _set_reader(table, roles.features, choice)
    lists = [c for c in roles.features if read_sets or has_lists(table, c)]
    numbers = [] if choice.has_categories or lists else roles.features
    kept = _kept_columns(table, roles, lists) if choice.keeps_columns else []
    titles = [c for c in range(len(table.names))[:2] if _has_titles(table, c)]
    needed = [*roles.labels.values(), *([] if numbers else roles.features)]
    is_bits = choice.metric in ON_SETS
    totals = _Totals()
    width = None
    for rows in read_rows(
        tables, Wanted(needed, numbers, [*roles.values.values(), *titles, *kept])
    ):
        if choice.has_categories:
            cells = [list(map(as_category, rows.columns[c].to_pylist())) for c in roles.features]
            features = np.array(cells, object).T
        elif read_sets:
            features = read_sets(rows.columns[lists[0]].combine_chunks(), rows.fault)
        else:
            features = _features(table, rows, roles.features, lists)
            is_point = totals.others(features, [rows.columns[c].cast(TEXT) for c in titles])
            if not is_point.all():
                rows, features = rows.where(is_point), features[is_point]
            for row, c in np.argwhere(~np.isfinite(features))[:1]:
                name = table.title(lists[0] if lists else roles.features[c])
                state = "NaN or missing" if np.isnan(features[row, c]) else features[row, c]
                raise rows.fault(row, f"the feature {name} is {state}")
            for row, c in np.argwhere(features * (features - 1))[:1] if is_bits else ():
                name = table.title(roles.features[c])
                raise rows.fault(row, f"{name} is {features[row, c]:g}, but sets are given as bits")
        if features.shape[1] != (width := width or features.shape[1]):
            raise rows.fault(0, "the lists of features differ in length")
        columns = {c: rows.columns[c].combine_chunks() for c in kept}
        if kept and table.types is None:  # However they were written, features are kept as numbers.
            columns |= zip(numbers, map(pa.array, features.T), strict=False)
        names = [table.names[c] or f"column_{c + 1}" for c in columns]
        if is_bits:
            features = as_sets(features, table.name)
        yield PointBatch(
            {role: rows.ids(c, _LABELS[role]).combine_chunks() for role, c in roles.labels.items()},
            np.degrees(features) if roles.are_radians else features,
            pa.record_batch(list(columns.values()), names) if columns else None,
            {option: _values(table, rows, c, option) for option, c in roles.values.items()},
        )


def _set_reader(table: Table, features: list[int], choice: Choice) -> SetReader | None:
    """None if the points are no sets, or there is a column for each bit."""
    if choice.metric not in ON_SETS or not features:
        return None
    if len(features) > 1:
        if all(table.has_numbers(c) and not look_like_sets(table.cells[c]) for c in features):
            return None
        shown = ", ".join(map(table.title, features[:8]))
        raise InputError(
            f"sets take one column of {table.name}: choose among {shown} with `features`"
        )
    cells, where = (
        table.cells[features[0]],
        f"the column {table.title(features[0])} of {table.name}",
    )
    is_one_bit = choice.usual_width != ANY_ELEMENT and {*map(str.lower, cells)} <= FLAGS.keys()
    return None if is_one_bit else set_reader(cells, where, choice.usual_width)


def _values(table: Table, rows: RowBatch, c: int, option: str) -> Listed:
    """A point that is no site needs neither a capacity nor a preference."""
    origin = f"the column {table.title(c)}"
    if option in ("sites", "keep"):
        return Listed(as_flags(rows.columns[c], origin), None, origin)
    what = "weight" if option == "point_weights" else option
    values = rows.numbers(c, f"the {what} in column {table.title(c)}").astype(float)
    sign = -1 if option == "preference" and has_role(table.names[c], "cost") else 1
    return Listed(sign * values, None, origin, has_gaps=option in ("capacity", "preference"))


def _kept_columns(table: Table, roles: PointColumns, lists: list[int]) -> list[int]:
    """All but the ids, lists of features, and what a delimiter at the end of each line makes."""
    others = set(range(len(table.names))) - {roles.labels.get("ids", -1), *lists}
    return [c for c in sorted(others) if table.names[c] != "" or any(table.cells[c])]


def _has_titles(table: Table, c: int) -> bool:
    """Whether a row of totals could be named in it."""
    return (table.types is None or is_text(table.types[c])) and not table.has_numbers(c)


def _features(table: Table, rows: RowBatch, columns: list[int], lists: list[int]) -> Array:
    """Single precision stays single."""
    read = {c: rows.lists if c in lists else rows.numbers for c in columns}
    found = [read[c](c, f"the feature {table.title(c)}") for c in columns]
    features = np.column_stack(found or [np.zeros((rows.size, 0))])
    return features.astype(np.float32 if features.dtype.char in "ef" else np.float64, copy=False)


def as_category(value: object) -> str | None:
    text = "" if value is None else unicodedata.normalize("NFC", str(value).strip())
    return None if text in _NO_CATEGORY else text


class _Totals:
    """Follows the rows of a table, to tell those that sum others up.

    A name alone does not show that, as Total is a company too. Without one, only a last row counts.
    """

    def __init__(self) -> None:
        self._sums: Any = np.zeros((2, 1))
        """Of all rows so far, and of those since the last total. Their number stands last."""

    def others(self, features: Array, titles: list[Any]) -> Bool:
        is_named = np.zeros(len(features), bool)
        for column in titles:
            is_named |= pc.match_substring_regex(column.fill_null(""), _TOTAL).to_numpy()
        is_point = np.ones(len(features), bool)
        done = 0
        for row in np.union1d(np.flatnonzero(is_named), len(features) - 1):
            self._sums = self._sums + _summed(features[done:row])
            sums = self._sums if self._sums[0, -1] else _summed(features[~is_named])[None]
            is_point[row] = not any(_is_total(features[row], each, is_named[row]) for each in sums)
            self._sums[1] *= is_point[row]
            done = row + (not is_point[row])
        self._sums = self._sums + _summed(features[done:])
        return is_point


def _summed(features: Array) -> Float64:
    return np.append(features.sum(axis=0, dtype=np.float64), len(features))


def _is_total(row: Array, summed: Float64, is_named: bool) -> bool:
    sums, size = summed[:-1], summed[-1]
    if not is_named:  # A few small numbers may add up by chance.
        return bool(size >= 5 and np.count_nonzero(sums) > 1 and np.allclose(row, sums, 1e-6, 0))
    is_sum = np.isclose(row, sums, 0.01, 0) & (sums != 0)
    is_mean = np.allclose(row, sums / max(size, 1), 0.02, 0)
    return bool(size and (is_sum.sum() >= min(len(sums) / 3, 3) or (size > 1 and is_mean)))
