"""Lists of exemplars as users have them: ids, flags, rows of a table, or an earlier result.

Files are read in batches, and only a few rows for each exemplar are held.
"""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Bool, Float64, Int64, count
from sparseap.errors import InputError
from sparseap.io.features import Features, from_column
from sparseap.io.files import Location, existing, locate, suggestion
from sparseap.io.ids import TEXT, PointIndex, distinct, integers_if_exact, positions, to_arrow
from sparseap.io.output import unguarded
from sparseap.io.temporary import scratch
from sparseap.kernels.sorting import group_order
from sparseap.options import Init, Options, TextOptions
from sparseap.readers.cells import FLAGS
from sparseap.readers.columns import key
from sparseap.readers.delimited import COMMENT
from sparseap.readers.formats import open_tables
from sparseap.readers.results import BATCH_ROWS, read_about, saved_batches
from sparseap.readers.roles import find_ids
from sparseap.readers.sources import as_files, is_table, paths_of
from sparseap.readers.table import Table, Wanted, as_flags, read_column, read_rows
from sparseap.readers.text import first_bytes, open_text, try_split
from sparseap.readers.values import Column, Listed, Words, parse_values, per_point

FLAG = Words("flag", "point", "id")

_OF_A_RESULT = "id", "exemplar", "cluster", "similarity", "features"
_ROWS_PER_CLUSTER = 4
"""Its exemplar, and the members that are nearest to that."""


class Earlier(NamedTuple):
    """What an update needs of an earlier result. The first three follow its exemplars."""

    numbers: Int64
    preferences: Float64
    features: Features
    members: Any
    """A table with the `id`, `cluster` and `similarity` of a few of each cluster, nearest first."""
    about: dict[str, Any]
    """Its metadata, of which text has none."""


class Given(NamedTuple):
    """Exemplars that have yet to be found in a graph."""

    ids: Any
    """An Arrow array of distinct text."""
    origin: str
    flags: Listed | None = None
    """The same entries, if they could also be a flag for each point."""
    is_table: bool = False
    earlier: Earlier | None = None


def parse_exemplars(given: Any, encoding: str | None, option: str, id_column: Any = None) -> Given:
    """`id_column` is that of the table which is being clustered."""
    if isinstance(given, str | os.PathLike):
        if (file := existing(given)).is_folder():
            raise InputError(f"{file} is a folder, and not a file of exemplars")
        return _read(given, encoding, option, id_column)
    if hasattr(given, "iat") and given.ndim == 2:
        named = given.reset_index(drop=not any(given.index.names)).rename(columns=str)
        given = pa.Table.from_pandas(named, preserve_index=False)
    if is_table(given) and hasattr(given, "columns"):
        return _read(given, None, option, id_column)
    if isinstance(given, Mapping):
        return Given(pa.array([], TEXT), option, _listed_flags(given))
    entries = np.array(list(given) if isinstance(given, set | frozenset) else given, object)
    if entries.ndim != 1:
        raise InputError(f"`{option}` must be a result, a file or a flat list of ids")
    found = _from_entries(map(str, entries.tolist()), option)
    if len(entries) and all(isinstance(each, bool | np.bool_) for each in entries):
        return Given(pa.array([], TEXT), option, _listed_flags(given))
    if found.flags and hasattr(given, "iat"):
        return found._replace(flags=_listed_flags(given))
    return found


def from_result(batches: Iterable[Any], origin: str, about: dict[str, Any]) -> Given:
    """From rows with some of the columns of a result, among them `exemplar` and `cluster`."""
    held: list[Any] = []
    for batch in batches:
        held.append(_with_all_columns(batch, origin))
        if sum(map(len, held)) > 2 * len(held[0]):
            held = [_nearest(pa.concat_tables(held))]
    if not sum(map(len, held)):
        return Given(pa.array([], TEXT), origin)
    rows = _nearest(pa.concat_tables(held))
    firsts = np.unique(distinct(rows["exemplar"].combine_chunks())[1], return_index=True)[1]
    heads = rows.take(firsts).sort_by("cluster")
    ids = heads["exemplar"].combine_chunks().cast(TEXT)
    numbers = heads["cluster"].to_numpy()
    if numbers[0] < 0 or np.any(np.diff(numbers) == 0):  # Several results, joined.
        return Given(ids, origin)
    is_own = pc.equal(heads["id"], heads["exemplar"]).to_numpy()
    preferences = np.where(is_own, heads["similarity"].to_numpy(), np.nan)
    has_features = "metric" in about and "features" in rows.column_names and is_own.all()
    features = from_column(heads["features"]) if has_features else None
    members = rows.filter(pc.not_equal(rows["id"], rows["exemplar"]))
    members = members.select(["id", "cluster", "similarity"]).combine_chunks()
    return Given(ids, origin, earlier=Earlier(numbers, preferences, features, members, about))


