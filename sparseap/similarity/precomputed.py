"""Similarities that come as scikit-learn's users have them: a matrix, not always a square one."""

from typing import Any

import numpy as np
import scipy.sparse

from sparseap.arrays import Float64, Int64
from sparseap.errors import InputError
from sparseap.io.edges import describe_invalid
from sparseap.io.sparse import stored_entries

_ROUNDING = 1e-3


def is_neighbor_distances(matrix: Any) -> bool:
    """Whether this is what scikit-learn's neighbour transformers make of the points they fitted.

    Each row rises from the point itself, or a copy. With many features, rounding leaves that
    distance a little above zero.
    """
    if not isinstance(matrix, scipy.sparse.csr_array | scipy.sparse.csr_matrix) or matrix.ndim != 2:
        return False
    (n, width) = matrix.shape
    starts = matrix.indptr[:-1]
    if n != width or matrix.nnz <= n or np.any(np.diff(matrix.indptr) < 1):
        return False
    values = matrix.data[: matrix.nnz]
    rises = values[1:] >= values[:-1]
    rises[starts[1:] - 1] = True
    firsts = values[starts]
    is_itself = (matrix.indices[starts] == np.arange(n)) | (firsts <= _ROUNDING * values.max())
    return bool(rises.all() and firsts.min() >= 0 and is_itself.all())


def best_columns(matrix: Any, allowed: Int64) -> tuple[Int64, Float64]:
    """Each row's best among the `allowed` columns, which rise, and its value; or -1 and NaN."""
    if scipy.sparse.issparse(matrix):
        rows, columns, values = stored_entries(matrix)
        wanted = np.isin(columns, allowed)
        rows = rows[wanted]
        columns = columns[wanted]
        values = values[wanted].astype(float)
    else:
        places = np.argmax(matrix[:, allowed], axis=1)  # NaN wins, and is refused below.
        rows = np.arange(len(matrix))
        columns = allowed[places]
        values = matrix[rows, columns].astype(float)
    for e in np.flatnonzero(~(values < np.inf))[:1]:
        raise InputError(describe_invalid(rows[e], columns[e], values[e]))
    order = np.lexsort((columns, -values, rows))
    order = order[values[order] > -np.inf]
    served, firsts = np.unique(rows[order], return_index=True)
    best = np.full(matrix.shape[0], -1)
    found = np.full(matrix.shape[0], np.nan)
    best[served] = columns[order[firsts]]
    found[served] = values[order[firsts]]
    return best, found
