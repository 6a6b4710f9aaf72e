"""Two messages on every edge: sum-product, and either method with no singletons.

With max and + in place of their soft forms at a temperature, Dueck's (2009) equations 3.10, 3.19
and 3.20 are one rule. At a temperature of 0 it is max-sum.

    r(i,k) = s(i,k) - softmax over k' != k of s(i,k') + a(i,k')
    a(k,k) = S + H              a(i,k) = -softmax(-r(k,k) - S, H)

S, the support, sums softmax(0, r) over the column's other rows. H is 0, or with no singletons the
log of the chance that one of those rows joins: log(1 - exp(-S)).

Each message leaves one term out of a sum. No dominant term is ever subtracted in floating point:
rows and H keep theirs apart, and S is in fixed point, which also makes its order irrelevant.
"""

import math
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Int32, Int64
from sparseap.kernels.costs import LINEAR_LIMIT, cost
from sparseap.kernels.hashing import uniform
from sparseap.kernels.jit import kernel
from sparseap.kernels.lanes import NOISE
from sparseap.kernels.rows import Rows

NEVER = 1e200
"""Takes the place of infinity."""
LIMIT = 16 * LINEAR_LIMIT
"""Of an edge's responsibility: more than any finite cost."""
_WHOLE, _PART = 4.0, 2.0**31
"""A fixed-point number is two integers, in steps of 1/4 and of 2^-33. Neither sum can overflow."""
_NEGLIGIBLE = 40
"""exp(-40) is below the last bit of 1."""


class Rule(NamedTuple):
    temperature: float
    """In units of `scale`, as are all messages."""
    no_singletons: bool
    """Whether singletons are forbidden."""
    scale: float
    seed: int


class EdgeValues(NamedTuple):
    """A block's responsibilities, or its availabilities."""

    edges: Float64
    own: Float64
    """Between each point and itself."""


@kernel
def _log1p(x: float) -> float:
    """Most terms are small, and for them the series is as exact and far quicker."""
    return x * (1 - x * (1 / 2 - x * (1 / 3 - x / 4))) if x < 1e-4 else math.log1p(x)


@kernel
def softmax(x: float, y: float, temperature: float) -> float:
    high = max(x, y)
    apart = abs(x - y)
    if apart >= _NEGLIGIBLE * temperature:
        return high
    return high + temperature * _log1p(math.exp(-apart / temperature))


@kernel
def _weight(below: float, temperature: float) -> float:
    return math.exp(-below / temperature) if below < _NEGLIGIBLE * temperature else 0.0


@kernel
def row_scores(rows: Rows, i: int, preference: float, rank: Int32, rule: Rule, out: Float64) -> int:
    """Fill `out` with row i's similarities and then its preference. Returns the latter's place."""
    indptr, columns, values = rows
    first = indptr[i]
    degree = indptr[i + 1] - indptr[i]
    for e in range(degree):
        out[e] = -cost(values[first + e], values[first], rule.scale)
        if rule.temperature == 0:
            out[e] += NOISE * uniform(rule.seed, rank[i], rank[columns[first + e]])
    if degree == 0 or abs(preference) == np.inf:
        out[degree] = -NEVER if preference == -np.inf else NEVER
    else:
        out[degree] = min(-cost(preference, values[first], rule.scale), LIMIT / 4)
    return int(degree)


@kernel
def _others(offers: Float64, temperature: float) -> None:
    """Replace each offer by the softmax of the others."""
    leader = offers.argmax()
    second = -2 * NEVER
    first = offers[leader]
    offers[leader] = second
    second = offers.max()
    rest = 0.0
    for e in range(len(offers)):
        offers[e] = _weight(second - offers[e], temperature)
        rest += offers[e]
    share = _weight(first - second, temperature)
    for e in range(len(offers)):
        offers[e] = first + (temperature * _log1p((rest - offers[e]) * share) if share else 0)
    offers[leader] = second + temperature * math.log(max(rest, 1))


@kernel
def respond(
    rows: Rows,
    preference: Float64,
    rank: Int32,
    rule: Rule,
    r: EdgeValues,
    a: EdgeValues,
    keep: float,
) -> tuple[EdgeValues, Float64, Int64]:
    """New responsibilities, each edge's support, and these rows' support for each column."""
    indptr, columns, _ = rows
    new = EdgeValues(np.empty_like(r.edges), np.empty_like(r.own))
    shares = np.empty_like(r.edges)
    support = np.zeros((len(rank), 2), np.int64)
    s = np.empty(len(rank) + 1)
    offers = np.empty(len(rank) + 1)
    for i in range(len(preference)):
        first = indptr[i]
        degree = row_scores(rows, i, preference[i], rank, rule, s)
        for e in range(degree):
            offers[e] = s[e] + a.edges[first + e]
        offers[degree] = s[degree] + a.own[i]
        _others(offers[: degree + 1], rule.temperature)
        for e in range(first, first + degree):
            update = min(max(s[e - first] - offers[e - first], -LIMIT), LIMIT)
            new.edges[e] = keep * r.edges[e] + (1 - keep) * update
            shares[e] = softmax(0.0, new.edges[e], rule.temperature)
            whole, part = _fixed(shares[e])
            support[columns[e], 0] += whole
            support[columns[e], 1] += part
        update = min(max(s[degree] - offers[degree], -LIMIT), LIMIT)
        certain = abs(s[degree]) == NEVER
        new.own[i] = s[degree] if certain else keep * r.own[i] + (1 - keep) * update
    return new, shares, support


