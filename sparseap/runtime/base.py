"""What the driver asks of the place where a run happens: `host.Host`, or `cluster.Cluster`."""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

from sparseap.errors import SparseapError
from sparseap.io.files import Location
from sparseap.progress import warn
from sparseap.runtime.interrupts import Interrupts
from sparseap.runtime.memory import Demand, HostInfo, check_demand, describe_overflow

P = ParamSpec("P")
T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class WorkerLostError(SparseapError):
    """A worker has died, frozen or become unreachable. The runtime deals with this itself."""


class StateLostError(SparseapError):
    """The hosts have changed, and what earlier stages left with them is gone."""


class Once(NamedTuple, Generic[T_co]):
    """An argument for `run_tasks` that is computed once, and then shared by the tasks."""

    compute: Callable[[], T_co]


class Runtime(ABC):
    client: Any = None
    """Dask's, on a cluster."""

    def __init__(self) -> None:
        self.hosts: list[HostInfo] = []
        self.seating: list[int] = []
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
    def seat(self, least: Demand, most: Demand, connect: Callable[[], None]) -> None:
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

        `most` is as it was for `seat`, while `least` may have grown with what is known.
        """
        check_demand(self.hosts, self.seating, least, most)
        overflow = describe_overflow(self.hosts, self.seating, least, most)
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
        """Seat the blocks anew ahead of the next stage, which loses all `State`."""


def despite_losses(function: Callable[P, T]) -> Callable[P, T]:
    """Call `function` again whenever its state is lost. It is to resume from a checkpoint.

    This ends, because the runtime gives up when workers keep dying.
    """

    @functools.wraps(function)
    def repeated(*args: P.args, **options: P.kwargs) -> T:
        while True:
            with contextlib.suppress(StateLostError):
                return function(*args, **options)

    return repeated
