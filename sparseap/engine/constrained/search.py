"""From a clustering that ignores the requirements to a good one that meets them.

Each round makes a restricted problem around the present exemplars, and anneals that at a lower
temperature than the one before. `kernels/annealing.py` has the steps. If that leaves a violation,
some rounds of repair follow. The last round goes back to the best clustering, and allows no other.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from sparseap.arrays import Float64, Int32, count
from sparseap.engine.constrained.requirements import Requirements
from sparseap.engine.constrained.restricted import Restricted, Restrictor, Width
from sparseap.engine.solution import Run
from sparseap.io.checkpoints import Checkpoint, SavedPart, try_write_part
from sparseap.io.files import Location
from sparseap.io.graph import Graph
from sparseap.kernels.annealing import MERIT, Schedule, Search, anneal, settle, take_stock
from sparseap.kernels.assignment import NONE, Assignment, find_margins, list_nearby, start_from
from sparseap.kernels.augmenting import augment
from sparseap.options import Options
from sparseap.progress import report

_ROUNDS = 10
_SHAKES = 50
"""A search takes so many more rounds by default."""
_REPAIRS = 6
_INSISTING_REPAIRS = 4
"""After so many, the number of clusters gives way to the other constraints."""

_WORK_PER_GROUP = 900
_EXTRA_WORK = 10**8
"""In a round, about in edges read. Up to a thousand groups, the extra grows with their number."""
_AUGMENTING = 10
"""The search for paths may take so many times the work of a round."""
_WORK_AT_ONCE = 1 << 27

_HOTTEST = 0.3
_COLDEST = 0.005
_EARLY = 0.7
"""In this share of the rounds, penalties may fall, and the number of clusters may be off."""
_DEAR = 10
"""For the fewest clusters, each has a price of so many times its usual worth."""
_LEAST_PENALTY = 0.3
_MOST_PRICE = 1000
"""These two are for any other number of clusters, and in the same unit."""
_ENOUGH_TURNS = 5
"""Where a group gets fewer in a round, penalties change faster."""
_HARD = 1e9
"""A penalty that no gain outweighs, in units of the largest scale."""

_NARROWEST = Width(candidates=6, clusters=6)
_MOST_CANDIDATES = 32
_EDGES = 1 << 21
_EDGES_WITH_LINKS = 1 << 23
_EDGES_IN_A_REPAIR = 1 << 25
"""Rounds are wider than the narrowest as far as they stay within about so many edges."""


class Merit(NamedTuple):
    """Of a clustering. The lower is the better."""

    violations: int = 2**62
    missed_by: int = 0
    """Of the number of clusters."""
    cost: float = 0


@dataclasses.dataclass
class _Progress:
    iteration: int = 0
    stage: int = 0
    """As `iteration`, but a round that multiplies the clusters does not count."""
    best: Merit = dataclasses.field(default_factory=Merit)
    price: float = 0
    penalty: float = 0
    """These two are for the number of clusters."""


class _Points(NamedTuple):
    exemplar: Int32
    best_exemplar: Int32
    """Ranks, or `NONE`."""
    penalty: Float64
    """Of the point's group."""
    cluster_penalty: Float64


