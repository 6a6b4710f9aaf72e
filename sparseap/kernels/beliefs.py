"""Two messages on every edge: sum-product, and either method with no singletons.

With max and + in place of their soft forms at a temperature, Dueck's (2009) equations 3.10, 3.19
and 3.20 are one rule. At a temperature of 0 it is max-sum.

    r(i,k) = s(i,k) - softmax over k' != k of s(i,k') + a(i,k')
    a(k,k) = S + H              a(i,k) = -softmax(-r(k,k) - S, H)

S, the support, sums softmax(0, r) over the column's other rows. H is 0, or with no singletons the
log of the chance that one of those rows joins: log(1 - exp(-S)).

Each message leaves one term out of a sum. No dominant term is ever subtracted in floating point:
rows and H keep theirs apart, and S is in fixed point, which also makes its order irrelevant.

Messages are updated in place, a vector of edges at a time. A vector whose edges are all negligible
skips its exponentials. That gives the very bits that they would, so no edge depends on the others
in its vector, which differ with the blocks.
"""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Float64, Int32, Int64
from sparseap.kernels.doubles import (
    WIDTH,
    Doubles,
    add_pairs,
    always_inline,
    any_at_most,
    any_less,
    exp,
    expm1,
    gather,
    gather_pairs,
    load,
    load_indices,
    log,
    log1p,
    log1p_exp,
    magnitude,
    maximum,
    minimum,
    splat,
    store,
    sum_lanes,
    top_two,
    truncate,
    where_less,
)
from sparseap.kernels.hashing import uniform
from sparseap.kernels.jit import allocating, kernel
from sparseap.kernels.lanes import NOISE
from sparseap.kernels.rows import LINEAR_LIMIT, Rows, cost

NEVER = 1e200
"""Takes the place of infinity."""
LIMIT = 16 * LINEAR_LIMIT
"""Of an edge's responsibility: more than any finite cost."""
_WHOLE, _PART = 4.0, 2.0**31
"""A fixed-point number is two integers, in steps of 1/4 and of 2^-33. Neither sum can overflow."""
_STEP = 1 / (_WHOLE * _PART)
"""Anything less is 0 in fixed point."""
_NEGLIGIBLE = 40.0
"""exp(-40) is below the last bit of 1."""
_ABSENT = -2 * NEVER
"""Fills the lanes beyond the end of a row. It is below any offer."""
_BATCH = 1024
"""Rows with about so many edges stay in the cache from one pass over them to the next."""


class Rule(NamedTuple):
    temperature: float
    """In units of `scale`, as are all messages."""
    no_singletons: bool
    """Whether singletons are forbidden."""
    scale: float
    seed: int


class EdgeValues(NamedTuple):
    """A block's scores, its responsibilities, or its availabilities."""

    edges: Float64
    own: Float64
    """Between each point and itself."""


class _RowSums(NamedTuple):
    """Of each row's offers. An offer is a score plus its availability."""

    first: Float64
    second: Float64
    """The two highest."""
    rest: Float64
    """The weight of all but the highest, where the second weighs 1."""
    ratio: Float64
    """The weight of the second, where the highest weighs 1."""
    spread: Float64
    """How far the softmax of all lies above the highest."""


class ColumnSums(NamedTuple):
    """What the availabilities need. The last two are empty if singletons are allowed.

    The fixed-point sums have become floats. That rounds only those which no one term dominates.
    """

    own: Float64
    support: Float64
    top: Float64
    rest: Float64


@kernel
def _weight(below: Doubles, temperature: float) -> Doubles:
    """exp(-below / temperature), but at most 1, and 0 where it is negligible."""
    always_inline()
    limit = _NEGLIGIBLE * temperature
    if temperature == 0 or not any_less(below, limit):
        return splat(0.0)
    exponent = minimum(maximum(below, 0.0), limit) * (-1 / temperature)
    return where_less(below, limit, exp(exponent), 0.0)


@kernel
def _gain(weight: Doubles, temperature: float) -> Doubles:
    """How far a softmax lies above its highest term, if that weighs 1 and the others `weight`."""
    always_inline()
    return temperature * log1p(weight) if any_less(0.0, weight) else splat(0.0)


