"""The one way in which blocks talk to each other.

`reduce` takes what each block's row pass found for its columns to the blocks that own them, and
`reduce_keyed` does so for values that belong to a column and a key.
`spread` takes a value per point from its owner to every block that refers to it. All send only
the columns that cross a boundary, and all finish inside the task that takes their value.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from sparseap.arrays import Array, Int32, Int64
from sparseap.kernels import buffers
from sparseap.kernels.keyed import Keyed, merge
from sparseap.partition.halo import Halo
from sparseap.runtime.base import Lazy, PerBlock, Runtime, inline

T = TypeVar("T")
Reducer = Callable[[Array, Array], Array]


class _Links(NamedTuple):
    halo: Halo
    requests: dict[int, Int32]
    """For each block that refers to points of this one, which points."""


class Exchange:
    def __init__(self, scheduler: Runtime, halos: PerBlock[Halo]) -> None:
        self._scheduler = scheduler
        self._owners = scheduler.collect(Halo.owners, halos)
        self._users: list[list[int]] = [[] for _ in halos]
        for user, owners in enumerate(self._owners):
            for owner in owners:
                self._users[owner].append(user)
        requests = [
            scheduler.send(Halo.request, halos[user], home=user, to=owners)
            for user, owners in enumerate(self._owners)
        ]
        self._links = [
            scheduler.task(
                _link, halos[owner], users, *(requests[u][owner] for u in users), home=owner
            )
            for owner, users in enumerate(self._users)
        ]

    def spread(self, values: PerBlock[Array]) -> PerBlock[Array]:
        """From a value for each of a block's points to one for each of its columns."""
        lent = self._send(_lend, values, self._users)
        return PerBlock(
            inline(_join, values[user], *(lent[owner][user] for owner in owners))
            for user, owners in enumerate(self._owners)
        )

    def reduce(self, values: PerBlock[Array], reducer: Reducer) -> PerBlock[Array]:
        """From a value for each of a block's columns to their combination for each point.

        `reducer` must not care about order, as with a sum of integers or a maximum.
        """
        return self._to_owners(_share, values, functools.partial(_combine, reducer))

    def total(self, values: PerBlock[Array], reducer: Reducer) -> PerBlock[Array]:
        """`reduce`, then `spread`."""
        return self.spread(self._scheduler.map(np.asarray, self.reduce(values, reducer)))

    def reduce_keyed(self, values: PerBlock[Keyed], n_keys: int) -> PerBlock[Keyed]:
        """The same for each pair of a column and a key. Both ends are sorted by column."""
        return self._to_owners(_share_keyed, values, functools.partial(_combine_keyed, n_keys))

    def wire(self) -> tuple[Int64, list[tuple[Int64, Int64]]]:
        """For blocks that share memory, and put their columns one after another in an array.

        Returns where each block starts there and, for each, the places of its points that other
        blocks refer to, beside the places of those blocks' copies.
        """
        links = self._scheduler.gather(self._links)
        starts = np.cumsum([0, *(each.halo.starts[-1] for each in links)])
        wires = []
        for owner, (_, requests) in enumerate(links):
            copies = (starts[user] + np.r_[links[user].halo.columns_of(owner)] for user in requests)
            none = np.empty(0, np.int64)
            originals = starts[owner] + np.concatenate([none, *requests.values()])
            wires.append((originals, np.concatenate([none, *copies])))
        return starts, wires

    def _to_owners(
        self, part: Callable[[_Links, T, int], T], values: PerBlock[T], combine: Callable[..., T]
    ) -> PerBlock[T]:
        shares = self._send(part, values, self._owners)
        return PerBlock(
            inline(combine, self._links[owner], values[owner], *(shares[u][owner] for u in users))
            for owner, users in enumerate(self._users)
        )

    def _send(
        self, part: Callable[[_Links, T, int], T], values: PerBlock[T], to: list[list[int]]
    ) -> list[dict[int, Lazy[T]]]:
        return [
            self._scheduler.send(part, self._links[block], values[block], home=block, to=receivers)
            for block, receivers in enumerate(to)
        ]


def _link(halo: Halo, users: list[int], *requests: Int32) -> _Links:
    return _Links(halo, dict(zip(users, requests, strict=True)))


def _lend(links: _Links, values: Array, user: int) -> Array:
    return values.take(links.requests[user], axis=0)


def _join(own: Array, *halo: Array) -> Array:
    return buffers.concatenate([own, *halo]) if halo else own


def _share(links: _Links, values: Array, owner: int) -> Array:
    return values[links.halo.columns_of(owner)]


def _combine(reducer: Reducer, links: _Links, own: Array, *shares: Array) -> Array:
    if not shares:
        return own[: links.halo.n_own]
    combined = buffers.copy(own[: links.halo.n_own])
    for points, share in zip(links.requests.values(), shares, strict=True):
        combined[points] = reducer(combined.take(points, axis=0), share)
    return combined


def _share_keyed(links: _Links, values: Keyed, owner: int) -> Keyed:
    return values.within(links.halo.columns_of(owner))


def _combine_keyed(n_keys: int, links: _Links, own: Keyed, *shares: Keyed) -> Keyed:
    own = own.within(slice(0, links.halo.n_own))
    arrived = [
        share._replace(column=points[share.column])
        for points, share in zip(links.requests.values(), shares, strict=True)
        if len(share.column)
    ]
    if not arrived:
        return own
    joined = Keyed._make(map(np.concatenate, zip(own, *arrived, strict=True)))
    return merge(joined, links.halo.n_own, n_keys)
