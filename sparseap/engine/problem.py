"""From a graph and a preference to the costs that the kernels work with.

The *cost* of a point's choice is how far that lies below the best edge of its row. A *barred* point
has a preference of minus infinity. An *orphan* is a point that has no edge to an exemplar.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from sparseap.arrays import Bool, Float64, Int32
from sparseap.engine.preference.quantile import quantile
from sparseap.errors import InputError
from sparseap.io.preferences import MEDIAN, Preference, Quantile, Stored
from sparseap.kernels.costs import LINEAR_LIMIT, Costs, costs_below
from sparseap.kernels.rows import Rows, first_marked, reaches, shortened
from sparseap.progress import report
from sparseap.runtime.blocks import Blocks, stage
from sparseap.runtime.per_block import Marks, PerBlock, View

_PENALTY = 3
"""A barred point's cost as an exemplar, in units of the largest cost: more than opening another
for it and taking its worst edge there."""
_ORPHAN_PENALTY = 4096
"""The same where the clusters are counted: more than a drop costs, unless it leaves an orphan."""
_WORTH_CUTTING = 1 / 8
"""Rows are copied if no more than this share of their edges is left."""


class PointError(InputError):
    """A point, given by its position in id order, cannot be clustered."""

    def __init__(self, message: str, point: int = 0) -> None:
        super().__init__(message)
        self.point = point


@dataclass(frozen=True)
class Problem:
    blocks: Blocks
    preference: PerBlock[Float64]
    costs: PerBlock[Costs]
    fixed: Marks
    """Points that are exemplars in every clustering worth having."""
    rows: PerBlock[Rows]
    """As those of the blocks, but a row may end at its first fixed exemplar: it never takes a
    worse one. So most passes leave the rest alone, which may be on disk."""
    counted: bool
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
    counted: bool = False,
    scale: float | None = None,
) -> Problem:
    """By default the `scale` is that of a typical cost."""
    scale, penalty, fixed = _measure(blocks, preference, counted, scale)
    resolution = _resolution(penalty, blocks.graph.n_points)
    units = scale, penalty, resolution, seed
    costs = blocks.cached(_costs, blocks.best, preference, blocks.ranks, counted, *units)
    rows = _CutRows(blocks, fixed) if fixed.count else blocks.rows
    return Problem(
        blocks, preference, costs, fixed, rows, counted, scale, resolution, penalty, seed
    )


def covering(problem: Problem) -> Problem:
    """The same graph, but every edge is free and every exemplar costs 1: the fewest win."""
    resolution = _resolution(_PENALTY, problem.blocks.graph.n_points)
    costs = problem.blocks.cached(_covering_costs, problem.costs, resolution)
    return dataclasses.replace(
        problem, costs=costs, counted=False, scale=np.inf, resolution=resolution, penalty=_PENALTY
    )


def resolve_preference(
    blocks: Blocks, preference: Preference | None, default: float | Quantile = MEDIAN
) -> PerBlock[Float64]:
    """The preference of every point: the one given, else the graph's own, else the `default`."""
    values = _preferences(blocks, default if preference is None else preference)
    if preference is Stored.OWN or isinstance(preference, np.ndarray):
        for fallback in Stored.OWN, default if blocks.graph.n_edges else 0.0:
            if any(blocks.collect(np.any, View(np.isnan, values))):
                values = blocks.cached(_filled, values, _preferences(blocks, fallback))
    missing, stranded = _find_culprits(blocks, values)
    _refuse(blocks, *missing, "has no diagonal entry to serve as its preference")
    complaint = "has a preference of -inf, and no edge to a point that can be an exemplar"
    _refuse(blocks, *stranded, complaint)
    return values


@stage
def typical_cost(blocks: Blocks, preference: PerBlock[Float64], counted: bool) -> float:
    """The median of what it costs a point to be an exemplar.

    Unlike the spread of the similarities, that is not swayed by fillers such as -1e9 or by distant
    clusters, and it is the size of a typical message.
    """
    costs = View(_exemplar_costs, blocks.best, preference)
    sizes = blocks.map(_positive, View(np.abs, costs) if counted else costs)
    count = sum(blocks.collect(len, sizes))
    scale = quantile(blocks, sizes, count, 0.5) if count else 1.0
    # Only costs above zero can be compressed.
    return max(scale, -min(blocks.collect(_least, costs)) / LINEAR_LIMIT) if counted else scale


