"""From a graph and a preference to the costs that the kernels work with."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from sparseap.arrays import Bool, Float64, Int32
from sparseap.engine.blocks import Blocks
from sparseap.engine.preference.quantile import quantile
from sparseap.errors import InputError
from sparseap.io.graph import Points
from sparseap.io.preferences import Preference, Quantile, Stored
from sparseap.kernels.costs import LINEAR_LIMIT, Costs, costs_below
from sparseap.kernels.rows import Rows, first_marked
from sparseap.progress import report
from sparseap.runtime.base import PerBlock

_PENALTY = 3
"""A barred point's cost as an exemplar, in units of the dearest cost: more than opening another for
it and taking its worst edge there."""
_ORPHAN_PENALTY = 4096
"""The same where the clusters are counted: more than a drop costs, unless it leaves an orphan."""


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
    counted: bool
    """Whether the number of clusters is given, so that no point may open one just for itself."""
    scale: float
    resolution: float
    penalty: float
    seed: int

    @functools.cached_property
    def fixed(self) -> Bool:
        """In id order, as is all that the driver holds about the points."""
        return self.blocks.assemble(self.costs.field("fixed"))

    @functools.cached_property
    def barred(self) -> Bool:
        return self.blocks.assemble(self.costs.field("barred"))

    def is_self_sufficient(self) -> bool:
        """Whether the fixed exemplars alone can serve every point."""
        blocks = self.blocks
        fixed = blocks.exchange.spread(self.costs.field("fixed"))
        return all(blocks.runtime.collect(_served, blocks.rows, fixed))


def pose(
    blocks: Blocks, preference: PerBlock[Float64], seed: int, counted: bool = False
) -> Problem:
    run = blocks.runtime
    rows = blocks.rows
    n = blocks.graph.n_points
    scale = typical_cost(blocks, preference, counted)
    penalty = max(run.collect(_dearest, rows, preference, scale, counted))
    penalty *= min(_ORPHAN_PENALTY, 4 * n) if counted else _PENALTY
    resolution = _resolution(penalty, n)
    ranks = blocks.exchange.spread(blocks.points.field("rank"))
    costs = run.map(_costs, rows, preference, ranks, counted, scale, penalty, resolution, seed)
    return Problem(blocks, preference, costs, counted, scale, resolution, penalty, seed)


def covering(problem: Problem) -> Problem:
    """The same graph, but every edge is free and every exemplar costs 1: the fewest win."""
    blocks = problem.blocks
    resolution = _resolution(_PENALTY, blocks.graph.n_points)
    costs = blocks.runtime.map(_covering_costs, problem.costs, resolution)
    return Problem(
        blocks, problem.preference, costs, False, np.inf, resolution, _PENALTY, problem.seed
    )


def resolve(blocks: Blocks, preference: Preference) -> PerBlock[Float64]:
    """The preference of every point."""
    preferences = _resolve(blocks, preference)
    _check_reachable(blocks, preferences)
    return preferences


def extremes(rows: Rows) -> tuple[Float64, Float64]:
    """Each row's best and worst similarity; minus infinity where it has none."""
    best, worst = np.full((2, len(rows.indptr) - 1), -np.inf)
    filled = np.diff(rows.indptr) > 0
    best[filled] = rows.values[rows.indptr[:-1][filled]]
    worst[filled] = rows.values[rows.indptr[1:][filled] - 1]
    return best, worst


def typical_cost(blocks: Blocks, preference: PerBlock[Float64], counted: bool) -> float:
    """The median of what the points have at stake.

    Unlike the spread of the similarities, that is not swayed by fillers such as -1e9 or by distant
    clusters, and it is the size of a typical message.
    """
    run = blocks.runtime
    as_exemplars = run.map(_exemplar_costs, blocks.rows, preference)
    sizes = run.map(_positive, run.map(np.abs, as_exemplars) if counted else as_exemplars)
    count = sum(run.collect(len, sizes))
    scale = quantile(run, sizes, count, 0.5) if count else 1.0
    # Only costs above zero can be compressed.
    return max(scale, -min(run.collect(_least, as_exemplars)) / LINEAR_LIMIT) if counted else scale


def _resolution(penalty: float, n_points: int) -> float:
    return math.ldexp(1, math.floor(62 - math.log2(2 * penalty * n_points)))