@kernel
def _softmax(x: Doubles, y: Doubles, temperature: float) -> Doubles:
    always_inline()
    apart = magnitude(x - y)
    limit = _NEGLIGIBLE * temperature
    gain = splat(0.0)
    if any_less(apart, limit):
        gain = temperature * log1p_exp(minimum(apart, limit) * (-1 / temperature))
    return maximum(x, y) + where_less(apart, limit, gain, 0.0)


@kernel
def _fixed(value: Doubles) -> tuple[Doubles, Doubles]:
    """Both numbers are below 2^31, as no support is much above `LIMIT`."""
    always_inline()
    whole = truncate(value * _WHOLE)
    return whole, truncate((value * _WHOLE - whole) * _PART)


@kernel
def _less(total: tuple[Doubles, Doubles], term: Doubles) -> Doubles:
    """A fixed-point sum without one of its terms."""
    always_inline()
    whole, part = _fixed(term)
    return (total[0] - whole) * (1 / _WHOLE) + (total[1] - part) * _STEP


@kernel
def score(rows: Rows, preference: Float64, rank: Int32, rule: Rule, scores: EdgeValues) -> None:
    """Fill `scores` with the similarities and the preferences, as the messages see them."""
    indptr, columns, values = rows
    edges, own = scores
    for i in range(len(preference)):
        first = indptr[i]
        for e in range(first, indptr[i + 1]):
            edges[e] = -cost(values[e], values[first], rule.scale)
            if rule.temperature == 0:
                edges[e] += NOISE * uniform(rule.seed, rank[i], rank[columns[e]])
        if first == indptr[i + 1] or abs(preference[i]) == np.inf:
            own[i] = -NEVER if preference[i] == -np.inf else NEVER
        else:
            own[i] = min(-cost(preference[i], values[first], rule.scale), LIMIT / 4)


@allocating
def _empty_sums(n: int) -> _RowSums:
    return _RowSums(np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n))


@kernel
def _sum_rows(
    indptr: Int64,
    start: int,
    stop: int,
    scores: EdgeValues,
    a: EdgeValues,
    temperature: float,
    weights: Float64,
    sums: _RowSums,
) -> None:
    """Fill in the `sums` of some rows, and their edges' `weights`. The two highest both weigh 1.

    Each step has a loop of its own, so that the processor can work on several rows at once.
    A row's vectors start at its first edge, so the order of its sum does not depend on the block.
    """
    for i in range(start, stop):
        end = indptr[i + 1]
        highest = splat(_ABSENT)
        next_highest = splat(_ABSENT)
        for e in range(indptr[i], end, WIDTH):
            offers = load(scores.edges, e, end, _ABSENT) + load(a.edges, e, end)
            next_highest = maximum(next_highest, minimum(highest, offers))
            highest = maximum(highest, offers)
        first, second = top_two(highest, next_highest)
        own = scores.own[i] + a.own[i]
        sums.first[i] = max(first, own)
        sums.second[i] = max(second, min(first, own))

    for i in range(start, stop):
        end = indptr[i + 1]
        second = sums.second[i]
        total = splat(0.0)
        for e in range(indptr[i], end if temperature else 0, WIDTH):
            offers = load(scores.edges, e, end, _ABSENT) + load(a.edges, e, end)
            weight = _weight(second - offers, temperature)
            store(weights, e, end, weight)
            total = total + weight
        sums.rest[i] = sum_lanes(total)

    for i in range(start, stop, WIDTH):
        seconds = load(sums.second, i, stop)
        offers = load(scores.own, i, stop) + load(a.own, i, stop)
        rest = load(sums.rest, i, stop) + _weight(seconds - offers, temperature) - 1.0
        ratio = _weight(load(sums.first, i, stop) - seconds, temperature)
        store(sums.rest, i, stop, rest)
        store(sums.ratio, i, stop, ratio)
        store(sums.spread, i, stop, _gain(maximum(rest, 0.0) * ratio, temperature))


@kernel
def _bounded(responsibility: Doubles) -> Doubles:
    always_inline()
    return minimum(maximum(responsibility, -LIMIT), LIMIT)


