"""Building similarities from other data. Each function writes a new store."""

from collections.abc import Sequence
from typing import Any, get_args

from threadpoolctl import threadpool_limits

from sparseap.engine import building
from sparseap.engine.memory import check_points
from sparseap.io.files import PathLike, locate
from sparseap.io.readers.points import Choice
from sparseap.options import (
    ALL_PAIRS,
    DEFAULT_NEIGHBORS,
    Metric,
    TextOptions,
    check_choice,
    check_count,
    check_seed,
)
from sparseap.progress import report
from sparseap.similarity.points import Cloud
from sparseap.stores import info
from sparseap.workspace import Workspace

__all__ = ["points"]


def points(
    table: Any,
    store: PathLike,
    *,
    metric: Metric = "sqeuclidean",
    neighbors: int | None = None,
    far: bool | None = None,
    approximate: bool = False,
    features: str | Sequence[str | int] | None = None,
    id_column: str | int | None = None,
    seed: int = 0,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    **text: Any,
) -> dict[str, Any]:
    """Link points to their nearest neighbours, or all pairs of them. Returns the store's `info`.

    A similarity is minus the distance. The store keeps the features and the metric, for `assign`.

    Args:
        table: A row for each point: a text, Parquet or .npy file, an array, or a data frame.
        metric: "sqeuclidean", "euclidean", "manhattan", "cosine", "correlation", or "haversine"
            (kilometres between latitudes and longitudes in degrees).
        neighbors: How many for each point. By default all pairs up to 5,000 points, and then 30.
        far: Also link each point to samples of farther ones, so that clusters can be of any size.
            By default, unless `neighbors` is given.
        approximate: Find the neighbours with pynndescent, for many points with many features.
        features: Columns, by name or by position from 1. By default all that hold numbers.
        id_column: By default one that looks like ids, or else rows are numbered from 0.
        **text: How a text file was saved: `encoding`, `delimiter`, `decimal`, `header` and
            `comments`, as for `cluster`.
    """
    check_choice("metric", metric, get_args(Metric))
    check_seed(seed)
    if neighbors is not None:
        check_count("neighbors", neighbors)
    location, choice = locate(store), Choice(features, id_column, metric == "haversine")
    with (
        Workspace(threads, client, workdir or location.parent.url) as workspace,
        workspace.new_store(location),
    ):
        found = workspace.read_points(table, TextOptions(**text), choice)
        n, far = len(found.ids), neighbors is None if far is None else far
        check_points(workspace.scheduler.hosts, found.features.size)
        if neighbors is None and n > ALL_PAIRS:
            neighbors = DEFAULT_NEIGHBORS
        if neighbors is not None and neighbors >= n - 1:
            neighbors = None
        report(f"Comparing {n:,} points")
        cloud = Cloud(found, metric, neighbors, far, approximate, seed)
        with threadpool_limits(1):  # The tasks are the threads.
            make_chunk = workspace.hand_over(cloud.chunk)
            building.build(
                workspace.scheduler, location, cloud.boundaries(), make_chunk, cloud.space()
            )
    links = f"{neighbors} neighbours{' and far links' * far}" if neighbors else "all pairs"
    return info(store) | {"links": links, "read_as": found.read_as}
