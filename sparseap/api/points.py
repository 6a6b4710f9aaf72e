"""Clustering a table of points in one call."""

from typing import Any

from sparseap.api.request import ClusterRequest
from sparseap.api.running import in_memory
from sparseap.options import ClusterPointsOptions
from sparseap.result import Result
from sparseap.signatures import takes


@takes(ClusterPointsOptions)
def cluster_points(table: Any, **given: Any) -> Result:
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
    options = ClusterPointsOptions(**given)
    return in_memory(ClusterRequest.for_points(table, options))
