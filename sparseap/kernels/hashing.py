"""Random numbers that depend on what they are for, not on where or when they are drawn."""

import numpy as np

from sparseap.arrays import Int32, Int64
from sparseap.kernels.jit import kernel


@kernel
def mix(seed: int, a: int, b: int) -> int:
    """32 random bits for a pair of positions, by the SplitMix64 finaliser (Steele et al. 2014)."""
    x = (np.uint64(a) << np.uint64(32) | np.uint64(b)) + np.uint64(seed + 1) * np.uint64(
        0x9E3779B97F4A7C15
    )
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.int64(x >> np.uint64(32))  # type: ignore[return-value]


@kernel
def uniform(seed: int, a: int, b: int) -> float:
    """A number in [0, 1) for a pair of positions."""
    return mix(seed, a, b) / 2.0**32


@kernel
def pair_lots(sources: Int32, targets: Int32) -> Int64:
    """32 random bits for each edge, the same for its reverse."""
    lots = np.empty(len(sources), np.int64)
    for e in range(len(sources)):
        lots[e] = mix(0, min(sources[e], targets[e]), max(sources[e], targets[e]))
    return lots
