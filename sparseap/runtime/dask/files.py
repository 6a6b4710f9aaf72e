"""Files on a cluster that shares no storage with the client.

Temporary files are spread over the workers' own folders, which together act as an object store: a
hash of a file's path says which worker has it. There is one copy, so a run that loses one of those
workers starts again. An input that only the workers can see is read through them.
"""

import asyncio
import concurrent.futures
import contextlib
import functools
import os
import shutil
import tempfile
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, cast
from urllib.parse import quote, unquote

from distributed import get_worker, secede
from fsspec.spec import AbstractBufferedFile, AbstractFileSystem

from sparseap.errors import FilesLostError, WorkerLostError
from sparseap.io.files import DRAFT, Location, Storage
from sparseap.runtime.dask.internals import (
    call_worker,
    is_wanted,
    start_on,
    take_calls,
    this_worker,
    unprofiled,
)
from sparseap.runtime.dask.workers import POLL_SECONDS, WorkerMonitor, WorkerPool
from sparseap.runtime.host import Runtime

T = TypeVar("T")

_MESSAGE_BYTES = 1 << 23
"""Files travel in parts, so that none holds up a scheduler's or a worker's heartbeat."""
_ANSWER_SECONDS = 120
"""A worker waits so long for another. The driver notices a loss much sooner."""

_drivers: dict[str, WorkerMonitor] = {}
"""By the URL of their storage, the runs that this process drives."""


@dataclass(frozen=True, repr=False)
class WorkerFolders(Storage):
    folders: tuple[tuple[str, str], ...]
    """The address of each worker, and its folder."""

    is_object_store = True

    def __reduce__(self) -> tuple[Any, ...]:
        return WorkerFolders, (self.url, self.folders)

    @functools.cached_property
    def fs(self) -> Any:
        return _SpreadFiles(self)

    def ask_owner(self, function: Callable[..., T], path: str, *args: Any) -> T:
        """Call `function` where that file is, with its local path."""
        address, folder = self.folders[zlib.crc32(path.encode()) % len(self.folders)]
        return cast(T, self._ask(address, folder, function, quote(path, safe=""), *args))

    def list_all(self, prefix: str) -> dict[str, int]:
        """The size of each file, by the rest of its path."""
        found: dict[str, int] = {}
        for address, folder in self.folders:
            found |= self._ask(address, folder, _list, "", prefix)
        return found

    def _ask(self, address: str, *call: Any) -> Any:
        try:
            if monitor := _drivers.get(self.url):
                calling = call_worker(monitor.client, address, _in_folder, *call)
                return monitor.wait(start_on(monitor.client, calling), lambda: None)
            return self._ask_from_worker(address, *call)
        except WorkerLostError as error:
            raise FilesLostError(error) from error

    def _ask_from_worker(self, address: str, *call: Any) -> Any:
        """A task that still waits when its run has ended would keep its thread from the next."""
        worker = this_worker()
        own = dict(self.folders).get(worker.address, os.curdir)
        deadline = time.monotonic() + _ANSWER_SECONDS
        calling = start_on(worker, call_worker(worker, address, _in_folder, *call))
        while not concurrent.futures.wait([calling], POLL_SECONDS).done:
            if time.monotonic() > deadline or not os.path.isdir(own):
                calling.cancel()
                raise WorkerLostError(f"the worker {address} does not answer")
        return calling.result()


@contextlib.contextmanager
def worker_folders(monitor: WorkerMonitor, pool: WorkerPool) -> Iterator[Location]:
    """The root of a new store on the workers that are there now.

    If one of them is lost, whatever error comes of that leaves as `FilesLostError`.
    """
    url = f"workers://{uuid.uuid4().hex[:12]}"
    folders: dict[str, str] = {}
    while not folders:
        folders = monitor.ask(pool.at_least_one(), _make_folder)
    storage = WorkerFolders(url, tuple(folders.items()))
    tasks = []
    for index, (address, folder) in enumerate(storage.folders):
        key = f"sparseap_files-{url[-12:]}", index
        tasks.append(monitor.client.submit(_keep, folder, key, key=key, workers=[address]))
    _drivers[url] = monitor
    monitor.have_files = set(folders)
    try:
        try:
            yield Location(storage, "", "the workers' own folders")
        except FilesLostError:
            raise
        except Exception:
            storage.list_all("-")
            raise
    except FilesLostError:
        monitor.have_files = set()
        pool.at_least_one()  # A new start would wait for a minute only.
        raise
    finally:
        monitor.have_files = set()
        del _drivers[url]
        monitor.tell(folders, _remove_folder, folders)
        for task in tasks:
            task.release()


