"""How many clusters a sample has at each preference, from dropping its exemplars one after another.

All is measured down from the highest similarity. The *loss* of an edge is how far it lies below
that, and the *depth* of a preference likewise. So an exemplar pays if it saves its cluster more
loss than that depth, which makes the depth its price.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparseap.arrays import Float64, Int64
from sparseap.engine.preference import FARTHEST
from sparseap.engine.samples import Sample
from sparseap.kernels.drops import KEEP_ALL, Members, Room, drop_or_swap, join_all, take_losses
from sparseap.kernels.rows import Rows, extremes, filtered, weighted

_MOST_DROPPED = 10
_RISE = 1.3
"""At a time, one exemplar in so many goes at most. None goes that is worth that much more than the
last, which could skip a plateau."""

_LEAST_PRICE = 1e-30


@dataclass(frozen=True, kw_only=True)
class Curve:
    """Of one sample. Step j goes from depth j to depth j + 1, and the last one has no end."""

    top: float
    """The highest similarity."""

    depths: Float64
    found: Int64
    """The clusters of the sample at each step."""

    clusters: Float64
    share: Float64
    """What that comes to in the whole graph: as a number, and as a share of the points."""

    size: int
    trusted: tuple[int, int]
    """The sample's number of points, and its `trusted`."""

    last_loss: float
    """Of all points together, at the last step."""

    usual_loss: float
    """The median of the edges."""

    def step_at(self, depth: Any) -> Any:
        return np.searchsorted(self.depths[1:], depth, "right")


def trace(sample: Sample, lowest: float = -np.inf) -> Curve:
    """Only the clusterings that are the best of all at some preference are on the curve."""
    top, unit, rows = _losses(sample, lowest)
    hull: list[tuple[int, float, float]] = []
    for found, loss, clusters in _drop_all(rows, sample.shares):
        while hull and (
            loss <= hull[-1][1]
            or (len(hull) > 1 and _slope(hull[-1], (found, loss)) <= _slope(hull[-2], hull[-1]))
        ):
            hull.pop()
        hull.append((found, loss, clusters))
    # Below the least loss, a depth is too small to tell anything.
    least = rows.values.min(initial=1, where=rows.values > 0)
    slopes = list(itertools.starmap(_slope, itertools.pairwise(hull)))
    depths = unit * np.array([min([least, *slopes]), *slopes], float)
    counts, losses, estimates = map(np.array, zip(*hull, strict=True))
    estimates = np.minimum.accumulate(estimates)
    return Curve(
        top=top,
        depths=depths,
        found=counts,
        clusters=estimates,
        share=estimates / sample.shares.sum(),
        size=len(sample.shares),
        trusted=sample.trusted,
        last_loss=unit * losses[-1],
        usual_loss=unit,
    )


def _slope(finer: tuple[Any, ...], coarser: tuple[Any, ...]) -> float:
    """The depth at which both are equally good."""
    return float((coarser[1] - finer[1]) / (finer[0] - coarser[0]))


def _losses(sample: Sample, lowest: float) -> tuple[float, float, Rows]:
    """The highest similarity, a unit, and how many of those each edge lies below it."""
    rows = sample.rows
    if (sample.factors != 1).any():
        rows = weighted(rows, sample.factors, sample.offsets)
    best, worst = extremes(rows)
    top = float(best.max()) if len(rows.values) else 0.0
    with np.errstate(over="ignore"):
        some = top - np.append(rows.values[:: 1 + len(rows.values) // 1000], worst).astype(float)
        some = some[(some > 0) & (some < np.inf)]
        unit = min(float(np.median(some)) if len(some) else abs(top) or 1.0, FARTHEST)
    losses = np.empty(len(rows.values), np.float32)
    take_losses(rows, top, unit, sample.thinning, losses)
    rows = rows._replace(values=losses)
    return top, unit, filtered(rows, sample.rows.values >= lowest) if lowest > -np.inf else rows


def _drop_all(rows: Rows, shares: Float64) -> Iterator[tuple[int, float, float]]:
    """Ever fewer exemplars, each time with the total loss and the clusters of the whole graph."""
    n = len(shares)
    members = Members(np.ones(n, bool), np.arange(n), np.arange(n), np.zeros(n))
    room = Room(np.zeros(n, np.int64), np.zeros(n), np.zeros(n, np.int64))
    worth = np.zeros(n)
    price, before = _LEAST_PRICE, n + 1
    join_all(rows, members)
    while price < np.inf:
        drop_or_swap(rows, members, KEEP_ALL, worth, room)
        join_all(rows, members)
        worths = np.sort(worth[members.is_exemplar])
        price = _RISE * max(price, worths[0])
        if len(worths) < before:
            sizes = np.bincount(members.exemplar)[members.exemplar]
            yield len(worths), members.loss.sum(), (shares / sizes).sum()
            price = min(price, max(worths[len(worths) // _MOST_DROPPED], _LEAST_PRICE))
        before = len(worths)
        drop_or_swap(rows, members, price, worth, room)