class Annealing:
    """It aims at so many clusters, unless the `target` is 0. For the `fewest`, that is a bound."""

    def __init__(
        self, restrictor: Restrictor, start: Int32, target: int, run: Run, fewest: bool = False
    ) -> None:
        self.blocks = run.blocks
        self.size = len(_Points._fields) * len(start)
        self._restrictor = restrictor
        self._start = restrictor.by_group(start)
        self._target = target
        self._fewest = fewest
        self._run = run
        self._rounds, self._work = _effort(run.options, len(restrictor.needs.sizes))

    def solve(self) -> Int32:
        """Each point's exemplar in the best clustering that is found, which may have violations."""
        problem = self._restrictor.problem
        given = self._restrictor.needs.fingerprint(), hashlib.sha256(self._start.data).digest()
        details = *given, self._target, self._fewest, self._rounds, self._work
        series = self._run.checkpoints.of_refinement("annealing", problem, problem.fixed, *details)
        return series.resumable(self._take_rounds, _Progress, self)

    def reset(self) -> None:
        self._points = _Points(self._start, self._start, *np.zeros((2, len(self._start))))

    def save(self, folder: Location, progress: _Progress) -> list[SavedPart | OSError]:
        return [try_write_part(folder, 0, self._points)]

    def restore(self, checkpoint: Checkpoint, progress: _Progress) -> None:
        self._points = checkpoint.read_points(0, len(self._start), _Points)
        progress.best = Merit(**cast(Any, progress.best))

    def _take_rounds(self, progress: _Progress, save_if_due: Callable[[], None]) -> Int32:
        last = self._rounds + _REPAIRS
        while progress.stage <= last:
            violations, missed_by, _ = progress.best
            needs_repair = violations or (missed_by and not self._fewest)
            if progress.stage >= self._rounds and not needs_repair:
                progress.stage = last
            report(f"Meeting the constraints: round {progress.iteration + 1}")
            before = count_clusters(self._points.exemplar)
            self._round(progress, is_last=progress.stage == last)
            has_multiplied = count_clusters(self._points.exemplar) > 1.5 * before + 1
            may_repeat = max(progress.stage, progress.iteration - progress.stage) < self._rounds
            progress.stage += not (has_multiplied and may_repeat)
            progress.iteration += 1
            save_if_due()
        return self._points.best_exemplar

    def _round(self, progress: _Progress, is_last: bool) -> None:
        points, needs = self._points, self._restrictor.needs
        group = needs.group
        points = points._replace(exemplar=points.best_exemplar) if is_last else points
        repairs = 0 if is_last else max(0, progress.stage + 1 - self._rounds)
        width = _width(needs, repairs)
        restricted = self._restrictor.around(points.exemplar, width, progress.iteration)
        state, totals = restricted.state, restricted.state.totals[0]
        _start_at(restricted, group, points)
        self._set_penalties(state, progress, repairs, is_last)
        totals.draws = np.random.default_rng([self._run.options.seed, progress.iteration]).integers(
            2**62
        )

        search = _new_search(state, self._restrictor.places[restricted.ranks], progress.best)
        self._improve(state, search, self._schedule(progress.stage, repairs), progress.stage)
        if is_last:
            settle(state, search)

        groups, ranks = state.groups, np.append(restricted.ranks, np.int32(NONE))
        best = Merit(*search.best[0].item())
        self._points = _Points(
            ranks[groups.exemplar][group],
            ranks[groups.best_exemplar][group] if best < progress.best else points.best_exemplar,
            groups.penalty[group],
            np.append(state.candidates.penalty, 0)[groups.exemplar][group],
        )
        progress.best = best
        progress.price, progress.penalty = float(totals.price), float(totals.penalty)

    def _improve(self, state: Assignment, search: Search, schedule: Schedule, stage: int) -> None:
        totals, check = state.totals[0], self.blocks.runtime.interrupts.check
        take_stock(state, search)
        for done in range(0, self._work, _WORK_AT_ONCE):
            check()
            anneal(state, search, schedule, min(done + _WORK_AT_ONCE, self._work))
        if stage + 1 < self._rounds or not totals.violations:
            return
        for from_excess in True, False:
            while totals.work < _AUGMENTING * self._work and augment(state, from_excess):
                check()
        take_stock(state, search)

    def _set_penalties(
        self, state: Assignment, progress: _Progress, repairs: int, is_last: bool
    ) -> None:
        """Those that earlier rounds have left stay."""
        groups, candidates, totals = state.groups, state.candidates, state.totals[0]
        totals.target = self._target
        worth = groups.scale.sum() / (self._target or 1)  # Of a cluster, roughly.
        if self._fewest:
            totals.price = _DEAR * worth
            groups.scale = totals.price * self._target / len(groups)
        elif self._target and repairs <= _INSISTING_REPAIRS:
            least, most = _LEAST_PENALTY * worth / self._target**0.5, _MOST_PRICE * worth
            totals.price = np.clip(progress.price, -most, most)
            totals.penalty = np.clip(progress.penalty, least, most)

        opening = np.median(candidates.opening[state.is_open]) if totals.clusters else 0
        _fill(groups.penalty, groups.scale + max(opening + totals.price, 0))
        _fill(candidates.penalty, groups.scale[candidates.group])
        if is_last:
            groups.penalty = candidates.penalty = hard = _HARD * (groups.scale.max() + abs(opening))
            totals.price = 0
            totals.penalty = hard / _MOST_PRICE / (totals.clusters or 1) * bool(self._target)

    def _schedule(self, stage: int, repairs: int) -> Schedule:
        done = min(1, stage / (self._rounds - 1))
        is_early = done < _EARLY
        turns = self._work / _WORK_PER_GROUP / len(self._restrictor.needs.sizes)
        haste = max(_ENOUGH_TURNS / turns, 5 if repairs else 1)
        return Schedule(
            temperature=_HOTTEST * (_COLDEST / _HOTTEST) ** done,
            focus=0.9 if repairs else 0.2 if is_early else 0.4,
            growth=0.2 * haste,
            decay=0.06 * haste * is_early,
            tolerance=int(0.02 * self._target * (1 - done) * is_early),
            pace=0.0 if self._fewest else 20 / self._work / haste,
            depth=3 if self._restrictor.has_min_size else 0,
        )


