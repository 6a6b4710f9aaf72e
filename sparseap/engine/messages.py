"""Message passing as tasks: a row pass and a column reduction per block and iteration."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float32, Int64
from sparseap.engine.problem import Problem
from sparseap.engine.scheduler import PerBlock
from sparseap.engine.stopping import ADAPTATIONS, Tally
from sparseap.kernels.costs import Terms
from sparseap.kernels.lanes import Lanes, lay_out
from sparseap.kernels.messages import (
    ColumnState,
    RowState,
    column_pass,
    initial_columns,
    initial_rows,
    row_pass,
)

UNDECIDED = 1e-3
"""Evidence this close to zero, in units of the graph's scale, has only noise for a sign."""


class Verdict(NamedTuple):
    """What message passing has to say about each point."""

    exemplar: Bool
    undecided: Bool


class _Columns(NamedTuple):
    state: ColumnState
    log: tuple[tuple[int, int], ...]
    """Exemplars and changes, for each iteration that the driver has not seen."""


class Messages:
    """The responsibilities and availabilities of a run, held by the workers."""

    def __init__(self, problem: Problem) -> None:
        self._run, self._exchange = problem.blocks.scheduler, problem.blocks.exchange
        self._terms = terms = problem.terms
        fixed = self._exchange.spread(terms.field("fixed"))
        self.lanes = self._run.map(lay_out, problem.blocks.rows, terms, fixed)
        self.rows = self._run.map(_initial_rows, self.lanes, terms)
        self.columns = self._run.map(_initial_columns, terms)
        self._run.gather([])

    def advance(self, iterations: range, damping: float, since: int) -> Tally:
        """Run `iterations` in one submission, and count the points that changed after `since`."""
        if len(self.lanes) == 1:
            both = self._run.map(
                _iterate, self.lanes, self._terms, self.rows, self.columns, damping, iterations
            )
            self.rows, self.columns = both.field("rows"), both.field("columns")
            del both
        else:
            for iteration in iterations:
                self._add_iteration(damping, iteration, iterations.start)
        reports = self._run.collect(_report, self.rows, self.columns, since)
        return Tally._make(map(sum, zip(*reports, strict=True)))

    def _add_iteration(self, damping: float, iteration: int, first: int) -> None:
        run, exchange, terms, columns = self._run, self._exchange, self._terms, self.columns
        total = exchange.spread(columns.field("state.total"))
        rows = self.rows = run.map(_rows, self.lanes, terms, self.rows, columns, total, damping)
        support = exchange.reduce(rows.field("support"), np.add)
        self.columns = run.map(_columns, terms, rows, columns, support, damping, iteration, first)

    def verdict(self, since: int) -> PerBlock[Verdict]:
        """Points that changed after iteration `since` count as undecided."""
        return self._run.map(_verdict, self._terms, self.rows, self.columns, since)


def _initial_rows(lanes: Lanes, terms: Terms) -> RowState:
    return initial_rows(lanes, len(terms.stake), len(terms.rank))


def _initial_columns(terms: Terms) -> _Columns:
    return _Columns(initial_columns(len(terms.stake)), ())


def _rows(
    lanes: Lanes, terms: Terms, rows: RowState, columns: _Columns, total: Float32, damping: float
) -> RowState:
    return row_pass(lanes, rows, columns.state.self_availability, total, damping, terms.ticks)


def _columns(
    terms: Terms,
    rows: RowState,
    columns: _Columns,
    support: Int64,
    damping: float,
    iteration: int,
    first: int,
) -> _Columns:
    state, exemplars, changes = column_pass(
        columns.state, rows.self_responsibility, support, terms, damping, iteration
    )
    return _Columns(state, (*columns.log[: iteration - first], (exemplars, changes)))


class _Both(NamedTuple):
    rows: RowState
    columns: _Columns


def _iterate(
    lanes: Lanes, terms: Terms, rows: RowState, columns: _Columns, damping: float, iterations: range
) -> _Both:
    """A graph of one block has nothing to exchange, so its iterations share a task."""
    for iteration in iterations:
        rows = _rows(lanes, terms, rows, columns, columns.state.total, damping)
        columns = _columns(terms, rows, columns, rows.support, damping, iteration, iterations.start)
    return _Both(rows, columns)


def _report(rows: RowState, columns: _Columns, since: int) -> Tally:
    state = columns.state
    evidence = (state.self_availability + rows.self_responsibility)[state.exemplar]
    # The damped evidence trails the undamped one, which is T.
    ahead = evidence + ADAPTATIONS * (state.total[state.exemplar] - evidence)
    exemplars, changes = np.transpose(columns.log)
    changing = np.count_nonzero(state.changed_at > since)
    return Tally(exemplars, changes, int(changing), int(np.count_nonzero(ahead < -UNDECIDED)))


def _verdict(terms: Terms, rows: RowState, columns: _Columns, since: int) -> Verdict:
    state = columns.state
    tied = np.abs(state.self_availability + rows.self_responsibility) < UNDECIDED
    return Verdict(state.exemplar | terms.fixed, tied | (state.changed_at > since))
