"""All that sparseap needs of Dask beyond its documented interface."""

import asyncio
import concurrent.futures
import contextlib
import pickle
import queue
import struct
import threading
from collections.abc import Callable, Coroutine, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from distributed import Worker
from distributed.comm.core import CommClosedError, connect
from distributed.comm.tcp import TCP

from sparseap.errors import WorkerLostError
from sparseap.runtime.host import Route

T = TypeVar("T")

_HANDLER = "sparseap_stream"
_CALL_HANDLER = "sparseap_call"
_POLL_SECONDS = 0.2
_JOINED_BYTES = 1 << 17
"""Copying a shorter message behind its header is quicker than a second write."""
_HEADER = struct.Struct("<QII")
"""Of a message between hosts: its length, and the thread and subject of its route."""


class WorkerView(NamedTuple):
    """A worker as its scheduler sees it."""

    threads: int
    status: str
    heartbeat: float
    """By the scheduler's clock, so it tells only whether there has been another."""
    has_backlog: bool


def start_on(node: Any, coroutine: Coroutine[Any, Any, T]) -> concurrent.futures.Future[T]:
    """On the event loop of a client or a worker. Unlike with their own calls, waiting can end."""
    return asyncio.run_coroutine_threadsafe(coroutine, node.loop.asyncio_loop)


async def result_of(future: Any) -> Any:
    """Like `await future`, but safe to cancel.

    A client pools its requests for results. Cancelling one fails the others in the pool, and if
    the pool was not sent yet, every later request of that client too. So this one goes alone.
    """
    await future._state.wait()
    if future.status in ("error", "cancelled"):
        return await future
    response = await future.client.scheduler.gather(keys=[future.key])
    if response["status"] != "OK":
        raise WorkerLostError("a worker was lost with the result of a task")
    return response["data"][future.key]


async def view_workers(client: Any) -> dict[str, WorkerView]:
    workers = (await client.scheduler.identity(n_workers=-1))["workers"]
    return {
        name: WorkerView(
            worker["nthreads"],
            worker["status"],
            worker["last_seen"],
            bool(worker["metrics"].get("task_counts", {}).get("ready")),
        )
        for name, worker in sorted(workers.items())
    }


def is_wanted(worker: Any, key: Any) -> bool:
    """Whether a running task should go on. Dask does not interrupt one that nobody waits for."""
    task = worker.state.tasks.get(key)
    is_leaving = worker.status.name in ("closing", "closed", "failed")
    return task is not None and task.state != "cancelled" and not is_leaving


@contextlib.contextmanager
def unprofiled(worker: Any) -> Iterator[None]:
    """For a task that only waits. Dask would sample its stack a hundred times a second."""
    thread = threading.get_ident()
    with worker.active_threads_lock:
        key = worker.active_threads.pop(thread)
    try:
        yield
    finally:
        with worker.active_threads_lock:
            worker.active_threads[thread] = key


def this_worker() -> Any:
    """Unlike `get_worker`, from any thread."""
    return next(each for each in Worker._instances if each.status.name in ("running", "paused"))


def take_calls(worker: Any) -> None:
    """Let `call_worker` reach it."""
    worker.handlers[_CALL_HANDLER] = _take_call


async def call_worker(node: Any, address: str, function: Callable[..., T], *args: Any) -> T:
    """From a client or from another worker. It takes none of the threads that tasks wait for.

    Unlike with `Client.run`, the worker logs nothing.
    """
    call = pickle.dumps((function, args))
    try:
        if isinstance(node, Worker):
            reply = await getattr(node.rpc(address), _CALL_HANDLER)(call=call)
        else:
            message = {"op": _CALL_HANDLER, "call": call}
            reply = (await node.scheduler.broadcast(msg=message, workers=[address]))[address]
    except (OSError, KeyError) as error:
        raise WorkerLostError(f"the worker {address} cannot be reached") from error
    result, failure = pickle.loads(reply)
    if failure:
        raise failure
    return cast(T, result)


async def _take_call(call: bytes) -> bytes:
    function, args = pickle.loads(call)
    try:
        return pickle.dumps((await asyncio.to_thread(function, *args), None))
    except Exception as error:
        return pickle.dumps((None, error))


