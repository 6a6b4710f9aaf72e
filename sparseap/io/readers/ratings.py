"""Rows of a user, an item and a rating. Users and items have separate ids."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparseap.errors import InputError
from sparseap.io import edges
from sparseap.io.compression import first_bytes
from sparseap.io.files import Location
from sparseap.io.ids import concatenate, distinct, id_order, integers_if_exact
from sparseap.io.readers.arrays import NPY_MAGIC, ZIP_MAGIC
from sparseap.io.readers.edge_list import EdgeList
from sparseap.io.readers.formats import open_edge_list
from sparseap.io.readers.parquet import is_parquet
from sparseap.kernels.rows import Rows
from sparseap.options import ReadOptions
from sparseap.progress import warn

_LARGEST = 1e18
"""Squared differences fit in single precision."""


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
    batches = [batch for part in found.parts for batch in part.read() if len(batch.ids)]
    if not batches:
        raise InputError(f"{found.name} has no ratings")
    names, (users, items, ratings), caveat = concatenate(batches)
    del batches
    if caveat:
        warn(caveat)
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
        found.options.duplicates,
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
    return Rated(ids if found.typed else integers_if_exact(ids), by_item, by_user)