@kernel
def _respond_to_edges(
    indptr: Int64,
    start: int,
    stop: int,
    scores: Float64,
    a: Float64,
    temperature: float,
    weights: Float64,
    sums: _RowSums,
    r: Float64,
    keep: float,
) -> None:
    """Where the two highest offers tie, both count as the highest, which comes to the same."""
    for i in range(start, stop):
        end = indptr[i + 1]
        first = sums.first[i]
        second = sums.second[i]
        rest = sums.rest[i]
        ratio = sums.ratio[i]
        spread = sums.spread[i]
        for e in range(indptr[i], end, WIDTH):
            s = load(scores, e, end)
            offers = s + load(a, e, end)
            gain = splat(spread)
            weight = load(weights, e, end) if temperature else splat(0.0)
            if any_less(0.0, weight):
                gain = _gain((rest - weight) * where_less(offers, first, ratio, 1.0), temperature)
            others = where_less(offers, first, first, second) + gain
            store(r, e, end, keep * load(r, e, end) + (1 - keep) * _bounded(s - others))


@kernel
def _respond_to_self(
    scores: Float64, a: Float64, temperature: float, sums: _RowSums, r: Float64, keep: float
) -> None:
    n = len(r)
    for i in range(0, n, WIDTH):
        s = load(scores, i, n)
        offers = s + load(a, i, n)
        first = load(sums.first, i, n)
        second = load(sums.second, i, n)
        rest = maximum(load(sums.rest, i, n) - _weight(second - offers, temperature), 0.0)
        gain = _gain(rest * where_less(offers, first, load(sums.ratio, i, n), 1.0), temperature)
        others = where_less(offers, first, first, second) + gain
        damped = keep * load(r, i, n) + (1 - keep) * _bounded(s - others)
        store(r, i, n, where_less(magnitude(s), NEVER, damped, s))


@kernel
def _add_to_columns(columns: Int32, start: int, stop: int, terms: Float64, sums: Int64) -> None:
    for e in range(start, stop, WIDTH):
        term = load(terms, e, stop)
        if any_at_most(_STEP, term):
            whole, part = _fixed(term)
            add_pairs(sums, load_indices(columns, e, stop), whole, part)


@allocating
def respond(
    indptr: Int64,
    columns: Int32,
    n_columns: int,
    scores: EdgeValues,
    temperature: float,
    r: EdgeValues,
    a: EdgeValues,
    keep: float,
    shares: Float64,
) -> Int64:
    """Update `r`, and fill `shares` with each edge's support. Returns that of each column."""
    n = len(r.own)
    support = np.zeros((n_columns, 2), np.int64)
    sums = _empty_sums(n)
    weights = shares  # A batch is done with the one before it fills in the other.
    start = 0
    while start < n:
        stop = start + 1
        while stop < n and indptr[stop] - indptr[start] < _BATCH:
            stop += 1
        _sum_rows(indptr, start, stop, scores, a, temperature, weights, sums)
        _respond_to_edges(
            indptr, start, stop, scores.edges, a.edges, temperature, weights, sums, r.edges, keep
        )
        end = indptr[stop]
        for e in range(indptr[start], end, WIDTH):
            share = _softmax(splat(0.0), load(r.edges, e, end, _ABSENT), temperature)
            store(shares, e, end, share)
        _add_to_columns(columns, indptr[start], end, shares, support)
        start = stop
    _respond_to_self(scores.own, a.own, temperature, sums, r.own, keep)
    return support


@allocating
def leaders(
    columns: Int32,
    n_columns: int,
    r: Float64,
    shares: Float64,
    temperature: float,
    eagerness: Float64,
) -> Float64:
    """Fill in each edge's `eagerness`. Returns the two highest of each column.

    That is the log of its support, which stays apart from 0 where the support itself does not.
    """
    n = len(columns)
    top = np.full((n_columns, 2), -2 * LIMIT)
    for start in range(0, n, _BATCH):
        stop = min(start + _BATCH, n)
        for e in range(start, stop, WIDTH):
            eager = minimum(load(r, e, stop), 0.0)
            share = load(shares, e, stop)
            if temperature and any_less(0.0, share):
                eager = where_less(0.0, share, temperature * log(share * (1 / temperature)), eager)
            store(eagerness, e, stop, eager)
        for e in range(start, stop):
            k = columns[e]
            mine = eagerness[e]
            top[k, 1] = max(top[k, 1], min(top[k, 0], mine))
            top[k, 0] = max(top[k, 0], mine)
    return top


