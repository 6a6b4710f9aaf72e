"""Comparing items by the users who rated both."""

import numpy as np

from sparseap.arrays import Float64, Int32
from sparseap.kernels.jit import kernel
from sparseap.kernels.rows import Rows


@kernel
def co_ratings(by_item: Rows, by_user: Rows, items: Int32) -> tuple[Int32, Float64]:
    """For `items` against all: the users in common, and the sum of their squared differences."""
    shape = len(items), len(by_item.indptr) - 1
    users = np.zeros(shape, np.int32)
    squares = np.zeros(shape)
    for row, i in enumerate(items):
        for e in range(by_item.indptr[i], by_item.indptr[i + 1]):
            user = by_item.columns[e]
            rating = by_item.values[e]
            for other in range(by_user.indptr[user], by_user.indptr[user + 1]):
                k = by_user.columns[other]
                users[row, k] += 1
                squares[row, k] += (rating - by_user.values[other]) ** 2
    return users, squares
