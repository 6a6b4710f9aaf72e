"""All that is shown of a result, from a few passes over its table in bounded memory."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Array, Bool, Float64, Int64, count
from sparseap.errors import InputError
from sparseap.io.graph import MAX_POINTS
from sparseap.io.ids import TEXT
from sparseap.io.output import ResultTable, check_whole, history_of, is_exemplar, missing_exemplar
from sparseap.readers import results

LARGEST = 500
"""So many clusters are remembered by number."""
CLUSTERS_PER_PASS = 1 << 25
"""Each takes five bytes. A result with more is read again for the others."""
CLUSTERS_PER_SORT = 1 << 18

BINS = 40
SAMPLE = 1 << 18
"""Of more members, the first percentile is that of a random sample."""

_DISTANCES = {
    "sqeuclidean": "squared distance",
    "euclidean": "distance",
    "manhattan": "Manhattan distance",
    "cosine": "cosine distance",
    "correlation": "correlation distance",
    "haversine": "distance",
    "jaccard": "Jaccard distance",
    "tanimoto": "Tanimoto distance",
    "hamming": "Hamming distance",
}

STRAYS = 3
_LONGEST_ID = 160
_ALL_POINTS = 5000
_ALL_SIGNS = 150_000
"""Up to so many points, and so many signs in their ids, every member is listed."""


class Part(NamedTuple):
    """Some consecutive points of a result: at least one."""

    ids: Any
    """An Arrow array."""
    labels: Int64
    similarities: Float64
    is_exemplar: Bool
    weights: Float64 | None = None
    loads: Float64 | None = None
    capacities: Float64 | None = None

    @property
    def member_similarities(self) -> Float64:
        return self.similarities[~self.is_exemplar]


def parts_of(table: ResultTable) -> Iterator[Part]:
    for page in table.pages():
        for rows in pa.table(page).to_batches(results.BATCH_ROWS):
            labels, similarities = rows["cluster"].to_numpy(), rows["similarity"].to_numpy()
            optional = (
                rows[name].to_numpy() if name in rows.column_names else None
                for name in ("point_weight", "load", "capacity")
            )
            yield Part(rows["id"], labels, similarities, is_exemplar(rows), *optional)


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

    def add(self, part: Part) -> None:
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

    def add(self, part: Part) -> None:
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

    def add(self, part: Part) -> None:
        self.counts += np.histogram(np.maximum(part.member_similarities, self._low), self.edges)[0]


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


def weighted_terms(part: Part, measure: Measure) -> tuple[Float64, Float64, Float64]:
    """Each point's weight, what it counts in a mean, and its similarity times that.

    A mean is of the members. But those who live at a depot count among those whom it serves.
    """
    weights = np.ones(len(part.labels)) if part.weights is None else part.weights
    counts_all = measure.is_distance and part.weights is not None
    counted = weights * (~part.is_exemplar | counts_all)
    return weights, counted, counted * np.where(part.is_exemplar, 0, part.similarities)


class Row(NamedTuple):
    cluster: int
    size: int
    exemplar: str
    mean: float | None
    """Of its members' similarities. See `weighted_terms`."""
    members: list[tuple[str, float]]
    """Ids and similarities, the least typical first: all of them, or `STRAYS`."""

    weight: float
    load: tuple[float, float] | None
    """With its capacity."""


class Listing:
    """Gathers the rows part by part, for the clusters whose `sizes` are given, in their order."""

    def __init__(self, sizes: dict[int, int], points: int, measure: Measure) -> None:
        self._measure = measure
        self._sizes = sizes
        self._clusters = np.array(sorted(sizes))
        self._exemplars: dict[int, str] = {}
        self._loads: dict[int, tuple[float, float]] = {}
        self._sums = np.zeros((3, len(sizes)))  # Of the `weighted_terms`.
        # A member above its cluster's ceiling cannot be listed, and need not be sorted.
        self._ceilings = np.full(len(sizes), np.inf)
        self._signs = 0
        self._in_full = points <= _ALL_POINTS
        # The members to list so far, by cluster and then the least typical first.
        self._labels = np.zeros(0, np.int64)
        self._similarities = np.zeros(0)
        self._ids = pa.array([], TEXT)

    def add(self, part: Part) -> None:
        if self._in_full:
            self._signs += sum(len(shown(each)) for each in part.ids.to_pylist())
            self._in_full = self._signs <= _ALL_SIGNS
        places = np.searchsorted(self._clusters, part.labels)
        is_listed = self._clusters.take(places, mode="clip") == part.labels
        for point in np.flatnonzero(is_listed & part.is_exemplar):
            self._exemplars[int(part.labels[point])] = shown(part.ids[point].as_py())
            if part.loads is not None and part.capacities is not None:
                self._loads[int(part.labels[point])] = part.loads[point], part.capacities[point]
        members = np.flatnonzero(is_listed & ~part.is_exemplar)
        similarities = part.similarities[members]
        for sums, terms in zip(self._sums, weighted_terms(part, self._measure), strict=True):
            sums += np.bincount(places[is_listed], terms[is_listed], len(sums))
        self._keep_least_typical(part, members[similarities <= self._ceilings[places[members]]])

    def rows(self) -> list[Row]:
        sums = dict(zip(self._clusters.tolist(), self._sums.T.tolist(), strict=True))
        rows = []
        for cluster, size in self._sizes.items():
            mine = np.flatnonzero(self._labels == cluster)
            members = [(shown(self._ids[i].as_py()), float(self._similarities[i])) for i in mine]
            weight, counted, total = sums[cluster]
            mean = total / counted if counted else None
            exemplar, load = self._exemplars[cluster], self._loads.get(cluster)
            rows.append(Row(cluster, size, exemplar, mean, members, weight, load))
        return rows

    def _keep_least_typical(self, part: Part, members: Int64) -> None:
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