class Peers:
    """Ordered streams of bytes between the hosts of one placement.

    They are Dask's own comms to the workers' own ports, and so under the cluster's TLS. Each
    placement has its own `channel`, so nothing that was sent under an earlier one can arrive.
    """

    def __init__(self, worker: Any, channel: str, addresses: list[str]) -> None:
        self._worker = worker
        self._channel = channel
        self._addresses = addresses
        self._index = addresses.index(worker.address)
        self._connections: dict[int, asyncio.Task[Any]] = {}
        self._inboxes: dict[Route, queue.SimpleQueue[Any]] = {}
        self.gone: set[int] = set()
        """The hosts whose streams have ended."""
        _listening[channel, self._index] = self
        worker.handlers[_HANDLER] = _receive

    def swap(
        self, outgoing: dict[Route, Any], expected: Iterable[Route], check: Callable[[], None]
    ) -> Iterator[Any]:
        """As `Host.swap_buffers`. Threads may call it at once, each with its own routes."""
        sending = start_on(self._worker, self._send_all(outgoing))
        try:
            for route in expected:
                yield self._next_from(route, sending, check)
            while not concurrent.futures.wait([sending], _POLL_SECONDS).done:
                check()
            sending.result()
        finally:
            sending.cancel()

    def inbox(self, route: Route) -> queue.SimpleQueue[Any]:
        return self._inboxes.setdefault(route, queue.SimpleQueue())

    def close(self) -> None:
        _listening.pop((self._channel, self._index), None)
        with contextlib.suppress(RuntimeError):  # The worker's loop may have ended.
            self._worker.loop.add_callback(self._disconnect)

    def _disconnect(self) -> None:
        for connection in self._connections.values():
            if (
                not connection.cancel()
                and not connection.cancelled()
                and not connection.exception()
            ):
                connection.result().abort()

    def _next_from(
        self, route: Route, sending: concurrent.futures.Future[None], check: Callable[[], None]
    ) -> Any:
        while True:
            is_gone = route.host in self.gone
            with contextlib.suppress(queue.Empty):
                return self.inbox(route).get(not is_gone, _POLL_SECONDS)
            if is_gone:
                raise WorkerLostError(f"the worker {self._addresses[route.host]} was lost")
            check()
            if sending.done():
                sending.result()

    async def _send_all(self, outgoing: dict[Route, Any]) -> None:
        """A write only fills a buffer, so the messages travel side by side."""
        for host in {route.host for route in outgoing} - self._connections.keys():
            self._connections[host] = asyncio.create_task(self._connect(host))
        for (host, *label), data in outgoing.items():
            try:
                await _write(await self._connections[host], memoryview(data), label)
            except OSError as error:
                one, other = self._worker.address, self._addresses[host]
                raise WorkerLostError(
                    f"the worker {one} cannot reach the worker {other}"
                ) from error

    async def _connect(self, host: int) -> Any:
        comm = await connect(self._addresses[host], **self._worker.connection_args)
        ends = {"channel": self._channel, "sender": self._index, "receiver": host}
        await comm.write({"op": _HANDLER, "reply": False, **ends})

        return comm


_listening: dict[tuple[str, int], Peers] = {}


async def _receive(comm: Any, channel: str, sender: int, receiver: int) -> None:
    """A worker calls this for each stream that comes in."""
    if peers := _listening.get((channel, receiver)):
        with contextlib.suppress(OSError):
            while True:
                data, *label = await _read(comm)
                peers.inbox(Route(sender, *label)).put(data)
        peers.gone.add(sender)
    comm.abort()


# A comm's own framing takes several times the processor time of the socket beneath it. So where a
# comm has a stream, as over TCP and TLS, messages go straight onto that.


async def _write(comm: Any, data: memoryview, label: list[int]) -> None:
    if not isinstance(comm, TCP):
        await comm.write([bytes(data), *label])
    elif comm.stream is None:
        raise CommClosedError
    elif len(data) < _JOINED_BYTES:
        comm.stream.write(_HEADER.pack(len(data), *label) + data)
    else:
        comm.stream.write(_HEADER.pack(len(data), *label))
        comm.stream.write(data)


async def _read(comm: Any) -> Any:
    """The data, and the label of its route."""
    if not isinstance(comm, TCP):
        return await comm.read()
    stream: Any = comm.stream
    if stream is None:
        raise CommClosedError
    size, *label = _HEADER.unpack(await stream.read_bytes(_HEADER.size))
    data = np.empty(size, np.uint8).data
    if size:
        await stream.read_into(data)
    return data, *label
