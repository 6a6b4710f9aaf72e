"""The histogram of the members' similarities. One pass finds its range, and the next fills it."""

from typing import NamedTuple

import numpy as np

from sparseap.io.runs.results import ResultPart

BINS = 40
SAMPLE = 1 << 18
"""Of more members, the first percentile is that of a random sample."""


class Spread(NamedTuple):
    lowest: float
    first_percentile: float
    highest: float


class SpreadFinder:
    """Each member draws a lot, and is in the sample while that lies below a share.

    The share is halved whenever the sample is too large. So the sample is the same however the
    result is cut into parts.
    """

    def __init__(self) -> None:
        self._lowest = np.inf
        self._highest = -np.inf
        self._random = np.random.default_rng(0)
        self._share = 1.0
        self._lots = np.zeros(0)
        self._sample = np.zeros(0)

    def add(self, part: ResultPart) -> None:
        values = part.member_similarities
        self._lowest = float(values.min(initial=self._lowest))
        self._highest = float(values.max(initial=self._highest))
        lots = self._random.random(len(values))
        drawn = lots < self._share
        self._lots = np.append(self._lots, lots[drawn])
        self._sample = np.append(self._sample, values[drawn])
        while len(self._sample) > SAMPLE:
            self._share /= 2
            kept = self._lots < self._share
            self._lots = self._lots[kept]
            self._sample = self._sample[kept]

    def spread(self) -> Spread | None:
        if not len(self._sample):
            return None
        with np.errstate(invalid="ignore"):  # A file that was edited may hold infinities.
            percentile = float(np.quantile(self._sample, 0.01))
        return Spread(self._lowest, percentile, self._highest)


class Histogram:
    def __init__(self, spread: Spread) -> None:
        lowest, percentile, high = spread
        self.has_strays = lowest < percentile - (high - percentile) and percentile < high
        """Then the lowest 1% go in the first bar, and do not squeeze all the rest into one."""
        self._low = percentile if self.has_strays else lowest
        margin = 0 if high - self._low > 1e-9 * abs(high) else max(abs(high) / 10, 0.5)
        self.edges = np.linspace(self._low - margin, high + margin, BINS + 1)
        self.counts = np.zeros(BINS, np.int64)

    def add(self, part: ResultPart) -> None:
        self.counts += np.histogram(np.maximum(part.member_similarities, self._low), self.edges)[0]
