"""From a table or an array to points: which columns are ids and features, and reading them."""

import contextlib
import functools
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from sparseap.arrays import Array, Bool, Float64, Int64
from sparseap.errors import InputError
from sparseap.io.features import Features, PointTable, check_shape, from_array, is_sparse, stacked
from sparseap.io.files import Location
from sparseap.io.ids import TEXT, id_order, integers_if_exact
from sparseap.options import Columns, Metric, TextOptions
from sparseap.readers.cells import (
    DURATION,
    are_lists,
    are_numbers,
    filled,
    is_integer,
    is_number,
    is_whole,
)
from sparseap.readers.columns import (
    find_columns,
    first_places,
    has_role,
    key,
    place_columns,
    with_role,
)
from sparseap.readers.delimited import are_known, is_numbering
from sparseap.readers.formats import open_files
from sparseap.readers.table import (
    RowBatch,
    StoredMatrix,
    Table,
    Wanted,
    as_ids,
    check_id_type,
    is_counting,
    is_list,
    is_text,
    read_column,
    read_rows,
)

_MEASURE = re.compile(
    r"[<>~≤≥]=? ?[-\d.,]+|[$€£][\d.,]+[KMBkmb]n?|[\d]+\.\d+°? ?[NSEW]"
    r"|[-\d.,]+( [^\W\d][\w/°²³]{0,5}|°[CF]?|[kcm]?[gml]|[kKM])"
)
"""As in <0.1, $1.2M and 3 kg: a feature, but one that cannot be read."""
_FEWEST_COUNTED = 8
"""Fewer rows may have 1, 2, 3 and so on for a feature."""


_LABELS = {"ids": "an id", "chromosomes": "a chromosome", "positions": "a position"}
_TOTAL = r"(?i)\b((sub-?)?totals?|sum|summe|gesamt)\b|^\W*(all|overall|mean|average)\W*$"
_NO_CATEGORY = {"", "?", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "\\N"}


@dataclass(frozen=True)
class Choice:
    """What the user, or the kind of data, says of the columns."""

    features: Columns | None = None
    id_column: str | int | None = None
    metric: Metric | None = None
    prefers_places: bool = False
    """Whether a latitude and a longitude are enough."""
    usual: Sequence[str] = ()
    """The features' names in an earlier table, which a header must have too."""
    usual_features: str | None = None
    usual_ids: str | int | None = None
    """The columns that were chosen in an earlier table. They count where this one has them too."""
    is_genomic: bool = False
    chromosome_column: str | int | None = None
    has_categories: bool = False
    """Whether the features are text, in which None is missing."""
    keeps_columns: bool = False
    """Whether the columns are wanted as they stand, too."""
    weight_column: str | int | None = None


class PointBatch(NamedTuple):
    """Some rows, as they stand in their file."""

    labels: dict[str, Any]
    """An Arrow array for each there is of "ids", "chromosomes" and "positions"."""
    features: Features
    columns: Any = None
    """If asked for, an Arrow record batch of all columns but the ids and lists of features."""
    weights: Array | None = None
    """If asked for. NaN stands for a missing one."""


class PointSource(NamedTuple):
    """Points that have yet to be read."""

    name: str
    batches: Callable[[], Iterator[PointBatch]]
    names: list[str]
    """Of the features; empty if they have none."""
    read_as: str
    is_typed: bool = True
    """Text is not: its ids are integers only if they all read as such."""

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
        if "ids" not in batches[0].labels:
            return PointTable(pa.array(np.arange(n_points)), None, self.names, self.read_as)
        ids = pa.concat_arrays([each.labels["ids"] for each in batches])
        if len(counts := ids.value_counts()) < len(ids):
            repeated = counts.field("values")[int(np.argmax(counts.field("counts")))]
            raise InputError(
                f"{self.name}: the id {repeated} stands on several rows. Choose other ids with "
                "`id_column`, or number the rows with `id_column=0`"
            )
        ids = ids if self.is_typed else integers_if_exact(ids)
        return PointTable(ids, None, self.names, self.read_as, has_id_column=True)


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
    found = open_files(files, text, "points")
    if isinstance(found, StoredMatrix):
        return _points_of_matrix(found, choice)
    table = found[0]
    if table.n_rows == 0:
        hint = "; if its lines that start with # or % are rows, use `comments=False`"
        raise InputError(
            f"{name} has no points" + hint * bool(table.comments and not table.has_header)
        )
    if text.header is None and table.types is None:
        _check_first_row(table, choice)
    roles = _find_roles(found, choice)
    shown = list(map(table.title, roles.features))
    notes = [
        *table.notes,
        *["ids from 0"] * ("ids" not in roles.labels),
        *(f"{role} from column {table.title(c)}" for role, c in roles.labels.items()),
        f"features {', '.join(shown if len(shown) <= 8 else [*shown[:4], '...', *shown[-3:]])}",
        *(f"weights from column {table.title(c)}" for c in roles.weights),
    ]
    batches = functools.partial(_read, found, roles, choice)
    names = shown if table.has_header else []
    return PointSource(name, batches, names, "; ".join(notes), table.types is not None)


