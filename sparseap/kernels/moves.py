"""Add and drop moves: making one point an exemplar, or ceasing to.

Each exemplar pays its own cost. Every other point pays for its best edge to an exemplar, unless
being an exemplar would be cheaper. Then it pays that, and is an uncovered point: adding it changes
no cost, so covering it is just one more add. Where K is fixed, an uncovered
point pays a penalty instead.

Costs are rounded to fixed point one by one and then summed as integers. So a gain is the same
however the rows are split, and a run of moves that each gain must end.
"""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Int32, Int64, Int64Matrix
from sparseap.kernels.hashing import uniform
from sparseap.kernels.jit import allocating, kernel, subkernel
from sparseap.kernels.rows import AHEAD, Costs, Rows, cost, fetch_row

TIE = 1e-9
"""Added to the cost of every exemplar, so that of two equally good clusterings the smaller wins."""


class TwoBest(NamedTuple):
    """Each point's two cheapest exemplars other than itself: -1 where staying alone is cheaper."""

    first: Int32
    second: Int32
    first_cost: Int64
    second_cost: Int64


@subkernel
def own_cost(as_exemplar: float, resolution: float) -> int:
    return round(as_exemplar * resolution) + 1 + int(TIE * resolution)


def own_costs(as_exemplar: Float64, resolution: float) -> Int64:
    return np.rint(as_exemplar * resolution).astype(np.int64) + (1 + int(TIE * resolution))


@subkernel
def edge_cost(similarity: float, best: float, scale: float, resolution: float) -> int:
    """Capped where it exceeds the cost of every exemplar, to stay within 64 bits."""
    return round(min(cost(similarity, best, scale) * resolution, 2.0**62))


def tally(rows: Rows, costs: Costs, exemplar: Bool) -> tuple[TwoBest, Int64]:
    """The sums are (columns, 2): what these rows gain if one is added or dropped, and a count.

    For an add, that is of the uncovered points that it would cover, the added point included.
    """
    n = len(costs.fixed)
    two_best = TwoBest(*np.full((2, n), -1, np.int32), *np.zeros((2, n), np.int64))
    sums = np.zeros((len(exemplar), 2), np.int64)
    _tally(rows, costs, exemplar, two_best, sums)
    return two_best, sums


@kernel
def _tally(rows: Rows, costs: Costs, exemplar: Bool, two_best: TwoBest, sums: Int64Matrix) -> None:
    indptr, columns, values = rows
    as_exemplar, as_uncovered, fixed, _, _, scale, resolution, _ = costs
    first, second, first_cost, second_cost = two_best
    for i in range(len(fixed)):
        if fixed[i]:
            continue
        fetch_row(indptr, columns, values, i + AHEAD)
        best = values[indptr[i]]
        first_cost[i] = second_cost[i] = own_cost(as_uncovered[i], resolution)
        for e in range(indptr[i], indptr[i + 1]):
            if exemplar[columns[e]]:
                price = edge_cost(values[e], best, scale, resolution)
                if price >= second_cost[i]:
                    break
                if first[i] >= 0:
                    second[i] = columns[e]
                    second_cost[i] = price
                    break
                first[i] = columns[e]
                first_cost[i] = price

        paid = first_cost[i]
        saving = own_cost(as_exemplar[i], resolution) - paid
        if exemplar[i]:
            sums[i, 0] += saving
            continue
        uncovered = first[i] < 0
        sums[i, 0] -= saving
        sums[i, 1] += uncovered
        if not uncovered:
            sums[first[i], 0] -= second_cost[i] - paid
        for e in range(indptr[i], indptr[i + 1]):
            gain = paid - edge_cost(values[e], best, scale, resolution)
            if gain <= 0:
                break
            sums[columns[e], 0] += gain
            sums[columns[e], 1] += uncovered


def priorities(gain: Int64, wanted: Bool, rank: Int32, seed: int, precision: int) -> Int64:
    """A priority for each wanted move, and 0 for the rest. No two are equal.

    Gains that agree in their first `precision` bits are ordered at random.
    """
    which = np.flatnonzero(wanted)
    leading = (gain[which] + 1).astype(np.float32).view(np.int32) >> 24 - precision
    # An odd multiplier and an exclusive or are one to one on 32 bits.
    salt = int(uniform(seed, 0, 0) * 2**31)
    lot = (rank[which].astype(np.int64) ^ salt) * 0x9E3779B1 & 0xFFFFFFFF
    result = np.zeros(len(gain), np.int64)
    result[which] = leading.astype(np.int64) << 32 | lot
    return result


