"""Warnings for a preference that gives a valid clustering, but hardly the one that was meant."""

import numpy as np

from sparseap.arrays import Array, Bool, Float64, Int32, Int64, count
from sparseap.engine.labels import choose
from sparseap.engine.problem import Problem
from sparseap.io.graph import Graph
from sparseap.progress import warn
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Mask, View

_ENOUGH_POINTS = 20
_ENOUGH_CLUSTERS = 10
NEARLY_ALL = 0.9
_MANY_ALONE = 50
_MANY_ALONE_SHARE = 0.15
_TOO_DEAR = 4
"""An exemplar this much dearer than all that its cluster's edges can tell apart is no choice."""


@stage
def check_preference(problem: Problem, exemplars: Mask) -> None:
    blocks = problem.blocks
    n = blocks.graph.n_points
    if not blocks.graph.n_edges:
        return
    if exemplars.count == problem.fixed.count == n:
        warn(
            "the preference is above every similarity, so each point is its own cluster: "
            f"the highest similarity is {max(blocks.collect(np.max, blocks.best)):.6g}"
        )
        return
    choices = blocks.map(choose, problem.rows, problem.preference, blocks.marked_columns(exemplars))
    columns = choices.field("column"), blocks.n_columns
    sizes = blocks.map(np.asarray, blocks.reduce(View(_sum_by_cluster, *columns, None)))
    is_alone = View(_is_alone, exemplars, sizes)
    alone = sum(blocks.collect(count, is_alone))
    stranded = sum(blocks.collect(_count_stranded, is_alone, blocks.best, problem.preference))
    others = exemplars.count - alone
    is_sparse = blocks.graph.is_sparse
    if n >= _ENOUGH_POINTS and alone >= NEARLY_ALL * n:
        warn(
            f"{alone:,} of {n:,} points are clusters by themselves: "
            "lower the `preference`, or give `n_clusters`"
        )
    elif is_sparse and _is_plain(blocks.graph) and _are_many(stranded, n):
        is_positive = min(blocks.collect(_lowest, blocks.worst)) >= 0
        network = "If this is a network, `network=True` finds its communities; or else lower"
        warn(
            f"{stranded:,} of {n:,} points are alone although they have edges: a point can only "
            "join an exemplar that it has an edge to, and only one that beats its preference. "
            f"{network if is_positive else 'Lower'} the `preference`, or give each point more edges"
        )
    elif others >= _ENOUGH_CLUSTERS and is_sparse:
        spans = View(_spans, blocks.best, blocks.worst)
        told = blocks.reduce(View(_sum_by_cluster, *columns, spans))
        if (
            2 * sum(blocks.collect(_too_dear, sizes, told, blocks.best, problem.preference))
            > others
        ):
            warn(
                "the graph is too sparse for this preference: most clusters end where their "
                "edges do. Raise the `preference`, or give each point more edges"
            )


def _is_plain(graph: Graph) -> bool:
    """Whether its edges are the user's own, and all of them."""
    return graph.space is None and graph is graph.uncut


def _are_many(stranded: int, n_points: int) -> bool:
    return stranded >= max(_MANY_ALONE, _MANY_ALONE_SHARE * n_points)


def _is_alone(is_exemplar: Bool, sizes: Int64) -> Bool:
    return is_exemplar & np.equal(sizes, 1)


def _count_stranded(is_alone: Bool, best: Float64, preference: Float64) -> int:
    return count(is_alone & (best > -np.inf) & (preference < np.inf))


def _lowest(worst: Float64) -> float:
    return float(worst.min(initial=np.inf, where=worst > -np.inf))


def _sum_by_cluster(column: Int32, n_columns: int, values: Float64 | None) -> Array:
    return np.bincount(column, values, n_columns)


def _spans(best: Float64, worst: Float64) -> Float64:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(best > -np.inf, best - worst, 0)


def _too_dear(sizes: Int64, told: Float64, best: Float64, preference: Float64) -> int:
    """`told` has, for each exemplar, how much its members' edges can tell apart."""
    which = (sizes > 1) & np.isfinite(preference) & np.isfinite(best)
    as_exemplar = best[which] - preference[which]
    return count((told[which] > 0) & (as_exemplar / _TOO_DEAR > told[which]))
