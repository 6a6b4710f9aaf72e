"""The entries that a SciPy sparse matrix stores. Its own conversions sum some and drop others."""

from typing import Any

import numpy as np

from sparseap.arrays import Array
from sparseap.progress import warn


def stored_entries(matrix: Any) -> tuple[Array, Array, Array]:
    """Rows, columns and values, with every zero and every repeat."""
    if matrix.format != "dia":
        coo = matrix.tocoo(copy=False)
        return coo.row, coo.col, coo.data
    columns = np.broadcast_to(np.arange(matrix.data.shape[1]), matrix.data.shape)
    rows = columns - matrix.offsets[:, None]
    inside = (rows >= 0) & (rows < matrix.shape[0]) & (columns < matrix.shape[1])
    return rows[inside], columns[inside], matrix.data[inside]


def check_padding(matrix: Any) -> None:
    """Blocks and diagonals are filled up with zeros, which cannot be told from the user's."""
    if matrix.format == "dia" or (matrix.format == "bsr" and matrix.blocksize != (1, 1)):
        rows, columns, values = stored_entries(matrix)
        if zeros := np.count_nonzero((values == 0) & (rows != columns)):
            warn(
                f"the {zeros:,} zeros that this {matrix.format} matrix stores count as edges; "
                "if they are padding, convert it to csr and call eliminate_zeros()"
            )
