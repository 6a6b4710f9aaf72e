"""Whole iterations of max-sum, as phases between which the threads of a host meet.

Even phases are column passes, which send totals out. Odd ones are row passes, which send support
back. The first phase only sends the totals that the last batch left.
"""

from sparseap.arrays import Int64
from sparseap.kernels.barrier import Barrier, wait
from sparseap.kernels.costs import Costs
from sparseap.kernels.jit import kernel
from sparseap.kernels.lanes import Lanes
from sparseap.kernels.links import Links, add_copies, fill_copies
from sparseap.kernels.messages import ColumnState, RowState, column_pass, row_pass


def count_phases(iterations: int) -> int:
    return 1 + 2 * iterations


@kernel
def run_phases(
    lanes: Lanes,
    costs: Costs,
    rows: RowState,
    columns: ColumnState,
    links: Links,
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
    support = links.sums[links.start : links.stop]
    total = links.values[links.start : links.stop]
    for phase in range(first, stop):
        if phase > first and not wait(barrier):
            return
        if phase % 2:
            row_pass(lanes, rows, columns.self_availability, total, support, damping, costs)
            continue
        if phase:
            step = phase // 2 - 1
            add_copies(links)
            log[step, 0], log[step, 1] = column_pass(
                columns, rows.self_responsibility, support, costs, damping, first_iteration + step
            )
        for k, value in enumerate(columns.total):
            total[k] = value
        fill_copies(links)
