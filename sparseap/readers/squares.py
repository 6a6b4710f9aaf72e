"""Tables with a row and a column for each point: square ones, triangles and PHYLIP's matrices."""

import functools
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Float64, Int64
from sparseap.errors import InputError
from sparseap.io.edges import NO_RULES, EdgeRules
from sparseap.io.ids import TEXT, first_repeated, integers_if_exact
from sparseap.readers import table as tables
from sparseap.readers.cells import MISSING, filled, is_integer, is_number, not_a_number, value_of
from sparseap.readers.columns import has_role, key, named_ends
from sparseap.readers.delimited import COMMENT, TITLE_LINES, Sample, is_numbering
from sparseap.readers.edge_list import check_square
from sparseap.readers.table import Entries, Source, StoredMatrix, Table, Wanted, read_column
from sparseap.readers.text import Text, try_split

_CORNER = 50
"""So many rows and columns are looked at."""
_WIDE = 30
"""No edge list has this many columns of numbers."""
_NAME_WIDTH = 10
_LEAST_IDENTITY = 70
"""FastANI's percentages lie above this. All other programs write distances as PHYLIP."""


def as_square(table: Table, said_format: str | None) -> StoredMatrix | None:
    """None unless it looks square, or is said to be."""
    if said_format not in (None, "square") or table.rules != NO_RULES or table.n_rows == 0:
        return None
    label = _label_column(table)
    columns = [c for c in range(len(table.names)) if c != label]
    is_spare = columns and not (table.names[columns[-1]] or filled(table.cells[columns[-1]]))
    if is_spare and table.n_rows != len(columns):  # Each line ends in a delimiter.
        columns.pop()
    cells = [table.cells[c][:_CORNER] for c in columns[:_CORNER]]
    if not _are_numbers([cell for column in cells for cell in column[:20]]):
        if said_format:
            raise InputError(f"{table.name} is no square table: it needs rows of numbers")
        return None
    names = [str(table.names[c]) for c in columns] if table.has_header else []
    labels = [] if label is None else table.cells[label]
    if not (said_format or _looks_square(table, labels, names, len(columns), cells)):
        return None

    if label is not None:
        labels = [str(x) for x in read_column([table], label).to_pylist()]
    if names and has_role(names[-1], "total") and _is_sum([table.cells[c][0] for c in columns]):
        columns, names = columns[:-1], names[:-1]
    if labels and has_role(labels[-1], "total") and len(labels) == len(columns) + 1:
        labels = labels[:-1]
    ids, row_places, column_places = _match(table, labels, names, len(columns))
    wanted = table.wanting(Wanted(numbers=columns, cells=tables.BATCH_SIZE))
    places = row_places, column_places, label is None
    entries = functools.partial(_square_entries, table.name, table.source, wanted, *places)
    is_mash = table.names[0] == "query" and bool(table.comments)
    return _square(
        table.name, ids, entries, table.notes, EdgeRules("distance" if is_mash else None)
    )


def _square(
    name: str,
    ids: Sequence[str],
    entries: Callable[[], Entries],
    notes: Sequence[str],
    rules: EdgeRules,
) -> StoredMatrix:
    if repeated := first_repeated(names := pa.array(ids, TEXT)):
        raise InputError(f"{name}: {repeated[1]} points are named {repeated[0]!r}")
    if not all(ids):
        raise InputError(f"{name}: an id is empty")
    n = len(ids)
    notes = [f"a square table of {n:,}", *notes]
    return StoredMatrix(
        name, (n, n), entries, n * n, notes, True, 0, integers_if_exact(names), rules
    )


def _label_column(table: Table) -> int | None:
    """The one that names the rows."""
    first = table.cells[0]
    if table.index:
        return table.index[0]
    if table.names[0] == "" or (filled(first) and not table.has_numbers(0)):
        return 0
    if not table.has_header or table.n_rows == len(table.names):
        return None
    is_named = set(first) <= set(table.names[1:]) and len(set(first)) == len(first)
    return 0 if is_named or table.n_rows == len(table.names) - 1 else None