def points_of_array(points: Any, name: str, choice: Choice) -> PointSource:
    table = from_array(points, name)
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
            features = from_array(rows, matrix.name, done).features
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
    if choice.weight_column is not None:
        raise InputError(
            f"`point_weights` must be a file that exists, or a number for each row of {name}, "
            f"not {choice.weight_column!r}: an array has no column of weights"
        )
    if not (chosen := _chosen_features([None] * array.shape[1], name, choice)):
        return array
    return array[:, chosen].sorted_indices() if is_sparse(array) else array[:, chosen]


class _Roles(NamedTuple):
    features: list[int]
    labels: dict[str, int]
    weights: list[int]
    """One column, or none."""


def _check_first_row(table: Table, choice: Choice) -> None:
    """Rising whole numbers above fractions may be times. Categories come up again in their columns,
    and names do not: so a header must stand out from the rows, and a point must not.
    """
    lines: list[Any] = [table.names] * table.has_header
    first, *rows = lines + list(zip(*table.cells, strict=True))
    if not choice.has_categories:
        times = [str(cell) for cell in first[not is_number(str(first[0])) :]]
        is_rising = all(map(is_integer, times)) and np.all(np.diff(list(map(int, times))) > 0)
        is_odd = is_rising and len(rows) > 4 and not any(all(map(is_whole, x[1:])) for x in rows)
        is_odd = is_odd or (is_numbering(first) and len(rows) > 2)
        is_doubtful = is_odd and len(times) > 2 and not table.has_header
    elif not rows or any(map(table.has_numbers, range(1, len(first)))) or are_known(table.names):
        is_doubtful = False
    else:
        counts = [Counter(cells) for cells in zip(first, *rows, strict=True)]
        own, *others = (
            sum(n[x] == 1 for n, x in zip(counts, row, strict=True)) for row in [first, *rows[:20]]
        )
        is_doubtful = own == len(first) or own > max(*others, len(first) / 2)
        is_doubtful = max(others) >= max(len(first) - 1, 2) if table.has_header else is_doubtful
    if is_doubtful:
        raise InputError(
            f"the first row of {table.name} may name the columns or be a point: say which with "
            "`header=True` or `header=False`"
        )


def _find_roles(tables: Sequence[Table], choice: Choice) -> _Roles:
    table, names = tables[0], tables[0].names

    def given(column: str | int | None) -> list[int]:
        return [] if column is None else find_columns([column], names, table.name)[:1]

    weights, features = given(choice.weight_column), _named_features(table, choice)
    is_numbered = str(choice.id_column) == "0" and "0" not in names
    told = {
        "ids": given(None if is_numbered else choice.id_column),
        "chromosomes": given(choice.chromosome_column),
    }
    if len({*features, *told["ids"], *told["chromosomes"]}) < len(features) + sum(
        map(len, told.values())
    ):
        raise InputError("the features and the id must all be different columns")
    with contextlib.suppress(InputError):
        told["ids"] = told["ids"] or given(choice.usual_ids)
    if choice.is_genomic:
        told["ids"] = told["ids"] or with_role(names, "probe")
        told["chromosomes"] = told["chromosomes"] or with_role(names, "chromosome")
        told["positions"] = with_role(names, "position")
    if not (told["ids"] or is_numbered or str(choice.usual_ids) == "0"):
        told["ids"] = find_ids(tables, [*features, *weights])
    labels = {role: found[0] for role, found in told.items() if found and found[0] not in features}
    if "ids" in labels:
        check_id_type(table, labels["ids"], "Choose others with `id_column`")
    taken = {*labels.values(), *weights}
    others = [c for c in range(len(names)) if c not in taken]
    features = features or _find_features(tables, others, choice)
    if len(features) == 2 and choice.metric in (None, "haversine"):
        pair = [names[c] for c in features]
        is_new = choice.features is not None or not choice.usual
        is_xy = (
            choice.metric and is_new and list(map(key, pair)) in (["x", "y"], ["pointx", "pointy"])
        )
        features = features[::-1] if is_xy or place_columns(pair) == [1, 0] else features
    return _Roles(features, labels, weights)


