"""The number of attributes in which two rows agree (Dueck 2009, equation 4.1)."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array, Int32
from sparseap.io.ids import TEXT
from sparseap.progress import warn
from sparseap.similarity.formula import Formula, Slab


class Categories(Formula):
    def __init__(self, cells: Array) -> None:
        """(points, attributes) of strings. None is missing, and agrees with nothing."""
        coded = [pa.array(column, TEXT).dictionary_encode() for column in cells.T]
        _check_spelling(each.dictionary.to_pylist() for each in coded)
        self._codes = np.array([each.indices.fill_null(-1).to_numpy() for each in coded])
        self.n_points = len(cells)

    def slab(self, points: Int32) -> Slab:
        matches = np.zeros((len(points), self.n_points), np.min_scalar_type(len(self._codes)))
        for codes in self._codes:
            matches += np.where(codes[points] < 0, -2, codes[points])[:, None] == codes
        return Slab(matches.astype(np.float32))


def _check_spelling(attributes: Iterable[list[str]]) -> None:
    """Case may carry a meaning, as in the genotypes AA and aa, so it is only pointed out."""
    for values in attributes:
        seen: dict[str, str] = {}
        for value in values:
            if (other := seen.setdefault(value.casefold().rstrip("."), value)) != value:
                warn(f"{other!r} and {value!r} count as different categories")
                return
