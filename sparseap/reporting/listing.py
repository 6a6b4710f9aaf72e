"""The largest clusters, as rows of a table whose size is bounded whatever the result's."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Int64
from sparseap.io.ids import TEXT
from sparseap.io.runs.results import ResultPart

STRAYS = 3
_LONGEST_ID = 160
_ALL_POINTS = 5000
_ALL_SIGNS = 150_000
"""Up to so many points, and so many signs in their ids, every member is listed."""


class Row(NamedTuple):
    cluster: int
    size: int
    exemplar: str
    mean: float | None
    """Of its members' similarities."""
    members: list[tuple[str, float]]
    """Ids and similarities, the least typical first: all of them, or `STRAYS`."""


class Listing:
    """Gathers the rows part by part, for the clusters whose `sizes` are given, in their order."""

    def __init__(self, sizes: dict[int, int], points: int) -> None:
        self._sizes = sizes
        self._clusters = np.array(sorted(sizes))
        self._exemplars: dict[int, str] = {}
        self._sums = np.zeros(len(sizes))
        # A member above its cluster's ceiling cannot be listed, and need not be sorted.
        self._ceilings = np.full(len(sizes), np.inf)
        self._signs = 0
        self._in_full = points <= _ALL_POINTS
        # The members to list so far, by cluster and then the least typical first.
        self._labels = np.zeros(0, np.int64)
        self._similarities = np.zeros(0)
        self._ids = pa.array([], TEXT)

    def add(self, part: ResultPart) -> None:
        if self._in_full:
            self._signs += sum(len(shown(each)) for each in part.ids.to_pylist())
            self._in_full = self._signs <= _ALL_SIGNS
        places = np.searchsorted(self._clusters, part.labels)
        is_listed = self._clusters.take(places, mode="clip") == part.labels
        for point in np.flatnonzero(is_listed & part.is_exemplar):
            self._exemplars[int(part.labels[point])] = shown(part.ids[point].as_py())
        members = np.flatnonzero(is_listed & ~part.is_exemplar)
        similarities = part.similarities[members]
        self._sums += np.bincount(places[members], similarities, len(self._sums))
        self._keep_least_typical(part, members[similarities <= self._ceilings[places[members]]])

    def rows(self) -> list[Row]:
        sums = dict(zip(self._clusters.tolist(), self._sums.tolist(), strict=True))
        rows = []
        for cluster, size in self._sizes.items():
            mine = np.flatnonzero(self._labels == cluster)
            members = [(shown(self._ids[i].as_py()), float(self._similarities[i])) for i in mine]
            mean = sums[cluster] / (size - 1) if size > 1 else None
            rows.append(Row(cluster, size, self._exemplars[cluster], mean, members))
        return rows

    def _keep_least_typical(self, part: ResultPart, members: Int64) -> None:
        """The sort is stable, so of equals the earlier point stays."""
        labels = np.append(self._labels, part.labels[members])
        similarities = np.append(self._similarities, part.similarities[members])
        ids = pa.concat_arrays([self._ids, part.ids.take(members).cast(TEXT)])
        order = np.lexsort((similarities, labels))
        if not self._in_full:
            ranks = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
            last = order[ranks == STRAYS - 1]
            self._ceilings[np.searchsorted(self._clusters, labels[last])] = similarities[last]
            order = order[ranks < STRAYS]
        self._labels = labels[order]
        self._similarities = similarities[order]
        self._ids = ids.take(order)


def shown(name: object) -> str:
    """Signs that cannot be seen, or that would turn the text around, appear as escapes."""
    head = str(name)[: _LONGEST_ID + 1]
    text = "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in head)
    return text if len(text) <= _LONGEST_ID else f"{text[: _LONGEST_ID - 1]}\N{HORIZONTAL ELLIPSIS}"
