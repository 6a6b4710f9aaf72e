"""Tabular BLAST, which DIAMOND, MMseqs2 and vsearch write too. It seldom has a header."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparseap.arrays import Float64
from sparseap.errors import InputError
from sparseap.io.ids import TEXT, Batch
from sparseap.io.readers.doubts import Glimpse
from sparseap.io.readers.edge_list import points_only
from sparseap.io.text.fields import is_integer, is_number, is_whole, number
from sparseap.io.text.lines import Text
from sparseap.io.text.sample import Sample, is_numbering
from sparseap.progress import warn

COLUMNS = "qseqid sseqid pident length mismatch gapopen qstart qend sstart send evalue bitscore"
NO_SUBJECT = "*"
_EVALUE = 10
_NO_HITS = re.compile(rb"# Query: (\S+).*\n(?:# (?:Database|RID|Iteration).*\n)*# 0 hits found")
_LONGEST_BLOCK = 1 << 16


@dataclass(frozen=True)
class QueriesWithoutHits:
    """With -outfmt 7, they stand only in comments."""

    text: Text
    size = 0

    def read(self) -> Iterator[Batch]:
        before = b""
        for stretch in self.text.stretches():
            if names := _NO_HITS.findall(before + stretch.data):
                yield points_only(pa.array([name.decode(errors="replace") for name in names], TEXT))
            before = (before + stretch.data[-_LONGEST_BLOCK:])[-_LONGEST_BLOCK:]


def lists_queries(sample: Sample) -> bool:
    return any(comment.startswith("Query: ") for comment in sample.comments.values())


def is_blast(sample: Sample) -> bool:
    """Whether the rows start with twelve columns of the shape of BLAST's standard ones."""
    rows = [row for row in sample.below(None)[-20:] if not is_numbering(row)]
    return (
        sample.width >= 12
        and bool(rows)
        and all(
            len(row) >= 12
            and all(map(is_number, row[2:12]))
            and all(map(is_integer if is_number(row[1]) else is_whole, row[3:10]))
            and (not is_integer(row[2]) or not is_integer(row[10]) or not is_number(row[1]))
            for row in rows
            if any(map(is_number, row[2:]))
        )
        and any(map(is_number, rows[-1][2:]))
    )


def check_scores(glimpse: Glimpse) -> None:
    """The e-value and the bit score are taken from their standard places, so they must fit them."""
    is_hit = np.array([cell != NO_SUBJECT for cell in glimpse.cells[1]])
    if not is_hit.any():
        return
    values = [_values(cells, len(is_hit))[is_hit] for cells in glimpse.cells]
    evalues, scores = values[_EVALUE : _EVALUE + 2]
    file = glimpse.file
    if np.all(evalues == -1) and not scores.any():
        raise InputError(
            f"{file} has no e-values or bit scores, as from vsearch: "
            'to cluster by the identity, use `columns="1,2,3"`'
        )
    if not _could_be_evalues(evalues) or np.median(scores) < 1:
        others = [c for c in range(3, len(values)) if values[c].any()]
        likely = [c for c in others if _could_be_evalues(values[c])]
        hint = f" (column {likely[0] + 1} looks like e-values)" if likely else ""
        raise InputError(
            f"{file} looks like BLAST, but columns 11 and 12 are not the e-value and the bit "
            f"score{hint}: choose the query, the subject and the weight with `columns`"
        )
    agreement = np.sign(np.subtract.outer(evalues, evalues) * np.subtract.outer(scores, scores))
    if len(set(evalues)) >= 8 and np.sum(agreement < 0) < 2 * np.sum(agreement > 0):
        warn(
            f"column 12 of {file} is read as the bit score, but does not rise as the e-value "
            "falls: see `columns`"
        )


def _values(cells: Sequence[str], length: int) -> Float64:
    return np.resize(np.array([number(cell.replace(",", ".")) for cell in cells], float), length)


def _could_be_evalues(values: Float64) -> bool:
    """Coordinates and lengths are whole numbers from 1."""
    is_small = values.min() >= 0 and np.median(values) <= 10
    return bool(is_small and (np.any(values % 1) or not values.any()))
