"""Clustering a graph: the package's main function."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparseap.api.request import ClusterRequest
from sparseap.api.workspace import Workspace
from sparseap.arrays import Array
from sparseap.descriptions import document_options
from sparseap.engine import driver
from sparseap.engine.stopping import no_history
from sparseap.errors import ConvergenceWarning
from sparseap.io.exemplars import Given, Init, mark
from sparseap.io.files import PathLike
from sparseap.io.graph import Graph
from sparseap.io.preferences import describe, preference_for
from sparseap.io.store import Store
from sparseap.options import (
    DEFAULT_INIT,
    DEFAULT_MAX_ITER,
    DEFAULT_METHOD,
    DEFAULT_REFINE,
    DEFAULT_RESTARTS,
    DEFAULT_SEED,
    DEFAULT_WEIGHTS,
    Duplicates,
    InputFormat,
    Method,
    Options,
    ReadOptions,
    Refine,
    Weights,
)
from sparseap.progress import noting_warnings, warn
from sparseap.result import Result


@document_options()
def cluster(
    graph: Any,
    *,
    preference: Any = None,
    n_clusters: int | None = None,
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

    The same graph, options and seed give the same labels with any blocks, threads or workers.
    Progress is logged to the ``sparseap`` logger at level INFO.

    Parameters
    ----------
    graph : str, path, list of paths, array-like, sparse matrix or data frame
        The similarities. Entry (i, k) says how well k would serve as the exemplar of i. An absent
        entry means never, and a stored zero is an edge. Give the path or URL of a store, an edge
        list or a matrix; a folder, pattern or list of edge lists; a square array, SciPy sparse
        matrix or data frame; or an Arrow table or data frame of edges.

    Returns
    -------
    Result
        Each point's cluster, each cluster's exemplar, and how the run went.

    Raises
    ------
    InputError
        If the graph or an option cannot be used, or the run would not fit in memory.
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
    return run(ClusterRequest.from_arguments(locals()))


def run(request: ClusterRequest) -> Result:
    """Do what a call of `cluster` asks."""
    started = time.perf_counter()
    options = request.options
    reading = request.reading
    given = request.preference
    first = request.init
    with noting_warnings() as noted, Workspace(**vars(request.resources)) as workspace:
        checkpoints = workspace.checkpoints(request.checkpoint, options)
        opened = workspace.open(request.graph, reading)
        ids = opened.ids()
        chosen = preference_for(opened, ids, given)
        start = mark(first, ids) if isinstance(first, Given) else first
        outcome = driver.run(workspace.runtime, opened, chosen, start, options, checkpoints)
    if outcome.monitor and not outcome.monitor.converged:
        warn(outcome.monitor.complaint(), ConvergenceWarning, stacklevel=3)
    notes = {
        "options": _recorded(options, reading, describe(given), first),
        "warnings": noted,
        "resumed_from": checkpoints.resumed_from if checkpoints else None,
        "read_as": workspace.read_as,
    }
    return _result(opened, ids, outcome, started, notes)


def _recorded(
    options: Options, reading: ReadOptions, preference: float | str | None, init: Init | Given
) -> dict[str, Any]:
    """Ready for JSON, which has no number for infinity."""
    start = init.origin if isinstance(init, Given) else init.value
    edges = {name: getattr(reading, name) for name in ("symmetric", "weights", "duplicates")}
    recorded = {"preference": preference, "init": start} | vars(options) | edges
    del recorded["blocks"], recorded["checkpoint_every"]
    plain = {name: np.asarray(value).item() for name, value in recorded.items()}
    return {name: str(v) if v in (np.inf, -np.inf) else v for name, v in plain.items()}


def _result(
    graph: Graph, ids: Array, outcome: driver.Outcome, started: float, notes: dict[str, Any]
) -> Result:
    clustering = outcome.clustering
    monitor = outcome.monitor
    exemplar, similarity, preference = clustering
    history = monitor.history() if monitor else no_history()
    features = None
    space = graph.space if graph.space and graph.space.metric else None
    if isinstance(graph, Store) and space:
        features = graph.features(clustering.is_exemplar)
    return Result(
        ids=ids,
        labels=(np.cumsum(clustering.is_exemplar) - 1)[exemplar],
        exemplars=np.flatnonzero(clustering.is_exemplar),
        similarities=similarity,
        margins=outcome.certainty.get("margin"),
        probabilities=outcome.certainty.get("probability"),
        confidences=outcome.certainty.get("confidence"),
        edges=graph.n_edges,
        preference=float(preference[0]) if np.all(preference == preference[0]) else None,
        net_similarity=clustering.net_similarity,
        data_similarity=clustering.data_similarity,
        upper_bound=outcome.upper_bound,
        iterations=len(history["iteration"]),
        converged=monitor.converged if monitor else True,
        damping=float(history["damping"][-1]) if monitor else None,
        seconds=time.perf_counter() - started,
        history=history,
        exemplar_features=features,
        metric=space.metric if space else None,
        feature_names=space.features if space else None,
        **notes,
    )
