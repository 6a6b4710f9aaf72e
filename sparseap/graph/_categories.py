"""The number of attributes in which two rows agree (Dueck 2009, equation 4.1)."""

import functools
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array, Int32
from sparseap.errors import InputError
from sparseap.graph._formula import Formula, FormulaOptions, Slab, write_formula
from sparseap.ingest.inputs import files_of, is_array
from sparseap.ingest.stores import describe_store, new_store
from sparseap.io.features import Table
from sparseap.io.files import Location
from sparseap.io.ids import TEXT
from sparseap.options import Columns, PathLike, TableOptions, TextOptions
from sparseap.progress import warn
from sparseap.readers.columns import Choice, assign_roles, guess_ids, key
from sparseap.readers.layout import Sample, check_id, take_sample
from sparseap.readers.parquet import is_parquet
from sparseap.readers.points import (
    TablePart,
    array_columns,
    parquet_batches,
    parquet_part,
    parquet_roles,
    read_points,
    text_columns,
)
from sparseap.readers.text import heeded, is_integer, is_number, number
from sparseap.signatures import like, takes_two

_MISSING = {"", "?", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "\\N"}
_FIRST_NAMES = "id", "name"


class CategoryOptions(FormulaOptions, TableOptions):
    features: Columns | None = like(TableOptions)
    """The columns that hold the attributes: names, or positions from 1 such as 2-5. By default all
    but the ids."""


@takes_two(CategoryOptions)
def categories(table: Any, store: PathLike, **given: Any) -> dict[str, Any]:
    """Build a store that links rows by the number of attributes in which they agree.

    A missing attribute, such as an empty cell, ? or NA, agrees with nothing.

    Parameters
    ----------
    table : str, path, list of rows or data frame
        A row of attributes for each point. A file may be text or Parquet.
    store : str or path
        The folder or URL of the new store.

    Returns
    -------
    dict
        What `sparseap.info` says of the store, and under ``read_as`` how the input was read.
        Under ``links`` it tells which edges were kept.

    Examples
    --------
    >>> import sparseap
    >>> table = [["red", "round"], ["red", "round"], ["green", "long"], ["green", "long"]]
    >>> _ = sparseap.graph.categories(table, "fruit.store")
    >>> sparseap.cluster("fruit.store", n_clusters=2).labels
    array([0, 0, 1, 1])
    """
    options = CategoryOptions(**given)
    text = options.only(TextOptions)
    choice = Choice(options.features, options.id_column)
    with new_store(store, options) as (context, place):
        if is_array(table):
            text.refuse_text_options("an array")
            found = cells_of_array(table, "the array", choice)
        else:
            with files_of(context, table) as (files, name):
                found = read_points(files, name, text, choice, read_cells)
        formula = Categories(found.features)
        links = write_formula(context, place, formula, found.ids, options.neighbors, found.rows)
    return describe_store(store) | links | {"read_as": found.read_as}


class Categories(Formula):
    def __init__(self, cells: Array) -> None:
        """(points, attributes) of strings. None is missing, and agrees with nothing."""
        coded = [pa.array(column, TEXT).dictionary_encode() for column in cells.T]
        _check_spelling(each.dictionary.to_pylist() for each in coded)
        self._codes = np.array([each.indices.fill_null(-1).to_numpy() for each in coded])
        self.n_points = len(cells)

    def slab(self, points: Int32) -> Slab:
        matches = np.zeros((len(points), self.n_points), np.min_scalar_type(len(self._codes)))
        for codes in self._codes:
            matches += np.where(codes[points] < 0, -2, codes[points])[:, None] == codes
        return Slab(matches.astype(np.float32))


def _check_spelling(attributes: Iterable[list[str]]) -> None:
    """Case may carry a meaning, as in the genotypes AA and aa, so it is only pointed out."""
    for values in attributes:
        seen: dict[str, str] = {}
        for value in values:
            if (other := seen.setdefault(value.casefold().rstrip("."), value)) != value:
                warn(f"{other!r} and {value!r} count as different categories")
                return


