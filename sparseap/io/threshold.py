"""The lowest similarity that a member may have to its exemplar, and whether it fits the input."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sparseap.arrays import Bool, Floats
from sparseap.errors import InputError
from sparseap.io.edges import to_similarities
from sparseap.options import LimitOptions, Metric, Weights

_ANGULAR = "cosine", "correlation"
_FARTHEST = {"cosine": 2, "correlation": 2, "haversine": 20_038}
"""No two points are further apart. The last is half the equator, in kilometres."""


class Threshold(NamedTuple):
    value: float
    kind: Weights = "similarity"

    def similarity(self, precision: Any = np.float64) -> float:
        """It is converted just as the input was, so that a number which equals it passes."""
        with np.errstate(over="ignore"):
            return float(to_similarities(np.array([self.value], precision), self.kind)[0])

    def passes(self, similarities: Floats) -> Bool:
        return similarities >= self.similarity(similarities.dtype)


class Limit(NamedTuple):
    """A threshold as it was given. What it means depends on the input."""

    option: str
    value: float

    @property
    def is_distance(self) -> bool:
        return self.option == "max_distance"

    def on_edges(self, weights: Weights) -> Threshold:
        """An e-value counts as a distance."""
        if not self.is_distance:
            return Threshold(self.value)
        return Threshold(self.value, "evalue" if weights == "evalue" else "distance")

    def on_points(self, metric: Metric) -> float:
        """The distance. A negative `min_similarity` is minus that, whatever the metric."""
        if self.is_distance:
            return self.value
        return 1 - self.value if metric in _ANGULAR and self.value >= 0 else -self.value

    def check_metric(self, metric: Metric, is_chosen: bool) -> None:
        """`is_chosen` says that the metric was named together with this limit."""
        value = self.value
        if not self.is_distance and metric in _ANGULAR and not 0 <= value <= 1:
            self._refuse(
                f"must be a {metric} from 0 to 1. For a distance, which is 1 less the {metric}, "
                "give `max_distance`"
            )
        if not self.is_distance and metric not in _ANGULAR and value > 0:
            self._refuse(
                "is out of reach, as a similarity is minus a distance: give `max_distance`"
            )
        if self.is_distance and value > _FARTHEST.get(metric, np.inf):
            unit = " km" * (metric == "haversine")
            self._refuse(
                f"is in another unit: no {metric} distance is above {_FARTHEST[metric]:,}{unit}"
            )
        if self.is_distance and metric == "sqeuclidean" and not is_chosen and value not in (0, 1):
            self._refuse(
                "may be a distance or its square, as the metric is sqeuclidean. For a distance, "
                'link the points with `metric="euclidean"` or give '
                f"`min_similarity={-(value**2):.15g}`. For a square, "
                f"give `min_similarity={-value:.15g}`"
            )

    def check_edges(self, weights: Weights, smallest: float, lowest: float, highest: float) -> None:
        """Given the range of all similarities, and the `smallest` that is above zero."""
        value = self.value
        if self.is_distance and weights != "evalue" and highest > 0:
            raise InputError(
                f"`max_distance` takes each similarity for minus a distance, but one is "
                f'{highest:.6g}: use `min_similarity`, or read the input with `weights="distance"`'
            )
        if self.is_distance and weights != "evalue" and -1 <= lowest < 0 and 1 < value < 100:
            self._refuse(f"is in another unit: no distance is above {-lowest:.6g}. Give a fraction")
        if self.is_distance:
            return
        if weights == "evalue" and 0 < value < 1:
            self._refuse("applies to minus the logarithm: for an e-value, give `max_distance`")
        if value > 0 >= highest and lowest < 0:
            self._refuse("is out of reach, as no similarity is above 0: give `max_distance`")
        if 0 < highest <= 1 < value:
            self._refuse(
                f"is in another unit: no similarity is above {highest:.6g}. Give a fraction"
            )
        if 0 < value < 1 < smallest and highest > 10:
            self._refuse(
                f"is in another unit: the similarities go from {smallest:.6g} to {highest:.6g}. "
                "Give it in theirs"
            )

    def _refuse(self, complaint: str) -> None:
        raise InputError(f"`{self.option}={self.value:.15g}` {complaint}")


def limit_of(options: Mapping[str, Any]) -> Limit | None:
    """From the options of a call, or those of a result."""
    given = (name for name in LimitOptions.options if options.get(name) is not None)
    return next((Limit(name, float(options[name])) for name in given), None)


def value_range(similarities: Floats) -> tuple[float, float, float]:
    """The last three arguments of `Limit.check_edges`."""
    smallest = similarities.min(initial=np.inf, where=similarities > 0)
    lowest = similarities.min(initial=np.inf)
    return float(smallest), float(lowest), float(similarities.max(initial=-np.inf))
