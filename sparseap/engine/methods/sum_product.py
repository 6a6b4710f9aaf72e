"""Message passing by the rules of `kernels/beliefs.py`, as tasks."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from sparseap.arrays import Bool, Float64, Int32, Int64
from sparseap.engine.memory import Sizes, check_run
from sparseap.engine.messages import UNDECIDED, Verdict
from sparseap.engine.problem import Problem, typical_cost
from sparseap.engine.stopping import ADAPTATIONS, Tally
from sparseap.io.checkpoints import Checkpoint, SavedPart, try_write_part
from sparseap.io.files import Location
from sparseap.kernels import beliefs
from sparseap.kernels.beliefs import ColumnSums, EdgeValues, Rule
from sparseap.kernels.costs import Costs
from sparseap.kernels.rows import Rows
from sparseap.options import Options
from sparseap.runtime.base import PerBlock

_DRIFT = 0.01
"""A point changes when its probability moves this far within a window."""
_SURE = 7
"""Log odds from which finishing leaves a point as it is: about 1,000 to 1."""
_COLDEST = 1e-30
_ONE = 1 << 24
"""Probabilities are summed in so many steps."""
_SLOTS_PER_EDGE = 2.5
"""Two messages in float64, and the three numbers that a row pass adds, as slots of max-sum."""


class Beliefs(NamedTuple):
    """What the messages say of each choice, after the last iteration."""

    logs: PerBlock[EdgeValues]
    temperature: float


class _Watch(NamedTuple):
    probability: Float64
    """That the point is an exemplar, as of its last change or the start of the window."""
    rising: Bool
    """In that change. Only turns are counted, so that a slow rise is no oscillation."""
    changed_at: Int32


class _State(NamedTuple):
    r: EdgeValues
    a: EdgeValues
    watch: _Watch
    trend: Float64
    """The last step of the evidence for each point as an exemplar."""
    log: tuple[tuple[int, int], ...]
    """Exemplars and changes, for each iteration that the driver has not seen."""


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
    """As `Messages`, for the rules under which every edge matters."""

    _state: PerBlock[_State]

    def __init__(self, problem: Problem, options: Options) -> None:
        self._blocks = blocks = problem.blocks
        self._run = blocks.runtime
        self._exchange = blocks.exchange
        self._costs = problem.costs
        points, columns, edges = np.transpose(self._run.collect(_measure, blocks.rows, self._costs))
        slots = (_SLOTS_PER_EDGE * edges).astype(np.int64)
        check_run(self._run.hosts, blocks.graph, Sizes(points, columns, edges, slots), True)
        self._run.proven = True
        self.slots_per_thread = int(slots.sum()) // min(self._run.threads, len(slots))
        scale = max(typical_cost(blocks, problem.preference, True), options.heat)
        temperature = options.heat and max(options.heat / scale, _COLDEST)
        self._rule = Rule(temperature, options.no_singletons, scale, options.seed)
        self._given = blocks.rows, problem.preference, self._costs.field("rank"), self._rule

    def reset(self) -> None:
        self._state = self._run.map(_initial, self._blocks.rows)

    def save(self, folder: Location, heads: bool) -> list[SavedPart | OSError]:
        blocks = self._blocks
        return self._run.collect(_save, folder, blocks.starts, blocks.rows, self._state)

    def restore(self, checkpoint: Checkpoint, dampings: list[float]) -> None:
        self._state = self._run.map(_restore, checkpoint, self._blocks.starts, self._blocks.stops)
        self._run.collect(len, self._state)

    def rehearse(self) -> None:
        """These checkpoints need no kernel."""

    def advance(self, iterations: range, damping: float, since: int) -> Tally:
        for iteration in iterations:
            self._add_iteration(damping, iteration, iterations.start)
        reports = self._run.collect(_report, self._state, self._rule, damping, since)
        tally = Tally.of_blocks(reports)
        return tally._replace(exemplars=(tally.exemplars + _ONE // 2) // _ONE)

    def verdict(self, since: int) -> PerBlock[Verdict]:
        return self._run.map(_verdict, self._costs, self._state, self._rule, since)

    def beliefs(self) -> Beliefs:
        logs = self._run.map(beliefs.believe, *self._given, self._state.field("a"))
        return Beliefs(logs, self._rule.temperature)

    def _add_iteration(self, damping: float, iteration: int, first: int) -> None:
        run = self._run
        exchange = self._exchange
        rule = self._rule
        rows = self._blocks.rows
        found = run.map(_respond, *self._given, self._state, damping)
        sums = [exchange.spread(found.field("r.own"))]
        sums.append(exchange.total(found.field("support"), np.add))
        if rule.no_singletons:
            sums.append(exchange.total(found.field("top"), _top_two))
        if rule.no_singletons and rule.temperature:
            sums.append(exchange.total(run.map(_followers, rows, found, sums[2], rule), np.add))
        self._state = run.map(
            _offer, rows, rule, self._state, found, damping, iteration, first, *sums
        )


def _measure(rows: Rows, costs: Costs) -> tuple[int, int, int]:
    return len(costs.as_exemplar), len(costs.rank), len(rows.values)


def _initial(rows: Rows) -> _State:
    n = len(rows.indptr) - 1
    zeros = EdgeValues(np.zeros(len(rows.values)), np.zeros(n))
    return _State(
        zeros, zeros, _Watch(zeros.own, np.zeros(n, bool), np.zeros(n, np.int32)), zeros.own, ()
    )


def _respond(
    rows: Rows, preference: Float64, rank: Int32, rule: Rule, state: _State, damping: float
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
    old: _State,
    found: _Responses,
    damping: float,
    iteration: int,
    first: int,
    own: Float64,
    support: Int64,
    top: Float64 | None = None,
    rest: Int64 | None = None,
) -> _State:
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
    entry = int((probability * _ONE).astype(np.int64).sum()), int(turned.sum())
    trend = evidence - (old.r.own + old.a.own)
    return _State(found.r, a, watch, trend, (*old.log[: iteration - first], entry))


def _probability(evidence: Float64, rule: Rule) -> Float64:
    if not rule.temperature:
        return (evidence > 0).astype(float)
    with np.errstate(over="ignore"):
        return expit(evidence / rule.temperature)


def _report(state: _State, rule: Rule, damping: float, since: int) -> Tally:
    evidence = state.r.own + state.a.own
    ahead = evidence + ADAPTATIONS / (1 - damping) * state.trend
    fading = np.count_nonzero((evidence > 0) & (ahead < -UNDECIDED))
    changing = np.count_nonzero(state.watch.changed_at > since)
    exemplars, changes = np.transpose(state.log)
    return Tally(exemplars, changes, int(changing), int(fading))


def _verdict(costs: Costs, state: _State, rule: Rule, since: int) -> Verdict:
    evidence = state.r.own + state.a.own
    doubtful: Bool = np.abs(evidence) < max(UNDECIDED, _SURE * rule.temperature)
    exemplar = (evidence > 0) & ~costs.barred | costs.fixed
    return Verdict(exemplar, doubtful | (state.watch.changed_at > since))


def _save(folder: Location, start: int, rows: Rows, state: _State) -> SavedPart | OSError:
    r, a, watch = state[:3]
    points = _SavedPoints(r.own, a.own, *watch)
    edges = _SavedEdges(rows.indptr, r.edges, a.edges)
    return try_write_part(folder, start, points, edges)


def _restore(checkpoint: Checkpoint, start: int, stop: int) -> _State:
    points = checkpoint.read_points(start, stop, _SavedPoints)
    edges = checkpoint.read_entries(start, stop, _SavedEdges)
    return _State(
        EdgeValues(edges.responsibility, points.self_responsibility),
        EdgeValues(edges.availability, points.self_availability),
        _Watch(points.probability, points.rising, points.changed_at),
        np.zeros(stop - start),
        (),
    )
