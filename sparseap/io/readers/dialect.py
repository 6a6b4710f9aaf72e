"""The kinds of edge list in text, told apart by their first lines: plain, MCL's and BLAST's."""

import dataclasses
import re

from sparseap.errors import InputError
from sparseap.io.readers import doubts
from sparseap.io.readers.columns import (
    BLAST_ENDS,
    choose_columns,
    key,
    named_ends,
    names_a_weight,
)
from sparseap.io.readers.edge_list import EdgeList
from sparseap.io.readers.text import Dialect
from sparseap.io.text.fields import is_integer, is_number, is_whole
from sparseap.io.text.sample import Names, Sample, column_names, is_numbering
from sparseap.options import ReadOptions

_BLAST = "qseqid sseqid pident length mismatch gapopen qstart qend sstart send evalue bitscore"
_STACKED = [("level0", "level1"), ("source", "target")]
"""Ahead of the 0 by which pandas names the values of a stacked matrix."""
_TITLES = {"edges": "an edge list", "abc": "MCL's abc", "blast": "tabular BLAST"}


def read_edges(samples: list[Sample], name: str, options: ReadOptions) -> EdgeList:
    """Files of one kind. Those without a header have the columns of the first."""
    kind, first = _sniff(samples[0], options, None)
    dialects = [first]
    for sample in samples[1:]:
        other, dialect = _sniff(sample, options, first)
        if other != kind or len(dialect.columns) != len(first.columns):
            files = f"{samples[0].text.file} and {sample.text.file}"
            raise InputError(f"{files} are different kinds of edge list")
        dialects.append(dialect)

    labels = list(map(first.layout.label, first.columns))
    notes = [_TITLES[kind], *first.layout.describe(), f"columns {', '.join(labels)}"]
    if len(labels) == 2:
        notes.append("every weight 1")
    if kind == "abc":
        options = dataclasses.replace(options, symmetric=True)
    if kind != "edges":
        options = dataclasses.replace(options, duplicates=options.duplicates or "max")
    parts = [part for dialect in dialects for part in dialect.parts()]
    unread = len(first.layout.names) - len(labels)
    return EdgeList(name, parts, options, "; ".join(notes), False, labels, unread)


def has_edges(sample: Sample) -> bool:
    header = sample.rows and _header(sample)
    return bool(sample.below(header[0] if header else None))


def is_blast(sample: Sample) -> bool:
    """Whether the rows start with BLAST's twelve standard columns."""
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


def _sniff(sample: Sample, options: ReadOptions, first: Dialect | None) -> tuple[str, Dialect]:
    header, fields = _header(sample) or (None, None)
    body = sample.below(header)
    if fields and is_numbering(fields) and is_blast(sample):
        fields = None
    names = column_names(fields, body) if fields else _unnamed(sample, options.input_format, first)
    kind = options.input_format or _kind(sample, names)
    if kind == "abc" and header is None:
        names = [None] * min(3, max(map(len, body)))
    columns = choose_columns(names, options, sample.text.file)
    if kind == "edges" and options.columns is None:
        if header is None and not any("".join(row[2:]) for row in body):
            columns = columns[:2]  # Every line ends in a delimiter.
        if options.input_format is None:
            doubts.check_columns(sample, body, names, columns)
        if header is None and options.header is None:
            doubts.check_first_row(sample)
    if not first and columns[2:] and not names_a_weight([names[columns[2]] or ""]):
        cells = [cell for row in body for cell in row[columns[2] :][:1]]
        doubts.check_evalues(sample, cells, options.weights)

    layout = sample.layout(header, names, columns[2:])
    if options.comments is None and (kind != "edges" or all(is_integer(row[0]) for row in body)):
        layout = dataclasses.replace(layout, comments=True)
    return kind, Dialect(layout, columns, options.weights, optional_weight=kind == "abc")


def _header(sample: Sample) -> tuple[int, list[str]] | None:
    ids = [field for row in sample.rows.values() for field in row[:2]]
    numbered = any(is_number(field) for row in sample.below(min(sample.rows)) for field in row[:2])

    def known(fields: list[str]) -> bool:
        if is_numbering(fields[not fields[0] :]):
            return not fields[0] or (len(sample.rows) > 1 and not numbered)
        if fields[2:] == ["0"] and named_ends(fields, _STACKED):
            return True
        if any(map(is_number, fields)) or not named_ends(fields):
            return False
        twice = sample.below(None).count(fields)
        return names_a_weight(fields) or all(ids.count(field) <= twice for field in fields[:2])

    found = sample.header(known)
    if found and sample.width < 3 and not (known(found[1]) or sample.options.header):
        return found if all(is_number(f) for row in sample.below(found[0]) for f in row) else None
    return found


def _unnamed(sample: Sample, wanted: str | None, first: Dialect | None) -> Names:
    """Names for the columns of a file that has no header."""
    width = sample.width
    for comment in sample.comments.values():
        if comment.startswith("Fields:"):  # BLAST's -outfmt 7.
            return [name.strip() for name in comment.removeprefix("Fields:").split(",")]
    if first and len(first.layout.names) == width:
        return list(first.layout.names)
    if wanted == "blast" and width < 12:
        raise InputError(
            f"{sample.text.file} has {width} columns, not BLAST's usual 12: "
            'use `input_format="edges"`, `duplicates="max"` and `columns`'
        )
    if wanted == "blast" or (wanted is None and is_blast(sample)):
        return [*_BLAST.split(), *[None] * (width - 12)]
    return [None] * width


def _kind(sample: Sample, names: Names) -> str:
    if re.search(r"\.abc(\.\w+)?$", sample.text.file.path.lower()):
        return "abc"
    scored = {"bitscore", "bits", "evalue"} & set(map(key, names))
    return "blast" if scored and named_ends(names, BLAST_ENDS) else "edges"