class _SpreadFiles(AbstractFileSystem):  # type: ignore[misc]
    cachable = False

    def __init__(self, storage: WorkerFolders) -> None:
        super().__init__()
        self.storage = storage

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        found = {}
        for name, size in self.storage.list_all(f"{path}/").items():
            child, slash, _rest = name.partition("/")
            kind = "directory" if slash else "file"
            found[child] = {"name": f"{path}/{child}", "size": size, "type": kind}
        return [each if detail else each["name"] for each in found.values()]

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        try:
            size = self.storage.ask_owner(os.path.getsize, path)
        except FileNotFoundError:
            if self.ls(path):
                return {"name": path, "size": 0, "type": "directory"}
            raise
        return {"name": path, "size": size, "type": "file"}

    def exists(self, path: str, **_: Any) -> bool:
        """fsspec's own takes any error for a no."""
        return self.storage.ask_owner(os.path.exists, path) or bool(self.ls(path))

    def cat_file(self, path: str, start: int | None = None, end: int | None = None) -> bytes:
        parts: list[bytes] = []
        while not parts or len(parts[-1]) == _MESSAGE_BYTES:
            offset = (start or 0) + len(parts) * _MESSAGE_BYTES
            size = _MESSAGE_BYTES if end is None else min(_MESSAGE_BYTES, end - offset)
            parts.append(self.storage.ask_owner(_read, path, offset, size))
        return b"".join(parts)

    def rm_file(self, path: str) -> None:
        self.storage.ask_owner(os.remove, path)

    def _open(self, path: str, mode: str = "rb", **options: Any) -> Any:
        return _File(self, path, mode, **options)


class _File(AbstractBufferedFile):  # type: ignore[misc]
    def _fetch_range(self, start: int, end: int) -> Any:
        return self.fs.cat_file(self.path, start=start, end=end)

    def _initiate_upload(self) -> None:
        self._draft = f"{DRAFT}{uuid.uuid4().hex}"

    def _upload_chunk(self, final: bool = False) -> None:
        data = self.buffer.getvalue()
        for start in range(0, len(data) or 1, _MESSAGE_BYTES):
            stop = start + _MESSAGE_BYTES
            is_last = final and stop >= len(data)
            self.fs.storage.ask_owner(_append, self.path, self._draft, data[start:stop], is_last)


# What a worker does with its own folder.


def _make_folder(dask_worker: Any) -> str:
    """Dask removes it with the rest of the worker's, should that die."""
    take_calls(dask_worker)
    return tempfile.mkdtemp(prefix="sparseap-", dir=dask_worker.local_directory)


def _keep(folder: str, key: Any) -> None:
    """Dask retires no worker that has a task. This one also clears up if the driver dies."""
    secede()
    with unprofiled(worker := get_worker()):
        while is_wanted(worker, key):
            time.sleep(POLL_SECONDS)
    shutil.rmtree(folder, ignore_errors=True)


async def _remove_folder(folders: dict[str, str], dask_worker: Any) -> None:
    await asyncio.to_thread(shutil.rmtree, folders[dask_worker.address], ignore_errors=True)


def _in_folder(folder: str, function: Callable[..., T], name: str, *args: Any) -> T:
    if not os.path.isdir(folder):
        raise WorkerLostError(f"a worker has lost its folder {folder}")
    return function(Path(folder, name), *args)


def _list(folder: Path, prefix: str) -> dict[str, int]:
    files = ((unquote(file.name), file) for file in folder.iterdir())
    return {
        x.removeprefix(prefix): file.stat().st_size for x, file in files if x.startswith(prefix)
    }


def _read(file: Path, offset: int, size: int) -> bytes:
    with file.open("rb") as stream:
        stream.seek(offset)
        return stream.read(size)


def _append(file: Path, draft: str, data: bytes, is_last: bool) -> None:
    with file.with_name(draft).open("ab") as stream:
        stream.write(data)
    if is_last:
        file.with_name(draft).replace(file)


# Inputs that only the workers can see.


@dataclass(frozen=True, repr=False)
class SeenByWorkers(Storage):
    """The driver reads it by tasks. In a task it is the storage itself."""

    storage: Storage
    runtime: Runtime

    is_object_store = True

    def __reduce__(self) -> tuple[Any, ...]:
        return self.storage.__reduce__()

    def __dask_tokenize__(self) -> str:
        return repr(self.storage)

    @functools.cached_property
    def fs(self) -> Any:
        return _ForwardedFiles(self)


class _ForwardedFiles(AbstractFileSystem):  # type: ignore[misc]
    cachable = False

    def __init__(self, seen: SeenByWorkers) -> None:
        super().__init__()
        for method in "ls", "info", "cat_file":
            setattr(self, method, functools.partial(self._forward, seen, method))

    @staticmethod
    def _forward(seen: SeenByWorkers, method: str, *args: Any, **options: Any) -> Any:
        return seen.runtime.run_tasks(_use_storage, [(seen, method, args, options)])[0]

    def _open(self, path: str, mode: str = "rb", **options: Any) -> Any:
        return _File(self, path, mode, **options)


def _use_storage(storage: Storage, method: str, args: Any, options: dict[str, Any]) -> Any:
    storage.fs.invalidate_cache()
    return getattr(storage.fs, method)(*args, **options)
