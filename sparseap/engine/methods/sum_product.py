"""Message passing by the rules of `kernels/beliefs.py`, under which every edge matters."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from sparseap.arrays import Bool, Float64, Int32, Int64
from sparseap.engine.memory import require_slots
from sparseap.engine.problem import Problem, typical_cost
from sparseap.engine.propagation import UNDECIDED, Beliefs, Decisions
from sparseap.engine.stopping import ADAPTATIONS, Counts, FixedExemplars, History
from sparseap.io.files import Location
from sparseap.io.runs.checkpoints import Checkpoint, SavedPart, try_write_part
from sparseap.kernels import beliefs
from sparseap.kernels.beliefs import ColumnSums, EdgeValues, Rule
from sparseap.kernels.costs import Costs
from sparseap.kernels.rows import Rows
from sparseap.options import Options
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import State, View

_DRIFT = 0.01
"""A point changes when its probability moves this far within a window."""
_SURE = 7
"""Log odds from which finishing leaves a point as it is: about 1,000 to 1."""
_COLDEST = 1e-30
_ONE = 1 << 24
"""Probabilities are summed in so many steps."""
_SLOTS_PER_EDGE = 2.5
"""Two messages in float64, and the three numbers that a row pass adds, as slots of max-sum."""


class _Watch(NamedTuple):
    probability: Float64
    """That the point is an exemplar, as of its last change or the start of the window."""
    rising: Bool
    """In that change. Only turns are counted, so that a slow rise is no oscillation."""
    changed_at: Int32


class _FullState(NamedTuple):
    r: EdgeValues
    a: EdgeValues
    watch: _Watch
    trend: Float64
    """The last step of the evidence for each point as an exemplar."""
    exemplars: int = 0
    changes: int = 0
    """Both of the last iteration. The first is a sum of probabilities."""


class _Responses(NamedTuple):
    r: EdgeValues
    shares: Float64
    support: Int64
    eagerness: Float64 = np.zeros(0)
    top: Float64 = np.zeros((0, 2))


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

    def __init__(self, problem: Problem, options: Options, probing: bool) -> None:
        self.problem = problem
        self.blocks = blocks = problem.blocks
        edges = np.array(blocks.collect(len, blocks.rows.field("values")))
        slots = (_SLOTS_PER_EDGE * edges).astype(np.int64)
        require_slots(blocks, slots, rows_needed=True, rows_wanted=True)
        self.size = int(slots.sum())
        scale = max(typical_cost(blocks, problem.preference, True), options.heat)
        temperature = options.heat and max(options.heat / scale, _COLDEST)
        self._rule = Rule(temperature, options.no_singletons, scale, options.seed)
        self._given = blocks.rows, problem.preference, blocks.ranks, self._rule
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
        for iteration in iterations:
            self._iterate(damping, iteration)
            for block in blocks.host.blocks:
                logs[block].append((self._state[block].exemplars, self._state[block].changes))
        counts = Counts.of_blocks(blocks.collect(_count, self._state, logs, damping, since))
        return counts._replace(exemplars=(counts.exemplars + _ONE // 2) // _ONE)

    @stage
    def decide(self, since: int) -> Decisions:
        blocks = self.blocks
        self._logs.set(blocks.map(beliefs.believe, *self._given, self._state.field("a")))
        exemplars = blocks.marks(View(_is_exemplar, self._state, self.problem.costs))
        undecided = blocks.marks(View(_is_undecided, self._state, self._rule, since))
        return Decisions(exemplars, undecided)

    def save(self, folder: Location, progress: History) -> list[SavedPart | OSError]:
        blocks = self.blocks
        return blocks.collect(_save, folder, blocks.starts, blocks.rows, self._state)

    @stage
    def restore(self, checkpoint: Checkpoint, progress: History) -> None:
        blocks = self.blocks
        self._state.set(blocks.map(_restore, checkpoint, blocks.starts, blocks.stops))

    def _iterate(self, damping: float, iteration: int) -> None:
        blocks = self.blocks
        rule = self._rule
        found = blocks.map(_respond, *self._given, self._state, damping)
        sums = [blocks.spread(found.field("r.own")), blocks.all_reduce(found.field("support"))]
        if rule.no_singletons:
            sums.append(blocks.all_reduce(found.field("top"), _top_two, -np.inf))
        if rule.no_singletons and rule.temperature:
            sums.append(blocks.all_reduce(View(_followers, blocks.rows, found, sums[2], rule)))
        given = blocks.rows, rule, self._state, found, damping, iteration
        self._state.set(blocks.map(_offer, *given, *sums))


def _initial(rows: Rows) -> _FullState:
    n = len(rows.indptr) - 1
    zeros = EdgeValues(np.zeros(len(rows.values)), np.zeros(n))
    watch = _Watch(zeros.own, np.zeros(n, bool), np.zeros(n, np.int32))
    return _FullState(zeros, zeros, watch, zeros.own)


def _respond(
    rows: Rows, preference: Float64, rank: Int32, rule: Rule, state: _FullState, damping: float
) -> _Responses:
    r, shares, support = beliefs.respond(rows, preference, rank, rule, state.r, state.a, damping)
    if not rule.no_singletons:
        return _Responses(r, shares, support)
    eager = beliefs.leaders(rows.columns, r.edges, shares, len(rank), rule.temperature)
    return _Responses(r, shares, support, *eager)


def _top_two(one: Float64, other: Float64) -> Float64:
    return np.sort(np.hstack([one, other]))[:, :1:-1]


def _followers(rows: Rows, found: _Responses, top: Float64, rule: Rule) -> Int64:
    return beliefs.followers(rows.columns, found.eagerness, top, rule.temperature)


def _offer(
    rows: Rows,
    rule: Rule,
    old: _FullState,
    found: _Responses,
    damping: float,
    iteration: int,
    own: Float64,
    support: Int64,
    top: Float64 | None = None,
    rest: Int64 | None = None,
) -> _FullState:
    top = found.top if top is None else top
    sums = ColumnSums(own, support, top, np.zeros(top.shape, np.int64) if rest is None else rest)
    a = beliefs.offer(rows.columns, found.shares, found.eagerness, sums, rule, old.a, damping)
    evidence = found.r.own + a.own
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
    trend = evidence - (old.r.own + old.a.own)
    return _FullState(found.r, a, watch, trend, exemplars, int(turned.sum()))


def _probability(evidence: Float64, rule: Rule) -> Float64:
    if not rule.temperature:
        return (evidence > 0).astype(float)
    with np.errstate(over="ignore"):
        return expit(evidence / rule.temperature)


def _count(state: _FullState, log: list[tuple[int, int]], damping: float, since: int) -> Counts:
    evidence = state.r.own + state.a.own
    ahead = evidence + ADAPTATIONS / (1 - damping) * state.trend
    fading = np.count_nonzero((evidence > 0) & (ahead < -UNDECIDED))
    changing = np.count_nonzero(state.watch.changed_at > since)
    exemplars, changes = np.transpose(log)
    return Counts(exemplars, changes, int(changing), int(fading))


def _is_exemplar(state: _FullState, costs: Costs) -> Bool:
    return (state.r.own + state.a.own > 0) & ~costs.barred | costs.fixed


def _is_undecided(state: _FullState, rule: Rule, since: int) -> Bool:
    doubtful: Bool = np.abs(state.r.own + state.a.own) < max(UNDECIDED, _SURE * rule.temperature)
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
        np.zeros(stop - start),
    )
