"""Local search: descend, then shake by forcing random exemplars in, and keep what is better.

Edges stay with their blocks, but every host has all the moves and a few marks for every point, and
makes the same choices. The driver has only the exemplars between steps.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sparseap.arrays import Bool, count
from sparseap.engine.checkpoints import Checkpoints, Series
from sparseap.engine.problem import Problem
from sparseap.engine.refine.descent import Descent
from sparseap.engine.refine.parts import profitable, split
from sparseap.io.files import Location
from sparseap.io.runs.checkpoints import Checkpoint, SavedPart, try_write_part
from sparseap.partition.boundaries import work
from sparseap.progress import report, warn
from sparseap.runtime.base import despite_losses
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Marks, View

_MOST_ROUNDS = 1000
_ROUNDS_PER_STEP = 5
_ROUNDS_PER_SHAKE = 15
MOST_SHAKES = 50
_SHAKING_WORK = 1 << 24
"""By default the shakes, times the work of one round, stay within this."""


@dataclass
class _SearchProgress:
    iteration: int = 0
    """Steps: each is a few rounds of descent, or one shake."""
    descending: bool = True
    rounds: int = 0
    broken: list[int] = field(default_factory=list)
    """These two are of the descent that is under way."""
    shakes: int | None = None
    """Set after the first descent."""
    shaken: int = 0
    has_gained: bool = False
    """Whether any shake has, so that another descent is to follow."""
    random: dict[str, Any] | None = None


class _SearchMarks(NamedTuple):
    exemplar: Bool
    resting: Bool


class _Search:
    def __init__(self, problem: Problem, start: Marks) -> None:
        self.problem = problem
        self.blocks = problem.blocks
        self.size = problem.blocks.graph.n_points
        self._start = start

    def reset(self) -> None:
        self.exemplars = self._start
        self.resting = self._start.cleared()

    def save(self, folder: Location, progress: _SearchProgress) -> list[SavedPart | OSError]:
        marks = View(_SearchMarks, self.exemplars, self.resting)
        return self.blocks.collect(try_write_part, folder, self.blocks.starts, marks)

    def restore(self, checkpoint: Checkpoint, progress: _SearchProgress) -> None:
        blocks = self.blocks
        saved = View(checkpoint.read_points, blocks.starts, blocks.stops, _SearchMarks)
        self.exemplars = blocks.marks(saved.field("exemplar"))
        self.resting = blocks.marks(saved.field("resting"))

    def descend(self, progress: _SearchProgress) -> None:
        step = _descend(self.problem, self.exemplars, self.resting, progress.broken)
        self.exemplars, self.resting, progress.broken, is_done = step
        progress.rounds += _ROUNDS_PER_STEP
        if not is_done and progress.rounds < _MOST_ROUNDS:
            return
        if not is_done:
            warn(f"local search stopped after {_MOST_ROUNDS:,} rounds, with moves left that gain")
        self.resting = self.resting.cleared()
        progress.descending = False
        progress.rounds = 0
        progress.broken = []

    def shake(self, progress: _SearchProgress) -> None:
        progress.shaken += 1
        report(f"Searching: shake {progress.shaken:,} of {progress.shakes:,}")
        better, progress.random = _shake(self.problem, self.exemplars, progress.random)
        if better is not None:
            self.exemplars = better
            progress.has_gained = True
        progress.descending = progress.shaken == progress.shakes and progress.has_gained


def search(problem: Problem, start: Marks, shakes: int | None, checkpoints: Checkpoints) -> Marks:
    """Never worse than `start`, which must leave no orphan."""
    report("Searching")
    series = checkpoints.of_refinement("search", problem, start, shakes)
    return _take_steps(_Search(problem, start), shakes, series)


@despite_losses
def _take_steps(state: _Search, shakes: int | None, series: Series) -> Marks:
    with series.resume(state, _SearchProgress) as progress:
        while progress.descending or progress.shaken != progress.shakes:
            if progress.descending:
                state.descend(progress)
            else:
                state.shake(progress)
            if progress.shakes is None and not progress.descending:
                usual = _usual_shakes(state.problem, state.exemplars)
                progress.shakes = usual if shakes is None else shakes
            progress.iteration += 1
            series.save_if_due()
    return state.exemplars


@stage
def _descend(
    problem: Problem, exemplars: Marks, resting: Marks, broken: list[int]
) -> tuple[Marks, Marks, list[int], bool]:
    blocks = problem.blocks
    descent = Descent(problem, blocks.assemble(exemplars))
    descent.resting = blocks.assemble(resting)
    descent.broken = np.array(broken, np.int64)
    is_done = descent.improve(_ROUNDS_PER_STEP)
    exemplars = blocks.marks(blocks.deal(descent.exemplar))
    resting = blocks.marks(blocks.deal(descent.resting))
    return exemplars, resting, descent.broken.tolist(), is_done


@stage
def _shake(
    problem: Problem, exemplars: Marks, random_state: dict[str, Any] | None
) -> tuple[Marks | None, dict[str, Any]]:
    """Better exemplars, if it finds any, and where the random numbers have got to."""
    blocks = problem.blocks
    random = np.random.default_rng(problem.seed)
    random.bit_generator.state = random_state or random.bit_generator.state
    exemplar = blocks.assemble(exemplars)
    parts = split(problem, exemplar, _shaken(problem, exemplar, random))
    taken = profitable(parts.gain, parts.growth, parts.valid, problem.counted)
    better = blocks.marks(blocks.deal(parts.applied(exemplar, taken))) if taken.any() else None
    return better, dict(random.bit_generator.state)


def _shaken(problem: Problem, exemplar: Bool, random: np.random.Generator) -> Bool:
    clusters = count(exemplar)
    free = np.flatnonzero(~exemplar & ~problem.blocks.assemble(problem.costs.field("barred")))
    size = 1 + int(random.integers(5 + (clusters - problem.fixed.count) // 3))
    forced = np.zeros_like(exemplar)
    forced[random.choice(free, min(size, len(free), clusters), replace=False)] = True

    # Were the newcomers not locked at first, the best move would be to drop them again.
    descent = Descent(problem, exemplar | forced)
    descent.locked = forced
    if problem.counted:
        descent.resize(clusters, _ROUNDS_PER_SHAKE)
    descent.improve(1)
    descent.locked = np.zeros_like(forced)
    if problem.counted:
        descent.resize(clusters, _ROUNDS_PER_SHAKE)
    descent.improve(_ROUNDS_PER_SHAKE)
    return descent.exemplar


def _usual_shakes(problem: Problem, exemplars: Marks) -> int:
    """A round reads each row up to its second exemplar: about 2N/K edges, if it has so many."""
    n = problem.blocks.graph.n_points
    read = min(problem.blocks.graph.n_edges, 2 * n * n // exemplars.count)
    return min(MOST_SHAKES, _SHAKING_WORK // work(n, read))
