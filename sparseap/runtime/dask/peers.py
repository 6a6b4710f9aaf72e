"""Ordered streams of bytes between the hosts of one placement.

Dask makes the connections, but all its traffic passes through one thread, at a cost for each
message that is several times that of the socket. So where a connection has a socket, as over TCP
and TLS, the thread that has a message sends it, and each stream has a thread that receives.
"""

import asyncio
import concurrent.futures
import contextlib
import queue
import socket
import ssl
import struct
import threading
from collections.abc import Callable, Coroutine, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from sparseap.errors import WorkerLostError
from sparseap.runtime.dask.internals import open_stream, start_on, take_socket, take_streams
from sparseap.runtime.host import Route

T = TypeVar("T")

_POLL_SECONDS = 0.2
_HEADER = struct.Struct("<QII")
"""Of a message: its length, and the thread and subject of its route."""
_JOINED_BYTES = 1 << 17
"""Copying a shorter message behind its header is quicker than a second call."""

Check = Callable[[], None]
"""Ends a wait by raising, when the driver has given this placement up."""


class Peers:
    """Each placement has its own `channel`, so nothing from an earlier one can arrive."""

    def __init__(self, worker: Any, channel: str, addresses: list[str]) -> None:
        self._worker = worker
        self._channel = channel
        self._addresses = addresses
        self._index = addresses.index(worker.address)
        self._locks = [threading.Lock() for _ in addresses]
        self._outgoing: dict[int, tuple[Any, socket.socket | None]] = {}
        self._incoming: list[socket.socket] = []
        self._inboxes: dict[Route, queue.SimpleQueue[Any]] = {}
        self._gone: set[int] = set()
        """The hosts whose streams have ended."""
        _listening[channel, self._index] = self
        take_streams(worker, _serve)

    def swap(
        self, outgoing: dict[Route, Any], expected: Iterable[Route], check: Check
    ) -> Iterator[Any]:
        """As `Host.swap_buffers`. Threads may call it at once, each with its own routes."""
        n_hosts = len(self._addresses)
        # So that not all send to the same host first.
        for route in sorted(outgoing, key=lambda x: (x.host + x.thread - self._index) % n_hosts):
            try:
                with self._locks[route.host]:
                    self._send(route, memoryview(outgoing[route]), check)
            except OSError as error:
                one, other = self._worker.address, self._addresses[route.host]
                raise WorkerLostError(
                    f"the worker {one} cannot reach the worker {other}"
                ) from error
        return (self._next_from(route, check) for route in expected)

    def close(self) -> None:
        _listening.pop((self._channel, self._index), None)
        for stream in self._incoming:
            with contextlib.suppress(OSError):
                socket.socket.shutdown(
                    stream, socket.SHUT_RDWR
                )  # Wakes its thread, even under TLS.
        for comm, _ in self._outgoing.values():
            with contextlib.suppress(RuntimeError):  # The worker's loop may have ended.
                self._worker.loop.add_callback(comm.abort)

    async def receive(self, comm: Any, sender: int) -> None:
        """Until the stream ends."""
        with contextlib.suppress(OSError):
            comm.allow_offload = False  # So the loop reads nothing before the socket is taken.
            await comm.write("ready")
            if stream := take_socket(comm):
                self._incoming.append(stream)
                thread = concurrent.futures.ThreadPoolExecutor(1, "sparseap-receive")
                receiving = thread.submit(self._receive_from, stream, sender)
                thread.shutdown(wait=False)
                await asyncio.wrap_future(receiving)
            while True:
                data, *label = await comm.read()
                self._inbox(Route(sender, *label)).put(data)
        self._gone.add(sender)

    def _receive_from(self, stream: socket.socket, sender: int) -> None:
        """Ends with an `OSError`."""
        stream.settimeout(None)
        while True:
            size, *label = _HEADER.unpack(_read(stream, _HEADER.size))
            self._inbox(Route(sender, *label)).put(_read(stream, size))

    def _inbox(self, route: Route) -> queue.SimpleQueue[Any]:
        return self._inboxes.setdefault(route, queue.SimpleQueue())

    def _next_from(self, route: Route, check: Check) -> Any:
        while True:
            is_gone = route.host in self._gone
            with contextlib.suppress(queue.Empty):
                return self._inbox(route).get(not is_gone, _POLL_SECONDS)
            if is_gone:
                raise WorkerLostError(f"the worker {self._addresses[route.host]} was lost")
            check()

    def _send(self, route: Route, data: memoryview, check: Check) -> None:
        host, *label = route
        if host not in self._outgoing:
            self._outgoing[host] = self._on_loop(self._connect(host), check)
        comm, stream = self._outgoing[host]
        if stream is None:
            self._on_loop(comm.write([bytes(data), *label]), check)
            return
        header = _HEADER.pack(len(data), *label)
        parts: list[Any] = [header + data] if len(data) < _JOINED_BYTES else [header, data]
        for part in parts:
            rest = memoryview(part)
            while rest:
                try:
                    rest = rest[stream.send(rest) :]
                except TimeoutError:
                    check()

    async def _connect(self, host: int) -> tuple[Any, socket.socket | None]:
        ends = {"channel": self._channel, "sender": self._index, "receiver": host}
        comm = await open_stream(self._worker, self._addresses[host], **ends)
        if stream := take_socket(comm):
            stream.settimeout(_POLL_SECONDS)
        return comm, stream

    def _on_loop(self, coroutine: Coroutine[Any, Any, T], check: Check) -> T:
        future = start_on(self._worker, coroutine)
        try:
            while not concurrent.futures.wait([future], _POLL_SECONDS).done:
                check()
            return future.result()
        finally:
            future.cancel()


_listening: dict[tuple[str, int], Peers] = {}


async def _serve(comm: Any, channel: str, sender: int, receiver: int) -> None:
    if peers := _listening.get((channel, receiver)):
        await peers.receive(comm, sender)
    comm.abort()


def _read(stream: socket.socket, size: int) -> memoryview:
    data = rest = np.empty(size, np.uint8).data
    flags = 0 if isinstance(stream, ssl.SSLSocket) else socket.MSG_WAITALL
    while rest:
        if not (length := stream.recv_into(rest, 0, flags)):
            raise ConnectionResetError
        rest = rest[length:]
    return data
