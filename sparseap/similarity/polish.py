"""Finishing a clustering of points on their features, where a neighbour graph lacks edges."""

import numpy as np

from sparseap.arrays import Float64, Int32, Int64
from sparseap.similarity import metrics
from sparseap.similarity.nearest import Finder

_ROUNDS = 100


def polish(
    places: Float64, exemplars: Int64, preference: Float64, recentre: bool
) -> tuple[Int64, Int64, Float64]:
    """The exemplars, the labels and the similarities, under the squared distance.

    Each point goes to its nearest exemplar. With `recentre`, each exemplar then moves to its
    cluster's best member, and so on in turn. No step lowers the net similarity.
    """
    everyone = np.arange(len(places))
    rounds = _ROUNDS * recentre
    for left in range(rounds, -1, -1):
        labels = Finder(places[exemplars], "sqeuclidean").nearest(places, 1)[:, 0]
        labels[exemplars] = np.arange(len(exemplars))
        if not left or np.array_equal(
            moved := _medoids(places, labels, exemplars, preference), exemplars
        ):
            break
        exemplars = moved
    similarities = metrics.similarities(places, everyone, places, exemplars[labels], "sqeuclidean")
    similarities[exemplars] = preference[exemplars]
    return exemplars, labels.astype(np.int64), similarities


def _medoids(places: Float64, labels: Int32, exemplars: Int64, preference: Float64) -> Int64:
    """Serving m points costs m times the squared distance to their mean, plus a constant."""
    everyone = np.arange(len(places))
    sizes = np.bincount(labels)
    means = np.column_stack([np.bincount(labels, column) for column in places.T]) / sizes[:, None]
    closeness = metrics.similarities(places, everyone, means, labels, "sqeuclidean")
    merit = preference + sizes[labels] * closeness
    order = np.lexsort((everyone != exemplars[labels], -merit, labels))
    return np.sort(order[np.cumsum(sizes) - sizes])
