"""The builders whose input is read as an edge list."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import pyarrow as pa
import scipy.sparse

from sparseap.api.workspace import is_array
from sparseap.errors import InputError
from sparseap.graph._new_store import NewStore
from sparseap.io.files import PathLike
from sparseap.io.ids import to_arrow
from sparseap.io.readers.edge_list import EdgeList
from sparseap.io.readers.ratings import open_ratings, read_ratings
from sparseap.io.sparse import check_padding, stored_entries
from sparseap.options import Duplicates, ReadOptions, TextOptions, check_count, check_number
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


def routes(
    legs: Any,
    store: PathLike,
    *,
    stopover: float = 0.0,
    cutoff: float | None = None,
    max_stops: int | None = None,
    symmetric: bool = False,
    neighbors: int | None = None,
    columns: str | Sequence[str | int] | None = None,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    **text: Any,
) -> dict[str, Any]:
    """Link places by minus the shortest travel time, so that exemplars are hubs.

    Args:
        legs: Rows of an origin, a destination and a time, or a matrix of times, as for `cluster`.
            Of repeated legs the quickest counts. Without times, each leg takes 1.
        stopover: The delay at each stop between two legs.
        cutoff: Longer journeys get no edge.
        max_stops: The most stops on a journey.
        symmetric: Each leg also runs in reverse.
        neighbors: As for `categories`.
    """
    check_number("stopover", stopover, 0)
    check_number("cutoff", cutoff or 0, 0)
    check_count("max_stops", max_stops or 0, 0)
    options = _Legs(
        **vars(TextOptions(**text)), symmetric=symmetric, weights="distance", columns=columns
    )
    with NewStore(store, neighbors, threads, client, workdir) as new:
        graph = new.open(legs, options, _quickest)
        formula = Routes(graph, stopover, cutoff, max_stops)
        new.apply(formula, to_arrow(graph.ids()), read_as=new.read_as)
    return new.summary()


def ratings(
    rows: Any,
    store: PathLike,
    *,
    min_users: int = 5,
    padding: float | None = None,
    neighbors: int | None = None,
    columns: str | Sequence[str | int] | None = None,
    duplicates: Duplicates | None = None,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    **text: Any,
) -> dict[str, Any]:
    """Link items by minus the mean squared difference in the ratings of users who rated both.

    Args:
        rows: A user, an item and a rating on each, in a file or a data frame; or a SciPy sparse
            matrix with a row for each user and a column for each item.
        min_users: A pair with fewer in common is made up to so many. One with none gets no edge.
        padding: The difference in the ratings that make it up. By default half their range.
        neighbors: As for `categories`.
        duplicates: Which counts where a user gives an item several ratings.
    """
    check_count("min_users", min_users)
    check_number("padding", padding or 0, 0)
    options = _Stars(**vars(TextOptions(**text)), columns=columns, duplicates=duplicates)
    if scipy.sparse.issparse(rows):
        check_padding(rows)
        rows = pa.table([*stored_entries(rows)], ["user", "item", "rating"])
    elif is_array(rows):
        raise InputError("ratings must be a file, a data frame or a SciPy sparse matrix")
    with NewStore(store, neighbors, threads, client, workdir) as new:
        with new.files(rows) as (files, name):
            found = open_ratings(files, name, options)
            items, by_item, by_user = read_ratings(found)
        formula = Ratings(by_item, by_user, min_users, padding)
        read_as = f"{found.read_as}; items from column {found.labels[1]}"
        new.apply(formula, items, padding=formula.padding, read_as=read_as)
    return new.summary()


def _quickest(found: EdgeList) -> EdgeList:
    return found._replace(options=dataclasses.replace(found.options, duplicates="max"))
