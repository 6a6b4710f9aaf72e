"""What every reader of edges delivers, and the checks that an input is read as it was meant."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array
from sparseap.errors import InputError
from sparseap.io import edges
from sparseap.io.features import Features
from sparseap.io.files import Location
from sparseap.io.graph import MAX_POINTS
from sparseap.io.ids import FLOATED, Batch, encode
from sparseap.options import ReadOptions, Weights
from sparseap.progress import warn
from sparseap.readers.columns import (
    TOTALS,
    Roles,
    is_index,
    key,
    named_ends,
    names_a_weight,
    paired_ends,
    weight_kind,
)
from sparseap.readers.layout import Names, Sample
from sparseap.readers.text import MISSING, is_integer, is_number, is_whole, number

PART_EDGES = 1 << 21
FOR_POINTS = "For a table of points use `sparseap.cluster_points()` or `sparseap.graph.points()`"

_EVALUE = re.compile(r"[1-9]([.,][0-9]{1,2})?e-[1-9][0-9]{1,2}", re.IGNORECASE)
"""As BLAST prints a small one. Tiny similarities have more digits."""
_INTERACTIONS = {"pp", "pd", "pr", "rc", "cr", "gl", "pm", "mp", "interactswith"}
"""The usual middle words of SIF."""
_MOST_NAMED = 6

_SIGN = r"[-+(<>~\s]*([A-Z]{0,2}[$€£¥₹]|USD|EUR|GBP|CHF)?[-+\s]*"
_UNIT = r"\s*([$€£¥₹%]|USD|EUR|GBP|CHF)?\)?"
_FORMATTED = re.compile(
    rf"{_SIGN}([0-9]{{1,3}}([,.'\u2019\s][0-9]{{3}})+|[0-9]+)([.,][0-9]+)?{_UNIT}"
)
_FEWEST_SUMMED = 5
"""Fewer small numbers may add up by chance."""


class ShapeError(InputError):
    """The file is a table or a matrix, but not of edges."""


class Part(Protocol):
    @property
    def size(self) -> int:
        """Roughly how many edges it has."""

    def read(self) -> Iterator[Batch]:
        """Its edges in order, checked, in batches of bounded size."""


class EdgeList(NamedTuple):
    name: str
    parts: Sequence[Part]
    options: ReadOptions
    """The user's, completed by the format's own rules."""
    read_as: str
    typed: bool = True
    """Whether the file says if its ids are integers or strings."""
    labels: Sequence[str] = ()
    """Of the columns that are read: their names, or else their positions."""
    unread: int = 0
    """The number of other columns."""
    declared: range = range(0)
    """A matrix has these points, with or without edges."""
    names: Any = None
    """Ids to take the place of the declared ones."""
    is_dense: bool = False
    """Whether it is a matrix that has a cell for every pair."""
    seems: Weights | None = None
    """What the weights are, going by their name or by the format."""

    @property
    def is_full(self) -> bool:
        """Whether it has a number for every pair. A square table may have empty cells."""
        return self.is_dense and self.names is None and len(self.declared) > 0

    def all_parts(self) -> list[Part]:
        starts = range(0, len(self.declared), PART_EDGES)
        return [*self.parts, *(_Declared(self.declared[at : at + PART_EDGES]) for at in starts)]

    def first_batch(self) -> Batch | None:
        return next((batch for part in self.parts for batch in part.read()), None)

    def rewritten(self, rewrite: Callable[[Batch], Batch]) -> "EdgeList":
        return self._replace(parts=[_Rewritten(part, rewrite) for part in self.parts])


@dataclass(frozen=True)
class _Rewritten:
    part: Part
    rewrite: Callable[[Batch], Batch]

    @property
    def size(self) -> int:
        return self.part.size

    def read(self) -> Iterator[Batch]:
        return (self.rewrite(batch) for batch in self.part.read() if len(batch.ids))


@dataclass(frozen=True)
class _Declared:
    ids: range

    @property
    def size(self) -> int:
        return len(self.ids)

    def read(self) -> Iterator[Batch]:
        yield points_only(pa.array(np.arange(self.ids.start, self.ids.stop)))


def points_only(ids: Any) -> Batch:
    """Declares points that may have no edges."""
    none = np.zeros(0, np.int32)
    return Batch(ids, edges.Edges(none, none, np.zeros(0, np.float32)))


def check_square(file: Location, shape: Sequence[int]) -> int:
    """The number of points that a matrix declares."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ShapeError(
            f"{file} holds a matrix of {' x '.join(map(str, shape)) or 'one number'}, which is not "
            f"square. {FOR_POINTS}"
        )
    if not 0 < shape[0] <= MAX_POINTS:
        raise InputError(f"{file} declares {shape[0]:,} points; it needs from 1 to {MAX_POINTS:,}")
    return int(shape[0])


