"""Carrying a run through interruptions, and through workers that die or join."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable
from typing import TypeVar

from sparseap.engine.blocks import Blocks
from sparseap.engine.checkpoints import Checkpoints, Passing
from sparseap.engine.memory import MemoryShortageError
from sparseap.engine.stopping import Monitor
from sparseap.errors import SparseapError
from sparseap.progress import report
from sparseap.runtime.base import Runtime, WorkerLostError

T = TypeVar("T")

_MOST_LOSSES = 10
"""Of workers, with no checkpoint in between. More than that is no accident."""
_RETRY_SECONDS = 5


class _OutgrownError(Exception):
    """So many workers have joined that the blocks should be dealt out again."""


def persevere(scheduler: Runtime, checkpoints: Checkpoints | None, attempt: Callable[[], T]) -> T:
    """Whenever the workers change, attempt the run again, from the latest checkpoint."""
    losses: Counter[object] = Counter()
    while True:
        scheduler.muster()
        try:
            return attempt()
        except KeyboardInterrupt as error:
            if checkpoints and checkpoints.lasting and checkpoints.iteration:
                error.add_note(f"run it again to resume from iteration {checkpoints.iteration}")
            raise
        except _OutgrownError:
            report("Moving blocks to the workers that joined")
        except WorkerLostError as error:
            iteration = checkpoints.iteration if checkpoints else 0
            place = checkpoints and checkpoints.root.path, iteration
            losses[place] += 1
            if losses[place] > _MOST_LOSSES:
                raise SparseapError(
                    f"workers keep dying after iteration {iteration}, most often for lack of memory"
                ) from error
            report(f"Going back to iteration {iteration}: {error}")
        except MemoryShortageError as error:
            if not scheduler.proven or scheduler.shares_memory:
                raise
            report(f"Waiting for workers: {error}")
            scheduler.pause(_RETRY_SECONDS)


def iterate_safely(
    blocks: Blocks,
    messages: Passing,
    monitor: Monitor,
    checkpoints: Checkpoints,
    step: Callable[[], None],
) -> None:
    """Write a checkpoint when one is due, and before anything that would lose the messages."""
    scheduler = blocks.runtime
    interrupts = blocks.runtime.interrupts
    with interrupts.held() if checkpoints.lasting else contextlib.nullcontext():
        while monitor.next_batch() and not interrupts.pending:
            started = time.monotonic()
            step()
            due = checkpoints.is_due(monitor.iteration, time.monotonic() - started)
            going_on = bool(monitor.next_batch()) and not interrupts.pending
            outgrown = going_on and blocks.worth_moving()
            if due or outgrown:
                reload = going_on and not outgrown and not scheduler.shares_memory
                monitor.course = checkpoints.save(messages, monitor.course, reload)
            if outgrown and checkpoints.iteration == monitor.iteration:
                raise _OutgrownError
        if checkpoints.lasting:
            checkpoints.save(messages, monitor.course, reload=False)
    interrupts.check()
