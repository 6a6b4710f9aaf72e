"""The moves that are open to a clustering, and which of them can be made together."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Array, Bool, Int32, Int64, count, joined
from sparseap.engine.problem import Problem
from sparseap.engine.refine.finishing import Gains, find_gains
from sparseap.kernels.moves import own_costs
from sparseap.kernels.rows import Costs, Rows
from sparseap.kernels.swaps import (
    FORBIDDEN,
    MOST_DROPS,
    Keyed,
    Moves,
    affected,
    choices,
    merge,
    propose,
    reliefs,
)
from sparseap.runtime.host import Host
from sparseap.runtime.per_block import BLOCK, Mask, PerBlock, View
from sparseap.runtime.sharded import Sharded, connected_components, to_holders

_NONE = _PICKED = np.iinfo(np.int64).max
_PRIORITY_BITS = 57
_MOST_TURNS = 32
"""A chain of ever better moves takes a turn for each. Its rest waits for the next round."""


class LeastGains(NamedTuple):
    """What a move must gain to be of interest, by its effect on the number of clusters."""

    more: int = _NONE
    same: int = _NONE
    fewer: int = _NONE


class MoveGains:
    """Within a stage. The exemplars must cover every point."""

    def __init__(self, problem: Problem, exemplar: PerBlock[Bool]) -> None:
        self._problem = problem
        blocks = problem.blocks
        self._gains = find_gains(problem, problem.rows, blocks.spread(exemplar))
        self._move_gains = blocks.map(
            _move_gains, problem.costs, blocks.reduce(self._gains.field("sums"))
        )

    def best_gains(self) -> tuple[int, int]:
        """Of any add, and of any drop."""
        shares = self._problem.blocks.collect(_best_gains, self._gains, self._move_gains)
        add, drop = np.max(shares, axis=0)
        return int(add), int(drop)

    def moves(self, least: LeastGains) -> Moves:
        """Those of this host's points."""
        problem = self._problem
        blocks = problem.blocks
        state = problem.costs, self._gains
        shares = View(_reliefs, problem.rows, *state, blocks.spread(self._move_gains))
        parcels = blocks.map(_parcels, shares, blocks.halos, blocks.plan.boundaries, BLOCK)
        relief = View(_merged, blocks.route(parcels), problem.costs)
        return blocks.concatenate_own(_propose, *state, self._move_gains, relief, np.array(least))


def _move_gains(costs: Costs, sums: Int64) -> Int64:
    gain = np.where(costs.fixed | costs.forbidden, FORBIDDEN, sums[:, 0])
    return np.column_stack([gain, own_costs(costs.as_exemplar, costs.resolution)])


def _best_gains(gains: Gains, move_gains: Int64) -> list[int]:
    exemplar: Bool = gains.exemplar[: len(move_gains)]
    return [move_gains[which, 0].max(initial=FORBIDDEN) for which in (~exemplar, exemplar)]


def _reliefs(rows: Rows, costs: Costs, gains: Gains, move_gains: Int64) -> Keyed:
    return reliefs(rows, costs, gains.exemplar, gains.two_best, move_gains)


def _parcels(entries: Keyed, halo: Int32, boundaries: Int64, block: int) -> dict[int, Keyed]:
    """Each block's share of the entries, which are sorted by column, in its own numbering."""
    n_own = np.int32(boundaries[block + 1] - boundaries[block])
    first = int(np.searchsorted(entries.column, n_own))
    shares = {block: entries.part(0, first)}
    positions = halo[entries.column[first:] - n_own]
    cuts = np.searchsorted(positions, boundaries.astype(np.int32))
    for owner in np.flatnonzero(np.diff(cuts)).tolist():
        start, stop = cuts[owner : owner + 2]
        columns = positions[start:stop] - np.int32(boundaries[owner])
        shares[owner] = entries.part(first + start, first + stop)._replace(column=columns)
    return shares


def _merged(shares: list[Keyed], costs: Costs) -> Keyed:
    if len(shares) == 1:
        return shares[0]
    return merge(joined(shares), len(costs.fixed))


def _propose(costs: Costs, gains: Gains, move_gains: Int64, relief: Keyed, least: Int64) -> Moves:
    first = gains.two_best.first
    home = np.where(first >= 0, costs.rank[first], np.int32(-1))
    return propose(move_gains[:, 0].copy(), gains.exemplar, home, costs.rank, relief, least)


