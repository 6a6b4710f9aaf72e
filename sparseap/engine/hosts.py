"""The processes that hold blocks: this one, or the workers of a cluster."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

_CGROUPS = Path("/sys/fs/cgroup")
_ADDRESS_SPACE_MARGIN = 3 << 29
"""Address space that allocators and thread stacks reserve but never fill."""


class Host(NamedTuple):
    name: str
    threads: int
    room: float
    """The bytes that a run may add to what the process holds already."""
    drives: bool
    """Whether the driver, and with it the result, lives there too."""


def seat(hosts: Sequence[Host], n_blocks: int) -> list[int]:
    """The host of each block. Neighbours stay together, since they have the most to exchange."""
    seats = [index for index, host in enumerate(hosts) for _ in range(host.threads)]
    return [seats[block * len(seats) // n_blocks] for block in range(n_blocks)]


def this_process(threads: int, limit: int | None) -> Host:
    """Its room is the least that the machine, a control group, ulimit or `limit` leaves."""
    process = psutil.Process()
    usage = process.memory_info()
    rooms = [psutil.virtual_memory().available, min(limit or math.inf, *_limits()) - usage.rss]
    if hasattr(process, "rlimit"):
        for kind, used in (psutil.RLIMIT_AS, usage.vms), (psutil.RLIMIT_DATA, usage.data):
            if (ceiling := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                rooms.append(max(ceiling - used - _ADDRESS_SPACE_MARGIN, (ceiling - used) // 4))
    return Host("this machine", threads, max(0, min(rooms)), drives=True)


def _limits() -> Iterator[float]:
    """Of this process's control group and those above it, in version 1 or 2."""
    yield math.inf
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
            group = PurePosixPath(path.lstrip("/"))
            for each in (group, *group.parents) if name else ():
                with contextlib.suppress(OSError, ValueError):
                    yield int((_CGROUPS / controller / each / str(name)).read_text())
