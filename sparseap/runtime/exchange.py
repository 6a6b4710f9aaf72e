"""How blocks talk to each other: through their halos, with one message for each pair of hosts.

A host's *border* is the union of its blocks' halos. However many of its blocks refer to a point,
the value of that point crosses the network once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Array, Int32, Int64
from sparseap.kernels.messages import Links, add_copies, fill_copies
from sparseap.kernels.sorting import group_order
from sparseap.runtime.host import Host
from sparseap.runtime.per_block import PerBlock, State, View

Reducer = Callable[[Array, Array], Array]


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
        for other, arrived in self.host.swap(outgoing, self.receives).items():
            border[self.receives[other]] = arrived
        return View(_with_halo, values, self.host.pager.keep(border), self.places)

    def reduce(self, values: PerBlock[Array], reducer: Reducer, neutral: float) -> PerBlock[Array]:
        """From a value for each of a block's columns to their combination for each point.

        `reducer` must not care about order, as with a sum of integers or a maximum.
        """
        values = self.host.map(np.asarray, values)
        border = _like(values[self.host.blocks[0]], len(self.border))
        border.fill(neutral)
        for block in self.host.blocks:
            places = self.places[block]
            shares = values[block][len(values[block]) - len(places) :]
            border[places] = reducer(border.take(places, axis=0), shares)
        outgoing = {other: border.take(places, axis=0) for other, places in self.receives.items()}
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
# All columns of a host lie in one array, block after block. Behind them is a receive buffer, with a
# place for each point of another host that is on the border. A column of a halo is a *copy*. Its
# *original* is the owner's column if that is on this host, and otherwise the place in the buffer.


class SharedColumns:
    """Integer sums flow to the owners of columns, and float32 values flow back."""

    def __init__(self, exchange: Exchange) -> None:
        self._host = host = exchange.host
        points = np.diff(exchange.boundaries)
        widths = np.zeros_like(points)
        for block in host.blocks:
            widths[block] = points[block] + len(exchange.places[block])
        starts = np.append(0, np.cumsum(widths))

        # Each point on the border has an original, and belongs to a block or to the buffer.
        owner = exchange.block_of(exchange.border)
        original = starts[owner] + exchange.border - exchange.boundaries[owner]
        buffer = len(points)
        size = int(starts[-1])
        self._receives = {}
        for other, places in exchange.receives.items():
            if other != host.index:
                self._receives[other] = slice(size, size + len(places))
                original[places] = np.arange(size, size + len(places))
                owner[places] = buffer
                size += len(places)
        self._sent = _sent(exchange, starts)

        places = np.concatenate([exchange.places[block] for block in host.blocks])
        copies = np.concatenate(
            [np.arange(starts[b] + points[b], starts[b + 1]) for b in host.blocks]
        )
        cuts, order = group_order(owner.astype(np.int32)[places], buffer + 1)
        self._sums = host.pager.keep(np.zeros(size, np.int64))
        self._values = host.pager.keep(np.zeros(size, np.float32))

        def links_of(group: int, start: int, stop: int) -> Links:
            mine = order[cuts[group] : cuts[group + 1]]
            links = Links(
                self._sums, self._values, start, stop, original[places[mine]], copies[mine]
            )
            return host.pager.keep(links)

        self.links = State({b: links_of(b, *map(int, starts[b : b + 2])) for b in host.blocks})
        self._buffer = links_of(buffer, int(starts[-1]), size)

    @property
    def has_peers(self) -> bool:
        return bool(self._receives or self._sent)

    def send_sums(self) -> None:
        """Add what other hosts have summed for this one's points. Zeros, as most are, stay home."""
        self._sums[self._buffer.start :] = 0
        add_copies(self._buffer)
        outgoing: dict[int, tuple[Array, Array]] = {}
        for other, span in self._receives.items():
            nonzero = np.flatnonzero(self._sums[span] != 0)
            outgoing[other] = nonzero.astype(np.int32), self._sums[span].take(nonzero)
        for other, (which, sums) in self._host.swap(outgoing, self._sent).items():
            self._sums[self._sent[other].take(which)] += sums

    def send_values(self) -> None:
        """Fill in the copies of other hosts' points."""
        outgoing = {other: self._values.take(places) for other, places in self._sent.items()}
        for other, values in self._host.swap(outgoing, self._receives).items():
            self._values[self._receives[other]] = values
        fill_copies(self._buffer)


def _sent(exchange: Exchange, starts: Int64) -> dict[int, Int64]:
    """The places of the columns that each other host refers to."""
    sent = {other: np.empty(size, np.int64) for other, size in exchange.sends.items()}
    for block in exchange.host.blocks:
        for other, send_list in exchange.send_lists[block].items():
            sent[other][send_list.span] = starts[block] + send_list.points
    sent.pop(exchange.host.index, None)
    return sent
