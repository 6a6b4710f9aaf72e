"""Running the steps of an import, in little disk and with one copy of what all tasks look up."""

import itertools
import math
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sparseap.arrays import Int32
from sparseap.io.pieces import Place, Shelf
from sparseap.partition.boundaries import evenly
from sparseap.runtime.base import Runtime

T = TypeVar("T")

_MOST_WAVES = 8
_CALLS_PER_THREAD = 16
"""In a wave, at least: threads wait for each other at its end."""

_loaded: "weakref.WeakValueDictionary[str, Int32]" = weakref.WeakValueDictionary()
_loading = threading.Lock()


class Call(NamedTuple):
    arguments: tuple[Any, ...]
    consumes: Sequence[Place] = ()
    """Files that no later step reads."""


class Lookup(NamedTuple):
    """A number for each point, in a file. The tasks of one process share one copy."""

    file: Place

    @staticmethod
    def save(file: Place, values: Int32) -> "Lookup":
        if isinstance(file, Shelf):
            file.content = values
        else:
            file.write(values.data.cast("B"))
        return Lookup(file)

    def load(self) -> Int32:
        if isinstance(self.file, Shelf):
            return np.asarray(self.file.content)
        with _loading:
            if (values := _loaded.get(self.file.url)) is None:
                values = np.frombuffer(self.file.read(), np.int32)
                _loaded[self.file.url] = values
        return values


def run_step(
    runtime: Runtime, function: Callable[..., T], calls: list[Call], lookup: Lookup | None = None
) -> list[T]:
    """Make the calls in waves, and after each remove the files that the rest do not need.

    A task cannot remove them itself, since it may run twice. With a `lookup`, its values are the
    function's first argument, and a few tasks make many calls each, so that it is seldom loaded.
    """
    threads = sum(host.threads for host in runtime.hosts)
    n_waves = min(_MOST_WAVES, math.ceil(len(calls) / (threads * _CALLS_PER_THREAD)))
    last_use = {file: index for index, call in enumerate(calls) for file in call.consumes}
    results: list[T] = []
    for start, stop in itertools.pairwise(evenly(len(calls), max(1, n_waves))):
        arguments = [call.arguments for call in calls[start:stop]]
        if lookup is None:
            results += runtime.run_tasks(function, arguments)
        else:
            cuts = itertools.pairwise(evenly(len(arguments), 2 * threads))
            tasks = [(function, lookup, arguments[first:last]) for first, last in cuts]
            results += itertools.chain(*runtime.run_tasks(_call_each, tasks))
        for file, index in last_use.items():
            if start <= index < stop:
                file.remove_file()
    return results


def runs(items: Iterable[T], size: Callable[[T], int], enough: float) -> Iterator[list[T]]:
    """Consecutive items, gathered until their sizes add up to `enough`."""
    run = []
    total = 0
    for item in items:
        run.append(item)
        total += size(item)
        if total >= enough:
            yield run
            run = []
            total = 0
    if run:
        yield run


def _call_each(
    function: Callable[..., T], lookup: Lookup, arguments: list[tuple[Any, ...]]
) -> list[T]:
    values = lookup.load()
    return [function(values, *each) for each in arguments]