def with_names(parts: Iterable[Part], names: Any, points: int) -> Iterator[Part]:
    if len(names) != points:
        raise InputError(f"there are {len(names):,} `names` for {points:,} points")
    done = 0
    for part in parts:
        ids = part.ids.cast(TEXT)
        own = names[done : done + len(ids)]
        both = pc.binary_join_element_wise(own, ids, pa.scalar(" #", TEXT))
        is_named = pc.and_(pc.not_equal(own, ids), pc.not_equal(own, "")).fill_null(False)
        yield part._replace(ids=pc.if_else(is_named, both, ids))
        done += len(ids)


class Statistics(NamedTuple):
    summary: dict[str, Any]
    options: dict[str, Any]
    history: dict[str, Array]
    warnings: list[str]
    """These four are as in a `Result`. Text has only a summary, and little of that."""
    measure: Measure
    sizes: ClusterSizes
    spread: Spread | None
    """Of the members' similarities. None if every point is an exemplar."""
    similarities: Histogram | None = None
    rows: Sequence[Row] = ()
    """These two take `with_details`."""

    mean: float | None = None
    """Of the members' similarities."""

    curve: dict[str, list[Any]] | None = None


def statistics_of(table: ResultTable) -> Statistics:
    """Also checks that it is a whole result."""
    counter = SizeCounter()
    finder = SpreadFinder()
    counts = Counter[str]()
    measure = measure_of(table.about.get("metric"))
    counted = total = 0.0
    sums = {"net_similarity": 0.0, "data_similarity": 0.0}
    for part in parts_of(table):
        counter.add(part)
        finder.add(part)
        counts.update(points=len(part.labels), clusters=count(part.is_exemplar))
        sums["net_similarity"] += float(part.similarities[part.similarities < np.inf].sum())
        sums["data_similarity"] += float(part.member_similarities.sum())
        _, counted_weights, terms = weighted_terms(part, measure)
        counted += counted_weights.sum()
        total += terms.sum()

    found = _checked_sizes(counter, table, counts["points"], counts["clusters"]), finder.spread()
    if not (about := table.about):
        return Statistics(dict(counts) | sums, {}, {}, [], Measure(), *found)
    check_whole(table.name, counts["points"], about["summary"]["points"])
    run = about["summary"] | counts, about["options"], history_of(about), about["warnings"]
    mean = total / counted if counted else None
    return Statistics(*run, measure, *found, mean=mean, curve=about.get("curve"))


def with_details(table: ResultTable, rows: int = LARGEST, names: Any = None) -> Statistics:
    """A first pass tells which clusters to list and where the bars lie, and a second fills them."""
    found = statistics_of(table)
    points = found.summary["points"]
    histogram = None if found.spread is None else Histogram(found.spread)
    listing = Listing(dict(list(found.sizes.largest.items())[:rows]), points, found.measure)
    for part in parts_of(table) if names is None else with_names(parts_of(table), names, points):
        listing.add(part)
        if histogram is not None:
            histogram.add(part)
    return found._replace(similarities=histogram, rows=listing.rows())


def _checked_sizes(
    counter: SizeCounter, table: ResultTable, points: int, clusters: int
) -> ClusterSizes:
    """`counter` has seen one pass. Each cluster needs an exemplar, and each point a cluster."""
    if not clusters or counter.highest > MAX_POINTS:
        raise missing_exemplar(table.name)
    counter.end_pass()
    while counter.counted <= counter.highest:
        for part in parts_of(table):
            counter.add(part)
        counter.end_pass()
    sizes = counter.sizes()
    if sizes.counts.sum() != clusters or sizes.values @ sizes.counts != points:
        raise missing_exemplar(table.name)
    return sizes
