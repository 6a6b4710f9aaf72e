"""Message passing as tasks: a row pass and a column reduction per block and iteration."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparseap.arrays import Bool, Float32, Int64
from sparseap.engine.memory import Sizes, check_run, fits_with_rows, keeps_rows
from sparseap.engine.problem import Problem
from sparseap.engine.stopping import ADAPTATIONS, Tally
from sparseap.io.checkpoints import Checkpoint, SavedPart, try_write_part
from sparseap.io.files import Location
from sparseap.kernels import buffers, snapshot
from sparseap.kernels.costs import Costs
from sparseap.kernels.lanes import Lanes, count_slots, lay_out
from sparseap.kernels.messages import (
    ColumnState,
    RowState,
    column_pass,
    count_unsettled,
    initial_columns,
    initial_rows,
    row_pass,
    successor,
)
from sparseap.kernels.rows import Rows
from sparseap.runtime.base import PerBlock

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

    rows: PerBlock[RowState]
    columns: PerBlock[_Columns]

    def __init__(self, problem: Problem, probing: bool = False, with_rows: bool = False) -> None:
        """Lay the rows out, if they fit. `reset` or `restore` comes next.

        When `probing`, more runs are to follow, so the rows stay loaded if there is room.
        `with_rows`, they stay in any case.
        """
        self._blocks = blocks = problem.blocks
        self._run = blocks.runtime
        self._exchange = blocks.exchange
        self._costs = problem.costs
        fixed = self._exchange.spread(self._costs.field("fixed"))
        sizes = Sizes(*np.transpose(self._run.collect(_measure, blocks.rows, self._costs, fixed)))
        check_run(self._run.hosts, blocks.graph, sizes, with_rows)
        self._run.proven = True
        self.slots_per_thread = int(sizes.slots.sum()) // min(self._run.threads, len(sizes.slots))
        self.lanes = self._run.map(lay_out, blocks.rows, self._costs, fixed)
        spared = probing and fits_with_rows(self._run.hosts, blocks.graph, sizes)
        if not (with_rows or spared or keeps_rows(blocks.graph, sizes.slots.sum())):
            blocks.unload()
        self._run.collect(len, self.lanes)

    def reset(self) -> None:
        self.rows = self._run.map(_initial_rows, self.lanes, self._costs)
        self.columns = self._run.map(_initial_columns, self._costs)

    def save(self, folder: Location, heads: bool) -> list[SavedPart | OSError]:
        """Without `heads` it is small, and serves for a verdict but not for more iterations."""
        state = self.lanes, self.rows, self.columns, heads
        return self._run.collect(_save, folder, self._blocks.starts, *state)

    def restore(self, checkpoint: Checkpoint, dampings: list[float]) -> None:
        run = self._run
        span = (self._blocks.starts, self._blocks.stops)
        points = run.map(checkpoint.read_points, *span, snapshot.Snapshot)
        common = self._exchange.spread(points.field("common"))
        self.rows = run.map(_restore_rows, checkpoint, *span, self.lanes, points, common, dampings)
        self.columns = run.map(_restore_columns, points)
        del points, common
        run.collect(len, self.rows)

    def rehearse(self) -> None:
        """Compile the checkpoints' kernels now, lest that be taken for the cost of a checkpoint."""
        self._run.collect(_rehearse, self.lanes)

    def advance(self, iterations: range, damping: float, since: int) -> Tally:
        """Run `iterations` in one submission, and count the points that changed after `since`."""
        run = self._run
        if len(self.lanes) == 1:
            both = run.map(
                _iterate, self.lanes, self._costs, self.rows, self.columns, damping, iterations
            )
            self.rows = both.field("rows")
            self.columns = both.field("columns")
            del both
        else:
            for iteration in iterations:
                self._add_iteration(damping, iteration, iterations.start)
        state = self.columns.field("state")
        log = self.columns.field("log")
        return Tally.of_blocks(run.collect(tally, self.rows, state, log, since))

    def _add_iteration(self, damping: float, iteration: int, first: int) -> None:
        run = self._run
        exchange = self._exchange
        costs = self._costs
        columns = self.columns
        total = exchange.spread(columns.field("state.total"))
        rows = self.rows = run.map(_rows, self.lanes, costs, self.rows, columns, total, damping)
        support = exchange.reduce(rows.field("support"), np.add)
        self.columns = run.map(_columns, costs, rows, columns, support, damping, iteration, first)

    def verdict(self, since: int) -> PerBlock[Verdict]:
        """Points that changed after iteration `since` count as undecided."""
        return self._run.map(_verdict, self._costs, self.rows, self.columns, since)


