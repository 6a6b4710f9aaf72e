"""What the driver asks of a runtime, and the local one: a process that works with its threads.

On a cluster, each worker has a `WorkerHost`, which adds the way to its peers.
"""

import contextlib
import itertools
import operator
import signal
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed, wait
from typing import Any, NamedTuple, TypeVar

from sparseap.arrays import joined
from sparseap.errors import StoppedError
from sparseap.io.files import Location
from sparseap.io.temporary import Shared
from sparseap.kernels.messages import Barrier, barrier_for, cancel
from sparseap.progress import warn
from sparseap.runtime.memory import (
    Demand,
    HostInfo,
    budget_for,
    check_demand,
    describe_overflow,
    this_process,
)
from sparseap.runtime.paging import Pager
from sparseap.runtime.per_block import PerBlock, State, View

_ECHO_SECONDS = 1
"""A signal sent both to a process and to its group arrives twice, but was meant once."""

T = TypeVar("T")


class Route(NamedTuple):
    """Messages on one route keep their order."""

    host: int
    """The one at the other end."""
    thread: int = 0
    subject: int = 0
    """These two tell routes between the same hosts apart."""


class Interrupts:
    def __init__(self) -> None:
        self.pending = False
        """Any thread may set this to stop the run."""
        self._held = False

    def check(self) -> None:
        if self.pending and not self._held:
            raise StoppedError("interrupted")

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Only note a first signal, and pass it on afterwards. A second one acts at once."""
        handlers: dict[int, Any] = {}
        noted: list[tuple[int, float]] = []

        def pass_on() -> None:
            while handlers:
                signal.signal(*handlers.popitem())
            if noted:
                signal.raise_signal(noted.pop()[0])

        def note(number: int, _: object) -> None:
            self.pending = True
            if not noted:
                noted.append((number, time.monotonic()))
            elif time.monotonic() - noted[0][1] > _ECHO_SECONDS:
                pass_on()

        if threading.current_thread() is threading.main_thread():
            for number in signal.SIGINT, signal.SIGTERM:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    handlers[number] = signal.signal(number, note)
        self._held = True
        try:
            yield
        finally:
            self._held = False
            pass_on()
        self.check()


class Runtime(ABC):
    client: Any = None
    """Dask's, on a cluster."""

    def __init__(self) -> None:
        self.hosts: list[HostInfo] = []
        self.placement: list[int] = []
        """For each block, its place in `hosts`."""
        self.interrupts = Interrupts()
        self.losses = 0
        """Of workers, in the whole run."""
        self.losses_at_checkpoint = 0
        self._has_overflowed = False

    @property
    def threads(self) -> int:
        return sum(host.threads for host in self.hosts)

    @abstractmethod
    def run_tasks(self, function: Callable[..., T], arguments: Iterable[Sequence[Any]]) -> list[T]:
        """Call `function` once for each of `arguments`, anywhere, and perhaps more than once."""

    @abstractmethod
    def survey(self) -> None:
        """Find out which `hosts` there are, and how much room they have now."""

    @abstractmethod
    def place(self, least: Demand, most: Demand, connect: Callable[[], None]) -> None:
        """Give each block a host. Hosts run `connect` now, and again whenever that changes."""

    @abstractmethod
    def run_stage(self, stage: Callable[..., T], *args: Any) -> T:
        """Call `stage` on every host. It must return the same on all."""

    @abstractmethod
    def ask_hosts(self, question: Callable[..., T], *args: Any) -> list[T]:
        """Call `question` on every host, and return all the answers."""

    @abstractmethod
    def close(self) -> None:
        """Stop work, and let go of all that the hosts hold."""

    def require(self, least: Demand, most: Demand) -> None:
        """Refuse what fits neither in memory nor on disk, and say once that disk will be used.

        `most` is as it was for `place`, while `least` may have grown with what is known.
        """
        check_demand(self.hosts, self.placement, least, most)
        overflow = describe_overflow(self.hosts, self.placement, least, most)
        if overflow and not self._has_overflowed:
            self._has_overflowed = True
            warn(overflow)

    def sharing(
        self, location: Location, written: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        """Make sure that hosts can read `location`, or write to it, throughout a `with` block."""
        return contextlib.nullcontext()

    def has_grown(self) -> bool:
        """Whether so many workers have joined that it pays to `regroup`."""
        return False

    def regroup(self) -> None:  # noqa: B027
        """Place the blocks anew ahead of the next stage, which loses all `State`."""


class Host(Runtime):
    """What does not fit in memory goes to `folder`."""

    def __init__(self, threads: int, folder: str, memory_limit: int | None = None) -> None:
        super().__init__()
        self.pager = Pager(folder)
        self.hosts = [this_process(threads, memory_limit, self.pager.folder)]
        self.index = 0
        """This host's place in `hosts`."""
        self.blocks: list[int] = []
        """Those that it holds, rising."""
        self.own_threads = threads
        self.memory_limit = memory_limit
        self._pool = ThreadPoolExecutor(threads, "sparseap")

    def survey(self) -> None:
        self.hosts = [this_process(self.own_threads, self.memory_limit, self.pager.folder)]

    def place(self, least: Demand, most: Demand, connect: Callable[[], None]) -> None:
        self.blocks = list(range(len(most.held)))
        self.placement = [self.index] * len(self.blocks)
        self.require(least, most)
        self.pager.budget = budget_for(self.hosts[0], self.blocks, most)
        connect()

    def run_stage(self, stage: Callable[..., T], *args: Any) -> T:
        return stage(*args)

    def ask_hosts(self, question: Callable[..., T], *args: Any) -> list[T]:
        everyone = range(len(self.hosts))
        answers = self.swap(dict.fromkeys(everyone, question(*args)), everyone)
        return [answers[host] for host in everyone]

    def total(self, number: Any) -> int:
        """Within a stage, over all hosts."""
        return sum(self.ask_hosts(int, number))

    def join(self, share: T) -> T:
        """Within a stage, the arrays of all hosts, or their named tuples of arrays."""
        return joined(self.ask_hosts(lambda: share))

    def swap(self, outgoing: dict[int, T], senders: Collection[int]) -> dict[int, T]:
        """Send each host its value, and return what `senders` sent here. None may be changed."""
        return outgoing

    def swap_buffers(
        self, outgoing: dict[Route, Any], expected: Iterable[Route], check: Callable[[], None]
    ) -> Iterator[Any]:
        """Send bytes to other hosts as they are, and give those that are `expected` as they come.

        `check` is called while it waits, and may end that by raising.
        """
        return iter(())

    def compute(self, values: PerBlock[T]) -> dict[int, T]:
        """For all of this host's blocks, on its threads."""

        def of_block(block: int) -> T:
            self.interrupts.check()
            value = self.pager.keep(values[block])
            self.pager.page_out()
            return value

        computed = self._on_threads(of_block, [(block,) for block in self.blocks])
        return dict(zip(self.blocks, computed, strict=True))

    def map(self, function: Callable[..., T], *args: Any) -> State[T]:
        return State(self.compute(View(function, *args)))

    def run_tasks(self, function: Callable[..., T], arguments: Iterable[Sequence[Any]]) -> list[T]:
        return self._on_threads(function, with_shared(arguments, operator.methodcaller("load")))

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def _on_threads(self, function: Callable[..., T], calls: Sequence[Sequence[Any]]) -> list[T]:
        if self.own_threads == 1 or len(calls) == 1:
            return list(itertools.starmap(function, calls))
        futures = []
        try:
            for args in calls:
                futures.append(self._pool.submit(function, *args))
            return [future.result() for future in futures]
        except BaseException:
            # No call may still be writing when the caller cleans up.
            wait([future for future in futures if not future.cancel()])
            raise


def with_shared(
    arguments: Iterable[Sequence[Any]], share: Callable[[Shared[Any]], Any]
) -> list[list[Any]]:
    """The arguments of tasks, with each `Shared` replaced by what `share` makes of it."""
    calls = [list(args) for args in arguments]
    distinct = {id(arg): arg for args in calls for arg in args if isinstance(arg, Shared)}
    shared = {key: share(once) for key, once in distinct.items()}
    return [[shared.get(id(arg), arg) for arg in args] for args in calls]


def together(work: Callable[[int, Barrier], None], threads: int) -> None:
    """Call `work` on so many threads at once, with the thread's number and their barrier."""
    barrier = barrier_for(threads)
    if threads == 1:
        work(0, barrier)
        return
    # Only a new pool is sure to start a thread for each call.
    with ThreadPoolExecutor(threads, "sparseap") as pool:
        try:
            for call in as_completed([pool.submit(work, n, barrier) for n in range(threads)]):
                call.result()
        finally:
            cancel(barrier)
