"""A run is a list of steps. Each takes the solution so far, and returns it a little further on."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Array, Float64
from sparseap.engine.all_pairs.points import PointSet
from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.labels import Beliefs, Labels
from sparseap.engine.preference import Shifts
from sparseap.engine.problem import Problem, make_problem
from sparseap.engine.stopping import Monitor
from sparseap.options import Options
from sparseap.progress import report
from sparseap.runtime.blocks import Blocks
from sparseap.runtime.per_block import Mask, PerBlock, View


@dataclass(frozen=True)
class Run:
    """What all the steps share."""

    blocks: Blocks
    options: Options
    checkpoints: Checkpoints
    is_trial: bool = False
    """One of several runs at different preferences, whose troubles may not bear on the result."""
    has_preference: bool = True
    """Whether one was given. If not, the result shows the one that was found for K clusters."""

    @functools.cached_property
    def points(self) -> PointSet:
        """Behind a graph that is only a sample of their pairs."""
        return PointSet(self.blocks)


class ClusterNumbers(NamedTuple):
    """Exemplars, given by rank, whose clusters have a number already."""

    ranks: Array = np.zeros(0, np.int32)
    numbers: Array = np.zeros(0, np.int64)
    first_free: int = 0
    """The other clusters are numbered from this."""


class Solution(NamedTuple):
    problem: Problem
    preference: PerBlock[Float64]
    """As the result shows it. That of the problem may be shifted, or infinite for kept points."""
    exemplars: Mask
    undecided: Mask | None = None
    """Points that are tied, still changing or just moved. Later steps may add or drop them."""
    assignment: Labels | None = None
    """Each point's exemplar. Until a step sets this, it is the best one that the point has."""
    monitor: Monitor | None = None
    beliefs: Beliefs | None = None
    """These two are what is left of the messages, if any were passed."""
    upper_bound: float | None = None
    """No clustering has a higher net similarity."""
    counts_constraints: bool | None = None
    """Whether that holds only of those that meet the `Requirements`, if there are any."""
    loads: Mapping[str, Float64] = {}
    """With a capacity: that and the load of each exemplar, by rank."""
    fewest: int = 0
    """No clustering has fewer clusters."""
    numbers: ClusterNumbers = ClusterNumbers()
    communities: Array | None = None
    """For a network: that of each exemplar, in the graph's order."""
    unmet: str | None = None
    """What was asked for, but does not hold."""

    @property
    def labels(self) -> Labels:
        """The assignment, once the last step is taken."""
        assert self.assignment
        return self.assignment


Step = Callable[[Solution, Run], Solution]


def solve(run: Run, preference: PerBlock[Float64], steps: Sequence[Step]) -> Solution:
    problem = make_problem(run.blocks, preference, run.options.seed)
    shown = View(np.add, preference, 0.0)  # Without negative zeros.
    solution = Solution(problem, shown, exemplars=problem.fixed.cleared())
    del problem  # A step may replace it.
    for step in steps:
        solution = step(solution, run)
    return solution


def solve_at(
    run: Run, shifts: Shifts, shift: float, steps: Sequence[Step], is_first: bool
) -> Solution:
    """As `solve`, for one preference of several."""
    report(f"Trying {'the preference' if shifts.shared else 'a shift of'} {shift:.6g}")
    run.checkpoints.enter(shift, is_first)
    return solve(run, shifts.apply(shift), steps)
