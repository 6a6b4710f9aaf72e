"""Which columns of a table hold what: the ends and weights of edges, or ids and features."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.errors import InputError
from sparseap.io.ids import TEXT
from sparseap.options import ON_SETS, Columns, Metric, ReadOptions, Weights
from sparseap.readers.cells import (
    DURATION,
    are_lists,
    are_numbers,
    filled,
    is_integer,
    is_number,
    value_of,
)
from sparseap.readers.columns import (
    find_columns,
    first_places,
    has_role,
    is_weight,
    key,
    named_ends,
    paired_columns,
    place_columns,
    weight_kind,
    with_role,
    words,
)
from sparseap.readers.sets import are_bit_strings, look_like_sets, may_be_lists
from sparseap.readers.table import (
    Table,
    as_ids,
    check_id_type,
    is_counting,
    is_list,
    is_text,
    read_column,
)

_MEASURE = re.compile(
    r"[<>~≤≥]=? ?[-\d.,]+|[$€£][\d.,]+[KMBkmb]n?|[\d]+\.\d+°? ?[NSEW]"
    r"|[-\d.,]+( [^\W\d][\w/°²³]{0,5}|°[CF]?|[kcm]?[gml]|[kKM])"
)
"""As in <0.1, $1.2M and 3 kg: a feature, but one that cannot be read."""
_FEWEST_BITS = 8
"""Beside fewer columns of numbers, one of lists without brackets may be meant."""
_FEWEST_COUNTED = 8
"""Fewer rows may have 1, 2, 3 and so on for a feature."""


_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class ShapeError(InputError):
    """The file is a table or a matrix, but not plainly one of edges."""


def edge_columns(table: Table, options: ReadOptions) -> list[int]:
    """The source, the target and any weight."""
    if options.columns is not None:
        chosen = find_columns(options.columns, table.names, table.name)
        if len(set(chosen)) != len(chosen) or len(chosen) not in (2, 3):
            raise InputError(
                "`columns` takes a source, a target and perhaps a weight, all different, "
                f"not {options.columns!r}"
            )
        return chosen
    if options.roles:
        return _application_columns(table, options.roles)
    ends = find_ends(table)
    others = [c for c in range(len(table.names)) if c not in ends and c not in table.index]
    return [*ends, *choose_weight(table, others, options.weights)]


def find_ends(table: Table) -> list[int]:
    """Two with known or matching names, or else the first two that could have ids."""
    names = table.names
    if ends := named_ends(names):
        return ends
    numbered = [c for c in with_role(names, "row number") if table.has_numbers(c)]
    usable = [c for c in range(len(names)) if c not in numbered]
    if len(usable) < 2 and len(names) == 3:  # The levels of a stacked matrix have no names.
        return list(table.index) if len(table.index) == 2 else [0, 1]
    usable = [c for c in usable if not (is_weight(names[c]) and table.has_numbers(c))] or usable
    if len(usable) > 2 and len(names) > 3 and has_role(names[usable[0]], "edge id"):
        own, *ends = usable[:3]
        is_distinct = len(set(table.cells[own])) == len(table.cells[own])
        usable = usable[is_distinct and len(set(map(table.has_numbers, ends))) == 1 :]
    labels = [c for c in usable if c in table.index or has_role(names[c], "row number")]
    found = [c for c in usable if c not in labels]
    if sum(not table.has_fractions(c) for c in found) < 2:  # So the index is an end.
        found = labels + found
    if len(found) < 2:
        raise InputError(f"{table.name} needs two columns of ids, a source and a target")
    pairs = [pair for pair in paired_columns(names) if not table.has_fractions(pair[0])]
    of_ids = [pair for pair in pairs if "id" in words(str(names[pair[0]])).split()]
    return [*of_ids, *(pair for pair in pairs if found[0] in pair), found[:2]][0]


def choose_weight(table: Table, among: list[int], wanted: Weights | None) -> list[int]:
    """One column, or none. The surest kind of name wins, and several of that kind compete."""
    names = table.names
    numeric = [c for c in among if table.has_numbers(c) and not _counts_rows(table, c)]
    as_wanted = [c for c in numeric if wanted and weight_kind(names[c]) == wanted]
    named = [c for c in among if is_weight(names[c])]
    named = [c for c in named if c in numeric or _has_digits(table.cells[c])]
    surest_first = [
        [c for c in (as_wanted if wanted else numeric) if has_role(names[c], "main weight")],
        as_wanted if wanted != "similarity" else [],
        [c for c in among if has_role(names[c], "weight")],
        as_wanted,
        [c for c in named if filled(table.cells[c]) and not has_role(names[c], "evalue")],
        named,
        _unnamed_weights(table, [c for c in numeric if not has_role(names[c], "id", "date")]),
    ]
    rivals = next(filter(None, surest_first), [])
    if len(rivals) > 1 and not _are_opposite(table, rivals):
        raise ShapeError(
            f"the weights of {table.name} could be in any of the columns "
            f"{', '.join(map(table.title, rivals[:8]))}: choose with `columns`"
        )
    return rivals[:1]


def _has_digits(cells: list[str]) -> bool:
    """Or nothing at all. A column such as "distance unit" has words."""
    return all(re.search(r"\d", cell) for cell in filled(cells))


def _counts_rows(table: Table, c: int) -> bool:
    cells = table.cells[c]
    counts = len(cells) >= 20 and is_counting(cells) and not is_weight(table.names[c])
    return counts or has_role(table.names[c], "row number")


def _unnamed_weights(table: Table, numeric: list[int]) -> list[int]:
    """Beside fractions, whole numbers are counts. Nor do constants or timestamps compete."""

    def competes(c: int) -> bool:
        cells = table.cells[c]
        is_time = all(is_integer(cell) and len(cell) in (9, 10) for cell in cells)
        is_count = table.has_fractions(numeric[0]) and not table.has_fractions(c)
        return not (is_time or is_count or (len(cells) > 1 and len(set(cells)) == 1))

    return [*numeric[:1], *filter(competes, numeric[1:])]


def _are_opposite(table: Table, rivals: list[int]) -> bool:
    """Whether they are a similarity and a distance, of which one falls as the other rises."""
    if sorted(str(weight_kind(table.names[c])) for c in rivals) != ["distance", "similarity"]:
        return False
    one, other = (np.array([value_of(x, None) for x in table.cells[c]], float) for c in rivals)
    return not np.any(np.subtract.outer(one, one) * np.subtract.outer(other, other) > 0)


def _application_columns(table: Table, roles: Mapping[str, Sequence[str]]) -> list[int]:
    """Roles without a name take the other columns in order, unless a header leaves a choice."""
    names = table.names
    rest = [c for c, name in enumerate(names) if not has_role(name, "row number", "date")]
    named = {}
    for role, patterns in roles.items():
        if found := [c for each in patterns for c in rest if re.fullmatch(each, key(names[c]))]:
            named[role] = rest.pop(rest.index(found[0]))
    unnamed = [role for role in roles if role not in named]
    if len(named) + len(rest) < 2 or (table.has_header and 0 < len(unnamed) < len(rest)):
        raise InputError(
            f"cannot tell which column of {table.name} is the {unnamed[0]}. It must have rows of "
            f"{', '.join(roles)}; choose those with `columns`"
        )
    named |= zip(unnamed, rest, strict=False)
    return [named[role] for role in roles if role in named]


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
    may_lack_features: bool = False
    """Whether it may have none of those, if it has ids."""
    usual_width: int | None = None
    """The number of features in an earlier table."""
    usual_features: str | None = None
    usual_ids: str | int | None = None
    """The columns that were chosen in an earlier table. They count where this one has them too."""
    is_genomic: bool = False
    chromosome_column: str | int | None = None
    has_categories: bool = False
    """Whether the features are text, in which None is missing."""
    keeps_columns: bool = False
    """Whether the columns are wanted as they stand, too."""
    value_columns: Mapping[str, str | int] = field(default_factory=dict)
    """By option, the columns that have a value for each point."""
    usual_values: Sequence[str] = ()
    """Options that take a column of their name, if there is one. A cost is a preference too."""


class PointColumns(NamedTuple):
    features: list[int]
    labels: dict[str, int]
    """Such as there are of "ids", "chromosomes" and "positions"."""
    values: dict[str, int]
    """By option."""
    are_radians: bool


def point_columns(tables: Sequence[Table], choice: Choice) -> PointColumns:
    table = tables[0]
    values = _value_columns(table, choice)
    if choice.may_lack_features and table.has_header and choice.usual:
        is_place = choice.prefers_places and place_columns(table.names)
        if not (is_place or set(map(key, choice.usual)) & set(map(key, table.names))):
            return PointColumns(
                [], _find_labels(tables, choice, [], [*values.values()]), values, False
            )
    features = _named_features(table, choice)
    labels = _find_labels(tables, choice, features, [*values.values()])
    others = [c for c in range(len(table.names)) if c not in [*labels.values(), *values.values()]]
    features = features or _find_features(tables, others, choice)
    names = [table.names[c] for c in features]
    is_on_earth = choice.metric == "haversine" or (not choice.metric and place_columns(names))
    if len(features) != 2 or not is_on_earth:
        return PointColumns(features, labels, values, False)
    is_as_before = choice.features is None and choice.usual
    is_x_first = not is_as_before and list(map(key, names)) in (["x", "y"], ["pointx", "pointy"])
    if is_x_first or place_columns(names) == [1, 0]:
        features = features[::-1]
    return PointColumns(features, labels, values, all(has_role(x, "radians") for x in names))


def _value_columns(table: Table, choice: Choice) -> dict[str, int]:
    values = {option: _given(table, name)[0] for option, name in choice.value_columns.items()}
    for option in choice.usual_values:
        found = with_role(table.names, option) or with_role(table.names, "cost") * (
            option == "preference"
        )
        if len(found := list(filter(table.has_numbers, found))) > 1:
            raise InputError(
                f"{table.name} has the columns {' and '.join(map(table.title, found))}: say which "
                f"one is meant with `{option}`"
            )
        values |= dict.fromkeys([option] * len(found), *found)
    return values


def _given(table: Table, column: str | int | None) -> list[int]:
    return [] if column is None else find_columns([column], table.names, table.name)[:1]


def _find_labels(
    tables: Sequence[Table], choice: Choice, features: list[int], values: list[int]
) -> dict[str, int]:
    table = tables[0]
    id_column = choice.usual_ids if choice.id_column is None else choice.id_column
    is_numbered = str(id_column) == "0" and "0" not in table.names
    ids = [] if is_numbered else _given(table, choice.id_column)
    found = {"ids": ids, "chromosomes": _given(table, choice.chromosome_column)}
    if len(set(given := [*features, *ids, *found["chromosomes"]])) < len(given):
        raise InputError("the features and the id must all be different columns")
    with contextlib.suppress(InputError):
        found["ids"] = ids or _given(table, choice.usual_ids)
    if choice.is_genomic:
        for label, role in (
            ("ids", "probe"),
            ("chromosomes", "chromosome"),
            ("positions", "position"),
        ):
            found[label] = found.get(label) or with_role(table.names, role)
    if not (found["ids"] or is_numbered):
        found["ids"] = find_ids(tables, [*features, *values])
    for c in found["ids"][:1]:
        check_id_type(table, c, "Choose others with `id_column`")
    return {label: some[0] for label, some in found.items() if some and some[0] not in features}


def find_ids(tables: Sequence[Table], taken: Sequence[int] = ()) -> list[int]:
    """The likeliest column whose cells all differ, or none. One named id counts in any case."""
    table = tables[0]
    claims = {c: _claim_to_ids(table, c) for c in range(len(table.names)) if c not in taken}
    for c in sorted(filter(claims.get, claims), key=lambda c: -claims[c]):
        if key(table.names[c]) == "id" or _are_distinct(tables, c):
            return [c]
    return []


def _claim_to_ids(table: Table, c: int) -> int:
    """The higher the likelier, and 0 if it cannot have them."""
    name, cells = table.names[c], filled(table.cells[c])
    is_named = has_role(name, "id", "name")
    is_index = c in table.index or has_role(name, "row number")
    if not (cells and (c == 0 or is_named or is_index)) or has_role(name, "class"):
        return 0
    is_text = not table.has_numbers(c)
    if has_lists(table, c) or not (is_text or all(map(is_integer, cells))):
        return 0
    if is_index:  # Numbers without a name of their own are what pandas leaves after a filter.
        return 5 if is_text or not has_role(name, "row number") else 1
    if key(name) == "id":
        return 4
    if _DATE.match(cells[0]):
        return 1
    if c == 0:
        return 3 if is_text or is_named or _is_no_feature(table, c) else 0
    return 2 if is_text or has_role(name, "id") else 0


def _are_distinct(tables: Sequence[Table], c: int) -> bool:
    """The last may be empty, in a row of totals."""
    cells = tables[0].cells[c]
    if len(set(cells)) < len(cells) or not all(cells[:-1]):
        return False
    if len(tables) == 1 and tables[0].n_rows == len(cells):
        return True
    ids = as_ids(pa.chunked_array([read_column(tables, c)])).cast(TEXT).fill_null("")
    return len(ids.unique()) == len(ids) and ids[:-1].index("").as_py() < 0


def chosen_features(names: Any, name: str, choice: Choice) -> list[int]:
    if choice.features is not None:
        return find_columns(choice.features, names, name)
    with contextlib.suppress(InputError):
        return find_columns(choice.usual_features or [], names, name)
    return []


def _named_features(table: Table, choice: Choice) -> list[int]:
    if chosen := chosen_features(table.names, table.name, choice):
        return chosen
    wants_place = choice.prefers_places or choice.metric == "haversine"
    if choice.metric in ON_SETS and not (choice.usual and table.has_header):
        return [c for c, cells in enumerate(table.cells) if _has_sets(table.names[c], cells)]
    if (place := place_columns(table.names) * wants_place) or not table.has_header:
        return place
    by_key, by_name = first_places(list(map(key, table.names))), first_places(table.names)
    if missing := [each for each in choice.usual if key(each) not in by_key]:
        raise InputError(f"{table.name} has no column {missing[0]!r}: choose with `features`")
    return [by_name.get(each, by_key[key(each)]) for each in choice.usual]


def _has_sets(name: str | None, cells: list[str]) -> bool:
    return look_like_sets(cells) and not (has_role(name, "id", "row number") and len(cells[0]) < 8)


def has_lists(table: Table, c: int) -> bool:
    if table.types and not is_text(table.types[c]):
        return is_list(table.types[c])
    return are_lists(table.cells[c])


def _may_be_ids(table: Table, features: list[int]) -> bool:
    """Whether it has whole numbers that all differ, and the later ones have fractions."""
    cells = table.cells[0]
    is_distinct = len(set(cells)) == len(cells) >= 20 and all(map(is_integer, cells))
    others = [c for c in features[:50] if table.cells[c] != cells]
    return is_distinct and len(others) > 1 and all(map(table.has_fractions, others))


def _find_features(tables: Sequence[Table], among: list[int], choice: Choice) -> list[int]:
    """All columns that could be such. Lists, as embeddings are kept, go before other numbers."""
    table = tables[0]
    among = [c for c in among if c not in table.index]
    if choice.is_genomic:
        among = [c for c in among if not has_role(table.names[c], "not a tissue")]
    if choice.has_categories:
        found = [c for c in among if table.names[c] or filled(table.cells[c])]
    elif lists := [c for c in among if has_lists(table, c)]:
        return lists
    else:
        found = [c for c in among if _has_measurements(tables, c)]
    if choice.metric in ON_SETS and len(found) < _FEWEST_BITS:
        others = [c for c in among if c not in found and filled(table.cells[c])]
        found += [c for c in others if may_be_lists(table.cells[c]) or not found]
    for c in [c for c in found if are_bit_strings(table.cells[c]) and not choice.has_categories]:
        if not choice.prefers_places:
            raise InputError(
                f"the column {table.title(c)} of {table.name} has strings of bits: give a `metric` "
                "for those, such as tanimoto or hamming, or choose others with `features`"
            )
        found.remove(c)
    if not (features := [c for c in found if not _is_no_feature(table, c)]):
        raise InputError(f"{table.name} has no column of numbers to be a feature: see `features`")
    if not table.has_header and features[0] == 0 and _may_be_ids(table, features):
        raise InputError(
            f"the first column of {table.name} may have ids or a feature: say which with "
            "`id_column=1` or `features`"
        )
    return features


def _has_measurements(tables: Sequence[Table], c: int) -> bool:
    """Class labels are none, and nor are times of day."""
    table = tables[0]
    name, cells = table.names[c], filled(table.cells[c])
    if name and not cells and table.n_rows != len(table.cells[c]):  # It may be filled later.
        cells = filled(list(map(str, read_column(tables, c).drop_null().unique()[:30])))
    if cells and all(map(DURATION.fullmatch, cells)):
        return has_role(name, "duration")
    if are_numbers(cells) or (cells and table.has_numbers(c)):
        return not has_role(name, "class") or table.has_fractions(c)
    unreadable = list(filter(_MEASURE.fullmatch, cells))
    if unreadable and 2 * (len(unreadable) + sum(map(is_number, cells))) > len(cells):
        raise InputError(
            f"the column {table.title(c)} of {table.name} has cells such as {unreadable[0]!r}: "
            "save it as plain numbers, or leave it out with `features`"
        )
    return False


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
