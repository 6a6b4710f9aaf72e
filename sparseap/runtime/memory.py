"""The memory and disk that hosts have, and which blocks go where. See docs/reference/sizing.md."""

import contextlib
import ctypes
import heapq
import itertools
import math
import os
import shutil
import socket
from collections import Counter
from collections.abc import Iterator, Sequence
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import pyarrow as pa

from sparseap.arrays import Int64
from sparseap.errors import InputError

PROCESS_BYTES = 200 << 20
"""What a process takes with sparseap loaded and no data."""
KERNEL_BYTES = 100 << 20
"""What numba adds to that, to compile and run kernels."""
THREAD_BYTES = 60 << 20
"""What a thread needs to read a chunk of a store."""

_CGROUPS = Path("/sys/fs/cgroup")
_CGROUP_LIMITS = {"": ["memory.max", "memory.high"], "memory": ["memory.limit_in_bytes"]}
"""By controller, which in version 2 has no name."""
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_NO_LIMIT = 1 << 62
_ADDRESS_SPACE_MARGIN = 3 << 29
"""Address space that allocators and thread stacks reserve but never fill."""


class MemoryShortageError(InputError):
    """The run would not fit."""


class Limit(NamedTuple):
    name: str
    size: float
    taken: float
    share: float = 1
    """Of its size, no more than this is safe to fill."""
    counts_files: bool = False
    """Whether mapped files count in full, so that keeping arrays on disk would not help."""

    @property
    def room(self) -> float:
        """The bytes that a run may add."""
        return max(0, self.share * self.size - self.taken)

    def size_for(self, need: float) -> float:
        return (need + self.taken) / self.share


class Disk(NamedTuple):
    """Where a host keeps what does not fit in its memory."""

    folder: str
    free: int
    device: str
    """The same for hosts that share it."""
    is_memory: bool
    """Whether it is a tmpfs. Then only the memory that the host may not use itself is `free`."""


class HostInfo(NamedTuple):
    name: str
    threads: int
    limit: Limit
    disk: Disk
    drives: bool
    """Whether the driver lives there too."""


class Demand(NamedTuple):
    """In bytes."""

    held: Int64
    """For each block, from one stage to the next."""
    running: Int64
    """For each block, on top of that while a thread works on it."""
    unpaged: Int64
    """For each block, what cannot go to disk while its host weighs moves. It is part of `held`."""
    driver: int


class Budget(NamedTuple):
    """In bytes, for one host."""

    arrays: float
    """Arrays beyond this go to disk."""
    resident: float
    """Once the process is larger than this, the pages of those arrays leave it."""


UNLIMITED = Budget(math.inf, math.inf)


def need_in_memory(host: HostInfo, blocks: Sequence[int], demand: Demand) -> int:
    return _overhead(host, demand.running[blocks], demand) + int(demand.held[blocks].sum())


def need_with_disk(host: HostInfo, blocks: Sequence[int], demand: Demand) -> int:
    """Only the blocks that threads are working on must be in memory."""
    if host.limit.counts_files:
        return need_in_memory(host, blocks, demand)
    working = _overhead(host, (demand.running + demand.held - demand.unpaged)[blocks], demand)
    return working + int(demand.unpaged[blocks].sum())


def budget_for(host: HostInfo, blocks: Sequence[int], most: Demand) -> Budget:
    """Finite even if all is expected to fit: the halos may turn out larger."""
    if host.limit.counts_files:
        return UNLIMITED
    if need_in_memory(host, blocks, most) <= host.limit.room:
        arrays = host.limit.room - _overhead(host, most.running[blocks], most)
    else:
        arrays = max(0, host.limit.room - need_with_disk(host, blocks, most))
    return Budget(arrays, host.limit.taken + KERNEL_BYTES + arrays)


def by_host(
    hosts: Sequence[HostInfo], placement: Sequence[int]
) -> list[tuple[HostInfo, list[int]]]:
    """Each host with its blocks."""
    owners = np.array(placement)
    return [(host, np.flatnonzero(owners == index).tolist()) for index, host in enumerate(hosts)]


