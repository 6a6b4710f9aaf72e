"""Finding out how much memory and disk this process may use."""

import contextlib
import ctypes
import itertools
import math
import os
import shutil
import socket
from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path

import psutil
import pyarrow as pa

from sparseap.runtime.memory import Disk, HostInfo, Limit

_CGROUPS = Path("/sys/fs/cgroup")
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_NO_LIMIT = 1 << 62
_ADDRESS_SPACE_MARGIN = 3 << 29
"""Address space that allocators and thread stacks reserve but never fill."""


def this_process(threads: int, limit: int | None = None, folder: str = os.sep) -> HostInfo:
    """With the tightest of the limits on it. `limit` is the user's, and `folder` its disk."""
    process = psutil.Process()
    usage = process.memory_info()
    limits = [shared_limit(), Limit("`memory_limit`", limit or math.inf, usage.rss)]
    if hasattr(process, "rlimit"):
        limits += _ulimit("ulimit -v", process.rlimit(psutil.RLIMIT_AS)[0], usage.vms, True)
        limits += _ulimit("ulimit -d", process.rlimit(psutil.RLIMIT_DATA)[0], usage.data, False)
    tightest = min(limits, key=attrgetter("room"))
    return describe_host("this process", threads, tightest, folder, drives=True)


def describe_host(name: str, threads: int, limit: Limit, folder: str, drives: bool) -> HostInfo:
    """This process, held to `limit`. The `folder` need not exist yet."""
    if os.name != "posix":  # Only there can mapped pages be sent back.
        limit = limit._replace(counts_files=True)
    existing = next(path for path in (Path(folder), *Path(folder).parents) if os.path.exists(path))
    device = existing.stat().st_dev
    free = shutil.disk_usage(existing).free
    if is_memory := _is_tmpfs(device):
        spare = shared_limit().room - limit.room
        free = int(max(0, min(free, spare)))
    disk = Disk(folder, free, f"{socket.gethostname()}:{device}", is_memory)
    return HostInfo(name, threads, limit, disk, drives)


def return_free_memory() -> None:
    """Arrow and the C library keep what was freed, and that counts against every limit."""
    pa.default_memory_pool().release_unused()
    _call_glibc("malloc_trim", 0)


@contextlib.contextmanager
def reusing_freed_memory() -> Iterator[None]:
    """Dask's nanny has the C library hand back at once what is freed. Every temporary array then
    needs new pages, which can cost more than the work on it. Meanwhile, allow what glibc would.
    """
    if not (setting := os.environ.get("MALLOC_TRIM_THRESHOLD_", "")).isdigit():
        yield
        return
    _set_thresholds(trim=64 << 20, mmap=32 << 20)
    try:
        yield
    finally:
        _set_thresholds(trim=int(setting), mmap=128 << 10)


def _set_thresholds(trim: int, mmap: int) -> None:
    _call_glibc("mallopt", _M_TRIM_THRESHOLD, trim)
    _call_glibc("mallopt", _M_MMAP_THRESHOLD, mmap)


def _call_glibc(name: str, *args: int) -> None:
    """With another C library, nothing happens."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        getattr(ctypes.CDLL(None), name)(*args)


def shared_limit() -> Limit:
    """The tightest of those that count more than this process, such as the files of a tmpfs."""
    taken = psutil.Process().memory_info().rss
    shares = (max(0, size - max(0, used - taken)) for size, used in _control_groups())
    limits = [
        Limit("the free memory", psutil.virtual_memory().available + taken, taken),
        Limit("its share of the control group's limit", min(shares, default=math.inf), taken),
    ]
    return min(limits, key=attrgetter("room"))


def _is_tmpfs(device: int) -> bool:
    with contextlib.suppress(OSError):
        mounts = Path("/proc/self/mountinfo").read_bytes().splitlines()
        number = f"{os.major(device)}:{os.minor(device)}".encode()
        return any(mount.split()[2] == number for mount in mounts if b" - tmpfs " in mount)
    return False


def _ulimit(name: str, size: int, used: int, counts_files: bool) -> list[Limit]:
    if size == psutil.RLIM_INFINITY:
        return []
    large_run = Limit(name, size, used + _ADDRESS_SPACE_MARGIN, 1, counts_files)
    small_run = Limit(name, size, used / 4, 1 / 4, counts_files)
    return [max(large_run, small_run, key=attrgetter("room"))]


def _control_groups() -> Iterator[tuple[int, int]]:
    """The limit and the use of this process's group and those above it, in version 1 or 2."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
            groups = itertools.accumulate(path.rstrip("/").split("/"), "{}/{}".format)
            for group in groups if name else ():
                folder = f"{_CGROUPS}/{controller}{group}"
                with contextlib.suppress(OSError, ValueError):
                    if (size := int(_read(f"{folder}/{name}"))) < _NO_LIMIT:
                        yield size, _used_by(folder)


def _used_by(group: str) -> int:
    """Without the page cache, which gives way."""
    with contextlib.suppress(OSError):
        figures = dict(line.split() for line in _read(f"{group}/memory.stat").splitlines())
        return int(figures.get(b"total_rss") or figures.get(b"anon") or 0)
    return 0


def _read(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.read()
