"""The scheduler for a Dask cluster.

A block's tasks run on its worker and nowhere else, so no block is ever moved. If that worker is
lost, Dask would have to replay every block's iterations beside the current ones. Instead the
driver is told, lets go of everything, and starts again from its last checkpoint. Tasks without a
home, such as those of an import, are left to Dask to run again.
"""

import asyncio
import concurrent.futures
import contextlib
import math
import time
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import dask.config
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from distributed import KilledWorker

from sparseap.errors import InputError, SparseapError
from sparseap.io.files import Location
from sparseap.progress import report, warn
from sparseap.runtime.base import Batch, Runtime, WorkerLostError
from sparseap.runtime.cluster import vetting
from sparseap.runtime.hosts import PROCESS_BYTES, Host, Limit
from sparseap.runtime.interrupts import Interrupts

FIRST_WORKER_SECONDS = 60
_POLL_SECONDS = 0.5
_REPLACEMENT_SECONDS = 5
"""A nanny restarts a worker within this time, which spares loading the blocks twice."""


class Cluster(Runtime):
    """`driver` is the address of the worker that this runs on, if any."""

    shares_memory = False

    def __init__(
        self, client: Any, driver: str | None = None, interrupts: Interrupts | None = None
    ) -> None:
        super().__init__()
        self.interrupts = interrupts or self.interrupts
        self.client = client
        self._driver = driver
        self._futures: weakref.WeakSet[Any] = weakref.WeakSet()
        self._shares: list[vetting.Share] = []
        self._unfit: set[str] = set()
        self._on_offer = 0
        self._looked_at = 0.0
        with self._explained():
            vetting.check_scheduler(client)
            if not self._wait_for_workers(FIRST_WORKER_SECONDS):
                raise InputError(
                    f"the Dask scheduler has had no workers for {FIRST_WORKER_SECONDS} seconds"
                )
            self._insist([])
            self.hosts = self._survey()

    @contextlib.contextmanager
    def sharing(self, location: Location, written: bool = False) -> Iterator[None]:
        share = vetting.Share(location, written)
        with self._explained():
            self._insist([share])
        self._shares.append(share)
        try:
            yield
        finally:
            self._shares.remove(share)

    def muster(self) -> None:
        self.close()
        super().muster()
        with self._explained():
            deadline = time.monotonic() + _REPLACEMENT_SECONDS
            while len(self._workers()) < len(self.hosts) and time.monotonic() < deadline:
                self.pause(_POLL_SECONDS)
            self.hosts = []
            while not self.hosts:
                self._wait_for_workers(math.inf)
                self._admit()
                self.hosts = self._survey()
        self._on_offer = self.threads

    def threads_on_offer(self) -> int:
        if time.monotonic() - self._looked_at > _POLL_SECONDS:
            with self._explained():
                self._admit()
                self._on_offer = sum(self._workers().values())
                self._looked_at = time.monotonic()
        return self._on_offer

    def close(self) -> None:
        if self._futures and self.client.status == "running":
            with contextlib.suppress(OSError):
                self.client.cancel(list(self._futures))
        self._futures.clear()

    def _submit(self, batch: Batch) -> Sequence[Any]:
        tasks, _, homes, keys = batch
        workers = {key: [self.hosts[self.seating[home]].name] for key, home in homes.items()}
        layer = MaterializedLayer(tasks, annotations={"workers": workers.get})
        graph = HighLevelGraph({self._run_id: layer}, {self._run_id: set()})
        with self._explained():
            futures: Sequence[Any] = self.client.get(graph, keys, sync=False)
        self._futures.update(futures)
        return futures

    def _fetch(self, results: list[Any]) -> list[Any]:
        """Waits in short steps, because a task whose worker is gone would wait for ever."""
        with self._explained():
            self.interrupts.check()
            gathering: concurrent.futures.Future[list[Any]] = asyncio.run_coroutine_threadsafe(
                self.client.gather(results, asynchronous=True), self.client.loop.asyncio_loop
            )
            while not concurrent.futures.wait([gathering], _POLL_SECONDS).done:
                self.interrupts.check()
                present = self._workers()
                for host in (self.hosts[index] for index in set(self.seating)):
                    if host.name not in present:
                        raise WorkerLostError(f"the worker {host.name} was lost")
            return gathering.result()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        """Dask reports a lost scheduler by whichever error the moment brings."""
        try:
            yield
        except SparseapError:
            raise
        except KilledWorker as error:
            raise SparseapError(
                "workers keep dying on one task, most often for lack of memory: give them more"
            ) from error
        except Exception as error:
            if not self._scheduler_answers():
                raise SparseapError(
                    "the Dask scheduler was lost; a run with a checkpoint resumes on a new one"
                ) from error
            if isinstance(error, concurrent.futures.CancelledError):
                raise SparseapError("the Dask scheduler cancelled the run's tasks") from error
            raise

    def _scheduler_answers(self) -> bool:
        with contextlib.suppress(Exception):
            return self._workers() is not None
        return False

    def _workers(self) -> dict[str, int]:
        """The threads of each worker that is not known to be unfit."""
        if self.client.status != "running":
            raise ConnectionError
        return {name: n for name, n in self.client.nthreads().items() if name not in self._unfit}

    def _wait_for_workers(self, seconds: float) -> bool:
        if self._workers():
            return True
        # A waiting task is what makes an adaptive cluster start a worker.
        lure = self.client.submit(int, pure=False)
        deadline = time.monotonic() + seconds
        while not self._workers() and time.monotonic() < deadline:
            report("Waiting for a worker")
            self.pause(_POLL_SECONDS)
        lure.release()
        return bool(self._workers())

    def _insist(self, shares: list[vetting.Share]) -> None:
        """Before work starts, an unfit worker is an error."""
        if faults := vetting.find_faults(self.client, list(self._workers()), shares):
            raise InputError(vetting.describe_faults(faults))

    def _admit(self) -> None:
        """Once work has started, it is only left out."""
        new = list(self._workers().keys() - {host.name for host in self.hosts})
        if new and (faults := vetting.find_faults(self.client, new, self._shares)):
            self._unfit |= faults.keys()
            warn(f"{vetting.describe_faults(faults)}; the run goes on without")

    def _survey(self) -> list[Host]:
        """A worker stops taking tasks at a share of its limit, so only that much counts."""
        share = dask.config.get("distributed.worker.memory.pause") or 0.8
        hosts = []
        for name, worker in sorted(self.client.scheduler_info(n_workers=-1)["workers"].items()):
            taken = PROCESS_BYTES + worker["metrics"].get("managed_bytes", 0)
            limit = Limit("its memory limit", worker["memory_limit"] or math.inf, taken, share)
            if name not in self._unfit:
                hosts.append(Host(name, worker["nthreads"], limit, name == self._driver))
        return hosts