def _with_all_columns(batch: Any, origin: str) -> Any:
    columns = dict(zip(batch.schema.names, batch.columns, strict=True))
    columns.setdefault("id", columns["exemplar"])
    columns.setdefault("similarity", pa.nulls(len(batch), pa.float64()))
    table = pa.table({name: columns[name] for name in _OF_A_RESULT if name in columns})
    kind = table["id"].type if pa.types.is_integer(table["id"].type) else TEXT
    types = {"id": kind, "exemplar": kind, "cluster": pa.int64(), "similarity": pa.float64()}
    try:
        table = table.cast(pa.schema((f.name, types.get(f.name, f.type)) for f in table.schema))
    except pa.ArrowException as error:
        raise InputError(f"{origin} cannot be read as a result: {error}") from error
    return table.filter(pc.and_(table["exemplar"].is_valid(), table["cluster"].is_valid()))


def _nearest(rows: Any) -> Any:
    """A few for each exemplar: its own, and then its nearest members'."""
    if not len(rows):
        return rows
    exemplars, codes = distinct(rows["exemplar"].combine_chunks())
    is_own = pc.equal(rows["id"], rows["exemplar"]).fill_null(False).to_numpy()
    order = np.argsort(np.where(is_own, -np.inf, -rows["similarity"].to_numpy()), kind="stable")
    starts, grouped = group_order(codes[order], len(exemplars))
    place = np.arange(len(order)) - np.repeat(starts[:-1], np.diff(starts))
    return rows.take(order[grouped[place < _ROWS_PER_CLUSTER]])


def _read(source: Any, encoding: str | None, option: str, id_column: Any) -> Given:
    """A file, or a table in memory."""
    with scratch(None) as work:
        files, name = as_files(source, work)
        origin = name if paths_of(source) else option
        tables = open_tables(files, TextOptions(encoding=encoding), "exemplars")
        table, keys = tables[0], list(map(key, tables[0].names))
        if {"exemplar", "cluster"} <= set(keys):
            about = read_about(files[0]) if paths_of(source) else {}
            needed = [name for name in _OF_A_RESULT[:4] if name in keys]
            if table.types:
                return from_result(saved_batches(table, [], _OF_A_RESULT), origin, about)
            return from_result(saved_batches(table, needed), origin, about)
        if (column := _id_column(tables, ["exemplar", key(str(id_column))])) is None:
            return _from_entries(_lines(files, encoding), origin)
        others = [x for c, x in enumerate(table.cells) if c != column]
        if len(others) == 1 and {FLAGS.get(cell.lower()) for cell in others[0]} == {0, 1}:
            if option == "sites":
                ids, flags = (read_column(tables, c).cast(TEXT) for c in (column, 1 - column))
                return _from_entries(ids.filter(as_flags(flags, origin) > 0).to_pylist(), origin)
            raise InputError(
                f"the column {table.title(1 - column)} of {origin} may say which of its rows are "
                "meant: list only the ids of the exemplars"
            )
        found = _from_entries(_cells(tables, column), origin)
        return found._replace(is_table=bool(others) and "exemplar" not in keys)


def _id_column(tables: Sequence[Table], usual: list[str]) -> int | None:
    """None for text with an id on each line. That may have blanks and commas too."""
    table, keys = tables[0], list(map(key, tables[0].names))
    named = [keys.index(name) for name in [*usual, "id"] if name in keys]
    is_table = table.has_header and len(keys) > 1 and (table.delimiter != " " or named)
    if not (table.types or is_table):
        return None
    if not (found := named or ([0] if len(keys) == 1 else find_ids(tables))):
        raise InputError(f"{table.name} has no column of ids: call one id")
    return found[0]


def _cells(tables: Sequence[Table], column: int) -> Iterator[str]:
    for rows in read_rows(tables, Wanted(others=[column], cells=BATCH_ROWS)):
        cells = map(str, rows.columns[column].drop_null().to_pylist())
        yield from filter(None, cells if tables[0].types else map(unguarded, cells))


def _lines(files: list[Location], encoding: str | None) -> Iterator[str]:
    """The first field of each, below any header."""
    comments = tuple(f"{sign} " for sign in COMMENT)
    for file in files:
        lines = (line.strip() for _, line in open_text(file, encoding).lines())
        entries = (try_split(line, "\t")[0] for line in lines if not line.startswith(comments))
        for first in entries:
            yield from map(unguarded, entries) if key(first) in ("id", "exemplar") else [first]
            yield from entries


