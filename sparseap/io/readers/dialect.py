"""The kinds of edge list in text, told apart by their first lines: plain, MCL's and BLAST's."""

import dataclasses
import re

from sparseap.errors import InputError
from sparseap.io.readers import blast, doubts
from sparseap.io.readers.blast import is_blast
from sparseap.io.readers.columns import (
    BLAST_ENDS,
    choose_columns,
    key,
    named_ends,
    names_a_weight,
    weight_kind,
)
from sparseap.io.readers.doubts import Glimpse
from sparseap.io.readers.edge_list import EdgeList, Part
from sparseap.io.readers.text import Dialect
from sparseap.io.text.fields import is_integer, is_number
from sparseap.io.text.sample import Names, Sample, column_names, is_numbering
from sparseap.options import ReadOptions

_STACKED = [("level0", "level1"), ("source", "target")]
"""Ahead of the 0 by which pandas names the values of a stacked matrix."""
_TITLES = {"edges": "an edge list", "abc": "MCL's abc", "blast": "tabular BLAST"}


def read_edges(samples: list[Sample], name: str, options: ReadOptions) -> EdgeList:
    """Files of one kind. Those without a header have the columns of the first."""
    kind, first, glimpse = _sniff(samples[0], options, None)
    _check(glimpse, kind, first.columns, options)
    dialects = [first]
    for sample in samples[1:]:
        other, dialect, _ = _sniff(sample, options, first)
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
        options = dataclasses.replace(options, duplicates=options.duplicates or "best")
    parts: list[Part] = [part for dialect in dialects for part in dialect.parts()]
    parts += [blast.QueriesWithoutHits(each.text) for each in samples if blast.lists_queries(each)]
    unread = len(first.layout.names) - len(labels)
    is_mash = _is_mash(glimpse) and first.columns[2:] == [2]
    seems = "distance" if is_mash else weight_kind("".join(labels[2:]))
    return EdgeList(name, parts, options, "; ".join(notes), False, labels, unread, seems=seems)


def has_edges(sample: Sample) -> bool:
    header = sample.rows and _header(sample)
    return bool(sample.below(header[0] if header else None))


def _sniff(
    sample: Sample, options: ReadOptions, first: Dialect | None
) -> tuple[str, Dialect, Glimpse]:
    header, fields = _header(sample) or (None, None)
    body = sample.below(header)
    if fields and (_counts_rows(sample, fields) or (is_numbering(fields) and is_blast(sample))):
        fields = None
    names = column_names(fields, body) if fields else _unnamed(sample, options, first)
    kind = options.input_format or _kind(sample, names)
    if kind == "abc" and header is None:
        names = [None] * min(3, max(map(len, body)))
    columns = choose_columns(names, options, sample.text.file)
    is_guess = kind == "edges" and options.columns is None
    if is_guess and header is None and not any("".join(row[2:]) for row in body):
        columns = columns[:2]  # Every line ends in a delimiter.
    cells = [[row[c] for row in body if c < len(row)] for c in range(len(names))]
    glimpse = Glimpse(sample.text.file, names, cells)
    if is_guess and options.input_format is None:
        doubts.check_text(glimpse, columns)
    if is_guess and header is None and options.header is None:
        doubts.check_first_row(sample)

    layout = sample.layout(header, names, columns[2:])
    if options.comments is None and (kind != "edges" or all(is_integer(row[0]) for row in body)):
        layout = dataclasses.replace(layout, comments=True)
    dialect = Dialect(layout, columns, options.weights, kind == "abc", is_blast=kind == "blast")
    return kind, dialect, glimpse


def _check(glimpse: Glimpse, kind: str, columns: list[int], options: ReadOptions) -> None:
    """Further files are read as the first, so only that is judged."""
    if options.columns is None and list(glimpse.names[:12]) == blast.COLUMNS.split():
        blast.check_scores(glimpse)
    if options.columns is None and kind == "edges" and not options.roles:
        if options.input_format is None:
            doubts.check_ends(glimpse, columns)
        if not _is_mash(glimpse):
            doubts.check_weight(glimpse, columns, options.weights)
    if columns[2:] and not weight_kind(glimpse.names[columns[2]]):
        doubts.check_evalues(glimpse, columns[2], options.weights)


def _is_mash(glimpse: Glimpse) -> bool:
    """Its rows have a distance, a p-value and the hashes that are shared, as in 456/1000."""
    last = glimpse.cells[-1]
    return len(glimpse.cells) == 5 and all(re.fullmatch(r"[0-9]+/[0-9]+", cell) for cell in last)


def _counts_rows(sample: Sample, fields: list[str]) -> bool:
    """Whether this is a line with the numbers of points and of edges, which names no column."""
    is_numbered = len(fields) > 2 and is_numbering(["0", *fields])  # As R may name them.
    return len(fields) < sample.width and all(map(is_integer, fields)) and not is_numbered


def _header(sample: Sample) -> tuple[int, list[str]] | None:
    ids = [field for row in sample.rows.values() for field in row[:2]]
    numbered = any(is_number(field) for row in sample.below(min(sample.rows)) for field in row[:2])

    def known(fields: list[str]) -> bool:
        if is_numbering(fields[not fields[0] :]):
            return not fields[0] or (len(sample.rows) > 1 and not numbered)
        if fields[2:] == ["0"] and named_ends(fields, _STACKED):
            return True
        if fields[:2] == ["", ""] and len(fields) == sample.width == 3:  # Its levels have no names.
            return True
        if fields is sample.rows[min(sample.rows)] and _counts_rows(sample, fields):
            return bool(sample.options.header) or doubts.are_counts(sample, fields)
        if any(map(is_number, fields)) or not named_ends(fields):
            return False
        twice = sample.below(None).count(fields)
        return names_a_weight(fields) or all(ids.count(field) <= twice for field in fields[:2])

    found = sample.header(known)
    if found and sample.width < 3 and not (known(found[1]) or sample.options.header):
        return found if all(is_number(f) for row in sample.below(found[0]) for f in row) else None
    return found


def _unnamed(sample: Sample, options: ReadOptions, first: Dialect | None) -> Names:
    """Names for the columns of a file that has no header."""
    width = sample.width
    wanted = options.input_format
    for comment in sample.comments.values():
        if comment.startswith("Fields:"):  # BLAST's -outfmt 7.
            return [name.strip() for name in comment.removeprefix("Fields:").split(",")]
    if first and len(first.layout.names) == width:
        return list(first.layout.names)
    if wanted == "blast" and width < 12 and options.columns is None:
        raise InputError(
            f"{sample.text.file} has {width} columns, not BLAST's usual 12: "
            "choose the query, the subject and the weight with `columns`"
        )
    if (wanted == "blast" and width >= 12) or (wanted is None and is_blast(sample)):
        return [*blast.COLUMNS.split(), *[None] * (width - 12)]
    return [None] * width


def _kind(sample: Sample, names: Names) -> str:
    if re.search(r"\.abc(\.\w+)?$", sample.text.file.path.lower()):
        return "abc"
    scored = {"bitscore", "bits", "evalue", "expectedvalue"} & set(map(key, names))
    return "blast" if scored and named_ends(names, BLAST_ENDS) else "edges"
