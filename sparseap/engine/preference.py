"""Preferences: the one that each point gets, quantiles, and moving them all together."""

import math
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Array, Bool, Float64, Floats, Int32, Int64, count
from sparseap.errors import InputError
from sparseap.io.graph import MEDIAN, Preference, Quantile, Stored
from sparseap.kernels.rows import Rows, column_savings, reaches, row_savings
from sparseap.kernels.sorting import DIGIT_BITS, count_digits, value_of_key, with_prefix
from sparseap.progress import report
from sparseap.runtime.blocks import Blocks, stage
from sparseap.runtime.per_block import PerBlock, View

_FEW = 1 << 18
"""So many values cost less to fetch than another round of histograms."""

FARTHEST = 1e290
"""No shift goes further, so that sums over all points stay finite."""


class PointError(InputError):
    """A point, given by its rank, cannot be clustered."""

    def __init__(self, message: str, point: int = 0) -> None:
        super().__init__(message)
        self.point = point


def resolve_preference(
    blocks: Blocks, preference: Preference | None, default: float | Quantile = MEDIAN
) -> PerBlock[Float64]:
    """The preference of every point: the one given, else that in the store, else the `default`."""
    values = _preferences(blocks, default if preference is None else preference)
    if preference is Stored.OWN or isinstance(preference, np.ndarray):
        for fallback in Stored.OWN, default if blocks.graph.n_edges else 0.0:
            if any(blocks.collect(_any_missing, values)):
                values = blocks.cached(_filled, values, _preferences(blocks, fallback))
    missing = blocks.collect(_without_preference, blocks.own_ranks, values)
    _refuse(blocks, missing, "has no diagonal entry to serve as its preference")
    complaint = "has a preference of -inf, and no edge to a point that can be an exemplar"
    check_choices(blocks, values, complaint)
    return values


def quantile(blocks: Blocks, values: PerBlock[Array], count: int, q: float) -> float:
    """The `q` quantile of `count` values, interpolated as R and NumPy do."""
    return value_at(blocks, values, count, q * (count - 1))


@stage
def value_at(blocks: Blocks, values: PerBlock[Array], count: int, place: float) -> float:
    """What would stand at `place` if the `count` values were sorted.

    Radix selection: each round of histograms fixes 16 more bits of the two values on either side
    of the place. Only the histograms travel, and the few values that remain.
    """
    ranks = math.floor(place), math.ceil(place)
    sought = [(0, rank) for rank in ranks]  # (leading bits, rank among those)
    for known in range(0, 64, DIGIT_BITS):
        if count <= _FEW:
            (first, rank), (last, _) = sought
            left_over = View(with_prefix, values, first, last, known, count) if known else values
            few = blocks.concatenate(np.asarray, left_over, float)
            pair = [rank, rank + ranks[1] - ranks[0]]
            below, above = map(float, np.partition(few, pair)[pair])
            break
        prefixes = sorted({prefix for prefix, _ in sought})
        counts = blocks.sum(_histograms, values, prefixes, known)
        histograms = dict(zip(prefixes, counts, strict=True))
        sought = [_descend(histograms[prefix], prefix, rank) for prefix, rank in sought]
        left = (divmod(prefix, 1 << DIGIT_BITS) for prefix in {prefix for prefix, _ in sought})
        count = sum(int(histograms[prefix][digit]) for prefix, digit in left)
    else:
        below, above = (value_of_key(key) for key, _ in sought)
    fraction = place % 1
    return below if below == above else (1 - fraction) * below + fraction * above


def _histograms(values: Floats, prefixes: list[int], known: int) -> Int64:
    counts = np.zeros((len(prefixes), 1 << DIGIT_BITS), np.int64)
    for prefix, histogram in zip(prefixes, counts, strict=True):
        count_digits(values, prefix, known, histogram)
    return counts


def _descend(histogram: Int64, prefix: int, rank: int) -> tuple[int, int]:
    digit = int(np.searchsorted(np.cumsum(histogram), rank, side="right"))
    return prefix << DIGIT_BITS | digit, rank - int(histogram[:digit].sum())


def _preferences(blocks: Blocks, preference: Preference) -> PerBlock[Float64]:
    graph = blocks.graph
    if isinstance(preference, Stored):
        return blocks.points.field(preference.value)
    if isinstance(preference, np.ndarray):
        return blocks.cached(np.asarray, blocks.scatter(preference))
    if isinstance(preference, Quantile) and graph.space and graph.space.quantiles:
        preference = graph.space.quantile(preference.q)
    if isinstance(preference, Quantile):
        if not graph.n_edges:
            raise InputError("the graph has no edges to take a preference from: give a number")
        report("Finding the preference")
        values = blocks.unweighted_rows.field("values")
        preference = quantile(blocks, values, graph.n_edges, preference.q)
    return View(np.full_like, blocks.points.field("preference"), preference)


def _filled(values: Float64, fallback: Float64) -> Float64:
    return np.where(np.isnan(values), fallback, values)


def check_choices(blocks: Blocks, preference: PerBlock[Float64], complaint: str) -> None:
    """Every point must be able to be an exemplar, or have an edge to one that is."""
    if min(blocks.collect(np.min, preference)) == -np.inf:
        _refuse(blocks, _find_stranded(blocks, preference), complaint)


