"""Dropping exemplars one after another, as the preference falls.

Here the values of the rows are *losses*: how far each similarity lies below the highest of all. So
they rise along a row, and an exemplar loses nothing. The members of each cluster are a linked list.
"""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float32, Float64, Int64
from sparseap.kernels.jit import kernel, subkernel
from sparseap.kernels.rows import Rows

KEEP_ALL = -1.0

_MOST_LOSS = 1e12
"""Fillers such as -1e300 would drown all other losses in a sum."""


class Members(NamedTuple):
    is_exemplar: Bool
    exemplar: Int64
    """Of each point."""
    following: Int64
    """The next point of its cluster, or -1. The list starts at the exemplar."""
    loss: Float64
    """Of each point, at its exemplar."""


class Room(NamedTuple):
    """To work on one cluster. It is zeroed."""

    cluster: Int64
    saved: Float64
    covered: Int64
    """What each member would save the others as their exemplar, and how many need it."""


@kernel
def take_losses(rows: Rows, top: float, unit: float, thinning: Float64, losses: Float32) -> None:
    """From similarities. Single precision hides the rounding that another unit would bring.

    A point of a thinned sample counts for many, though only one of them is spared its best edge by
    being an exemplar.
    """
    indptr, _, values = rows
    for i in range(len(thinning)):
        for e in range(indptr[i], indptr[i + 1]):
            best = np.float64(values[indptr[i]])
            losses[e] = min((top - best + thinning[i] * (best - values[e])) / unit, _MOST_LOSS)


@kernel
def join_all(rows: Rows, members: Members) -> None:
    """Each point takes its best exemplar."""
    for i in range(len(members.exemplar)):
        members.following[i] = -1
    for i in range(len(members.exemplar)):
        _join(rows, members, i)


@kernel
def drop_or_swap(rows: Rows, members: Members, price: float, worth: Float64, room: Room) -> None:
    """Let the best member of each cluster lead it, unless even that is worth at most the `price`.

    An exemplar's `worth` is what its cluster would lose without it. That is infinite if some point
    would be left uncovered. Unless the price is `KEEP_ALL`, only those are looked at that were
    worth no more than it before.
    """
    indptr, columns, losses = rows
    is_exemplar, exemplar, following, _ = members
    cluster, saved, covered = room
    for k in range(len(exemplar)):
        if not is_exemplar[k] or (price != KEEP_ALL and worth[k] > price):
            continue
        is_exemplar[k] = False
        i, size, n_uncovered = k, 0, 0
        while i >= 0:
            other = _best_edge(rows, is_exemplar, i)
            is_uncovered = other == indptr[i + 1]
            instead = 0.0 if is_uncovered else losses[other]
            n_uncovered += is_uncovered
            saved[i] += instead
            covered[i] += is_uncovered
            for e in range(indptr[i], other):
                if exemplar[columns[e]] == k:
                    saved[columns[e]] += instead - losses[e]
                    covered[columns[e]] += is_uncovered
            cluster[size] = i
            size += 1
            i = following[i]

        leader = k
        for i in cluster[:size]:
            if covered[i] == n_uncovered and saved[i] > saved[leader]:
                leader = i
        worth[leader] = np.inf if n_uncovered else saved[leader]
        is_exemplar[leader] = n_uncovered > 0 or saved[leader] > price
        for i in cluster[:size]:
            saved[i] = covered[i] = 0
        if not is_exemplar[k]:
            for i in cluster[:size]:
                following[i] = -1
            for i in cluster[:size]:
                _join(rows, members, i)


@subkernel
def _best_edge(rows: Rows, is_exemplar: Bool, i: int) -> int:
    indptr, columns, _ = rows
    e = indptr[i]
    while e < indptr[i + 1] and not is_exemplar[columns[e]]:
        e += 1
    return int(e)


@subkernel
def _join(rows: Rows, members: Members, i: int) -> None:
    is_exemplar, exemplar, following, loss = members
    if is_exemplar[i]:
        exemplar[i], loss[i] = i, 0.0
        return
    e = _best_edge(rows, is_exemplar, i)
    exemplar[i] = k = rows.columns[e]
    loss[i] = rows.values[e]
    following[i] = following[k]
    following[k] = i
