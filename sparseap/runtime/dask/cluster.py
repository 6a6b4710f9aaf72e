"""The driver's side of a run on a Dask cluster.

A stage is one task for each host. When a worker is lost, its blocks get other hosts, and the stage
is sent again. What that needs is either computed again, for those blocks alone, or was `State`.
"""

import asyncio
import concurrent.futures
import contextlib
import functools
import json
import operator
import os
import time
import uuid
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

from dask.task_spec import Task, TaskRef
from dask.utils import funcname
from distributed import Client

from sparseap.errors import InputError, WorkerLostError
from sparseap.io.files import Location
from sparseap.io.temporary import Shared
from sparseap.progress import replay, report
from sparseap.runtime.dask.files import SeenByWorkers, worker_folders
from sparseap.runtime.dask.internals import result_of, start_on
from sparseap.runtime.dask.worker_host import CallSerializer, Placement, Reply, call_host
from sparseap.runtime.dask.workers import (
    LOOK_SECONDS,
    POLL_SECONDS,
    Share,
    WorkerMonitor,
    WorkerPool,
    give_up_after,
)
from sparseap.runtime.host import Host, Interrupts, Runtime, with_shared
from sparseap.runtime.memory import (
    Demand,
    MemoryShortageError,
    budget_for,
    by_host,
    check_demand,
    place_blocks,
)

T = TypeVar("T")

_REPLACEMENT_SECONDS = 5
"""A nanny restarts a worker within this time, which spares loading its blocks twice."""
_RETRY_SECONDS = 5
_PAYBACK = 10
"""While workers trickle in, blocks move only after this many times the last loading time."""
_INLINE_BYTES = 1 << 20
"""More than this is sent as data, so that no task graph grows large."""

CONNECT_SECONDS = 10


