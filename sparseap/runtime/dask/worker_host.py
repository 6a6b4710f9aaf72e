"""A Dask worker as a host, and the tasks by which the driver reaches it.

None of these tasks holds one of the worker's threads, so runs that share a cluster cannot block
each other. Calls are numbered: one that is out of turn, as when Dask runs it again, fails at once.
"""

import asyncio
import functools
import io
import itertools
import math
import pickle
import threading
import time
import traceback
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import dask.config
import psutil
from distributed import get_worker, secede
from distributed.comm.addressing import get_address_host

from sparseap.errors import SparseapError, WorkerLostError
from sparseap.progress import News, recording
from sparseap.runtime.dask.internals import is_wanted, unprofiled
from sparseap.runtime.dask.peers import Peers
from sparseap.runtime.host import Host, Route, Runtime
from sparseap.runtime.memory import (
    PROCESS_BYTES,
    Budget,
    HostInfo,
    Limit,
    describe_host,
    own_limits,
    return_free_memory,
    reusing_freed_memory,
    shared_limit,
    tightest,
)
from sparseap.runtime.per_block import Resident

T = TypeVar("T")

_POLL_SECONDS = 0.2
_KEEP_ALIVE_SECONDS = 10
"""A call waits this long for the task that makes its host, which was submitted ahead of it."""

_RUNTIME = "runtime"
"""Stands for the driver's runtime, whose place each host takes."""


class Placement(NamedTuple):
    hosts: list[HostInfo]
    owners: list[int]
    budgets: list[Budget]


class Reply(NamedTuple):
    result: Any
    error: Exception | None
    news: list[News]


class WorkerHost(Host):
    def __init__(self, worker: Any, run: str) -> None:
        super().__init__(worker.state.nthreads, worker.local_directory)
        self.closed = threading.Event()
        self._worker = worker
        self._run = run
        self._residents: dict[int, Resident] = {}
        self._peers: Peers | None = None
        self._last_call = -math.inf
        # With one thread for all stages, each ends before the next begins.
        self._stages = ThreadPoolExecutor(1, "sparseap-stage")

    def take_blocks(self, number: int, placement: Placement) -> Reply:
        """Abort the stage that may still be running. Blocks that stay here stay loaded."""
        if number > self._last_call:
            self.interrupts.pending = True
        return self._in_turn(functools.partial(self._take_blocks, number, placement))

    def answer(self, number: int, call: bytes) -> Reply:
        return self._in_turn(functools.partial(self._answer, number, call))

    def swap(self, outgoing: dict[int, T], senders: Collection[int]) -> dict[int, T]:
        others = [sender for sender in senders if sender != self.index]
        messages = {
            Route(receiver): pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
            for receiver, value in outgoing.items()
            if receiver != self.index
        }
        buffers = self.swap_buffers(messages, map(Route, others), self.interrupts.check)
        arrived = dict(zip(others, map(pickle.loads, buffers), strict=True))
        return {s: outgoing[s] if s == self.index else arrived[s] for s in senders}

    def swap_buffers(
        self, outgoing: dict[Route, Any], expected: Iterable[Route], check: Callable[[], None]
    ) -> Iterator[Any]:
        assert self._peers
        check()
        return self._peers.swap(outgoing, expected, check)

    def close(self) -> None:
        self.closed.set()
        self.interrupts.pending = True
        self._stages.shutdown()
        super().close()
        if self._peers:
            self._peers.close()
        self._residents.clear()
        return_free_memory()

    def _in_turn(self, call: Callable[[], Any]) -> Reply:
        try:
            return self._stages.submit(_reply_to, call).result()
        except RuntimeError:  # The executor has shut down.
            return Reply(None, _lost(self._worker), [])

    def _take_blocks(self, number: int, placement: Placement) -> None:
        if number <= self._last_call:
            raise _lost(self._worker)
        self._last_call = number
        self.interrupts.pending = self.closed.is_set()
        addresses = [host.name for host in placement.hosts]
        self.hosts = placement.hosts
        self.placement = placement.owners
        self.index = addresses.index(self._worker.address)
        self.blocks = [block for block, owner in enumerate(self.placement) if owner == self.index]
        self.pager.budget = placement.budgets[self.index]
        for resident in self._residents.values():
            resident.note_placement(set(self.blocks))
        if self._peers:
            self._peers.close()
        self._peers = Peers(self._worker, f"{self._run}-{number}", addresses)

    def _answer(self, number: int, call: bytes) -> Any:
        if number != self._last_call + 1:
            raise _lost(self._worker)
        self._last_call = number
        try:
            return deserialize_call(call, self, self._residents)()
        except Exception as error:
            if self.closed.is_set():
                raise _lost(self._worker) from error
            raise


_hosts: dict[tuple[str, str], WorkerHost] = {}
"""By run and worker, as a process may have several workers."""


