"""Moving all preferences together: how far that can matter, and where to look for a count."""

import math
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Int64, count
from sparseap.engine.checkpoints import FIRST_OF_SEVERAL, Checkpoints
from sparseap.engine.preference.quantile import quantile, value_at
from sparseap.kernels.rows import column_leads, row_leads
from sparseap.progress import report
from sparseap.runtime.blocks import Blocks, stage
from sparseap.runtime.per_block import PerBlock, View

FARTHEST = 1e290
"""No shift goes further, so that sums over all points stay finite."""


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

    def announce(self, shift: float, checkpoints: Checkpoints, is_first: bool) -> None:
        """Ahead of each run. The first always has the same folder, so another graph is noticed."""
        report(f"Trying {'the preference' if self.shared else 'a shift of'} {shift:.6g}")
        checkpoints.enter(FIRST_OF_SEVERAL if is_first else f"preference_{shift!r}")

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
        leads = blocks.reduce(View(column_leads, blocks.rows, View(len, blocks.ranks), step))
        lowest = min(blocks.collect(_lowest, blocks.worst, leads, step, self._base, self._free))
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
        leads = blocks.map(row_leads, blocks.rows, math.ceil(blocks.graph.n_points / clusters))
        worth = abs(top) or 1.0
        # Where the candidates have no choices, as in a portfolio, those whom they serve may.
        for who in self._free, View(np.isneginf, self._base):
            positive = View(_positive, leads, who)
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


def _lowest(worst: Float64, leads: Int64, step: float, base: Float64, free: Bool) -> float:
    with np.errstate(over="ignore"):
        return float(_above_base(worst - step * leads, base, free).min(initial=np.inf))


def _positive(leads: Float64, who: Bool) -> Float64:
    return np.minimum(leads[who & (leads > 0)], FARTHEST)
