"""The driver's side of a run on a Dask cluster.

A stage is one task for each host. When a worker is lost, its blocks get other hosts, and the stage
is sent again. What that needs is either computed again, for those blocks alone, or was `State`.
"""

import contextlib
import functools
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast

from sparseap.io.files import Location
from sparseap.progress import replay, report
from sparseap.runtime.base import Runtime, WorkerLostError
from sparseap.runtime.cluster import tasks
from sparseap.runtime.cluster.dask_internals import result_of, start_on
from sparseap.runtime.cluster.letters import LetterWriter
from sparseap.runtime.cluster.members import Members
from sparseap.runtime.cluster.roster import LOOK_SECONDS, POLL_SECONDS, Roster, give_up_after
from sparseap.runtime.cluster.vetting import Share
from sparseap.runtime.cluster.worker_host import Reply, Seating, call_host
from sparseap.runtime.host import Host
from sparseap.runtime.interrupts import Interrupts
from sparseap.runtime.memory import Demand, MemoryShortageError, budget_for, by_host, check_demand
from sparseap.runtime.seating import seat

T = TypeVar("T")

_REPLACEMENT_SECONDS = 5
"""A nanny restarts a worker within this time, which spares loading its blocks twice."""
_RETRY_SECONDS = 5
_PAYBACK = 10
"""While workers trickle in, blocks move only after this many times the last loading time."""
_INLINE_BYTES = 1 << 20
"""More than this is sent as data, so that no task graph grows large."""


