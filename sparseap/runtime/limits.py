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
_ADDRESS_SPACE_MARGIN = 3 << 29
"""Address space that allocators and thread stacks reserve but never fill."""


def this_process(threads: int, limit: int | None = None, folder: str = os.sep) -> HostInfo:
    """With the tightest of the limits on it. `limit` is the user's, and `folder` its disk."""
    process = psutil.Process()
    usage = process.memory_info()
    sizes = {
        "the free memory": psutil.virtual_memory().available + usage.rss,
        "`memory_limit`": limit or math.inf,
        "the control group's limit": min(_cgroup_limits(), default=math.inf),
    }
    limits = [Limit(name, size, usage.rss) for name, size in sizes.items()]
    if hasattr(process, "rlimit"):
        limits += _ulimit("ulimit -v", process.rlimit(psutil.RLIMIT_AS)[0], usage.vms, True)
        limits += _ulimit("ulimit -d", process.rlimit(psutil.RLIMIT_DATA)[0], usage.data, False)
    tightest = min(limits, key=attrgetter("room"))
    if os.name != "posix":  # Only there can mapped pages be sent back.
        tightest = tightest._replace(counts_files=True)
    return HostInfo("this process", threads, tightest, disk_at(folder), drives=True)


def disk_at(folder: str) -> Disk:
    """The folder need not exist yet."""
    existing = next(path for path in (Path(folder), *Path(folder).parents) if os.path.exists(path))
    device = f"{socket.gethostname()}:{existing.stat().st_dev}"
    return Disk(folder, shutil.disk_usage(existing).free, device)


def return_free_memory() -> None:
    """Arrow and the C library keep what was freed, and that counts against every limit."""
    pa.default_memory_pool().release_unused()
    with contextlib.suppress(OSError, AttributeError, TypeError):  # Only glibc has this.
        ctypes.CDLL(None).malloc_trim(0)


def _ulimit(name: str, size: int, used: int, counts_files: bool) -> list[Limit]:
    if size == psutil.RLIM_INFINITY:
        return []
    large_run = Limit(name, size, used + _ADDRESS_SPACE_MARGIN, 1, counts_files)
    small_run = Limit(name, size, used / 4, 1 / 4, counts_files)
    return [max(large_run, small_run, key=attrgetter("room"))]


def _cgroup_limits() -> Iterator[int]:
    """Of this process's control group and those above it, in version 1 or 2."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
            groups = itertools.accumulate(path.rstrip("/").split("/"), "{}/{}".format)
            for group in groups if name else ():
                with (
                    contextlib.suppress(OSError, ValueError),
                    open(f"{_CGROUPS}/{controller}{group}/{name}", "rb", buffering=0) as file,
                ):
                    yield int(file.read())
