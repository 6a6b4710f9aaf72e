"""Running the tasks of an import in little disk, and moving rows between them."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array, Int32
from sparseap.io import temporary
from sparseap.io.graph import evenly
from sparseap.io.temporary import ROW_BYTES, Binned, Place
from sparseap.kernels.sorting import group_order
from sparseap.runtime.host import Runtime

T = TypeVar("T")

_MOST_WAVES = 8
_CALLS_PER_THREAD = 16
"""In a wave, at least: threads wait for each other at its end."""

FAN_OUT = 16
_BIN = "bin"
"""A column that the rows carry until the last round."""
_Prefixed = list[tuple[int, Binned]]
"""Files, each with the leading digits that all its rows have."""


class Call(NamedTuple):
    arguments: tuple[Any, ...]
    consumes: Sequence[Place] = ()
    """Files that no later step reads."""


def run_step(runtime: Runtime, function: Callable[..., T], calls: list[Call]) -> list[T]:
    """Make the calls in waves, and after each remove the files that the rest do not need.

    A task cannot remove them itself, since it may run twice.
    """
    last_use = {file: index for index, call in enumerate(calls) for file in call.consumes}
    n_waves = min(_MOST_WAVES, math.ceil(len(calls) / (runtime.threads * _CALLS_PER_THREAD)))
    results: list[T] = []
    for start, stop in itertools.pairwise(evenly(len(calls), n_waves if last_use else 1)):
        results += runtime.run_tasks(function, [call.arguments for call in calls[start:stop]])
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


# Moving rows from many tasks to many bins, through files, in the order in which they were sent.
#
# If each bin read its share of every sender's file, reads would grow with the square of the input.
# So a large shuffle is a radix sort. Senders split their rows by the first digit of the bin's
# number. Each further round gathers the shares that agree so far into tasks as large as a piece,
# and splits them by the next digit. A task then writes at most `FAN_OUT` shares.


class ShufflePartition(NamedTuple):
    """The rows of one bin."""

    schema: Any
    shares: list[Binned]

    @property
    def files(self) -> list[Place]:
        return [share.file for share in self.shares]

    def read(self) -> Any:
        """As a record batch."""
        batches = [share.read() for share in self.shares]
        return pa.concat_batches(batches or [pa.RecordBatch.from_pylist([], self.schema)])

    def arrays(self) -> list[Array]:
        return [column.to_numpy() for column in self.read().columns]


class Shuffle(NamedTuple):
    """Tasks call `send`, all with the same columns. Then the driver calls `partitions`."""

    stem: Place
    n_bins: int
    base: int
    digits: int
    """Those of a bin's number, in that base, that rows have yet to be split by."""

    @staticmethod
    def plan(stem: Place, n_senders: int, n_bins: int) -> "Shuffle":
        if min(n_senders, n_bins) <= FAN_OUT:
            return Shuffle(stem, n_bins, n_bins, 1)
        digits = next(each for each in itertools.count(2) if FAN_OUT**each >= n_bins)
        base = next(each for each in itertools.count(2) if each**digits >= n_bins)
        return Shuffle(stem, n_bins, base, digits)

    def send(self, sender: int, columns: dict[str, Any], bins: Int32) -> Binned:
        """Write each row of `columns` for its bin."""
        place = self.base ** (self.digits - 1)
        digit = bins
        if place > 1:
            digit = bins // place
            columns = columns | {_BIN: narrow(bins - digit * place, place)}
        starts, order = group_order(digit, self.base)
        grouped = {name: column.take(order) for name, column in columns.items()}
        return temporary.save(self.stem.with_suffix(f"-{self.digits}-{sender}"), grouped, starts)

    def partitions(self, runtime: Runtime, sent: Sequence[Binned]) -> list[ShufflePartition]:
        """A partition for each bin, from what `send` returned to each sender in turn."""
        schema = pa.schema(field for field in sent[0].schema if field.name != _BIN)
        files = [(0, file) for file in sent]
        for digits in range(self.digits - 1, 0, -1):
            files = self._replace(digits=digits)._round(runtime, files)
        shares = self._shares(files)
        return [ShufflePartition(schema, shares[index]) for index in range(self.n_bins)]

    def _round(self, runtime: Runtime, files: _Prefixed) -> _Prefixed:
        """Tasks go in the order of the files that they read, so those can be removed early."""
        batches = [
            (prefix, ShufflePartition(run[0].schema, run))
            for prefix, shares in self._shares(files).items()
            for run in runs(shares, lambda share: share.size, ROW_BYTES * temporary.PIECE_EDGES)
        ]
        turn = {binned.file: index for index, (_, binned) in enumerate(files)}
        batches.sort(key=lambda batch: turn[batch[1].files[0]])
        calls = [
            Call((self, n, partition), partition.files) for n, (_, partition) in enumerate(batches)
        ]
        written = run_step(runtime, _pass_on, calls)
        return [(prefix, file) for (prefix, _), file in zip(batches, written, strict=True)]

    def _shares(self, files: _Prefixed) -> dict[int, list[Binned]]:
        """By the digits that their rows have in common."""
        shares = defaultdict(list)
        for prefix, file in files:
            for digit in np.flatnonzero(np.diff(file.offsets)).tolist():
                shares[prefix * self.base + digit].append(file.only(digit))
        return shares


def narrow(numbers: Array, limit: int) -> Array:
    """Numbers below `limit`, in as few bytes as hold them."""
    return numbers.astype(np.min_scalar_type(limit))


def _pass_on(shuffle: Shuffle, sender: int, partition: ShufflePartition) -> Binned:
    rows = partition.read()
    columns = dict(zip(rows.schema.names, rows.columns, strict=True))
    bins = columns.pop(_BIN).to_numpy().astype(np.int32)
    return shuffle.send(sender, columns, bins)
