"""A synthetic chromosome, after the exon detection of Frey & Dueck (2007).

The exons of one gene share a profile over 12 tissues, up to each probe's sensitivity and offset.
The other probes are noise.
"""

from dataclasses import dataclass

import numpy as np

from sparseap.arrays import Array, Float64, Int64
from sparseap.io.store_writer import Chunk
from sparseap.similarity.exons import ExonModel, Exons
from sparseap.similarity.formula import Builder

PAPER_PROBES = 75_066
TISSUES = 12

_SEGMENT = 2048
"""Probes are drawn in segments with seeds of their own, so any chunk can be made alone."""
_GAP, _SPAN, _EXON_SHARE = (20, 120), (10, 60), 0.4


@dataclass(frozen=True)
class Chromosome:
    count: int
    seed: int
    noise: float = 0.3
    """Of an exon, against the strength of its gene's profile."""
    highest: float = 100.0
    """Levels are cut off here, as a scanner's are."""

    def read(self, start: int, stop: int) -> tuple[Float64, Array]:
        return self.draw(start, stop)[0], np.zeros(stop - start)

    def draw(self, start: int, stop: int) -> tuple[Float64, Int64]:
        """The levels, and the truth: the first point of a probe's gene, or 0 for the background."""
        first = start // _SEGMENT
        levels, truth = zip(*map(self._segment, range(first, stop // _SEGMENT + 1)), strict=True)
        wanted = slice(start - first * _SEGMENT, stop - first * _SEGMENT)
        return np.concatenate(levels)[wanted], np.concatenate(truth)[wanted]

    def _segment(self, index: int) -> tuple[Float64, Int64]:
        rng = np.random.default_rng([self.seed, index + 1])
        profile = rng.normal(size=(_SEGMENT, TISSUES))
        truth = np.zeros(_SEGMENT, np.int64)
        end = 0
        while (begin := end + int(rng.integers(*_GAP))) + _SPAN[1] <= _SEGMENT:
            end = begin + int(rng.integers(*_SPAN))
            exons = np.append(
                begin, begin + 1 + np.flatnonzero(rng.random(end - begin - 1) < _EXON_SHARE)
            )
            profile[exons] = rng.normal(size=TISSUES) + self.noise * profile[exons]
            truth[exons] = 1 + index * _SEGMENT + begin
        sensitivity = rng.lognormal(sigma=0.7, size=(_SEGMENT, 1))
        levels = sensitivity * profile + rng.normal(size=(_SEGMENT, 1))
        return np.clip(levels, -self.highest, self.highest), truth


class Genes:
    """The chromosome's graph, with its truth."""

    def __init__(self, chromosome: Chromosome) -> None:
        self._chromosome = chromosome
        self._builder = Builder(Exons(chromosome, ExonModel()))

    def boundaries(self) -> list[int]:
        return self._builder.boundaries()

    def chunk(self, start: int, stop: int) -> Chunk:
        truth = self._chromosome.draw(max(start - 1, 0), stop - 1)[1]
        return self._builder.chunk(start, stop)._replace(truth=np.pad(truth, (int(start == 0), 0)))
