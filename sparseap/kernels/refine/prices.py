"""The Lagrangian bound, in costs. For any prices v, no clustering costs less than

    sum of v(i) - sum over k of max(0, surplus(k))
    surplus(k) = v(k) - as_exemplar(k) + sum over i != k of max(0, v(i) - cost(i,k))

Good prices are half of a saddle point, whose other half says how far each candidate is open. A row
pass moves each price to where its offers add up to one exemplar, and a column reduction opens the
candidates with a surplus (Hamedani & Aybat 2021). Steps are per point (Pock & Chambolle 2011).
"""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Float64, Int32, Int64
from sparseap.kernels.costs import Costs
from sparseap.kernels.jit import kernel
from sparseap.kernels.refine.moves import edge_cost, own_cost
from sparseap.kernels.rows import Rows


class Prices(NamedTuple):
    """All in fixed point."""

    price: Int64
    n_offers: Int32
    """The edges that cost no more than the price, and the point itself."""
    sums: Int64
    """(columns, 2) these rows' share of the surplus, and the weight of those that offer."""


@kernel
def reprice(
    rows: Rows, costs: Costs, old_price: Int64, weight: Int64, old_offers: Int32, opening: Float64
) -> Prices:
    """`weight` is how far a price may move in one step, shared out over the row's offers."""
    indptr, columns, values = rows
    as_exemplar = costs.as_exemplar
    as_orphan = costs.as_orphan
    fixed = costs.fixed
    scale = costs.scale
    resolution = costs.resolution
    price = np.zeros_like(old_price)
    n_offers = np.ones_like(old_offers)
    sums = np.zeros((len(opening), 2), np.int64)
    for i in range(len(price)):
        if fixed[i]:
            continue
        start = indptr[i]
        stop = indptr[i + 1]
        step = weight[i] / old_offers[i]
        unserved = 1.0 - opening[i]
        v = old_price[i] + step * unserved
        for e in range(start, stop):
            if opening[columns[e]] > 0:
                c = edge_cost(values[e], values[start], scale, resolution)
                if c >= v:
                    break
                unserved -= opening[columns[e]]
                v = max(c, old_price[i] + step * unserved)
        price[i] = round(min(v, as_orphan[i] * resolution))

        sums[i, 0] += price[i] - own_cost(as_exemplar[i], resolution)
        sums[i, 1] += weight[i]
        for e in range(start, stop):
            offer = price[i] - edge_cost(values[e], values[start], scale, resolution)
            if offer < 0:
                break
            sums[columns[e], 0] += offer
            sums[columns[e], 1] += weight[i]
            n_offers[i] += 1
    return Prices(price, n_offers, sums)
