"""A square table in Parquet, as a data frame is saved."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparseap.arrays import Float64
from sparseap.io.files import Location
from sparseap.io.ids import TEXT, Batch
from sparseap.io.readers import edge_list
from sparseap.io.readers.edge_list import EdgeList, entries
from sparseap.io.readers.parquet import index_columns, open_parquet, title
from sparseap.io.readers.squares.shape import CORNER, Profile, is_square, square_list
from sparseap.options import ReadOptions, Weights


@dataclass(frozen=True)
class _SquareParquet:
    file: Location
    columns: list[str]
    """In the order of the rows."""
    weights: Weights

    @property
    def size(self) -> int:
        return len(self.columns) ** 2

    def read(self) -> Iterator[Batch]:
        """A cell that is null or NaN is no edge, as pandas does not tell them apart."""
        done = 0
        height = max(1, edge_list.PART_EDGES // len(self.columns))
        with open_parquet(self.file) as parquet:
            for table in parquet.iter_batches(height, columns=self.columns):
                cells = _cells(table, self.columns)
                rows, columns = np.nonzero(~np.isnan(cells))
                yield entries(self.file, rows + done, columns, cells[rows, columns], self.weights)
                done += len(cells)


def read_square_parquet(file: Location, options: ReadOptions) -> EdgeList | None:
    """None unless it is square. A pandas index or a first column may name its rows."""
    with open_parquet(file) as parquet:
        schema = parquet.schema_arrow
        n = parquet.metadata.num_rows
        if len(schema) not in (n, n + 1) or n < 2 or len(set(schema.names)) < len(schema):
            return None
        label = [*index_columns(schema), schema.names[0]][0] if len(schema) > n else None
        names = [name for name in schema.names if name != label]
        if not all(_is_number(schema.field(name).type) for name in names):
            return None
        labels = None if label is None else parquet.read([label])[0].to_pylist()
        labels = labels and list(map(str, labels))
        corner = _cells(next(parquet.iter_batches(CORNER, columns=names[:CORNER])), names[:CORNER])
    if not is_square(Profile(labels, names, corner, n, n)):
        return None
    part = _SquareParquet(
        file, labels if labels and set(labels) == set(names) else names, options.weights
    )
    return square_list(file, part, pa.array(labels or names, TEXT), options, [title(file)])


def _is_number(kind: Any) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_null(kind))


def _cells(table: Any, names: list[str]) -> Float64:
    columns = (table[name].cast(pa.float64(), safe=False) for name in names)
    return np.column_stack([column.to_numpy(zero_copy_only=False) for column in columns])
