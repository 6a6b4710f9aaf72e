"""Max-sum messages, updated in place. `kernels/messages.py` has the equations."""

import itertools
import operator
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float32, Int32, Int64
from sparseap.engine.labels import Beliefs
from sparseap.engine.problem import Problem
from sparseap.engine.stopping import (
    ADAPTATIONS,
    UNDECIDED,
    Counts,
    FixedExemplars,
    History,
    is_watched,
)
from sparseap.errors import StoppedError
from sparseap.io.checkpoints import Checkpoint, SavedPart, try_write_part
from sparseap.io.files import Location
from sparseap.kernels import snapshot
from sparseap.kernels.lanes import NEVER, Lanes, count_slots, current_cost, lay_out
from sparseap.kernels.messages import (
    Barrier,
    ColumnState,
    RowState,
    count_phases,
    count_unsettled,
    initial_columns,
    initial_rows,
    is_cancelled,
    run_phases,
    wait,
)
from sparseap.kernels.rows import Costs, Rows, number_locally, reaches
from sparseap.options import Options
from sparseap.runtime.blocks import Blocks, stage
from sparseap.runtime.exchange import Exchange, SharedColumns
from sparseap.runtime.host import Host, together
from sparseap.runtime.per_block import BLOCK, Mask, PerBlock, State, View
from sparseap.runtime.sizing import require_slots

_FEW_EDGES = 1 << 24
"""So many take little memory, and reading them again would be a good part of a short run."""


class _Layout(NamedTuple):
    lanes: Lanes
    halo: Int32
    """Of the block's, the points that the lanes refer to."""


class BlockMessages(NamedTuple):
    rows: RowState
    columns: ColumnState


class MaxSum:
    """See `Messages`. Rows are laid out in lanes, which take their place where memory matters.

    Rows whose messages have settled are not skipped. A default run on a sparse graph ends before
    any has, and skipping a slice at a time would make the labels depend on the layout.
    """

    beliefs: Beliefs | None = None

    def __init__(self, problem: Problem, options: Options, is_trial: bool) -> None:
        self.problem = problem
        self.blocks = blocks = problem.blocks
        dearest = max(blocks.collect(_dearest, problem.costs))
        inputs = problem.rows, problem.costs, blocks.marked_columns(problem.fixed), dearest
        slots, are_served = np.transpose(blocks.collect(_measure, *inputs))
        self.size = int(slots.sum())
        self.fixed_exemplars = FixedExemplars(problem.fixed.count, bool(are_served.all()))
        rows_wanted = is_trial or blocks.graph.n_edges <= _FEW_EDGES
        keeps_rows = require_slots(blocks, slots, options.record_similarity, rows_wanted)
        self._layouts = blocks.cached(_lay_out, *inputs, keeps_rows, blocks, BLOCK)
        self.lanes: PerBlock[Lanes] = self._layouts.field("lanes")
        self._watches_cost = options.leaves_stopping_open
        self.state = State[BlockMessages]()
        self._shared = State[SharedColumns]()

    @stage
    def reset(self) -> None:
        self._connect()
        self.state.set(self.blocks.map(_initial, self._layouts, self.problem.costs))

    @stage
    def update(self, iterations: range, damping: float, since: int) -> Counts:
        host = self.blocks.host
        costs = self.problem.costs
        shared = self._shared[host.blocks[0]]
        logs = State({b: np.empty((len(iterations), 2), np.int64) for b in host.blocks})

        # Threads leave the kernel after each phase only if they have something else to do.
        threads = len(shared.runs)
        n_phases = count_phases(len(iterations))
        stride = 1 if shared.has_peers or threads < len(host.blocks) else n_phases

        def work(thread: int, barrier: Barrier) -> None:
            for first, stop in itertools.pairwise(range(0, n_phases + 1, stride)):
                if first and not _meet(shared, first, thread, barrier, host):
                    return
                for b in shared.runs[thread]:
                    block = self.lanes[b], costs[b], *self.state[b], shared.links[b], logs[b]
                    run_phases(*block, damping, iterations.start, first, stop, barrier)
                    host.pager.page_out()

        together(work, threads)
        cost: PerBlock[tuple[int, int]] | None = None
        if self._watches_cost and is_watched(iterations[-1], self.blocks.graph.n_points):
            is_exemplar = shared.exchange.spread(self.state.field("columns.exemplar"))
            cost = View(_current_cost, self.lanes, is_exemplar, self.problem.resolution)
        return Counts.of_blocks(self.blocks.collect(_count, self.state, logs, since, cost))

    @stage
    def decide(self, since: int) -> tuple[Mask, Mask]:
        blocks = self.blocks
        exemplars = blocks.mask(blocks.map(_is_exemplar, self.state, self.problem.fixed))
        undecided = blocks.mask(blocks.map(_is_undecided, self.state, self.problem.costs, since))
        return exemplars, undecided

    def save(self, folder: Location, progress: History) -> list[SavedPart | OSError]:
        """Messages that have settled need no more iterations, so their heads are left out."""
        blocks = self.blocks
        with_heads = not progress.settled
        return blocks.collect(_save, folder, blocks.starts, self.lanes, self.state, with_heads)

    @stage
    def restore(self, checkpoint: Checkpoint, progress: History) -> None:
        blocks = self.blocks
        exchange = self._connect()
        span = blocks.starts, blocks.stops
        points = blocks.map(checkpoint.read_points, *span, snapshot.Snapshot)
        common = exchange.spread(points.field("common"))
        saved = checkpoint, *span, points, common, progress.dampings
        self.state.set(blocks.map(_restore, self.lanes, *saved))

    def _connect(self) -> Exchange:
        """Edges that were cut may have been all that led to some points of the halos."""
        host = self.blocks.host
        halos = self.blocks.map(operator.attrgetter("halo"), self._layouts)
        exchange = Exchange(host, self.blocks.plan.boundaries, halos)
        self._shared.set(State(dict.fromkeys(host.blocks, SharedColumns(exchange))))
        return exchange


