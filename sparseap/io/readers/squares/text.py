"""A square table of similarities in text, with or without names for its rows and columns."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparseap.arrays import Bool, Floats
from sparseap.errors import InputError
from sparseap.io import edges
from sparseap.io.ids import TEXT, Batch
from sparseap.io.readers.columns import is_index, key, named_ends
from sparseap.io.readers.edge_list import EdgeList, check_square
from sparseap.io.readers.squares.shape import CORNER, Profile, is_square, square_list
from sparseap.io.text.fields import MISSING, is_integer, is_number, not_a_number, number, try_split
from sparseap.io.text.layout import Layout, check_id
from sparseap.io.text.sample import Sample, is_numbering
from sparseap.options import ReadOptions, Weights

_TITLE_LINES = 10
_WIDE = 30
"""No edge list has this many columns of numbers."""


@dataclass(frozen=True)
class _Square:
    layout: Layout
    ids: list[str]
    labelled: bool
    """Whether each row starts with its name."""
    is_upper: bool
    """Whether short rows lack their start, and not their end."""
    weights: Weights

    @property
    def size(self) -> int:
        return len(self.ids) ** 2

    def read(self) -> Iterator[Batch]:
        n = len(self.ids)
        layout = self.layout
        seen = set[int]()
        for stretch in layout.text.stretches(layout.skip):
            runs = list[edges.Edges]()
            for index, (name, cells, filled) in layout.rows(stretch, self._row):
                i = self._place[name] if self.labelled else len(seen)
                if i in seen or i == n:
                    raise stretch.fault(index, f"a square table of {n:,} has no room for this row")
                cells[i] = np.nan if cells[i] == -np.inf else cells[i]
                for k in np.flatnonzero(~(cells < np.inf) & (np.arange(n) != i))[:1]:
                    fault = edges.describe_invalid(self.ids[i], self.ids[k], cells[k])
                    raise stretch.fault(index, fault)
                seen.add(i)
                columns = np.flatnonzero(filled).astype(np.int32)
                runs.append(edges.Edges(np.full_like(columns, i), columns, cells[columns]))
            if runs:
                yield Batch(pa.array(np.arange(n)), edges.Edges.concatenate(runs), stretch.caveat)
        check_square(layout.text.file, (len(seen), n))

    @functools.cached_property
    def _place(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.ids)}

    def _row(self, fields: list[str]) -> tuple[str, Floats, Bool]:
        """A cell that is empty, NA or the like is no edge, nor is one outside a triangle."""
        n = len(self.ids)
        name = fields[0]
        cells = fields[self.labelled :]
        if self.labelled and name not in self._place:
            raise ValueError(f"the row {name[:80]!r} has no column of that name")
        own = self._place[name] if self.labelled else None
        if self.is_upper and own is not None and len(cells) in (n - own, n - own - 1):
            cells = [""] * (n - len(cells)) + cells
        if (len(cells) < n and own not in (len(cells), len(cells) - 1)) or any(cells[n:]):
            raise ValueError(f"expected {n + self.labelled:,} fields, found {len(fields):,}")
        cells = cells[:n] + [""] * (n - len(cells))
        if self.layout.decimal == "." and "_" not in "".join(cells):
            with contextlib.suppress(ValueError):
                full = edges.to_similarities(np.array(cells, float), self.weights)
                return name, full, np.ones(n, bool)
        values = [number(cell, self.layout.decimal) for cell in cells]
        for k, cell in enumerate(cells):
            if values[k] is None and cell.lower() not in MISSING:
                raise not_a_number(f"the similarity in column {self.ids[k]}", cell)
        similarities = edges.to_similarities(np.array(values, float), self.weights)
        filled = np.array([value is not None for value in values])
        return name, np.where(filled, similarities, -np.inf), filled


def read_square(sample: Sample, options: ReadOptions) -> EdgeList | None:
    """None unless the table looks square, or is said to be."""
    file = sample.text.file
    sure = options.input_format == "square"
    shape = _labelled(sample, sure) or _unlabelled(sample, sure)
    if not shape or _is_renamed(sample, shape):
        shape = _named_by_rows(sample, sure) or shape
    if shape is None:
        if sure:
            raise InputError(
                f"{file} is no square table: it needs rows of numbers, alone or after their names"
            )
        return None
    header, ids, labelled = shape
    try:
        ids = list(map(check_id, ids))
    except ValueError as error:
        raise InputError(f"{file}, line {(header or 0) + 1}: {error}") from None
    width = len(ids) + labelled
    layout = sample.layout(header, [None] * width, range(labelled, min(width, 100)))
    part = _Square(layout, ids, labelled, _is_upper(sample.below(header)), options.weights)
    return square_list(file, part, pa.array(ids, TEXT), options, layout.describe())


_Shape = tuple[int | None, list[str], bool]
"""The header's index, the ids, and whether the rows start with them."""


def _headers(sample: Sample) -> list[tuple[int, list[str]]]:
    """The lines that might name the columns. Mash starts its header as a comment."""
    if sample.options.header is False:
        return []
    comments = [(i, try_split(line, sample.delimiter)) for i, line in sample.comments.items()]
    last = [each for each in comments[-1:] if len(each[1]) > 2]
    return [*last, *itertools.islice(sample.rows.items(), _TITLE_LINES)]


