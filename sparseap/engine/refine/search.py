"""Getting out of a local optimum: force random exemplars in, descend again, keep what is better."""

import numpy as np

from sparseap.arrays import Bool, count
from sparseap.engine.problem import Problem
from sparseap.engine.refine.descent import Descent
from sparseap.engine.refine.parts import profitable, split
from sparseap.partition.boundaries import work
from sparseap.progress import report, warn

_ROUNDS, _ROUNDS_PER_SHAKE = 1000, 15
_MOST_SHAKES, _SHAKING_WORK = 50, 1 << 24
"""By default the shakes, times the work of one round, stay within this."""


def search(problem: Problem, exemplar: Bool, shakes: int | None) -> Bool:
    """Never worse than `exemplar`, which is in id order and must leave no orphan."""
    report("Searching")
    exemplar = _descend(problem, exemplar)
    shakes = _usual_shakes(problem, exemplar) if shakes is None else shakes
    first = exemplar
    random = np.random.default_rng(problem.seed)
    for shake in range(shakes):
        report(f"Searching: shake {shake + 1:,} of {shakes:,}")
        parts = split(problem, exemplar, _shaken(problem, exemplar, random))
        taken = profitable(parts.gain, parts.growth, parts.valid, problem.counted)
        exemplar = parts.applied(exemplar, taken)
    return exemplar if np.array_equal(exemplar, first) else _descend(problem, exemplar)


def _descend(problem: Problem, exemplar: Bool) -> Bool:
    descent = Descent(problem, exemplar)
    if not descent.improve(_ROUNDS):
        warn(f"local search stopped after {_ROUNDS:,} rounds, with moves left that would gain")
    return descent.exemplar


def _shaken(problem: Problem, exemplar: Bool, random: np.random.Generator) -> Bool:
    clusters = count(exemplar)
    free = np.flatnonzero(~exemplar & ~problem.barred)
    size = 1 + int(random.integers(5 + count(exemplar & ~problem.fixed) // 3))
    forced = np.zeros_like(exemplar)
    forced[random.choice(free, min(size, len(free), clusters), replace=False)] = True

    # Were the newcomers not locked at first, the best move would be to drop them again.
    descent = Descent(problem, exemplar | forced)
    descent.locked = forced
    if problem.counted:
        descent.land(clusters, _ROUNDS_PER_SHAKE)
    descent.improve(1)
    descent.locked = np.zeros_like(forced)
    if problem.counted:
        descent.land(clusters, _ROUNDS_PER_SHAKE)
    descent.improve(_ROUNDS_PER_SHAKE)
    return descent.exemplar


def _usual_shakes(problem: Problem, exemplar: Bool) -> int:
    """A round reads each row up to its second exemplar: about 2N/K edges, if it has so many."""
    n = problem.blocks.graph.n_points
    edges = problem.blocks.graph.n_edges
    read = min(edges, 2 * n * n // count(exemplar))
    return min(_MOST_SHAKES, _SHAKING_WORK // work(n, read))