def _chosen_features(names: Any, name: str, choice: Choice) -> list[int]:
    if choice.features is not None:
        return find_columns(choice.features, names, name)
    with contextlib.suppress(InputError):
        return find_columns(choice.usual_features or [], names, name)
    return []


def _named_features(table: Table, choice: Choice) -> list[int]:
    if chosen := _chosen_features(table.names, table.name, choice):
        return chosen
    wants_place = choice.prefers_places or choice.metric == "haversine"
    if (place := place_columns(table.names) * wants_place) or not table.has_header:
        return place
    by_key, by_name = first_places(list(map(key, table.names))), first_places(table.names)
    if missing := [each for each in choice.usual if key(each) not in by_key]:
        raise InputError(f"{table.name} has no column {missing[0]!r}: choose with `features`")
    return [by_name.get(each, by_key[key(each)]) for each in choice.usual]


def find_ids(tables: Sequence[Table], taken: Sequence[int] = ()) -> list[int]:
    """A column named id; or else the likeliest whose cells are all different. Or none."""
    table = tables[0]
    ranks: list[list[int]] = [[], [], [], []]
    for c, name in enumerate(table.names):
        if (
            c in taken
            or _has_lists(table, c)
            or (c > 20 and not has_role(name, "id", "name", "row number"))
        ):
            continue
        is_words = not table.has_numbers(c) and bool(filled(table.cells[c]))
        is_index = c in table.index or has_role(name, "row number")
        if not is_words and not all(map(is_integer, filled(table.cells[c]))):
            continue
        if is_index and (is_words or not has_role(name, "row number")):
            ranks[0].append(c)
        elif key(name) == "id":
            return [*filter(functools.partial(_are_distinct, tables), ranks[0]), c][:1]
        elif re.match(r"\d{4}-\d\d-\d\d", table.cells[c][0]):
            ranks[3] += [c] * (c == 0)
        elif (
            c == 0
            and not is_index
            and (is_words or _is_no_feature(table, c) or has_role(name, "name"))
        ):
            ranks[1].append(c)
        elif has_role(name, "id") or (is_words and has_role(name, "name")):
            ranks[2].append(c)
        elif is_index:
            ranks[3].append(c)
    candidates = (c for rank in ranks for c in rank if not has_role(table.names[c], "class"))
    return [*itertools.islice(filter(functools.partial(_are_distinct, tables), candidates), 1)]


def _are_distinct(tables: Sequence[Table], c: int) -> bool:
    """The last may be empty, in a row of totals."""
    cells = tables[0].cells[c]
    if len(set(cells)) < len(cells) or not all(cells[:-1]):
        return False
    if len(tables) == 1 and tables[0].n_rows == len(cells):
        return True
    ids = as_ids(pa.chunked_array([read_column(tables, c)]))
    return len(ids.unique()) == len(ids) and ids.cast(TEXT).fill_null("").index("").as_py() in (
        -1,
        len(ids) - 1,
    )


def _is_no_feature(table: Table, c: int) -> bool:
    """Whether it has ids or the numbers of the rows."""
    name, cells = table.names[c], table.cells[c]
    if has_role(name, "row number", "id") and not (name and table.has_fractions(c)):
        return True
    if len(set(cells)) < len(cells) or not all(map(is_integer, cells)):
        return False
    is_long = len(cells) >= _FEWEST_COUNTED and len(table.names) > 2
    is_serial = has_role(name, "serial") and (c == 0 or is_long)  # As geonameid is.
    return is_serial or (is_long and is_counting(cells) and not has_role(name, "axis"))


def _has_lists(table: Table, c: int) -> bool:
    if table.types and not is_text(table.types[c]):
        return is_list(table.types[c])
    return are_lists(table.cells[c])


