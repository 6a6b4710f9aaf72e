"""Building the graph of very many points, as tasks that each hold only some of them.

The table passes through the driver into files. Tasks then send each point to its cell, put the
cells in order, and link each cell to those nearby (`similarity/linking.py`).
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Floats, Int32, Int64
from sparseap.ingest.shuffle import Call, Shuffle, ShufflePartition, run_step
from sparseap.ingest.stores import Chunks
from sparseap.io import temporary
from sparseap.io.features import PointTable, from_column, to_column
from sparseap.io.files import Location
from sparseap.io.graph import CHUNK_WORK, Points
from sparseap.io.store import Chunk
from sparseap.io.temporary import Binned
from sparseap.kernels.rows import stacked_rows
from sparseap.kernels.sorting import group_order
from sparseap.options import Metric, PointOptions
from sparseap.progress import report
from sparseap.runtime.context import Context
from sparseap.similarity import linking, metrics
from sparseap.similarity.linking import Cell, CellSearch, Pool, arrange, far_linkers
from sparseap.similarity.projection import Projection, find_projection

_PIECE_NUMBERS = 1 << 22
_KEPT_CELLS = 128
"""A task keeps so many of the cells that it has read."""
_FAR_EDGES = 50
"""For each point, about."""


class Spooled(NamedTuple):
    """Features in files, in the order in which they were read."""

    files: list[Binned]
    starts: Int64
    precision: type

    def sample(self, rows: Int64) -> Floats:
        order = np.argsort(rows)
        cuts = np.searchsorted(rows[order], self.starts)
        shares = zip(self.files, self.starts, np.split(rows[order], cuts[1:-1]), strict=False)
        taken = [from_column(file.read()[0])[some - start] for file, start, some in shares]
        return np.concatenate(taken)[np.argsort(order)]


class _Sorted(NamedTuple):
    """A chunk's points, with a bin for each cell and one more for its share of the wide sample."""

    file: Binned
    sizes: Int64
    distinct: Int64


class _CellIndex(NamedTuple):
    """Where each cell lies."""

    files: list[Binned]
    first_cells: Int64
    """Of each chunk, and then the end."""
    starts: Int64
    """In the store, of each cell."""
    metric: Metric

    def table(self, cell: int) -> Any:
        chunk = int(np.searchsorted(self.first_cells, cell, side="right")) - 1
        return self.files[chunk].read(cell - self.first_cells[chunk])

    def cell(self, cell: int) -> Cell:
        return self._placed(self.table(cell), self.starts[cell])

    def wide_sample(self) -> Pool:
        chunks = zip(self.files, self.first_cells, np.diff(self.first_cells), strict=False)
        shares = (self._placed(file.read(last), self.starts[first]) for file, first, last in chunks)
        return Pool.joined([share.points for share in shares])

    def _placed(self, table: Any, start: int) -> Cell:
        coordinates = metrics.coordinates_of(
            from_column(table["features"]), table["id"], self.metric
        )
        row = table["row"].to_numpy()
        position = (start + row - row[0]).astype(np.int32)
        points = Pool(coordinates, table["rank"].to_numpy(), position)
        is_projected = "projected" in table.column_names
        projected = from_column(table["projected"]).copy() if is_projected else None
        return Cell(points, table["turn"].to_numpy(), projected)


