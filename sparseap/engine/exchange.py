"""The one way in which blocks talk to each other.

`reduce` takes what each block's row pass found for its columns to the blocks that own them.
`spread` takes a value per point from its owner to every block that refers to it. Both send only
the columns that cross a boundary, and both finish inside the task that takes their value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Array, Int32
from sparseap.engine.scheduler import Lazy, PerBlock, Scheduler, inline
from sparseap.kernels import buffers
from sparseap.partition.plan import Halo


class _Links(NamedTuple):
    halo: Halo
    requests: dict[int, Int32]
    """For each block that refers to points of this one, which points."""


class Exchange:
    def __init__(self, scheduler: Scheduler, halos: PerBlock[Halo]) -> None:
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

    def reduce(self, values: PerBlock[Array], reducer: np.ufunc) -> PerBlock[Array]:
        """From a value for each of a block's columns to their combination for each point.

        `reducer` must not care about order, as with a sum of integers or a maximum.
        """
        shares, links = self._send(_share, values, self._owners), self._links
        return PerBlock(
            inline(
                _combine, links[owner], reducer, values[owner], *(shares[u][owner] for u in users)
            )
            for owner, users in enumerate(self._users)
        )

    def _send(
        self,
        part: Callable[[_Links, Array, int], Array],
        values: PerBlock[Array],
        to: list[list[int]],
    ) -> list[dict[int, Lazy[Array]]]:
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


def _combine(links: _Links, reducer: np.ufunc, own: Array, *shares: Array) -> Array:
    if not shares:
        return own[: links.halo.n_own]
    combined = buffers.concatenate([own[: links.halo.n_own]])
    for points, share in zip(links.requests.values(), shares, strict=True):
        combined[points] = reducer(combined.take(points, axis=0), share)
    return combined
