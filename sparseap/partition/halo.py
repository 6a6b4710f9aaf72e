"""Which columns each block exchanges.

A block owns the columns of its own points. The other columns that its rows refer to are its halo,
and only those are ever sent. A column that every row points to adds one entry to each halo.
"""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Int32, Int64
from sparseap.kernels.rows import Rows, number_locally


class Halo(NamedTuple):
    """A block numbers its columns locally: its own points first, then its halo, by owner."""

    starts: Int64
    """(blocks + 1,) the local column at which each owner's part begins."""
    points: Int32
    """For each column of the halo, its position within the block that owns it."""

    @property
    def n_own(self) -> int:
        return int(self.starts[0])

    def owners(self) -> list[int]:
        return [int(owner) for owner in np.flatnonzero(np.diff(self.starts))]

    def columns_of(self, owner: int) -> slice:
        return slice(self.starts[owner], self.starts[owner + 1])

    def request(self, owner: int) -> Int32:
        """The points of `owner` that this block refers to."""
        return self.points[self.starts[owner] - self.n_own : self.starts[owner + 1] - self.n_own]


def localize(rows: Rows, boundaries: Int64, block: int) -> Halo:
    """Renumber the columns of a block's rows in place, and return its halo."""
    start, stop = boundaries[block : block + 2]
    points = number_locally(rows.columns, start, stop, np.zeros(boundaries[-1], np.int32))
    cuts = np.searchsorted(points, boundaries)
    within = points - np.repeat(boundaries[:-1], np.diff(cuts))
    return Halo(cuts + (stop - start), within.astype(np.int32))
