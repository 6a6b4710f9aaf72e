"""Warnings for the usual mistakes, which give a valid clustering but not the one that was meant."""

import numpy as np

from sparseap.arrays import Float64, Int32, count
from sparseap.engine.blocks import Blocks
from sparseap.engine.problem import Problem, extremes
from sparseap.io.graph import Points
from sparseap.kernels.rows import Rows
from sparseap.progress import warn

_PROBED_POINTS = 48
_ENOUGH_POINTS, _ENOUGH_CLUSTERS = 20, 10
_NEARLY_ALL = 0.9
_TOO_DEAR = 4
"""An exemplar this much dearer than all that its cluster's edges can tell apart is no choice."""


def check_weights(blocks: Blocks) -> None:
    run = blocks.runtime
    if run.gather([run.task(_look_like_distances, blocks.rows[0], blocks.points[0], home=0)])[0]:
        warn(
            "the similarities look like distances, so the farthest points count as the most "
            "alike: if so, negate them, as --weights distance does"
        )


def check_preference(problem: Problem, exemplar: Int32, preference: Float64) -> None:
    """`exemplar` has the position of each point's."""
    blocks = problem.blocks
    n = len(exemplar)
    if not blocks.graph.n_edges:
        return
    sizes = np.bincount(exemplar, minlength=n)
    if sizes.all() and problem.fixed.all():
        highest = blocks.assemble(blocks.runtime.map(_best, blocks.rows)).max()
        warn(
            "the preference is above every similarity, so each point is its own cluster: "
            f"the highest similarity is {highest:.6g}"
        )
    elif n >= _ENOUGH_POINTS and (alone := count(sizes == 1)) >= _NEARLY_ALL * n:
        warn(
            f"{alone:,} of {n:,} points are clusters by themselves: "
            "lower the --preference, or ask for a number of --clusters"
        )
    elif count(sizes > 1) >= _ENOUGH_CLUSTERS and 2 * blocks.graph.n_edges < n * (n - 1):
        best = blocks.assemble(blocks.runtime.map(_best, blocks.rows))
        told = np.bincount(exemplar, blocks.assemble(blocks.runtime.map(_spans, blocks.rows)), n)
        which = (sizes > 1) & np.isfinite(preference) & np.isfinite(best)
        as_exemplar = best[which] - preference[which]
        told = told[which]
        if 2 * count((told > 0) & (as_exemplar / _TOO_DEAR > told)) > count(sizes > 1):
            warn(
                "the graph is too sparse for this preference: most clusters end where their "
                "edges do. Raise the --preference, or use more --neighbors or --far links"
            )


def check_count(found: int, clusters: int, least: int) -> None:
    """No clustering has fewer than `least`."""
    if found == clusters:
        return
    wanted = f"{clusters:,} cluster{'s' * (clusters > 1)}"
    if least > clusters:
        why = f"the edges allow no clustering with {wanted}: any has at least {least:,}"
    else:
        why = f"no clustering with {wanted} was found, though the edges may allow one"
    warn(f"{why}. The result is the smallest found, with {found:,}; more edges allow fewer")


def _look_like_distances(rows: Rows, points: Points) -> bool:
    """In a triangle of distances, or of their squares, no side is above four times the next.

    Similarities break that where two points are alike and the third is not. The opposite pattern,
    one small value and two large, is evidence for distances; so is a diagonal of zeros. One
    above zero is evidence against.
    """
    n = min(_PROBED_POINTS, len(points.rank))
    stop = rows.indptr[n]
    sources = np.repeat(np.arange(n), np.diff(rows.indptr[: n + 1]))
    targets = rows.columns[:stop]
    if not stop or rows.values[:stop].min() < 0 or np.all(points.diagonal[:n] > 0):
        return False
    among = np.full((n, n), np.nan)
    among[sources[targets < n], targets[targets < n]] = rows.values[:stop][targets < n]
    sides = np.stack(np.broadcast_arrays(among[:, :, None], among[:, None, :], among[None]))
    low, middle, high = np.sort(sides[:, ~np.isnan(sides).any(axis=0)], axis=0)
    if not len(low) or np.any(high / 4.001 > middle):
        return False
    hollow = np.all(points.diagonal[:n] == 0)
    return bool(np.mean(low < middle / 2) > (0 if hollow else 0.2) and (hollow or len(low) >= 60))


def _best(rows: Rows) -> Float64:
    return extremes(rows)[0]


def _spans(rows: Rows) -> Float64:
    best, worst = extremes(rows)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(best > -np.inf, best - worst, 0)
