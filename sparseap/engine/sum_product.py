"""Message passing by the rules of `kernels/beliefs.py`, under which every edge matters."""

from typing import NamedTuple

import numpy as np
import scipy  # `scipy.special` is slow to load, and does so on first use.

from sparseap.arrays import Bool, Float64, Int32, Int64
from sparseap.engine.labels import Beliefs
from sparseap.engine.problem import Problem, typical_cost
from sparseap.engine.stopping import ADAPTATIONS, UNDECIDED, Counts, FixedExemplars, History
from sparseap.io.checkpoints import Checkpoint, SavedPart, try_write_part
from sparseap.io.files import Location
from sparseap.kernels import beliefs
from sparseap.kernels.beliefs import ColumnSums, EdgeValues, Rule
from sparseap.kernels.rows import Costs, Rows
from sparseap.options import Options
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Mask, State, View
from sparseap.runtime.sizing import require_slots

_DRIFT = 0.01
"""A point changes when its probability moves this far within a window."""
_SURE = 7
"""Log odds from which finishing leaves a point as it is: about 1,000 to 1."""
_COLDEST = 1e-30
_ONE = 1 << 24
"""Probabilities are summed in so many steps."""
_SLOTS_PER_EDGE = 2.5
"""A score, two messages and the two numbers of `_Terms`, in float64, as slots of max-sum."""


class _Watch(NamedTuple):
    probability: Float64
    """That the point is an exemplar, as of its last change or the start of the window."""
    rising: Bool
    """In that change. Only turns are counted, so that a slow rise is no oscillation."""
    changed_at: Int32


class _FullState(NamedTuple):
    r: EdgeValues
    a: EdgeValues
    """Both are updated in place."""
    watch: _Watch
    evidence: Float64
    """For each point as an exemplar."""
    trend: Float64
    """Its last step."""
    exemplars: int = 0
    changes: int = 0
    """Both of the last iteration. The first is a sum of probabilities."""


class _Terms(NamedTuple):
    """What each edge adds to its column. Every iteration fills them in anew."""

    shares: Float64
    eagerness: Float64
    """Empty if singletons are allowed."""


class _SavedPoints(NamedTuple):
    self_responsibility: Float64
    self_availability: Float64
    probability: Float64
    rising: Bool
    changed_at: Int32


class _SavedEdges(NamedTuple):
    indptr: Int64
    responsibility: Float64
    availability: Float64


