"""Arrays in id order, of which each host holds a share.

Halos reach only the points that a block has edges to. With these, a stage can read and write any.
All hosts must make the same calls in the same order, each with its own indices.
"""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sparseap.arrays import Array, Int32, Int64, components_of, count, looked_up
from sparseap.kernels.hashing import number_keys
from sparseap.kernels.sorting import group_order
from sparseap.runtime.host import Host


class Sharded:
    """Of H hosts, host h has the entries h, h + H, h + 2H and so on, as its `share`."""

    def __init__(self, host: Host, share: Array) -> None:
        self.host = host
        self.share = host.pager.keep(share)
        host.pager.page_out()

    @staticmethod
    def zeros(host: Host, size: int, dtype: DTypeLike) -> "Sharded":
        """All shares are equally long, so a few entries may lie beyond the `size`."""
        return Sharded(host, np.zeros(-(-size // len(host.hosts)), dtype))

    def like(self, share: Array) -> "Sharded":
        return Sharded(self.host, share)

    def indices(self, within: Array) -> Int64:
        """In the whole, of entries of this host's share."""
        return within.astype(np.int64) * len(self.host.hosts) + self.host.index

    def numbered(self) -> "Sharded":
        """For the entries that are marked: their indices in an array that has only those."""
        number = np.zeros(len(self.share), np.int32)
        number[self.share] = self.indices(np.arange(count(self.share)))
        return self.like(number)

    def __getitem__(self, index: Array) -> Array:
        if len(self.host.hosts) == 1:
            return looked_up(self.share, index)
        asked, shares = _to_holders(self.host, index)
        answers = {other: looked_up(self.share, x) for other, (x,) in asked.items()}
        found = np.empty(len(index), self.share.dtype)
        for other, answer in self.host.swap(answers, answers.keys()).items():
            found[shares[other]] = answer
        return found

    def __setitem__(self, index: Array, values: Any) -> None:
        within, values = to_holders(self.host, index, np.broadcast_to(values, index.shape))
        self.share[within] = values

    def combine(self, reducer: np.ufunc, index: Array, values: Array) -> None:
        """As `reducer.at`. It must not care about order."""
        within, values = to_holders(self.host, index, values)
        reducer.at(self.share, within, values.astype(self.share.dtype, copy=False))


def to_holders(host: Host, index: Array, *values: Array) -> list[Array]:
    """Send entries to the hosts that hold their `index`. There it is one within the share."""
    if len(host.hosts) == 1:
        return [index, *values]
    arrived = _to_holders(host, index, *values)[0].values()
    return [np.concatenate(parts) for parts in zip(*arrived, strict=True)]


def _to_holders(
    host: Host, index: Array, *values: Array
) -> tuple[dict[int, list[Array]], list[Int64]]:
    """What came from each host, and which entries went to each."""
    within, holder = np.divmod(index, len(host.hosts))
    starts, order = group_order(holder.astype(np.int32), len(host.hosts))
    shares = np.split(order, starts[1:-1])
    outgoing = {
        other: [x.take(some, axis=0) for x in (within, *values)]
        for other, some in enumerate(shares)
    }
    return host.swap(outgoing, outgoing.keys()), shares


def connected_components(host: Host, size: int, one: Int32, other: Int32) -> Sharded:
    """For each vertex that has an edge: the lowest of its component. Each host brings some edges.

    Hosts find the components of their own, and then pass labels on through the vertices that they
    have in common, until none falls any more.
    """
    ends = np.concatenate([one, other])
    number, firsts = number_keys(ends.astype(np.int64))
    vertices = ends[firsts]
    component = components_of(len(vertices), number[: len(one)], number[len(one) :])

    lowest = Sharded.zeros(host, size, np.int32)
    lowest.share[:] = size
    known = vertices
    while True:
        label = np.full(component.max(initial=0) + 1, size, np.int32)
        np.minimum.at(label, component, known)
        lowest.combine(np.minimum, vertices, label[component])
        known = lowest[vertices]
        if not host.total(np.any(known != label[component])):
            return lowest
