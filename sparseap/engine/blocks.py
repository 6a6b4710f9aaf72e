"""A graph cut into blocks, each loaded by a task."""

from typing import NamedTuple

from sparseap.arrays import Int64
from sparseap.engine.exchange import Exchange
from sparseap.engine.scheduler import PerBlock, Scheduler
from sparseap.io.graph import Graph, Points
from sparseap.kernels.rows import Rows
from sparseap.partition.boundaries import balance, count_blocks
from sparseap.partition.plan import Halo, localize


class _Block(NamedTuple):
    rows: Rows
    points: Points
    halo: Halo


class Blocks:
    def __init__(self, scheduler: Scheduler, graph: Graph, count: int | None) -> None:
        count = count or count_blocks(graph.n_points, graph.n_edges, scheduler.threads)
        self.scheduler = scheduler
        self.graph = graph
        self.boundaries = balance(*graph.edge_profile(), count)
        self.index = range(len(self.boundaries) - 1)
        loaded = PerBlock(
            scheduler.task(_load, graph, self.boundaries, block, home=block) for block in self.index
        )
        self.rows: PerBlock[Rows] = loaded.field("rows")
        self.points: PerBlock[Points] = loaded.field("points")
        self.exchange = Exchange(scheduler, loaded.field("halo"))


def _load(graph: Graph, boundaries: Int64, block: int) -> _Block:
    rows, points = graph.read(int(boundaries[block]), int(boundaries[block + 1]))
    return _Block(rows, points, localize(rows, boundaries, block))
