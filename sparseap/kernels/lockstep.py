"""Whole iterations, for blocks that share memory."""

from typing import NamedTuple

from sparseap.arrays import Float32, Int64
from sparseap.kernels.barrier import Barrier, wait
from sparseap.kernels.costs import Costs
from sparseap.kernels.jit import kernel
from sparseap.kernels.lanes import Lanes
from sparseap.kernels.messages import ColumnState, RowState, column_pass, row_pass


class Board(NamedTuple):
    """The columns of all blocks, one block after another, as one of the blocks sees them."""

    support: Int64
    """The `RowState` that `run_phases` gets must have a view of this as its support."""
    total: Float32
    start: int
    """Where this block's columns begin."""
    originals: Int64
    """The places of its points that other blocks refer to, once for each such block."""
    copies: Int64
    """The places of those blocks' columns for them."""


def count_phases(iterations: int) -> int:
    """Totals go out once ahead of the first row pass, and then after each column pass."""
    return 1 + 2 * iterations


@kernel
def run_phases(
    lanes: Lanes,
    costs: Costs,
    rows: RowState,
    columns: ColumnState,
    board: Board,
    log: Int64,
    damping: float,
    first_iteration: int,
    first: int,
    stop: int,
    barrier: Barrier,
) -> None:
    """Phases `first` to `stop` of one block, with a wait between any two.

    `log` gets the counts of each iteration.
    """
    support, total, start, originals, copies = board
    seen = total[start : start + len(rows.support)]
    for phase in range(first, stop):
        if phase > first and not wait(barrier):
            return
        if phase % 2:
            row_pass(lanes, rows, rows, columns.self_availability, seen, damping, costs.resolution)
            continue
        if phase:
            for j in range(len(copies)):
                support[originals[j]] += support[copies[j]]
            step = phase // 2 - 1
            own = rows.self_responsibility
            log[step, 0], log[step, 1] = column_pass(
                columns, own, rows.support, costs, damping, first_iteration + step
            )
        for k, value in enumerate(columns.total):
            seen[k] = value
        for j in range(len(copies)):
            total[copies[j]] = total[originals[j]]