def tally(rows: RowState, columns: ColumnState, log: ArrayLike, since: int) -> Tally:
    """Of one block."""
    exemplars, changes = np.asarray(log).T
    unsettled = count_unsettled(columns, rows.self_responsibility, since, ADAPTATIONS, -UNDECIDED)
    return Tally(exemplars, changes, *unsettled)


def _measure(rows: Rows, costs: Costs, fixed: Bool) -> tuple[int, int, int, int]:
    return len(costs.as_exemplar), len(fixed), len(rows.values), count_slots(rows, costs, fixed)


def _save(
    folder: Location, start: int, lanes: Lanes, rows: RowState, columns: _Columns, heads: bool
) -> SavedPart | OSError:
    if not heads:
        rows = rows._replace(depth=np.zeros_like(rows.depth))
    return try_write_part(folder, start, *snapshot.take(lanes, rows, columns.state))


def _restore_rows(
    checkpoint: Checkpoint,
    start: int,
    stop: int,
    lanes: Lanes,
    points: snapshot.Snapshot,
    common: Float32,
    dampings: list[float],
) -> RowState:
    entries = checkpoint.read_entries(start, stop, snapshot.Entries)
    return snapshot.restore_rows(lanes, points, entries, common, dampings)


def _restore_columns(points: snapshot.Snapshot) -> _Columns:
    return _Columns(snapshot.restore_columns(points), ())


def _rehearse(lanes: Lanes) -> None:
    empty = lanes._replace(
        starts=lanes.starts[:1], similarity=lanes.similarity[:0], row=lanes.row[:0]
    )
    rows = initial_rows(empty, 0, 0)
    snapshot.restore_rows(empty, *snapshot.take(empty, rows, initial_columns(0)), rows.common, [0])


def _initial_rows(lanes: Lanes, costs: Costs) -> RowState:
    return initial_rows(lanes, len(costs.as_exemplar), len(costs.rank))


def _initial_columns(costs: Costs) -> _Columns:
    return _Columns(initial_columns(len(costs.as_exemplar)), ())


def _rows(
    lanes: Lanes, costs: Costs, old: RowState, columns: _Columns, total: Float32, damping: float
) -> RowState:
    rows = successor(old)
    row_pass(lanes, old, rows, columns.state.self_availability, total, damping, costs.resolution)
    return rows


def _columns(
    costs: Costs,
    rows: RowState,
    old: _Columns,
    support: Int64,
    damping: float,
    iteration: int,
    first: int,
) -> _Columns:
    state = ColumnState._make(map(buffers.copy, old.state))
    counts = column_pass(state, rows.self_responsibility, support, costs, damping, iteration)
    return _Columns(state, (*old.log[: iteration - first], counts))


class _Both(NamedTuple):
    rows: RowState
    columns: _Columns


def _iterate(
    lanes: Lanes, costs: Costs, rows: RowState, columns: _Columns, damping: float, batch: range
) -> _Both:
    """A graph of one block has nothing to exchange, so its iterations share a task."""
    for iteration in batch:
        rows = _rows(lanes, costs, rows, columns, columns.state.total, damping)
        columns = _columns(costs, rows, columns, rows.support, damping, iteration, batch.start)
    return _Both(rows, columns)


def _verdict(costs: Costs, rows: RowState, columns: _Columns, since: int) -> Verdict:
    state = columns.state
    tied = np.abs(state.self_availability + rows.self_responsibility) < UNDECIDED
    return Verdict(state.exemplar | costs.fixed, tied | (state.changed_at > since))
