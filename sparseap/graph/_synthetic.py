"""Graphs with planted clusters, to try sparseap out or to measure it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from sparseap.arrays import Array, Float64, Int64
from sparseap.graph._exons import ExonModel, Exons
from sparseap.graph._formula import Builder
from sparseap.io.graph import CHUNK_WORK, Points
from sparseap.io.store import Chunk
from sparseap.kernels.rows import Rows
from sparseap.kernels.sorting import sort_best_first

DEFAULT_POINTS = 100_000
CLUSTER_SIZE = 20
PREFERENCE = -2.0
"""Splitting a planted cluster gains well under this, and merging two loses far more."""

_SPREAD, _JITTER, _REACH = 0.15, 0.1, 1.0
"""In grid steps: of points about their centre, of centres about the grid, and of both at most."""

PAPER_PROBES = 75_066
TISSUES = 12

_SEGMENT = 2048
"""Probes are drawn in segments with seeds of their own, so any chunk can be made alone."""
_GAP, _SPAN, _EXON_SHARE = (20, 120), (10, 60), 0.4


@dataclass(frozen=True)
class Neighbors:
    """Similarity is minus the squared distance. The truth is the number of a point's cluster."""

    points: int
    neighbors: int
    seed: int

    @property
    def _line(self) -> int:
        """Points per line of the grid. Each line has its own seed, so a chunk can be made alone."""
        return CLUSTER_SIZE * math.ceil(math.sqrt(self.points / CLUSTER_SIZE))

    def boundaries(self) -> list[int]:
        return [*range(0, self.points, max(1, CHUNK_WORK // self.neighbors)), self.points]

    def chunk(self, start: int, stop: int) -> Chunk:
        point = np.arange(start, stop, dtype=np.int32)
        distance, columns = self._nearest(start, stop)
        by_id = np.argsort(columns, axis=1)
        rows = Rows(
            np.arange(len(point) + 1) * self.neighbors,
            np.take_along_axis(columns, by_id, axis=1).astype(np.int32).ravel(),
            -np.square(np.take_along_axis(distance, by_id, axis=1)).astype(np.float32).ravel(),
        )
        sort_best_first(rows)
        points = Points(point, np.full(len(point), PREFERENCE), np.full(len(point), np.nan))
        ids = point.astype(np.int64)
        return Chunk(start, rows, points, ids, ids // CLUSTER_SIZE)

    def _nearest(self, start: int, stop: int) -> tuple[Float64, Int64]:
        """Exact: the margin of lines widens until no point beyond it can be near enough."""
        line = self._line
        margin = 4
        n_lines = -(-self.points // line)
        while True:
            first = max(0, start // line - margin)
            last = min(n_lines, -(-stop // line) + margin)
            places = np.concatenate([self.coordinates(each) for each in range(first, last)])
            offset = first * line
            distance, found = KDTree(places).query(
                places[start - offset : stop - offset], np.arange(2, self.neighbors + 2)
            )
            if last - first == n_lines or np.max(distance) <= margin + 1 - 2 * _REACH:
                return np.asarray(distance), np.asarray(found) + offset
            margin *= 2

    def coordinates(self, line: int) -> Float64:
        """(points, 2) for one line of the grid."""
        rng = np.random.default_rng([self.seed, line])
        cell = np.arange(min(self._line, self.points - line * self._line)) // CLUSTER_SIZE
        centres = rng.uniform(-_JITTER, _JITTER, (cell[-1] + 1, 2))
        shift = np.clip(centres[cell] + rng.normal(0, _SPREAD, (len(cell), 2)), -_REACH, _REACH)
        places: Float64 = np.column_stack([cell, np.full(len(cell), line)]) + shift
        return places


# A synthetic chromosome, after the exon detection of Frey & Dueck (2007).
#
# The exons of one gene share a profile over 12 tissues, up to each probe's sensitivity and offset.
# The other probes are noise.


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
