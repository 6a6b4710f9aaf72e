"""Message passing on threads: in place, and with no task for each pass.

Making and scheduling an iteration's tasks takes as long as a row pass over a million edges, and
only one thread can do it. Where blocks share memory and nothing runs twice, there is no need.
"""

from itertools import pairwise

import numpy as np

from sparseap.engine.messages import Messages, tally
from sparseap.engine.problem import Problem
from sparseap.engine.stopping import Tally
from sparseap.kernels.barrier import Barrier, wait
from sparseap.kernels.lockstep import Board, count_phases, run_phases
from sparseap.runtime.threads import together


class LockstepMessages(Messages):
    """For a scheduler that `shares_memory`."""

    def __init__(self, problem: Problem, probing: bool = False, with_rows: bool = False) -> None:
        super().__init__(problem, probing, with_rows)
        starts, wires = self._exchange.wire()
        support = np.empty(starts[-1], np.int64)
        total = np.empty(starts[-1], np.float32)
        self._supports = [support[start:stop] for start, stop in pairwise(starts)]
        self._boards = [Board(support, total, starts[b], *wire) for b, wire in enumerate(wires)]

    def advance(self, iterations: range, damping: float, since: int) -> Tally:
        run = self._run
        n_blocks = len(self._boards)
        lanes = run.gather(self.lanes)
        costs = run.gather(self._costs)
        columns = [each.state for each in run.gather(self.columns)]
        shared = zip(run.gather(self.rows), self._supports, strict=True)
        rows = [each._replace(support=support) for each, support in shared]
        logs = np.empty((n_blocks, len(iterations), 2), np.int64)
        tallies = []

        # A thread that has several blocks must leave the kernel after each phase, for the next one.
        threads = min(run.threads, n_blocks)
        n_phases = count_phases(len(iterations))
        cuts = range(0, n_phases + 1, n_phases if threads == n_blocks else 1)

        def work(thread: int, barrier: Barrier) -> None:
            mine = range(thread, n_blocks, threads)
            for first, stop in pairwise(cuts):
                if first and not wait(barrier):
                    return
                for b in mine:
                    block = lanes[b], costs[b], rows[b], columns[b], self._boards[b], logs[b]
                    run_phases(*block, damping, iterations.start, first, stop, barrier)
            for b in mine:
                tallies.append(tally(rows[b], columns[b], logs[b], since))

        together(work, threads)
        return Tally.of_blocks(tallies)
