"""When to stop, and when to damp harder.

Decisions are taken every tenth iteration, from counts alone. So they come out the same on any
machine, with any number of blocks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Array, Int64
from sparseap.options import Options
from sparseap.progress import report, warn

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


class Counts(NamedTuple):
    """What the driver learns from a batch of iterations. Fixed exemplars are not counted."""

    exemplars: Int64
    changes: Int64
    changing: int
    """Points that changed within the window."""
    fading: int
    """Exemplars whose evidence, at the rate it is falling, would be gone within a window."""
    net_similarities: Sequence[float | None] = ()

    @classmethod
    def of_blocks(cls, shares: Sequence["Counts"]) -> "Counts":
        return cls(
            exemplars=np.sum([share.exemplars for share in shares], axis=0),
            changes=np.sum([share.changes for share in shares], axis=0),
            changing=sum(share.changing for share in shares),
            fading=sum(share.fading for share in shares),
        )


class FixedExemplars(NamedTuple):
    """Those that take no part in message passing."""

    number: int = 0
    serve_all: bool = False


@dataclass
class History:
    """All that the driver has seen and decided. The lists have an entry per iteration."""

    exemplars: list[int] = field(default_factory=list)
    changes: list[int] = field(default_factory=list)
    dampings: list[float] = field(default_factory=list)
    net_similarities: list[float | None] = field(default_factory=list)
    """Up to the last iteration for which one was recorded."""
    raised_at: list[int] = field(default_factory=list)
    """The iterations after which the damping was raised."""
    changing: int = 0
    fading: int = 0
    settled: bool = False
    """Converged at a decision, so that no max_iter would take it further."""

    @property
    def iteration(self) -> int:
        return len(self.changes)


def window(convergence_iter: int | None, damping: float) -> int:
    """Iterations that must be stable."""
    return convergence_iter or round(ADAPTATIONS / (1 - damping))


def no_history() -> dict[str, Array]:
    """Of a run that passed no messages."""
    return Monitor(Options(), 0, FixedExemplars()).table()


@dataclass
class Monitor:
    """Follows a run, and sets its damping and its end."""

    options: Options
    n_points: int
    fixed: FixedExemplars
    probing: bool = False
    """One of several runs, whose troubles may have no bearing on the result."""
    history: History = field(default_factory=History)

    @property
    def iteration(self) -> int:
        return self.history.iteration

    @property
    def damping(self) -> float:
        given = self.options.damping
        return DAMPINGS[len(self.history.raised_at)] if given is None else float(given)

    @property
    def window(self) -> int:
        return window(self.options.convergence_iter, self.damping)

    @property
    def converged(self) -> bool:
        return self.history.settled or (self.iteration == self.options.max_iter and self._stable())

    def next_batch(self) -> range:
        """The iterations up to the next decision or checkpoint; none once the run is over."""
        steps = BATCH, self.options.checkpoint_every or BATCH
        last = min(self.options.max_iter, *((self.iteration // n + 1) * n for n in steps))
        return range(self.iteration + 1, 0 if self.converged else last + 1)

    def window_start(self, iteration: int) -> int:
        """The last iteration before the window that ends with `iteration`."""
        return max(0, iteration - self.window)

    def record(self, counts: Counts) -> None:
        history = self.history
        if counts.net_similarities:  # The run may have been resumed from one that recorded none.
            unrecorded = [None] * (self.iteration - len(history.net_similarities))
            history.net_similarities += [*unrecorded, *counts.net_similarities]
        history.exemplars += counts.exemplars.tolist()
        history.changes += counts.changes.tolist()
        history.dampings += [self.damping] * len(counts.changes)
        history.changing = counts.changing
        history.fading = counts.fading
        clusters = history.exemplars[-1] + self.fixed.number
        report(
            f"Iteration {self.iteration}: {clusters:,} clusters, "
            f"{counts.changing:,} points changing",
            iteration=self.iteration,
            clusters=clusters,
            changing=counts.changing,
        )
        if self.iteration % BATCH:
            return
        history.settled = self._stable()
        if self.options.damping is None and self.damping < DAMPINGS[-1] and self._oscillates():
            history.raised_at.append(self.iteration)
            (report if self.probing else warn)(
                f"the exemplars oscillate: damping raised to {self.damping} "
                f"after iteration {self.iteration}"
            )

    def complaint(self) -> str:
        """Why a run that is over did not converge, and what to try."""
        if not self.history.exemplars[-1] and not self.fixed.serve_all:
            why = "no exemplar had emerged"
            remedy = "a higher `preference` or `max_iter`"
        elif self.history.changing > self._tolerance():
            why = f"{self.history.changing:,} of {self.n_points:,} points were still changing"
            remedy = "a higher `max_iter`, `damping` or `tol`"
        else:
            why = "the messages had not yet settled"
            remedy = "a higher `max_iter`"
        return (
            f"not converged after {self.iteration} iterations: {why}. "
            f"The clustering is valid all the same; {remedy} may improve it"
        )

    def table(self) -> dict[str, Array]:
        table = {
            "iteration": np.arange(1, self.iteration + 1),
            "clusters": np.array(self.history.exemplars, int) + self.fixed.number,
            "changes": np.array(self.history.changes, int),
            "damping": np.array(self.history.dampings),
        }
        if self.options.record_similarity:
            known = self.history.net_similarities
            padded = known + [None] * (self.iteration - len(known))
            table["net_similarity"] = np.array(padded, float)
        return table

    def _stable(self) -> bool:
        history = self.history
        emerged = self.fixed.serve_all or all(history.exemplars[-self.window :])
        # After a wide swing every candidate may be an exemplar for longer than a window.
        swinging = 2 * history.fading > history.exemplars[-1]
        quiet = self.iteration >= self.window and history.changing <= self._tolerance()
        return quiet and emerged and not swinging

    def _tolerance(self) -> float:
        if self.options.tol is not None:
            return self.options.tol * self.n_points
        return min(_POINT_SHARE * self.n_points, _EXEMPLAR_SHARE * self.history.exemplars[-1])

    def _oscillates(self) -> bool:
        """Whether too many points keep changing, and hardly less than in the window before."""
        history = self.history
        window = self.window
        if self.iteration - max(history.raised_at, default=0) < 2 * window:
            return False
        recent = sum(history.changes[-window:])
        earlier = sum(history.changes[-2 * window : -window])
        restless = recent >= _RESTLESS * history.changing and 2 * recent > earlier
        return restless and history.changing > self._tolerance()
