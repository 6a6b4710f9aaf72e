"""Local search: descend by many moves at a time, then perturb, and keep what is better.

Each round picks moves that are likely to be independent, tries them together, and keeps the parts
that turn out to gain. Where moves got in each other's way, the lesser half sits the next round out.

Each host has the moves of its own points, and its share of the marks on all points. The driver has
only the exemplars between steps.
"""

import functools
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparseap.arrays import Bool, Int32, Int64, count, places_in_groups, taken
from sparseap.engine.checkpoints import Checkpoints, OnlyMasks
from sparseap.engine.problem import Problem
from sparseap.engine.refine.moves import (
    LeastGains,
    MoveGains,
    Parts,
    anchors_of,
    crossover,
    growth_of,
    pick,
    priorities_of,
    profitable,
    split,
    sums,
)
from sparseap.engine.solution import Run, Solution
from sparseap.io.graph import work
from sparseap.kernels.swaps import Moves
from sparseap.progress import report, warn
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Mask, PerBlock
from sparseap.runtime.sharded import Sharded, to_holders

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
    """Within a stage. The exemplars must cover every point."""

    def __init__(self, problem: Problem, exemplar: PerBlock[Bool]) -> None:
        self._problem = problem
        self._blocks = blocks = problem.blocks
        self._host = blocks.host
        self.exemplar = blocks.shard(exemplar)
        self.locked: Sharded | None = None
        """Exemplars that are not to be dropped."""
        self._fixed = blocks.shard(problem.fixed)
        self.resting = Sharded.zeros(self._host, blocks.graph.n_points, np.bool_)
        """Clusters that sit the next round out."""
        self.broken = np.zeros(0, np.int64)
        """The hashes of moves that broke their promise, with no other move to blame."""
        self._uncovering = -round(problem.penalty * problem.resolution / 2)
        """A move that gains no more than this leaves an uncovered point."""

    def improve(self, rounds: int) -> bool:
        """Make moves that gain. Returns whether none is left."""
        fixed_k = self._problem.fixed_k
        for _ in range(rounds):
            moves = self._pick(self._promising_moves())
            names, valid = -priorities_of(moves, fixed_k), np.ones(len(moves.gain), bool)
            moves = taken(
                moves, profitable(self._host, names, moves.gain, growth_of(moves), valid, fixed_k)
            )
            if self._host.total(len(moves.gain)):
                parts = self._try(moves)
                self._keep(moves, parts, parts.profitable(fixed_k))
            elif not self._wake():
                return True
        return False

    def resize(self, clusters: int, rounds: int = sys.maxsize) -> None:
        """Add or drop, where it costs least, until there are `clusters` or no move is left."""
        host = self._host
        for _ in range(rounds):
            if not (gap := clusters - host.total(count(self.exemplar.share))):
                return
            least = (
                LeastGains(more=self._uncovering) if gap > 0 else LeastGains(fewer=self._uncovering)
            )
            offered = self._gains().moves(least)
            # Each move changes what the others are worth, so only some go at a time.
            wanted = 1 + min(abs(gap) - 1, (clusters - gap) // 4)
            moves = self._pick(offered)
            if gap > 0 and host.total(len(moves.gain)) < wanted // _CROWDED:
                moves = self._pick(offered._replace(home=np.full_like(offered.home, -1)))
                wanted //= _CROWDED
            priority = priorities_of(moves, self._problem.fixed_k)
            if len(best := np.sort(host.join(priority))[-wanted:]):
                moves = taken(moves, priority >= best[0])
                parts = self._try(moves)
                self._keep(moves, parts, parts.valid)
            elif not self._wake():
                return

    def mask(self, marks: Sharded) -> Mask:
        return self._blocks.mask(self._blocks.unshard(marks))

    def _gains(self) -> MoveGains:
        return MoveGains(self._problem, self._blocks.unshard(self.exemplar))

    def _promising_moves(self) -> Moves:
        gains = self._gains()
        if not self._problem.fixed_k:
            return gains.moves(LeastGains(0, 0, 0))
        # An add can pay for a drop elsewhere, and a drop for an add.
        add, drop = gains.best_gains()
        return gains.moves(LeastGains(max(-drop, self._uncovering), 0, max(-add, self._uncovering)))

    def _pick(self, moves: Moves) -> Moves:
        fixed_k = self._problem.fixed_k
        usable = ~np.isin(_hashes(moves), self.broken)
        if self.locked:
            usable &= ~_is_marked(self.locked, moves.dropped).any(axis=1)
        if fixed_k:
            usable &= growth_of(moves) >= -1
        moves = taken(moves, usable)
        # A fixed exemplar may serve most of the graph, so its cluster takes any number of moves.
        moves.home[_is_marked(self._fixed, moves.home)] = -1
        return taken(moves, pick(moves, priorities_of(moves, fixed_k), self.resting))

    def _try(self, moves: Moves) -> Parts:
        trial = self.exemplar.like(self.exemplar.share.copy())
        trial[moves.added[moves.added >= 0]] = True
        trial[moves.dropped[moves.dropped >= 0]] = False
        return split(self._problem, self.exemplar, trial)

    def _keep(self, moves: Moves, parts: Parts, is_taken: Bool) -> None:
        self.exemplar = parts.applied(self.exemplar, is_taken)
        if self._host.total(is_taken.any()):
            self._wake()
        part, *fields = to_holders(self._host, parts.part[anchors_of(moves)], *moves)
        moves = Moves._make(fields)
        failed = ~is_taken & (~parts.valid | (parts.gain < sums(part, moves.gain, len(is_taken))))
        moves, part = taken(moves, failed[part]), part[failed[part]]
        in_part = np.bincount(part)[part]
        place = places_in_groups(part, -priorities_of(moves, self._problem.fixed_k))
        lesser = taken(moves, 2 * place >= in_part)
        points = np.concatenate([lesser.added, *lesser.dropped.T, lesser.home[lesser.added >= 0]])
        self.resting[points[points >= 0]] = True
        self.broken = np.union1d(self.broken, self._host.join(_hashes(moves)[in_part == 1]))

    def _wake(self) -> bool:
        """Returns whether any cluster was resting."""
        was_resting = self.resting.share.any()
        self.resting.share[:] = False
        return bool(self._host.total(was_resting))


def _is_marked(marks: Sharded, points: Int32) -> Bool:
    """Which -1 is not."""
    marked = points >= 0
    marked[marked] = marks[points[marked]]
    return marked


@stage
def descend(problem: Problem, exemplars: Mask, rounds: int) -> Mask:
    descent = Descent(problem, exemplars)
    descent.improve(rounds)
    return descent.mask(descent.exemplar)


@stage
def resize(problem: Problem, exemplars: Mask, clusters: int) -> Mask:
    """As near to so many `clusters` as the edges allow."""
    assert problem.fixed_k, "or else the points that a drop uncovers would become exemplars"
    descent = Descent(problem, exemplars)
    descent.resize(clusters)
    return descent.mask(descent.exemplar)


def _hashes(moves: Moves) -> Int64:
    """A hash that stays the same for as long as a move and its promise do."""
    return (8 * anchors_of(moves) + growth_of(moves)) * 0x1E3779B97F4A7C15 + moves.gain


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
    descent = Descent(problem, exemplars)
    descent.resting = problem.blocks.shard(resting)
    descent.broken = np.array(broken, np.int64)
    is_done = descent.improve(_ROUNDS_PER_STEP)
    exemplars, resting = map(descent.mask, (descent.exemplar, descent.resting))
    return exemplars, resting, descent.broken.tolist(), is_done


@stage
def _perturb(
    problem: Problem, exemplars: Mask, random_state: dict[str, Any] | None
) -> tuple[Mask | None, dict[str, Any]]:
    """Better exemplars, if it finds any, and where the random numbers have got to."""
    blocks = problem.blocks
    random = np.random.default_rng(problem.seed)
    random.bit_generator.state = random_state or random.bit_generator.state
    better = crossover(problem, blocks.shard(exemplars), _perturbed(problem, exemplars, random))
    return better, dict(random.bit_generator.state)


def _perturbed(problem: Problem, exemplars: Mask, random: np.random.Generator) -> Sharded:
    blocks, clusters = problem.blocks, exemplars.count
    exemplar, forbidden = blocks.gather_all(exemplars, problem.costs.field("forbidden"))
    free = np.flatnonzero(~exemplar & ~forbidden)
    size = 1 + int(random.integers(5 + (clusters - problem.fixed.count) // 3))
    forced = np.zeros_like(exemplar)
    forced[random.choice(free, min(size, len(free), clusters), replace=False)] = True

    # Were the newcomers not locked at first, the best move would be to drop them again.
    descent = Descent(problem, blocks.scatter(exemplar | forced))
    descent.locked = blocks.shard(blocks.scatter(forced))
    if problem.fixed_k:
        descent.resize(clusters, _ROUNDS_PER_SHAKE)
    descent.improve(1)
    descent.locked = None
    if problem.fixed_k:
        descent.resize(clusters, _ROUNDS_PER_SHAKE)
    descent.improve(_ROUNDS_PER_SHAKE)
    return descent.exemplar


def _usual_shakes(problem: Problem, exemplars: Mask) -> int:
    """A round reads each row up to its second exemplar: about 2N/K edges, if it has so many."""
    n = problem.blocks.graph.n_points
    read = min(problem.blocks.graph.n_edges, 2 * n * n // exemplars.count)
    return min(MOST_SHAKES, _SHAKING_WORK // work(n, read))
