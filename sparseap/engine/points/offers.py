"""What each point would be worth as an exemplar, summed over pairs that are never stored.

A point with a *price* offers each candidate that price less their weighted distance, if anything
is left.
"""

import math
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Float64, Int32, Int64, count
from sparseap.engine.points.cloud import Cloud
from sparseap.io.features import Features, stacked
from sparseap.options import Metric
from sparseap.runtime.per_block import PerBlock, View
from sparseap.similarity.points import metrics
from sparseap.similarity.points.nearest import pairs_within

_BATCH_BYTES = 1 << 24
"""The points that make offers go to all hosts in batches of about this size."""


class _Bidders(NamedTuple):
    places: Features
    position: Int32
    price: Float64
    weight: Float64


def offers(cloud: Cloud, prices: PerBlock[Float64]) -> PerBlock[Float64]:
    """Within a stage. Offers are rounded up to whole steps, so they add up alike in any order.

    A point of weight 0 must have no price above 0.
    """
    blocks = cloud.blocks
    n = cloud.store.n_points
    step = max(*blocks.collect(np.max, prices), 1e-280) * n / 2**61
    n_bidders = sum(blocks.collect(count, View(np.greater, prices, 0)))
    n_batches = math.ceil(cloud.store.feature_bytes * n_bidders / n / _BATCH_BYTES)
    own = View(_Bidders, cloud.places, cloud.positions, prices, blocks.weights)
    totals = blocks.map(np.zeros_like, cloud.positions, np.int64)
    for batch in range(n_batches):
        shares = blocks.collect(_batch, own, batch, n_batches)
        bidders = _Bidders._make(map(stacked, zip(*shares, strict=True)))
        blocks.map(_add_offers, totals, own, bidders, cloud.metric, step)
    return View(np.multiply, totals, step)


def _batch(points: _Bidders, batch: int, n_batches: int) -> _Bidders:
    taken = (points.price > 0) & (points.position % n_batches == batch)
    return _Bidders._make(each[taken] for each in points)


def _add_offers(
    totals: Int64, own: _Bidders, bidders: _Bidders, metric: Metric, step: float
) -> None:
    limits = metrics.gaps_at(bidders.price / bidders.weight, metric)
    for rows, columns in pairs_within(bidders.places, limits, own.places, metric):
        gaps = metrics.gaps(bidders.places, rows, own.places, columns, metric)
        similarities = bidders.weight[rows] * metrics.similarities(gaps, metric)
        offered = np.maximum(bidders.price[rows] + similarities, 0)
        offered[bidders.position[rows] == own.position[columns]] = 0
        np.add.at(totals, columns, np.ceil(offered / step).astype(np.int64))
