"""The table of a result, without all of it ever being in one process.

Each block writes its rows to a scratch file, in pages by their place in the output. Whoever writes
that then puts one page together at a time.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array, Bool, Float64, Int32, Int64, sorted_distinct
from sparseap.engine.keeping import Kept, cluster_numbers
from sparseap.engine.labels import Labels
from sparseap.io import pieces
from sparseap.io.adjusted import store_of
from sparseap.io.features import from_column, to_column
from sparseap.io.files import Location
from sparseap.io.graph import Graph
from sparseap.kernels.sorting import group_order
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import View

PAGE_POINTS = 1 << 18
_MOST_PAGES = 1 << 10
"""Every block may have a share of every page, so beyond this the pages grow instead."""


class Pages(NamedTuple):
    shares: list[pieces.Binned]
    has_unused_numbers: bool

    def read(self) -> Iterator[Any]:
        """Arrow tables with the columns of a result, and the `position` of each exemplar."""
        for page in range(len(self.shares[0].offsets) - 1):
            batches = [share.read(page) for share in self.shares]
            table = pa.Table.from_batches(batches).combine_chunks()
            yield table.take(np.argsort(table["row"].to_numpy())).drop_columns("row")


class _Exemplars(NamedTuple):
    """What a host needs to know of them."""

    ranks: Int32
    """Of all, rising."""
    numbers: Int64
    """Of their clusters."""
    positions: Int32
    """In the store, of those that this host's points have chosen, rising."""
    ids: Any


@stage
def tabulate(labels: Labels, kept: Kept, rows: Array | None, folder: Location) -> Pages:
    """`rows` has each point's place in the output, in id order; None leaves them in that."""
    blocks = labels.blocks
    graph = blocks.graph
    own_ranks = blocks.points.field("rank")
    ranks = np.sort(np.concatenate(blocks.collect(np.compress, labels.exemplars, own_ranks)))
    chosen = blocks.map(sorted_distinct, labels.exemplar_positions)
    wanted = sorted_distinct(np.concatenate([chosen[block] for block in blocks.host.blocks]))
    numbers = cluster_numbers(labels, ranks, kept, rows)
    exemplars = _Exemplars(ranks, numbers, wanted, graph.ids_at(wanted))

    certainty = labels.certainty()
    own = blocks.starts, own_ranks, labels.exemplars
    taken = labels.exemplar_ranks, labels.exemplar_positions, labels.similarities
    table = View(_table, graph, rows, *own, *taken, exemplars, list(certainty), *certainty.values())
    return Pages(
        blocks.collect(_save, table, folder, blocks.starts, graph.n_points),
        bool(numbers.max() >= len(numbers)),
    )


def _table(
    graph: Graph,
    rows: Array | None,
    start: int,
    ranks: Int32,
    is_exemplar: Bool,
    exemplar_ranks: Int32,
    exemplar_positions: Int32,
    similarities: Float64,
    exemplars: _Exemplars,
    names: list[str],
    *certainty: Float64,
) -> Any:
    positions = np.arange(start, start + len(ranks))
    # Each exemplar is looked up once, as a search for each point would miss the cache.
    chosen, firsts, which = np.unique(exemplar_positions, return_index=True, return_inverse=True)
    numbers = exemplars.numbers[np.searchsorted(exemplars.ranks, exemplar_ranks[firsts])]
    columns = {
        "row": ranks if rows is None else rows[ranks].astype(np.int32),
        "id": graph.ids_at(positions),
        "exemplar": exemplars.ids.take(np.searchsorted(exemplars.positions, chosen)[which]),
        "cluster": numbers[which],
        "similarity": similarities,
    }
    for name, values in zip(names, certainty, strict=True):
        columns[name] = pa.array(values, from_pandas=True)
    if (store := store_of(graph)) and store.space and store.space.metric:
        features = from_column(store.column_at("features", positions))
        columns["features"] = to_column(features[is_exemplar], is_exemplar)
    return pa.table(
        columns | {"position": exemplar_ranks if rows is None else rows[exemplar_ranks]}
    )


def _save(table: Any, folder: Location, start: int, n_points: int) -> pieces.Binned:
    size = max(PAGE_POINTS, n_points // _MOST_PAGES)
    page = table["row"].to_numpy() // np.int32(size)
    starts, order = group_order(page, -(-n_points // size))
    columns = {name: table[name].take(order).combine_chunks() for name in table.column_names}
    return pieces.save(folder / f"result-{start:010}.arrow", columns, starts)
