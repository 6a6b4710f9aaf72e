"""A synthetic chromosome, after the exon detection of Frey & Dueck (2007).

Point 0 is the background, which stands for DNA that is not transcribed. Points 1 to N are probes in
genomic order, each with an expression level in 12 tissues. The exons of one gene share a profile,
up to each probe's sensitivity and offset; the other probes are noise.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sparseap.arrays import Float64, Int64
from sparseap.io.graph import Points
from sparseap.io.store_writer import Chunk
from sparseap.kernels.rows import Rows
from sparseap.kernels.sorting import sort_best_first
from sparseap.partition.boundaries import CHUNK_WORK

PAPER_PROBES = 75_066
TISSUES = 12
WINDOW = 100
DECAY = 0.05
"""The prior on the distance between a probe and its exemplar (Dueck 2009, equation 5.1)."""
SENSITIVITY = (0.025, 40.0)
"""The bounds on the factor between two probes' levels."""
GENE_COST = 8.0
"""How far a probe's preference lies below its similarity to the background."""

_SEGMENT = 2048
"""Probes are drawn in segments with seeds of their own, so any chunk can be made alone."""
_GAP, _SPAN, _EXON_SHARE, _EXON_NOISE = (20, 120), (10, 60), 0.4, 0.3


@dataclass(frozen=True)
class Exons:
    probes: int
    seed: int

    def boundaries(self) -> list[int]:
        return [*range(0, self.probes + 1, CHUNK_WORK // (2 * WINDOW)), self.probes + 1]

    def chunk(self, start: int, stop: int) -> Chunk:
        """The truth is the first point of a probe's gene, or 0 for the background."""
        point = np.arange(start, stop, dtype=np.int32)
        levels, truth = self._draw(start - WINDOW, stop + WINDOW)
        similarity, background = _similarities(levels)

        # No probe serves itself, so that column of the window is free for the background.
        columns = np.add.outer(point, np.arange(-WINDOW, WINDOW + 1))
        stored = (columns >= 1) & (columns <= self.probes) & (point[:, None] >= 1)
        columns[:, WINDOW], similarity[:, WINDOW] = 0, background
        by_id = np.r_[WINDOW, 0:WINDOW, WINDOW + 1 : 2 * WINDOW + 1]
        stored = stored[:, by_id]
        rows = Rows(
            np.append(0, np.cumsum(stored.sum(axis=1))),
            columns[:, by_id][stored].astype(np.int32),
            similarity.astype(np.float32)[:, by_id][stored],
        )
        sort_best_first(rows)

        preference = np.where(point == 0, np.inf, background - GENE_COST)
        points = Points(point, preference, np.full(len(point), np.nan))
        truth = np.where(point == 0, 0, truth[WINDOW:-WINDOW])
        return Chunk(start, rows, points, point.astype(np.int64), truth)

    def _draw(self, start: int, stop: int) -> tuple[Float64, Int64]:
        first = start // _SEGMENT
        levels, truth = zip(*map(self._segment, range(first, stop // _SEGMENT + 1)), strict=True)
        wanted = slice(start - first * _SEGMENT, stop - first * _SEGMENT)
        return np.concatenate(levels)[wanted], np.concatenate(truth)[wanted]

    def _segment(self, index: int) -> tuple[Float64, Int64]:
        rng = np.random.default_rng([self.seed, index + 1])
        profile, truth = rng.normal(size=(_SEGMENT, TISSUES)), np.zeros(_SEGMENT, np.int64)
        end = 0
        while (begin := end + int(rng.integers(*_GAP))) + _SPAN[1] <= _SEGMENT:
            end = begin + int(rng.integers(*_SPAN))
            exons = np.append(
                begin, begin + 1 + np.flatnonzero(rng.random(end - begin - 1) < _EXON_SHARE)
            )
            profile[exons] = rng.normal(size=TISSUES) + _EXON_NOISE * profile[exons]
            truth[exons] = index * _SEGMENT + begin
        sensitivity = rng.lognormal(sigma=0.7, size=(_SEGMENT, 1))
        return sensitivity * profile + rng.normal(size=(_SEGMENT, 1)), truth


def _similarities(levels: Float64) -> tuple[Float64, Float64]:
    """For all but the outer WINDOW probes: log-likelihoods given each probe nearby, and given none.

    A probe's levels are a factor times its exemplar's, plus an offset and Gaussian noise, all three
    fitted. The background has the offset and the noise alone.
    """
    centred = levels - levels.mean(axis=1, keepdims=True)
    energy = np.square(centred).sum(axis=1)
    own = energy[WINDOW:-WINDOW, None]
    theirs = sliding_window_view(energy, 2 * WINDOW + 1)
    nearby = sliding_window_view(centred, 2 * WINDOW + 1, axis=0)
    product = np.einsum("it,itk->ik", centred[WINDOW:-WINDOW], nearby)
    factor = np.clip(product / theirs, *SENSITIVITY)
    residual = own - 2 * factor * product + factor**2 * theirs
    prior = math.log(DECAY) - DECAY * np.abs(np.arange(-WINDOW, WINDOW + 1))
    return prior + _log_likelihood(residual), _log_likelihood(own[:, 0])


def _log_likelihood(squared_error: Float64) -> Float64:
    variance = np.maximum(squared_error / TISSUES, 1e-12)
    log_likelihood: Float64 = -TISSUES / 2 * (np.log(2 * np.pi * variance) + 1)
    return log_likelihood
