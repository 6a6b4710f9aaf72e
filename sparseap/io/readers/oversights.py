"""Signs that a table of points has more features than are read, or a row that is no point."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparseap.io.features import Features
from sparseap.io.files import Location
from sparseap.io.readers.columns import TOTALS, is_index, key
from sparseap.io.readers.doubts import Glimpse
from sparseap.io.readers.roles import Roles
from sparseap.io.text.fields import MISSING, is_number
from sparseap.progress import warn

_SIGN = r"[-+(<>~\s]*([A-Z]{0,2}[$€£¥₹]|USD|EUR|GBP|CHF)?[-+\s]*"
_UNIT = r"\s*([$€£¥₹%]|USD|EUR|GBP|CHF)?\)?"
_FORMATTED = re.compile(
    rf"{_SIGN}([0-9]{{1,3}}([,.'\u2019\s][0-9]{{3}})+|[0-9]+)([.,][0-9]+)?{_UNIT}"
)
_FEWEST_SUMMED = 5
"""Fewer small numbers may add up by chance."""


def listed_numbers(cell: str) -> list[str] | None:
    """If the cell is a list of numbers in brackets, as Python, JSON and PostgreSQL write it."""
    if len(cell) < 3 or cell[0] + cell[-1] not in ("[]", "()", "{}"):
        return None
    numbers = cell[1:-1].replace(",", " ").split()
    return numbers if len(numbers) > 1 and is_number(numbers[0]) else None


def list_columns(glimpse: Glimpse) -> list[int]:
    """Those with a list of numbers in their first cell."""
    return [c for c, cells in enumerate(glimpse.cells) if cells and listed_numbers(cells[0])]


def check_unread(glimpse: Glimpse, roles: Roles) -> None:
    """For features that were found by being numbers."""
    lists = set(list_columns(glimpse))
    used = {*roles.features, *roles.labels.values()}
    for c, name in enumerate(glimpse.names):
        if c in used or is_index(name):
            continue
        cells = [cell for cell in glimpse.cells[c][:30] if cell.lower() not in MISSING]
        formatted = [cell for cell in cells if _FORMATTED.fullmatch(cell) and not is_number(cell)]
        left_out = f"the column {glimpse.title(c)} of {glimpse.file} is not among the features"
        if c in lists:
            warn(f"{left_out}: to use its lists of numbers, name it with `features`")
        elif formatted and 2 * (len(formatted) + sum(map(is_number, cells))) > len(cells):
            warn(
                f"{left_out}, as it has cells such as {formatted[0]!r}: save it as plain numbers, "
                "or leave it out with `features`"
            )


class TotalFinder:
    """Follows the rows of a file, to tell at its end whether the last one sums the others up."""

    def __init__(self) -> None:
        self._sums: Any = 0
        self._rows = 0
        self._last: Sequence[Any] = ()
        self._label: object = None

    def add(self, features: Features, ids: Any | None) -> None:
        if not isinstance(features, np.ndarray) or not len(features):
            return
        self._rows += len(features)
        self._last = features[-1]
        self._label = features[-1, 0] if ids is None else ids[-1].as_py()
        if features.dtype.kind == "f":
            self._sums = self._sums + features.sum(axis=0, dtype=np.float64)

    def check(self, file: Location) -> None:
        is_named = isinstance(self._label, str) and key(self._label) in TOTALS
        is_telling = self._rows > _FEWEST_SUMMED and np.count_nonzero(self._sums) > 1
        if is_named or (is_telling and np.allclose(self._sums / 2, self._last, 1e-6, 0)):
            label = f", {self._label}," if isinstance(self._label, str) else ""
            warn(f"the last row of {file}{label} is read as a point: remove it if it is a sum")
