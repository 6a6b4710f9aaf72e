"""Clustering a graph: the package's main function."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparseap.api.workspace import Workspace
from sparseap.arrays import Array
from sparseap.engine import driver
from sparseap.engine.stopping import no_history
from sparseap.errors import ConvergenceWarning
from sparseap.io.exemplars import Given, Init, check_init, mark, parse_init
from sparseap.io.files import PathLike
from sparseap.io.graph import Graph
from sparseap.io.preferences import describe, parse_preference, preference_for
from sparseap.io.store import Store
from sparseap.options import (
    DEFAULT_MAX_ITER,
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


def cluster(
    graph: Any,
    *,
    preference: Any = None,
    n_clusters: int | None = None,
    method: Method = "max-sum",
    temperature: float | None = None,
    no_singletons: bool = False,
    damping: float | None = None,
    max_iter: int = DEFAULT_MAX_ITER,
    convergence_iter: int | None = None,
    tol: float | None = None,
    refine: Refine = "medoids",
    bound: bool = False,
    init: Any = "messages",
    restarts: int = 1,
    shakes: int | None = None,
    time_limit: float | None = None,
    record_similarity: bool = False,
    seed: int = 0,
    blocks: int | None = None,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    memory_limit: int | str | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int | None = None,
    symmetric: bool = False,
    weights: Weights = "similarity",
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

    The same graph, options and seed give the same labels with any blocks, threads or workers.
    Progress is logged to the `sparseap` logger at level INFO.

    Args:
        graph: The path or URL of a store, an edge list or a matrix; a folder, pattern or list of
            edge lists; a square array, SciPy sparse matrix or data frame; or an Arrow table or
            data frame of edges. Entry (i, k) says how well k would serve as the exemplar of i.
            An absent entry means never; a stored zero is an edge.
        preference: How much a point wants to be an exemplar; higher gives more clusters. A number,
            "median", "min", a quantile such as "q0.1", "diagonal", or one per point in id order
            (an array or a file). By default the store's own, else the median.
        n_clusters: Exactly this many clusters. If the edges allow none so small, or none is found,
            a warning says which, and the result is the smallest found.
        method: "max-sum"; or "sum-product", which is slower but also gives `probabilities` and
            `confidences`.
        temperature: For "sum-product": a clustering is as likely as exp(net similarity / this).
            By default 1, which suits similarities that are log-likelihoods.
        no_singletons: Give every exemplar a member. A warning names the points that stay alone.
        damping: The weight of the old message. By default 0.9, raised if the run oscillates.
        max_iter: The limit on iterations.
        convergence_iter: Iterations that must be stable. By default 10 / (1 - damping).
        tol: The fraction of points that may still change within them; 0 is the textbook rule.
            By default 0.001, but never more points than 1% of the exemplars.
        refine: "none"; "medoids" moves each exemplar to its cluster's best member; "search" then
            adds, drops and swaps exemplars; "exact" then finds the optimum of a small graph.
        bound: Also prove how far from the optimum the result can be, as `upper_bound` and `gap`.
        init: "messages"; or, to pass no messages, "random" (with `n_clusters`) or the ids of
            exemplars (a list or a file). Their number is kept unless a preference is given.
        restarts: Random starts, of which the best is kept.
        shakes: Tries of "search" to leave a local optimum. By default 50, or fewer on large graphs.
        time_limit: Seconds for the solver of "exact". By default 600.
        record_similarity: Put the net similarity of every iteration in `history`. This is slow.
        seed: For the noise that breaks ties.
        blocks: How many blocks to cut the graph into. By default, from its size and the threads.
        threads: For a local run. By default, one per core.
        client: A `distributed.Client`, or a scheduler's address or file, to run on a cluster.
        workdir: Where temporary files go. Workers must see it.
        memory_limit: For a local run, in bytes or as in "4GiB". By default, what the machine has.
        checkpoint: A folder or URL for checkpoints. The same call resumes from the latest.
        checkpoint_every: Iterations between checkpoints. By default they are paced by time.
        symmetric: Each edge also holds in reverse.
        weights: "similarity", "distance" (negated) or "evalue" (minus log10, at most 200).
        duplicates: For a pair with several values: "max", "min", "sum", "first" or "last".
        columns: An edge list's source, target and weight: names, or positions from 1. Without
            a weight, every weight is 1.
        input_format: What a text file holds: "edges", "abc", "blast" or "square". This and the
            arguments below are found out by default, and `read_as` tells what was found.
        encoding: Such as "cp1251".
        delimiter: One sign, "tab" or "space".
        decimal: "." or ",".
        header: Whether the first row names the columns.
        comments: Whether lines that start with # or % are comments.

    Raises:
        InputError: If the graph or an option cannot be used, or the run would not fit in memory.
        SparseapError: If the Dask scheduler is lost.

    Example:
        >>> import numpy as np
        >>> x = np.array([0, 1, 2, 10, 11, 12])
        >>> result = cluster(-np.subtract.outer(x, x) ** 2, preference=-10)
        >>> result.exemplars, result.labels, result.net_similarity
        (array([1, 4]), array([0, 0, 0, 1, 1, 1]), -24.0)
    """
    started = time.perf_counter()
    text = encoding, delimiter, decimal, header, comments
    reading = ReadOptions(*text, symmetric, weights, duplicates, columns, input_format)
    given = parse_preference(preference, encoding)
    first = parse_init(init, encoding)
    if isinstance(first, Given) and given is None and n_clusters is None:
        n_clusters = len(first.ids)
    options = Options(
        damping=damping,
        max_iter=max_iter,
        convergence_iter=convergence_iter,
        tol=tol,
        refine=refine,
        seed=seed,
        blocks=blocks,
        checkpoint_every=checkpoint_every,
        n_clusters=n_clusters,
        bound=bound,
        restarts=restarts,
        shakes=shakes,
        time_limit=time_limit,
        method=method,
        temperature=temperature,
        no_singletons=no_singletons,
        record_similarity=record_similarity,
    )
    check_init(first, options)
    with noting_warnings() as noted, Workspace(threads, client, workdir, memory_limit) as workspace:
        checkpoints = workspace.checkpoints(checkpoint, options)
        opened = workspace.open(graph, reading)
        ids = opened.ids()
        chosen = preference_for(opened, ids, given)
        start = mark(first, ids) if isinstance(first, Given) else first
        outcome = driver.run(workspace.runtime, opened, chosen, start, options, checkpoints)
    if outcome.monitor and not outcome.monitor.converged:
        warn(outcome.monitor.complaint(), ConvergenceWarning, stacklevel=2)
    run = {
        "options": _recorded(options, reading, describe(given), first),
        "warnings": noted,
        "resumed_from": checkpoints.resumed_from if checkpoints else None,
        "read_as": workspace.read_as,
    }
    return _result(opened, ids, outcome, started, run)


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
    graph: Graph, ids: Array, outcome: driver.Outcome, started: float, run: dict[str, Any]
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
        **run,
    )