def _is_renamed(sample: Sample, shape: _Shape) -> bool:
    header, ids, labelled = shape
    return labelled and sample.below(header)[0][0] not in ids


def _named_by_rows(sample: Sample, sure: bool) -> _Shape | None:
    """The columns have other names than the rows, or none, so all rows are read for the ids."""
    for header, fields in [*_headers(sample)[:2], (None, None)]:
        body = sample.below(header)
        if len(body) < 2 or (fields and _numeric([fields[1:]]) and fields[0]):
            continue
        outline = _outline(sample, body, fields)
        has_names = not all(is_number(row[0]) for row in body) or fields
        if outline and has_names and (is_square(outline) or (sure and _is_even(outline))):
            layout = sample.layout(header, [], [])
            stretches = layout.text.stretches(layout.skip)
            ids = [row for each in stretches for _, row in layout.rows(each, lambda row: row[0])]
            if outline.n_rows is None and not _is_triangle(body):
                check_square(sample.text.file, (len(ids), outline.n_columns))
            return header, ids, True
    return None


def _outline(sample: Sample, body: list[list[str]], fields: list[str] | None) -> Profile | None:
    """For rows that start with a label. None if the rest of them is not numbers."""
    rows = [row[1:] for row in body]
    if not _numeric(rows):
        return None
    n_rows = sample.n_rows and sample.n_rows - (len(sample.rows) - len(body))
    n = max(map(len, rows))
    if _is_triangle(body):
        n = n_rows or max(n + 1, len(body))
    if _is_upper(body):
        rows = [[""] * (n - len(row)) + row for row in rows]
    cells = [(row + [""] * CORNER)[:CORNER] for row in rows[:CORNER]]
    corner = np.array([[number(cell.replace(",", ".")) for cell in row] for row in cells], float)
    names = _trimmed(fields)[-n:] if fields else None
    return Profile([row[0] for row in body], names, corner[:, :n], n_rows, n)


def _is_even(outline: Profile) -> bool:
    return outline.n_rows in (None, outline.n_columns)


def _is_triangle(body: list[list[str]]) -> bool:
    return len(body) > 2 and set(np.diff(list(map(len, body)))) in ({1}, {-1})


def _is_upper(body: list[list[str]]) -> bool:
    return len(body) > 1 and set(np.diff(list(map(len, body)))) == {-1}


def _labelled(sample: Sample, sure: bool) -> _Shape | None:
    """A header whose names come up again down the first column, beside nothing but numbers."""
    for index, fields in _headers(sample):
        body = sample.below(index)
        if not body:
            break
        labels = [row[0] for row in body]
        cornered = max(map(len, body)) <= len(fields)
        if body[0][0] == fields[0] and len(body[0]) <= 2:  # A triangle, with no corner above it.
            cornered = False
        ids = _trimmed(fields[cornered:] or fields)
        if ids == [f"V{k + 1}" for k in range(len(ids))] and labels[0] == "1":  # R's defaults.
            ids = [name[1:] for name in ids]
        doubtful = len(ids) < 3 and sorted(labels) != sorted(ids) and not sure
        is_row = is_number(fields[0]) and (cornered or len(ids) < 3) and not sample.options.header
        named = 2 * len(set(map(key, labels)) & set(map(key, ids))) > len(labels)
        if named and not (doubtful or is_row) and _numeric([row[1:] for row in body]):
            return index, ids, True
        if len(fields) > 2 and _numeric([fields[2:]]):
            break
    return None


def _unlabelled(sample: Sample, sure: bool) -> _Shape | None:
    """Nothing but numbers, perhaps under a header. Integers might be an edge list instead."""
    found = sample.header(lambda fields: _are_numbers(fields) and sample.n_rows != sample.width)
    header, names = found or (None, None)
    body = sample.below(header)
    if not body or not _numeric(body) or (names and (named_ends(names) or is_index(names[0]))):
        return None
    if 2 * sum(not is_number(row[0]) and row[0].lower() not in MISSING for row in body) > len(body):
        return None  # The rows have names.
    n = len(_trimmed(names)) if names else sample.width - (not any(row[-1] for row in body))
    n_rows = sample.n_rows and sample.n_rows - (len(sample.rows) - len(body))
    could_be_edges = all(is_integer(field) for row in body for field in row[:2])
    square = (n_rows == n and (n > 3 or not could_be_edges)) or n >= _WIDE
    if not (square or sure):
        return None
    return header, _trimmed(names) if names else list(map(str, range(n))), False


def _are_numbers(fields: list[str]) -> bool:
    """Of the columns: from 0 as in pandas, or from 1 as in R. A short run might be an edge."""
    return is_numbering(fields) or (len(fields) >= 10 and is_numbering(["0", *fields]))


def _trimmed(fields: list[str]) -> list[str]:
    return list(itertools.dropwhile(lambda field: not field, fields[::-1]))[::-1]


def _numeric(rows: list[list[str]]) -> bool:
    """Nearly all, so that a bad cell is reported as one."""
    cells = [cell for row in rows[:20] for cell in row[:50] if cell.lower() not in MISSING]
    return bool(cells) and sum(map(is_number, cells)) >= 0.85 * len(cells)
