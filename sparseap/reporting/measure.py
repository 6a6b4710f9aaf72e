"""What a page calls the figure between a member and its exemplar."""

from typing import NamedTuple

_DISTANCES = {
    "sqeuclidean": "squared distance",
    "euclidean": "distance",
    "manhattan": "Manhattan distance",
    "cosine": "cosine distance",
    "correlation": "correlation distance",
    "haversine": "distance",
}


class Measure(NamedTuple):
    name: str = "similarity"
    sign: int = 1
    """A similarity times this is the figure."""
    unit: str = ""
    """With a space ahead of it."""

    @property
    def is_distance(self) -> bool:
        return self.sign < 0


def measure_of(metric: str | None) -> Measure:
    if metric not in _DISTANCES:
        return Measure()
    return Measure(_DISTANCES[metric], -1, "\N{NO-BREAK SPACE}km" * (metric == "haversine"))
