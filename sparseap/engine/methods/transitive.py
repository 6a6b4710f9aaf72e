"""Transitive propagation on one group of points: pass messages, then make a partition."""

import math
import numbers
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Float32, Float64, Int32
from sparseap.errors import InputError
from sparseap.kernels.triangles import climb, count_triangles, pass_triangles, read_off
from sparseap.options import MessageOptions
from sparseap.signatures import OptionGroup, finite, like, option

_HORIZON = 100
"""A sign is about to change if, at its present rate, it would within so many iterations."""
_TIED = 1e-6
"""A belief this close to zero, in units of the largest ratio, has no sign."""


class Rules(OptionGroup):
    absent: float = 0.0
    """The ratio of a pair that is not listed. 0 is no evidence either way, and -inf keeps it
    apart."""
    prior: float = option(1.0, finite(0, above=True))
    """Each pair that shares a cluster makes a clustering this many times as likely beforehand, so
    above 1 gives larger clusters. Kumar and Levy call it x."""
    probabilities: bool | None = None
    """Whether the numbers are the chances of a match, from 0 to 1, which then become log odds. It
    must be said if all of them could be."""
    damping: float = like(MessageOptions, default=0.5)
    """The share of its old value that a message keeps in each iteration, from 0 to below 1. Higher
    is slower but steadier."""
    max_iter: int = like(MessageOptions, default=200)
    convergence_iter: int = like(MessageOptions, default=10)
    """The run has converged once no pair has changed sides, or been about to, for this many
    iterations."""

    @property
    def bias(self) -> float:
        """What the prior adds to every ratio."""
        return math.log(self.prior)

    def check_together(self) -> None:
        if not (isinstance(self.absent, numbers.Real) and self.absent < math.inf):
            raise InputError(f"`absent` must be a number or -inf, not {self.absent!r}")


class Solution(NamedTuple):
    labels: Int32
    objective: float
    iterations: int
    converged: bool


def bytes_needed(n_points: int) -> int:
    """Three messages for each triangle, and a few matrices."""
    return 12 * count_triangles(n_points) + 48 * n_points**2


def solve(ratios: Float64, rules: Rules) -> Solution:
    """`ratios` is symmetric with a zero diagonal, and has the prior in it."""
    labels = np.zeros(len(ratios), np.int32)
    iterations = 0
    converged = True
    if ratios.min() < 0:
        with np.errstate(over="ignore"):
            scaled = ratios / (ratios.max() or 1)
        # Below this, a pair outweighs all that joining it could gain.
        scaled = np.maximum(scaled, -np.maximum(scaled, 0).sum())
        beliefs, iterations, converged = propagate(scaled.astype(np.float32), rules)
        starts = read_off(beliefs), np.arange(len(ratios), dtype=np.int32)
        for start in starts:
            climb(scaled, start)
        labels = max(starts, key=lambda each: _objective(ratios, each))
    return Solution(labels, _objective(ratios, labels), iterations, converged)


def propagate(ratios: Float32, rules: Rules) -> tuple[Float32, int, bool]:
    """The beliefs, the iterations that they took, and whether their signs had settled."""
    messages = np.zeros((3, count_triangles(len(ratios))), np.float32)
    beliefs = ratios
    stable = 0
    for iteration in range(1, rules.max_iter + 1):
        old = beliefs
        beliefs = pass_triangles(ratios, beliefs, messages, np.float32(rules.damping))
        same = beliefs > _TIED
        ahead = beliefs + _HORIZON * (beliefs - old)
        restless = (same != (old > _TIED)) | (same != (ahead > _TIED))
        stable = 0 if restless.any() else stable + 1
        if stable == rules.convergence_iter:
            return beliefs, iteration, True
    return beliefs, rules.max_iter, False


def _objective(ratios: Float64, labels: Int32) -> float:
    return float(np.triu(ratios)[labels[:, None] == labels].sum())
