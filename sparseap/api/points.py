"""Clustering a table of points in one call."""

from collections.abc import Sequence
from typing import Any

from sparseap.api.request import ClusterRequest
from sparseap.api.running import in_memory
from sparseap.descriptions import document_options
from sparseap.io.files import PathLike
from sparseap.options import (
    DEFAULT_INIT,
    DEFAULT_MAX_ITER,
    DEFAULT_METHOD,
    DEFAULT_REFINE,
    DEFAULT_RESTARTS,
    DEFAULT_SEED,
    ClusterCount,
    Method,
    Metric,
    Refine,
)
from sparseap.result import Result


@document_options("points")
def cluster_points(
    table: Any,
    *,
    metric: Metric | None = None,
    features: str | Sequence[str | int] | None = None,
    id_column: str | int | None = None,
    preference: Any = None,
    n_clusters: ClusterCount | None = None,
    point_weights: Any = None,
    min_similarity: float | None = None,
    max_distance: float | None = None,
    keep: Any = None,
    neighbors: int | None = None,
    far: bool | None = None,
    approximate: bool | None = None,
    method: Method = DEFAULT_METHOD,
    temperature: float | None = None,
    no_singletons: bool = False,
    damping: float | None = None,
    max_iter: int = DEFAULT_MAX_ITER,
    convergence_iter: int | None = None,
    tol: float | None = None,
    refine: Refine = DEFAULT_REFINE,
    bound: bool = False,
    init: Any = DEFAULT_INIT,
    restarts: int = DEFAULT_RESTARTS,
    shakes: int | None = None,
    time_limit: float | None = None,
    record_similarity: bool = False,
    seed: int = DEFAULT_SEED,
    blocks: int | None = None,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    memory_limit: int | str | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    comments: bool | None = None,
) -> Result:
    """Cluster a table of points, and keep the order of its rows.

    This is `sparseap.graph.points` and then `cluster`, with a store that is removed afterwards. A
    similarity is minus the distance, and every point ends at its nearest exemplar.

    Parameters
    ----------
    table : str, path, array-like, sparse matrix, data frame or AnnData
        A row of features for each point. A file may be text, Parquet, .npy or SciPy's .npz. Of an
        AnnData, they are ``obsm["X_pca"]`` if it has that, and else ``X``.

    Returns
    -------
    Result
        Its arrays have an entry for each row of the table, in that order.

    See Also
    --------
    assign : Give new points to the clusters.

    Examples
    --------
    >>> import pandas as pd
    >>> import sparseap
    >>> towns = pd.DataFrame({"name": list("fedcba"), "x": [0, 1, 2, 10, 11, 12]})
    >>> result = sparseap.cluster_points(towns, n_clusters=2)
    >>> towns["cluster"] = result.labels
    >>> towns.iloc[result.exemplars]
      name   x  cluster
    1    e   1        0
    4    b  11        1
    """
    return in_memory(ClusterRequest.for_points(locals()))