class Cluster(Runtime):
    """`driver` is the address of the worker that this runs on, if any."""

    def __init__(
        self,
        client: Any,
        driver: str | None = None,
        interrupts: Interrupts | None = None,
    ) -> None:
        super().__init__()
        self.client = client
        self.interrupts = interrupts or self.interrupts
        self.has_fitted = False
        """Whether the run has fitted before, so that a lack of memory is worth waiting out."""
        self._driver = driver
        self._run = uuid.uuid4().hex[:12]
        self._monitor = WorkerMonitor(client, self.interrupts)
        self._pool = WorkerPool(self._monitor, self.interrupts, self._run)
        self._serializer = CallSerializer()
        self._calls = 0
        self._holders: list[str | None] = []
        self._is_placed = False
        self._connect: Callable[[], None] | None = None
        self._threads_when_placed = 0
        self._settled_at = 0.0
        self._looked_at = 0.0
        try:
            self._pool.start()
            self.survey()
        except BaseException:
            self.close()
            raise

    def sharing(
        self, location: Location, written: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        return self._pool.sharing(Share(location, written))

    def own_folders(self) -> contextlib.AbstractContextManager[Location]:
        return worker_folders(self._monitor, self._pool)

    def through_workers(self, location: Location) -> Location:
        return location._replace(storage=SeenByWorkers("workers://", location.storage, self))

    def run_tasks(self, function: Callable[..., T], arguments: Iterable[Sequence[Any]]) -> list[T]:
        return run_tasks(self._monitor, self._pool.at_least_one, function, arguments)

    def survey(self) -> None:
        holding = [host for host in self.hosts if host.name in self._holders]
        found = self._pool.measure(holding)
        self.hosts = [host._replace(drives=host.name == self._driver) for host in found]

    def place(self, least: Demand, most: Demand, connect: Callable[[], None]) -> None:
        self._least = least
        self._most = most
        self._connect = connect
        self._holders = [None] * len(most.held)
        self._is_placed = False
        self._choose_hosts()
        self.require(least, most)
        with contextlib.suppress(WorkerLostError):  # The first stage will try again.
            self._hand_out_blocks()

    def require(self, least: Demand, most: Demand) -> None:
        super().require(least, most)
        self._least = least
        self.has_fitted = True

    def run_stage(self, stage: Callable[..., T], *args: Any) -> T:
        return cast(T, self.ask_hosts(_first_answers, self, stage, *args)[0])

    def ask_hosts(self, question: Callable[..., T], *args: Any) -> list[T]:
        while True:
            try:
                if not self._is_placed:
                    self.survey()
                    self._choose_hosts()
                    self._hand_out_blocks()
                return self._send(functools.partial(question, *args))
            except WorkerLostError as error:
                self._note_loss(error)

    def has_grown(self) -> bool:
        if time.monotonic() - self._looked_at < LOOK_SECONDS:
            return False
        offered = self._threads_on_offer()
        self._looked_at = time.monotonic()
        gain = min(offered, len(self.placement)) / min(
            self._threads_when_placed, len(self.placement)
        )
        return gain >= 1.5 or (gain > 1 and time.monotonic() > self._settled_at)

    def regroup(self) -> None:
        report("Moving blocks to the workers that joined")
        self._is_placed = False

    def close(self) -> None:
        self._connect = None
        self._pool.close()

    def _threads_on_offer(self) -> int:
        return sum(self._monitor.workers[name].threads for name in self._pool.present())

    def _choose_hosts(self) -> None:
        """Among the `hosts`. Those that get no block are dropped."""
        while True:
            owners = place_blocks(self.hosts, self._holders)
            self.hosts = [self.hosts[index] for index in sorted(set(owners))]
            self.placement = place_blocks(self.hosts, self._holders)
            try:
                check_demand(self.hosts, self.placement, self._least, self._most)
                return
            except MemoryShortageError as error:
                if not self.has_fitted:
                    raise
                self._monitor.say_waiting_for(f"workers: {error}")
            self._pool.pause(_RETRY_SECONDS)
            self.survey()

    def _hand_out_blocks(self) -> None:
        assert self._connect
        started = time.monotonic()
        self._threads_when_placed = max(self.threads, self._threads_on_offer())
        self._holders = [self.hosts[index].name for index in self.placement]
        self._pool.hold([host.name for host in self.hosts])
        budgets = [budget_for(*each, self._most) for each in by_host(self.hosts, self.placement)]
        self._serializer.start_over()
        self._call("take_blocks", Placement(self.hosts, self.placement, budgets))
        self._send(self._connect)
        self._settled_at = started + _PAYBACK * (time.monotonic() - started)

    def _send(self, call: Callable[[], T]) -> list[T]:
        replies = self._call("answer", self._serializer.write(call))
        replay(replies[0].news)
        return [reply.result for reply in replies]

    def _call(self, method: str, content: Any) -> list[Reply]:
        """After any failure some hosts may still be waiting for others, so all are placed anew."""
        self._is_placed = False
        self.interrupts.check()
        self._calls += 1
        names = [host.name for host in self.hosts]
        calling = start_on(self.client, self._call_all(names, method, self._calls, content))
        replies = self._monitor.wait(calling, lambda: self._monitor.insist_on(names))
        self._is_placed = True
        return replies

    async def _call_all(
        self, names: list[str], method: str, number: int, content: Any
    ) -> list[Reply]:
        futures = []
        try:
            if isinstance(content, bytes) and len(content) * len(names) > _INLINE_BYTES:
                [content] = await self.client.scatter([content], workers=names, hash=False)
            for index, name in enumerate(names):
                key = f"sparseap_stage-{self._run}", number, index
                call = call_host, self._run, method, number, content
                futures.append(self.client.submit(*call, key=key, workers=[name], priority=1))
            return await all_or_first_error(map(self._reply, futures))
        finally:
            for future in futures:
                future.release()

    async def _reply(self, future: Any) -> Reply:
        reply: Reply = await result_of(future)
        if reply.error:
            raise reply.error
        return reply

    def _note_loss(self, error: WorkerLostError) -> None:
        self.losses += 1
        give_up_after(self.losses - self.losses_at_checkpoint, error)
        report(f"Recovering: {error}")
        deadline = time.monotonic() + _REPLACEMENT_SECONDS
        self._pool.pause(POLL_SECONDS)  # A peer notices a death before the scheduler does.
        while len(self._pool.present()) < len(self.hosts) and time.monotonic() < deadline:
            self._pool.pause(POLL_SECONDS)


def _first_answers(host: Host, stage: Callable[..., T], *args: Any) -> T | None:
    result = stage(*args)
    return result if host.index == 0 else None


def run_tasks(
    monitor: WorkerMonitor,
    find_workers: Callable[[], list[str]],
    function: Callable[..., T],
    arguments: Iterable[Sequence[Any]],
) -> list[T]:
    """Dask runs a dead worker's tasks again. Those of a frozen one it would leave for minutes,
    so then all that are unfinished go out again, to the others.
    """
    calls = dict(enumerate(arguments))
    results: dict[int, T] = {}
    losses = 0
    while unfinished := {index: args for index, args in calls.items() if index not in results}:
        done_before = len(results)
        try:
            _attempt(monitor, find_workers(), function, unfinished, results)
        except WorkerLostError as error:
            losses = 1 if len(results) > done_before else losses + 1
            give_up_after(losses, error)
    return [results[index] for index in calls]


async def all_or_first_error(awaitables: Iterable[Awaitable[T]]) -> list[T]:
    tasks = [asyncio.ensure_future(each) for each in awaitables]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


def _attempt(
    monitor: WorkerMonitor,
    workers: list[str],
    function: Callable[..., T],
    calls: dict[int, Sequence[Any]],
    results: dict[int, T],
) -> None:
    client = monitor.client
    name = f"{funcname(function).strip('_')}-{uuid.uuid4().hex[:8]}"
    distinct = {id(x): x for args in calls.values() for x in args if isinstance(x, Shared)}

    def graph_with(sent: list[Any]) -> dict[tuple[str, int], Task]:
        keys = {each: (f"shared-{name}", n) for n, each in enumerate(distinct)}
        loads = zip(keys.values(), sent, strict=True)
        graph = {
            key: Task(key, operator.methodcaller("load"), TaskRef(future.key))
            for key, future in loads
        }
        arguments = with_shared(calls.values(), lambda shared: TaskRef(keys[id(shared)]))
        for index, args in zip(calls, arguments, strict=True):
            graph[name, index] = Task((name, index), function, *args)
        return graph

    # Unless some must be avoided, workers that join get tasks too.
    restricted = len(workers) < len(monitor.workers)

    async def fetch(index: int, future: Any) -> None:
        results[index] = await result_of(future)
        future.release()

    async def run() -> None:
        keys = [(name, index) for index in calls]
        sent, futures = [], []
        try:
            if distinct:
                sent = await client.scatter([*distinct.values()], workers=workers, hash=False)
            among = workers if restricted else None
            futures = client.get(graph_with(sent), keys, workers=among, sync=False)
            await all_or_first_error(map(fetch, calls, futures))
        except (OSError, concurrent.futures.CancelledError) as error:
            # Unlike the result of a task, what was sent cannot be computed again.
            if len(sent) == len(distinct) and all(x.status == "finished" for x in sent):
                raise
            raise WorkerLostError("a worker was lost with the input of some tasks") from error
        finally:
            for future in [*futures, *sent]:
                future.release()

    monitor.wait(
        start_on(client, run()),
        lambda: monitor.insist_on(workers if restricted else monitor.workers),
    )


@contextlib.contextmanager
def connected(scheduler: object, **options: Any) -> Iterator[Any]:
    """`scheduler` is a `Client`, which stays open, or a scheduler's address or file."""
    if isinstance(scheduler, Client):
        if scheduler.status != "running":
            raise InputError("the Dask client is closed")
        if scheduler.asynchronous:
            raise InputError(
                "a run blocks, and so would halt an asynchronous Dask client: give its "
                "scheduler's address, and make the call in a thread, as `asyncio.to_thread` does"
            )
        yield scheduler
        return
    if not isinstance(scheduler, str | os.PathLike):
        raise InputError(
            f"client must be a distributed.Client, or a scheduler's address or file, "
            f"not {type(scheduler).__name__}"
        )
    name = os.fspath(scheduler)
    address = _address_in(name) if os.path.isfile(name) else name
    if ":" not in address:
        raise InputError(f"{name} is neither a scheduler file nor an address like tcp://host:8786")
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False, **options)
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        hint = (
            " (is TLS configured? see docs/recipes/cluster.md)"
            if address.startswith("tls:")
            else ""
        )
        raise InputError(f"cannot reach the Dask scheduler at {name}{hint}: {error}") from error
    try:
        yield client
    finally:
        with contextlib.suppress(OSError):
            client.close(timeout=CONNECT_SECONDS)


def _address_in(file: str) -> str:
    try:
        return str(json.loads(Path(file).read_bytes())["address"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{file} is not a scheduler file: it names no address") from error
