"""Signs, in the first lines of an edge list, that it is not being read as it was meant."""

import re

from sparseap.errors import InputError
from sparseap.io.ids import FLOATED
from sparseap.io.readers.columns import key, named_ends
from sparseap.io.readers.edge_list import ShapeError
from sparseap.io.text.fields import is_integer, is_number, number
from sparseap.io.text.sample import Names, Sample
from sparseap.options import Weights
from sparseap.progress import warn

_EVALUE = re.compile(r"[1-9]([.,][0-9]{1,2})?e-[1-9][0-9]{1,2}", re.IGNORECASE)
"""As BLAST prints a small one. Tiny similarities have more digits."""


def check_columns(sample: Sample, body: list[list[str]], names: Names, columns: list[int]) -> None:
    """Refuse a guess at the columns that would make nonsense of the file."""
    file = sample.text.file
    cells = [[row[c] for row in body if c < len(row)] for c in columns]
    for ids in [] if named_ends(names) else cells[:2]:
        fractions = [field for field in ids if (number(field.replace(",", ".")) or 0) % 1 > 0]
        if fractions and all(map(is_number, ids[1:])):
            raise ShapeError(
                f"{file} has fractions such as {fractions[0]} where an edge list has ids. For a "
                "table of points use `sparseap.graph.points()`; else name it with `input_format`"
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
    if columns[:2] == [0, 1] and 2 not in columns and len(names) > 3 and not named_ends(names):
        first, second, third = ({row[c] for row in body if c < len(row)} for c in range(3))
        if key(names[0]) == "index" or (second & third and not first & second):
            warn(f"the edges of {file} are read from its first two columns: see `columns`")
    if cells[2:] and len(body) > 1 and not any(map(is_number, cells[2])):
        raise InputError(
            f"{file} has no numbers in column {names[columns[2]] or columns[2] + 1}: choose the "
            "source, the target and any weight with `columns`, or give `delimiter`"
        )


def check_first_row(sample: Sample) -> None:
    index, fields = next(iter(sample.rows.items()))
    others = {field for row in sample.below(index) for field in row[:2]}
    if fields[2:] == ["0"] and named_ends(fields) and others and others.isdisjoint(fields[:2]):
        warn(
            f"line {index + 1} of {sample.text.file} was read as an edge: "
            "if wrong, use `header=True`"
        )
    counts = [int(field) for field in fields if is_integer(field) and len(field) < 20]
    ids = [int(f) for row in sample.below(index) for f in row[:2] if is_integer(f) and len(f) < 20]
    n_edges = (sample.n_rows or 0) - 1
    if n_edges >= 20 and n_edges in counts[1:] and ids and max(ids) <= counts[0] <= 2 * n_edges:
        warn(
            f"line {index + 1} of {sample.text.file} was read as an edge, "
            "but looks like the numbers of points and edges: if so, use `header=True`"
        )


def check_evalues(sample: Sample, cells: list[str], weights: Weights) -> None:
    """`cells` are from a column of weights whose name says nothing."""
    file = sample.text.file
    if weights == "similarity" and 10 * sum(map(bool, map(_EVALUE.fullmatch, cells))) > len(cells):
        warn(f'the weights of {file} look like e-values: if so, use `weights="evalue"`')
    if weights == "evalue" and 2 * sum((number(cell) or 0) > 10 for cell in cells) > len(cells):
        warn(f"the weights of {file} are too large for e-values: choose them with `columns`")
