"""Clustering the same loaded blocks at one preference after another."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from sparseap.arrays import Float64, Int32
from sparseap.engine import advice
from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.driver import propagate
from sparseap.engine.keeping import NONE_KEPT, pin
from sparseap.engine.labels import Labels, label
from sparseap.engine.memory import load_blocks
from sparseap.engine.points.cloud import Cloud
from sparseap.engine.points.following import follow
from sparseap.engine.preference.shifts import Shifts
from sparseap.engine.problem import Problem, make_problem, resolve_preference
from sparseap.engine.refine import refining
from sparseap.io.graph import Graph
from sparseap.io.preferences import Preference
from sparseap.options import Options
from sparseap.runtime.base import Runtime, despite_losses
from sparseap.runtime.per_block import Marks, PerBlock

T = TypeVar("T")


class Step(NamedTuple, Generic[T]):
    shift: float
    clusters: int
    converged: bool
    measured: T


class Steps(NamedTuple, Generic[T]):
    steps: list[Step[T]]
    """From the highest shift down."""
    lowest: float
    highest: float
    shared: bool


def run(
    runtime: Runtime,
    graph: Graph,
    preference: Preference,
    wanted: Float64 | int,
    measure: Callable[[Labels], T],
    options: Options,
    checkpoints: Checkpoints,
    kept: Int32 = NONE_KEPT,
) -> Steps[T]:
    """`wanted` has the shifts, falling, or says at most how many to choose.

    Chosen ones end where lower ones would tell nothing new.
    """
    blocks = load_blocks(runtime, graph, options.blocks, whole_result=False)
    advice.check_weights(blocks)
    shifts = Shifts(blocks, resolve_preference(blocks, preference))
    lowest, highest = shifts.range()
    grid = _grid(shifts, lowest, highest, wanted) if isinstance(wanted, int) else wanted
    cloud = Cloud.behind(blocks)
    steps: list[Step[T]] = []
    for shift in grid.tolist():
        shifts.announce(shift, checkpoints, is_first=not steps)
        shifted = shifts.apply(shift)
        problem = make_problem(blocks, pin(blocks, shifted, kept), options.seed)
        decisions, monitor, _ = propagate(problem, options, checkpoints, True, len(kept) > 0)
        exemplars = refining.improve(problem, decisions, options, checkpoints, monitor.is_rough)
        if cloud:
            exemplars = follow(cloud, problem, exemplars, options, checkpoints)
        measured = _measured(measure, cloud.label if cloud else label, problem, exemplars, shifted)
        steps.append(Step(shift, exemplars.count, monitor.converged, measured))
        if isinstance(wanted, int) and _is_spent(steps):
            break
    return Steps(steps, lowest, highest, shifts.shared)


@despite_losses
def _measured(
    measure: Callable[[Labels], T],
    label: Callable[..., Labels],
    problem: Problem,
    exemplars: Marks,
    shown: PerBlock[Float64],
) -> T:
    return measure(label(problem, problem.preference, exemplars).at_preference(shown))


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
