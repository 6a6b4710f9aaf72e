"""What a sample of the points says of all pairs."""

import numpy as np

from sparseap.arrays import Int64
from sparseap.io.features import Features, Table, is_sparse
from sparseap.io.graph import QUANTILES, Space
from sparseap.options import Metric, PointOptions
from sparseap.progress import warn
from sparseap.similarity.points import metrics

_MOST_PAIRS = 1 << 19
_MOST_TERMS = 1 << 26
_FEWEST_PAIRS = 1 << 16
_JUDGED_PAIRS = 256
_FEWEST_JUDGED = 20
_NEARLY_ALL = 0.99


def describe_space(sample: Table, options: PointOptions) -> Space:
    """The median of the neighbours alone would make a preference for far too many clusters."""
    metric = options.metric
    if options.neighbors is None:
        return Space(metric, sample.names, None)
    places = metrics.place(sample.features, sample.ids, metric)
    terms = max(1, places.size // places.shape[0])
    count = min(max(_MOST_TERMS // terms, _FEWEST_PAIRS), _MOST_PAIRS)
    rows, columns = _pairs(places, count, options.seed)
    values = metrics.similarities(metrics.gaps(places, rows, places, columns, metric), metric)
    return Space(metric, sample.names, np.quantile(values, QUANTILES).tolist())


def check_scales(sample: Table, metric: Metric) -> None:
    """Warn if one feature makes nearly all of the squared distance of most pairs."""
    features = sample.features
    if metric not in metrics.AS_GIVEN or is_sparse(features) or len(features) < _FEWEST_JUDGED:
        return
    rows, columns = _pairs(features, _JUDGED_PAIRS, 0)
    squares = np.subtract(features[rows], features[columns], dtype=np.float64) ** 2
    if np.count_nonzero(squares.any(axis=0)) < 2:
        return
    squares = squares[squares.any(axis=1)]
    shares = np.median(squares / squares.sum(axis=1, keepdims=True), axis=0)
    if shares.max() < _NEARLY_ALL:
        return
    column = int(shares.argmax())
    name = sample.names[column] if len(sample.names) == len(shares) else None
    warn(
        f"the feature {name or f'{column} (counted from 0)'} decides nearly all of the distance, "
        "so the others hardly count: scale the features, or leave that one out"
    )


def _pairs(features: Features, count: int, seed: int) -> tuple[Int64, Int64]:
    """Of different points."""
    n = features.shape[0]
    random = np.random.default_rng(seed)
    rows = np.sort(random.integers(n, size=count))
    return rows, (rows + random.integers(1, n, count)) % n
