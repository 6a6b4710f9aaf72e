"""All that sparseap needs of Dask beyond its documented interface."""

import asyncio
import concurrent.futures
import contextlib
import pickle
import queue
import threading
from collections.abc import Callable, Collection, Coroutine, Iterator
from typing import Any, NamedTuple, TypeVar, cast

from distributed import Worker
from distributed.comm.core import connect
from distributed.protocol.serialize import to_serialize

from sparseap.errors import WorkerLostError

T = TypeVar("T")

_HANDLER = "sparseap_stream"
_CALL_HANDLER = "sparseap_call"
_POLL_SECONDS = 0.2
_FRAME_BYTES = 1 << 18
"""A larger message gets a frame of its own, which takes longer to set up but spares copying."""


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
        self._comms: dict[int, Any] = {}
        self.inboxes = [queue.SimpleQueue[Any]() for _ in addresses]
        _listening[channel, self._index] = self
        worker.handlers[_HANDLER] = _receive

    def swap(
        self, outgoing: dict[int, bytes], senders: Collection[int], check: Callable[[], None]
    ) -> dict[int, Any]:
        """`check` ends the wait by raising, when the driver has given this placement up."""
        sending = start_on(self._worker, self._send_all(outgoing))
        try:
            received = {sender: self._next_from(sender, sending, check) for sender in senders}
            while not concurrent.futures.wait([sending], _POLL_SECONDS).done:
                check()
            sending.result()
        finally:
            sending.cancel()
        return received

    def close(self) -> None:
        _listening.pop((self._channel, self._index), None)
        for comm in list(self._comms.values()):
            with contextlib.suppress(RuntimeError):  # The worker's loop may have ended.
                self._worker.loop.add_callback(comm.abort)

    def _next_from(
        self, sender: int, sending: concurrent.futures.Future[None], check: Callable[[], None]
    ) -> Any:
        while True:
            with contextlib.suppress(queue.Empty):
                data = self.inboxes[sender].get(timeout=_POLL_SECONDS)
                if data is None:
                    raise WorkerLostError(f"the worker {self._addresses[sender]} was lost")
                return data
            check()
            if sending.done():
                sending.result()

    async def _send_all(self, outgoing: dict[int, bytes]) -> None:
        await asyncio.gather(*(self._send(*message) for message in outgoing.items()))

    async def _send(self, receiver: int, data: bytes) -> None:
        address = self._addresses[receiver]
        try:
            if receiver not in self._comms:
                self._comms[receiver] = await connect(address, **self._worker.connection_args)
                ends = {"channel": self._channel, "sender": self._index, "receiver": receiver}
                await self._comms[receiver].write({"op": _HANDLER, "reply": False, **ends})
                self._comms[receiver].allow_offload = False  # Bytes need no serializing.
            framed = to_serialize(data) if len(data) > _FRAME_BYTES else data
            await self._comms[receiver].write(framed)
        except OSError as error:
            raise WorkerLostError(
                f"the worker {self._worker.address} cannot reach the worker {address}"
            ) from error


_listening: dict[tuple[str, int], Peers] = {}


async def _receive(comm: Any, channel: str, sender: int, receiver: int) -> None:
    """A worker calls this for each stream that comes in. `None` marks its end."""
    if peers := _listening.get((channel, receiver)):
        inbox = peers.inboxes[sender]
        comm.allow_offload = False
        with contextlib.suppress(OSError):
            while True:
                inbox.put(await comm.read())
        inbox.put(None)
    comm.abort()
