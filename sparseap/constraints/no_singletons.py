"""No cluster of one point. The messages know of that, and the search for limits does the rest.

Unlike a `min_size`, it is no error if a point has no edge, and a miss still gives a result.
"""

import dataclasses

import numpy as np

from sparseap.arrays import Bool
from sparseap.constraints import Constraint
from sparseap.engine.constrained.requirements import Requirements
from sparseap.engine.constrained.restricted import have_edges
from sparseap.engine.solution import Run, Solution, Step
from sparseap.errors import InputError
from sparseap.io.graph import Graph
from sparseap.progress import warn


class NoSingletons(Constraint):
    def require(self, needs: Requirements) -> Requirements:
        n, clusters = needs.n_points, self.options.count
        if clusters and 2 * clusters > n:
            raise InputError(f"{n:,} points make no {clusters:,} clusters without singletons")
        return dataclasses.replace(needs, avoids_singletons=True)

    def amend(self, steps: list[Step], graph: Graph) -> list[Step]:
        return [*steps, _name_singletons]


def _name_singletons(solution: Solution, run: Run) -> Solution:
    blocks = run.blocks
    exemplar = blocks.gather(solution.labels.exemplar_ranks)
    if not (is_alone := np.bincount(exemplar, minlength=len(exemplar)) == 1).any():
        return solution

    def named(which: Bool) -> str:
        points = np.flatnonzero(which)
        names = [*map(str, blocks.graph.ids()[points[:5]]), *["..."] * (len(points) > 5)]
        return f"{len(points):,} ({', '.join(names)})"

    has_edge = have_edges(blocks)
    if (is_alone & ~has_edge).any():
        warn(f"points that stay alone because they have no edge: {named(is_alone & ~has_edge)}")
    if solution.unmet or not (is_alone & has_edge).any():
        return solution
    return solution._replace(
        unmet="points that stay alone because no partner was found for them: "
        f"{named(is_alone & has_edge)}. The result is the nearest found: allow more edges, or "
        "leave out `no_singletons`"
    )
