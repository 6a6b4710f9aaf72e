"""A graph cut into blocks, each loaded by a task."""

import functools
import time
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Array, Bool, Int32, Int64
from sparseap.engine.memory import plan_blocks
from sparseap.io.graph import Graph, Points
from sparseap.kernels.rows import Rows
from sparseap.partition.boundaries import count_blocks
from sparseap.partition.halo import Halo, localize
from sparseap.runtime.base import Each, PerBlock, Runtime
from sparseap.runtime.exchange import Exchange

_PATIENCE = 10


class _Block(NamedTuple):
    rows: Rows
    points: Points
    halo: Halo


class Blocks:
    def __init__(self, scheduler: Runtime, graph: Graph, count: int | None) -> None:
        self.runtime = scheduler
        self.graph = graph
        self.boundaries = plan_blocks(scheduler.hosts, graph, count)
        self.starts = Each(self.boundaries[:-1].tolist())
        self.stops = Each(self.boundaries[1:].tolist())
        self.index = range(len(self.starts))
        scheduler.seat(len(self.index))
        self._loaded: PerBlock[_Block] | None = None
        self._count = count
        started = time.monotonic()
        self.exchange = Exchange(scheduler, self._load().field("halo"))
        self._settled_at = started + _PATIENCE * (time.monotonic() - started)

    @property
    def rows(self) -> PerBlock[Rows]:
        return self._load().field("rows")

    @property
    def points(self) -> PerBlock[Points]:
        return self._load().field("points")

    def deal(self, values: Array) -> PerBlock[Array]:
        """From the driver, a value for each point in id order, to the blocks that own them."""
        shares = (values[ranks] for ranks in self._ranks)
        if values.dtype != bool:
            return self.runtime.map(np.asarray, Each(shares))
        sizes = Each(map(len, self._ranks))
        return self.runtime.map(_unpack, Each(map(np.packbits, shares)), sizes)

    def assemble(self, values: PerBlock[Array]) -> Array:
        """The reverse of `deal`."""
        shares = self.runtime.collect(np.asarray, values)
        whole = np.empty((self.graph.n_points, *shares[0].shape[1:]), shares[0].dtype)
        for ranks, share in zip(self._ranks, shares, strict=True):
            whole[ranks] = share
        return whole

    @functools.cached_property
    def _ranks(self) -> list[Int32]:
        return self.runtime.collect(np.asarray, self.points.field("rank"))

    def unload(self) -> None:
        """Free the rows and points once the waiting tasks have run. A later use reads anew."""
        self._loaded = None

    def worth_moving(self) -> bool:
        """Whether to load the blocks again, so that workers that have joined get their share.

        While workers trickle in, that waits until the last loading has paid for itself.
        """
        graph = self.graph
        offered = self.runtime.threads_on_offer()
        usable = min(offered, self._count or count_blocks(graph.n_points, graph.n_edges, offered))
        gain = min(usable, graph.n_points) / min(self.runtime.threads, len(self.index))
        grown = offered > self.runtime.threads
        return grown and (gain >= 1.5 or (gain > 1 and time.monotonic() > self._settled_at))

    def _load(self) -> PerBlock[_Block]:
        if self._loaded is None:
            self._loaded = self.runtime.map(_read, self.graph, self.boundaries, Each(self.index))
        return self._loaded


def _read(graph: Graph, boundaries: Int64, block: int) -> _Block:
    rows, points = graph.read(int(boundaries[block]), int(boundaries[block + 1]))
    return _Block(rows, points, localize(rows, boundaries, block))


def _unpack(bits: Array, count: int) -> Bool:
    return np.unpackbits(bits, count=count).view(bool)
