"""The number of attributes in which two rows agree (Dueck 2009, equation 4.1)."""

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array, Int32
from sparseap.io.ids import TEXT
from sparseap.similarity.formula import Formula, Slab


class Categories(Formula):
    def __init__(self, cells: Array) -> None:
        """(points, attributes) of strings. None is missing, and agrees with nothing."""
        coded = (pa.array(column, TEXT).dictionary_encode().indices for column in cells.T)
        self._codes = np.array([codes.fill_null(-1).to_numpy() for codes in coded])
        self.n_points = len(cells)

    def slab(self, points: Int32) -> Slab:
        matches = np.zeros((len(points), self.n_points), np.min_scalar_type(len(self._codes)))
        for codes in self._codes:
            matches += np.where(codes[points] < 0, -2, codes[points])[:, None] == codes
        return Slab(matches.astype(np.float32))