def check_demand(
    hosts: Sequence[HostInfo], placement: Sequence[int], least: Demand, most: Demand
) -> None:
    """The demand is known to lie between `least` and `most`. Only what is certain is refused."""
    for host, blocks in by_host(hosts, placement):
        if (need := need_with_disk(host, blocks, least)) > host.limit.room:
            raise refusal("the run", host, need, need_with_disk(host, blocks, most))
    needs = _disk_needs(hosts, placement, least, most)
    for host in hosts:
        # Workers that came later saw less, if the run had begun to fill the disk.
        free = max(each.disk.free for each in hosts if each.disk.device == host.disk.device)
        if (need := needs[host.disk.device]) > free:
            reason = ", as its files take memory too" * host.disk.is_memory
            is_worker = "://" in host.name
            folder = "another local folder for Dask" if is_worker else "another `workdir`"
            raise MemoryShortageError(
                f"not enough memory or disk: {host.limit.name} is {in_words(host.limit.size)} in "
                f"{_place(host)}, so the run needs at least {in_words(need)} in "
                f"{host.disk.folder}, but {in_words(free)} are free there{reason}; "
                f"use {folder}, more memory or more workers"
            )


def describe_overflow(
    hosts: Sequence[HostInfo], placement: Sequence[int], least: Demand, most: Demand
) -> str | None:
    """What will go to disk, if anything is certain to."""
    certain = _disk_needs(hosts, placement, least, most)
    if not certain.total():
        return None
    host = max(hosts, key=lambda each: certain[each.disk.device])
    size = _span(certain.total(), _disk_needs(hosts, placement, most, most).total())
    return (
        f"the graph does not fit in memory ({host.limit.name} is {in_words(host.limit.size)} in "
        f"{_place(host)}), so the run keeps {size} of it in {host.disk.folder} and is slower"
    )


def require(
    hosts: Sequence[HostInfo],
    what: str,
    held: int,
    tasks: Sequence[int] = (),
    remedy: str = "more workers",
    is_known: bool = True,
) -> None:
    """Refuse unless each host has room for what is `held`, and its threads for the largest `tasks`.

    Unless the need `is_known`, it is only the least.
    """
    for host in hosts:
        need = KERNEL_BYTES + held + sum(heapq.nlargest(host.threads, tasks))
        if need > host.limit.room:
            raise refusal(what, host, need, 0 if is_known else math.inf, remedy)


def refusal(
    what: str, host: HostInfo, least: float, most: float = 0, remedy: str = "more workers"
) -> MemoryShortageError:
    """The need is stated as the size that the host's limit would have to have."""
    limit = host.limit
    need = _span(limit.size_for(least), limit.size_for(most))
    return MemoryShortageError(
        f"not enough memory: {what} needs {need} in {_place(host)}, but {limit.name} is "
        f"{in_words(limit.size)}; use more memory or {remedy}"
    )


def in_words(size: float) -> str:
    """Rounded up, so that a limit of this size is enough."""
    megabytes = math.ceil(size / 1e6)
    return f"{math.ceil(megabytes / 100) / 10:,} GB" if megabytes >= 10_000 else f"{megabytes} MB"


def _span(least: float, most: float) -> str:
    if most == math.inf:
        return f"at least {in_words(least)}"
    return f"{in_words(least)} to {in_words(most)}" if most > 1.05 * least else in_words(least)


def _place(host: HostInfo) -> str:
    return f"the worker {host.name}" if "://" in host.name else host.name


def _overhead(host: HostInfo, while_running: Int64, demand: Demand) -> int:
    """With the threads on the largest blocks."""
    running = np.sort(while_running)[-host.threads :] + THREAD_BYTES
    return KERNEL_BYTES + int(running.sum()) + demand.driver * host.drives


