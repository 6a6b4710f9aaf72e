"""Minus the mean squared difference in the ratings of two items (Dueck 2009, equation 4.2)."""

import numpy as np

from sparseap.arrays import Int32
from sparseap.kernels.ratings import co_ratings
from sparseap.kernels.rows import Rows
from sparseap.similarity.formula import Formula, Slab


class Ratings(Formula):
    def __init__(self, by_item: Rows, by_user: Rows, min_users: int, padding: float | None) -> None:
        """Pairs with under `min_users` in common are made up to that by differences of `padding`.

        By default that is half the range of the ratings: the paper's 2, for one to five stars.
        """
        self._by_item = by_item
        self._by_user = by_user
        self._min_users = min_users
        self.padding = float(np.ptp(by_item.values) / 2 if padding is None else padding)
        self.n_points = len(by_item.indptr) - 1

    def slab(self, points: Int32) -> Slab:
        users, squares = co_ratings(self._by_item, self._by_user, points)
        counted = np.maximum(users, self._min_users)
        error = (squares + self.padding**2 * (counted - users)) / counted
        return Slab(np.where(users > 0, 0 - error, -np.inf).astype(np.float32))