@allocating
def followers(columns: Int32, eagerness: Float64, top: Float64, temperature: float) -> Int64:
    """Each column's support in units of its second highest. The highest counts as 1 too."""
    n = len(columns)
    sums = np.zeros((len(top), 2), np.int64)
    for e in range(0, n, WIDTH):
        k = load_indices(columns, e, n)
        _, second = gather_pairs(top, k)
        weight = _weight(second - load(eagerness, e, n, _ABSENT), temperature)
        if any_at_most(_STEP, weight):
            whole, part = _fixed(weight)
            add_pairs(sums, k, whole, part)
    return sums


@kernel
def _log_joined(
    top: tuple[Doubles, Doubles], rest: tuple[Doubles, Doubles], mine: Doubles, temperature: float
) -> Doubles:
    """H, from what `leaders` and `followers` found, without an edge whose eagerness is `mine`."""
    always_inline()
    first, second = top
    first = where_less(mine, first, first, second)
    if temperature == 0:
        return first
    others = maximum(_less(rest, _weight(second - mine, temperature)) - 1.0, 0.0)
    eagerness = first + _gain(others * _weight(first - second, temperature), temperature)
    limit = _NEGLIGIBLE * temperature
    if not any_less(-limit, eagerness):
        return eagerness
    support = exp(minimum(maximum(eagerness, -limit), limit) * (1 / temperature))
    chance = 0.0 - expm1(0.0 - minimum(support, _NEGLIGIBLE))
    return where_less(-limit, eagerness, temperature * log(chance), eagerness)


@allocating
def update_availabilities(
    columns: Int32,
    shares: Float64,
    eagerness: Float64,
    sums: ColumnSums,
    rule: Rule,
    a: EdgeValues,
    keep: float,
) -> None:
    """Update `a`. Edges that add nothing to a column's sums all get the same, computed once."""
    own, support, top, rest = sums
    temperature = rule.temperature
    joined = splat(0.0)

    n = len(own)
    n_points = len(a.own)  # The columns beyond these are the halo.
    every_column = np.arange(n, dtype=np.int32)
    common = np.empty(n)
    for at in range(0, n, WIDTH):
        k = load_indices(every_column, at, n)
        if rule.no_singletons:
            joined = _log_joined(
                gather_pairs(top, k), gather_pairs(rest, k), splat(_ABSENT), temperature
            )
        total = _less(gather_pairs(support, k), splat(0.0))
        store(common, at, n, _softmax(0.0 - (load(own, at, n) + total), joined, temperature))
        damped = keep * load(a.own, at, n_points) + (1 - keep) * (total + joined)
        store(a.own, at, n_points, damped)

    n = len(columns)
    for e in range(0, n, WIDTH):
        k = load_indices(columns, e, n)
        share = load(shares, e, n)
        matters = any_at_most(_STEP, share)
        if rule.no_singletons:
            mine = load(eagerness, e, n, _ABSENT)
            highest = gather_pairs(top, k)
            matters |= any_at_most(highest[1] - mine, _NEGLIGIBLE * temperature)
            if matters:
                joined = _log_joined(highest, gather_pairs(rest, k), mine, temperature)
        if matters:
            total = gather(own, k) + _less(gather_pairs(support, k), share)
            lack = _softmax(0.0 - total, joined, temperature)
        else:
            lack = gather(common, k)
        store(a.edges, e, n, keep * load(a.edges, e, n) - (1 - keep) * lack)


@allocating
def believe(indptr: Int64, scores: EdgeValues, temperature: float, a: EdgeValues) -> EdgeValues:
    """The log of the chance of each choice, times the temperature. In max-sum the best has 0."""
    n = len(a.own)
    sums = _empty_sums(n)
    found = EdgeValues(np.empty(len(a.edges)), np.empty(n))
    _sum_rows(indptr, 0, n, scores, a, temperature, found.edges, sums)
    for i in range(0, n, WIDTH):
        # The total is rounded ahead of its log, as it was for the probabilities of release 1.
        total = 1.0 + maximum(load(sums.rest, i, n), 0.0) * load(sums.ratio, i, n)
        store(sums.spread, i, n, temperature * log(total))
    for i in range(n):
        for e in range(indptr[i], indptr[i + 1]):
            found.edges[e] = scores.edges[e] + a.edges[e] - sums.first[i] - sums.spread[i]
        found.own[i] = scores.own[i] + a.own[i] - sums.first[i] - sums.spread[i]
    return found