@kernel
def find_conflicts(
    rows: Rows, costs: Costs, exemplar: Bool, two_best: TwoBest, priority: Int64, has_conflict: Bool
) -> None:
    """Mark the moves that must wait: each row lets through only the highest that affects it.

    Moves with no conflict touch no common row, so together they gain at least what each was
    promised. The highest priority of all never waits.
    """
    indptr, columns, values = rows
    as_exemplar = costs.as_exemplar
    fixed = costs.fixed
    scale = costs.scale
    resolution = costs.resolution
    first, second, first_cost, _ = two_best
    for i in range(len(as_exemplar)):
        if fixed[i] or (exemplar[i] and not priority[i]):
            continue
        fetch_row(indptr, columns, values, i + AHEAD)
        leader = i
        if first[i] >= 0 and priority[first[i]]:
            leader = _contest(leader, first[i], priority, has_conflict)
            if second[i] >= 0 and not exemplar[i]:
                leader = _contest(leader, second[i], priority, has_conflict)
        if exemplar[i]:
            continue
        for e in range(indptr[i], indptr[i + 1]):
            if columns[e] == first[i]:
                break
            if priority[columns[e]]:
                if edge_cost(values[e], values[indptr[i]], scale, resolution) >= first_cost[i]:
                    break
                leader = _contest(leader, columns[e], priority, has_conflict)


@kernel
def tally_contested(
    rows: Rows, costs: Costs, exemplar: Bool, two_best: TwoBest, priority: Int64, sums: Int64
) -> None:
    """For adds: each row counts only for the highest priority that affects it.

    `sums` is (columns, 2): the gain that an add so loses, and whether it loses its own row. Adds
    that keep their own rows together gain at least what is left to each.
    """
    indptr, columns, values = rows
    for i in range(len(costs.fixed)):
        if costs.fixed[i] or exemplar[i]:
            continue
        leader = i
        leading_gain = 0
        for e in range(indptr[i], indptr[i + 1]):
            price = edge_cost(values[e], values[indptr[i]], costs.scale, costs.resolution)
            gain = two_best.first_cost[i] - price
            if gain <= 0:
                break
            if priority[columns[e]] > priority[leader]:
                sums[leader, 0] += leading_gain
                leader = columns[e]
                leading_gain = gain
            else:
                sums[columns[e], 0] += gain
        sums[i, 1] += leader != i


@subkernel
def _contest(leader: int, rival: int, priority: Int64, has_conflict: Bool) -> int:
    winner, loser = (leader, rival) if priority[leader] >= priority[rival] else (rival, leader)
    has_conflict[loser] = True
    return winner


def tally_within(rows: Rows, costs: Costs, cluster: Int32) -> Int64:
    """(columns, 2): the cost of these rows if a column served its own cluster, and their number.

    `cluster` names the cluster of every column, or is -1 where that is not wanted.
    """
    # Clusters that share a bucket count as one, which only makes some rows be read further.
    bucket = cluster % np.int32(min(2 * len(cluster) + 1, 2**31 - 1))
    mates = np.bincount(bucket)[bucket[: len(costs.fixed)]] - 1
    sums = np.zeros((len(cluster), 2), np.int64)
    _tally_within(rows, costs, cluster, mates, sums)
    return sums


@kernel
def _tally_within(
    rows: Rows, costs: Costs, cluster: Int32, mates: Int64, sums: Int64Matrix
) -> None:
    """A point's `mates` are near, so most of a long row goes unread."""
    indptr, columns, values = rows
    as_exemplar, as_uncovered, _, _, _, scale, resolution, _ = costs
    for i in range(len(mates)):
        mine = cluster[i]
        if mine < 0:
            continue
        fetch_row(indptr, columns, values, i + AHEAD)
        most = own_cost(as_uncovered[i], resolution)
        best = values[indptr[i]]
        sums[i, 0] += own_cost(as_exemplar[i], resolution)
        sums[i, 1] += 1
        unseen = mates[i]
        for e in range(indptr[i], indptr[i + 1]):
            if not unseen:
                break
            if cluster[columns[e]] == mine:
                unseen -= 1
                price = edge_cost(values[e], best, scale, resolution)
                sums[columns[e], 0] += price if price < most else most
                sums[columns[e], 1] += 1


# The Lagrangian bound, in costs. For any prices v, no clustering costs less than
#
#     sum of v(i) - sum over k of max(0, surplus(k))
#     surplus(k) = v(k) - as_exemplar(k) + sum over i != k of max(0, v(i) - cost(i,k))
#
# Good prices are half of a saddle point, whose other half says how far each candidate is open. A
# row pass moves each price to where its offers add up to one exemplar, and a column reduction opens
# the candidates with a surplus (Hamedani & Aybat 2021). Steps are per point (Pock & Chambolle
# 2011).


class Prices(NamedTuple):
    """All in fixed point."""

    price: Int64
    n_offers: Int32
    """The edges that cost no more than the price, and the point itself."""
    sums: Int64
    """(columns, 2) these rows' share of the surplus, and the weight of those that offer."""


@allocating
def reprice(
    rows: Rows, costs: Costs, old_price: Int64, weight: Int64, old_offers: Int32, opening: Float64
) -> Prices:
    """`weight` is how far a price may move in one step, shared out over the row's offers."""
    indptr, columns, values = rows
    as_exemplar = costs.as_exemplar
    as_uncovered = costs.as_uncovered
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
        price[i] = round(min(v, as_uncovered[i] * resolution))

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
