"""The workers that take part in a run: finding them, checking them, and watching them."""

import asyncio
import concurrent.futures
import contextlib
import functools
import itertools
import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

from distributed import KilledWorker
from distributed.comm.addressing import get_address_host

from sparseap.errors import FilesLostError, InputError, SparseapError, StoppedError, WorkerLostError
from sparseap.io.files import Location, draft_in, reason
from sparseap.progress import report, warn
from sparseap.runtime.dask.internals import WorkerView, start_on, view_workers
from sparseap.runtime.dask.worker_host import close_host, keep_alive, measure_worker
from sparseap.runtime.host import Interrupts
from sparseap.runtime.memory import KERNEL_BYTES, THREAD_BYTES, HostInfo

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

_USUAL_FAILURES = 3
"""Dask's default for how often a task may be there when its worker dies."""

FIRST_WORKER_SECONDS = 60
_CLOSING_SECONDS = 10


def give_up_after(losses: int, latest: WorkerLostError) -> None:
    if losses > _MOST_LOSSES:
        raise SparseapError(
            f"workers keep failing, most often for lack of memory; the last time, {latest}"
        ) from latest


class WorkerMonitor:
    def __init__(self, client: Any, interrupts: Interrupts) -> None:
        self.client = client
        self.workers: dict[str, WorkerView] = {}
        """All that the scheduler listed at the last `look`."""
        self.have_files: set[str] = set()
        """The workers whose loss no other can make good."""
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
        for name in itertools.filterfalse(self.is_alive, self.have_files):
            raise FilesLostError(self._loss_of(name))

    def is_fresh(self) -> bool:
        return time.monotonic() - self._looked_at < LOOK_SECONDS

    def ready(self) -> list[str]:
        """Those that could take work now."""
        running = (name for name, worker in self.workers.items() if worker.status == "running")
        return [name for name in running if self.is_alive(name)]

    def is_alive(self, name: str) -> bool:
        return name in self.workers and self._unwell_seconds(name) < SILENCE_SECONDS

    def insist_on(self, names: Collection[str]) -> None:
        for name in itertools.filterfalse(self.is_alive, names):
            raise WorkerLostError(self._loss_of(name))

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
            if error.allowed_failures < _USUAL_FAILURES:  # So few deaths may be an accident.
                raise WorkerLostError(f"the worker {error.last_worker.address} was lost") from error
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

    def tell(self, names: Iterable[str], order: Callable[..., Any], *args: Any) -> None:
        """As `ask`, for clearing up: it waits only for a while, and nothing makes it fail."""

        async def tell_one(name: str) -> None:
            await self.client.run(order, *args, workers=[name], on_error="ignore")

        if self.client.status == "running":
            told = [start_on(self.client, tell_one(name)) for name in filter(self.is_alive, names)]
            for unfinished in concurrent.futures.wait(told, _CLOSING_SECONDS).not_done:
                unfinished.cancel()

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

    def _loss_of(self, name: str) -> str:
        return f"the worker {name} {self._trouble(name) or 'was lost'}"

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


class Share(NamedTuple):
    """A place that workers read, or a folder that they write to."""

    location: Location
    written: bool


def check_scheduler(monitor: WorkerMonitor) -> bool:
    """It imports sparseap when it unpacks the tasks. Returns False if it runs no functions."""
    describe = _describer()

    async def ask() -> Any:
        return await monitor.client.run_on_scheduler(describe)

    try:
        build = monitor.wait(start_on(monitor.client, ask()), lambda: None)
    except ValueError as error:
        if "run_function" not in str(error):
            raise
        return False
    if build != (mine := describe()):
        raise InputError(f"the Dask scheduler {_version_fault(build, mine)}")
    return True


def build_faults(monitor: WorkerMonitor, workers: Collection[str]) -> dict[str, str]:
    """What is wrong with each worker that has another sparseap, or none."""
    mine = _describer()()
    builds = monitor.ask(workers, _describer())
    return {name: _version_fault(build, mine) for name, build in builds.items() if build != mine}


def access_faults(monitor: WorkerMonitor, workers: Collection[str], share: Share) -> dict[str, str]:
    """A worker may well have a folder of the same name. It is shared if what it writes arrives."""
    place, written = share
    faults = {}
    for name, answer in monitor.ask(workers, _in_thread, _try_access, place, written).items():
        if isinstance(answer, Location):
            seen = answer.exists()
            if seen:
                answer.remove()
            else:
                monitor.tell([name], _in_thread, answer.remove)
            answer = "" if seen else "what it writes there does not arrive here"
        if answer:
            need = "write to" if written else "see"
            faults[name] = (
                f"cannot {need} {place} ({answer}): all workers must see the input, and share "
                "a store or a `checkpoint` with you, and for that they must run as your user"
            )
    return faults


def insist(faults: dict[str, str]) -> None:
    if faults:
        name, fault = min(faults.items())
        others = f" ({len(faults):,} workers are unfit)" if len(faults) > 1 else ""
        raise InputError(f"the worker {name} {fault}{others}")


