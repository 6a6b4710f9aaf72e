"""How blocks talk to each other: through their halos, with one message for each pair of hosts.

A host's *border* is the union of its blocks' halos. However many of its blocks refer to a point,
the value of that point crosses the network once.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sparseap.arrays import Array, Int32, Int64
from sparseap.io.graph import evenly
from sparseap.kernels.exchange import (
    PACKED_SUM,
    Links,
    add_packed,
    fill_from,
    packed_sums,
)
from sparseap.kernels.sorting import group_order
from sparseap.runtime.host import Host, Route
from sparseap.runtime.per_block import BLOCK, PerBlock, State, View

Reducer = Callable[[Array, Array], Array]

_VALUES, _SUMS = 1, 2
"""The subjects of routes."""
_WORTH_A_THREAD = 1 << 16
"""Points of a border."""


class SendList(NamedTuple):
    """The points of one block that are on one host's border."""

    points: Int32
    span: slice
    """Where they lie in the messages between the two hosts."""


class Exchange:
    """All hosts make theirs together, and then call the same methods in the same order."""

    def __init__(self, host: Host, boundaries: Int64, halos: PerBlock[Int32]) -> None:
        self.host = host
        self.boundaries = boundaries
        positions = np.sort(np.concatenate([halos[block] for block in host.blocks]))
        self.border = positions[np.diff(positions, prepend=-1) != 0]
        self.places = host.map(_places_in, self.border, halos)
        """Of each block's halo, on the border."""

        everyone = range(len(host.hosts))
        owners = np.array(host.placement)[self.block_of(self.border)]
        wanted = {other: np.flatnonzero(owners == other) for other in everyone}
        self.receives = {other: places for other, places in wanted.items() if len(places)}
        """The places on the border that each host owns, this one included."""

        requests = host.swap({other: self.border[wanted[other]] for other in everyone}, everyone)
        self.sends = {other: len(asked) for other, asked in requests.items() if len(asked)}
        """The hosts that refer to points of this one, and to how many."""
        self.send_lists = State(
            {block: self._send_lists_of(block, requests) for block in host.blocks}
        )

    def block_of(self, positions: Int32) -> Int64:
        return np.searchsorted(self.boundaries[1:], positions, side="right")

    def spread(self, values: PerBlock[Array]) -> PerBlock[Array]:
        """From a value for each of a block's points to one for each of its columns."""
        values = self.host.map(np.asarray, values)
        model = values[self.host.blocks[0]]
        outgoing = {other: _like(model, size) for other, size in self.sends.items()}
        self.host.map(_pack, values, self.send_lists, outgoing)
        border = _like(model, len(self.border))
        arrived = self.host.swap(outgoing, self.receives)
        shares = ((self.receives[other], share) for other, share in arrived.items())
        self.host.run_tasks(border.__setitem__, shares)
        return View(_with_halo, values, self.host.pager.keep(border), self.places)

    def reduce(self, values: PerBlock[Array], reducer: Reducer, neutral: float) -> PerBlock[Array]:
        """From a value for each of a block's columns to their combination for each point.

        `reducer` must not care about order, as with a sum of integers or a maximum.
        """
        values = self.host.map(np.asarray, values)
        border = _like(values[self.host.blocks[0]], len(self.border))

        def combine(start: int, stop: int) -> None:
            border[start:stop] = neutral
            for block in self.host.blocks:
                places = self.places[block]
                run = slice(*np.searchsorted(places, np.array([start, stop], np.int32)))
                shares = values[block][len(values[block]) - len(places) :][run]
                border[places[run]] = reducer(border.take(places[run], axis=0), shares)

        threads = min(self.host.own_threads, 1 + len(border) // _WORTH_A_THREAD)
        self.host.run_tasks(combine, itertools.pairwise(evenly(len(border), threads)))
        parts = self.host.run_tasks(border.take, ((x, 0) for x in self.receives.values()))
        outgoing = dict(zip(self.receives, parts, strict=True))
        arrived = self.host.swap(outgoing, self.sends)
        return View(_combined, reducer, values, self.places, self.send_lists, arrived)

    def _send_lists_of(self, block: int, requests: dict[int, Int32]) -> dict[int, SendList]:
        ends = self.boundaries[block : block + 2].astype(np.int32)
        send_lists = {}
        for other, positions in requests.items():
            start, stop = np.searchsorted(positions, ends)
            if start < stop:
                send_lists[other] = SendList(positions[start:stop] - ends[0], slice(start, stop))
        return send_lists


def _places_in(border: Int32, halo: Int32) -> Int32:
    return np.searchsorted(border, halo).astype(np.int32)


def _like(model: Array, length: int) -> Array:
    return np.empty((length, *model.shape[1:]), model.dtype)


def _pack(values: Array, send_lists: dict[int, SendList], outgoing: dict[int, Array]) -> None:
    for other, send_list in send_lists.items():
        outgoing[other][send_list.span] = values.take(send_list.points, axis=0)


def _with_halo(own: Array, border: Array, places: Int32) -> Array:
    return np.concatenate([own, border.take(places, axis=0)]) if len(places) else own


def _combined(
    reducer: Reducer,
    values: Array,
    halo: Int32,
    send_lists: dict[int, SendList],
    arrived: dict[int, Array],
) -> Array:
    own = values[: len(values) - len(halo)]
    if not send_lists:
        return own
    own = own.copy()
    for other, (points, span) in send_lists.items():
        own[points] = reducer(own.take(points, axis=0), arrived[other][span])
    return own


# The exchange for loops that repeat it many times: in place, and from inside kernels.
#
# All columns of a host lie in one array, block after block. A column of a halo is a *copy*, and the
# owner's column is its *original*. Each thread works on a run of blocks. Their originals have a
# route to every other host that has copies, where some thread looks after that route. So all
# threads pack and unpack at once, and no two write to the same place.


class _Copies(NamedTuple):
    """Those whose originals are at the other end of one route."""

    slots: Int32
    """In its messages, rising."""
    places: Int64


class SharedColumns:
    """Integer sums flow to the owners of columns, and float32 values flow back."""

    def __init__(self, exchange: Exchange) -> None:
        self.exchange = exchange
        self._host = host = exchange.host
        self.runs = _runs(host, host.index)
        """The blocks of each thread."""
        points = np.diff(exchange.boundaries)
        widths = np.zeros_like(points)
        for block in host.blocks:
            widths[block] = points[block] + len(exchange.places[block])
        starts = np.append(0, np.cumsum(widths))
        self._sums = host.pager.keep(np.zeros(starts[-1], np.int64))
        self._values = host.pager.keep(np.zeros(starts[-1], np.float32))

        # In the order of the border, the copies of one block's points lie together.
        on_border = np.concatenate([exchange.places[block] for block in host.blocks])
        firsts, order = group_order(on_border, len(exchange.border))
        copies = np.concatenate(
            [np.arange(starts[b] + points[b], starts[b + 1]) for b in host.blocks]
        )[order]
        on_border = on_border[order]
        cuts = np.searchsorted(exchange.border, exchange.boundaries)
        of_block = [slice(*ends) for ends in itertools.pairwise(firsts[cuts])]

        def links_of(block: int) -> Links:
            start, stop = map(int, starts[block : block + 2])
            positions = exchange.border[on_border[of_block[block]]]
            originals = positions - exchange.boundaries[block] + start
            mine = copies[of_block[block]].copy()
            return Links(self._sums, self._values, start, stop, originals, mine)

        def copies_of(run: list[int]) -> _Copies:
            before = np.cumsum([0, *np.diff(cuts)[run]])
            shifts = zip(run, (cuts[run] - before[:-1]).tolist(), strict=True)
            slots = np.concatenate([on_border[of_block[b]] - shift for b, shift in shifts])
            return _Copies(slots, np.concatenate([copies[of_block[b]] for b in run]))

        self.links = host.map(links_of, BLOCK)
        self._copies: list[dict[Route, _Copies]] = [{} for _ in self.runs]
        threads = itertools.cycle(self._copies)
        for other in sorted(exchange.receives.keys() - {host.index}):
            for thread, run in enumerate(_runs(host, other)):
                if len((found := copies_of(run)).slots):
                    next(threads)[Route(other, thread, _VALUES)] = host.pager.keep(found)
        self._originals = [
            {
                Route(other, thread, _VALUES): host.pager.keep(x)
                for other, x in _sent(exchange, run, starts)
            }
            for thread, run in enumerate(self.runs)
        ]
        """For each thread, the places of the columns that other hosts refer to."""
        self.has_peers = any(self._copies) or any(self._originals)

    def send_sums(self, thread: int, check: Callable[[], None]) -> None:
        """Once all threads have their sums: add those of other hosts to this thread's points."""
        originals = self._originals[thread]
        outgoing = {
            _back(route): packed_sums(self._sums, *x) for route, x in self._copies[thread].items()
        }
        arrived = self._host.swap_buffers(outgoing, map(_back, originals), check)
        for places, data in zip(originals.values(), arrived, strict=True):
            add_packed(self._sums, places, _received(data, PACKED_SUM))

    def send_values(self, thread: int, check: Callable[[], None]) -> None:
        """Send this thread's values. Once all threads have, the copies are filled in."""
        copies = self._copies[thread]
        outgoing = {
            route: self._values.take(places, mode="wrap").view(np.uint8)
            for route, places in self._originals[thread].items()
        }
        arrived = self._host.swap_buffers(outgoing, copies, check)
        for mine, data in zip(copies.values(), arrived, strict=True):
            fill_from(self._values, *mine, _received(data, np.float32))


def _runs(host: Host, index: int) -> list[list[int]]:
    """The blocks of each thread of any host."""
    blocks = np.flatnonzero(np.equal(host.placement, index))
    threads = min(host.hosts[index].threads, len(blocks))
    return [run.tolist() for run in np.array_split(blocks, threads)]


def _sent(exchange: Exchange, run: list[int], starts: Int64) -> Iterator[tuple[int, Int64]]:
    """Each other host that refers to points of these blocks, with the places of their columns."""
    for other in exchange.sends.keys() - {exchange.host.index}:
        lists = ((block, exchange.send_lists[block].get(other)) for block in run)
        if places := [starts[block] + each.points for block, each in lists if each]:
            yield other, np.concatenate(places)


def _back(route: Route) -> Route:
    """One thread may wait for values while another has yet to take its sums."""
    return route._replace(subject=_SUMS)


def _received(data: Any, dtype: Any) -> Array:
    """Always read-only, as numba compiles for each kind."""
    return np.frombuffer(memoryview(data).toreadonly(), dtype)
