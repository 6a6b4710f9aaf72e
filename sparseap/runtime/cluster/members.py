"""The workers that take part in a run: finding them, vetting them, and holding on to them."""

import concurrent.futures
import contextlib
import itertools
import math
import time
from collections.abc import Collection, Iterator
from typing import Any

from sparseap.errors import InputError
from sparseap.io.files import Location
from sparseap.progress import warn
from sparseap.runtime.cluster import vetting
from sparseap.runtime.cluster.dask_internals import start_on
from sparseap.runtime.cluster.roster import POLL_SECONDS, Roster
from sparseap.runtime.cluster.worker_host import close_host, keep_host, measure_worker
from sparseap.runtime.interrupts import Interrupts, StoppedError
from sparseap.runtime.memory import KERNEL_BYTES, THREAD_BYTES, HostInfo

FIRST_WORKER_SECONDS = 60
_CLOSING_SECONDS = 10


class Members:
    def __init__(
        self, roster: Roster, interrupts: Interrupts, run: str, workdir: Location | None
    ) -> None:
        self._roster = roster
        self._interrupts = interrupts
        self._run = run
        self._workdir = workdir
        self._shares: list[vetting.Share] = []
        self._fit: set[str] = set()
        self._unfit: set[str] = set()
        self._warned_of: set[str] = set()
        self._keepers: dict[str, Any] = {}
        self._serial = itertools.count()

    def start(self) -> None:
        """Before work starts, an unfit worker is an error. Later it is only left out."""
        vetting.check_scheduler(self._roster)
        if not self._wait_for_any(FIRST_WORKER_SECONDS):
            paused = ", apart from paused ones" * bool(self._roster.workers)
            raise InputError(
                f"the Dask scheduler has had no workers for {FIRST_WORKER_SECONDS} seconds{paused}"
            )
        ready = self._roster.ready()
        vetting.insist(vetting.build_faults(self._roster, ready))
        self._fit.update(ready)
        self.hold(ready)

    @contextlib.contextmanager
    def sharing(self, share: vetting.Share) -> Iterator[None]:
        vetting.insist(vetting.access_faults(self._roster, self.present(), share))
        self._shares.append(share)
        try:
            yield
        finally:
            self._shares.remove(share)

    def present(self) -> list[str]:
        """The fit workers that could take work now."""
        self._roster.look()
        ready = self._roster.ready()
        for name, worker in self._roster.workers.items():
            if worker.status == "paused":
                self._leave_out(name, "is paused for lack of memory", " unless it recovers")
        if new := set(ready) - self._fit - self._unfit:
            faults = vetting.build_faults(self._roster, new)
            for share in self._shares:
                faults |= vetting.access_faults(self._roster, new - faults.keys(), share)
            for name, fault in faults.items():
                self._leave_out(name, fault)
            self._unfit |= faults.keys()
            self._fit |= new - faults.keys()
        return [name for name in self._roster.ready() if name in self._fit]

    def at_least_one(self) -> list[str]:
        while not (names := self.present()):
            self._wait_for_any(math.inf)
        return names

    def measure(self, known: Collection[HostInfo]) -> list[HostInfo]:
        """The `known` ones hold blocks of this run, which must not count as taken."""
        hosts: list[HostInfo] = []
        while not hosts:
            names = self.at_least_one()
            self.hold(names)
            found = {host.name: host for host in known}
            found |= self._roster.ask(names - found.keys(), measure_worker, self._workdir)
            hosts = [found[name] for name in names if name in found]
        roomy = [h for h in hosts if h.limit.room >= KERNEL_BYTES + h.threads * THREAD_BYTES]
        for host in hosts:
            if roomy and host not in roomy:
                self._leave_out(host.name, "has too little memory left")
        return roomy or hosts

    def hold(self, names: Collection[str]) -> None:
        """Have a host on each of these workers, and on no other."""
        for name, keeper in list(self._keepers.items()):
            if name not in names or keeper.done():
                self._keepers.pop(name).release()
        for name in set(names) - self._keepers.keys():
            key = f"sparseap_host-{self._run}", next(self._serial)
            self._keepers[name] = self._roster.client.submit(
                keep_host, self._run, self._workdir, key, key=key, workers=[name], priority=2
            )

    def pause(self, seconds: float) -> None:
        """With no workers there is no state to save, so a request to stop is not held back."""
        if self._interrupts.pending:
            raise StoppedError("interrupted")
        time.sleep(seconds)

    def close(self) -> None:
        client = self._roster.client

        async def close_one(name: str) -> None:
            await client.run(close_host, self._run, workers=[name], on_error="ignore")

        if client.status == "running":
            alive = filter(self._roster.is_alive, self._keepers)
            closing = [start_on(client, close_one(name)) for name in alive]
            for unfinished in concurrent.futures.wait(closing, _CLOSING_SECONDS).not_done:
                unfinished.cancel()
        self.hold([])

    def _wait_for_any(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        lure = None
        try:
            while True:
                self._roster.look()
                if set(self._roster.ready()) - self._unfit:
                    return True
                if time.monotonic() > deadline:
                    return False
                # A waiting task is what makes an adaptive cluster start a worker.
                if lure is None or lure.done():
                    lure = self._roster.client.submit(int, pure=False)
                self._roster.say_waiting_for("a worker")
                self.pause(POLL_SECONDS)
        finally:
            if lure is not None:
                lure.release()

    def _leave_out(self, name: str, fault: str, proviso: str = "") -> None:
        if name not in self._warned_of:
            self._warned_of.add(name)
            warn(f"the worker {name} {fault}; the run goes on without it{proviso}")
