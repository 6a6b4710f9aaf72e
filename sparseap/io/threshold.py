"""The lowest similarity that a member may have to its exemplar."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sparseap.errors import InputError
from sparseap.io.edges import to_similarities
from sparseap.options import check_number


class Threshold(NamedTuple):
    similarity: float
    negates_distance: bool
    """Whether that takes for granted that each similarity is minus a distance."""

    def check(self, highest: float) -> None:
        """Given the highest similarity that there is. All would pass if they were no distances."""
        if self.negates_distance and highest > 0:
            raise InputError(
                f"`max_distance` takes each similarity for minus a distance, but one is "
                f'{highest:.6g}: use `min_similarity`, or read the input with `weights="distance"`'
            )


def threshold_of(options: Mapping[str, Any]) -> Threshold | None:
    """From the arguments of a call, or the options of a result. An e-value counts as a distance."""
    similarity = options.get("min_similarity")
    distance = options.get("max_distance")
    if similarity is not None and distance is not None:
        raise InputError("give `min_similarity` or `max_distance`, not both")
    if similarity is not None:
        check_number("min_similarity", similarity)
        return Threshold(float(similarity), False)
    if distance is None:
        return None
    check_number("max_distance", distance, 0)
    if options.get("weights") == "evalue":
        return Threshold(float(to_similarities(np.array([float(distance)]), "evalue")[0]), False)
    return Threshold(0 - float(distance), True)
