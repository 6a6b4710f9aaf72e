"""Tables of points for the tests, and their distances by SciPy and scikit-learn."""

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

METRICS = [
    ("haversine", 2),
    *[
        (metric, width)
        for metric in ("sqeuclidean", "euclidean", "manhattan", "cosine", "correlation")
        for width in (3, 21)
    ],
]
"""With a number of features for a k-d tree, and one for products."""


def scattered(n, width, seed=0):
    """They also serve as latitudes and longitudes."""
    return np.random.default_rng(seed).uniform(-90, 90, (n, width)) * ([1] * (width - 1) + [2])


def distances(points, metric, others=None):
    others = points if others is None else others
    if metric == "haversine":
        return 6371 * haversine_distances(np.radians(points), np.radians(others))
    return cdist(points, others, "cityblock" if metric == "manhattan" else metric)


def all_pairs(points, metric="sqeuclidean"):
    """As the graphs of `tests.graphs`."""
    similarity = -distances(points, metric)
    np.fill_diagonal(similarity, -np.inf)
    return similarity


def assert_nearest(result, points, metric="sqeuclidean"):
    """Each member is at its nearest exemplar, and all figures are the true ones."""
    to_exemplars = distances(points, metric, points[result.exemplars])
    is_member = ~result.is_exemplar
    nearest = np.sort(to_exemplars[is_member], axis=1)
    np.testing.assert_array_equal(result.labels[result.exemplars], np.arange(result.clusters))
    taken = to_exemplars[is_member, result.labels[is_member]]
    np.testing.assert_allclose(taken, nearest[:, 0], atol=1e-12)
    np.testing.assert_allclose(result.similarities[is_member], -nearest[:, 0], atol=1e-12)
    np.testing.assert_allclose(result.data_similarity, -nearest[:, 0].sum(), atol=1e-9)
    if result.margins is not None:
        rival = nearest[:, 1] if result.clusters > 1 else np.inf
        np.testing.assert_allclose(result.margins[is_member], rival - nearest[:, 0], atol=1e-8)
