"""Covering rows by as few columns as possible: row weighting local search (Gao et al. 2015).

The search always has one column fewer than the best cover so far. Each step drops the column whose
loss is least, and adds the best one for some uncovered row. Rows that stay uncovered gain weight,
until covering them is worth uncovering others. So it crosses the wide plateaus on which a descent
stops.
"""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Int32, Int64
from sparseap.kernels.hashing import mix
from sparseap.kernels.jit import allocating, kernel, subkernel

_SAMPLE = 100
"""A drop is the best of so many chosen columns (Cai 2015)."""


class Incidence(NamedTuple):
    """Which columns can cover each row, and the same by column."""

    row_starts: Int64
    columns: Int32
    column_starts: Int64
    rows: Int32


class _Bag(NamedTuple):
    """A set of numbers, from which one can be drawn at random."""

    items: Int32
    place: Int32
    size: Int64
    """(1,)"""


class _Cover(NamedTuple):
    chosen: _Bag
    uncovered: _Bag
    is_chosen: Bool
    score: Int64
    """For each column, the weight that it would cover, or minus that which it alone covers."""
    weight: Int64
    covers: Int32
    """For each row, the chosen columns that cover it."""
    mixed: Int32
    """Their exclusive or, which names the last one."""


def empty_cover(incidence: Incidence) -> _Cover:
    n_rows = len(incidence.row_starts) - 1
    n_columns = len(incidence.column_starts) - 1
    every_row = np.arange(n_rows, dtype=np.int32)
    no_column = np.zeros(n_columns, np.int32)
    return _Cover(
        chosen=_Bag(no_column, no_column.copy(), np.array([0])),
        uncovered=_Bag(every_row, every_row.copy(), np.array([n_rows])),
        is_chosen=np.zeros(n_columns, bool),
        score=np.diff(incidence.column_starts),
        weight=np.ones(n_rows, np.int64),
        covers=np.zeros(n_rows, np.int32),
        mixed=np.zeros(n_rows, np.int32),
    )


@kernel
def pack(row_starts: Int64, columns: Int32, order: Int64, is_used: Bool, is_taken: Bool) -> None:
    """Take each row, in that `order`, that shares no column with one taken before."""
    for row in order:
        is_free = True
        for e in range(row_starts[row], row_starts[row + 1]):
            is_free &= not is_used[columns[e]]
        is_taken[row] = is_free
        if is_free:
            for e in range(row_starts[row], row_starts[row + 1]):
                is_used[columns[e]] = True


@allocating
def shrink(
    incidence: Incidence, cover: _Cover, best: Bool, budget: int, patience: int, seed: int
) -> None:
    """Improve the cover `best` in place, with an empty `cover` to work on.

    It ends once it has read `budget` entries, or has taken `patience` steps in vain.
    """
    row_starts, columns, _, _ = incidence
    chosen, uncovered, is_chosen, score, weight, _, _ = cover
    for k in range(len(best)):
        if best[k]:
            _flip(incidence, cover, k)
    flipped_at = np.zeros(len(best), np.int64)
    flipped = np.empty(len(best) + 1, np.int32)  # Since `best` was last brought up to date.
    n_flipped = step = improved_at = 0
    added = dropped = -1
    while True:
        is_whole = not uncovered.size[0]
        if is_whole:
            for k in flipped[:n_flipped]:
                best[k] = is_chosen[k]
            n_flipped = 0
            improved_at = step
        if budget <= 0 or step - improved_at > patience or not chosen.size[0]:
            return
        step += 1

        dropped = _best_of(chosen.items[: chosen.size[0]], score, flipped_at, added, seed, step)
        budget -= _SAMPLE + _flip(incidence, cover, dropped)
        flipped[n_flipped] = dropped
        n_flipped += flipped_at[dropped] <= improved_at
        flipped_at[dropped] = step
        if is_whole or not uncovered.size[0]:
            continue

        row = uncovered.items[mix(seed, step, _SAMPLE) % uncovered.size[0]]
        offered = columns[row_starts[row] : row_starts[row + 1]]
        added = _best_of(offered, score, flipped_at, dropped, seed, 0)
        budget -= _flip(incidence, cover, added)
        flipped[n_flipped] = added
        n_flipped += flipped_at[added] <= improved_at
        flipped_at[added] = step

        for i in uncovered.items[: uncovered.size[0]]:
            weight[i] += 1
            budget -= _raise_scores(incidence, score, i, 1)


@subkernel
def _best_of(
    offered: Int32, score: Int64, flipped_at: Int64, taboo: int, seed: int, draw: int
) -> int:
    """The highest score, and of those the one that has waited longest. A `draw` takes a sample."""
    samples = draw > 0 and len(offered) > _SAMPLE
    best = taboo
    for n in range(_SAMPLE if samples else len(offered)):
        k = offered[mix(seed, draw, n) * len(offered) >> 32 if samples else n]
        if k == taboo:
            continue
        if best == taboo or (score[k], flipped_at[best]) > (score[best], flipped_at[k]):
            best = k
    return best


@subkernel
def _flip(incidence: Incidence, cover: _Cover, k: int) -> int:
    """Add or drop column `k`. Returns the entries that were read."""
    _, _, column_starts, rows = incidence
    chosen, uncovered, is_chosen, score, weight, covers, mixed = cover
    is_chosen[k] = adding = not is_chosen[k]
    sign = 1 if adding else -1
    _move(chosen, k, adding)
    own_score = score[k]
    work = column_starts[k + 1] - column_starts[k]
    for i in rows[column_starts[k] : column_starts[k + 1]]:
        others = covers[i] - (not adding)
        if others == 0:
            _move(uncovered, i, not adding)
            work += _raise_scores(incidence, score, i, -sign * weight[i])
        elif others == 1:
            score[mixed[i] if adding else mixed[i] ^ k] += sign * weight[i]
        covers[i] += sign
        mixed[i] ^= k
    score[k] = -own_score
    return int(work)


@subkernel
def _raise_scores(incidence: Incidence, score: Int64, row: int, amount: int) -> int:
    row_starts, columns, _, _ = incidence
    for e in range(row_starts[row], row_starts[row + 1]):
        score[columns[e]] += amount
    return int(row_starts[row + 1] - row_starts[row])


@subkernel
def _move(bag: _Bag, item: int, inward: bool) -> None:
    items, place, size = bag
    if inward:
        items[size[0]] = item
        place[item] = size[0]
        size[0] += 1
    else:
        size[0] -= 1
        items[place[item]] = last = items[size[0]]
        place[last] = place[item]
