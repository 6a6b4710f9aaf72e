"""Moving all preferences together: how far that can matter, and where to look for a count."""

import math
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Float64, Int64, count
from sparseap.engine.blocks import Blocks
from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.problem import extremes
from sparseap.kernels.rows import Rows, column_leads, row_leads
from sparseap.progress import report
from sparseap.runtime.base import PerBlock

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

    def __init__(self, blocks: Blocks, preference: PerBlock[Float64]) -> None:
        self.blocks = blocks
        run = blocks.runtime
        given = blocks.assemble(preference)
        best = blocks.assemble(run.map(_best, blocks.rows))
        finite = np.isfinite(given)
        self.shared = len(np.unique(given[finite])) <= 1
        self._base = np.where(finite & self.shared, 0.0, given)
        self._free = finite & (best > -np.inf)
        self._barred = given == -np.inf
        self._n_fixed = count(~self._free & (given > -np.inf))
        self.n_candidates = count(given > -np.inf)
        self.thresholds: Float64 = np.sort(best[self._free] - self._base[self._free])
        """For each point that has a choice, the shift above which it is sure to be an exemplar."""

    def apply(self, shift: float) -> PerBlock[Float64]:
        return self.blocks.deal(self._base + shift)

    def announce(self, shift: float, checkpoints: Checkpoints | None, first: bool) -> None:
        """Ahead of each run. The first always has the same folder, so another graph is noticed."""
        report(f"Trying {'the preference' if self.shared else 'a shift of'} {shift:.6g}")
        if checkpoints:
            checkpoints.enter("first-preference" if first else f"preference_{shift!r}")

    def range(self) -> tuple[float, float]:
        """Below the first shift, no exemplar pays for itself unless some point has no other.

        Above the second, every point that may be an exemplar is one.
        """
        if not self._free.any():
            return 0.0, 0.0
        blocks = self.blocks
        run = self.blocks.runtime
        worst = blocks.assemble(run.map(_worst, blocks.rows))
        step = max(run.collect(_widest, blocks.rows)) / 2**62 * len(worst) or 1.0
        shares = run.map(_column_leads, blocks.rows, step)
        leads = blocks.assemble(blocks.exchange.reduce(shares, np.add))[self._free]
        with np.errstate(over="ignore"):
            lowest = np.min(worst[self._free] - step * leads - self._base[self._free])
        return max(float(lowest), -FARTHEST), float(self.thresholds[-1])

    def aim(self, clusters: int) -> Aim:
        """With N/K points to a cluster, an exemplar is worth what it saves about that many."""
        if not self._free.any():
            return Aim(0.0, 1.0)
        blocks = self.blocks
        place = np.clip(clusters - self._n_fixed, 1, len(self.thresholds))
        top = float(self.thresholds[place - 1])
        size = math.ceil(blocks.graph.n_points / clusters)
        leads = blocks.assemble(blocks.runtime.map(row_leads, blocks.rows, size))
        # Where the candidates have no choices, as in a portfolio, those whom they serve may.
        leads = leads[self._free if leads[self._free].any() else self._barred]
        leads = np.minimum(leads[leads > 0], FARTHEST)
        worth = np.median(leads) if len(leads) else abs(top) or 1.0
        return Aim(top, float(max(top - np.median(self.thresholds) + worth, worth / 4)))


def _best(rows: Rows) -> Float64:
    return extremes(rows)[0]


def _worst(rows: Rows) -> Float64:
    return extremes(rows)[1]


def _widest(rows: Rows) -> float:
    best, worst = extremes(rows)
    return float((best[best > -np.inf] - worst[best > -np.inf]).max(initial=0))


def _column_leads(rows: Rows, step: float) -> Int64:
    return column_leads(rows, max(len(rows.indptr) - 1, int(rows.columns.max(initial=0)) + 1), step)