def growth_of(moves: Moves) -> Int64:
    """In the number of clusters."""
    growth: Int64 = (moves.added >= 0) - np.count_nonzero(moves.dropped >= 0, axis=1)
    return growth


def anchors_of(moves: Moves) -> Int64:
    return np.where(moves.added >= 0, moves.added, moves.dropped[:, 0]).astype(np.int64)


def priorities_of(moves: Moves, fixed_k: bool) -> Int64:
    """By the first 13 bits of the gain, and then at random. No two are equal.

    If K is fixed, swaps go first, then adds, then drops.
    """
    growth = growth_of(moves)
    bits = moves.gain.astype(np.float32).view(np.int32).astype(np.int64)
    gain = np.where(bits < 0, ~bits, bits + (1 << 31)) >> 11
    kind = 2 - growth % 3 if fixed_k else 0
    lot = anchors_of(moves) * 0x9E3779B1 & (1 << 31) - 1
    priority: Int64 = kind << 55 | gain << 34 | lot << 3 | growth + MOST_DROPS
    return priority


def pick(moves: Moves, priority: Int64, resting: Sharded) -> Bool:
    """Take the moves in turn, but only one for each cluster that is not resting.

    No exemplar is dropped while another that is dropped relies on it.

    All hosts do that at once, by deterministic reservations (Blelloch et al. 2012). Each move
    writes its priority at the points that it needs, and is picked if it reads none that is higher.
    """
    host = resting.host
    move, written, read, table = _reservations(moves, resting)
    picked = np.zeros(len(priority), bool)
    for turn in range(_MOST_TURNS):
        mine = priority.take(move) + (turn << _PRIORITY_BITS)  # So none of earlier turns counts.
        table.combine(np.maximum, written, mine)
        highest = table[read]
        is_beaten = np.zeros_like(picked)
        is_beaten[move[highest > mine]] = True
        wins = ~is_beaten.take(move)
        picked[move[wins]] = True
        table[written[wins]] = _PICKED

        is_beaten[move[table[read] == _PICKED]] = False
        is_open = np.flatnonzero(is_beaten.take(move))
        move, written, read = (each.take(is_open) for each in (move, written, read))
        if not host.total(len(move)):
            break
    return picked


def _reservations(moves: Moves, resting: Sharded) -> tuple[Array, Array, Array, Sharded]:
    """The move of each, where it writes, where it reads, and the table of those places.

    Each point that is needed has three: for being busy, for being dropped, and for being relied on.
    """
    host, is_drop = resting.host, moves.added < 0
    busy, dropped, relied_on = range(3)
    kinds = [
        (moves.added, busy, busy),
        (np.where(is_drop, -1, moves.home), busy, busy),
        (np.where(is_drop, moves.home, -1), relied_on, dropped),
        *((points, busy, busy) for points in moves.dropped.T),
        *((points, dropped, relied_on) for points in moves.dropped.T),
    ]
    ranks, writes, reads = zip(*kinds, strict=True)
    kind, move = np.nonzero(np.greater_equal(ranks, 0))
    points = np.asarray(ranks)[kind, move]
    is_needed = resting.like(np.zeros_like(resting.share))
    is_needed[points] = True
    place = is_needed.numbered()[points]

    size = max(host.ask_hosts(count, is_needed.share))
    table = resting.like(np.zeros(3 * size, np.int64))
    table.share[np.flatnonzero(resting.share[is_needed.share])] = _PICKED
    stride = size * len(host.hosts)
    written, read = (place + stride * np.take(each, kind) for each in (writes, reads))
    return move.astype(np.int32), written, read, table


# The difference between two clusterings, in parts that can be taken or left one by one.
#
# A row that changes its exemplar ties the old one to the new. Within a connected part of those
# ties, each row finds its exemplar whichever clustering the part is taken from. So any choice of
# parts is valid, and gains at least their sum (partition crossover: Whitley et al. 2009).


class _Changes(NamedTuple):
    """The rows whose exemplar differs, or that the second clustering leaves uncovered."""

    before: Int32
    after: Int32
    """For an uncovered point, the row itself."""
    gain: Int64
    stranded: Bool
    """Whether it is an uncovered point that may not become an exemplar."""


