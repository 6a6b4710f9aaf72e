"""The builders whose input is read as an edge list."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import pyarrow as pa
import scipy.sparse

from sparseap.api.workspace import is_array, is_matrix
from sparseap.descriptions import document_options
from sparseap.errors import InputError
from sparseap.graph._new_store import NewStore
from sparseap.io.files import PathLike
from sparseap.io.ids import to_arrow
from sparseap.io.readers.edge_list import EdgeList
from sparseap.io.readers.ratings import open_ratings, read_ratings
from sparseap.io.sparse import check_padding, stored_entries
from sparseap.options import (
    MIN_USERS,
    STOPOVER,
    Duplicates,
    InputFormat,
    ReadOptions,
    TextOptions,
    check_count,
    check_number,
)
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


@document_options("routes")
def routes(
    legs: Any,
    store: PathLike,
    *,
    stopover: float = STOPOVER,
    cutoff: float | None = None,
    max_stops: int | None = None,
    symmetric: bool = False,
    neighbors: int | None = None,
    columns: str | Sequence[str | int] | None = None,
    input_format: InputFormat | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    comments: bool | None = None,
) -> dict[str, Any]:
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
    check_number("stopover", stopover, 0)
    check_number("cutoff", cutoff or 0, 0)
    check_count("max_stops", max_stops or 0, 0)
    text = TextOptions(encoding, delimiter, decimal, header, comments)
    options = _Legs(
        **vars(text),
        symmetric=symmetric,
        weights="distance",
        columns=columns,
        input_format=input_format,
    )
    if is_matrix(legs):  # It passes through no reader, whose findings `_quickest` would change.
        options = dataclasses.replace(options, duplicates="best")
    with NewStore(store, overwrite, neighbors, threads, client, workdir) as new:
        graph = new.open(legs, options, _quickest)
        formula = Routes(graph, stopover, cutoff, max_stops)
        new.apply(formula, to_arrow(graph.ids()), read_as=new.read_as)
    return new.summary()


@document_options("ratings")
def ratings(
    rows: Any,
    store: PathLike,
    *,
    min_users: int = MIN_USERS,
    padding: float | None = None,
    neighbors: int | None = None,
    columns: str | Sequence[str | int] | None = None,
    duplicates: Duplicates | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    comments: bool | None = None,
) -> dict[str, Any]:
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
    check_count("min_users", min_users)
    check_number("padding", padding or 0, 0)
    text = TextOptions(encoding, delimiter, decimal, header, comments)
    options = _Stars(**vars(text), columns=columns, duplicates=duplicates)
    if scipy.sparse.issparse(rows):
        check_padding(rows)
        rows = pa.table([*stored_entries(rows)], ["user", "item", "rating"])
    elif is_array(rows):
        raise InputError("ratings must be a file, a data frame or a SciPy sparse matrix")
    with NewStore(store, overwrite, neighbors, threads, client, workdir) as new:
        with new.files(rows) as (files, name):
            found = open_ratings(files, name, options)
            items, by_item, by_user = read_ratings(found)
        formula = Ratings(by_item, by_user, min_users, padding)
        read_as = f"{found.read_as}; items from column {found.labels[1]}"
        new.apply(formula, items, padding=formula.padding, read_as=read_as)
    return new.summary()


def _quickest(found: EdgeList) -> EdgeList:
    return found._replace(options=dataclasses.replace(found.options, duplicates="best"))