class FullMessages:
    """See `Messages`."""

    fixed_exemplars = FixedExemplars()

    def __init__(self, problem: Problem, options: Options, is_trial: bool) -> None:
        self.problem = problem
        self.blocks = blocks = problem.blocks
        edges = np.array(blocks.collect(len, blocks.rows.field("values")))
        slots = (_SLOTS_PER_EDGE * edges).astype(np.int64)
        require_slots(blocks, slots, rows_needed=True, rows_wanted=True)
        self.size = int(slots.sum())
        scale = max(typical_cost(blocks, problem.preference, True), options.heat)
        temperature = options.heat and max(options.heat / scale, _COLDEST)
        self._rule = Rule(temperature, options.no_singletons, scale, options.seed)
        self._scores = blocks.cached(
            _score, blocks.rows, problem.preference, blocks.ranks, self._rule
        )
        self._state = State[_FullState]()
        self._logs = State[EdgeValues]()
        self.beliefs: Beliefs | None = Beliefs(self._logs, temperature)

    @stage
    def reset(self) -> None:
        self._state.set(self.blocks.map(_initial, self.blocks.rows))

    @stage
    def update(self, iterations: range, damping: float, since: int) -> Counts:
        blocks = self.blocks
        logs = State[list[tuple[int, int]]]({block: [] for block in blocks.host.blocks})
        terms = blocks.map(_empty_terms, blocks.rows, self._rule)
        for iteration in iterations:
            self._iterate(terms, damping, iteration)
            for block in blocks.host.blocks:
                logs[block].append((self._state[block].exemplars, self._state[block].changes))
        counts = Counts.of_blocks(blocks.collect(_count, self._state, logs, damping, since))
        return counts._replace(exemplars=(counts.exemplars + _ONE // 2) // _ONE)

    @stage
    def decide(self, since: int) -> tuple[Mask, Mask]:
        blocks = self.blocks
        given = blocks.rows.field("indptr"), self._scores, self._rule.temperature
        self._logs.set(blocks.map(beliefs.believe, *given, self._state.field("a")))
        exemplars = blocks.mask(View(_is_exemplar, self._state, self.problem.costs))
        undecided = blocks.mask(View(_is_undecided, self._state, self._rule, since))
        return exemplars, undecided

    def save(self, folder: Location, progress: History) -> list[SavedPart | OSError]:
        blocks = self.blocks
        return blocks.collect(_save, folder, blocks.starts, blocks.rows, self._state)

    @stage
    def restore(self, checkpoint: Checkpoint, progress: History) -> None:
        blocks = self.blocks
        self._state.set(blocks.map(_restore, checkpoint, blocks.starts, blocks.stops))

    def _iterate(self, terms: State[_Terms], damping: float, iteration: int) -> None:
        blocks = self.blocks
        rule = self._rule
        given = blocks.rows, rule, self._state, terms
        support = blocks.map(_respond, *given, blocks.ranks, self._scores, damping)
        sums = [blocks.spread(self._state.field("r.own")), blocks.all_reduce(support)]
        if rule.no_singletons:
            sums.append(blocks.all_reduce(View(_leaders, *given, blocks.ranks), _top_two, -np.inf))
        if rule.no_singletons and rule.temperature:
            sums.append(blocks.all_reduce(View(_followers, blocks.rows, terms, sums[2], rule)))
        self._state.set(blocks.map(_update_availabilities, *given, damping, iteration, *sums))


def _zeros(rows: Rows) -> EdgeValues:
    return EdgeValues(np.zeros(len(rows.values)), np.zeros(len(rows.indptr) - 1))


def _score(rows: Rows, preference: Float64, rank: Int32, rule: Rule) -> EdgeValues:
    scores = _zeros(rows)
    beliefs.score(rows, preference, rank, rule, scores)
    return scores


def _initial(rows: Rows) -> _FullState:
    n = len(rows.indptr) - 1
    watch = _Watch(np.zeros(n), np.zeros(n, bool), np.zeros(n, np.int32))
    return _FullState(_zeros(rows), _zeros(rows), watch, np.zeros(n), np.zeros(n))


def _empty_terms(rows: Rows, rule: Rule) -> _Terms:
    n_edges = len(rows.values)
    return _Terms(np.empty(n_edges), np.empty(n_edges if rule.no_singletons else 0))


def _respond(
    rows: Rows,
    rule: Rule,
    state: _FullState,
    terms: _Terms,
    rank: Int32,
    scores: EdgeValues,
    damping: float,
) -> Int64:
    graph = rows.indptr, rows.columns, len(rank), scores
    return beliefs.respond(*graph, rule.temperature, state.r, state.a, damping, terms.shares)


def _leaders(rows: Rows, rule: Rule, state: _FullState, terms: _Terms, rank: Int32) -> Float64:
    given = rows.columns, len(rank), state.r.edges, terms.shares
    return beliefs.leaders(*given, rule.temperature, terms.eagerness)


def _top_two(one: Float64, other: Float64) -> Float64:
    return np.sort(np.hstack([one, other]))[:, :1:-1]


def _followers(rows: Rows, terms: _Terms, top: Float64, rule: Rule) -> Int64:
    return beliefs.followers(rows.columns, terms.eagerness, top, rule.temperature)


def _update_availabilities(
    rows: Rows,
    rule: Rule,
    old: _FullState,
    terms: _Terms,
    damping: float,
    iteration: int,
    own: Float64,
    support: Int64,
    top: Float64 | None = None,
    rest: Int64 | None = None,
) -> _FullState:
    top = np.zeros((0, 2)) if top is None else top
    followers = np.zeros(top.shape) if rest is None else rest.astype(float)
    sums = ColumnSums(own, support.astype(float), top, followers)
    beliefs.update_availabilities(
        rows.columns, terms.shares, terms.eagerness, sums, rule, old.a, damping
    )
    evidence = old.r.own + old.a.own
    probability = _probability(evidence, rule)
    changed = np.abs(probability - old.watch.probability) > _DRIFT
    afresh = iteration % round(ADAPTATIONS / (1 - damping)) == 0
    turned = changed & ((probability > old.watch.probability) != old.watch.rising)
    watch = _Watch(
        np.where(changed | afresh, probability, old.watch.probability),
        old.watch.rising ^ turned,
        np.where(changed, np.int32(iteration), old.watch.changed_at),
    )
    exemplars = int((probability * _ONE).astype(np.int64).sum())
    trend = evidence - old.evidence
    return _FullState(old.r, old.a, watch, evidence, trend, exemplars, int(turned.sum()))


def _probability(evidence: Float64, rule: Rule) -> Float64:
    if not rule.temperature:
        return (evidence > 0).astype(float)
    with np.errstate(over="ignore"):
        return scipy.special.expit(evidence / rule.temperature)


def _count(state: _FullState, log: list[tuple[int, int]], damping: float, since: int) -> Counts:
    ahead = state.evidence + ADAPTATIONS / (1 - damping) * state.trend
    fading = np.count_nonzero((state.evidence > 0) & (ahead < -UNDECIDED))
    changing = np.count_nonzero(state.watch.changed_at > since)
    exemplars, changes = np.transpose(log)
    return Counts(exemplars, changes, int(changing), int(fading))


def _is_exemplar(state: _FullState, costs: Costs) -> Bool:
    return (state.evidence > 0) & ~costs.forbidden | costs.fixed


def _is_undecided(state: _FullState, rule: Rule, since: int) -> Bool:
    doubtful: Bool = np.abs(state.evidence) < max(UNDECIDED, _SURE * rule.temperature)
    return doubtful | (state.watch.changed_at > since)


def _save(folder: Location, start: int, rows: Rows, state: _FullState) -> SavedPart | OSError:
    r, a, watch = state[:3]
    points = _SavedPoints(r.own, a.own, *watch)
    edges = _SavedEdges(rows.indptr, r.edges, a.edges)
    return try_write_part(folder, start, points, edges)


def _restore(checkpoint: Checkpoint, start: int, stop: int) -> _FullState:
    points = checkpoint.read_points(start, stop, _SavedPoints)
    edges = checkpoint.read_entries(start, stop, _SavedEdges)
    return _FullState(
        EdgeValues(edges.responsibility, points.self_responsibility),
        EdgeValues(edges.availability, points.self_availability),
        _Watch(points.probability, points.rising, points.changed_at),
        points.self_responsibility + points.self_availability,
        np.zeros(stop - start),
    )