def _resolve(blocks: Blocks, preference: Preference) -> PerBlock[Float64]:
    run = blocks.runtime
    graph = blocks.graph
    if isinstance(preference, Stored):
        values = run.map(_stored, blocks.points, preference.value)
        _refuse(
            blocks,
            run.collect(_missing, blocks.points, values),
            f"has no {preference.value} entry to serve as its preference",
        )
        return values
    if isinstance(preference, np.ndarray):
        return blocks.deal(preference)
    if isinstance(preference, Quantile) and graph.space and graph.space.quantiles:
        preference = graph.space.quantile(preference.q)
    if isinstance(preference, Quantile):
        if not graph.n_edges:
            raise InputError("the graph has no edges to take a preference from: give a number")
        report("Finding the preference")
        preference = quantile(run, blocks.rows.field("values"), graph.n_edges, preference.q)
    return run.map(_shared, blocks.points, preference)


def _check_reachable(blocks: Blocks, preferences: PerBlock[Float64]) -> None:
    run = blocks.runtime
    allowed = blocks.exchange.spread(run.map(np.greater, preferences, -np.inf))
    _refuse(
        blocks,
        run.collect(_stranded, blocks.rows, blocks.points, allowed),
        "has a preference of -inf, and no edge to a point that can be an exemplar",
    )


def _refuse(blocks: Blocks, ranks: list[Int32], complaint: str) -> None:
    culprits = np.concatenate(ranks)
    if len(culprits):
        others = f" (as do {len(culprits) - 1:,} more)" if len(culprits) > 1 else ""
        first = int(culprits.min())
        raise PointError(f"point {blocks.graph.ids()[first]} {complaint}{others}", first)


def _shared(points: Points, preference: float) -> Float64:
    return np.full(len(points.rank), preference, np.float64)


def _stored(points: Points, name: str) -> Float64:
    values: Float64 = getattr(points, name)
    return values


def _missing(points: Points, values: Float64) -> Int32:
    return points.rank[np.isnan(values)]


def _stranded(rows: Rows, points: Points, allowed: Bool) -> Int32:
    return points.rank[~_reaches(rows, allowed)]


def _served(rows: Rows, fixed: Bool) -> bool:
    return bool(fixed.any() and _reaches(rows, fixed).all())


def _reaches(rows: Rows, marked: Bool) -> Bool:
    """Whether each point is marked, or has an edge to one that is."""
    ends = rows.indptr[1:]
    reached: Bool = marked[: len(ends)] | (first_marked(rows, marked) < ends)
    return reached


def _exemplar_costs(rows: Rows, preference: Float64) -> Float64:
    """Those that are finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        as_exemplars = extremes(rows)[0] - preference
    return as_exemplars[np.isfinite(as_exemplars)]


def _positive(values: Float64) -> Float64:
    return values[values > 0]


def _least(values: Float64) -> float:
    return float(values.min(initial=0))


def _fixed(preference: Float64, best: Float64, counted: bool) -> Bool:
    """A point that beats all its edges is an exemplar from the first iteration on, and in every
    optimum, unless there are only so many clusters to go round.
    """
    return (preference == np.inf) | (best == -np.inf) if counted else preference > best


def _dearest(rows: Rows, preference: Float64, scale: float, counted: bool) -> float:
    """The largest cost that a point might have to pay, and at least 1."""
    best, worst = extremes(rows)
    free = ~_fixed(preference, best, counted)
    barred = preference == -np.inf
    resorts = (preference, free & ~barred), (worst, free & (barred | counted))
    sizes = (np.abs(costs_below(s[who], best[who], scale)) for s, who in resorts)
    return max(float(each.max(initial=1)) for each in sizes)


def _costs(
    rows: Rows,
    preference: Float64,
    rank: Int32,
    counted: bool,
    scale: float,
    penalty: float,
    resolution: float,
    seed: int,
) -> Costs:
    best, _ = extremes(rows)
    fixed = _fixed(preference, best, counted)
    barred = preference == -np.inf
    as_exemplar = np.where(
        fixed, 0.0, np.where(barred, penalty, costs_below(preference, best, scale))
    )
    orphan = np.full(len(as_exemplar), penalty) if counted else as_exemplar
    return Costs(as_exemplar, orphan, fixed, barred, rank, scale, resolution, seed)


def _covering_costs(costs: Costs, resolution: float) -> Costs:
    as_exemplar = np.where(costs.fixed, 0.0, np.where(costs.barred, _PENALTY, 1.0))
    return costs._replace(
        as_exemplar=as_exemplar, as_orphan=as_exemplar, scale=np.inf, resolution=resolution
    )