class _CutRows(PerBlock[Rows]):
    def __init__(self, blocks: Blocks, fixed: Marks) -> None:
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
    blocks: Blocks, preference: PerBlock[Float64], counted: bool, scale: float | None
) -> tuple[float, float, Marks]:
    """The scale, the penalty and the fixed exemplars."""
    scale = scale or typical_cost(blocks, preference, counted)
    dearest = max(blocks.collect(_dearest, blocks.best, blocks.worst, preference, scale, counted))
    factor = min(_ORPHAN_PENALTY, 4 * blocks.graph.n_points) if counted else _PENALTY
    return scale, factor * dearest, blocks.marks(View(_fixed, preference, blocks.best, counted))


def _resolution(penalty: float, n_points: int) -> float:
    return math.ldexp(1, math.floor(62 - math.log2(2 * penalty * n_points)))


def _preferences(blocks: Blocks, preference: Preference) -> PerBlock[Float64]:
    graph = blocks.graph
    if isinstance(preference, Stored):
        return blocks.points.field(preference.value)
    if isinstance(preference, np.ndarray):
        return blocks.cached(np.asarray, blocks.deal(preference))
    if isinstance(preference, Quantile) and graph.space and graph.space.quantiles:
        preference = graph.space.quantile(preference.q)
    if isinstance(preference, Quantile):
        if not graph.n_edges:
            raise InputError("the graph has no edges to take a preference from: give a number")
        report("Finding the preference")
        values = blocks.unweighted_rows.field("values")
        preference = quantile(blocks, values, graph.n_edges, preference.q)
    return View(np.full_like, blocks.points.field("preference"), preference)


def _filled(values: Float64, fallback: Float64) -> Float64:
    return np.where(np.isnan(values), fallback, values)


@stage
def _find_culprits(blocks: Blocks, preference: PerBlock[Float64]) -> list[tuple[int, int]]:
    """How many points have no preference, and the first of them; then those with no choice."""

    def summarise(marked: PerBlock[Bool]) -> tuple[int, int]:
        found = blocks.collect(_count_and_first, blocks.points.field("rank"), marked)
        return sum(count for count, _ in found), min(first for _, first in found)

    missing = summarise(View(np.isnan, preference))
    if not any(blocks.collect(np.any, View(np.isneginf, preference))):
        return [missing, (0, 0)]
    allowed = blocks.spread(View(np.greater, preference, -np.inf))
    return [missing, summarise(View(np.logical_not, View(reaches, blocks.rows, allowed)))]


def _count_and_first(rank: Int32, marked: Bool) -> tuple[int, int]:
    ranks = rank[marked]
    return len(ranks), int(ranks.min(initial=np.iinfo(np.int32).max))


def _refuse(blocks: Blocks, count: int, first: int, complaint: str) -> None:
    if count:
        others = f" (as do {count - 1:,} more)" if count > 1 else ""
        raise PointError(f"point {blocks.graph.ids()[first]} {complaint}{others}", first)


def _exemplar_costs(best: Float64, preference: Float64) -> Float64:
    """Those that are finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        costs = best - preference
    return costs[np.isfinite(costs)]


def _positive(values: Float64) -> Float64:
    return values[values > 0]


def _least(values: Float64) -> float:
    return float(values.min(initial=0))


def _fixed(preference: Float64, best: Float64, counted: bool) -> Bool:
    """A point that beats all its edges is an exemplar from the first iteration on, and in every
    optimum, unless there are only so many clusters to go round.
    """
    return (preference == np.inf) | (best == -np.inf) if counted else preference > best


def _dearest(
    best: Float64, worst: Float64, preference: Float64, scale: float, counted: bool
) -> float:
    """The largest cost that a point might have to pay, and at least 1."""
    free = ~_fixed(preference, best, counted)
    barred = preference == -np.inf
    resorts = (preference, free & ~barred), (worst, free & (barred | counted))
    sizes = (np.abs(costs_below(s[who], best[who], scale)) for s, who in resorts)
    return max(float(each.max(initial=1)) for each in sizes)


def _costs(
    best: Float64,
    preference: Float64,
    rank: Int32,
    counted: bool,
    scale: float,
    penalty: float,
    resolution: float,
    seed: int,
) -> Costs:
    fixed = _fixed(preference, best, counted)
    barred = preference == -np.inf
    as_exemplar = costs_below(preference, best, scale)
    as_exemplar[barred] = penalty
    as_exemplar[fixed] = 0
    as_orphan = np.full(len(as_exemplar), penalty) if counted else as_exemplar
    return Costs(as_exemplar, as_orphan, fixed, barred, rank, scale, resolution, seed)


def _covering_costs(costs: Costs, resolution: float) -> Costs:
    as_exemplar = np.where(costs.fixed, 0.0, np.where(costs.barred, _PENALTY, 1.0))
    return costs._replace(
        as_exemplar=as_exemplar, as_orphan=as_exemplar, scale=np.inf, resolution=resolution
    )
