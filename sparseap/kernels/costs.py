"""Similarities as the kernels see them: costs of ordinary size, with no infinities.

Adding a constant to one row and its preference changes no message and no decision, nor does a
positive factor on everything. So each option of a point costs its distance below the point's best
edge, in units of the graph's scale.
"""

import math
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Floats, Int32
from sparseap.kernels.jit import kernel, subkernel

LINEAR_LIMIT = 2.0**24
"""Costs above this are compressed: in float32 they would drown every typical one anyway."""


class Costs(NamedTuple):
    """What the kernels need to know about the points of a block, besides their edges."""

    as_exemplar: Float64
    """The cost of being an exemplar."""
    as_orphan: Float64
    """The cost of having no exemplar: the same, or a penalty if the clusters are counted."""
    fixed: Bool
    """An exemplar in every clustering worth having."""
    barred: Bool
    """Never an exemplar. Its cost as one is a penalty larger than any other way to serve it."""
    rank: Int32
    """The position in id order of each column, halo included."""
    scale: float
    """The similarity that one unit of cost stands for."""
    resolution: float
    """Fixed-point steps per unit of cost: as many as no sum over all points can overflow."""
    seed: int


@subkernel
def cost(similarity: float, best: float, scale: float) -> float:
    """How far `similarity` lies below `best`. Order is kept, up to about 3 * LINEAR_LIMIT."""
    linear = (np.float64(best) - np.float64(similarity)) / scale
    if linear <= LINEAR_LIMIT:
        return linear
    return LINEAR_LIMIT * (1.0 + math.log2(min(linear, 1e308) / LINEAR_LIMIT) / 512.0)


def costs_below(similarities: Floats, best: Float64, scale: float) -> Float64:
    costs = np.array(similarities, np.float64)
    _turn_into_costs(costs, best, scale)
    return costs


@kernel
def _turn_into_costs(similarities: Float64, best: Float64, scale: float) -> None:
    for i in range(len(best)):
        similarities[i] = cost(similarities[i], best[i], scale)