class Parts(NamedTuple):
    differs: Bool
    """For this host's share of the points: whether one is an exemplar in just one clustering."""
    part: Sharded
    exemplar: Bool
    """For those that are: the number of its part, and what taking that makes of it."""
    lowest: Int64
    gain: Int64
    growth: Int64
    valid: Bool
    """For this host's share of the parts: the lowest rank in each, and what taking it changes."""

    def profitable(self, fixed_k: bool) -> Bool:
        return profitable(self.part.host, self.lowest, self.gain, self.growth, self.valid, fixed_k)

    def applied(self, exemplar: Sharded, taken: Bool) -> Sharded:
        is_taken = exemplar.like(taken)[self.part.share[self.differs]]
        changed = np.flatnonzero(self.differs)[is_taken]
        share = exemplar.share.copy()
        share[changed] = self.exemplar[changed]
        return exemplar.like(share)


def split(problem: Problem, before: Sharded, after: Sharded) -> Parts:
    """`before` must cover every point. One that `after` leaves becomes an exemplar, if it may."""
    blocks = problem.blocks
    masks = (blocks.spread(blocks.unshard(each)) for each in (before, after))
    changes = blocks.concatenate_own(_compare, problem.rows, problem.costs, *masks, problem.fixed_k)

    covered = after.like(after.share.copy())
    covered[changes.after] = True
    differs = after.like((before.share != after.share) | (covered.share != after.share))
    # An exemplar of both clusterings is there whatever is taken, so it ties nothing.
    one = np.where(differs[changes.before], changes.before, changes.after)
    other = np.where(differs[changes.after], changes.after, one)
    lowest = connected_components(blocks.host, blocks.graph.n_points, one, other)

    points = np.flatnonzero(differs.share)
    firsts = points[lowest.share[points] == lowest.indices(points)]
    is_first = differs.like(np.zeros_like(differs.share))
    is_first.share[firsts] = True
    part = is_first.numbered()
    part.share[points] = part[lowest.share[points]]

    def by_part(parts: Int64, values: Array) -> Int64:
        within, arrived = to_holders(blocks.host, parts, values)
        return sums(within, arrived, len(firsts))

    of_rows = part[one]
    gain, stranded = by_part(of_rows, changes.gain), by_part(of_rows, changes.stranded)
    growth = by_part(part.share[points], 1 * covered.share[points] - before.share[points])
    return Parts(
        differs.share, part, covered.share, part.indices(firsts), gain, growth, stranded == 0
    )


def crossover(problem: Problem, before: Sharded, after: Sharded) -> Mask | None:
    """`before`, with the parts of `after` that gain; None if none does."""
    blocks = problem.blocks
    parts = split(problem, before, after)
    if not blocks.host.total(np.any(is_taken := parts.profitable(problem.fixed_k))):
        return None
    return blocks.mask(blocks.unshard(parts.applied(before, is_taken)))


def profitable(
    host: Host, name: Int64, gain: Int64, growth: Int64, valid: Bool, fixed_k: bool
) -> Bool:
    """Which of this host's to take. If K is fixed, those that grow must match those that shrink.

    No two have one `name`. Of those that gain alike, the lower goes first.
    """
    taken: Bool = valid & (gain > 0) & ((growth == 0) | (not fixed_k))
    if not fixed_k:
        return taken
    uneven = valid & (growth != 0)
    names, gain, growth = host.join(np.column_stack([name, gain, growth])[uneven]).T
    order = np.lexsort([names, -gain / np.abs(growth)])
    up, down = (order[sign * growth[order] > 0] for sign in (1, -1))
    _, ups, downs = np.intersect1d(
        np.cumsum(growth[up]), -np.cumsum(growth[down]), True, return_indices=True
    )
    totals = np.cumsum(gain[up])[ups] + np.cumsum(gain[down])[downs]
    if totals.max(initial=0) > 0:
        matched = np.append(up[: ups[totals.argmax()] + 1], down[: downs[totals.argmax()] + 1])
        taken[uneven] = np.isin(name[uneven], names[matched])
    return taken


def sums(groups: Array, values: Array, count: int) -> Int64:
    """Exact, where `np.bincount` would go through floats."""
    totals = np.zeros(count, np.int64)
    np.add.at(totals, groups, values.astype(np.int64))
    return totals


def _compare(rows: Rows, costs: Costs, before: Bool, after: Bool, fixed_k: bool) -> _Changes:
    which = affected(rows, before, after)
    (was, old), (now, new) = (choices(rows, costs, each, which) for each in (before, after))
    stranded = ~after[now] & (costs.forbidden[which] | fixed_k)
    return _Changes(costs.rank[was], costs.rank[now], old - new, stranded)
