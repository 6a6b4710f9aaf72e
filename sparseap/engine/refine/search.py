"""Local search: descend by many moves at a time, then perturb, and keep what is better.

Each round picks moves that are likely to be independent, tries them together, and keeps the parts
that turn out to gain. Where moves got in each other's way, the lesser half sits the next round out.

Edges stay with their blocks, but every host has all the moves and a few marks for every point, and
makes the same choices. The driver has only the exemplars between steps.
"""

import functools
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparseap.arrays import Bool, Int64, count, taken
from sparseap.engine.checkpoints import Checkpoints, OnlyMasks
from sparseap.engine.problem import Problem
from sparseap.engine.refine.moves import (
    LeastGains,
    MoveGains,
    Parts,
    crossover,
    profitable,
    split,
    sums,
)
from sparseap.engine.solution import Run, Solution
from sparseap.io.graph import work
from sparseap.kernels.swaps import Moves, pick
from sparseap.progress import report, warn
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Mask

_CROWDED = 4
"""Around hubs, a few clusters have all the candidates. If one add for each makes less than this
part of a round, they take several, or the rounds would be as many as the clusters."""

_MOST_ROUNDS = 1000
_ROUNDS_PER_STEP = 5
_ROUNDS_PER_SHAKE = 15
MOST_SHAKES = 50
_SHAKING_WORK = 1 << 24
"""By default the shakes, times the work of one round, stay within this."""


