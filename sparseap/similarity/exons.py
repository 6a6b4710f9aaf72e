"""Probes along a genome, which genes join by a shared profile (Dueck 2009, section 5.2).

Point 0 is the background, which stands for DNA that is not transcribed. Probe j is point j + 1.
"""

import math
from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sparseap.arrays import Array, Bool, Float64, Int32
from sparseap.errors import InputError
from sparseap.signatures import OptionGroup, finite, option, whole
from sparseap.similarity import mixture
from sparseap.similarity.formula import Formula, Slab

SENSITIVITY = 0.025, 40.0
"""The bounds on the factor between two probes' levels."""
_FINEST = 1e-6
"""The least noise, as a share of the highest level. A perfect fit would be infinitely likely."""
_RUNS, _RUN = 32, 512
"""The background is fitted to runs of probes that are spread over the genome."""
_UNAIDED = 0.9


class Probes(Protocol):
    @property
    def count(self) -> int: ...

    @property
    def highest(self) -> float:
        """Of the levels' sizes. It bounds the offset and the noise."""

    def read(self, start: int, stop: int) -> tuple[Float64, Array]:
        """The levels (probes, tissues), and a number for each probe's chromosome."""


class ExonModel(OptionGroup):
    window: int = option(100, whole())
    """How many probes away from a probe its exemplar may lie."""
    decay: float = option(0.05, finite(0, above=True))
    """How much a similarity falls with each probe of distance."""
    cost: float = option(8.0, finite())
    """The cost of a gene: how far a probe's preference lies below its similarity to the background.
    Higher gives fewer genes, and surer ones."""
    fit_cost: float | None = option(None, finite())
    """What is taken off each similarity between probes, to pay for fitting a scale, an offset and
    the noise. By default it is estimated from the data, and the summary shows it."""


class Exons(Formula):
    """Equation 5.1. A probe that is the same in every tissue can only be background."""

    def __init__(self, probes: Probes, model: ExonModel) -> None:
        """`fit_cost` is minus the log of the paper's p(y, z, sigma), a constant it leaves open.

        Any probe is likelier with its own offset and noise than under the mixture, so with no such
        cost most would join a gene. By default it cancels that gain for nine probes in ten.
        """
        self.n_points = probes.count + 1
        self._probes = probes
        self._highest = probes.highest
        self._window = min(model.window, probes.count)
        self._decay = model.decay
        self._cost = model.cost
        step = max(_RUN, probes.count // _RUNS)
        runs = (
            probes.read(at, min(at + _RUN, probes.count)) for at in range(0, probes.count, step)
        )
        sample = np.concatenate([levels[_varies(levels)] for levels, _ in runs])
        if not len(sample):
            raise InputError("the probes are the same in every tissue")
        self._background = mixture.fit(sample, (_FINEST * self._highest) ** 2)
        if (fit_cost := model.fit_cost) is None:
            alone = self._log_likelihood(sample.var(axis=1), sample.shape[1])
            fit_cost = float(np.quantile(alone - self._background.log_density(sample), _UNAIDED))
        self.fit_cost = fit_cost

    @property
    def width(self) -> int:
        return 2 * self._window + 2

    def slab(self, points: Int32) -> Slab:
        window = self._window
        levels, chromosome = self._around(int(points[0]) - 1, int(points[-1]))
        own = slice(window, -window)
        distance = np.arange(-window, window + 1)
        prior = math.log(self._decay) - self._decay * np.abs(distance) - self.fit_cost
        usable = np.where(_varies(levels), chromosome, np.nan)
        near = sliding_window_view(usable, len(distance)) == usable[own, None]
        background = self._background.log_density(levels[own])

        similarities = np.full((len(points), self.width), -np.inf, np.float32)
        np.copyto(similarities[:, 1:], prior + self._fits(levels), where=near)
        similarities[:, 0] = background
        candidates = np.add.outer(points, np.append(0, distance))
        candidates[:, 0] = 0
        preference = np.where(_varies(levels[own]), background - self._cost, -np.inf)
        return Slab(similarities, candidates, np.where(points == 0, np.inf, preference))

    def _around(self, start: int, stop: int) -> tuple[Float64, Array]:
        """With a window on either side. Beyond the genome's ends the probes are flat."""
        start = start - self._window
        stop = stop + self._window
        count = self._probes.count
        levels, chromosome = self._probes.read(max(start, 0), min(stop, count))
        margins = max(-start, 0), max(stop - count, 0)
        return np.pad(levels, (margins, (0, 0))), np.pad(chromosome, margins)

    def _fits(self, levels: Float64) -> Float64:
        """The log-likelihood of each probe x as y times a probe k nearby, plus z, plus noise.

        The error is convex, so the best z is the free one moved into its bounds, and y follows.
        """
        own = slice(self._window, -self._window)
        size = self.width - 1
        tissues = levels.shape[1]
        mean = levels.mean(axis=1)
        variance = levels.var(axis=1)
        centred = levels - mean[:, None]
        nearby = sliding_window_view(centred, size, axis=0)
        covariance = np.einsum("it,itk->ik", centred[own] / tissues, nearby)
        mean_k = sliding_window_view(mean, size)
        variance_k = sliding_window_view(np.where(variance > 0, variance, 1), size)

        y = np.clip(covariance / variance_k, *SENSITIVITY)
        z = mean[own, None] - y * mean_k
        i, k = beyond = np.nonzero(np.abs(z) > self._highest)
        rest = mean[own][i] - np.copysign(self._highest, z[beyond])
        tilted = (covariance[i, k] + rest * mean_k[i, k]) / (variance_k[i, k] + mean_k[i, k] ** 2)
        y[beyond] = np.clip(tilted, *SENSITIVITY)
        error = variance[own, None] + y * (y * variance_k - 2 * covariance)
        error[beyond] += (rest - y[beyond] * mean_k[beyond]) ** 2
        return self._log_likelihood(error, tissues)

    def _log_likelihood(self, mean_square: Float64, tissues: int) -> Float64:
        noise = np.clip(mean_square, (_FINEST * self._highest) ** 2, self._highest**2)
        log_likelihood: Float64 = -tissues / 2 * (np.log(2 * np.pi * noise) + mean_square / noise)
        return log_likelihood


def _varies(levels: Float64) -> Bool:
    varies: Bool = np.ptp(levels, axis=1) > 0
    return varies