def parse_ids(given: Any, encoding: str | None) -> Any:
    """All the points of a graph, as an Arrow array. Those of FASTA are its sequences."""
    if given is None or isinstance(given, pa.Array):
        return given
    if not isinstance(given, str | os.PathLike) and getattr(given, "ndim", 1) == 1:
        entries = list(map(str, given))
    else:
        with scratch(None) as work:
            files, _ = as_files(given, work)
            if first_bytes(files[0], 1) == b">":
                entries = [
                    x[1:].split()[0] for x in _lines(files, encoding) if re.match(r">\s*\S", x)
                ]
            else:
                tables = open_tables(files, TextOptions(encoding=encoding), "ids")
                column = _id_column(tables, [])
                entries = list(
                    _lines(files, encoding) if column is None else _cells(tables, column)
                )
    if not entries:
        raise InputError("`ids` names no point")
    return integers_if_exact(pa.array(dict.fromkeys(entries), TEXT))


def _from_entries(entries: Iterable[str], origin: str) -> Given:
    ids: dict[str, None] = {}
    flags: bytearray | None = bytearray()
    for place, entry in enumerate(entries):
        ids[entry] = None
        if flags is not None and (flag := FLAGS.get(entry.lower())) is not None:
            flags.append(flag)
        elif place:  # The first may be a header.
            flags = None
    could_be_flags = flags is not None and len(flags) > 2
    listed = Listed(np.array(flags, np.uint8), None, origin) if could_be_flags else None
    return Given(pa.array(ids, TEXT), origin, listed)


def _listed_flags(given: Any) -> Listed:
    listed = parse_values(given, None, FLAG)
    assert isinstance(listed, Listed)
    if not np.isin(listed.values, (0, 1)).all():
        raise InputError(f"{listed.origin} must have True or False for each point")
    return listed


def as_given(parsed: Given | Listed) -> Given:
    """A column of flags comes as numbers."""
    if isinstance(parsed, Given):
        return parsed
    return Given(pa.array([], TEXT), parsed.origin, parsed)


def parse_init(given: Any, encoding: str | None = None) -> Init | Given:
    """Needs no graph, so a mistake shows before any work is done."""
    if isinstance(given, Init | Given):
        return given
    if (file := init_file(given)) and not file.exists():
        raise InputError(
            f"`init` must be messages, random, or a file that exists, not {file.name!r}"
            + suggestion(file, [init.value for init in Init])
        )
    if isinstance(given, str) and not file:
        return Init(given)
    found = parse_exemplars(given, encoding, "init")
    if not (len(found.ids) or found.flags):
        raise InputError(f"{found.origin} names no exemplar")
    return found


def parse_keep(given: Any, encoding: str | None, id_column: Any) -> Given | Column | None:
    if given is None or isinstance(given, Given | Column):
        return given
    found = parse_exemplars(given, encoding, "keep", id_column)
    if len(found.ids) or found.flags:
        return found
    if isinstance(given, str | os.PathLike):
        raise InputError(f"{found.origin} names no exemplar: to start afresh, leave out `keep`")
    return None


def init_file(given: Any) -> Location | None:
    """The file that `init` names, unless it is a word such as "random", or a list."""
    if isinstance(given, str) and given in [init.value for init in Init]:
        return None
    return locate(given) if isinstance(given, str | os.PathLike) else None


def check_init(init: Init | Given, options: Options) -> None:
    if init is Init.RANDOM and options.count is None:
        raise InputError("a random start needs the number of clusters: give `n_clusters`")
    if init is not Init.MESSAGES and options.method != "max-sum":
        raise InputError(
            f'`method="{options.method}"` is a way to pass messages, and this `init` passes none'
        )
    if init is not Init.RANDOM and options.restarts > 1:
        raise InputError('`restarts` applies to random starts: give `init="random"`')


def count_of(given: Given) -> int:
    """How many exemplars it names, before any graph is known."""
    has_flags = given.flags is not None and (given.flags.values == 0).any()
    return count(given.flags.values == 1) if given.flags and has_flags else len(given.ids)


def start_from(given: Init | Given, points: PointIndex) -> Init | Bool:
    if isinstance(given, Init):
        return given
    ranks = ranks_of(given, points)
    if ranks.min(initial=0) < 0:
        missing = given.ids[int(ranks.argmin())].as_py()
        raise InputError(f"{given.origin} lists point {missing[:80]}, which is not in the graph")
    marked = np.zeros(points.size, bool)
    marked[ranks] = True
    return marked


def ranks_of(given: Given, points: PointIndex) -> Int64:
    """In the order of the list, with -1 for an id that is not in the graph."""
    if flags := given.flags:
        # 1, 1, 1 may be one point three times over, but 0, 1, 1 is hardly meant as two points.
        is_mixed = 0 < count(flags.values == 1) < len(flags.values)
        if is_mixed or not len(given.ids) or len(flags.values) == points.size:
            is_marked = per_point(flags, points, FLAG) == 1
            ranks: Int64 = points.in_row_order(np.arange(points.size))
            return np.compress(is_marked[ranks], ranks)
    ranks = positions(given.ids, to_arrow(points.ids()))
    if given.is_table and count(ranks >= 0) == points.size > 1:
        raise InputError(f"{given.origin} has a row for every point: list only the exemplars")
    return ranks
