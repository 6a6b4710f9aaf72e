"""What the present exemplars cost, read from the lanes while the rows themselves are unloaded."""

import numpy as np

from sparseap.arrays import Float32
from sparseap.kernels.jit import kernel
from sparseap.kernels.lanes import NOISE, Lanes
from sparseap.kernels.simd import WIDTH, any_greater, gather, load, maximum, store

_CHARGE = 100 * NOISE


@kernel
def value(lanes: Lanes, closed: Float32, resolution: float) -> tuple[int, int]:
    """The cost in fixed point, and the orphans: points that pay for being exemplars, but are none.

    `closed` has 0 for each column that is an exemplar, and NEVER for the others. Rows are sorted,
    so a slice is read only until none of its rows can do better. Each row is charged a little more
    than its noise, so that a graph of ties has a cost against which the noise is small.
    """
    starts, n_folded, similarity, columns, row, preference, fallback = lanes
    offered = np.empty(WIDTH, np.float32)
    cost = orphans = 0
    for index in range(len(starts) - 1):
        slot = index * WIDTH
        best = maximum(load(preference, slot), load(fallback, slot))
        for e in range(starts[index], starts[index + 1], WIDTH):
            s = load(similarity, e)
            if not any_greater(s + NOISE, best):
                break
            best = maximum(best, s + gather(closed, columns, e))
        store(offered, 0, best)
        is_folded = index < n_folded
        for lane in range(WIDTH if is_folded else 0):
            offered[0] = max(offered[0], offered[lane])
        for lane in range(1 if is_folded else WIDTH):
            own = preference[slot + lane]
            is_member = closed[row[slot + lane]] < 0
            cost += int((_CHARGE - (offered[lane] if is_member else own)) * resolution)
            orphans += is_member & (offered[lane] == own) & (own < -_CHARGE)
    return cost, orphans
