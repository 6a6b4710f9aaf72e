"""Rounds of many moves at a time.

Each round picks moves that are likely to be independent, tries them together, and keeps the parts
that turn out to gain. Where moves got in each other's way, the lesser half sits the next round out.
"""

import sys

import numpy as np

from sparseap.arrays import Bool, Int64, count
from sparseap.engine.problem import Problem
from sparseap.engine.refine.parts import Parts, profitable, split, sums
from sparseap.engine.refine.proposals import Floors, Survey
from sparseap.kernels.refine.swaps import Moves, pick
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Marks

_CROWDED = 4
"""Around hubs, a few clusters have all the candidates. If one add for each makes less than this
part of a round, they take several, or the rounds would be as many as the clusters."""


class Descent:
    """Within a stage. `exemplar` is in id order, and must leave no orphan."""

    def __init__(self, problem: Problem, exemplar: Bool) -> None:
        self.exemplar = exemplar
        self.locked = np.zeros_like(exemplar)
        """Exemplars that are not to be dropped."""
        self._problem = problem
        self._fixed = problem.blocks.assemble(problem.fixed)
        self.resting = np.zeros_like(exemplar)
        """Clusters that sit the next round out."""
        self.broken = np.zeros(0, np.int64)
        """The hashes of moves that broke their promise, with no other move to blame."""
        self._orphaning = -round(problem.penalty * problem.resolution / 2)
        """A move that gains no more than this leaves an orphan."""

    def improve(self, rounds: int) -> bool:
        """Make moves that gain. Returns whether none is left."""
        counted = self._problem.counted
        for _ in range(rounds):
            survey = Survey(self._problem, self.exemplar)
            floors = Floors(0, 0, 0)
            if counted:  # An add can pay for a drop elsewhere, and a drop for an add.
                add, drop = survey.best_gains()
                floors = Floors(max(-drop, self._orphaning), 0, max(-add, self._orphaning))
            moves = self._pick(survey.moves(floors))
            valid = np.ones(len(moves.gain), bool)
            moves = _take(moves, profitable(moves.gain, _growth(moves), valid, counted))
            if len(moves.gain):
                parts = self._try(moves)
                self._keep(moves, parts, profitable(parts.gain, parts.growth, parts.valid, counted))
            elif not self._wake():
                return True
        return False

    def resize(self, clusters: int, rounds: int = sys.maxsize) -> None:
        """Add or drop, where it costs least, until there are `clusters` or no move is left."""
        for _ in range(rounds):
            if not (gap := clusters - count(self.exemplar)):
                return
            floors = Floors(more=self._orphaning) if gap > 0 else Floors(fewer=self._orphaning)
            offered = Survey(self._problem, self.exemplar).moves(floors)
            # Each move changes what the others are worth, so only some go at a time.
            wanted = 1 + min(abs(gap) - 1, (clusters - gap) // 4)
            moves = self._pick(offered)
            if gap > 0 and len(moves.gain) < wanted // _CROWDED:
                moves = self._pick(offered._replace(home=np.full_like(offered.home, -1)))
                wanted //= _CROWDED
            moves = _take(moves, np.s_[:wanted])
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
        if self._problem.counted:
            usable &= growth >= -1
            keys.append(growth % 3)  # Swaps, then adds, then drops.
        order = np.lexsort(keys)
        return _take(moves, pick(moves, order[usable[order]], self.resting))

    def _try(self, moves: Moves) -> Parts:
        trial = self.exemplar.copy()
        trial[moves.added[moves.added >= 0]] = True
        trial[moves.dropped[moves.dropped >= 0]] = False
        return split(self._problem, self.exemplar, trial)

    def _keep(self, moves: Moves, parts: Parts, taken: Bool) -> None:
        self.exemplar = parts.applied(self.exemplar, taken)
        if taken.any():
            self._wake()
        part = parts.part[np.searchsorted(parts.points, _anchors(moves))]
        failed = ~taken & (~parts.valid | (parts.gain < sums(part, moves.gain, len(taken))))
        in_part = np.bincount(part)[part]
        order = np.argsort(part, kind="stable")
        place = np.empty_like(order)
        place[order] = np.arange(len(order)) - np.searchsorted(part[order], part[order])
        lesser = _take(moves, failed[part] & (2 * place >= in_part))
        for points in lesser.added, lesser.dropped, lesser.home[lesser.added >= 0]:
            self.resting[points[points >= 0]] = True
        self.broken = np.append(self.broken, _hashes(moves)[failed[part] & (in_part == 1)])

    def _wake(self) -> bool:
        """Returns whether any cluster was resting."""
        resting = self.resting
        self.resting = np.zeros_like(self.resting)
        return bool(resting.any())


@stage
def descend(problem: Problem, exemplars: Marks, rounds: int) -> Marks:
    blocks = problem.blocks
    descent = Descent(problem, blocks.assemble(exemplars))
    descent.improve(rounds)
    return blocks.marks(blocks.deal(descent.exemplar))


@stage
def resize(problem: Problem, exemplars: Marks, clusters: int) -> Marks:
    """As near to so many `clusters` as the edges allow."""
    blocks = problem.blocks
    descent = Descent(problem, blocks.assemble(exemplars))
    descent.resize(clusters)
    return blocks.marks(blocks.deal(descent.exemplar))


def _take(moves: Moves, which: Int64 | Bool | slice) -> Moves:
    return Moves._make(array[which] for array in moves)


def _growth(moves: Moves) -> Int64:
    growth: Int64 = (moves.added >= 0) - np.count_nonzero(moves.dropped >= 0, axis=1)
    return growth


def _anchors(moves: Moves) -> Int64:
    return np.where(moves.added >= 0, moves.added, moves.dropped[:, 0]).astype(np.int64)


def _hashes(moves: Moves) -> Int64:
    """A hash that stays the same for as long as a move and its promise do."""
    return (8 * _anchors(moves) + _growth(moves)) * 0x1E3779B97F4A7C15 + moves.gain
