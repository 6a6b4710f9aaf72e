"""One way to describe tasks, for the two places that run them: `threads` and `cluster`.

Tasks pile up until `gather` asks for a value, and then go to Dask as one graph. A result is kept,
where it was computed, for as long as a `Lazy` refers to it.
"""

import contextlib
import itertools
import operator
import time
import uuid
import weakref
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from dask.task_spec import Task, TaskRef

from sparseap.errors import SparseapError
from sparseap.io.files import Location
from sparseap.runtime.hosts import Host, seat
from sparseap.runtime.interrupts import Interrupts

T = TypeVar("T", covariant=True)
U = TypeVar("U")
Key = tuple[str, int]


class WorkerLostError(SparseapError):
    """Some blocks are gone. After `muster`, the driver can load them again."""


class _Slot:
    """The result of one task, once it has been submitted."""

    def __init__(self, key: Key) -> None:
        self.key = key
        self.submitted = False
        self.result: Any = None


class Lazy(NamedTuple, Generic[T]):
    """A value that tasks can take as an argument."""

    node: Task | TaskRef
    slots: tuple[_Slot, ...]


class Batch(NamedTuple):
    """What goes to Dask at one time."""

    tasks: dict[Key, Task]
    inputs: dict[Key, Any]
    """The earlier results that the tasks refer to."""
    homes: dict[Key, int]
    keys: list[Key]
    """The results to keep."""


class Each(list[U]):
    """One argument for each block."""


class PerBlock(Each[Lazy[U]]):
    """One result for each block."""

    def field(self, name: str) -> "PerBlock[Any]":
        """An attribute of each value. `name` may be dotted."""
        return PerBlock(inline(operator.attrgetter(name), value) for value in self)


def inline(function: Callable[..., U], *args: Any) -> Lazy[U]:
    """A cheap call that is made inside whichever task takes its value."""
    nodes, slots = _unwrap(args)
    return Lazy(Task(None, function, *nodes), slots)


def _unwrap(args: Sequence[Any]) -> tuple[list[Any], tuple[_Slot, ...]]:
    nodes = [arg.node if isinstance(arg, Lazy) else arg for arg in args]
    return nodes, tuple(slot for arg in args if isinstance(arg, Lazy) for slot in arg.slots)


def _pack(function: Callable[..., U], blocks: list[int], *args: Any) -> dict[int, U]:
    return {block: function(*args, block) for block in blocks}


class Runtime(ABC):
    """Tasks must not change their arguments: they are shared, and a task may run twice."""

    hosts: list[Host]
    shares_memory: bool
    client: Any = None
    """Dask's, on a cluster."""

    def __init__(self) -> None:
        self.interrupts = Interrupts()
        self.proven = False
        """Whether the run has fitted before, so that a lack of memory is worth waiting out."""
        self.seating: list[int] = []
        self._run_id = uuid.uuid4().hex[:8]
        self._serial = itertools.count()
        self._tasks: dict[Key, Task] = {}
        self._homes: dict[Key, int] = {}
        self._inputs: dict[Key, Any] = {}
        self._wanted: weakref.WeakSet[_Slot] = weakref.WeakSet()

    @property
    def threads(self) -> int:
        return sum(host.threads for host in self.hosts)

    def threads_on_offer(self) -> int:
        """The threads that `muster` would find."""
        return self.threads

    def muster(self) -> None:
        """Forget all blocks, and see which hosts there are now."""
        self.seating = []
        self._tasks = {}
        self._inputs = {}
        self._homes = {}
        self._wanted.clear()

    def seat(self, n_blocks: int) -> None:
        """Give each block its host."""
        self.seating = seat(self.hosts, n_blocks)

    def sharing(
        self, location: Location, written: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        """Make sure that tasks can read `location`, or write to it, throughout a `with` block."""
        return contextlib.nullcontext()

    def pause(self, seconds: float) -> None:
        self.interrupts.check()
        time.sleep(seconds)

    def task(self, function: Callable[..., U], *args: Any, home: int | None = None) -> Lazy[U]:
        """Call `function` as a task, on the worker that holds block `home` if one is given."""
        slot = _Slot((f"{function.__name__.strip('_')}-{self._run_id}", next(self._serial)))
        nodes, inputs = _unwrap(args)
        self._tasks[slot.key] = Task(slot.key, function, *nodes)
        self._inputs.update((each.key, each.result) for each in inputs if each.submitted)
        self._wanted.add(slot)
        if home is not None:
            self._homes[slot.key] = home
        return Lazy(TaskRef(slot.key), (slot,))

    def map(self, function: Callable[..., U], *args: Any) -> PerBlock[U]:
        """One task per block. Arguments that are not `Each` go to every task."""
        n_blocks = next(len(arg) for arg in args if isinstance(arg, Each))
        return PerBlock(
            self.task(function, *(a[b] if isinstance(a, Each) else a for a in args), home=b)
            for b in range(n_blocks)
        )

    def gather(self, values: Sequence[Lazy[U]]) -> list[U]:
        """Run the waiting tasks, and bring `values`, which `task` or `map` made, to the driver."""
        if self._tasks:
            wanted = list(self._wanted)
            batch = Batch(self._tasks, self._inputs, self._homes, [slot.key for slot in wanted])
            self._tasks = {}
            self._inputs = {}
            self._homes = {}
            self._wanted.clear()
            for slot, result in zip(wanted, self._submit(batch) if wanted else [], strict=True):
                slot.submitted = True
                slot.result = result
        return self._fetch([value.slots[0].result for value in values])

    def collect(self, function: Callable[..., U], *args: Any) -> list[U]:
        """`map`, then `gather`."""
        return self.gather(self.map(function, *args))

    def run_tasks(self, function: Callable[..., U], arguments: Iterable[Sequence[Any]]) -> list[U]:
        """Call `function` once for each of `arguments`, anywhere, and perhaps more than once."""
        return self.gather([self.task(function, *each) for each in arguments])

    def send(
        self, function: Callable[..., U], *args: Any, home: int, to: Sequence[int]
    ) -> dict[int, Lazy[U]]:
        """For each block in `to`, `function(*args, block)`: a small part of block `home`'s data.

        Only those parts travel, in one parcel for each host.
        """
        by_host = defaultdict(list)
        for block in to:
            by_host[self.seating[block]].append(block)
        parts = {b: inline(function, *args, b) for b in by_host.pop(self.seating[home], [])}
        for blocks in by_host.values():
            parcel = self.task(_pack, function, blocks, *args, home=home)
            parts |= {block: inline(operator.getitem, parcel, block) for block in blocks}
        return parts

    @abstractmethod
    def _submit(self, batch: Batch) -> Sequence[Any]:
        """Run the tasks, and return a result for each of the batch's keys."""

    @abstractmethod
    def _fetch(self, results: list[Any]) -> list[Any]:
        """The values behind results of `_submit`."""

    @abstractmethod
    def close(self) -> None:
        """Stop work, and let go of what this scheduler opened."""
