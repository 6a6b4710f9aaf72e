"""The builders whose input is read as an edge list."""

import dataclasses
from typing import Any, ClassVar

import pyarrow as pa
import scipy.sparse

from sparseap.api.workspace import is_array, is_matrix
from sparseap.errors import InputError
from sparseap.graph._new_store import FormulaOptions, NewStore
from sparseap.io.ids import to_arrow
from sparseap.io.readers.edge_list import EdgeList
from sparseap.io.readers.ratings import open_ratings, read_ratings
from sparseap.io.sparse import check_padding, stored_entries
from sparseap.options import (
    Columns,
    Duplicates,
    EdgeListOptions,
    InputFormat,
    PathLike,
    ReadOptions,
    TextOptions,
)
from sparseap.signatures import finite, like, option, takes_two, whole
from sparseap.similarity.ratings import Ratings
from sparseap.similarity.routes import Routes


class _Legs(ReadOptions):
    roles: ClassVar = {
        "origin": ["origin|source|src|from", "(origin|source|from).*"],
        "destination": ["destination|dest|dst|target|to", "(dest|target).*|to(id|airport|city)"],
        "time": [
            "(travel|flight|air|elapsed)time.*|.*duration.*",
            "(time)?(minutes|mins?|hours|seconds)|time",
            "weight|cost",
        ],
    }


class _Stars(ReadOptions):
    roles: ClassVar = {
        "user": ["(user|customer|reviewer|rater|viewer|member)(id|name)?"],
        "item": ["(item|movie|film|product|book|business|song|title)(id)?|asin|isbn"],
        "rating": ["ratings?|stars|score|overall", ".*rating"],
    }


class RouteOptions(FormulaOptions, TextOptions):
    stopover: float = option(0.0, finite(0))
    """The delay at each stop between two legs, in the units of their times."""
    cutoff: float | None = option(None, finite(0))
    """Give no edge to a journey that takes longer than this."""
    max_stops: int | None = option(None, whole(0))
    """The most stops on a journey. By default there is no limit."""
    symmetric: bool = False
    """Each leg also runs in reverse."""
    columns: Columns | None = like(EdgeListOptions, metavar="ORIGIN,DESTINATION[,TIME]")
    """The columns that hold the origin, the destination and the time: names, or positions from 1.
    By default they are found by name, or else they are the first three."""
    input_format: InputFormat | None = like(EdgeListOptions)


@takes_two(RouteOptions)
def routes(legs: Any, store: PathLike, **given: Any) -> dict[str, Any]:
    """Build a store that links places by minus the shortest travel time between them.

    Its exemplars are hubs: places that the others reach quickly.

    Parameters
    ----------
    legs : str, path, array-like, sparse matrix or data frame
        Rows of an origin, a destination and a time, or a square matrix of times. Of repeated legs
        the quickest counts. Without times, each leg takes 1.
    store : str or path
        The folder or URL of the new store.

    Returns
    -------
    dict
        What `sparseap.info` says of the store, and under ``read_as`` how the input was read.
        Under ``links`` it tells which edges were kept.

    Examples
    --------
    >>> import pandas as pd
    >>> import sparseap
    >>> legs = pd.DataFrame({"from": ["Oslo", "Rome"], "to": ["Bonn", "Bonn"], "hours": [2, 3]})
    >>> _ = sparseap.graph.routes(legs, "routes.store", symmetric=True)
    >>> result = sparseap.cluster("routes.store", n_clusters=1)
    >>> result.ids[result.exemplars].tolist()
    ['Bonn']
    """
    options = RouteOptions(**given)
    reading = options.only(_Legs, weights="distance")
    if is_matrix(legs):  # It passes through no reader, whose findings `_quickest` would change.
        reading = dataclasses.replace(reading, duplicates="best")
    with NewStore(store, options) as new:
        graph = new.open(legs, reading, _quickest)
        formula = Routes(graph, options.stopover, options.cutoff, options.max_stops)
        new.apply(formula, to_arrow(graph.ids()), read_as=new.read_as)
    return new.summary()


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
    reading = options.only(_Stars)
    if scipy.sparse.issparse(rows):
        check_padding(rows)
        rows = pa.table([*stored_entries(rows)], ["user", "item", "rating"])
    elif is_array(rows):
        raise InputError("ratings must be a file, a data frame or a SciPy sparse matrix")
    with NewStore(store, options) as new:
        with new.files(rows) as (files, name):
            found = open_ratings(files, name, reading)
            items, by_item, by_user = read_ratings(found)
        formula = Ratings(by_item, by_user, options.min_users, options.padding)
        read_as = f"{found.read_as}; items from column {found.labels[1]}"
        new.apply(formula, items, padding=formula.padding, read_as=read_as)
    return new.summary()


def _quickest(found: EdgeList) -> EdgeList:
    return found._replace(options=dataclasses.replace(found.options, duplicates="best"))
