"""The exchange for loops that repeat it many times: in place, and from inside kernels.

All columns of a host lie in one array, block after block. Behind them is a mailbox, with a place
for each point of another host that is on the border. A column of a halo is a *copy*. Its
*original* is the owner's column if that is on this host, and otherwise the place in the mailbox.
"""

import numpy as np

from sparseap.arrays import Array, Int64
from sparseap.kernels.links import Links, add_copies, fill_copies
from sparseap.kernels.sorting import group_order
from sparseap.runtime.exchange import Exchange
from sparseap.runtime.per_block import State


class SharedColumns:
    """Integer sums flow to the owners of columns, and float32 values flow back."""

    def __init__(self, exchange: Exchange) -> None:
        self._host = host = exchange.host
        points = np.diff(exchange.boundaries)
        widths = np.zeros_like(points)
        for block in host.blocks:
            widths[block] = points[block] + len(exchange.places[block])
        starts = np.append(0, np.cumsum(widths))

        # Each point on the border has an original, and belongs to a block or to the mailbox.
        owner = exchange.block_of(exchange.border)
        original = starts[owner] + exchange.border - exchange.boundaries[owner]
        mailbox = len(points)
        size = int(starts[-1])
        self._borrowed = {}
        for other, places in exchange.borrowed.items():
            if other != host.index:
                self._borrowed[other] = slice(size, size + len(places))
                original[places] = np.arange(size, size + len(places))
                owner[places] = mailbox
                size += len(places)
        self._lent = _lent(exchange, starts)

        places = np.concatenate([exchange.places[block] for block in host.blocks])
        copies = np.concatenate(
            [np.arange(starts[b] + points[b], starts[b + 1]) for b in host.blocks]
        )
        cuts, order = group_order(owner.astype(np.int32)[places], mailbox + 1)
        self._sums = host.pager.keep(np.zeros(size, np.int64))
        self._values = host.pager.keep(np.zeros(size, np.float32))

        def links_of(group: int, start: int, stop: int) -> Links:
            mine = order[cuts[group] : cuts[group + 1]]
            links = Links(
                self._sums, self._values, start, stop, original[places[mine]], copies[mine]
            )
            return host.pager.keep(links)

        self.links = State({b: links_of(b, *map(int, starts[b : b + 2])) for b in host.blocks})
        self._mailbox = links_of(mailbox, int(starts[-1]), size)

    @property
    def has_peers(self) -> bool:
        return bool(self._borrowed or self._lent)

    def send_sums(self) -> None:
        """Add what other hosts have summed for this one's points. Zeros, as most are, stay home."""
        self._sums[self._mailbox.start :] = 0
        add_copies(self._mailbox)
        outgoing: dict[int, tuple[Array, Array]] = {}
        for other, span in self._borrowed.items():
            nonzero = np.flatnonzero(self._sums[span] != 0)
            outgoing[other] = nonzero.astype(np.int32), self._sums[span].take(nonzero)
        for other, (which, sums) in self._host.swap(outgoing, self._lent).items():
            self._sums[self._lent[other].take(which)] += sums

    def send_values(self) -> None:
        """Fill in the copies of other hosts' points."""
        outgoing = {other: self._values.take(places) for other, places in self._lent.items()}
        for other, values in self._host.swap(outgoing, self._borrowed).items():
            self._values[self._borrowed[other]] = values
        fill_copies(self._mailbox)


def _lent(exchange: Exchange, starts: Int64) -> dict[int, Int64]:
    """The places of the columns that each other host refers to."""
    lent = {other: np.empty(size, np.int64) for other, size in exchange.borrowers.items()}
    for block in exchange.host.blocks:
        for other, loan in exchange.loans[block].items():
            lent[other][loan.span] = starts[block] + loan.points
    lent.pop(exchange.host.index, None)
    return lent