def _describer() -> Callable[[], str | None]:
    """An inner function travels as code, so it also runs where sparseap is missing."""

    def describe() -> str | None:
        import importlib
        import pathlib
        import zlib

        try:
            package = importlib.import_module("sparseap")
            files = sorted(pathlib.Path(package.__path__[0]).rglob("*.py"))
            source = "".join(file.read_text("utf-8") for file in files)
            return f"{package.__version__} (build {zlib.crc32(source.encode()):08x})"
        except (ImportError, AttributeError):
            return None

    return describe


def _version_fault(build: str | None, mine: str | None) -> str:
    has = f"has sparseap {build}" if build else "cannot import sparseap"
    return f"{has}: install sparseap {mine} there"


async def _in_thread(function: Callable[..., T], *args: Any) -> T:
    """`Client.run` would call it on the worker's event loop, which storage may need too."""
    return await asyncio.to_thread(function, *args)


def _try_access(place: Location, written: bool) -> Location | str:
    """The file that it wrote, or what went wrong, if anything."""
    try:
        if not written:
            return "" if place.exists() else "it does not exist there"
        probe = draft_in(place)
        probe.touch()
    except Exception as error:  # Each remote file system has errors of its own.
        return reason(error)
    return probe


class WorkerPool:
    def __init__(self, monitor: WorkerMonitor, interrupts: Interrupts, run: str) -> None:
        self._monitor = monitor
        self._interrupts = interrupts
        self._run = run

        self._shares: list[Share] = []
        self._fit: set[str] = set()
        self._unfit: set[str] = set()
        self._warned_of: set[str] = set()
        self._keep_alives: dict[str, Any] = {}
        self._serial = itertools.count()

    def start(self) -> None:
        """Before work starts, an unfit worker is an error. Later it is only left out."""
        check_scheduler(self._monitor)
        if not self._wait_for_any(FIRST_WORKER_SECONDS):
            paused = ", apart from paused ones" * bool(self._monitor.workers)
            raise InputError(
                f"the Dask scheduler has had no workers for {FIRST_WORKER_SECONDS} seconds{paused}"
            )
        ready = self._monitor.ready()
        insist(build_faults(self._monitor, ready))
        self._fit.update(ready)
        self.hold(ready)

    @contextlib.contextmanager
    def sharing(self, share: Share) -> Iterator[None]:
        insist(access_faults(self._monitor, self.present(), share))
        self._shares.append(share)
        try:
            yield
        finally:
            self._shares.remove(share)

    def present(self) -> list[str]:
        """The fit workers that could take work now."""
        self._monitor.look()
        ready = self._monitor.ready()
        for name, worker in self._monitor.workers.items():
            if worker.status == "paused":
                self._leave_out(name, "is paused for lack of memory", " unless it recovers")
        if new := set(ready) - self._fit - self._unfit:
            faults = build_faults(self._monitor, new)
            for share in self._shares:
                faults |= access_faults(self._monitor, new - faults.keys(), share)
            for name, fault in faults.items():
                self._leave_out(name, fault)
            self._unfit |= faults.keys()
            self._fit |= new - faults.keys()
        return [name for name in self._monitor.ready() if name in self._fit]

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
            machines = Counter(map(get_address_host, names))
            new = names - found.keys()
            found |= self._monitor.ask(new, measure_worker, machines)
            hosts = [found[name] for name in names if name in found]
        roomy = [h for h in hosts if h.limit.room >= KERNEL_BYTES + h.threads * THREAD_BYTES]
        for host in hosts:
            if roomy and host not in roomy:
                self._leave_out(host.name, "has too little memory left")
        return roomy or hosts

    def hold(self, names: Collection[str]) -> None:
        """Have a host on each of these workers, and on no other."""
        for name, task in list(self._keep_alives.items()):
            if name not in names or task.done():
                self._keep_alives.pop(name).release()
        for name in set(names) - self._keep_alives.keys():
            key = f"sparseap_host-{self._run}", next(self._serial)
            self._keep_alives[name] = self._monitor.client.submit(
                keep_alive, self._run, key, key=key, workers=[name], priority=2
            )

    def pause(self, seconds: float) -> None:
        """With no workers there is no state to save, so a request to stop is not held back."""
        if self._interrupts.pending:
            raise StoppedError("interrupted")
        time.sleep(seconds)

    def close(self) -> None:
        self._monitor.tell(self._keep_alives, close_host, self._run)
        self.hold([])

    def _wait_for_any(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        lure = None
        try:
            while True:
                self._monitor.look()
                if set(self._monitor.ready()) - self._unfit:
                    return True
                if time.monotonic() > deadline:
                    return False
                # A waiting task is what makes an adaptive cluster start a worker.
                if lure is None or lure.done():
                    lure = self._monitor.client.submit(int, pure=False)
                self._monitor.say_waiting_for("a worker")
                self.pause(POLL_SECONDS)
        finally:
            if lure is not None:
                lure.release()

    def _leave_out(self, name: str, fault: str, proviso: str = "") -> None:
        if name not in self._warned_of:
            self._warned_of.add(name)
            warn(f"the worker {name} {fault}; the run goes on without it{proviso}")