def _disk_needs(
    hosts: Sequence[HostInfo], placement: Sequence[int], demand: Demand, most: Demand
) -> Counter[str]:
    """By device. The budgets follow from the `most` that was expected."""
    needs = Counter[str]()
    for host, blocks in by_host(hosts, placement):
        beyond = demand.held[blocks].sum() - budget_for(host, blocks, most).arrays
        needs[host.disk.device] += int(max(0, beyond))
    return needs


def place_blocks(hosts: Sequence[HostInfo], holders: Sequence[str | None]) -> list[int]:
    """The host of each block, given the name of the one that holds it now, if any does.

    Every thread gets about as many. Blocks stay where they are as far as that allows. The others go
    out in runs, since neighbours have the most to exchange.
    """
    vacancies = _shares(hosts, holders)
    place = {host.name: index for index, host in enumerate(hosts)}
    placement = {}
    for block, name in enumerate(holders):
        if name in place and vacancies[place[name]]:
            placement[block] = place[name]
            vacancies[place[name]] -= 1
    vacant = (index for index, count in enumerate(vacancies) for _ in range(count))
    return [placement[b] if b in placement else next(vacant) for b in range(len(holders))]


def _shares(hosts: Sequence[HostInfo], holders: Sequence[str | None]) -> list[int]:
    """Each block in turn goes where it adds the least load; on a tie, where one is held already."""
    held = Counter(holders)
    shares = [0] * len(hosts)

    def claim(index: int) -> tuple[float, bool, int]:
        host = hosts[index]
        return (shares[index] + 1) / host.threads, shares[index] >= held[host.name], index

    claims = sorted(map(claim, range(len(hosts))))
    for _ in holders:
        index = claims[0][-1]
        shares[index] += 1
        heapq.heapreplace(claims, claim(index))
    return shares


def this_process(threads: int, limit: int | None = None, folder: str = os.sep) -> HostInfo:
    """With the tightest of the limits on it. `limit` is the user's, and `folder` its disk."""
    asked = Limit("`memory_limit`", limit or math.inf, psutil.Process().memory_info().rss)
    limits = [shared_limit(), asked, *own_limits()]
    return describe_host("this process", threads, tightest(limits), folder, drives=True)


def tightest(limits: list[Limit]) -> Limit:
    return min(limits, key=attrgetter("room"))


def own_limits() -> list[Limit]:
    """Those of `ulimit`. Linux does not enforce -m, but batch systems state their limit by it."""
    process = psutil.Process()
    if not hasattr(process, "rlimit"):
        return []
    usage = process.memory_info()
    limits = _ulimit("ulimit -v", process.rlimit(psutil.RLIMIT_AS)[0], usage.vms, True)
    limits += _ulimit("ulimit -d", process.rlimit(psutil.RLIMIT_DATA)[0], usage.data, False)
    if (size := process.rlimit(psutil.RLIMIT_RSS)[0]) != psutil.RLIM_INFINITY:
        limits.append(Limit("ulimit -m", size, usage.rss))
    return limits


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
    return tightest(limits)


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

            groups = itertools.accumulate(path.rstrip("/").split("/"), "{}/{}".format)
            for group, name in itertools.product(groups, _CGROUP_LIMITS.get(controller, ())):
                folder = f"{_CGROUPS}/{controller}{group}"
                with contextlib.suppress(OSError, ValueError):
                    if (size := int(_read(f"{folder}/{name}"))) < _NO_LIMIT:
                        yield size, _used_by(folder)


def _used_by(group: str) -> int:
    """Without the page cache, which gives way, but with the files on a tmpfs, which cannot."""
    with contextlib.suppress(OSError):
        figures = dict(line.split() for line in _read(f"{group}/memory.stat").splitlines())
        names = (b"total_rss", b"total_shmem") if b"total_rss" in figures else (b"anon", b"shmem")
        return sum(int(figures.get(name, 0)) for name in names)
    return 0


def _read(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.read()
