"""Edge lists in text: plain ones with `i k s` on each line, MCL's abc, and tabular BLAST."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Float64
from sparseap.errors import InputError
from sparseap.io import edges
from sparseap.io.ids import TEXT, Batch, encode
from sparseap.options import ReadOptions, Weights
from sparseap.progress import warn
from sparseap.readers import edge_list
from sparseap.readers.columns import (
    BLAST_ENDS,
    choose_columns,
    key,
    named_ends,
    names_a_weight,
    weight_kind,
)
from sparseap.readers.edge_list import EdgeList, Glimpse, Part, points_only
from sparseap.readers.layout import Layout, Names, Sample, check_id, column_names, is_numbering
from sparseap.readers.text import (
    Stretch,
    Text,
    is_integer,
    is_number,
    is_whole,
    not_a_number,
    number,
)

_BYTES_PER_EDGE, _COMPRESSION = 16, 4
"""Guesses, for the number of edges in a file."""

COLUMNS = "qseqid sseqid pident length mismatch gapopen qstart qend sstart send evalue bitscore"
NO_SUBJECT = "*"
_EVALUE = 10
_NO_HITS = re.compile(rb"# Query: (\S+).*\n(?:# (?:Database|RID|Iteration).*\n)*# 0 hits found")
_LONGEST_BLOCK = 1 << 16

_STACKED = [("level0", "level1"), ("source", "target")]
"""Ahead of the 0 by which pandas names the values of a stacked matrix."""
_TITLES = {"edges": "an edge list", "abc": "MCL's abc", "blast": "tabular BLAST"}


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
        batch = self._plain(stretch) or self._line_by_line(stretch)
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

    def _line_by_line(self, stretch: Stretch) -> Batch:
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
    parts += [QueriesWithoutHits(each.text) for each in samples if lists_queries(each)]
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
        edge_list.check_text(glimpse, columns)
    if is_guess and header is None and options.header is None:
        edge_list.check_first_row(sample)

    layout = sample.layout(header, names, columns[2:])
    if options.comments is None and (kind != "edges" or all(is_integer(row[0]) for row in body)):
        layout = dataclasses.replace(layout, comments=True)
    dialect = Dialect(layout, columns, options.weights, kind == "abc", is_blast=kind == "blast")
    return kind, dialect, glimpse


def _check(glimpse: Glimpse, kind: str, columns: list[int], options: ReadOptions) -> None:
    """Further files are read as the first, so only that is judged."""
    if options.columns is None and list(glimpse.names[:12]) == COLUMNS.split():
        check_scores(glimpse)
    if options.columns is None and kind == "edges" and not options.roles:
        if options.input_format is None:
            edge_list.check_ends(glimpse, columns)
        if not _is_mash(glimpse):
            edge_list.check_weight(glimpse, columns, options.weights)
    if columns[2:] and not weight_kind(glimpse.names[columns[2]]):
        edge_list.check_evalues(glimpse, columns[2], options.weights)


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
            return bool(sample.options.header) or edge_list.are_counts(sample, fields)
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
        return [*COLUMNS.split(), *[None] * (width - 12)]
    return [None] * width


def _kind(sample: Sample, names: Names) -> str:
    if re.search(r"\.abc(\.\w+)?$", sample.text.file.path.lower()):
        return "abc"
    scored = {"bitscore", "bits", "evalue", "expectedvalue"} & set(map(key, names))
    return "blast" if scored and named_ends(names, BLAST_ENDS) else "edges"
