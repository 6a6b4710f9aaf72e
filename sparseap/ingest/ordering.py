"""Ordering more points than fit in one task, by a multilevel scheme.

*Cells* grow around random seeds. These are the points of a coarser graph, which is ordered in the
same way, until one is small enough for a breadth-first search. Each point then starts at its cell's
position, and moves towards its neighbours.

Every pass has a task for each range of points. It reads the neighbours of those, and one number
for every point from the pass before. So the order does not depend on who runs the tasks.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sparseap.arrays import Int32, looked_up
from sparseap.ingest.shuffle import Call, Shuffle, ShufflePartition, run_step
from sparseap.io import temporary
from sparseap.io.order import breadth_first_positions, is_in_order, positions_by
from sparseap.io.temporary import Binned, Place, SharedNumbers, share
from sparseap.kernels.rows import renumber
from sparseap.kernels.sorting import group_order, line_up
from sparseap.runtime.host import Runtime

T = TypeVar("T")
Columns = dict[str, Int32]

_NEIGHBORS = 8
"""Each point keeps so many. If it has fewer, they repeat."""
_SEEDS = 1 / 12, 0, 0, 1 / 8, 1 / 2, 1
"""For each pass, the share of the points outside all cells that start a new one."""
_NO_CELL = np.int32(-1)
_SMOOTHINGS = 5
_HUB_EDGES = 64
"""Within one sample. A hub says nothing about where a point belongs, and would swell one task."""
_JUDGED_SAMPLES = 4
"""So many show well enough how good an order is."""


@dataclass(frozen=True)
class Samples:
    """Of the edges. They are read anew in each pass."""

    files: list[Binned]

    def __iter__(self) -> Iterator[Int32]:
        return (np.stack(file.arrays()) for file in self.files)


class _Range(NamedTuple):
    start: int
    stop: int
    file: Binned

    def neighbors(self) -> Int32:
        """(neighbours, points)"""
        return self.file.arrays()[0].reshape(_NEIGHBORS, -1)


def multilevel_positions(
    runtime: Runtime, n_points: int, samples: list[Binned], work: Place
) -> SharedNumbers:
    """The position of each point. That is its rank, if those are in as good an order."""
    judged = Samples(samples[:: math.ceil(len(samples) / _JUDGED_SAMPLES)])
    position = None
    if not runtime.run_tasks(is_in_order, [(n_points, judged)])[0]:
        position = _order(runtime, n_points, samples, work / "level", 0)
    [best] = runtime.run_tasks(_better, [(n_points, judged, position, work / "position")])
    _remove(position.files if position else ())
    return best


def _better(n_points: int, samples: Samples, found: Int32 | None, stem: Place) -> SharedNumbers:
    if found is None:
        return share(np.arange(n_points, dtype=np.int32), stem)
    return share(positions_by(n_points, samples, lambda *_: found), stem)


def _order(
    runtime: Runtime, n: int, samples: list[Binned], work: Place, depth: int
) -> SharedNumbers:
    level = _Level(runtime, n, samples, work.with_suffix(f"-{depth}"))
    if n <= max(2, temporary.PIECE_EDGES // 4):
        position: SharedNumbers = level.in_one_task(_search, level.ranges)
    else:
        label = None
        for turn, seeds in enumerate(_SEEDS):
            label = level.next_numbers(_grow, label, seeds, (depth, turn))
        cell, n_cells = level.in_one_task(_number_cells, label)
        links = level.in_each_range(_links, cell)
        of_cell = _order(runtime, n_cells, links, work, depth + 1)
        _remove(links)
        place = level.in_one_task(_places, cell, of_cell)
        for _ in range(_SMOOTHINGS):
            place = level.next_numbers(_smooth, place)
        position = level.in_one_task(_line_up, place)
    _remove(each.file for each in level.ranges)
    return position


class _Level:
    """One graph of the hierarchy, and the tasks that pass over it."""

    def __init__(self, runtime: Runtime, n_points: int, samples: list[Binned], stem: Place) -> None:
        self._runtime = runtime
        self._stem = stem
        self._steps = itertools.count()
        self.ranges = _find_neighbors(runtime, n_points, samples, self._new_stem())

    def in_one_task(self, function: Callable[..., T], *args: Any) -> T:
        """It also gets a name for its files. The numbers among the `args` are used up."""
        [result] = self._runtime.run_tasks(function, [(*args, self._new_stem())])
        _remove(file for each in args if isinstance(each, SharedNumbers) for file in each.files)
        return result

    def in_each_range(self, function: Callable[..., Columns], *args: Any) -> list[Binned]:
        """`function` also gets the neighbours of the range, and its slice of all points."""
        stem = self._new_stem()
        calls = [(function, x, stem.with_suffix(f"-{x.start}"), *args) for x in self.ranges]
        return self._runtime.run_tasks(_save, calls)

    def next_numbers(
        self, function: Callable[..., Columns], before: SharedNumbers | None, *args: Any
    ) -> SharedNumbers:
        files = self.in_each_range(function, before, *args)
        _remove(before.files if before else ())
        return SharedNumbers(files, self.ranges[-1].stop)

    def _new_stem(self) -> Place:
        return self._stem.with_suffix(f"-{next(self._steps)}")


def _save(function: Callable[..., Columns], points: _Range, file: Place, *args: Any) -> Binned:
    return temporary.save(
        file, function(*args, points.neighbors(), slice(points.start, points.stop))
    )


def _remove(files: Iterable[Binned]) -> None:
    for each in files:
        each.file.remove_file()


def _find_neighbors(runtime: Runtime, n: int, samples: list[Binned], stem: Place) -> list[_Range]:
    """Of a dense graph, only as many edges are sent as the points can keep."""
    n_edges = sum(runtime.run_tasks(_count, [(sample,) for sample in samples]))
    kept = min(1, _NEIGHBORS * n / max(n_edges, 1))
    size = max(1, temporary.PIECE_EDGES // _NEIGHBORS)
    shuffle = Shuffle.plan(stem, len(samples), math.ceil(n / size))
    sent = runtime.run_tasks(_send, [(*each, kept, size, shuffle) for each in enumerate(samples)])
    calls = [
        Call((edges, start, min(start + size, n), stem.with_suffix(f"-of-{start}")), edges.files)
        for start, edges in zip(range(0, n, size), shuffle.partitions(runtime, sent), strict=True)
    ]
    return run_step(runtime, _keep_neighbors, calls)


def _count(sample: Binned) -> int:
    return len(sample.read())


def _send(index: int, sample: Binned, kept: float, size: int, shuffle: Shuffle) -> Binned:
    """Each edge goes to the ranges of both its ends."""
    ends = np.stack(sample.arrays())
    if kept < 1:
        ends = ends.compress(np.random.default_rng(index).random(ends.shape[1]) < kept, axis=1)
    buckets = ends.ravel() % np.int32(1 + ends.shape[1] // 2)
    is_hub = looked_up(np.bincount(buckets) > _HUB_EDGES, buckets).reshape(2, -1)
    ends = ends.compress(~is_hub.any(axis=0), axis=1)
    columns = {"point": ends.ravel(), "neighbor": ends[::-1].ravel()}
    return shuffle.send(index, columns, ends.ravel() // np.int32(size))


def _keep_neighbors(edges: ShufflePartition, start: int, stop: int, file: Place) -> _Range:
    """A point that has none is its own."""
    points, neighbors = edges.arrays()
    firsts, order = group_order(points - np.int32(start), stop - start)
    degree = np.diff(firsts)
    picks = firsts[:-1] + np.arange(_NEIGHBORS)[:, None] * degree // _NEIGHBORS
    own = np.arange(start, stop, dtype=np.int32)
    kept = np.where(degree, np.append(neighbors.take(order), np.int32(0)).take(picks), own)
    return _Range(start, stop, temporary.save(file, {"neighbor": kept.ravel()}))


def _grow(
    label: Int32 | None, seeds: float, turn: tuple[int, int], neighbors: Int32, own: slice
) -> Columns:
    """A cell's label is its seed's rank plus 1. The points that have no neighbours share 0."""
    ranks = np.arange(own.start, own.stop, dtype=np.int32)
    if label is None:
        mine = np.where(neighbors[0] == ranks, np.int32(0), _NO_CELL)
    else:
        mine = label[own].copy()
        outside = np.flatnonzero(mine == _NO_CELL)
        mine[outside] = _around(label, neighbors.take(outside, axis=1)).max(axis=0)
    outside = np.flatnonzero(mine == _NO_CELL)
    new = outside[np.random.default_rng([*turn, own.start]).random(len(outside)) < seeds]
    mine[new] = ranks[new] + 1
    return {"label": mine}


def _around(numbers: Int32, neighbors: Int32) -> Int32:
    return looked_up(numbers, neighbors.ravel()).reshape(neighbors.shape)


def _number_cells(label: Int32, stem: Place) -> tuple[SharedNumbers, int]:
    number = np.zeros(len(label) + 1, np.int32)
    number[label] = 1
    np.cumsum(number, out=number)
    number -= 1
    return _translated(label, number, stem), int(number[-1]) + 1


def _links(cell: Int32, neighbors: Int32, own: slice) -> Columns:
    """The edges of the coarser graph. Most stand in the rows of both ends, so half will do."""
    sources, targets = np.tile(cell[own], _NEIGHBORS), _around(cell, neighbors).ravel()
    is_new = np.diff(neighbors, axis=0, prepend=_NO_CELL).ravel() != 0
    wanted = np.flatnonzero(is_new & (sources < targets))
    return {"source": sources.take(wanted), "target": targets.take(wanted)}


def _search(ranges: list[_Range], stem: Place) -> SharedNumbers:
    return share(breadth_first_positions(np.hstack([x.neighbors() for x in ranges]).T), stem)


def _places(cell: Int32, position: Int32, stem: Place) -> SharedNumbers:
    """Those of the cells, spread over the positions of the points."""
    spread = position.astype(np.int64) * len(cell) // len(position)
    return _translated(cell, spread.astype(np.int32), stem)


def _translated(numbers: Int32, table: Int32, stem: Place) -> SharedNumbers:
    renumber(numbers, table)
    return share(numbers, stem)


def _smooth(place: Int32, neighbors: Int32, own: slice) -> Columns:
    """Or the boundary of a block would follow the ragged outlines of the cells.

    The two outer places are left out, so that an edge that leads anywhere has no say.
    """
    theirs = _around(place, neighbors)
    inner = theirs.sum(axis=0, dtype=np.int64) - theirs.max(axis=0) - theirs.min(axis=0)
    return {"place": ((inner + place[own]) // (_NEIGHBORS - 1)).astype(np.int32)}


def _line_up(place: Int32, stem: Place) -> SharedNumbers:
    line_up(place)
    return share(place, stem)
