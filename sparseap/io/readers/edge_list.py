"""What every reader delivers: edges, as parts that tasks can read independently."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array
from sparseap.errors import InputError
from sparseap.io import edges
from sparseap.io.files import Location
from sparseap.io.graph import MAX_POINTS
from sparseap.io.ids import Batch, encode
from sparseap.options import ReadOptions, Weights

PART_EDGES = 1 << 21
FOR_POINTS = "For a table of points use `sparseap.cluster_points()` or `sparseap.graph.points()`"


class ShapeError(InputError):
    """The file is a table or a matrix, but not of edges."""


class Part(Protocol):
    @property
    def size(self) -> int:
        """Roughly how many edges it has."""

    def read(self) -> Iterator[Batch]:
        """Its edges in order, checked, in batches of bounded size."""


class EdgeList(NamedTuple):
    name: str
    parts: Sequence[Part]
    options: ReadOptions
    """The user's, completed by the format's own rules."""
    read_as: str
    typed: bool = True
    """Whether the file says if its ids are integers or strings."""
    labels: Sequence[str] = ()
    """Of the columns that are read: their names, or else their positions."""
    unread: int = 0
    """The number of other columns."""
    declared: range = range(0)
    """A matrix has these points, with or without edges."""
    names: Any = None
    """Ids to take the place of the declared ones."""
    is_dense: bool = False
    """Whether it is a matrix that has a cell for every pair."""
    seems: Weights | None = None
    """What the weights are, going by their name or by the format."""

    @property
    def is_full(self) -> bool:
        """Whether it has a number for every pair. A square table may have empty cells."""
        return self.is_dense and self.names is None and len(self.declared) > 0

    def all_parts(self) -> list[Part]:
        starts = range(0, len(self.declared), PART_EDGES)
        return [*self.parts, *(_Declared(self.declared[at : at + PART_EDGES]) for at in starts)]

    def first_batch(self) -> Batch | None:
        return next((batch for part in self.parts for batch in part.read()), None)

    def rewritten(self, rewrite: Callable[[Batch], Batch]) -> "EdgeList":
        return self._replace(parts=[_Rewritten(part, rewrite) for part in self.parts])


@dataclass(frozen=True)
class _Rewritten:
    part: Part
    rewrite: Callable[[Batch], Batch]

    @property
    def size(self) -> int:
        return self.part.size

    def read(self) -> Iterator[Batch]:
        return (self.rewrite(batch) for batch in self.part.read() if len(batch.ids))


@dataclass(frozen=True)
class _Declared:
    ids: range

    @property
    def size(self) -> int:
        return len(self.ids)

    def read(self) -> Iterator[Batch]:
        yield points_only(pa.array(np.arange(self.ids.start, self.ids.stop)))


def points_only(ids: Any) -> Batch:
    """Declares points that may have no edges."""
    none = np.zeros(0, np.int32)
    return Batch(ids, edges.Edges(none, none, np.zeros(0, np.float32)))


def check_square(file: Location, shape: Sequence[int]) -> int:
    """The number of points that a matrix declares."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ShapeError(
            f"{file} holds a matrix of {' x '.join(map(str, shape)) or 'one number'}, which is not "
            f"square. {FOR_POINTS}"
        )
    if not 0 < shape[0] <= MAX_POINTS:
        raise InputError(f"{file} declares {shape[0]:,} points; it needs from 1 to {MAX_POINTS:,}")
    return int(shape[0])


def entries(file: Location, rows: Array, columns: Array, weights: Array, kind: Weights) -> Batch:
    """A batch from entries of a matrix."""
    sources, targets = (pa.chunked_array([ends.astype(np.int64)]) for ends in (rows, columns))
    batch = encode(sources, targets, edges.to_similarities(weights, kind))
    if (e := edges.first_invalid(batch.edges)) is not None:
        fault = edges.describe_invalid(rows[e], columns[e], batch.edges.values[e])
        raise InputError(f"{file}: {fault}")
    return batch
