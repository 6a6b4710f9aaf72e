"""Running tasks on the threads of this process."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import dask.local
import dask.threaded
from dask.task_spec import Task

from sparseap.kernels.barrier import Barrier, barrier_for, cancel
from sparseap.runtime.base import Batch, Key, Runtime
from sparseap.runtime.hosts import this_process


class Threads(Runtime):
    """Dask's threaded scheduler."""

    shares_memory = True

    def __init__(self, threads: int, memory_limit: int | None = None) -> None:
        super().__init__()
        self.hosts = [this_process(threads, memory_limit)]
        self._pool = ThreadPoolExecutor(threads, "sparseap")

    def _submit(self, batch: Batch) -> Sequence[Any]:
        tasks, inputs, _, keys = batch
        if len(self.seating) == 1 or len(tasks) == 1:
            return _run_in_turn(tasks, inputs, keys)
        # Handing an input over, instead of embedding it, lets Dask free it after its last use.
        graph = tasks | {key: Task(key, inputs.pop, key) for key in inputs}
        results: Sequence[Any]
        if self.threads == 1:
            results = dask.local.get_sync(graph, keys)
            return results
        try:
            results = dask.threaded.get(graph, keys, pool=self._pool)
        except BaseException:
            self.close()  # No task may still be writing when the caller cleans up.
            self._pool = ThreadPoolExecutor(self.threads, "sparseap")
            raise
        return results

    def _fetch(self, results: list[Any]) -> list[Any]:
        return results

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def together(work: Callable[[int, Barrier], None], threads: int) -> None:
    """Call `work` on so many threads at once, with the thread's number and their barrier."""
    barrier = barrier_for(threads)
    if threads == 1:
        work(0, barrier)
        return
    # Only a new pool is sure to start a thread for each call.
    with ThreadPoolExecutor(threads, "sparseap") as pool:
        try:
            for call in as_completed([pool.submit(work, n, barrier) for n in range(threads)]):
                call.result()
        finally:
            cancel(barrier)


def _run_in_turn(tasks: dict[Key, Task], results: dict[Any, Any], keys: list[Key]) -> list[Any]:
    """For a single task or those of a single block, which have nothing to gain from a scheduler."""
    last_user = {needed: key for key, task in tasks.items() for needed in task.dependencies}
    kept = set(keys)
    for key, task in tasks.items():
        results[key] = task(results)
        for needed in task.dependencies - kept:
            if last_user[needed] == key:
                del results[needed]
    return [results[key] for key in keys]
