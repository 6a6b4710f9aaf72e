"""A process that holds blocks, and works on them with its threads.

By itself this is the runtime of a local run. On a cluster, each worker has a `WorkerHost`, which
adds the way to its peers.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed, wait
from typing import Any, TypeVar

from sparseap.kernels.barrier import Barrier, barrier_for, cancel
from sparseap.runtime.base import Once, Runtime
from sparseap.runtime.limits import this_process
from sparseap.runtime.memory import Demand, budget_for
from sparseap.runtime.paging import Pager
from sparseap.runtime.per_block import State, View

T = TypeVar("T")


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
        self._memory_limit = memory_limit
        self._pool = ThreadPoolExecutor(threads, "sparseap")

    def survey(self) -> None:
        self.hosts = [this_process(self.own_threads, self._memory_limit, self.pager.folder)]

    def seat(self, least: Demand, most: Demand, connect: Callable[[], None]) -> None:
        self.blocks = list(range(len(most.held)))
        self.seating = [self.index] * len(self.blocks)
        self.require(least, most)
        self.pager.budget = budget_for(self.hosts[0], self.blocks, most)
        connect()

    def run_stage(self, stage: Callable[..., T], *args: Any) -> T:
        return stage(*args)

    def ask_hosts(self, question: Callable[..., T], *args: Any) -> list[T]:
        everyone = range(len(self.hosts))
        answers = self.swap(dict.fromkeys(everyone, question(*args)), everyone)
        return [answers[host] for host in everyone]

    def swap(self, outgoing: dict[int, T], senders: Collection[int]) -> dict[int, T]:
        """Send each host its value, and return what `senders` sent here. None may be changed."""
        return outgoing

    def map(self, function: Callable[..., T], *args: Any) -> State[T]:
        """Compute a `View` for all of this host's blocks."""
        view = View(function, *args)

        def compute(block: int) -> T:
            self.interrupts.check()
            value = self.pager.keep(view[block])
            self.pager.page_out()
            return value

        values = self._on_threads(compute, [(block,) for block in self.blocks])
        return State(dict(zip(self.blocks, values, strict=True)))

    def run_tasks(self, function: Callable[..., T], arguments: Iterable[Sequence[Any]]) -> list[T]:
        return self._on_threads(function, with_shared(arguments, lambda once: once.compute()))

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def _on_threads(self, function: Callable[..., T], calls: Sequence[Sequence[Any]]) -> list[T]:
        if self.own_threads == 1 or len(calls) == 1:
            return [function(*args) for args in calls]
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
    arguments: Iterable[Sequence[Any]], share: Callable[[Once[Any]], Any]
) -> list[list[Any]]:
    """The arguments of tasks, with each `Once` replaced by what `share` makes of it."""
    calls = [list(args) for args in arguments]
    distinct = {id(arg): arg for args in calls for arg in args if isinstance(arg, Once)}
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
