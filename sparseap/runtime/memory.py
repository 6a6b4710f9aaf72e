"""The memory and disk that hosts have, and whether blocks fit. See docs/reference/sizing.md."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Int64
from sparseap.errors import InputError

PROCESS_BYTES = 200 << 20
"""What a process takes with sparseap loaded and no data."""
KERNEL_BYTES = 100 << 20
"""What numba adds to that, to compile and run kernels."""
THREAD_BYTES = 60 << 20
"""What a thread needs to read a chunk of a store."""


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
    return _overhead(host, (demand.running + demand.held)[blocks], demand)


def budget_for(host: HostInfo, blocks: Sequence[int], most: Demand) -> Budget:
    """Finite even if all is expected to fit: the halos may turn out larger."""
    if host.limit.counts_files:
        return UNLIMITED
    if need_in_memory(host, blocks, most) <= host.limit.room:
        arrays = host.limit.room - _overhead(host, most.running[blocks], most)
    else:
        arrays = max(0, host.limit.room - need_with_disk(host, blocks, most))
    return Budget(arrays, host.limit.taken + KERNEL_BYTES + arrays)


def by_host(hosts: Sequence[HostInfo], seating: Sequence[int]) -> list[tuple[HostInfo, list[int]]]:
    """Each host with its blocks."""
    seats = np.array(seating)
    return [(host, np.flatnonzero(seats == index).tolist()) for index, host in enumerate(hosts)]


def check_demand(
    hosts: Sequence[HostInfo], seating: Sequence[int], least: Demand, most: Demand
) -> None:
    """The demand is known to lie between `least` and `most`. Only what is certain is refused."""
    for host, blocks in by_host(hosts, seating):
        if (need := need_with_disk(host, blocks, least)) > host.limit.room:
            raise refusal("the run", host, need, need_with_disk(host, blocks, most))
    needs = _disk_needs(hosts, seating, least, most)
    for host in hosts:
        # Workers that came later saw less, if the run had begun to fill the disk.
        free = max(each.disk.free for each in hosts if each.disk.device == host.disk.device)
        if (need := needs[host.disk.device]) > free:
            reason = ", as its files take memory too" * host.disk.is_memory
            raise MemoryShortageError(
                f"not enough memory or disk: {host.limit.name} is {in_words(host.limit.size)} in "
                f"{_place(host)}, so the run needs at least {in_words(need)} in "
                f"{host.disk.folder}, but {in_words(free)} are free there{reason}; "
                "use another `workdir`, more memory or more workers"
            )


def describe_overflow(
    hosts: Sequence[HostInfo], seating: Sequence[int], least: Demand, most: Demand
) -> str | None:
    """What will go to disk, if anything is certain to."""
    certain = _disk_needs(hosts, seating, least, most)
    if not certain.total():
        return None
    host = max(hosts, key=lambda each: certain[each.disk.device])
    size = _span(certain.total(), _disk_needs(hosts, seating, most, most).total())
    return (
        f"the graph does not fit in memory ({host.limit.name} is {in_words(host.limit.size)} in "
        f"{_place(host)}), so the run keeps {size} of it in {host.disk.folder} and is slower"
    )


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
    hosts: Sequence[HostInfo], seating: Sequence[int], demand: Demand, most: Demand
) -> Counter[str]:
    """By device. The budgets follow from the `most` that was expected."""
    needs = Counter[str]()
    for host, blocks in by_host(hosts, seating):
        beyond = demand.held[blocks].sum() - budget_for(host, blocks, most).arrays
        needs[host.disk.device] += int(max(0, beyond))
    return needs
