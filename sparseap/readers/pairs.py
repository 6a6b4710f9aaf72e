"""Pairs of points as users have them: a file, a frame or an array with two columns of ids."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Int32
from sparseap.errors import InputError
from sparseap.io.ids import TEXT, PointIndex, positions, to_arrow
from sparseap.io.temporary import scratch
from sparseap.options import TextOptions
from sparseap.progress import warn
from sparseap.readers.cells import is_number
from sparseap.readers.formats import open_tables
from sparseap.readers.roles import find_ends
from sparseap.readers.sources import as_files, is_table, paths_of
from sparseap.readers.table import Table, Wanted, as_ids, read_rows

_KIND = re.compile(
    r"(?i)ml|cl|(must|cannot).?(link)?|true|false|yes|no|-?[01](\.0)?|(non?.?)?match"
)
"""A cell that says whether its row's pair belongs together."""


class Pairs(NamedTuple):
    """They have yet to be found in a graph."""

    ends: Any
    """An Arrow array with the first id of every pair, and then the second."""
    origin: str
    may_have_header: bool = False
    """Whether the first pair may be the names of the columns."""


def parse_pairs(given: Any, encoding: str | None, option: str) -> Pairs | None:
    if given is None or isinstance(given, Pairs):
        return given
    is_file = not isinstance(given, Sequence) or isinstance(given, str)
    if (is_file and paths_of(given)) or is_table(given):
        with scratch(None) as work:
            files, name = as_files(given, work)
            tables = open_tables(files, TextOptions(encoding=encoding), "pairs")
            if not tables[0].has_header and tables[0].cells[0][:1] == [""]:  # As pandas writes it.
                tables = open_tables(files, TextOptions(encoding=encoding, header=True), "pairs")
            return _read(tables, name if paths_of(given) else option)
    pairs = (
        np.array(list(given), object) if isinstance(given, Sequence | set) else np.asarray(given)
    )
    if pairs.shape[:1] != (0,) and pairs.shape[1:] != (2,):
        raise InputError(f"`{option}` must be a file, or have two ids in each row")
    ends = pairs.T.ravel()
    ends = pa.array(ends) if ends.dtype.kind in "iuf" else pa.array(map(str, ends), TEXT)
    return Pairs(as_ids(pa.chunked_array([ends])).combine_chunks(), option)


def _read(tables: Sequence[Table], origin: str) -> Pairs:
    table = tables[0]
    if table.n_rows == 0:
        warn(f"{origin} has no pairs")
    if table.n_rows == 0 and len(table.names) < 2:
        return Pairs(pa.array([], TEXT), origin)
    ends = find_ends(table)
    for c in set(range(len(table.names))) - {*ends, *table.index}:
        kinds = set(table.cells[c])
        if len(kinds) > 1 and all(map(_KIND.fullmatch, kinds)) and table.names[c] != "":
            raise InputError(
                f"the column {table.title(c)} of {origin} may say which pairs belong together: "
                "give `must_link` those that do, and `cannot_link` those that do not"
            )
    # With ids that are words, only the graph can tell whether the first line is a header.
    first = [table.names[c] if table.has_header else table.cells[c][0] for c in ends]
    is_doubtful = table.types is None and not any(is_number(str(cell)) for cell in first)
    columns = [[pa.array([cell], TEXT)] * (is_doubtful and table.has_header) for cell in first]
    for rows in read_rows(tables, Wanted(ends)):
        for c, column in zip(ends, columns, strict=True):
            column += rows.ids(c).cast(TEXT).chunks
    return Pairs(
        pa.chunked_array(columns[0] + columns[1], TEXT).combine_chunks(), origin, is_doubtful
    )


def ranks_of_pairs(pairs: Pairs | None, points: PointIndex) -> Int32 | None:
    """With a row for each end. For a table whose ids are words, numbers are its rows."""
    if pairs is None:
        return None
    ids, ends = to_arrow(points.ids()), pairs.ends
    ranks = positions(ends, ids)
    if pairs.may_have_header and (ranks.reshape(2, -1)[:, 0] < 0).all():
        is_pair = np.arange(len(ranks)) % (len(ranks) // 2) > 0
        ranks, ends = ranks[is_pair], ends.filter(is_pair)
    if (ranks < 0).any() and (numbers := _whole_numbers(ends)) is not None:
        if ids.type != TEXT:
            ranks = positions(numbers, ids)
        elif points.known_by == "rows" and (ranks < 0).all():
            rows = positions(numbers, to_arrow(np.arange(points.size)))
            ranks = np.append(points.in_row_order(np.arange(points.size)), -1)[rows]
    if (ranks < 0).any():
        remedy = ". To add points that have no edge, give `ids`" * (points.known_by == "ids")
        unknown = str(ends[int(ranks.argmin())])[:80]
        raise InputError(f"{pairs.origin} lists point {unknown}, which is not in the graph{remedy}")
    return ranks.astype(np.int32).reshape(2, -1) if len(ranks) else None


def _whole_numbers(ends: Any) -> Any:
    """Also where they are written as NumPy writes them, such as 1.0e+00. None if any is not one."""
    try:
        numbers = ends.cast(pa.float64())
        return numbers.cast(pa.int64()) if np.abs(numbers).max() < 2**53 else None
    except pa.ArrowInvalid:
        return None
