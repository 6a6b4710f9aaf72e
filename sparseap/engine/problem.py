"""From a graph and a preference to the terms that the kernels work with."""

import math
from dataclasses import dataclass

import numpy as np

from sparseap.arrays import Bool, Float64, Int32
from sparseap.engine.blocks import Blocks
from sparseap.engine.quantile import quantile
from sparseap.engine.scheduler import Each, PerBlock
from sparseap.errors import InputError
from sparseap.io.graph import Points
from sparseap.io.preferences import Preference, Quantile, Stored
from sparseap.kernels.costs import Terms, costs
from sparseap.kernels.rows import Rows, first_marked
from sparseap.progress import report

_PENALTY = 3
"""A barred point's stake, in units of the dearest cost: more than opening an exemplar for it and
taking its worst edge there."""


@dataclass(frozen=True)
class Problem:
    blocks: Blocks
    preference: PerBlock[Float64]
    terms: PerBlock[Terms]
    self_sufficient: bool
    """Whether the fixed exemplars alone can serve every point."""


def pose(blocks: Blocks, preference: Preference, seed: int) -> Problem:
    run, exchange, rows = blocks.scheduler, blocks.exchange, blocks.rows
    preferences = _resolve(blocks, preference)
    _check_reachable(blocks, preferences)

    # Unlike the spread of the similarities, what points have at stake is not swayed by fillers
    # such as -1e9 or by distant clusters, and it is the size of a typical message.
    stakes = run.map(_positive_stakes, rows, preferences)
    count = sum(run.collect(len, stakes))
    scale = quantile(run, stakes, count, 0.5) if count else 1.0

    penalty = _PENALTY * max(run.collect(_dearest, rows, preferences, scale))
    ticks = 2.0 ** math.floor(62 - math.log2(2 * penalty * blocks.graph.n_points))
    ranks = exchange.spread(blocks.points.field("rank"))
    terms = run.map(_terms, rows, preferences, ranks, scale, penalty, ticks, seed)
    served = run.collect(_served, rows, terms, exchange.spread(terms.field("fixed")))
    return Problem(blocks, preferences, terms, all(served))


def _resolve(blocks: Blocks, preference: Preference) -> PerBlock[Float64]:
    """The preference of every point."""
    run, graph = blocks.scheduler, blocks.graph
    if isinstance(preference, Stored):
        values = run.map(_stored, blocks.points, preference.value)
        _refuse(
            blocks,
            run.collect(_missing, blocks.points, values),
            f"has no {preference.value} entry to serve as its preference",
        )
        return values
    if isinstance(preference, np.ndarray):
        ranks = run.collect(_ranks, blocks.points)
        return run.map(np.asarray, Each(preference[rank] for rank in ranks))
    if isinstance(preference, Quantile):
        if not graph.n_edges:
            raise InputError("the graph has no edges to take a preference from: give a number")
        report("Finding the preference")
        preference = quantile(run, blocks.rows.field("values"), graph.n_edges, preference.q)
    return run.map(_shared, blocks.points, preference)


def _check_reachable(blocks: Blocks, preferences: PerBlock[Float64]) -> None:
    run = blocks.scheduler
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
        raise InputError(f"point {blocks.graph.ids()[culprits.min()]} {complaint}{others}")


def _ranks(points: Points) -> Int32:
    return points.rank


def _shared(points: Points, preference: float) -> Float64:
    return np.full(len(points.rank), preference, np.float64)


def _stored(points: Points, name: str) -> Float64:
    values: Float64 = getattr(points, name)
    return values


def _missing(points: Points, values: Float64) -> Int32:
    return points.rank[np.isnan(values)]


def _stranded(rows: Rows, points: Points, allowed: Bool) -> Int32:
    return points.rank[~_reaches(rows, allowed)]


def _served(rows: Rows, terms: Terms, fixed: Bool) -> bool:
    return bool(fixed.any() and _reaches(rows, fixed).all())


def _reaches(rows: Rows, marked: Bool) -> Bool:
    """Whether each point is marked, or has an edge to one that is."""
    ends = rows.indptr[1:]
    reached: Bool = marked[: len(ends)] | (first_marked(rows, marked) < ends)
    return reached


def _extremes(rows: Rows) -> tuple[Float64, Float64]:
    """Each row's best and worst similarity; minus infinity where it has none."""
    best, worst = np.full((2, len(rows.indptr) - 1), -np.inf)
    filled = np.diff(rows.indptr) > 0
    best[filled] = rows.values[rows.indptr[:-1][filled]]
    worst[filled] = rows.values[rows.indptr[1:][filled] - 1]
    return best, worst


def _positive_stakes(rows: Rows, preference: Float64) -> Float64:
    best, _ = _extremes(rows)
    with np.errstate(over="ignore"):
        stakes = best - preference
    return stakes[np.isfinite(stakes) & (stakes > 0)]


def _dearest(rows: Rows, preference: Float64, scale: float) -> float:
    """The largest cost that a point might have to pay, and at least 1."""
    best, worst = _extremes(rows)
    last_resort = np.where(preference == -np.inf, worst, preference)
    free = preference <= best
    return float(costs(last_resort[free], best[free], scale).max(initial=1.0))


def _terms(
    rows: Rows,
    preference: Float64,
    rank: Int32,
    scale: float,
    penalty: float,
    ticks: float,
    seed: int,
) -> Terms:
    best, _ = _extremes(rows)
    # Such a point is an exemplar from the first iteration on, and in every optimum.
    fixed, barred = preference > best, preference == -np.inf
    stake = np.where(fixed, 0.0, np.where(barred, penalty, costs(preference, best, scale)))
    return Terms(stake, fixed, barred, rank, scale, ticks, seed)