@stage
def _find_stranded(blocks: Blocks, preference: PerBlock[Float64]) -> list[tuple[int, int]]:
    """By block: how many points have no choice, and the first."""
    return blocks.collect(_without_choice, blocks.own_ranks, blocks.rows, blocks.spread(preference))


def _any_missing(preference: Float64) -> bool:
    return bool(np.isnan(preference).any())


def _without_preference(rank: Int32, preference: Float64) -> tuple[int, int]:
    return _count_and_first(rank, np.isnan(preference))


def _without_choice(rank: Int32, rows: Rows, preference: Float64) -> tuple[int, int]:
    return _count_and_first(rank, ~reaches(rows, preference > -np.inf))


def _count_and_first(rank: Int32, marked: Bool) -> tuple[int, int]:
    ranks = rank[marked]
    return len(ranks), int(ranks.min(initial=np.iinfo(np.int32).max))


def _refuse(blocks: Blocks, culprits: list[tuple[int, int]], complaint: str) -> None:
    if count := sum(count for count, _ in culprits):
        first = min(first for _, first in culprits)
        others = f" (as do {count - 1:,} more)" if count > 1 else ""
        raise PointError(f"point {blocks.graph.ids()[first]} {complaint}{others}", first)


class Aim(NamedTuple):
    top: float
    """Above this shift there are at least the clusters that were asked for."""
    depth: float
    """How far below `top` to look first. It is positive."""


class Shifts:
    """A shift is added to every point's preference. Where the finite ones are all the same, it
    takes their place, and so is the shared preference.
    """

    def __init__(self, blocks: Blocks, given: PerBlock[Float64]) -> None:
        self.blocks = blocks
        self._free = View(_has_choice, given, blocks.best)
        shares = blocks.collect(_describe, given, self._free)
        candidates, free, lowest, highest = zip(*shares, strict=True)
        self.n_candidates: int = sum(candidates)
        self.n_free: int = sum(free)
        """The points that can be an exemplar, and can have another."""
        self.shared: bool = min(lowest) >= max(highest)
        self._base = View(_without_finite, given) if self.shared else given
        self._thresholds = View(_above_base, blocks.best, self._base, self._free)
        """For each free point, the shift above which it is sure to be an exemplar."""

    def apply(self, shift: float) -> PerBlock[Float64]:
        return View(np.add, self._base, shift)

    @stage
    def range(self) -> tuple[float, float]:
        """Below the first shift, no exemplar pays for itself unless some point has no other.

        Above the second, every point that may be an exemplar is one.
        """
        if not self.n_free:
            return 0.0, 0.0
        blocks = self.blocks
        widest = max(blocks.collect(_widest, blocks.best, blocks.worst))
        step = widest / 2**62 * blocks.graph.n_points or 1.0
        savings = blocks.reduce(View(column_savings, blocks.rows, blocks.n_columns, step))
        lowest = min(blocks.collect(_lowest, blocks.worst, savings, step, self._base, self._free))
        return max(lowest, -FARTHEST), value_at(
            blocks, self._thresholds, self.n_free, self.n_free - 1
        )

    @stage
    def aim(self, clusters: int) -> Aim:
        """With N/K points to a cluster, an exemplar is worth what it saves about that many."""
        if not self.n_free:
            return Aim(0.0, 1.0)
        blocks = self.blocks
        n_fixed = self.n_candidates - self.n_free
        place = min(max(clusters - n_fixed, 1), self.n_free) - 1
        top = value_at(blocks, self._thresholds, self.n_free, place)
        savings = blocks.map(row_savings, blocks.rows, math.ceil(blocks.graph.n_points / clusters))
        worth = abs(top) or 1.0
        # Where the candidates have no choices, as in a portfolio, those whom they serve may.
        for who in self._free, View(np.isneginf, self._base):
            positive = View(_positive, savings, who)
            if size := sum(blocks.collect(len, positive)):
                worth = quantile(blocks, positive, size, 0.5)
                break
        median = quantile(blocks, self._thresholds, self.n_free, 0.5)
        return Aim(top, max(top - median + worth, worth / 4))


def _has_choice(given: Float64, best: Float64) -> Bool:
    free: Bool = np.isfinite(given) & (best > -np.inf)
    return free


def _describe(given: Float64, free: Bool) -> tuple[int, int, float, float]:
    finite = given[np.isfinite(given)]
    lowest = float(finite.min(initial=np.inf))
    highest = float(finite.max(initial=-np.inf))
    return count(given > -np.inf), count(free), lowest, highest


def _without_finite(given: Float64) -> Float64:
    return np.where(np.isfinite(given), 0.0, given)


def _above_base(values: Float64, base: Float64, free: Bool) -> Float64:
    return values[free] - base[free]


def _widest(best: Float64, worst: Float64) -> float:
    return float(_above_base(best, worst, best > -np.inf).max(initial=0))


def _lowest(worst: Float64, savings: Int64, step: float, base: Float64, free: Bool) -> float:
    with np.errstate(over="ignore"):
        return float(_above_base(worst - step * savings, base, free).min(initial=np.inf))


def _positive(savings: Float64, who: Bool) -> Float64:
    return np.minimum(savings[who & (savings > 0)], FARTHEST)
