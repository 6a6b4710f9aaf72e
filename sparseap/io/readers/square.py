"""A square table of similarities in text, with or without names for its rows and columns."""

import contextlib
import functools
import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparseap.arrays import Bool, Floats
from sparseap.errors import InputError
from sparseap.io import edges
from sparseap.io.ids import TEXT, Batch, integers_if_exact
from sparseap.io.readers.columns import is_index, key, named_ends
from sparseap.io.readers.edge_list import EdgeList, check_square
from sparseap.io.text.fields import MISSING, is_integer, is_number, not_a_number, number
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
        """An empty cell is an absent edge. So are those that a lower triangle leaves out."""
        n = len(self.ids)
        name = fields[0]
        cells = fields[self.labelled :]
        if self.labelled and name not in self._place:
            raise ValueError(f"the row {name[:80]!r} has no column of that name")
        own = self._place[name] if self.labelled else None
        if (len(cells) < n and own not in (len(cells), len(cells) - 1)) or any(cells[n:]):
            raise ValueError(f"expected {n + self.labelled:,} fields, found {len(fields):,}")
        cells = cells[:n] + [""] * (n - len(cells))
        if self.layout.decimal == "." and "_" not in "".join(cells):
            with contextlib.suppress(ValueError):
                full = edges.to_similarities(np.array(cells, float), self.weights)
                return name, full, np.ones(n, bool)
        values = [number(cell, self.layout.decimal) for cell in cells]
        for k, cell in enumerate(cells):
            if cell and values[k] is None and not (k == own and cell.lower() in MISSING):
                raise not_a_number(f"the similarity in column {self.ids[k]}", cell)
        similarities = edges.to_similarities(np.array(values, float), self.weights)
        filled = np.array([value is not None for value in values])
        return name, np.where(filled, similarities, -np.inf), filled


def read_square(sample: Sample, options: ReadOptions) -> EdgeList | None:
    """None unless the table looks square, or is said to be."""
    file = sample.text.file
    sure = options.input_format == "square"
    shape = _labelled(sample, sure) or _unlabelled(sample, sure)
    if shape is None:
        if sure:
            raise InputError(
                f"{file} is no square table: it needs rows of numbers, alone or after the names "
                "that its columns have"
            )
        return None
    header, ids, labelled = shape
    try:
        [(commonest, times)] = Counter(map(check_id, ids)).most_common(1)
        if times > 1:
            raise ValueError(f"{times} columns are named {commonest!r}")
    except ValueError as error:
        raise InputError(f"{file}, line {(header or 0) + 1}: {error}") from None
    width = len(ids) + labelled
    layout = sample.layout(header, [None] * width, range(labelled, min(width, 100)))
    return EdgeList(
        file.name,
        [_Square(layout, ids, labelled, options.weights)],
        options,
        "; ".join([f"a square table of {len(ids):,}", *layout.describe()]),
        declared=range(len(ids)),
        names=integers_if_exact(pa.array(ids, TEXT)),
    )


_Shape = tuple[int | None, list[str], bool]
"""The header's index, the ids, and whether the rows start with them."""


def _labelled(sample: Sample, sure: bool) -> _Shape | None:
    """A header whose names come up again down the first column, beside nothing but numbers."""
    for index, fields in itertools.islice(sample.rows.items(), _TITLE_LINES):
        body = sample.below(index)
        if not body or sample.options.header is False:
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
