"""Which workers are alive, and waiting for them in a way that ends."""

import concurrent.futures
import contextlib
import functools
import math
import time
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from distributed import KilledWorker

from sparseap.errors import SparseapError
from sparseap.progress import report
from sparseap.runtime.base import WorkerLostError
from sparseap.runtime.cluster.dask_internals import WorkerView, start_on, view_workers
from sparseap.runtime.interrupts import Interrupts

T = TypeVar("T")

POLL_SECONDS = 0.2
LOOK_SECONDS = 1
"""While all is well. A look costs the scheduler some time for every worker."""
SILENCE_SECONDS = 30
"""A worker that has been silent or paused for so long is lost. Dask would wait five minutes."""
_PATIENCE_SECONDS = 10
"""A wait that takes longer says what it is for."""
_MOST_LOSSES = 10
"""Of workers, with no progress in between. More than that is no accident."""


def give_up_after(losses: int, latest: WorkerLostError) -> None:
    if losses > _MOST_LOSSES:
        raise SparseapError(
            f"workers keep failing, most often for lack of memory; the last time, {latest}"
        ) from latest


class Roster:
    def __init__(self, client: Any, interrupts: Interrupts) -> None:
        self.client = client
        self.workers: dict[str, WorkerView] = {}
        """All that the scheduler listed at the last `look`."""
        self._interrupts = interrupts
        self._well_at: dict[str, float] = {}
        self._waiting_for: str | None = None
        self._looked_at = -math.inf

    def look(self) -> None:
        earlier = self.workers
        self.workers = self._ask_scheduler()
        self._looked_at = time.monotonic()
        for name, worker in self.workers.items():
            was_heard = name not in earlier or worker.heartbeat != earlier[name].heartbeat
            if was_heard and worker.status == "running":
                self._well_at[name] = time.monotonic()

    def is_fresh(self) -> bool:
        return time.monotonic() - self._looked_at < LOOK_SECONDS

    def ready(self) -> list[str]:
        """Those that could take work now."""
        running = (name for name, worker in self.workers.items() if worker.status == "running")
        return [name for name in running if self.is_alive(name)]

    def is_alive(self, name: str) -> bool:
        return name in self.workers and self._unwell_seconds(name) < SILENCE_SECONDS

    def insist_on(self, names: Collection[str]) -> None:
        for name in names:
            if not self.is_alive(name):
                raise WorkerLostError(f"the worker {name} {self._trouble(name) or 'was lost'}")

    def wait(self, future: concurrent.futures.Future[T], watch: Callable[[], None]) -> T:
        """`watch` is called after each look at the workers, and may end the wait by raising."""
        started = time.monotonic()
        try:
            while not concurrent.futures.wait([future], POLL_SECONDS).done:
                self._interrupts.check()
                if self.is_fresh():
                    continue
                self.look()
                watch()
                if time.monotonic() - started > _PATIENCE_SECONDS:
                    self._tell_trouble()
        finally:
            future.cancel()
        try:
            return future.result()
        except SparseapError:
            raise
        except KilledWorker as error:
            raise SparseapError(
                "workers keep dying on one task, most often for lack of memory: give them more"
            ) from error
        except Exception as error:
            # Dask reports a lost scheduler or worker by whichever error the moment brings.
            self.look()
            watch()
            if isinstance(error, concurrent.futures.CancelledError):
                why = f": {error}" if str(error) else ""
                raise SparseapError(f"the Dask scheduler cancelled the run's tasks{why}") from error
            raise

    def ask(
        self, names: Collection[str], question: Callable[..., Any], *args: Any
    ) -> dict[str, Any]:
        """Call `question` on some workers, outside of any task. A lost one gives no answer."""

        async def ask_one(name: str) -> Any:
            return (await self.client.run(question, *args, workers=[name]))[name]

        asked = {name: start_on(self.client, ask_one(name)) for name in names}
        answers = {}
        for name, future in asked.items():
            with contextlib.suppress(WorkerLostError, OSError):
                answers[name] = self.wait(future, functools.partial(self.insist_on, [name]))
        return answers

    def say_waiting_for(self, what: str) -> None:
        if what != self._waiting_for:
            report(f"Waiting for {what}")
        self._waiting_for = what

    def _ask_scheduler(self) -> dict[str, WorkerView]:
        started = time.monotonic()
        with contextlib.suppress(OSError, concurrent.futures.CancelledError):
            asking = None
            while self.client.status == "running":
                asking = asking or start_on(self.client, view_workers(self.client))
                if concurrent.futures.wait([asking], POLL_SECONDS).done:
                    return asking.result()
                self._interrupts.check()
                if time.monotonic() - started > _PATIENCE_SECONDS:
                    self.say_waiting_for("the Dask scheduler, which does not answer")
        raise SparseapError(
            "the Dask scheduler was lost; a run with a checkpoint resumes on a new one"
        )

    def _tell_trouble(self) -> None:
        for name in filter(self.is_alive, self.workers):
            if trouble := self._trouble(name):
                self.say_waiting_for(f"the worker {name}, which {trouble}")
                return

    def _trouble(self, name: str) -> str | None:
        if name not in self.workers:
            return None
        if self.workers[name].status == "paused":
            return "is paused for lack of memory"
        if self._unwell_seconds(name) > min(_PATIENCE_SECONDS, SILENCE_SECONDS):
            return "has fallen silent"
        return "has more tasks than threads" if self.workers[name].has_backlog else None

    def _unwell_seconds(self, name: str) -> float:
        return time.monotonic() - self._well_at.get(name, -math.inf)
