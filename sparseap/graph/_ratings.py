"""Minus the mean squared difference in the ratings of two items (Dueck 2009, equation 4.2)."""

import dataclasses
import re
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse

from sparseap.arrays import Int32
from sparseap.errors import InputError
from sparseap.graph._formula import Formula, FormulaOptions, Slab, write_formula
from sparseap.ingest.inputs import files_of, is_array
from sparseap.ingest.stores import describe_store, new_store
from sparseap.io import edges
from sparseap.io.edges import check_padding, stored_entries
from sparseap.io.files import Location
from sparseap.io.ids import concatenate, distinct, id_order, integers_if_exact
from sparseap.kernels.distances import co_ratings
from sparseap.kernels.rows import Rows
from sparseap.options import (
    Columns,
    Duplicates,
    EdgeListOptions,
    PathLike,
    ReadOptions,
    TextOptions,
)
from sparseap.readers.checks import open_edge_list
from sparseap.readers.edge_list import EdgeList
from sparseap.readers.matrix_files import NPY_MAGIC, ZIP_MAGIC
from sparseap.readers.parquet import is_parquet
from sparseap.readers.text import first_bytes
from sparseap.signatures import finite, like, option, takes_two, whole

_LARGEST = 1e18
"""Squared differences fit in single precision."""


class _Stars(ReadOptions):
    roles: ClassVar = {
        "user": ["(user|customer|reviewer|rater|viewer|member)(id|name)?"],
        "item": ["(item|movie|film|product|book|business|song|title)(id)?|asin|isbn"],
        "rating": ["ratings?|stars|score|overall", ".*rating"],
    }


class RatingOptions(FormulaOptions, TextOptions):
    min_users: int = option(5, whole())
    """If fewer users than this rated both items of a pair, made-up users take the place of those
    missing, so that little evidence gives no high similarity. A pair with no user gets no edge."""
    padding: float | None = option(None, finite(0))
    """How far apart the two ratings of a made-up user are. By default half the range of the
    ratings."""
    columns: Columns | None = like(EdgeListOptions, metavar="USER,ITEM,RATING")
    """The columns that hold the user, the item and the rating: names, or positions from 1. By
    default they are found by name, or else they are the first three."""
    duplicates: Duplicates | None = like(EdgeListOptions)
    """Which rating counts when a user gave an item several. By default different ones are an
    error."""


@takes_two(RatingOptions)
def ratings(rows: Any, store: PathLike, **given: Any) -> dict[str, Any]:
    """Build a store that links items which the same users rate alike.

    A similarity is minus the mean squared difference in the ratings of the users who rated both.

    Parameters
    ----------
    rows : str, path, data frame or sparse matrix
        Rows of a user, an item and a rating. A SciPy sparse matrix has a row for each user and a
        column for each item instead.
    store : str or path
        The folder or URL of the new store.

    Returns
    -------
    dict
        What `sparseap.info` says of the store, and under ``read_as`` how the input was read.
        Under ``links`` it tells which edges were kept. It also has the ``padding`` that was used.

    Examples
    --------
    >>> import pandas as pd
    >>> import sparseap
    >>> rows = pd.DataFrame({"user": [1, 1, 2, 2], "item": list("abbc"), "rating": [5, 4, 4, 1]})
    >>> sparseap.graph.ratings(rows, "items.store", min_users=1)["edges"]
    4
    """
    options = RatingOptions(**given)
    reading = options.only(_Stars, weights="similarity")
    if scipy.sparse.issparse(rows):
        check_padding(rows)
        rows = pa.table([*stored_entries(rows)], ["user", "item", "rating"])
    elif is_array(rows):
        raise InputError("ratings must be a file, a data frame or a SciPy sparse matrix")
    with new_store(store, options) as (context, place):
        with files_of(context, rows) as (files, name):
            found = open_ratings(files, name, reading)
            items, by_item, by_user = read_ratings(found)
        formula = Ratings(by_item, by_user, options.min_users, options.padding)
        links = write_formula(context, place, formula, items, options.neighbors)
    read_as = f"{found.read_as}; items from column {found.labels[1]}"
    return describe_store(store) | links | {"padding": formula.padding, "read_as": read_as}


class Ratings(Formula):
    def __init__(self, by_item: Rows, by_user: Rows, min_users: int, padding: float | None) -> None:
        """Pairs with under `min_users` in common are made up to that by differences of `padding`.

        By default that is half the range of the ratings: the paper's 2, for one to five stars.
        """
        self._by_item = by_item
        self._by_user = by_user
        self._min_users = min_users
        self.padding = float(np.ptp(by_item.values) / 2 if padding is None else padding)
        self.n_points = len(by_item.indptr) - 1

    def slab(self, points: Int32) -> Slab:
        users, squares = co_ratings(self._by_item, self._by_user, points)
        counted = np.maximum(users, self._min_users)
        error = (squares + self.padding**2 * (counted - users)) / counted
        return Slab(np.where(users > 0, 0 - error, -np.inf).astype(np.float32))


class Rated(NamedTuple):
    items: Any
    """An Arrow array, in id order."""
    by_item: Rows
    by_user: Rows


def open_ratings(files: list[Location], name: str, options: ReadOptions) -> EdgeList:
    """MovieLens puts two colons between its fields."""
    start = first_bytes(files[0], 64)
    if re.match(rb"\d+::\d+::", start) and not (options.delimiter or options.columns):
        options = dataclasses.replace(options, delimiter=":", columns=(1, 3, 5))
    if not (is_parquet(files[0]) or start.startswith((NPY_MAGIC, ZIP_MAGIC))):
        options = dataclasses.replace(options, input_format="edges")
    found = open_edge_list(files, name, options)
    if found.declared or len(found.labels) < 3:
        raise InputError(f"{name} must have rows of a user, an item and a rating")
    return found


def read_ratings(found: EdgeList) -> Rated:
    batches = list(found.batches())
    if not batches:
        raise InputError(f"{found.name} has no ratings")
    names, (users, items, ratings) = concatenate(batches)
    del batches

    for e in np.flatnonzero(~(np.abs(ratings) < _LARGEST))[:1]:
        raise InputError(f"user {names[users[e]]} rates {names[items[e]]} as {ratings[e]}")
    if ratings.min() == ratings.max():
        raise InputError(f"all ratings in {found.name} are {ratings[0]:g}, so no two items differ")

    names, code = distinct(names)
    users = code[users]
    items = code[items]
    rated = np.flatnonzero(np.bincount(items))
    rated = rated[id_order(names.take(rated))]
    rank = np.empty(len(names), np.int32)
    rank[rated] = np.arange(len(rated))
    by_user = edges.to_matrix(
        edges.Edges(users, rank[items], ratings.astype(np.float64)),
        len(names),
        found.rules.duplicates,
        lambda user, item: f"({names[user]}, {names[rated[item]]})",
    )
    if np.diff(by_user.indptr).max() < 2:
        raise InputError(
            f"no user in {found.name} rates two items. It must have a row for each rating, with "
            "the user, the item and the rating: see `columns`"
        )
    turned = scipy.sparse.csr_array(by_user[::-1], (len(names), len(rated))).tocsc()
    by_item = Rows(turned.indptr.astype(np.int64), turned.indices.astype(np.int32), turned.data)
    ids = names.take(rated)
    return Rated(ids if found.is_typed else integers_if_exact(ids), by_item, by_user)
