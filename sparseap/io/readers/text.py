"""Edge lists in text: `i k s` on each line."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.io import edges
from sparseap.io.ids import TEXT, Batch, encode
from sparseap.io.readers.blast import NO_SUBJECT
from sparseap.io.text.fields import is_integer, not_a_number, number
from sparseap.io.text.layout import Layout, check_id
from sparseap.io.text.lines import Stretch
from sparseap.options import Weights

_BYTES_PER_EDGE, _COMPRESSION = 16, 4
"""Guesses, for the number of edges in a file."""


@dataclass(frozen=True)
class Dialect:
    layout: Layout
    columns: list[int]
    """The source, the target, and the weight unless every weight is 1."""
    weights: Weights
    optional_weight: bool = False
    highest: int | None = None
    """If ids are the rows and columns of a matrix, they run from 1 to this."""
    is_blast: bool = False
    """Then a row with no subject only declares its query."""

    def parts(self) -> list["TextPart"]:
        """Plain UTF-8 is cut into parts that tasks read side by side. Other text is one stream."""
        text = self.layout.text
        whole = text.file.size() * (_COMPRESSION if text.compression else 1)
        cuts = text.cuts(self.layout.skip)
        parts = [TextPart(self, len(span) // _BYTES_PER_EDGE, span) for span in cuts]
        return parts or [TextPart(self, whole // _BYTES_PER_EDGE, None)]

    def batch(self, stretch: Stretch) -> Batch:
        batch = self._plain(stretch) or self._by_line(stretch)
        caveat = stretch.caveat or self.layout.doubt(stretch, self.columns[2:])
        return batch._replace(caveat=caveat or self._doubt_star(batch))

    def _doubt_star(self, batch: Batch) -> str | None:
        star = batch.ids.index(NO_SUBJECT).as_py()
        if star < 0 or np.any(batch.edges.sources == star):
            return None
        return (
            f"{NO_SUBJECT} is read as a point of {self.layout.text.file}: if it marks a query with "
            'no hit, use `input_format="blast"` and `columns`'
        )

    def _plain(self, stretch: Stretch) -> Batch | None:
        layout = self.layout
        if (found := layout.columns(stretch, self.columns[:2], self.columns[2:])) is None:
            return None
        sources, targets, *weight = found
        weights = weight[0].to_numpy() if weight else np.ones(len(sources))
        if self.is_blast:
            is_unmatched = pc.equal(targets, NO_SUBJECT)
            targets = pc.if_else(is_unmatched, sources, targets)
            weights = np.where(is_unmatched.to_numpy(), np.nan, weights)
        batch = encode(sources, targets, edges.to_similarities(weights, self.weights))
        ids = layout.tidy_ids(batch.ids)
        if ids is None or edges.first_invalid(batch.edges) is not None:
            return None
        if not weight and layout.skip and ids.index(layout.label(self.columns[0])).as_py() >= 0:
            return None  # Perhaps the header again.
        if self.highest and len(ids):
            if not pc.all(pc.match_substring_regex(ids, "^[1-9][0-9]{0,10}$")).as_py():
                return None
            if pc.max(ids.cast(pa.int64())).as_py() > self.highest:
                return None
        return Batch(ids, batch.edges)

    def _by_line(self, stretch: Stretch) -> Batch:
        rows = dict(self.layout.rows(stretch, self._edge))
        sources, targets, weights = ([edge[c] for edge in rows.values()] for c in range(3))
        values = edges.to_similarities(np.array(weights), self.weights)
        batch = encode(pa.chunked_array([sources], TEXT), pa.chunked_array([targets], TEXT), values)
        if (e := edges.first_invalid(batch.edges)) is not None:
            fault = edges.describe_invalid(sources[e], targets[e], values[e])
            raise stretch.fault(list(rows)[e], fault)
        return batch

    def _edge(self, fields: list[str]) -> tuple[str, str, float]:
        if self.optional_weight and len(fields) >= 2 and not any(fields[2:]):
            fields = [*fields[:2], "1"][: len(self.layout.names)]
        self.layout.check_width(fields, max(self.columns) + 1)
        source, target = (self._id(fields[c]) for c in self.columns[:2])
        if self.is_blast and target == NO_SUBJECT:
            return source, source, np.nan
        weight = fields[self.columns[2]] if self.columns[2:] else "1"
        if (value := number(weight, self.layout.decimal)) is None:
            raise not_a_number(f"the similarity of the pair ({source}, {target})", weight)
        return source, target, value

    def _id(self, field: str) -> str:
        if not self.highest:
            return check_id(field)
        if not (is_integer(field) and len(field) < 20 and 1 <= int(field) <= self.highest):
            raise ValueError(f"{field[:40]!r} is not a row or column from 1 to {self.highest:,}")
        return str(int(field))


@dataclass(frozen=True)
class TextPart:
    dialect: Dialect
    size: int
    span: range | None
    """The bytes in which its lines start, or None for the whole file."""

    def read(self) -> Iterator[Batch]:
        text = self.dialect.layout.text
        skip = self.dialect.layout.skip
        stretches = text.stretches(skip) if self.span is None else [text.cut(self.span)]
        return map(self.dialect.batch, stretches)
