"""Independent tasks on a cluster, such as those of an import."""

import asyncio
import uuid
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any, TypeVar

from dask.task_spec import Task, TaskRef
from dask.utils import funcname

from sparseap.runtime.base import Once, WorkerLostError
from sparseap.runtime.cluster.dask_internals import result_of, start_on
from sparseap.runtime.cluster.roster import Roster, give_up_after
from sparseap.runtime.host import with_shared

T = TypeVar("T")


def run_tasks(
    roster: Roster,
    find_workers: Callable[[], list[str]],
    function: Callable[..., T],
    arguments: Iterable[Sequence[Any]],
) -> list[T]:
    """Dask runs a dead worker's tasks again. Those of a frozen one it would leave for minutes,
    so then all that are unfinished go out again, to the others.
    """
    calls = dict(enumerate(arguments))
    results: dict[int, T] = {}
    losses = 0
    while unfinished := {index: args for index, args in calls.items() if index not in results}:
        done_before = len(results)
        try:
            _attempt(roster, find_workers(), function, unfinished, results)
        except WorkerLostError as error:
            losses = 1 if len(results) > done_before else losses + 1
            give_up_after(losses, error)
    return [results[index] for index in calls]


async def all_or_first_error(awaitables: Iterable[Awaitable[T]]) -> list[T]:
    tasks = [asyncio.ensure_future(each) for each in awaitables]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


def _attempt(
    roster: Roster,
    workers: list[str],
    function: Callable[..., T],
    calls: dict[int, Sequence[Any]],
    results: dict[int, T],
) -> None:
    client = roster.client
    name = f"{funcname(function).strip('_')}-{uuid.uuid4().hex[:8]}"
    graph: dict[tuple[str, int], Task] = {}

    def share(once: Once[Any]) -> TaskRef:
        key = f"shared-{name}", len(graph)
        graph[key] = Task(key, once.compute)
        return TaskRef(key)

    for index, args in zip(calls, with_shared(calls.values(), share), strict=True):
        graph[name, index] = Task((name, index), function, *args)

    # Unless some must be avoided, workers that join get tasks too.
    restricted = len(workers) < len(roster.workers)

    async def fetch(index: int, future: Any) -> None:
        results[index] = await result_of(future)
        future.release()

    async def run() -> None:
        keys = [(name, index) for index in calls]
        futures = client.get(graph, keys, workers=workers if restricted else None, sync=False)
        try:
            await all_or_first_error(map(fetch, calls, futures))
        finally:
            for future in futures:
                future.release()

    roster.wait(
        start_on(client, run()), lambda: roster.insist_on(workers if restricted else roster.workers)
    )
