"""Clustering a graph: the package's main function."""

from typing import Any

from sparseap.api.request import ClusterRequest
from sparseap.api.running import in_memory
from sparseap.options import ClusterOptions
from sparseap.result import Result
from sparseap.signatures import takes


@takes(ClusterOptions)
def cluster(graph: Any, **given: Any) -> Result:
    """Cluster a graph by affinity propagation.

    Affinity propagation chooses some of the points as *exemplars*, and gives every other point to
    the exemplar that it is most similar to. It looks for the highest *net similarity*: the sum of
    the similarities of those points to their exemplars, plus the *preference* of each exemplar. So
    the preference decides how many clusters there are. The search passes messages along the edges
    until the exemplars stop changing.

    The same graph, options and seed give the same labels with any blocks, threads or workers,
    unless a `time_limit` ends the work. The ``sparseap`` logger reports progress at level INFO.

    Parameters
    ----------
    graph : str, path, list of paths, array-like, sparse matrix or data frame
        The similarities. Entry (i, k) says how well k would serve as the exemplar of i. An absent
        entry means never, and a stored zero is an edge. Give the path or URL of a store, an edge
        list or a matrix; a folder, pattern or list of edge lists; a square array, SciPy sparse
        matrix or data frame; or an Arrow table or data frame of edges. It may also be a networkx or
        igraph graph, an AnnData with ``obsp["connectivities"]``, or a pair of arrays with each
        point's neighbours and their weights, in which a neighbour of -1 is padding.

    Returns
    -------
    Result
        Each point's cluster, each cluster's exemplar, and how the run went.

    Raises
    ------
    InputError
        If the graph or an option cannot be used, or the run fits neither in memory nor on disk.
    ConstraintError
        If `n_clusters` or `no_singletons` cannot be met. Its ``result`` is the nearest answer.
    SparseapError
        If the Dask scheduler is lost.

    Warns
    -----
    ConvergenceWarning
        If the exemplars were still changing at the last iteration.

    See Also
    --------
    sweep : Cluster at many preferences, to choose one.
    submit : Cluster as a job that outlives this program.

    Examples
    --------
    Six points on a line, whose similarity is minus the squared distance:

    >>> import numpy as np
    >>> import sparseap
    >>> x = np.array([0, 1, 2, 10, 11, 12])
    >>> similarities = -np.subtract.outer(x, x) ** 2
    >>> result = sparseap.cluster(similarities, preference=-10)
    >>> result.exemplars, result.labels, result.net_similarity
    (array([1, 4]), array([0, 0, 0, 1, 1, 1]), -24.0)
    """
    options = ClusterOptions(**given)
    return in_memory(ClusterRequest.for_graph(graph, options))
