"""The sizes of the clusters, counted part by part."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Int64
from sparseap.io.runs.results import ResultPart

LARGEST = 500
"""So many clusters are remembered by number."""
CLUSTERS_PER_PASS = 1 << 25
"""Each takes five bytes. A result with more is read again for the others."""
CLUSTERS_PER_SORT = 1 << 18


class ClusterSizes(NamedTuple):
    """It is small: N points allow no more than sqrt(2N) different sizes."""

    values: Int64
    """The sizes that occur, in rising order."""
    counts: Int64
    """The clusters of each of those sizes."""
    largest: dict[int, int]
    """The size by cluster, the largest first. Of equals, the lower number is first."""

    @property
    def median(self) -> float:
        ends = np.cumsum(self.counts)
        middle = [(ends[-1] - 1) // 2, ends[-1] // 2]
        return float(self.values[np.searchsorted(ends, middle, side="right")].mean())

    @property
    def singletons(self) -> int:
        return int(self.counts[self.values == 1].sum())


class SizeCounter:
    """Each pass over the parts counts the next clusters. One with no exemplar is passed over."""

    def __init__(self) -> None:
        self.counted = 0
        """Earlier passes have counted the clusters with lower numbers."""
        self.highest = -1
        """Of the numbers."""
        self._occurrences: Counter[int] = Counter()
        self._largest: dict[int, int] = {}
        self._start_pass()

    def add(self, part: ResultPart) -> None:
        self.highest = max(self.highest, int(part.labels.max()))
        places = part.labels - self.counted
        in_pass = (places >= 0) & (places < CLUSTERS_PER_PASS)
        np.add.at(self._sizes, places[in_pass], np.uint32(1))
        self._has_exemplar[places[in_pass & part.is_exemplar]] = True

    def end_pass(self) -> None:
        in_pass = min(self.highest + 1 - self.counted, CLUSTERS_PER_PASS)
        for start in range(0, in_pass, CLUSTERS_PER_SORT):
            some = slice(start, min(start + CLUSTERS_PER_SORT, in_pass))
            self._record(self._sizes[some].astype(np.int64) * self._has_exemplar[some])
        self._start_pass()

    def sizes(self) -> ClusterSizes:
        values, counts = np.array(sorted(self._occurrences.items()), int).reshape(-1, 2).T
        return ClusterSizes(values, counts, self._largest)

    def _start_pass(self) -> None:
        """Zeros take no memory until they are written to, so few clusters cost little."""
        self._sizes = np.zeros(CLUSTERS_PER_PASS, np.uint32)
        self._has_exemplar = np.zeros(CLUSTERS_PER_PASS, bool)

    def _record(self, sizes: Int64) -> None:
        used = np.flatnonzero(sizes)
        values, counts = np.unique(sizes[used], return_counts=True)
        self._occurrences.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))
        places = used[np.argsort(-sizes[used], kind="stable")[:LARGEST]]
        rivals = self._largest | {self.counted + int(i): int(sizes[i]) for i in places}
        self._largest = dict(Counter(rivals).most_common(LARGEST))
        self.counted += len(sizes)