@kernel
def _fixed(value: float) -> tuple[int, int]:
    whole = int(value * _WHOLE)
    return whole, int((value * _WHOLE - whole) * _PART)


@kernel
def leaders(
    columns: Int32, r: Float64, shares: Float64, n_columns: int, temperature: float
) -> tuple[Float64, Float64]:
    """Each edge's eagerness, and the two highest of each column.

    That is the log of its support, which stays apart from 0 where the support itself does not.
    """
    eagerness = np.minimum(r, 0.0)
    top = np.full((n_columns, 2), -2 * LIMIT)
    for e, k in enumerate(columns):
        if temperature and shares[e]:
            eagerness[e] = temperature * math.log(shares[e] / temperature)
        top[k, 1] = max(top[k, 1], min(top[k, 0], eagerness[e]))
        top[k, 0] = max(top[k, 0], eagerness[e])
    return eagerness, top


@kernel
def followers(columns: Int32, eagerness: Float64, top: Float64, temperature: float) -> Int64:
    """Each column's support in units of its second highest. The highest counts as 1 too."""
    sums = np.zeros((len(top), 2), np.int64)
    for e, k in enumerate(columns):
        whole, part = _share(eagerness[e], top[k, 1], temperature)
        sums[k, 0] += whole
        sums[k, 1] += part
    return sums


@kernel
def _share(eagerness: float, second: float, temperature: float) -> tuple[int, int]:
    return _fixed(_weight(max(second - eagerness, 0.0), temperature))


@kernel
def _log_joined(first: float, second: float, rest: float, temperature: float) -> float:
    """H, from the highest eagerness and a sum as `followers` makes it."""
    if temperature == 0:
        return first
    eagerness = first + temperature * _log1p(
        max(rest - 1, 0.0) * _weight(first - second, temperature)
    )
    if eagerness < -_NEGLIGIBLE * temperature:
        return eagerness
    return temperature * math.log(-math.expm1(-math.exp(eagerness / temperature)))


class ColumnSums(NamedTuple):
    """What the availabilities need. The last two are empty if singletons are allowed."""

    own: Float64
    support: Int64
    top: Float64
    rest: Int64


@kernel
def offer(
    targets: Int32,
    shares: Float64,
    eagerness: Float64,
    sums: ColumnSums,
    rule: Rule,
    a: EdgeValues,
    keep: float,
) -> EdgeValues:
    """New availabilities."""
    (own, support, top, rest) = sums
    temperature = rule.temperature
    new = EdgeValues(np.empty_like(a.edges), np.empty_like(a.own))
    joined = 0.0
    for e, k in enumerate(targets):
        if rule.no_singletons:
            mine = eagerness[e]
            second = top[k, 1]
            others = _less((rest[k, 0], rest[k, 1]), _share(mine, second, temperature))
            joined = _log_joined(
                second if mine == top[k, 0] else top[k, 0], second, others, temperature
            )
        total = own[k] + _less((support[k, 0], support[k, 1]), _fixed(shares[e]))
        new.edges[e] = keep * a.edges[e] - (1 - keep) * softmax(-total, joined, temperature)
    for k in range(len(a.own)):
        if rule.no_singletons:
            others = _less((rest[k, 0], rest[k, 1]), (0, 0))
            joined = _log_joined(top[k, 0], top[k, 1], others, temperature)
        total = _less((support[k, 0], support[k, 1]), (0, 0))
        new.own[k] = keep * a.own[k] + (1 - keep) * (total + joined)
    return new


@kernel
def _less(total: tuple[int, int], term: tuple[int, int]) -> float:
    return (total[0] - term[0] + (total[1] - term[1]) / _PART) / _WHOLE


@kernel
def believe(rows: Rows, preference: Float64, rank: Int32, rule: Rule, a: EdgeValues) -> EdgeValues:
    """The log of the chance of each choice, times the temperature. In max-sum the best has 0."""
    indptr = rows.indptr
    s = np.empty(len(rank) + 1)
    found = EdgeValues(np.empty_like(a.edges), np.empty_like(a.own))
    for i in range(len(preference)):
        first = indptr[i]
        degree = row_scores(rows, i, preference[i], rank, rule, s)
        for e in range(degree):
            s[e] += a.edges[first + e]
        s[degree] += a.own[i]
        best = s[: degree + 1].max()
        total = 0.0
        for e in range(degree + 1):
            total += _weight(best - s[e], rule.temperature)
        spread = rule.temperature * math.log(max(total, 1))
        for e in range(degree):
            found.edges[first + e] = s[e] - best - spread
        found.own[i] = s[degree] - best - spread
    return found


@kernel
def favourites(rows: Rows, beliefs: Float64, marked: Bool) -> Int64:
    """Each row's most believed edge to a marked column, or -1."""
    indptr, columns, _ = rows
    found = np.full(len(indptr) - 1, -1, np.int64)
    for i in range(len(found)):
        for e in range(indptr[i], indptr[i + 1]):
            if marked[columns[e]] and (found[i] < 0 or beliefs[e] > beliefs[found[i]]):
                found[i] = e
    return found