def spool(parts: Iterable[Floats], work: Location) -> Spooled:
    files: list[Binned] = []
    sizes = []
    precisions = set()
    for part in parts:
        height = max(1, _PIECE_NUMBERS // part.shape[1])
        for start in range(0, len(part), height):
            piece = part[start : start + height]
            files.append(
                temporary.save(work / f"points-{len(files)}", {"features": to_column(piece)})
            )
            sizes.append(len(piece))
            precisions.add(metrics.precision(piece))
    return Spooled(files, np.cumsum([0, *sizes]), np.result_type(*precisions).type)


def link_cells(
    context: Context,
    spooled: Spooled,
    ids: Any,
    rank: Int32,
    sample: PointTable,
    options: PointOptions,
    work: Location,
    may_project: bool,
) -> Chunks:
    """`ids` and `rank` follow the rows as they were read."""
    assert options.neighbors
    runtime = context.runtime
    metric = options.metric
    report("Dividing the points into cells")
    coordinates = metrics.coordinates_of(sample.features, sample.ids, metric)
    projection = find_projection(coordinates) if may_project and metric != "manhattan" else None
    searched = projection(coordinates) if projection else coordinates
    centres, shares = linking.find_centres(searched, linking.count_cells(len(ids)), metric)
    work_per_point = max(options.neighbors + _FAR_EDGES, coordinates.shape[1])
    before = (np.cumsum(shares) - shares) * (len(ids) / len(coordinates) * work_per_point)
    first_cells = np.append(np.unique(before // CHUNK_WORK, return_index=True)[1], len(centres))

    shuffle = Shuffle.plan(work / "cells", len(spooled.files), len(first_cells) - 1)
    how = context.share(projection), context.share(centres)
    shared = spooled.precision, *how, first_cells, metric, shuffle
    calls = []
    for index, file in enumerate(spooled.files):
        rows = slice(*spooled.starts[index : index + 2])
        names = temporary.save(work / f"ids-{index}", {"id": ids[rows], "rank": rank[rows]})
        calls.append(Call((index, file, names, *shared), [file.file, names.file]))
    partitions = shuffle.partitions(runtime, run_step(runtime, _send, calls))
    calls = [
        Call((partition, work / f"sorted-{index}", metric), partition.files)
        for index, partition in enumerate(partitions)
    ]
    files, sizes, distinct = zip(*run_step(runtime, _sort, calls), strict=True)

    report(f"Comparing {len(ids):,} points")
    cell_index = _CellIndex(
        list(files), first_cells, np.cumsum([0, *np.concatenate(sizes)]), metric
    )
    wide = list(far_linkers(cell_index.wide_sample(), metric)) if options.far else []
    search = CellSearch(centres, np.concatenate(distinct), wide, options)
    given = context.share(cell_index), context.share(search), spooled.precision
    return Chunks(runtime, _link, [Call((index, *given)) for index in range(len(files))])


def _send(
    index: int,
    file: Binned,
    names: Binned,
    precision: type,
    projection: Projection | None,
    centres: Floats,
    first_cells: Int64,
    metric: Metric,
    shuffle: Shuffle,
) -> Binned:
    features = from_column(file.read()[0]).astype(precision, copy=False)
    ids, rank = names.read().columns
    columns = {"id": ids, "rank": rank, "features": to_column(features)}
    coordinates = metrics.coordinates_of(features, ids, metric)
    if projection:
        coordinates = projection(coordinates)
        columns["projected"] = to_column(coordinates)
    cell = linking.cells_of(coordinates, centres, metric)
    chunk = np.searchsorted(first_cells[1:], cell, side="right").astype(np.int32)
    return shuffle.send(index, columns | {"cell": cell}, chunk)


def _sort(partition: ShufflePartition, file: Location, metric: Metric) -> _Sorted:
    """No cell is empty, as each has some of the sample."""
    table = partition.read()
    table = table.take(np.argsort(table["rank"].to_numpy()))
    order, firsts = arrange(
        metrics.coordinates_of(from_column(table["features"]), table["id"], metric)
    )
    is_first = np.zeros(len(order), bool)
    is_first[firsts] = True
    cell = table["cell"].to_numpy()[order]
    cell -= cell.min()
    starts, by_cell = group_order(cell, int(cell.max()) + 1)
    is_first = is_first[by_cell]
    turn = np.where(is_first, np.cumsum(is_first) - 1, -1).astype(np.int32)

    rows = np.append(np.arange(len(turn)), np.flatnonzero(turn % linking.WIDE_STRIDE == 0))
    names = (name for name in table.column_names if name != "cell")
    columns = {name: table[name].take(order[by_cell][rows]) for name in names}
    columns |= {"turn": turn[rows], "row": rows}
    saved = temporary.save(file, columns, np.append(starts, len(rows)))
    return _Sorted(saved, np.diff(starts), np.add.reduceat(is_first.astype(int), starts[:-1]))


def _link(index: int, cell_index: _CellIndex, search: CellSearch, precision: type) -> Chunk:
    numbers = range(*cell_index.first_cells[index : index + 2])
    read = functools.lru_cache(_KEPT_CELLS)(cell_index.cell)
    rows = stacked_rows([search.rows(number, read, precision) for number in numbers])
    table = pa.concat_batches([cell_index.table(number) for number in numbers])
    points = Points(table["rank"].to_numpy(), np.full(len(table), np.nan), np.zeros(len(table)))
    start = int(cell_index.starts[numbers[0]])
    return Chunk(start, rows, points, table["id"], features=from_column(table["features"]))