def _find_features(tables: Sequence[Table], among: list[int], choice: Choice) -> list[int]:
    """All columns that could be such. Lists, as embeddings are kept, go before other numbers."""
    table = tables[0]

    def is_feature(c: int) -> bool:
        name, cells = table.names[c], filled(table.cells[c])
        if choice.has_categories:
            return bool(cells or name) and not _is_no_feature(table, c)
        if choice.is_genomic and has_role(name, "not a tissue"):
            return False
        if not cells and name and table.n_rows != len(table.cells[c]):  # It may be filled later.
            cells = filled(list(map(str, read_column(tables, c).drop_null().unique()[:30])))
        if cells and all(map(DURATION.fullmatch, cells)):  # Unless they are times of day.
            return has_role(name, "duration")
        if not (are_numbers(cells) or (cells and table.has_numbers(c))):
            if 2 * sum(bool(_MEASURE.fullmatch(x)) or is_number(x) for x in cells) > len(cells):
                raise InputError(
                    f"the column {table.title(c)} of {table.name} has cells such as "
                    f"{next(filter(_MEASURE.fullmatch, cells))!r}: save it as plain numbers, or "
                    "leave it out with `features`"
                )
            return False
        is_class = has_role(name, "class") and not table.has_fractions(c)
        return not (is_class or _is_no_feature(table, c))

    lists = [c for c in among if _has_lists(table, c) and not choice.has_categories]
    if not (features := lists or list(filter(is_feature, among))):
        raise InputError(
            f"{table.name} has no column of numbers to serve as a feature: see `features`"
        )
    if not table.has_header and features[0] == 0 and _may_be_ids(table, features):
        raise InputError(
            f"the first column of {table.name} may have ids or a feature: say which with "
            "`id_column=1` or `features`"
        )
    return features


def _may_be_ids(table: Table, features: list[int]) -> bool:
    """Whether it has whole numbers that all differ, and the later ones have fractions."""
    cells = table.cells[0]
    is_distinct = len(set(cells)) == len(cells) >= 20 and all(map(is_integer, cells))
    others = [c for c in features[:50] if table.cells[c] != cells]
    return is_distinct and len(others) > 1 and all(map(table.has_fractions, others))


def _read(tables: Sequence[Table], roles: _Roles, choice: Choice) -> Iterator[PointBatch]:
    table = tables[0]
    lists = {c for c in roles.features if _has_lists(table, c) and not choice.has_categories}
    numbers = [] if choice.has_categories else [c for c in roles.features if c not in lists]
    kept = [c for c in range(len(table.names)) if c not in lists and c != roles.labels.get("ids")]
    kept = [c for c in kept if choice.keeps_columns and (table.names[c] != "" or c in numbers)]
    titles = [c for c in range(len(table.names))[:2] if not table.has_numbers(c) and c not in lists]
    titles = [c for c in titles if not table.types or is_text(table.types[c])]
    needed = [*roles.labels.values(), *(c for c in roles.features if c not in numbers)]
    totals = _Totals()
    width = None
    for rows in read_rows(tables, Wanted(needed, numbers, [*roles.weights, *titles, *kept])):
        if choice.has_categories:
            cells = [list(map(as_category, rows.columns[c].to_pylist())) for c in roles.features]
            features = np.array(cells, object).T
        else:
            features = _features(table, rows, roles.features, lists)
            is_point = totals.others(features, [rows.columns[c].cast(TEXT) for c in titles])
            if not is_point.all():
                rows, features = rows.where(is_point), features[is_point]
            for row, c in np.argwhere(~np.isfinite(features))[:1]:
                name = table.title(roles.features[0 if lists else c])
                state = "NaN or missing" if np.isnan(features[row, c]) else features[row, c]
                raise rows.fault(row, f"the feature {name} is {state}")
        if features.shape[1] != (width := width or features.shape[1]):
            raise rows.fault(0, "the lists of features differ in length")
        columns = {c: rows.columns[c].combine_chunks() for c in kept}
        if table.types is None and kept and not lists:
            columns |= zip(numbers, map(pa.array, features.T), strict=False)
        names = [table.names[c] or f"column_{c + 1}" for c in columns]
        if choice.metric in (None, "haversine") and features.shape[1] == len(numbers) == 2:
            is_angle = [has_role(table.names[c], "radians") for c in numbers]
            is_place = choice.metric or place_columns([table.names[c] for c in numbers])
            features = np.degrees(features) if all(is_angle) and is_place else features
        yield PointBatch(
            {role: rows.ids(c, _LABELS[role]).combine_chunks() for role, c in roles.labels.items()},
            features,
            pa.record_batch(list(columns.values()), names) if columns else None,
            *(rows.numbers(c, f"the weight in column {table.title(c)}") for c in roles.weights),
        )


def _features(table: Table, rows: RowBatch, columns: list[int], lists: set[int]) -> Array:
    """Single precision stays single."""
    read = [
        (rows.lists if c in lists else rows.numbers)(c, f"the feature {table.title(c)}")
        for c in columns
    ]
    features = np.column_stack(read)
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
