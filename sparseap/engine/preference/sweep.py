"""Clustering the same loaded blocks at one preference after another."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from sparseap.arrays import Float64, count
from sparseap.engine import advice
from sparseap.engine.blocks import Blocks
from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.labels import Clustering, label
from sparseap.engine.preference.shifts import Shifts
from sparseap.engine.problem import pose, resolve
from sparseap.engine.propagation import propagate
from sparseap.engine.recovery import persevere
from sparseap.engine.refine import refining
from sparseap.io.graph import Graph
from sparseap.io.preferences import Preference
from sparseap.options import Options
from sparseap.runtime.base import Runtime

T = TypeVar("T")


class Step(NamedTuple, Generic[T]):
    shift: float
    clusters: int
    converged: bool
    measured: T


class Curve(NamedTuple, Generic[T]):
    steps: list[Step[T]]
    """From the highest shift down."""
    lowest: float
    highest: float
    shared: bool


def run(
    scheduler: Runtime,
    graph: Graph,
    preference: Preference,
    wanted: Float64 | int,
    measure: Callable[[Clustering], T],
    options: Options,
    checkpoints: Checkpoints | None = None,
) -> Curve[T]:
    """`wanted` has the shifts, falling, or says at most how many to choose.

    Chosen ones end where lower ones would tell nothing new.
    """
    steps: list[Step[T]] = []

    def attempt() -> Curve[T]:
        blocks = Blocks(scheduler, graph, options.blocks)
        advice.check_weights(blocks)
        shifts = Shifts(blocks, resolve(blocks, preference))
        lowest, highest = shifts.range()
        grid = _grid(shifts, lowest, highest, wanted) if isinstance(wanted, int) else wanted
        for shift in grid[len(steps) :].tolist():
            shifts.announce(shift, checkpoints, first=not steps)
            problem = pose(blocks, shifts.apply(shift), options.seed)
            verdict, (monitor, _) = propagate(problem, options, checkpoints, probing=True)
            exemplar = refining.improve(problem, verdict, options)
            measured = measure(label(problem, problem.preference, exemplar))
            steps.append(Step(shift, count(exemplar), monitor.converged, measured))
            if isinstance(wanted, int) and _is_spent(steps):
                break
        return Curve(steps, lowest, highest, shifts.shared)

    return persevere(scheduler, checkpoints, attempt)


def spaced(top: float, least: float, most: float, size: int) -> Float64:
    """Falling, evenly in the log of the depth below `top`, and rounded for people to type again."""
    depths = np.geomspace(least, most, size).tolist()
    shifts: Float64 = np.unique([round(top - d, 2 - int(np.log10(d) // 1)) for d in depths])
    return shifts[::-1]


def _is_spent(steps: list[Step[T]]) -> bool:
    """One cluster is left; or two runs have not converged, and the count has ceased to fall."""
    last = steps[-1]
    before = steps[-2:][0]
    stuck = not (last.converged or before.converged) and last.clusters >= 0.98 * before.clusters
    return last.clusters == 1 or (stuck and last.clusters < 0.9 * steps[0].clusters)


def _grid(shifts: Shifts, lowest: float, highest: float, size: int) -> Float64:
    """From about two points to a cluster down to `lowest`."""
    top, depth = shifts.aim(max(1, shifts.blocks.graph.n_points // 2))
    least = highest - top + depth
    return spaced(highest, least, max(highest - lowest, 10 * least), size)
