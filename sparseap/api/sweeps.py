"""Clustering a graph at many preferences."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparseap.api.conditions import Conditions
from sparseap.api.sweep_result import Sweep
from sparseap.api.workspace import Workspace
from sparseap.arrays import Float64
from sparseap.engine.labels import Labels
from sparseap.engine.preference import sweep as engine
from sparseap.errors import InputError
from sparseap.io.preferences import Quantile, parse_preference
from sparseap.options import (
    PER_POINT,
    BlockOptions,
    ConstraintOptions,
    GraphOptions,
    MessageOptions,
    Options,
    ReadOptions,
    Refine,
    RefineOptions,
    Resources,
    RunOptions,
)
from sparseap.signatures import OptionGroup, like, option, takes, whole


class GridOptions(OptionGroup):
    preferences: str | Sequence[float] | None = option(None, metavar="A,B,...")
    """The preferences to try, such as -10,-30,-100. By default they are spread over the whole range
    in which the number of clusters changes."""
    steps: int = option(24, whole(2))
    """The most preferences to try, unless `preferences` lists them."""


class SweepOptions(
    GridOptions,
    GraphOptions,
    ConstraintOptions,
    RefineOptions,
    MessageOptions,
    Resources,
    BlockOptions,
):
    preference: Any = like(RunOptions, accepts=f"str, {PER_POINT}")
    """A preference for each point, to which those that are tried are added: a file, or "diagonal".
    By default the store's own, if it has any.

    It may also be an array in the order of the ids, or a mapping from ids."""
    refine: Refine = like(RefineOptions)
    """How to improve each clustering. "medoids" moves each exemplar to the best member of its
    cluster. "search" then also adds, drops and swaps exemplars."""

    def check_together(self) -> None:
        if self.refine == "exact":
            raise InputError('a sweep cannot use `refine="exact"`: use `refine="search"`')


@takes(SweepOptions)
def sweep(graph: Any, **given: Any) -> Sweep:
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
    options = SweepOptions(**given)
    solving = options.only(Options)
    read = options.only(ReadOptions)
    conditions = Conditions.from_arguments(vars(options), read)
    wanted = _wanted(options.preferences, options.steps)
    own = parse_preference(options.preference, read.encoding)
    if isinstance(own, float | Quantile):
        raise InputError(
            "a sweep replaces a shared `preference`: list those to try as `preferences`"
        )
    with Workspace(
        options.threads, options.client, options.workdir, options.memory_limit
    ) as workspace:
        checkpoints = workspace.checkpoints(options.checkpoint, solving)
        opened, _, base, kept = conditions.open(workspace, graph, read, solving, own)
        base = 0.0 if base is None else base
        runtime = workspace.runtime
        curve = engine.run(runtime, opened, base, wanted, _sums, solving, checkpoints, kept.ranks)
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
