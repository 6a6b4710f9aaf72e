"""Clustering a graph at many preferences."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparseap.api.conditions import Conditions
from sparseap.api.sweep_result import Sweep
from sparseap.api.workspace import Workspace
from sparseap.arrays import Float64
from sparseap.descriptions import document_options
from sparseap.engine.labels import Labels
from sparseap.engine.preference import sweep as engine
from sparseap.errors import InputError
from sparseap.io.files import PathLike
from sparseap.io.preferences import Quantile, parse_preference
from sparseap.options import (
    DEFAULT_MAX_ITER,
    DEFAULT_REFINE,
    DEFAULT_SEED,
    DEFAULT_STEPS,
    DEFAULT_WEIGHTS,
    Duplicates,
    InputFormat,
    Options,
    ReadOptions,
    Refine,
    Weights,
    check_count,
)


@document_options("sweep")
def sweep(
    graph: Any,
    *,
    preferences: str | Sequence[float] | None = None,
    steps: int = DEFAULT_STEPS,
    preference: Any = None,
    network: bool = False,
    point_weights: Any = None,
    min_similarity: float | None = None,
    max_distance: float | None = None,
    keep: Any = None,
    damping: float | None = None,
    max_iter: int = DEFAULT_MAX_ITER,
    convergence_iter: int | None = None,
    tol: float | None = None,
    refine: Refine = DEFAULT_REFINE,
    shakes: int | None = None,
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
) -> Sweep:
    """Cluster a graph at many preferences, to see how the number of clusters depends on it.

    The graph is loaded once. A *plateau*, where the number of clusters holds while the preference
    moves, suggests a structure in the data (Dueck 2009, section 3.2.3).

    Parameters
    ----------
    graph : str, path, list of paths, array-like, sparse matrix or data frame
        The similarities, in any form that `cluster` takes.

    Returns
    -------
    Sweep
        The number of clusters and the net similarity at each preference. It has no labels: run
        `cluster` at the preference that you choose.

    See Also
    --------
    cross_validate : Choose the preference for points automatically.

    Examples
    --------
    >>> import numpy as np
    >>> import sparseap
    >>> x = np.array([0, 1, 2, 10, 11, 12])
    >>> similarities = -np.subtract.outer(x, x) ** 2
    >>> sparseap.sweep(similarities, preferences=[-10, -100, -1000]).clusters
    array([2, 2, 1])
    """
    if refine == "exact":
        raise InputError('a sweep cannot use `refine="exact"`: use `refine="search"`')
    options = Options(
        damping=damping,
        max_iter=max_iter,
        convergence_iter=convergence_iter,
        tol=tol,
        refine=refine,
        seed=seed,
        blocks=blocks,
        checkpoint_every=checkpoint_every,
        shakes=shakes,
    )
    read = ReadOptions.from_arguments(locals())
    conditions = Conditions.from_arguments(locals(), read)
    wanted = _wanted(preferences, steps)
    given = parse_preference(preference, read.encoding)
    if isinstance(given, float | Quantile):
        raise InputError(
            "a sweep replaces a shared `preference`: list those to try as `preferences`"
        )
    with Workspace(threads, client, workdir, memory_limit) as workspace:
        checkpoints = workspace.checkpoints(checkpoint, options)
        opened, _, base, kept = conditions.open(workspace, graph, read, options, given)
        base = 0.0 if base is None else base
        runtime = workspace.runtime
        curve = engine.run(runtime, opened, base, wanted, _sums, options, checkpoints, kept.ranks)
    shifts, clusters, converged, sums = map(np.array, zip(*curve.steps, strict=True))
    return Sweep(
        preferences=shifts,
        clusters=clusters,
        net_similarity=sums[:, 0],
        data_similarity=sums[:, 1],
        converged=converged,
        points=opened.n_points,
        preference_range=(curve.lowest, curve.highest),
        shared=curve.shared,
    )


def _wanted(preferences: str | Sequence[float] | None, steps: int) -> Float64 | int:
    check_count("steps", steps, 2)
    if preferences is None:
        return int(steps)
    try:
        values = np.array(
            preferences.split(",") if isinstance(preferences, str) else preferences, float
        )
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not values.size or not np.isfinite(values).all():
        raise InputError(
            f"`preferences` must be finite numbers, such as -10,-30, not {preferences!r}"
        )
    return np.unique(values)[::-1]


def _sums(labels: Labels) -> tuple[float, float]:
    scores = labels.scores()
    return scores.net_similarity, scores.data_similarity
