"""When to stop, and when to damp harder.

Decisions are taken every tenth iteration, from counts alone. So they come out the same on any
machine, with any number of blocks.
"""

import logging
import warnings
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Array, Int64
from sparseap.errors import SparseapWarning
from sparseap.options import Options

logger = logging.getLogger(__name__)

BATCH = 10
DAMPINGS = (0.9, 0.95, 0.975)
"""Unless the user sets the damping, it starts at the first of these and may rise to the last."""

ADAPTATIONS = 10
"""Messages adapt in 1 / (1 - damping) iterations. The default window is this many such spans."""

_POINT_SHARE = 1e-3
_EXEMPLAR_SHARE = 1e-2
"""By default, the points that may still be changing are at most these shares of all points and of
the exemplars. Under 1,000 points that is none: the textbook rule."""

_RESTLESS = 3
"""Oscillation: the points that change do so this often per window, on average."""


class Tally(NamedTuple):
    """What the driver learns from a batch of iterations. Fixed exemplars are not counted."""

    exemplars: Int64
    changes: Int64
    changing: int
    """Points that changed within the window."""
    fading: int
    """Exemplars whose evidence, at the rate it is falling, would be gone within a window."""


class Monitor:
    """Follows a run, and sets its damping and its end."""

    def __init__(self, options: Options, n_points: int, n_fixed: int, self_sufficient: bool):
        self._options, self._n_points, self._n_fixed = options, n_points, n_fixed
        self._self_sufficient = self_sufficient
        self._exemplars: list[int] = []
        self._changes: list[int] = []
        self._dampings: list[float] = []
        self._barren_until = 0
        self._raised_at = 0
        self.damping = DAMPINGS[0] if options.damping is None else float(options.damping)
        self.changing = 0
        self.converged = False

    @property
    def iteration(self) -> int:
        return len(self._changes)

    @property
    def window(self) -> int:
        """Iterations that must be stable."""
        return self._options.convergence_iter or round(ADAPTATIONS / (1 - self.damping))

    def next_batch(self) -> range:
        """The iterations to run before the next decision; none once the run is over."""
        last = 0 if self.converged else min(self.iteration + BATCH, self._options.max_iter)
        return range(self.iteration + 1, last + 1)

    def window_start(self, iteration: int) -> int:
        """The last iteration before the window that ends with `iteration`."""
        return max(0, iteration - self.window)

    def record(self, tally: Tally) -> None:
        for exemplars, changes in zip(tally.exemplars, tally.changes, strict=True):
            self._exemplars.append(int(exemplars))
            self._changes.append(int(changes))
            self._dampings.append(self.damping)
            if not exemplars and not self._self_sufficient:
                self._barren_until = self.iteration
        self.changing = tally.changing
        logger.info(
            "Iteration %d: %s clusters, %s points changing",
            self.iteration,
            f"{self._exemplars[-1] + self._n_fixed:,}",
            f"{self.changing:,}",
        )
        if self.changing <= self._tolerance():
            # After a wide swing every candidate may be an exemplar for longer than a window.
            swinging = 2 * tally.fading > self._exemplars[-1]
            self.converged = self.iteration - self._barren_until >= self.window and not swinging
        elif self._options.damping is None and self.damping < DAMPINGS[-1] and self._oscillates():
            self.damping = DAMPINGS[DAMPINGS.index(self.damping) + 1]
            self._raised_at = self.iteration
            warnings.warn(
                f"the exemplars oscillate: damping raised to {self.damping} "
                f"after iteration {self.iteration}",
                SparseapWarning,
                stacklevel=1,
            )

    def complaint(self) -> str:
        """Why a run that is over did not converge, and what to try."""
        if self._barren_until == self.iteration:
            why, remedy = "no exemplar had emerged", "a higher preference or --max-iter"
        elif self.changing > self._tolerance():
            why = f"{self.changing:,} of {self._n_points:,} points were still changing"
            remedy = "a higher --max-iter, --damping or --tol"
        else:
            why, remedy = "the messages had not yet settled", "a higher --max-iter"
        return (
            f"not converged after {self.iteration} iterations: {why}. "
            f"The clustering is valid all the same; {remedy} may improve it"
        )

    def history(self) -> dict[str, Array]:
        return {
            "iteration": np.arange(1, self.iteration + 1),
            "clusters": np.array(self._exemplars) + self._n_fixed,
            "changes": np.array(self._changes),
            "damping": np.array(self._dampings),
        }

    def _tolerance(self) -> float:
        if self._options.tol is not None:
            return self._options.tol * self._n_points
        return min(_POINT_SHARE * self._n_points, _EXEMPLAR_SHARE * self._exemplars[-1])

    def _oscillates(self) -> bool:
        """Whether the same points keep changing, and hardly less than in the window before."""
        window = self.window
        if self.iteration - self._raised_at < 2 * window:
            return False
        recent, earlier = sum(self._changes[-window:]), sum(self._changes[-2 * window : -window])
        return recent >= _RESTLESS * self.changing and 2 * recent > earlier
