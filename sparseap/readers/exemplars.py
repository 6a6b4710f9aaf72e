"""Lists of exemplars as users have them: ids, flags, rows of a table, or an earlier result.

Files are read in batches, and only a few rows for each exemplar are held.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Bool, Float64, Int64, count
from sparseap.errors import InputError
from sparseap.io.features import Features, from_column
from sparseap.io.files import Location, existing, locate, suggestion
from sparseap.io.ids import TEXT, PointIndex, distinct, positions, to_arrow
from sparseap.io.output import unguarded
from sparseap.kernels.sorting import group_order
from sparseap.options import Init, Options, TextOptions
from sparseap.readers import results
from sparseap.readers.columns import guess_ids, key
from sparseap.readers.layout import Sample, column_names, take_sample
from sparseap.readers.parquet import is_parquet, open_parquet
from sparseap.readers.points import first_cells
from sparseap.readers.results import read_about
from sparseap.readers.sources import is_table
from sparseap.readers.text import COMMENT, heeded, open_text, try_split
from sparseap.readers.values import Listed, Words, parse_values, per_point

FLAG = Words("flag", "point", "id")
_FLAGS = {"0": 0, "1": 1, "0.0": 0, "1.0": 1, "false": 0, "true": 1}
_OF_A_RESULT = "id", "exemplar", "cluster", "similarity", "features"
_ROWS_PER_CLUSTER = 4
"""Its exemplar, and the members that are nearest to that."""
_TITLE_LINES = 10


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
        return _read(existing(given), encoding, id_column)
    if hasattr(given, "iat") and given.ndim == 2:
        named = given.reset_index(drop=not any(given.index.names)).rename(columns=str)
        given = pa.Table.from_pandas(named, preserve_index=False)
    if is_table(given) and hasattr(given, "columns"):
        table = pa.table(given)
        return _from_batches(table.schema.names, table.to_batches(), option, id_column, {})
    if isinstance(given, Mapping):
        return Given(pa.array([], TEXT), option, _as_flags(given))
    entries = np.array(list(given) if isinstance(given, set | frozenset) else given, object)
    if entries.ndim != 1:
        raise InputError(f"`{option}` must be a result, a file or a flat list of ids")
    found = _from_entries(map(str, entries.tolist()), option)
    if len(entries) and all(isinstance(each, bool | np.bool_) for each in entries):
        return Given(pa.array([], TEXT), option, _as_flags(given))
    if found.flags and hasattr(given, "iat"):
        return found._replace(flags=_as_flags(given))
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


def _read(file: Location, encoding: str | None, id_column: Any) -> Given:
    if file.is_folder():
        raise InputError(f"{file} is a folder, and not a file of exemplars")
    if is_parquet(file):
        about = read_about(file)
        with open_parquet(file) as parquet:
            names = parquet.schema_arrow.names
            wanted = [name for name in names if name in _OF_A_RESULT] if about else None
            batches = parquet.iter_batches(results.BATCH_ROWS, columns=wanted)
            return _from_batches(wanted or names, batches, file.name, id_column, about)
    for delimiter in "\t", ",", None:
        sample = take_sample(
            file, TextOptions(encoding=encoding, delimiter=delimiter, comments=False)
        )
        for header, fields in list(sample.rows.items())[:_TITLE_LINES]:
            keys = list(map(key, fields))
            if len(keys) > 1 and "exemplar" in keys and not fields[0].startswith(COMMENT):
                wanted = [name for name in _OF_A_RESULT[:4] if name in keys]
                places = {name: keys.index(name) for name in wanted}
                batches = results.text_table(sample, header, places).batches()
                return _from_batches(wanted, batches, file.name, None, {})
    sample = take_sample(file, TextOptions(encoding=encoding))
    return _from_text_table(sample, id_column) or _from_entries(_lines(file, encoding), file.name)


def _from_batches(
    names: list[str], batches: Iterable[Any], origin: str, id_column: Any, about: dict[str, Any]
) -> Given:
    if {"exemplar", "cluster"} <= set(names):
        return from_result(batches, origin, about)

    def entries() -> Iterator[str]:
        column = None
        for batch in filter(len, batches):
            if column is None:
                column = _id_column(names, first_cells(batch), origin, id_column)
            yield from map(str, batch[column].drop_null().to_pylist())

    is_table = len(names) > 1 and "exemplar" not in names
    return _from_entries(entries(), origin)._replace(is_table=is_table)


def _from_text_table(sample: Sample, id_column: Any) -> Given | None:
    """None unless it has several columns under a header. Ids may have blanks and commas too."""
    if not sample.rows or sample.width < 2:
        return None

    def is_known(fields: list[str]) -> bool:
        return len(fields) > 1 and bool({"id", key(str(id_column))} & set(map(key, fields)))

    header, fields = sample.header(is_known) or (0, [])
    if not fields or (sample.delimiter == " " and not is_known(fields)):
        return None
    body = sample.below(header)
    names = [name or "" for name in column_names(fields, body)]
    cells = [[row[c] for row in body if c < len(row)] for c in range(len(names))]
    origin = sample.text.file.name
    places = {"id": _id_column(names, cells, origin, id_column)}
    batches = results.TextTable(sample.layout(header, names, []), places).batches()
    entries = (each for batch in batches for each in batch[0].to_pylist())
    return _from_entries(entries, origin)._replace(is_table=True)


def _id_column(names: list[str], cells: list[list[str]], origin: str, id_column: Any) -> int:
    keys = list(map(key, names))
    named = [keys.index(each) for each in ("exemplar", key(str(id_column))) if each in keys]
    column = named[0] if named else guess_ids(names, cells) if len(names) > 1 else 0
    if column is None:
        raise InputError(f"{origin} has no column of ids to name the exemplars: call one id")
    if len(names) == 2 and {_FLAGS.get(cell.lower()) for cell in cells[1 - column]} == {0, 1}:
        raise InputError(
            f"the column {names[1 - column]} of {origin} may say which of its rows are meant: "
            "list only the ids of the exemplars"
        )
    return column


def _lines(file: Location, encoding: str | None) -> Iterator[str]:
    """The first field of each, below any header."""
    comments = tuple(f"{sign} " for sign in COMMENT)
    stretches = heeded(open_text(file, encoding).stretches(size=results.BATCH_BYTES))
    lines = (line.strip() for stretch in stretches for _, line in stretch.lines())
    lines = (line for line in lines if line.strip("\t,;") and not line.startswith(comments))
    entries = (try_split(line, "\t")[0] for line in lines)
    for first in entries:
        has_header = key(first) in ("id", "exemplar")
        yield from map(unguarded, entries) if has_header else [first]
        yield from entries


def _from_entries(entries: Iterable[str], origin: str) -> Given:
    ids: dict[str, None] = {}
    flags: bytearray | None = bytearray()
    for place, entry in enumerate(entries):
        ids[entry] = None
        if flags is not None and (flag := _FLAGS.get(entry.lower())) is not None:
            flags.append(flag)
        elif place:  # The first may be a header.
            flags = None
    could_be_flags = flags is not None and len(flags) > 2
    listed = Listed(np.array(flags, np.uint8), None, origin) if could_be_flags else None
    return Given(pa.array(ids, TEXT), origin, listed)


def _as_flags(given: Any) -> Listed:
    listed = parse_values(given, None, FLAG)
    assert isinstance(listed, Listed)
    if not np.isin(listed.values, (0, 1)).all():
        raise InputError(f"{listed.origin} must have True or False for each point")
    return listed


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


def parse_keep(given: Any, encoding: str | None, id_column: Any) -> Given | None:
    if given is None or isinstance(given, Given):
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
