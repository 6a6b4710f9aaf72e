"""The number of attributes in which two rows agree (Dueck 2009, equation 4.1)."""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array, Int32
from sparseap.errors import InputError
from sparseap.graph._formula import Formula, FormulaOptions, Slab, write_formula
from sparseap.ingest.inputs import files_of, is_array
from sparseap.ingest.stores import describe_store, new_store
from sparseap.io.features import PointTable
from sparseap.io.ids import TEXT
from sparseap.options import Columns, PathLike, TableOptions, TextOptions
from sparseap.readers.points import array_columns, as_category, in_id_order, open_points
from sparseap.readers.roles import Choice
from sparseap.signatures import like, takes_two


class CategoryOptions(FormulaOptions, TableOptions):
    features: Columns | None = like(TableOptions)
    """The columns that hold the attributes: names, or positions from 1 such as 2-5. By default all
    but the ids."""


@takes_two(CategoryOptions)
def categories(table: Any, store: PathLike, **given: Any) -> dict[str, Any]:
    """Build a store that links rows by the number of attributes in which they agree.

    A missing attribute, such as an empty cell, ? or NA, agrees with nothing. Case does not count in
    words, but it does in codes of one or two letters and in genotypes such as AaBb.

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
    choice = Choice(options.features, options.id_column, has_categories=True)
    with new_store(store, options) as (context, place):
        if is_array(table):
            text.refuse_text_options("an array")
            found = cells_of_array(table, "the array", choice)
        else:
            with files_of(context, table) as (files, name):
                found = in_id_order(open_points(files, name, text, choice).whole())
        formula = Categories(found.features)
        links = write_formula(context, place, formula, found.ids, options.neighbors, found.rows)
    return describe_store(store) | links | {"read_as": found.read_as}


class Categories(Formula):
    def __init__(self, cells: Array) -> None:
        """(points, attributes) of strings. None is missing, and agrees with nothing."""
        coded = [_in_one_case(pa.array(column, TEXT)).dictionary_encode() for column in cells.T]
        self._codes = np.array([each.indices.fill_null(-1).to_numpy() for each in coded])
        self.n_points = len(cells)

    def slab(self, points: Int32) -> Slab:
        matches = np.zeros((len(points), self.n_points), np.min_scalar_type(len(self._codes)))
        for codes in self._codes:
            matches += np.where(codes[points] < 0, -2, codes[points])[:, None] == codes
        return Slab(matches.astype(np.float32))


def cells_of_array(rows: Any, name: str, choice: Choice) -> PointTable:
    array = np.asarray(rows, object)
    if array.ndim != 2 or not array.size:
        raise InputError(f"{name} must have rows of one length, not the shape {array.shape}")
    cells = np.vectorize(as_category, [object])(array_columns(array, name, choice))
    return PointTable(pa.array(np.arange(len(cells))), cells, [], "an array; ids from 0")


def _in_one_case(cells: Any) -> Any:
    coded = cells.dictionary_encode()
    is_word = re.compile(r"(?i)(?!((.)\2)+$).*[^\W\d]{3}").match
    spellings = [x.casefold() if is_word(x) else x for x in coded.dictionary.to_pylist()]
    return pa.array(spellings, TEXT).take(coded.indices)