def _looks_square(
    table: Table, labels: list[str], names: list[str], n: int, cells: list[list[str]]
) -> bool:
    """Either its rows are named as its columns, or its cells are those of a matrix of pairs."""
    alike = set(map(_as_r_has_it, labels)) & set(map(_as_r_has_it, names))
    is_even = table.n_rows == n or (table.n_rows is None and n >= len(table.cells[0]))
    if 2 * len(alike) > len(labels) and (is_even or not is_numbering(names)):
        return n >= 3 or sorted(labels) == sorted(names)
    if named_ends(names) or len(set(labels)) < len(labels):
        return False
    if not labels and n >= _WIDE:
        return True
    corner = np.array([[value_of(x.replace(",", "."), ".") for x in some] for some in cells], float)
    if labels or not is_even:
        return is_even and _is_pairs(corner)
    could_be_edges = all(is_integer(cell) for column in cells[:2] for cell in column)
    is_unnamed = not names or is_numbering(names)
    return not could_be_edges or (n > 3 and (is_unnamed or n > 6 or _is_pairs(corner)))


def _as_r_has_it(name: str) -> str:
    """R turns 19-A into X19.A, and calls the third column V3."""
    return re.sub("^[xv](?=[0-9])", "", key(name))


def _is_pairs(corner: Float64) -> bool:
    """One value down the diagonal, and two triangles that agree, unless one of them is empty."""
    size = min(corner.shape)
    cells = corner[:size, :size]
    if size < 3 or len(np.unique(np.diag(cells))) > 1:
        return False
    above, below = (each[np.triu_indices(size, 1)] for each in (cells, cells.T))
    is_empty = [not np.nan_to_num(each).any() for each in (above, below)]
    return any(is_empty) != all(is_empty) or np.allclose(above, below, 0.05, 0, equal_nan=True)


def _is_sum(cells: list[str]) -> bool:
    *others, last = (value_of(cell, None) or 0 for cell in cells)
    return bool(np.isclose(last, [sum(others), np.mean(others or 0)], 0.01).any())


def _are_numbers(cells: list[str]) -> bool:
    """Nearly all, so that a bad cell is reported as one."""
    some = filled(cells)
    return bool(some) and sum(map(is_number, some)) >= 0.85 * len(some)


def _match(
    table: Table, labels: list[str], names: list[str], n: int
) -> tuple[list[str], Int64, Int64]:
    """The ids, and the place among them of each row and each column."""
    if labels and labels[1:] == names[:-1]:  # Pairs were listed once, and pivoted.
        ids = [labels[0], *names]
    elif labels and labels[:-1] == names[1:]:
        ids = [*names, labels[-1]]
    elif labels and set(labels) == set(names) and len(labels) == n:
        ids = labels if table.types else names
    else:
        check_square(table.name, (len(labels) or table.n_rows or n, n))
        strays = [x for x in labels if x not in set(names)] if set(labels) & set(names) else []
        if strays and list(map(_as_r_has_it, labels)) != list(map(_as_r_has_it, names)):
            raise InputError(f"{table.name}: the row {strays[0][:80]!r} has no column of that name")
        return labels or names or list(map(str, range(n))), np.arange(n), np.arange(n)
    place = {name: k for k, name in enumerate(ids)}
    return ids, np.array([place[x] for x in labels]), np.array([place[x] for x in names])


def _square_entries(
    name: str, source: Source, wanted: Wanted, rows: Int64, columns: Int64, is_counted: bool
) -> Entries:
    """A cell that is empty, NA or NaN is no edge."""
    done = 0
    for batch in source.read(wanted):
        cells = [batch.numbers(c, f"the cell in column {c + 1}") for c in wanted.numbers]
        values = np.array(cells, float).T[: max(0, len(rows) - done)]
        i, k = np.nonzero(~np.isnan(values))
        if len(i):
            yield rows[done + i], columns[k], values[i, k]
        done += batch.size
    if is_counted:
        check_square(name, (done, len(columns)))


# Rows of differing lengths: triangles, and PHYLIP's matrices, which Mash and FastANI write too.
#
# PHYLIP has the number of points on its first line. Its rows may go on over indented lines.


class _Record(NamedTuple):
    line: int
    name: str
    cells: list[str]


class Ragged(NamedTuple):
    skip: int
    """Lines ahead of the rows."""
    delimiter: str | None
    """None for PHYLIP."""
    first_length: int
    growth: int
    """Of a row over the one before it: 0, or 1 for a lower triangle, or -1 for an upper one."""


