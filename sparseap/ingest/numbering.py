"""Parsing an edge list into pieces, and giving each id its rank."""

import math
import unicodedata
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Int32, Int64, inverse
from sparseap.errors import InputError
from sparseap.ingest.shuffle import Call, Shuffle, ShufflePartition, narrow, run_step, runs
from sparseap.io import temporary
from sparseap.io.edges import EdgeRules, any_forbidden, forbidden_pairs, present
from sparseap.io.graph import MAX_POINTS
from sparseap.io.ids import (
    FLOATED,
    TEXT,
    Batch,
    Form,
    all_bytes,
    concatenate,
    distinct,
    forms_of,
    id_order,
    integers_if_exact,
    ranges_of,
)
from sparseap.io.temporary import PIECE_EDGES as PIECE_EDGES
from sparseap.io.temporary import Binned, Place
from sparseap.kernels.sorting import group_order
from sparseap.readers.edge_list import EdgeList, Part
from sparseap.runtime.host import Runtime

_SAMPLED_IDS = 64
"""Of as many as a task holds. Ranges that are cut by the sample are even to about an eighth."""

_AS_FLOAT = rf"^({FLOATED.pattern}|[1-9]e\+[0-9]{{2}})$"
_MOST_SUSPECTS = 10_000


class Piece(NamedTuple):
    edges: Binned
    """Sources and targets are rows of `ids`."""
    ids: Binned
    """With the number of edges from each. They are integers wherever that loses nothing."""
    n_edges: int
    n_ids: int
    id_type: Any
    """As the reader gave them."""
    forms: set[Form]
    id_sample: Any

    suspects: dict[str, str]
    has_minus_infinity: bool
    forbidden: Binned | None
    """Those pairs, unless the input is a full matrix, where they may be nearly all."""


def scan(runtime: Runtime, source: EdgeList, work: Place) -> list[Piece]:
    """The pieces, in the order of the input."""
    groups = runs(source.all_parts(), lambda part: part.size, temporary.PIECE_EDGES / 2)
    rules = source.rules, source.is_full
    tasks = [(parts, work / f"piece-{index}", *rules) for index, parts in enumerate(groups)]
    scanned = [piece for made in runtime.run_tasks(_scan, tasks) for piece in made]

    if not scanned:
        raise InputError(f"{source.name} has no edges")
    return scanned


def _scan(parts: list[Part], stem: Place, rules: EdgeRules, is_full: bool) -> list[Piece]:
    batches = (batch for part in parts for batch in part.read(rules) if len(batch.ids))
    groups = runs(batches, _size, temporary.PIECE_EDGES / 2)
    return [
        _save(concatenate(group), stem.with_suffix(f"-{index}"), rules, is_full)
        for index, group in enumerate(groups)
    ]


def _size(batch: Batch) -> int:
    return len(batch.edges.values) or len(batch.ids)


def _save(batch: Batch, stem: Place, rules: EdgeRules, is_full: bool) -> Piece:
    ids = integers_if_exact(batch.ids)
    edges = present(batch.edges, rules)
    degree = np.bincount(edges.sources, minlength=len(ids)).astype(np.int32)
    n_sampled = 1 + _SAMPLED_IDS * len(ids) // temporary.PIECE_EDGES
    has_minus_infinity = rules.kind == "similarity" and any_forbidden(batch.edges)
    forbidden = None
    if has_minus_infinity and not is_full:
        forbidden = temporary.save(
            stem.with_suffix(".forbidden"), forbidden_pairs(batch.edges, ids)
        )
    return Piece(
        temporary.save(stem.with_suffix(".edges"), edges._asdict()),
        temporary.save(stem.with_suffix(".ids"), {"id": ids, "degree": degree}),
        len(edges.values),
        len(ids),
        batch.ids.type,
        forms_of(ids),
        ids.take(np.random.default_rng(0).integers(len(ids), size=n_sampled)),
        suspects(ids),
        has_minus_infinity,
        forbidden,
    )