class Descent:
    """Within a stage. `exemplar` is in id order, and must cover every point."""

    def __init__(self, problem: Problem, exemplar: Bool) -> None:
        self.exemplar = exemplar
        self.locked = np.zeros_like(exemplar)
        """Exemplars that are not to be dropped."""
        self._problem = problem
        self._fixed = problem.blocks.gather(problem.fixed)
        self.resting = np.zeros_like(exemplar)
        """Clusters that sit the next round out."""
        self.broken = np.zeros(0, np.int64)
        """The hashes of moves that broke their promise, with no other move to blame."""
        self._uncovering = -round(problem.penalty * problem.resolution / 2)
        """A move that gains no more than this leaves an uncovered point."""

    def improve(self, rounds: int) -> bool:
        """Make moves that gain. Returns whether none is left."""
        fixed_k = self._problem.fixed_k
        for _ in range(rounds):
            gains = MoveGains(self._problem, self.exemplar)
            least = LeastGains(0, 0, 0)
            if fixed_k:  # An add can pay for a drop elsewhere, and a drop for an add.
                add, drop = gains.best_gains()
                least = LeastGains(max(-drop, self._uncovering), 0, max(-add, self._uncovering))
            moves = self._pick(gains.moves(least))
            valid = np.ones(len(moves.gain), bool)
            moves = taken(moves, profitable(moves.gain, _growth(moves), valid, fixed_k))
            if len(moves.gain):
                parts = self._try(moves)
                self._keep(moves, parts, profitable(parts.gain, parts.growth, parts.valid, fixed_k))
            elif not self._wake():
                return True
        return False

    def resize(self, clusters: int, rounds: int = sys.maxsize) -> None:
        """Add or drop, where it costs least, until there are `clusters` or no move is left."""
        for _ in range(rounds):
            if not (gap := clusters - count(self.exemplar)):
                return
            least = (
                LeastGains(more=self._uncovering) if gap > 0 else LeastGains(fewer=self._uncovering)
            )
            offered = MoveGains(self._problem, self.exemplar).moves(least)
            # Each move changes what the others are worth, so only some go at a time.
            wanted = 1 + min(abs(gap) - 1, (clusters - gap) // 4)
            moves = self._pick(offered)
            if gap > 0 and len(moves.gain) < wanted // _CROWDED:
                moves = self._pick(offered._replace(home=np.full_like(offered.home, -1)))
                wanted //= _CROWDED
            moves = taken(moves, np.s_[:wanted])
            if len(moves.gain):
                parts = self._try(moves)
                self._keep(moves, parts, parts.valid)
            elif not self._wake():
                return

    def _pick(self, moves: Moves) -> Moves:
        growth = _growth(moves)
        hashes = _hashes(moves)
        usable = ~np.isin(hashes, self.broken)
        usable &= ~(self.locked[moves.dropped] & (moves.dropped >= 0)).any(axis=1)
        # A fixed exemplar may serve most of the graph, so its cluster takes any number of moves.
        moves = moves._replace(home=np.where(self._fixed[moves.home], -1, moves.home))
        keys = [hashes, -moves.gain]
        if self._problem.fixed_k:
            usable &= growth >= -1
            keys.append(growth % 3)  # Swaps, then adds, then drops.
        order = np.lexsort(keys)
        return taken(moves, pick(moves, order[usable[order]], self.resting))

    def _try(self, moves: Moves) -> Parts:
        trial = self.exemplar.copy()
        trial[moves.added[moves.added >= 0]] = True
        trial[moves.dropped[moves.dropped >= 0]] = False
        return split(self._problem, self.exemplar, trial)

    def _keep(self, moves: Moves, parts: Parts, is_taken: Bool) -> None:
        self.exemplar = parts.applied(self.exemplar, is_taken)
        if is_taken.any():
            self._wake()
        part = parts.part[np.searchsorted(parts.points, _anchors(moves))]
        failed = ~is_taken & (~parts.valid | (parts.gain < sums(part, moves.gain, len(is_taken))))
        in_part = np.bincount(part)[part]
        order = np.argsort(part, kind="stable")
        place = np.empty_like(order)
        place[order] = np.arange(len(order)) - np.searchsorted(part[order], part[order])
        lesser = taken(moves, failed[part] & (2 * place >= in_part))
        for points in lesser.added, lesser.dropped, lesser.home[lesser.added >= 0]:
            self.resting[points[points >= 0]] = True
        self.broken = np.append(self.broken, _hashes(moves)[failed[part] & (in_part == 1)])

    def _wake(self) -> bool:
        """Returns whether any cluster was resting."""
        resting = self.resting
        self.resting = np.zeros_like(self.resting)
        return bool(resting.any())


@stage
def descend(problem: Problem, exemplars: Mask, rounds: int) -> Mask:
    blocks = problem.blocks
    descent = Descent(problem, blocks.gather(exemplars))
    descent.improve(rounds)
    return blocks.mask_from(descent.exemplar)


@stage
def resize(problem: Problem, exemplars: Mask, clusters: int) -> Mask:
    """As near to so many `clusters` as the edges allow."""
    assert problem.fixed_k, "or else the points that a drop uncovers would become exemplars"
    blocks = problem.blocks
    descent = Descent(problem, blocks.gather(exemplars))
    descent.resize(clusters)
    return blocks.mask_from(descent.exemplar)


def _growth(moves: Moves) -> Int64:
    growth: Int64 = (moves.added >= 0) - np.count_nonzero(moves.dropped >= 0, axis=1)
    return growth


def _anchors(moves: Moves) -> Int64:
    return np.where(moves.added >= 0, moves.added, moves.dropped[:, 0]).astype(np.int64)


def _hashes(moves: Moves) -> Int64:
    """A hash that stays the same for as long as a move and its promise do."""
    return (8 * _anchors(moves) + _growth(moves)) * 0x1E3779B97F4A7C15 + moves.gain


@dataclass
class _SearchProgress:
    exemplar: Mask
    resting: Mask
    """Clusters that sit the next round of the descent out."""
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


def local_search(solution: Solution, run: Run) -> Solution:
    found = search(solution.problem, solution.exemplars, run.options.shakes, run.checkpoints)
    return solution._replace(exemplars=found)


def search(problem: Problem, start: Mask, shakes: int | None, checkpoints: Checkpoints) -> Mask:
    """Never worse than `start`, which must cover every point."""

    def take_steps(progress: _SearchProgress, save_if_due: Callable[[], None]) -> Mask:
        while progress.descending or progress.shaken != progress.shakes:
            (_go_on_descending if progress.descending else _perturb_once)(problem, progress)
            if progress.shakes is None and not progress.descending:
                usual = _usual_shakes(problem, progress.exemplar)
                progress.shakes = usual if shakes is None else shakes
            progress.iteration += 1
            save_if_due()
        return progress.exemplar

    report("Searching")
    series = checkpoints.of_refinement("search", problem, start, shakes)
    first = functools.partial(_SearchProgress, start, start.cleared())
    return series.resumable(take_steps, first, OnlyMasks(problem.blocks))


def _go_on_descending(problem: Problem, progress: _SearchProgress) -> None:
    step = _descend(problem, progress.exemplar, progress.resting, progress.broken)
    progress.exemplar, progress.resting, progress.broken, is_done = step
    progress.rounds += _ROUNDS_PER_STEP
    if not is_done and progress.rounds < _MOST_ROUNDS:
        return
    if not is_done:
        warn(f"local search stopped after {_MOST_ROUNDS:,} rounds, with moves left that gain")
    progress.resting = progress.resting.cleared()
    progress.descending = False
    progress.rounds = 0
    progress.broken = []


def _perturb_once(problem: Problem, progress: _SearchProgress) -> None:
    progress.shaken += 1
    report(f"Searching: shake {progress.shaken:,} of {progress.shakes:,}")
    better, progress.random = _perturb(problem, progress.exemplar, progress.random)
    if better is not None:
        progress.exemplar = better
        progress.has_gained = True
    progress.descending = progress.shaken == progress.shakes and progress.has_gained


@stage
def _descend(
    problem: Problem, exemplars: Mask, resting: Mask, broken: list[int]
) -> tuple[Mask, Mask, list[int], bool]:
    blocks = problem.blocks
    descent = Descent(problem, blocks.gather(exemplars))
    descent.resting = blocks.gather(resting)
    descent.broken = np.array(broken, np.int64)
    is_done = descent.improve(_ROUNDS_PER_STEP)
    exemplars = blocks.mask_from(descent.exemplar)
    resting = blocks.mask_from(descent.resting)
    return exemplars, resting, descent.broken.tolist(), is_done


@stage
def _perturb(
    problem: Problem, exemplars: Mask, random_state: dict[str, Any] | None
) -> tuple[Mask | None, dict[str, Any]]:
    """Better exemplars, if it finds any, and where the random numbers have got to."""
    blocks = problem.blocks
    random = np.random.default_rng(problem.seed)
    random.bit_generator.state = random_state or random.bit_generator.state
    exemplar = blocks.gather(exemplars)
    better = crossover(problem, exemplar, _perturbed(problem, exemplar, random))
    return better, dict(random.bit_generator.state)


def _perturbed(problem: Problem, exemplar: Bool, random: np.random.Generator) -> Bool:
    clusters = count(exemplar)
    free = np.flatnonzero(~exemplar & ~problem.blocks.gather(problem.costs.field("forbidden")))
    size = 1 + int(random.integers(5 + (clusters - problem.fixed.count) // 3))
    forced = np.zeros_like(exemplar)
    forced[random.choice(free, min(size, len(free), clusters), replace=False)] = True

    # Were the newcomers not locked at first, the best move would be to drop them again.
    descent = Descent(problem, exemplar | forced)
    descent.locked = forced
    if problem.fixed_k:
        descent.resize(clusters, _ROUNDS_PER_SHAKE)
    descent.improve(1)
    descent.locked = np.zeros_like(forced)
    if problem.fixed_k:
        descent.resize(clusters, _ROUNDS_PER_SHAKE)
    descent.improve(_ROUNDS_PER_SHAKE)
    return descent.exemplar


def _usual_shakes(problem: Problem, exemplars: Mask) -> int:
    """A round reads each row up to its second exemplar: about 2N/K edges, if it has so many."""
    n = problem.blocks.graph.n_points
    read = min(problem.blocks.graph.n_edges, 2 * n * n // exemplars.count)
    return min(MOST_SHAKES, _SHAKING_WORK // work(n, read))