def find_ragged(sample: Sample) -> Ragged | None:
    starts = list(itertools.islice(sample.rows.items(), TITLE_LINES))
    for index, fields in starts[:1]:
        if len(count := list(filter(None, fields))) == 1 and re.fullmatch(r"[0-9]{1,9}", count[0]):
            n = int(count[0])
            first = list(itertools.islice(_records(sample.text, index + 1, None), 4))
            lengths = [len(record.cells) for record in first]
            cells = filled([cell for record in first for cell in record.cells])
            for start, growth in (n, 0), (0, 1), (1, 1), (n - 1, -1), (n, -1):
                fits = lengths == [start + growth * i for i in range(min(n, 4))]
                if n > 1 and fits and all(map(is_number, cells)):
                    return Ragged(index + 1, None, start, growth)
    for index, _ in starts:
        rows = [row[1:] for row in sample.below(index - 1)]
        steps = set(np.diff(list(map(len, rows))).tolist())
        is_triangle = len(rows) > 2 and (steps == {-1} or (steps == {1} and len(rows[0]) < 2))
        if is_triangle and all(is_number(x) for row in rows[:3] for x in filled(row[:_CORNER])):
            return Ragged(index, sample.delimiter, len(rows[0]), steps.pop())
    return None


def read_ragged(sample: Sample) -> StoredMatrix:
    form, text = find_ragged(sample), sample.text
    assert form
    ids = [record.name for record in _records(text, *form[:2])]
    if form.delimiter is None:
        check_square(text.file, (len(ids), int("".join(sample.rows[form.skip - 1]))))
    elif form.growth < 0 and form.first_length > len(ids):
        check_square(text.file, (len(ids), form.first_length))
    decimal = sample.options.decimal or ("," if form.delimiter == ";" else None)
    entries = functools.partial(_ragged_entries, text, form, len(ids), decimal)
    rules, notes = EdgeRules(), ["a triangle"]
    if form.delimiter is None:
        rows, columns, values = next(entries())
        is_high = np.all((values >= _LEAST_IDENTITY) & (values <= 100))
        is_identity = is_high or values[rows == columns].any()
        rules, notes = EdgeRules("similarity" if is_identity else "distance"), ["PHYLIP"]
    matrix = _square(text.file.name, ids, entries, notes, rules)
    return matrix._replace(is_half=form.delimiter is None and form.growth != 0)


def _ragged_entries(text: Text, form: Ragged, n: int, decimal: str | None) -> Entries:
    records = enumerate(_records(text, *form[:2]))
    while some := list(itertools.islice(records, max(1, tables.BATCH_SIZE // n))):
        values = np.full((len(some), n), np.nan)
        for row, (i, (line, name, cells)) in zip(values, some, strict=True):
            where = f"{text.file}, line {line}"
            if len(cells) != (length := form.first_length + i * form.growth):
                raise InputError(f"{where}: expected {length:,} numbers, found {len(cells):,}")
            numbers = [value_of(cell, decimal) for cell in cells]
            for cell, number in zip(cells, numbers, strict=True):
                if number is None and cell.lower() not in MISSING:
                    raise InputError(f"{where}: {not_a_number(f'a cell of {name}', cell)}")
            start = n - length if form.growth < 0 else 0
            row[start : start + length] = np.array(numbers, float)
        rows, columns = np.nonzero(~np.isnan(values))
        yield rows + some[0][0], columns, values[rows, columns]


def _records(text: Text, skip: int, delimiter: str | None) -> Iterator[_Record]:
    record = None
    for number, line in text.lines(skip):
        if record and not delimiter and line[0].isspace():
            record.cells.extend(line.split())
        elif not line.startswith(COMMENT):
            yield from [record] if record else []
            name, *cells = try_split(line, delimiter) if delimiter else _split_phylip(line)
            record = _Record(number, name, cells)
    yield from [record] if record else []


def _split_phylip(line: str) -> list[str]:
    """In the strict form a name has ten signs, which may include blanks."""
    fields = try_split(line.strip(), "\t") if "\t" in line.strip() else line.split()
    if filled(fields[1:2]) and not is_number(fields[1]):
        return [line[:_NAME_WIDTH].strip(), *line[_NAME_WIDTH:].split()]
    return fields
