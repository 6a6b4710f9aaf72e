"""How blocks talk to each other: through their halos, with one message for each pair of hosts.

A host's *border* is the union of its blocks' halos. However many of its blocks refer to a point,
the value of that point crosses the network once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Array, Int32, Int64
from sparseap.runtime.host import Host
from sparseap.runtime.per_block import PerBlock, State, View

Reducer = Callable[[Array, Array], Array]


class Loan(NamedTuple):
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
        owners = np.array(host.seating)[self.block_of(self.border)]
        wanted = {other: np.flatnonzero(owners == other) for other in everyone}
        self.borrowed = {other: places for other, places in wanted.items() if len(places)}
        """The places on the border that each host owns, this one included."""

        requests = host.swap({other: self.border[wanted[other]] for other in everyone}, everyone)
        self.borrowers = {other: len(asked) for other, asked in requests.items() if len(asked)}
        """The hosts that refer to points of this one, and to how many."""
        self.loans = State({block: self._loans_of(block, requests) for block in host.blocks})

    def block_of(self, positions: Int32) -> Int64:
        return np.searchsorted(self.boundaries[1:], positions, side="right")

    def spread(self, values: PerBlock[Array]) -> PerBlock[Array]:
        """From a value for each of a block's points to one for each of its columns."""
        values = self.host.map(np.asarray, values)
        model = values[self.host.blocks[0]]
        outgoing = {other: _like(model, size) for other, size in self.borrowers.items()}
        self.host.map(_lend, values, self.loans, outgoing)
        border = _like(model, len(self.border))
        for other, arrived in self.host.swap(outgoing, self.borrowed).items():
            border[self.borrowed[other]] = arrived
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
        outgoing = {other: border.take(places, axis=0) for other, places in self.borrowed.items()}
        arrived = self.host.swap(outgoing, self.borrowers)
        return View(_combined, reducer, values, self.places, self.loans, arrived)

    def _loans_of(self, block: int, requests: dict[int, Int32]) -> dict[int, Loan]:
        ends = self.boundaries[block : block + 2].astype(np.int32)
        loans = {}
        for other, positions in requests.items():
            start, stop = np.searchsorted(positions, ends)
            if start < stop:
                loans[other] = Loan(positions[start:stop] - ends[0], slice(start, stop))
        return loans


def _places_in(border: Int32, halo: Int32) -> Int32:
    return np.searchsorted(border, halo).astype(np.int32)


def _like(model: Array, length: int) -> Array:
    return np.empty((length, *model.shape[1:]), model.dtype)


def _lend(values: Array, loans: dict[int, Loan], outgoing: dict[int, Array]) -> None:
    for other, loan in loans.items():
        outgoing[other][loan.span] = values.take(loan.points, axis=0)


def _with_halo(own: Array, border: Array, places: Int32) -> Array:
    return np.concatenate([own, border.take(places, axis=0)]) if len(places) else own


def _combined(
    reducer: Reducer, values: Array, halo: Int32, loans: dict[int, Loan], arrived: dict[int, Array]
) -> Array:
    own = values[: len(values) - len(halo)]
    if not loans:
        return own
    own = own.copy()
    for other, (points, span) in loans.items():
        own[points] = reducer(own.take(points, axis=0), arrived[other][span])
    return own
