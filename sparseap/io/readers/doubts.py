"""Signs, in the first rows of an edge list, that it is not being read as it was meant.

A reading that is evidently wrong is refused. One that could be right draws a warning.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from sparseap.errors import InputError
from sparseap.io.files import Location
from sparseap.io.ids import FLOATED
from sparseap.io.readers.columns import (
    is_index,
    key,
    named_ends,
    names_a_weight,
    paired_ends,
    weight_kind,
)
from sparseap.io.readers.edge_list import FOR_POINTS, ShapeError
from sparseap.io.text.fields import MISSING, is_integer, is_number, is_whole, number
from sparseap.io.text.sample import Names, Sample
from sparseap.options import Weights
from sparseap.progress import warn

_EVALUE = re.compile(r"[1-9]([.,][0-9]{1,2})?e-[1-9][0-9]{1,2}", re.IGNORECASE)
"""As BLAST prints a small one. Tiny similarities have more digits."""
_INTERACTIONS = {"pp", "pd", "pr", "rc", "cr", "gl", "pm", "mp", "interactswith"}
"""The usual middle words of SIF."""
_MOST_NAMED = 6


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
