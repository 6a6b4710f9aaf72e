"""From a formula for similarities to a store."""

import abc
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparseap.arrays import Array, Bool, Float64, Floats, Int32
from sparseap.ingest.points import tell_order
from sparseap.ingest.stores import chunks_from, write_store
from sparseap.io.files import Location
from sparseap.io.graph import CHUNK_WORK, QUANTILES, Origin, Points, Space, count_chunks, evenly
from sparseap.io.store import Chunk
from sparseap.kernels.rows import Rows
from sparseap.kernels.sorting import sort_best_first
from sparseap.options import BuildOptions
from sparseap.progress import report
from sparseap.runtime.context import Context
from sparseap.signatures import option, whole

_SAMPLED_ROWS = 256
_ENOUGH_TASKS = 64
"""Where few edges are kept, chunks stay small until there are so many."""

ALL_EDGES = 20_000
"""Up to this many points, a formula keeps all edges."""
KEPT_EDGES = 1000
"""Beyond that, it keeps this many for each point."""


class Slab(NamedTuple):
    """Some points against their candidates."""

    similarities: Floats
    """(points, width). Minus infinity is no edge, nor is a point's own entry."""
    candidates: Array | None = None
    """Of the same shape, rising along each row. By default all points."""
    preference: Float64 | None = None


class Formula(abc.ABC):
    """All that an application has to say. It travels to the workers, so it must pickle."""

    n_points: int

    @property
    def width(self) -> int:
        return self.n_points

    @abc.abstractmethod
    def slab(self, points: Int32) -> Slab: ...


class _Kept(NamedTuple):
    values: Floats
    columns: Int32
    degree: Array
    preference: Float64
    diagonal: Float64


@dataclass(frozen=True)
class Builder:
    formula: Formula
    ids: Any = None
    """An Arrow array. By default the points are numbered from 0."""
    neighbors: int | None = None
    """Each point keeps so many of its edges, the best."""

    def boundaries(self) -> list[int]:
        n = self.formula.n_points
        width = self.formula.width
        kept = count_chunks(n, n * min(width, self.neighbors or width))
        chunks = max(kept, min(count_chunks(n, n * width), _ENOUGH_TASKS))
        return evenly(n, chunks)

    def chunk(self, start: int, stop: int) -> Chunk:
        points = np.arange(start, stop, dtype=np.int32)
        parts = zip(*(self._edges(some, self.neighbors) for some in self._cut(points)), strict=True)
        values, columns, degree, preference, diagonal = map(np.concatenate, parts)
        rows = Rows(np.append(0, np.cumsum(degree)), columns, values)
        sort_best_first(rows)
        ids = points.astype(np.int64) if self.ids is None else self.ids[start:stop]
        return Chunk(start, rows, Points(points, preference, diagonal), ids)

    def space(self) -> Space | None:
        """The median of the neighbours alone would make a preference for far too many clusters."""
        if self.neighbors is None:
            return None
        n = self.formula.n_points
        rng = np.random.default_rng(0)
        sample = rng.choice(n, min(n, _SAMPLED_ROWS), replace=False).astype(np.int32)
        values = np.concatenate([self._edges(some, None).values for some in self._cut(sample)])
        return Space(None, [], np.quantile(values, QUANTILES).tolist()) if len(values) else None

    def _cut(self, points: Int32) -> list[Int32]:
        height = max(1, CHUNK_WORK // self.formula.width)
        return [points[at : at + height] for at in range(0, len(points), height)]

    def _edges(self, points: Int32, neighbors: int | None) -> _Kept:
        values, candidates, preference = self.formula.slab(points)
        diagonal = none = np.full(len(points), np.nan)
        if candidates is None:
            candidates = np.broadcast_to(np.arange(values.shape[1], dtype=np.int32), values.shape)
            diagonal = values[np.arange(len(points)), points].astype(np.float64)
        keep = (values > -np.inf) & (candidates != points[:, None])
        if neighbors is not None:
            keep &= _best(np.where(keep, values, -np.inf), neighbors)
        columns = candidates[keep]
        preference = none if preference is None else preference
        return _Kept(values[keep], columns.astype(np.int32), keep.sum(axis=1), preference, diagonal)


def _best(values: Floats, count: int) -> Bool:
    """Of equal values the first win, so that points which are alike have candidates in common."""
    last = np.partition(values, -count, axis=1)[:, [-count]]
    above = values > last
    tied = values == last
    best: Bool = above | tied & (tied.cumsum(axis=1) <= count - above.sum(axis=1, keepdims=True))
    return best


class FormulaOptions(BuildOptions):
    neighbors: int | None = option(None, whole())
    """Keep only this many of the best edges of each point. By default all are kept for up to 20,000
    points, and 1,000 beyond that."""


def write_formula(
    context: Context,
    store: Location,
    formula: Formula,
    ids: Any,
    neighbors: int | None,
    rows: Array | None = None,
) -> dict[str, str]:
    """For a formula that compares all pairs. `rows` is as in a `Table`. Tells the ``links``."""
    n = formula.n_points
    neighbors = neighbors or (KEPT_EDGES if n > ALL_EDGES else n)
    builder = Builder(formula, ids, neighbors if neighbors < n - 1 else None)
    report(f"Comparing {n:,} points")
    origin = Origin(is_reordered=rows is not None)
    write_store(store, chunks_from(context, builder, space=builder.space(), origin=origin))
    tell_order(rows)
    return {"links": f"the best {neighbors:,} for each point" if builder.neighbors else "all"}
