"""What the driver asks of messages, by whichever rule they are passed, and what comes of them."""

from typing import NamedTuple, Protocol

from sparseap.engine.checkpoints import Resumable
from sparseap.engine.problem import Problem
from sparseap.engine.stopping import Counts, FixedExemplars, History, Monitor
from sparseap.kernels.beliefs import EdgeValues
from sparseap.runtime.per_block import Marks, PerBlock

UNDECIDED = 1e-3
"""Evidence this close to zero, in units of the graph's scale, has only noise for a sign."""


class Decisions(NamedTuple):
    exemplars: Marks
    undecided: Marks
    """Points that are tied or still changing. Finishing may make them exemplars, or not."""


class Beliefs(NamedTuple):
    """What the messages say of each choice, after the last iteration."""

    logs: PerBlock[EdgeValues]
    temperature: float


class Messages(Resumable[History], Protocol):
    """The responsibilities and availabilities of a run, held by the hosts."""

    problem: Problem
    fixed_exemplars: FixedExemplars
    beliefs: Beliefs | None
    """If the rule has any. `decide` fills them in."""

    def update(self, iterations: range, damping: float, since: int) -> Counts:
        """Run `iterations`, and count the points that changed after iteration `since`."""

    def decide(self, since: int) -> Decisions:
        """Those points count as undecided."""


class Propagation(NamedTuple):
    """What is left of the messages."""

    decisions: Decisions
    monitor: Monitor
    beliefs: Beliefs | None