def entries(file: Location, rows: Array, columns: Array, weights: Array, kind: Weights) -> Batch:
    """A batch from entries of a matrix."""
    sources, targets = (pa.chunked_array([ends.astype(np.int64)]) for ends in (rows, columns))
    batch = encode(sources, targets, edges.to_similarities(weights, kind))
    if (e := edges.first_invalid(batch.edges)) is not None:
        fault = edges.describe_invalid(rows[e], columns[e], batch.edges.values[e])
        raise InputError(f"{file}: {fault}")
    return batch


# Signs, in the first rows of an edge list, that it is not being read as it was meant.
#
# A reading that is evidently wrong is refused. One that could be right draws a warning.


class Glimpse(NamedTuple):
    """The first rows of a table, in text or Parquet."""

    file: Location
    names: Names
    cells: Sequence[Sequence[str]]
    """Of each column."""

    def title(self, column: int) -> str:
        return self.names[column] or str(column + 1)

    def has_numbers(self, column: int) -> bool:
        filled = [cell for cell in self.cells[column][:30] if cell.lower() not in MISSING]
        return bool(filled) and all(map(is_number, filled))

    def overlap(self, one: int, other: int) -> bool:
        return not set(self.cells[one]).isdisjoint(self.cells[other])


def check_text(glimpse: Glimpse, columns: list[int]) -> None:
    """Refuse a guess at the columns that would make nonsense of a text file."""
    file = glimpse.file
    cells = [glimpse.cells[c] for c in columns]
    for ids in [] if named_ends(glimpse.names) else cells[:2]:
        fractions = [field for field in ids if (number(field.replace(",", ".")) or 0) % 1 > 0]
        if fractions and all(map(is_number, ids[1:])):
            raise ShapeError(
                f"{file} has fractions such as {fractions[0]} where an edge list has ids. "
                f"{FOR_POINTS}; else name it with `input_format`"
            )
    for plain, floats in cells[:2], cells[1::-1]:
        if plain and floats and all(map(is_integer, plain)) and all(map(FLOATED.fullmatch, floats)):
            raise InputError(
                f"{file} has ids such as {plain[0]} in one column and {floats[0]} in the other, "
                'which never match: write them alike, or insist with `input_format="edges"`'
            )
    if cells[2:] and all(cell.startswith("{") for cell in cells[2]):
        raise InputError(
            f"{file} has attributes in braces: save it with networkx's write_weighted_edgelist, "
            'or do without weights by `columns="1,2"`'
        )
    is_sif = cells[2:] and set(map(key, cells[1])) <= _INTERACTIONS
    if is_sif and len(cells[1]) > 1 and not glimpse.overlap(*columns[:2]):
        raise InputError(
            f'{file} has kinds of interaction for its targets: use `input_format="sif"`, '
            "or choose the columns with `columns`"
        )
    if cells[2:] and len(cells[2]) > 1 and not any(map(is_number, cells[2])):
        raise InputError(
            f"{file} has no numbers in column {glimpse.title(columns[2])}: choose the "
            "source, the target and any weight with `columns`, or give `delimiter`"
        )