# Giving each id its rank, by a sample sort.
#
# 1. A sample of the ids cuts their order into ranges, each of which fits in a task.
# 2. Each piece sends its ids to their ranges.
# 3. Each range sorts its distinct ids, and answers the pieces with the place and degree of each.


class Numbering(NamedTuple):
    """The points in id order, a range at a time."""

    starts: Int64
    """(ranges + 1,) the first rank of each range."""
    ids: list[Binned]
    degrees: list[Binned]

    @property
    def n_points(self) -> int:
        return int(self.starts[-1])

    def ranks(self, index: int) -> slice:
        """Those of one range."""
        return slice(self.starts[index], self.starts[index + 1])

    def id_of(self, rank: int) -> Any:
        index = int(np.searchsorted(self.starts, rank, side="right")) - 1
        return self.ids[index].read()["id"][rank - self.starts[index]]


class Answers(NamedTuple):
    """What the ranges tell one piece of its ids."""

    ranges: Binned
    """The range of each id."""
    partition: ShufflePartition
    """By range, and within a range in the order of the piece."""

    @property
    def files(self) -> list[Place]:
        return [self.ranges.file, *self.partition.files]

    def read(self, starts: Int64) -> tuple[Int32, Int32]:
        """The rank and the degree of each id. `starts` has the first rank of each range."""
        ranges = self.ranges.arrays()[0].astype(np.int32)
        row = inverse(group_order(ranges, len(starts) - 1)[1].astype(np.int32))
        place, degree = self.partition.arrays()
        return place.take(row) + starts.astype(np.int32).take(ranges), degree.take(row)


class _Ranges(NamedTuple):
    """How the ids are cut and sorted."""

    form: Form
    splitters: Any
    id_type: Any
    """In the store."""


def number_points(
    runtime: Runtime, source: EdgeList, scanned: list[Piece], work: Place
) -> tuple[Numbering, list[Answers]]:
    """Also returns the answers for each piece."""
    ranges = _cut_ranges(scanned, source.is_typed)
    n_ranges = len(ranges.splitters) + 1
    asking = Shuffle.plan(work / "ids", len(scanned), n_ranges)
    calls = [
        Call((index, piece.ids, len(scanned), ranges, asking), [piece.ids.file])
        for index, piece in enumerate(scanned)
    ]
    asked, questions = zip(*run_step(runtime, _send_ids, calls), strict=True)

    answering = Shuffle.plan(work / "ranks", n_ranges, len(scanned))
    calls = [
        Call((index, partition, ranges, work / f"range-{index}", answering), partition.files)
        for index, partition in enumerate(asking.partitions(runtime, questions))
    ]
    sizes, ids, degrees, replies = zip(*run_step(runtime, _sort_ids, calls), strict=True)
    numbering = Numbering(np.cumsum([0, *sizes]), list(ids), list(degrees))
    if (n_points := numbering.n_points) > MAX_POINTS:
        raise InputError(f"{source.name} has {n_points:,} points; the limit is {MAX_POINTS:,}")
    if source.n_points not in (None, n_points):
        raise InputError(
            f"{source.name} has points that `ids` lacks, which makes {n_points:,} in place of "
            f"{source.n_points:,}: list them all, and write them alike"
        )
    if source.names is not None:
        numbering = _renamed(numbering, source.names)
    return numbering, list(map(Answers, asked, answering.partitions(runtime, replies)))