def read_cells(file: Location, text: TextOptions, choice: Choice) -> Iterator[TablePart]:
    if not is_parquet(file):
        yield from _read_text(take_sample(file, text), choice)
        return
    text.refuse_text_options(f"{file}, which is Parquet")
    roles = None
    for table in parquet_batches(file):
        roles = roles or parquet_roles(table, list(range(table.num_columns)), choice, file)
        cells = np.array([list(map(_cell, table[c].to_pylist())) for c in roles.features], object)
        yield parquet_part(table, roles, cells.T, file)


def cells_of_array(rows: Any, name: str, choice: Choice) -> Table:
    array = np.asarray(rows, object)
    if array.ndim != 2 or not array.size:
        raise InputError(f"{name} must have rows of one length, not the shape {array.shape}")
    cells = np.vectorize(_cell, [object])(array_columns(array, name, choice))
    return Table(pa.array(np.arange(len(cells))), cells, [], "an array; ids from 0")


def _cell(value: object) -> str | None:
    text = "" if value is None else unicodedata.normalize("NFC", str(value).strip())
    return None if text in _MISSING else text


def _read_text(sample: Sample, choice: Choice) -> Iterator[TablePart]:
    file = sample.text.file
    found = sample.header(functools.partial(_is_header, sample)) if sample.rows else None
    if found and not (sample.options.header or _is_header(sample, found[1])):
        found = None  # Words above numbers are only another category.
    header, fields = found or (None, None)
    names, cells = text_columns(sample, header, fields)
    if sample.options.header is None:
        _doubt_header(sample, fields)
    roles = assign_roles(names, list(range(len(names))), guess_ids(names, cells), choice, file)
    layout = sample.layout(header, names, [])
    needed = max([*roles.features, *roles.labels.values()]) + 1

    def point(fields: list[str]) -> list[str | None]:
        layout.check_width(fields, needed)
        ids = [check_id(fields[c]) for c in roles.labels.values()]
        return [*ids, *(_cell(fields[c]) for c in roles.features)]

    read_as = "; ".join([*layout.describe(), *roles.describe(names)])
    named = len(roles.labels)
    for stretch in heeded(layout.text.stretches(layout.skip)):
        rows = np.array([row for _, row in layout.rows(stretch, point)], object)
        rows = rows.reshape(-1, named + len(roles.features))
        labels = {role: pa.array(rows[:, 0], TEXT) for role in roles.labels}
        yield TablePart(labels, rows[:, named:], [], read_as)


def _is_header(sample: Sample, fields: list[str]) -> bool:
    """Categories come up again in their columns, and names do not."""
    filled = [*filter(None, fields)]
    if len(filled) < max(sample.width - 1, 1) or len(set(filled)) < len(filled):
        return False
    if key(fields[0]) in _FIRST_NAMES:
        return True
    numbers = [number(field) for field in filled if is_integer(field)]
    counting = len(numbers) > 1 and np.all(np.diff(np.array(numbers)) == 1)
    plain = counting or not any(map(is_number, filled))
    return bool(plain) and _novelty(sample, fields) == len(filled)


def _novelty(sample: Sample, fields: list[str]) -> int:
    """How many of its cells no other row has in their columns."""
    others = [row for row in sample.below(None) if row != fields]
    shift = max(0, sample.width - len(fields))  # R gives its row names no header.
    cells = ((c, field) for c, field in enumerate(fields, shift) if field)
    return sum(all(row[c : c + 1] != [field] for row in others) for c, field in cells)


def _doubt_header(sample: Sample, header: list[str] | None) -> None:
    """Warn where the first row stands out too little for a header, or too much for a point."""
    first = header or sample.below(None)[0]
    rows = [row for row in sample.below(None) if row != first and len(row) == sample.width]
    own = _novelty(sample, first)
    usual = max((_novelty(sample, row) for row in rows[:20]), default=0)
    if header and key(header[0]) not in _FIRST_NAMES and usual >= max(sample.width - 1, 2):
        warn(f"the first row of {sample.text.file} is taken for a header; see `header=False`")
    elif not header and own > max(usual, sample.width / 2) and sample.below(None).count(first) == 1:
        warn(f"the first row of {sample.text.file} is taken for a point; see `header=True`")