def check_ends(glimpse: Glimpse, columns: list[int]) -> None:
    """Where they were taken by their position."""
    names = glimpse.names
    source, target = columns[:2]
    if named_ends(names) or paired_ends(names, source) or is_index(names[source]):
        return
    taken = f"{glimpse.title(source)} and {glimpse.title(target)}"
    after = target + 1
    if len(names) > 3 and after < len(names) and not glimpse.overlap(source, target):
        is_shifted = after not in columns and glimpse.overlap(target, after)
        if is_shifted or paired_ends(names, target) or key(names[source]) == "index":
            warn(
                f"the edges of {glimpse.file} are read from its first two columns, {taken}, "
                "though the next may be meant: see `columns`"
            )
            return
    is_weighted = any(weight_kind(names[c]) for c in columns[2:])
    has_words = all(names[c] and not is_number(names[c] or "") for c in (source, target))
    if has_words and not is_weighted and all(map(glimpse.has_numbers, columns)):
        warn(
            f"the numbers in the columns {taken} of {glimpse.file} are read as the ids at the "
            f"ends of edges; if so, say it with `columns`. {FOR_POINTS}"
        )


def check_weight(glimpse: Glimpse, columns: list[int], weights: Weights) -> None:
    """Warn if another column could as well be the weight."""
    if len(columns) < 3:
        return
    names = glimpse.names
    chosen = columns[2]
    spare = (c for c, name in enumerate(names) if c not in columns and not is_index(name))
    rivals = list(filter(glimpse.has_numbers, spare))
    if names_a_weight([names[chosen] or ""]):
        kind = weight_kind(names[chosen])
        rivals = [c for c in rivals if names_a_weight([names[c] or ""])]
        rivals = [c for c in rivals if weight_kind(names[c]) == kind]
    elif weight_kind(names[chosen]) == weights:
        rivals = [c for c in rivals if weight_kind(names[c]) == weights]
    elif not all(map(is_whole, glimpse.cells[chosen])):  # Beside fractions, these are counts.
        is_count = {c: all(map(is_whole, glimpse.cells[c])) for c in rivals}
        rivals = [c for c in rivals if weight_kind(names[c]) or not is_count[c]]
    if rivals:
        others = ", ".join(map(glimpse.title, rivals[:_MOST_NAMED]))
        warn(
            f"the weights of {glimpse.file} are read from the column {glimpse.title(chosen)}, but "
            f"could be in {others}{', ...' * (len(rivals) > _MOST_NAMED)}: choose with `columns`"
        )


def check_first_row(sample: Sample) -> None:
    index, fields = next(iter(sample.rows.items()))
    others = {field for row in sample.below(index) for field in row[:2]}
    if fields[2:] == ["0"] and named_ends(fields) and others and others.isdisjoint(fields[:2]):
        warn(
            f"line {index + 1} of {sample.text.file} was read as an edge: "
            "if wrong, use `header=True`"
        )
    if (sample.n_rows or 0) > 20 and are_counts(sample, fields):
        warn(
            f"line {index + 1} of {sample.text.file} was read as an edge, "
            "but looks like the numbers of points and edges: if so, use `header=True`"
        )


def are_counts(sample: Sample, fields: list[str]) -> bool:
    """Whether these, the first fields of a file, fit as its numbers of points and of edges."""
    counts = [int(field) for field in fields if is_integer(field) and len(field) < 20]
    ends = (field for row in sample.below(min(sample.rows)) for field in row[:2])
    ids = [int(field) for field in ends if is_integer(field) and len(field) < 20]
    if len(counts) < 2 or not ids or max(ids) > counts[0]:
        return False
    if sample.n_rows is None:
        return counts[0] / 2 <= counts[1] >= sample.text.file.size() / 100
    return sample.n_rows - 1 in counts[1:] and counts[0] <= 2 * (sample.n_rows - 1)


def check_evalues(glimpse: Glimpse, column: int, weights: Weights) -> None:
    """For a column of weights whose name says nothing."""
    file = glimpse.file
    cells = glimpse.cells[column]
    if weights == "similarity" and 10 * sum(map(bool, map(_EVALUE.fullmatch, cells))) > len(cells):
        warn(f'the weights of {file} look like e-values: if so, use `weights="evalue"`')
    if weights == "evalue" and 2 * sum((number(cell) or 0) > 10 for cell in cells) > len(cells):
        warn(f"the weights of {file} are too large for e-values: choose them with `columns`")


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