def keep_alive(run: str, key: Any) -> None:
    """The task that lasts as long as the run.

    Dask does not retire a worker while it has a task. And when the driver lets go of this one, or
    dies, the worker frees all that it held for the run.
    """
    secede()
    worker = get_worker()
    host = WorkerHost(worker, run)
    _hosts[run, worker.address] = host
    try:
        with unprofiled(worker), reusing_freed_memory():
            while is_wanted(worker, key) and not host.closed.wait(_POLL_SECONDS):
                pass
    finally:
        if _hosts.get((run, worker.address)) is host:
            del _hosts[run, worker.address]
        host.close()


def call_host(run: str, method: str, number: int, content: Any) -> Reply:
    """The task for each call: of `take_blocks`, or of `answer`."""
    secede()
    worker = get_worker()
    deadline = time.monotonic() + _KEEP_ALIVE_SECONDS
    while not (host := _hosts.get((run, worker.address))):
        if time.monotonic() > deadline:
            return Reply(None, _lost(worker), [])
        time.sleep(0.001)
    with unprofiled(worker):
        reply: Reply = getattr(host, method)(number, content)
    return reply


async def close_host(run: str, dask_worker: Any) -> None:
    """Returns once the run has stopped writing files here."""
    if host := _hosts.get((run, dask_worker.address)):
        await asyncio.to_thread(host.close)


def measure_worker(machines: Mapping[str, int], dask_worker: Any) -> HostInfo:
    """`machines` has the number of workers on each, which may well share all other limits.

    Dask pauses a worker at a share of its limit, by the size of the whole process. But that limit
    may be the machine's, as Dask misses control groups within others.
    """
    common = shared_limit()
    part = common.room / machines[get_address_host(dask_worker.address)]
    limits = [common._replace(size=common.size_for(part)), *own_limits()]
    if size := dask_worker.memory_manager.memory_limit:
        share = dask.config.get("distributed.worker.memory.pause") or 0.8
        taken = max(PROCESS_BYTES, psutil.Process().memory_info().rss)
        limits.append(Limit("its memory limit", size, taken, share))
    folder = dask_worker.local_directory
    threads = dask_worker.state.nthreads
    return describe_host(dask_worker.address, threads, tightest(limits), folder, drives=False)


def _reply_to(call: Callable[[], Any]) -> Reply:
    """An error goes back as a value, without the frames that would keep blocks alive."""
    with recording() as news:
        try:
            return Reply(call(), None, news)
        except Exception as error:
            if not isinstance(error, SparseapError):
                error.add_note(f"On the worker:\n{traceback.format_exc()}")
            error.__cause__ = error.__context__ = None
            return Reply(None, error.with_traceback(None), news)


def _lost(worker: Any) -> WorkerLostError:
    return WorkerLostError(f"the worker {worker.address} has lost its part of the run")


class CallSerializer:
    def __init__(self) -> None:
        self._tokens = weakref.WeakKeyDictionary[Resident, int]()
        self._counter = itertools.count()
        self._sent: set[int] = set()

    def start_over(self) -> None:
        """There may be new hosts, which have nothing."""
        self._sent.clear()

    def write(self, call: Callable[[], Any]) -> bytes:
        stream = io.BytesIO()
        pickler = _Pickler(stream, pickle.HIGHEST_PROTOCOL)
        pickler.describe = self._describe
        pickler.dump(call)
        pickler.dump(set(self._tokens.values()))
        return stream.getvalue()

    def _describe(self, resident: Resident) -> tuple[int, type, dict[str, Any] | None]:
        if resident not in self._tokens:
            self._tokens[resident] = next(self._counter)
        token = self._tokens[resident]
        attributes = None if token in self._sent else vars(resident)
        self._sent.add(token)
        return token, type(resident), attributes


def deserialize_call(
    data: bytes, host: Runtime, residents: dict[int, Resident]
) -> Callable[[], Any]:
    """The call. `residents` gains those that are new, and loses those that the driver let go."""
    unpickler = _Unpickler(io.BytesIO(data))
    unpickler.host = host
    unpickler.residents = residents
    call: Callable[[], Any] = unpickler.load()
    for token in residents.keys() - unpickler.load():
        del residents[token]
    return call


class _Pickler(pickle.Pickler):
    describe: Callable[[Resident], object]

    def persistent_id(self, value: object) -> object:
        if isinstance(value, Resident):
            return self.describe(value)
        return _RUNTIME if isinstance(value, Runtime) else None


class _Unpickler(pickle.Unpickler):
    host: Runtime
    residents: dict[int, Resident]

    def persistent_load(self, description: Any) -> object:
        if description == _RUNTIME:
            return self.host
        token, kind, attributes = description
        if token not in self.residents:
            self.residents[token] = kind.__new__(kind)
            vars(self.residents[token]).update(attributes)
        return self.residents[token]
