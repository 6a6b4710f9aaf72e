"""The processes that hold blocks: this one, or the workers of a cluster."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import psutil

_CGROUPS = Path("/sys/fs/cgroup")
_ADDRESS_SPACE_MARGIN = 3 << 29
"""Address space that allocators and thread stacks reserve but never fill."""


PROCESS_BYTES = 200 << 20
"""What a process takes with sparseap loaded and no data."""


class Limit(NamedTuple):
    name: str
    size: float
    taken: float
    share: float = 1
    """Of its size, no more than this is safe to fill."""

    @property
    def room(self) -> float:
        """The bytes that a run may add."""
        return max(0, self.share * self.size - self.taken)

    def size_for(self, need: float) -> float:
        return (need + self.taken) / self.share


class Host(NamedTuple):
    name: str
    threads: int
    limit: Limit
    drives: bool
    """Whether the driver, and with it the result, lives there too."""


def seat(hosts: Sequence[Host], n_blocks: int) -> list[int]:
    """The host of each block. Neighbours stay together, since they have the most to exchange."""
    seats = [index for index, host in enumerate(hosts) for _ in range(host.threads)]
    return [seats[block * len(seats) // n_blocks] for block in range(n_blocks)]


def this_process(threads: int, limit: int | None) -> Host:
    """With the tightest of the limits on it. `limit` is the user's."""
    process = psutil.Process()
    usage = process.memory_info()
    sizes = {
        "the free memory": psutil.virtual_memory().available + usage.rss,
        "--memory-limit": limit or math.inf,
        "the control group's limit": min(_cgroup_limits(), default=math.inf),
    }
    limits = [Limit(name, size, usage.rss) for name, size in sizes.items()]
    if hasattr(process, "rlimit"):
        for name, kind, used in (
            ("ulimit -v", psutil.RLIMIT_AS, usage.vms),
            ("ulimit -d", psutil.RLIMIT_DATA, usage.data),
        ):
            if (size := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                large_run = Limit(name, size, used + _ADDRESS_SPACE_MARGIN)
                small_run = Limit(name, size, used / 4, share=1 / 4)
                limits.append(max(large_run, small_run, key=attrgetter("room")))
    return Host("this process", threads, min(limits, key=attrgetter("room")), drives=True)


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