def _cut_ranges(scanned: list[Piece], typed: bool) -> _Ranges:
    form = min(set.intersection(*(piece.forms for piece in scanned)))
    sample = pa.concat_arrays([piece.id_sample.cast(form.arrow_type) for piece in scanned])
    n_ranges = math.ceil(sum(piece.n_ids for piece in scanned) / temporary.PIECE_EDGES)
    picks = id_order(sample, form)[np.arange(1, n_ranges) * len(sample) // n_ranges]
    return _Ranges(form, sample.take(picks), scanned[0].id_type if typed else form.arrow_type)


def _send_ids(
    piece: int, file: Binned, n_pieces: int, ranges: _Ranges, asking: Shuffle
) -> tuple[Binned, Binned]:
    table = file.read()
    ids = table["id"].cast(ranges.form.arrow_type)
    bins = ranges_of(ids, ranges.splitters, ranges.form)
    sender = narrow(np.full(len(ids), piece), n_pieces)
    return (
        temporary.save(file.file.with_suffix(".ranges"), {"range": narrow(bins, asking.n_bins)}),
        asking.send(piece, {"id": ids, "degree": table["degree"], "piece": sender}, bins),
    )


def _sort_ids(
    index: int, partition: ShufflePartition, ranges: _Ranges, stem: Place, answering: Shuffle
) -> tuple[int, Binned, Binned, Binned]:
    table = partition.read()
    ids, codes = distinct(table["id"])
    order = id_order(ids, ranges.form)
    place = inverse(order.astype(np.int32)).take(codes)
    degree = np.bincount(place, table["degree"].to_numpy()).astype(np.int32)
    askers = table["piece"].to_numpy().astype(np.int32)
    return (
        len(ids),
        temporary.save(stem.with_suffix(".ids"), {"id": ids.take(order).cast(ranges.id_type)}),
        temporary.save(stem.with_suffix(".degrees"), {"degree": degree}),
        answering.send(index, {"place": place, "degree": degree.take(place)}, askers),
    )


def _renamed(numbering: Numbering, names: Any) -> Numbering:
    ids = [
        temporary.save(numbers.file, {"id": names[numbering.ranks(index)]})
        for index, numbers in enumerate(numbering.ids)
    ]
    return numbering._replace(ids=ids)


def suspects(ids: Any) -> dict[str, str]:
    """Those that have a more usual spelling, by that spelling."""
    if pa.types.is_integer(ids.type):
        return {}
    text = all_bytes(ids)
    if text.isascii() and b"." not in text and b"+" not in text:
        return {}
    floats = ids.filter(pc.match_substring_regex(ids, _AS_FLOAT))[:_MOST_SUSPECTS].to_pylist()
    found = {str(int(Decimal(x))): x for x in floats if Decimal(x) == int(Decimal(x))}
    for each in ids.filter(pc.invert(pc.string_is_ascii(ids))).to_pylist():
        if len(found) < _MOST_SUSPECTS and not unicodedata.is_normalized("NFC", each):
            found[unicodedata.normalize("NFC", each)] = each
    return found


def check_spellings(
    runtime: Runtime, source: EdgeList, ranges: list[Binned], found: list[dict[str, str]]
) -> None:
    """`ranges` has all ids, and `found` the suspects of each piece."""
    spellings: dict[str, str] = {}
    for some in found:
        spellings |= some if len(spellings) < _MOST_SUSPECTS else {}
    if source.is_literal:
        spellings = {usual: x for usual, x in spellings.items() if not x.isascii()}
    if not spellings:
        return
    usual = pa.array(list(spellings), TEXT)
    answers = runtime.run_tasks(_among, [(file, usual) for file in ranges])
    if doubles := [twin for answer in answers for twin in answer]:
        one = doubles[0]
        other = spellings[one]
        how = "in how the number is written" if other.isascii() else "in their Unicode form"
        insist = ', and if they are two, say so with `input_format="edges"`' * other.isascii()
        raise InputError(
            f"the ids {one!a} and {other!a} of {source.name} differ only {how}: if they are one "
            f"point, write them alike{insist}"
        )


def _among(ids: Binned, wanted: Any) -> list[str]:
    column = ids.read()["id"].cast(TEXT)
    return list(column.filter(pc.is_in(column, wanted))[:1].to_pylist())
