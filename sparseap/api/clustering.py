"""Clustering a graph: the package's main function."""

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
    DEFAULT_WEIGHTS,
    ClusterCount,
    Duplicates,
    InputFormat,
    Method,
    Refine,
    Weights,
)
from sparseap.result import Result


@document_options()
def cluster(
    graph: Any,
    *,
    preference: Any = None,
    n_clusters: ClusterCount | None = None,
    network: bool = False,
    point_weights: Any = None,
    min_similarity: float | None = None,
    max_distance: float | None = None,
    keep: Any = None,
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
    symmetric: bool = False,
    weights: Weights = DEFAULT_WEIGHTS,
    duplicates: Duplicates | None = None,
    columns: str | Sequence[str | int] | None = None,
    input_format: InputFormat | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    comments: bool | None = None,
) -> Result:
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
    return in_memory(ClusterRequest.from_arguments(locals()))
