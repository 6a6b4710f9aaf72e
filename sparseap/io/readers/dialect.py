"""The kinds of edge list in text, told apart by their first lines: plain, MCL's and BLAST's."""

import dataclasses
import re

from sparseap.errors import InputError
from sparseap.io.ids import FLOATED
from sparseap.io.readers.columns import (
    BLAST_ENDS,
    choose_columns,
    key,
    named_ends,
    names_a_weight,
)
from sparseap.io.readers.edge_list import EdgeList
from sparseap.io.readers.text import Dialect
from sparseap.io.tables.fields import is_integer, is_number, is_whole, number
from sparseap.io.tables.sample import Names, Sample, column_names, is_numbering
from sparseap.options import ReadOptions
from sparseap.progress import warn

_BLAST = "qseqid sseqid pident length mismatch gapopen qstart qend sstart send evalue bitscore"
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
    weight_name = "abc" if kind == "abc" else key("".join(labels[2:]))
    return EdgeList(name, parts, options, "; ".join(notes), False, weight_name)


def has_edges(sample: Sample) -> bool:
    header = sample.rows and _header(sample)
    return bool(sample.below(header[0] if header else None))


def is_blast(sample: Sample) -> bool:
    """Whether the rows start with BLAST's twelve standard columns."""
    rows = sample.below(None)[-20:]
    return (
        sample.width >= 12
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
    names = column_names(fields, body) if fields else _unnamed(sample, options.input_format, first)
    kind = options.input_format or _kind(sample, names)
    if kind == "abc" and header is None:
        names = [None] * min(3, max(map(len, body)))
    columns = choose_columns(names, options, sample.text.file)
    if kind == "edges" and options.columns is None:
        if header is None and not any("".join(row[2:]) for row in body):
            columns = columns[:2]  # Every line ends in a delimiter.
        if options.input_format is None:
            _check_plausible(sample, body, names, columns)
        if header is None and options.header is None:
            _check_for_counts(sample)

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
            "use --input-format edges, --duplicates max and --columns"
        )
    if wanted == "blast" or (wanted is None and is_blast(sample)):
        return [*_BLAST.split(), *[None] * (width - 12)]
    return [None] * width


def _kind(sample: Sample, names: Names) -> str:
    if re.search(r"\.abc(\.\w+)?$", sample.text.file.path.lower()):
        return "abc"
    scored = {"bitscore", "bits", "evalue"} & set(map(key, names))
    return "blast" if scored and named_ends(names, BLAST_ENDS) else "edges"


def _check_plausible(
    sample: Sample, body: list[list[str]], names: Names, columns: list[int]
) -> None:
    """Refuse a guess at the columns that would make nonsense of the file."""
    file = sample.text.file
    cells = [[row[c] for row in body if c < len(row)] for c in columns]
    for ids in [] if named_ends(names) else cells[:2]:
        fractions = [field for field in ids if (number(field.replace(",", ".")) or 0) % 1 > 0]
        if fractions and all(map(is_number, ids[1:])):
            raise InputError(
                f"{file} has fractions such as {fractions[0]} where an edge list has ids. For a "
                "table of points use `sparseap graph points`; else name it with --input-format"
            )
    for plain, floats in cells[:2], cells[1::-1]:
        if plain and floats and all(map(is_integer, plain)) and all(map(FLOATED.fullmatch, floats)):
            raise InputError(
                f"{file} has ids such as {plain[0]} in one column and {floats[0]} in the other, "
                "which never match: write them alike, or insist with --input-format edges"
            )
    if cells[2:] and len(body) > 1 and not any(map(is_number, cells[2])):
        raise InputError(
            f"{file} has no numbers in column {names[columns[2]] or columns[2] + 1}: choose the "
            "source, the target and any weight with --columns, or the --delimiter"
        )


def _check_for_counts(sample: Sample) -> None:
    index, fields = next(iter(sample.rows.items()))
    counts = [int(field) for field in fields if is_integer(field) and len(field) < 20]
    ids = [int(f) for row in sample.below(index) for f in row[:2] if is_integer(f) and len(f) < 20]
    n_edges = (sample.n_rows or 0) - 1
    if n_edges >= 20 and n_edges in counts[1:] and ids and max(ids) <= counts[0] <= 2 * n_edges:
        warn(
            f"line {index + 1} of {sample.text.file} was read as an edge, "
            "but looks like the numbers of points and edges: if so, use --header"
        )
