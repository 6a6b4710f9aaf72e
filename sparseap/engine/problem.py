"""From a graph and a preference to the costs that the kernels work with.

The *cost* of a point's choice is how far that lies below the best edge of its row. A *forbidden*
point has a preference of minus infinity. An *uncovered* one has no exemplar that costs it less than
becoming one.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from sparseap.arrays import Bool, Float64, Int32
from sparseap.engine.preference import quantile
from sparseap.kernels.rows import (
    LINEAR_LIMIT,
    Costs,
    Rows,
    costs_below,
    first_marked,
    shortened,
)
from sparseap.runtime.blocks import Blocks, stage
from sparseap.runtime.per_block import Mask, PerBlock, View

_PENALTY = 3
"""A forbidden point's cost as an exemplar, in units of the largest cost: more than opening another
for it and taking its worst edge there."""
_UNCOVERED_PENALTY = 4096
"""The same with a fixed K: more than any drop costs that leaves all points covered."""
_WORTH_CUTTING = 1 / 8
"""Rows are copied if no more than this share of their edges is left."""


@dataclass(frozen=True)
class Problem:
    blocks: Blocks
    preference: PerBlock[Float64]
    costs: PerBlock[Costs]
    fixed: Mask
    """Points that are exemplars in every clustering worth having."""
    rows: PerBlock[Rows]
    """As those of the blocks, but a row may end at its first fixed exemplar: it never takes a
    worse one. So most passes leave the rest alone, which may be on disk."""
    fixed_k: bool
    """Whether the number of clusters is given, so that no point may open one just for itself."""
    scale: float
    """The difference in similarity that makes a cost of 1."""
    resolution: float
    """Costs are summed as integers, with this many steps to 1."""
    penalty: float
    """The cost of a choice that is not allowed."""
    seed: int


def make_problem(
    blocks: Blocks,
    preference: PerBlock[Float64],
    seed: int,
    fixed_k: bool = False,
    scale: float | None = None,
) -> Problem:
    """By default the `scale` is that of a typical cost."""
    scale, penalty, fixed = _measure(blocks, preference, fixed_k, scale)
    resolution = _resolution(penalty, blocks.graph.n_points)
    units = scale, penalty, resolution, seed
    costs = blocks.cached(_costs, blocks.best, preference, blocks.ranks, fixed_k, *units)
    rows = _CutRows(blocks, fixed) if fixed.count else blocks.rows
    return Problem(
        blocks, preference, costs, fixed, rows, fixed_k, scale, resolution, penalty, seed
    )


def covering(problem: Problem) -> Problem:
    """The same graph, but every edge is free and every exemplar costs 1: the fewest win."""
    resolution = _resolution(_PENALTY, problem.blocks.graph.n_points)
    costs = problem.blocks.cached(_covering_costs, problem.costs, resolution)
    return dataclasses.replace(
        problem, costs=costs, fixed_k=False, scale=np.inf, resolution=resolution, penalty=_PENALTY
    )


@stage
def typical_cost(blocks: Blocks, preference: PerBlock[Float64], fixed_k: bool) -> float:
    """The median of what it costs a point to be an exemplar.

    Unlike the spread of the similarities, that is not swayed by fillers such as -1e9 or by distant
    clusters, and it is the size of a typical message.
    """
    costs = View(_exemplar_costs, blocks.best, preference)
    sizes = blocks.map(_sizes, costs, fixed_k)
    count = sum(blocks.collect(len, sizes))
    scale = quantile(blocks, sizes, count, 0.5) if count else 1.0
    # Only costs above zero can be compressed.
    return max(scale, -min(blocks.collect(_least, costs)) / LINEAR_LIMIT) if fixed_k else scale


class _CutRows(PerBlock[Rows]):
    def __init__(self, blocks: Blocks, fixed: Mask) -> None:
        self._whole = blocks.rows
        self._cut = blocks.cached(_cut, blocks.rows, blocks.marked_columns(fixed))

    def __getitem__(self, block: int) -> Rows:
        return self._cut[block] or self._whole[block]


def _cut(rows: Rows, fixed: Bool) -> Rows | None:
    ends = np.minimum(first_marked(rows, fixed) + 1, rows.indptr[1:])
    left = (ends - rows.indptr[:-1]).sum()
    return shortened(rows, ends) if left <= _WORTH_CUTTING * len(rows.columns) else None


@stage
def _measure(
    blocks: Blocks, preference: PerBlock[Float64], fixed_k: bool, scale: float | None
) -> tuple[float, float, Mask]:
    """The scale, the penalty and the fixed exemplars."""
    scale = scale or typical_cost(blocks, preference, fixed_k)
    dearest = max(blocks.collect(_dearest, blocks.best, blocks.worst, preference, scale, fixed_k))
    factor = min(_UNCOVERED_PENALTY, 4 * blocks.graph.n_points) if fixed_k else _PENALTY
    return scale, factor * dearest, blocks.mask(View(_fixed, preference, blocks.best, fixed_k))


def _resolution(penalty: float, n_points: int) -> float:
    return math.ldexp(1, math.floor(62 - math.log2(2 * penalty * n_points)))


def _exemplar_costs(best: Float64, preference: Float64) -> Float64:
    """Those that are finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        costs = best - preference
    return costs[np.isfinite(costs)]


def _sizes(costs: Float64, fixed_k: bool) -> Float64:
    sizes = np.abs(costs) if fixed_k else costs
    return sizes[sizes > 0]


def _least(values: Float64) -> float:
    return float(values.min(initial=0))


def _fixed(preference: Float64, best: Float64, fixed_k: bool) -> Bool:
    """A point that beats all its edges is an exemplar from the first iteration on, and in every
    optimum, unless there are only so many clusters to go round.
    """
    return (preference == np.inf) | (best == -np.inf) if fixed_k else preference > best


def _dearest(
    best: Float64, worst: Float64, preference: Float64, scale: float, fixed_k: bool
) -> float:
    """The largest cost that a point might have to pay, and at least 1."""
    free = ~_fixed(preference, best, fixed_k)
    forbidden = preference == -np.inf
    resorts = (preference, free & ~forbidden), (worst, free & (forbidden | fixed_k))
    sizes = (np.abs(costs_below(s[who], best[who], scale)) for s, who in resorts)
    return max(float(each.max(initial=1)) for each in sizes)


def _costs(
    best: Float64,
    preference: Float64,
    rank: Int32,
    fixed_k: bool,
    scale: float,
    penalty: float,
    resolution: float,
    seed: int,
) -> Costs:
    fixed = _fixed(preference, best, fixed_k)
    forbidden = preference == -np.inf
    as_exemplar = costs_below(preference, best, scale)
    as_exemplar[forbidden] = penalty
    as_exemplar[fixed] = 0
    as_uncovered = np.full(len(as_exemplar), penalty) if fixed_k else as_exemplar
    return Costs(as_exemplar, as_uncovered, fixed, forbidden, rank, scale, resolution, seed)


def _covering_costs(costs: Costs, resolution: float) -> Costs:
    as_exemplar = np.where(costs.fixed, 0.0, np.where(costs.forbidden, _PENALTY, 1.0))
    return costs._replace(
        as_exemplar=as_exemplar, as_uncovered=as_exemplar, scale=np.inf, resolution=resolution
    )