def _meet(shared: SharedColumns, phase: int, thread: int, barrier: Barrier, host: Host) -> bool:
    """Ahead of a phase, wait for all threads, and for the other hosts. False ends the batch."""

    def check() -> None:
        host.interrupts.check()
        if is_cancelled(barrier):
            raise StoppedError("another thread has failed")

    if shared.has_peers and phase % 2:
        shared.send_values(thread, check)
    have_met = wait(barrier)
    if shared.has_peers and have_met and not phase % 2:
        shared.send_sums(thread, check)
    return have_met


def _dearest(costs: Costs) -> float:
    """What is forbidden has no lowest availability."""
    return np.inf if costs.forbidden.any() else float(costs.as_exemplar.max(initial=0))


def _measure(rows: Rows, costs: Costs, fixed: Bool, dearest: float) -> tuple[int, bool]:
    """The slots, and whether fixed exemplars could serve all of these points."""
    are_served = bool(fixed.any() and reaches(rows, fixed).all())
    return count_slots(rows, costs, fixed, dearest), are_served


def _lay_out(
    rows: Rows,
    costs: Costs,
    fixed: Bool,
    dearest: float,
    keeps_rows: bool,
    blocks: Blocks,
    block: int,
) -> _Layout:
    halo = blocks.halos[block]
    if not keeps_rows:
        blocks.unload(block)
    lanes = lay_out(rows, costs, fixed, dearest)
    if len(halo):
        n_points = len(costs.fixed)
        used = number_locally(lanes.columns, 0, n_points, np.zeros(len(fixed), np.int32))
        halo = halo[used - n_points]
    return _Layout(lanes, halo)


def _initial(layout: _Layout, costs: Costs) -> BlockMessages:
    n_points = len(costs.fixed)
    rows = initial_rows(layout.lanes, n_points, n_points + len(layout.halo))
    return BlockMessages(rows, initial_columns(n_points))


def _current_cost(lanes: Lanes, is_exemplar: Bool, resolution: float) -> tuple[int, int]:
    return current_cost(lanes, np.where(is_exemplar, np.float32(0), NEVER), resolution)


def _count(state: BlockMessages, log: Int64, since: int, cost: tuple[int, int] | None) -> Counts:
    own = state.rows.self_responsibility
    changing, fading = count_unsettled(state.columns, own, since, ADAPTATIONS, -UNDECIDED)
    return Counts(log[:, 0], log[:, 1], changing, fading, *(cost or (0, 0)))


def _is_exemplar(state: BlockMessages, is_fixed: Bool) -> Bool:
    return state.columns.exemplar | is_fixed


def _is_undecided(state: BlockMessages, costs: Costs, since: int) -> Bool:
    evidence = state.columns.self_availability + state.rows.self_responsibility
    undecided: Bool = (np.abs(evidence) < UNDECIDED) | (state.columns.changed_at > since)
    return undecided & ~costs.forbidden


def _save(
    folder: Location, start: int, lanes: Lanes, state: BlockMessages, with_heads: bool
) -> SavedPart | OSError:
    rows = state.rows if with_heads else state.rows._replace(depth=np.zeros_like(state.rows.depth))
    return try_write_part(folder, start, *snapshot.take(lanes, rows, state.columns))


def _restore(
    lanes: Lanes,
    checkpoint: Checkpoint,
    start: int,
    stop: int,
    points: snapshot.Snapshot,
    common: Float32,
    dampings: list[float],
) -> BlockMessages:
    entries = checkpoint.read_entries(start, stop, snapshot.Entries)
    rows = snapshot.restore_rows(lanes, points, entries, common, dampings)
    return BlockMessages(rows, snapshot.restore_columns(points))
