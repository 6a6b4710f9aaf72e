"""From a solution to the pages of its `ResultTable`.

For a file, each block writes its rows to scratch space, in pages by their place in the output.
Whoever writes that then puts one page together at a time, so no process holds them all.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array, Int64, sorted_distinct
from sparseap.engine.labels import Labels
from sparseap.engine.solution import ClusterNumbers, Solution
from sparseap.io import temporary
from sparseap.io.features import from_column, to_column
from sparseap.io.files import Location
from sparseap.io.ids import PointIndex
from sparseap.io.output import result_format
from sparseap.io.store import Store
from sparseap.io.temporary import Binned
from sparseap.kernels.sorting import group_order
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import BLOCK, PerBlock, State, View

PAGE_POINTS = 1 << 18
_MOST_PAGES = 1 << 10
"""Every block may have a share of every page, so beyond this the pages grow instead."""


def tabulate(
    solution: Solution, points: PointIndex, folder: Location | None
) -> tuple[Callable[[], Iterable[Any]], dict[str, Any]]:
    """The pages, and the format that can hold them. Without a `folder`, there is one in memory."""
    labels = solution.labels
    graph = labels.blocks.graph
    clusters = State[Int64]()
    has_unused_numbers = _number_clusters(labels, solution.numbers, points.rows, clusters)
    has_sparse_features = isinstance(graph, Store) and graph.manifest.has_sparse_features
    kind = result_format(
        graph.metric, has_sparse_features, has_unused_numbers, bool(graph.origin.scaling)
    )
    columns = {"cluster": clusters, "similarity": labels.similarities, **labels.certainty()}
    if solution.communities is not None:
        places = labels.exemplars.places(labels.exemplar_positions)
        columns["community"] = View(np.take, solution.communities, places)
    if graph.weights:
        columns["point_weight"] = labels.blocks.weights
    for name, by_rank in solution.loads.items():
        columns[name] = View(np.take, by_rank, labels.exemplar_ranks)
    if folder:
        return functools.partial(
            _read_pages, _write_pages(labels, columns, points.rows, folder)
        ), kind

    exemplar, *values = labels.blocks.gather_all(labels.exemplar_ranks, *columns.values())
    ids = graph.ids()
    whole = {"id": ids, "exemplar": ids[exemplar], **dict(zip(columns, values, strict=True))}
    page = {name: points.in_row_order(column) for name, column in whole.items()}
    if isinstance(graph, Store) and graph.metric:
        is_exemplar = exemplar == np.arange(len(exemplar))
        by_row = np.s_[:] if points.rows is None else np.argsort(points.rows[is_exemplar])
        features = graph.features(is_exemplar)[by_row]
        page["features"] = to_column(features, points.in_row_order(is_exemplar))
    return lambda: [page], kind


@stage
def _number_clusters(
    labels: Labels, known: ClusterNumbers, rows: Array | None, clusters: State[Int64]
) -> bool:
    """New clusters follow the order of the `rows`. Returns whether any number is left unused."""
    blocks = labels.blocks
    ranks = blocks.concatenate(np.compress, labels.exemplars, blocks.own_ranks)
    by_rank = np.argsort(ranks)
    numbers = np.full(len(ranks), -1)
    numbers[by_rank[np.searchsorted(ranks, known.ranks, sorter=by_rank)]] = known.numbers
    order = by_rank if rows is None else np.argsort(rows[ranks])
    new = order[numbers[order] < 0]
    numbers[new] = known.first_free + np.arange(len(new))
    clusters.set(blocks.map(np.take, numbers, labels.exemplars.places(labels.exemplar_positions)))
    return bool(numbers.max() >= len(numbers))


@stage
def _write_pages(
    labels: Labels, columns: dict[str, PerBlock[Array]], rows: Array | None, folder: Location
) -> list[Binned]:
    """`rows` has each point's place in the output, in id order; None leaves them in that."""
    blocks = labels.blocks
    chosen = blocks.map(sorted_distinct, labels.exemplar_positions)
    wanted = sorted_distinct(np.concatenate([chosen[block] for block in blocks.host.blocks]))
    exemplar_ids = blocks.graph.ids_at(wanted)

    def write(block: int) -> Binned:
        start, ranks = blocks.starts[block], blocks.points[block].rank
        positions = np.arange(start, start + len(ranks))
        # Each exemplar is looked up once, as a search for each point would miss the cache.
        distinct, which = np.unique(labels.exemplar_positions[block], return_inverse=True)
        table = {
            "row": ranks if rows is None else rows[ranks].astype(np.int32),
            "id": blocks.graph.ids_at(positions),
            "exemplar": exemplar_ids.take(np.searchsorted(wanted, distinct)[which]),
            **{name: pa.array(values[block], from_pandas=True) for name, values in columns.items()},
        }
        if isinstance(blocks.graph, Store) and blocks.graph.metric:
            features = from_column(blocks.graph.column_at("features", positions))
            table["features"] = to_column(
                features[labels.exemplars[block]], labels.exemplars[block]
            )
        exemplar = labels.exemplar_ranks[block]
        table["position"] = exemplar if rows is None else rows[exemplar]
        return _save(pa.table(table), folder, start, blocks.graph.n_points)

    return blocks.collect(write, BLOCK)


def _save(table: Any, folder: Location, start: int, n_points: int) -> temporary.Binned:
    size = max(PAGE_POINTS, n_points // _MOST_PAGES)
    page = table["row"].to_numpy() // np.int32(size)
    starts, order = group_order(page, -(-n_points // size))
    columns = {name: table[name].take(order).combine_chunks() for name in table.column_names}
    return temporary.save(folder / f"result-{start:010}.arrow", columns, starts)


def _read_pages(shares: list[Binned]) -> Iterator[Any]:
    for page in range(len(shares[0].offsets) - 1):
        table = pa.Table.from_batches([share.read(page) for share in shares]).combine_chunks()
        yield table.take(np.argsort(table["row"].to_numpy())).drop_columns("row")