class Cluster(Runtime):
    """`driver` is the address of the worker that this runs on, if any."""

    def __init__(
        self,
        client: Any,
        workdir: Location | None,
        driver: str | None = None,
        interrupts: Interrupts | None = None,
    ) -> None:
        super().__init__()
        self.client = client
        self.interrupts = interrupts or self.interrupts
        self.has_fitted = False
        """Whether the run has fitted before, so that a lack of memory is worth waiting out."""
        self._driver = driver
        self._run = uuid.uuid4().hex[:12]
        self._roster = Roster(client, self.interrupts)
        self._members = Members(self._roster, self.interrupts, self._run, workdir)
        self._letters = LetterWriter()
        self._calls = 0
        self._holders: list[str | None] = []
        self._is_seated = False
        self._connect: Callable[[], None] | None = None
        self._threads_when_seated = 0
        self._settled_at = 0.0
        self._looked_at = 0.0
        try:
            self._members.start()
            self.survey()
        except BaseException:
            self.close()
            raise

    def sharing(
        self, location: Location, written: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        return self._members.sharing(Share(location, written))

    def run_tasks(self, function: Callable[..., T], arguments: Iterable[Sequence[Any]]) -> list[T]:
        return tasks.run_tasks(self._roster, self._members.at_least_one, function, arguments)

    def survey(self) -> None:
        holding = [host for host in self.hosts if host.name in self._holders]
        found = self._members.measure(holding)
        self.hosts = [host._replace(drives=host.name == self._driver) for host in found]

    def seat(self, least: Demand, most: Demand, connect: Callable[[], None]) -> None:
        self._least = least
        self._most = most
        self._connect = connect
        self._holders = [None] * len(most.held)
        self._is_seated = False
        self._choose_seats()
        self.require(least, most)
        with contextlib.suppress(WorkerLostError):  # The first stage will try again.
            self._take_seats()

    def require(self, least: Demand, most: Demand) -> None:
        super().require(least, most)
        self._least = least
        self.has_fitted = True

    def run_stage(self, stage: Callable[..., T], *args: Any) -> T:
        return cast(T, self.ask_hosts(_first_answers, self, stage, *args)[0])

    def ask_hosts(self, question: Callable[..., T], *args: Any) -> list[T]:
        while True:
            try:
                if not self._is_seated:
                    self.survey()
                    self._choose_seats()
                    self._take_seats()
                return self._send(functools.partial(question, *args))
            except WorkerLostError as error:
                self._note_loss(error)

    def has_grown(self) -> bool:
        if time.monotonic() - self._looked_at < LOOK_SECONDS:
            return False
        offered = self._threads_on_offer()
        self._looked_at = time.monotonic()
        gain = min(offered, len(self.seating)) / min(self._threads_when_seated, len(self.seating))
        return gain >= 1.5 or (gain > 1 and time.monotonic() > self._settled_at)

    def regroup(self) -> None:
        report("Moving blocks to the workers that joined")
        self._is_seated = False

    def close(self) -> None:
        self._connect = None
        self._members.close()

    def _threads_on_offer(self) -> int:
        return sum(self._roster.workers[name].threads for name in self._members.present())

    def _choose_seats(self) -> None:
        """Among the `hosts`. Those that get no block are dropped."""
        while True:
            seats = seat(self.hosts, self._holders)
            self.hosts = [self.hosts[index] for index in sorted(set(seats))]
            self.seating = seat(self.hosts, self._holders)
            try:
                check_demand(self.hosts, self.seating, self._least, self._most)
                return
            except MemoryShortageError as error:
                if not self.has_fitted:
                    raise
                self._roster.say_waiting_for(f"workers: {error}")
            self._members.pause(_RETRY_SECONDS)
            self.survey()

    def _take_seats(self) -> None:
        assert self._connect
        started = time.monotonic()
        self._threads_when_seated = max(self.threads, self._threads_on_offer())
        self._holders = [self.hosts[index].name for index in self.seating]
        self._members.hold([host.name for host in self.hosts])
        budgets = [budget_for(*each, self._most) for each in by_host(self.hosts, self.seating)]
        self._letters.start_over()
        self._call("take_seat", Seating(self.hosts, self.seating, budgets))
        self._send(self._connect)
        self._settled_at = started + _PAYBACK * (time.monotonic() - started)

    def _send(self, call: Callable[[], T]) -> list[T]:
        replies = self._call("answer", self._letters.write(call))
        replay(replies[0].news)
        return [reply.result for reply in replies]

    def _call(self, method: str, content: Any) -> list[Reply]:
        """After any failure some hosts may still be waiting for others, so all are seated anew."""
        self._is_seated = False
        self.interrupts.check()
        self._calls += 1
        names = [host.name for host in self.hosts]
        calling = start_on(self.client, self._call_all(names, method, self._calls, content))
        replies = self._roster.wait(calling, lambda: self._roster.insist_on(names))
        self._is_seated = True
        return replies

    async def _call_all(
        self, names: list[str], method: str, number: int, content: Any
    ) -> list[Reply]:
        futures = []
        try:
            if isinstance(content, bytes) and len(content) * len(names) > _INLINE_BYTES:
                [content] = await self.client.scatter([content], workers=names, hash=False)
            for index, name in enumerate(names):
                key = f"sparseap_stage-{self._run}", number, index
                call = call_host, self._run, method, number, content
                futures.append(self.client.submit(*call, key=key, workers=[name], priority=1))
            return await tasks.all_or_first_error(map(self._reply, futures))
        finally:
            for future in futures:
                future.release()

    async def _reply(self, future: Any) -> Reply:
        reply: Reply = await result_of(future)
        if reply.error:
            raise reply.error
        return reply

    def _note_loss(self, error: WorkerLostError) -> None:
        self.losses += 1
        give_up_after(self.losses - self.losses_at_checkpoint, error)
        report(f"Recovering: {error}")
        deadline = time.monotonic() + _REPLACEMENT_SECONDS
        self._members.pause(POLL_SECONDS)  # A peer notices a death before the scheduler does.
        while len(self._members.present()) < len(self.hosts) and time.monotonic() < deadline:
            self._members.pause(POLL_SECONDS)


def _first_answers(host: Host, stage: Callable[..., T], *args: Any) -> T | None:
    result = stage(*args)
    return result if host.index == 0 else None