def count_clusters(exemplar: Int32) -> int:
    return count(exemplar == np.arange(len(exemplar)))


def most_edges(needs: Requirements, graph: Graph) -> int:
    """Of a round before any repair."""
    width = _width(needs, 0)
    edges = needs.n_points * width.candidates * width.clusters
    return edges if graph.is_sampled else min(edges, graph.n_edges)


def _width(needs: Requirements, repairs: int) -> Width:
    n = needs.n_points
    candidates = min(max(_EDGES // n // 8, _NARROWEST.candidates), _MOST_CANDIDATES)
    # A point may have to go far to be with its partners, or away from its rivals.
    affordable = (
        _EDGES_WITH_LINKS // n // candidates
        if needs.has_links
        else min(_EDGES // n // candidates, 8)
    )
    clusters = max(affordable, _NARROWEST.clusters)
    for _ in range(repairs - 1):
        if 3 * n * candidates * clusters <= _EDGES_IN_A_REPAIR:
            candidates, clusters = candidates * 3 // 2, clusters * 2
    return Width(candidates, clusters, reaches_far=repairs > 0)


def _effort(options: Options, n_groups: int) -> tuple[int, int]:
    """The rounds, and the work in each."""
    work = _WORK_PER_GROUP * n_groups + _EXTRA_WORK * min(n_groups, 1000) // 1000
    if options.refine == "none":
        return _ROUNDS // 2, work // 4
    if not options.searches:
        return _ROUNDS, work
    shakes = _SHAKES if options.shakes is None else options.shakes
    return _ROUNDS + shakes, work * (3 if n_groups < 10**4 else 1)


def _start_at(restricted: Restricted, group: Int32, points: _Points) -> None:
    """Give the groups their exemplars, penalties and scales."""
    state, ranks = restricted
    groups = state.groups
    number = np.full(len(group) + 1, NONE, np.int32)
    number[ranks] = np.arange(len(ranks))
    wanted = np.empty(len(groups), np.int32)
    wanted[group] = number[points.exemplar]
    groups.penalty[group] = points.penalty
    state.candidates.penalty = points.cluster_penalty[ranks]
    start_from(state, wanted)

    # The geometric mean over each cluster, which a few huge costs cannot sway. The mean over all
    # counts as one more member.
    margins = np.zeros(len(groups))
    find_margins(state, margins)
    cluster = groups.exemplar + 1
    counted, logs = cluster[margins > 0], np.log(margins[margins > 0])
    sums = np.bincount(counted, logs, len(ranks) + 1) + logs.sum() / max(1, len(logs))
    groups.scale = np.exp(sums / (np.bincount(counted, None, len(sums)) + 1))[cluster]


def _fill(penalties: Any, usual: Float64) -> None:
    np.copyto(penalties, usual, where=penalties == 0)


def _new_search(state: Assignment, places: Int32, best: Merit) -> Search:
    """The clusters take their turns in the order of the `places` of their exemplars."""
    groups, n_candidates = state.groups, len(state.candidates)
    depth = max(16, 2 * n_candidates // max(1, state.totals[0].clusters))
    counts = np.zeros(n_candidates, np.int64)
    list_nearby(state, depth, counts, np.zeros(0, np.int32))
    starts, nearby = np.append(0, np.cumsum(counts)), np.zeros(counts.sum(), np.int32)
    list_nearby(state, depth, starts.copy(), nearby)
    order = np.argsort(places[groups.exemplar], kind="stable").astype(np.int32)
    return Search(
        order[~groups.is_optional[order]],
        starts,
        nearby,
        removed=np.zeros(len(state.log), np.int32),
        violated=np.zeros(len(groups), np.int32),
        moved=np.zeros(len(groups), np.int32),
        counts=np.zeros(3, np.int64),
        best=np.array([tuple(best)], MERIT).view(np.recarray),
    )
