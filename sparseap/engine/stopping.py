"""When to stop, and when to damp harder.

Decisions are taken every tenth iteration, from counts alone. So they come out the same on any
machine, with any number of blocks. A run has converged once its exemplars are stable. Unless the
user has said how to damp or stop, it has also converged once its answer is steady.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Array, Int64
from sparseap.options import Options
from sparseap.progress import report, warn
from sparseap.wording import BY_ANSWER, BY_EXEMPLARS, BY_LIMIT

BATCH = 10


UNDECIDED = 1e-3
"""Evidence this close to zero, in units of the graph's scale, has only noise for a sign."""
DAMPINGS = (0.9, 0.95, 0.975)
"""Unless the user sets the damping, it may rise through these."""
LIGHT_DAMPING = 0.7
LIGHT_POINTS = 10_000
"""Graphs of so many points start with light damping. In smaller ones iterations cost little."""

_LIGHT_ITERATIONS = 30, 300
"""Light damping is given up from the first if the exemplars swing, and at the last in any case."""

ADAPTATIONS = 10
"""Messages adapt in 1 / (1 - damping) iterations. The default window is this many such spans."""

_POINT_SHARE = 1e-3
_EXEMPLAR_SHARE = 1e-2
"""By default, the points that may still be changing are at most these shares of all points and of
the exemplars. Under 1,000 points that is none: the textbook rule."""

_RESTLESS = 3
"""Oscillation: the points that change do so this often per window, on average."""

_UNWATCHED = 450
"""On a small graph the textbook rule has so many iterations to itself."""

_BAND = 0.015
_DECISIONS = 3

"""An answer is steady once its cost has stayed within that share over so many decisions."""
_UNCOVERED = 0.2
"""With more uncovered points for each exemplar, a level cost shows only that few have emerged."""


class Counts(NamedTuple):
    """What the driver learns from a batch of iterations. Fixed exemplars are not counted."""

    exemplars: Int64
    changes: Int64
    changing: int
    """Points that changed within the window."""
    fading: int
    """Exemplars whose evidence, at the rate it is falling, would be gone within a window."""
    cost: int = 0
    uncovered: int = 0
    """Both under the last iteration's exemplars. The cost is in fixed point, and 0 if unknown."""
    net_similarities: Sequence[float | None] = ()

    @classmethod
    def of_blocks(cls, shares: Sequence["Counts"]) -> "Counts":
        return cls(
            exemplars=np.sum([share.exemplars for share in shares], axis=0),
            changes=np.sum([share.changes for share in shares], axis=0),
            changing=sum(share.changing for share in shares),
            fading=sum(share.fading for share in shares),
            cost=sum(share.cost for share in shares),
            uncovered=sum(share.uncovered for share in shares),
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
    costs: list[int] = field(default_factory=list)
    """At each decision since the exemplars emerged, or the damping was raised."""
    is_steady: bool = False
    """Whether it has settled by that alone."""

    @property
    def iteration(self) -> int:
        return len(self.changes)


def window(convergence_iter: int | None, damping: float, max_iter: int) -> int:
    """Iterations that must be stable. The heaviest damping must leave time to get there."""
    usual = round(ADAPTATIONS / (1 - damping))
    is_too_long = damping > DAMPINGS[-1] and 2 * usual > max_iter
    return convergence_iter or (max(max_iter, Options.max_iter) // 5 if is_too_long else usual)


def is_watched(iteration: int, n_points: int) -> bool:
    """Whether the cost is wanted."""
    return iteration % BATCH == 0 and (n_points >= LIGHT_POINTS or iteration > _UNWATCHED)


def no_history() -> dict[str, Array]:
    """Of a run that passed no messages."""
    return Monitor(Options(), 0, FixedExemplars()).table()


@dataclass
class Monitor:
    """Follows a run, and sets its damping and its end."""

    options: Options
    n_points: int
    fixed: FixedExemplars
    is_trial: bool = False
    """One of several runs, whose troubles may have no bearing on the result."""
    history: History = field(default_factory=History)

    @property
    def iteration(self) -> int:
        return self.history.iteration

    @property
    def damping(self) -> float:
        if self.options.damping is not None:
            return float(self.options.damping)
        return (*[LIGHT_DAMPING] * self._starts_lightly, *DAMPINGS)[len(self.history.raised_at)]

    @property
    def window(self) -> int:
        return window(self.options.convergence_iter, self.damping, self.options.max_iter)

    @property
    def converged(self) -> bool:
        return self.history.settled or (self.iteration == self.options.max_iter and self._stable())

    @property
    def stopped_by(self) -> str:
        if not self.converged:
            return BY_LIMIT
        return BY_ANSWER if self.history.is_steady else BY_EXEMPLARS

    @property
    def needs_polish(self) -> bool:
        """Whether it has left gains to a few rounds of local moves, which find them sooner."""
        return self._starts_lightly or self.history.is_steady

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
        if self.iteration % BATCH == 0:
            self._decide(counts)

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

    @property
    def _starts_lightly(self) -> bool:
        """A checkpoint goes on as it began."""
        if self.history.dampings:
            return self.options.damping is None and self.history.dampings[0] == LIGHT_DAMPING
        return self.options.leaves_stopping_open and self.n_points >= LIGHT_POINTS

    def _decide(self, counts: Counts) -> None:
        history = self.history
        has_emerged = counts.uncovered <= _UNCOVERED * (history.exemplars[-1] + self.fixed.number)
        history.costs = [*history.costs, counts.cost] if counts.cost and has_emerged else []
        is_stable = self._stable()
        history.is_steady = not is_stable and self.options.leaves_stopping_open and self._steady()
        history.settled = is_stable or history.is_steady
        if history.settled or self.options.damping is not None:
            return
        if self.damping == LIGHT_DAMPING:
            if self._is_too_light():
                self._raise_damping(report)
        elif self.damping < DAMPINGS[-1] and self._oscillates():
            self._raise_damping(report if self.is_trial else warn)

    def _raise_damping(self, tell: Callable[[str], None]) -> None:
        self.history.raised_at.append(self.iteration)
        self.history.costs = []
        tell(
            f"the exemplars oscillate: damping raised to {self.damping} "
            f"after iteration {self.iteration}"
        )

    def _stable(self) -> bool:
        history = self.history
        emerged = self.fixed.serve_all or all(history.exemplars[-self.window :])
        quiet = self.iteration >= self.window and history.changing <= self._tolerance()
        return quiet and emerged and not self._is_fading()

    def _steady(self) -> bool:
        costs = self.history.costs[-_DECISIONS:]
        is_level = len(costs) == _DECISIONS and max(costs) - min(costs) <= _BAND * min(costs)
        return is_level and not (self._is_fading() or self._swings())

    def _is_fading(self) -> bool:
        """After a wide swing every candidate may be an exemplar for longer than a window."""
        return 2 * self.history.fading > self.history.exemplars[-1]

    def _swings(self) -> bool:
        """Decisions might always fall on the same phase of a swing, so all iterations count."""
        recent = self.history.exemplars[-BATCH:]
        return max(recent) - min(recent) > (min(recent) + self.fixed.number) / 2

    def _is_too_light(self) -> bool:
        first, last = _LIGHT_ITERATIONS
        is_wild = self._swings() or not self.history.costs
        return self.iteration >= (first if is_wild else last)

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
