"""Choosing the preference for points by cross-validation (Dueck 2009, section 4.1.2)."""

import dataclasses
import functools
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from sparseap.api.sweeps import GridOptions, Sweep, spaced, sweep
from sparseap.arrays import Float64, Int64
from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.driver import plan
from sparseap.engine.labels import Labels
from sparseap.engine.preference import resolve_preference
from sparseap.engine.solution import Run, solve
from sparseap.errors import InputError
from sparseap.ingest.matrix import Matrix
from sparseap.ingest.points import open_table
from sparseap.io.features import dense
from sparseap.io.store import Store
from sparseap.options import Options, RefineOptions, Resources, TextOptions
from sparseap.progress import report
from sparseap.readers.points import in_id_order
from sparseap.readers.roles import Choice
from sparseap.readers.sources import store_at
from sparseap.runtime.context import Context
from sparseap.runtime.sizing import load_blocks
from sparseap.signatures import check_count, like, option, takes, whole

MOST_POINTS = 10_000
"""All pairs are taken."""


class CrossValidationOptions(GridOptions):
    folds: int = option(10, whole(2))
    """How many parts the points are split into."""
    seed: int = like(RefineOptions)
    threads: int | None = like(Resources)


@takes(CrossValidationOptions)
def cross_validate(points: Any, **given: Any) -> Sweep:
    """Choose the preference for points whose similarity is minus the squared distance.

    The points are split into folds, and each fold in turn is held out. The other points are
    clustered, a mixture of equal, round Gaussians is fitted to the clusters, and the fold is scored
    by how likely that mixture makes it. The preference with the highest total is the best.

    Unless they are listed, preferences over the whole range are tried first, and then half as many
    again around the best of those.

    Parameters
    ----------
    points : str, path, array-like or data frame
        At most 10,000 points: a table as for `sparseap.graph.points`, or the store made from one.

    Returns
    -------
    Sweep
        The sweep of all the points, with its `log_likelihood` and its `best` preference.

    Examples
    --------
    >>> import numpy as np
    >>> import sparseap
    >>> points = np.random.default_rng(0).normal(size=(40, 2))
    >>> points[20:] += 10
    >>> found = sparseap.cross_validate(points, preferences=[-1, -100, -10_000], folds=4)
    >>> found.best, found.clusters[1:]
    (-100.0, array([2, 1]))
    """
    options = CrossValidationOptions(**given)
    features = _as_features(points)
    check_count("folds", options.folds, 2, len(features))
    similarity = -cdist(features, features, "sqeuclidean")
    fold_of = np.random.default_rng(options.seed).permutation(len(features)) % options.folds
    run = functools.partial(
        sweep, similarity, steps=options.steps, seed=options.seed, threads=options.threads
    )
    score = functools.partial(
        _score, features, similarity, fold_of, Options(seed=options.seed), options.threads
    )

    found = score(run(preferences=options.preferences))
    if options.preferences is None and len(finer := _around_best(found, options.steps // 2)):
        found = _merged(found, score(run(preferences=finer.tolist())))
    return found


def _score(
    features: Float64,
    similarity: Float64,
    fold_of: Int64,
    options: Options,
    threads: int | None,
    whole: Sweep,
) -> Sweep:
    total = np.zeros(len(whole.preferences))
    for fold in range(folds := fold_of.max() + 1):
        report(f"Fold {fold + 1} of {folds}")
        kept = fold_of != fold
        graph = Matrix(similarity[np.ix_(kept, kept)])
        with Context(Resources(threads=threads)) as context:
            blocks = load_blocks(context.runtime, graph, None, whole_result=False)
            run = Run(blocks, options, Checkpoints(), is_trial=True)
            for index, preference in enumerate(whole.preferences.tolist()):
                solution = solve(run, resolve_preference(blocks, preference), plan(options, graph))
                total[index] += _log_likelihood(features[kept], features[~kept], solution.labels)
    if not np.isfinite(total).any():
        raise InputError("no preference tried leaves two different points in a cluster")
    return dataclasses.replace(whole, log_likelihood=total)


def _log_likelihood(fitted: Float64, held_out: Float64, found: Labels) -> float:
    exemplar = found.gather().exemplar
    _, labels, sizes = np.unique(exemplar, return_inverse=True, return_counts=True)
    means = np.add.reduceat(fitted[np.argsort(labels)], np.cumsum(sizes) - sizes) / sizes[:, None]
    variance = np.mean((fitted - means[labels]) ** 2)
    if variance == 0:
        return -np.inf
    exponents = np.log(sizes / len(fitted)) - cdist(held_out, means, "sqeuclidean") / (2 * variance)
    return float(
        logsumexp(exponents, axis=1).sum() - held_out.size / 2 * np.log(2 * np.pi * variance)
    )


def _around_best(found: Sweep, size: int) -> Float64:
    """Between the preferences on either side of it."""
    tried = found.preferences
    top = found.preference_range[1]
    place = tried.tolist().index(found.best)
    near = tried[max(0, place - 1) : place + 2]
    return np.setdiff1d(spaced(top, top - near[0], top - near[-1], size + 2), tried)


def _merged(one: Sweep, other: Sweep) -> Sweep:
    order = np.argsort(-np.append(one.preferences, other.preferences))
    columns: dict[str, Any] = {
        name: np.append(column, getattr(other, name))[order]
        for name, column in vars(one).items()
        if isinstance(column, np.ndarray)
    }
    return dataclasses.replace(one, **columns)


def _as_features(points: Any) -> Float64:
    if location := store_at(points):
        store = Store(location)
        if store.metric != "sqeuclidean":
            raise InputError(f'{location} was not made from points with `metric="sqeuclidean"`')
        features = store.features(np.ones(store.n_points, bool))
    else:
        with Context() as context, open_table(context, points, TextOptions(), Choice()) as source:
            features = in_id_order(source.whole()).features
    if features.shape[0] > MOST_POINTS:
        raise InputError(
            f"cross-validation takes at most {MOST_POINTS:,} points, not {features.shape[0]:,}: "
            "use `sparseap.sweep()`"
        )
    return dense(features).astype(np.float64)
