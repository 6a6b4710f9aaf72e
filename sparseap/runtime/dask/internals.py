"""All that sparseap needs of Dask beyond its documented interface."""

import asyncio
import concurrent.futures
import contextlib
import pickle
import socket
import threading
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from typing import Any, NamedTuple, TypeVar, cast

from distributed import Worker
from distributed.comm.core import connect
from distributed.comm.tcp import TCP

from sparseap.errors import WorkerLostError

T = TypeVar("T")

_CALL_HANDLER = "sparseap_call"
_STREAM_HANDLER = "sparseap_stream"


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


def take_streams(worker: Any, serve: Callable[..., Awaitable[None]]) -> None:
    """For each `open_stream` to it, the worker calls `serve` with the comm and the details."""
    worker.handlers[_STREAM_HANDLER] = serve


async def open_stream(worker: Any, address: str, **details: Any) -> Any:
    """A comm to another worker's own port, and so under the cluster's TLS, once that answers."""
    comm = await connect(address, **worker.connection_args)
    try:
        await comm.write({"op": _STREAM_HANDLER, "reply": False, **details})
        await comm.read()
    except BaseException:
        comm.abort()
        raise
    return comm


def take_socket(comm: Any) -> socket.socket | None:
    """That of an idle comm, if it has one, which the event loop then leaves alone.

    It still closes with the comm.
    """
    if not isinstance(comm, TCP) or comm.stream is None:
        return None
    comm.stream.io_loop.remove_handler(comm.stream.socket)
    return comm.stream.socket
