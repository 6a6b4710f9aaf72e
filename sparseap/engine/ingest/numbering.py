"""Giving each id its rank, by a sample sort.

1. A sample of the ids cuts their order into ranges, each of which fits in a task.
2. Each piece sends its ids to their ranges.
3. Each range sorts its distinct ids, and answers the pieces with the place and degree of each.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Int32, Int64
from sparseap.engine.ingest.scanning import Piece
from sparseap.engine.ingest.shuffle import Inbox, Shuffle, narrow
from sparseap.engine.ingest.tasks import Call, run_step
from sparseap.errors import InputError
from sparseap.io import pieces
from sparseap.io.graph import MAX_POINTS
from sparseap.io.ids import Form, distinct, id_order, ranges_of
from sparseap.io.pieces import PIECE_EDGES as PIECE_EDGES
from sparseap.io.pieces import Binned, Place
from sparseap.io.readers.edge_list import EdgeList
from sparseap.kernels.sorting import group_order
from sparseap.partition.order import inverse
from sparseap.runtime.base import Runtime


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
    inbox: Inbox
    """By range, and within a range in the order of the piece."""

    @property
    def files(self) -> list[Place]:
        return [self.ranges.file, *self.inbox.files]

    def read(self, starts: Int64) -> tuple[Int32, Int32]:
        """The rank and the degree of each id. `starts` has the first rank of each range."""
        ranges = self.ranges.arrays()[0].astype(np.int32)
        row = inverse(group_order(ranges, len(starts) - 1)[1].astype(np.int32))
        place, degree = self.inbox.arrays()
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
    ranges = _cut_ranges(scanned, source.typed)
    n_ranges = len(ranges.splitters) + 1
    asking = Shuffle.plan(work / "ids", len(scanned), n_ranges)
    calls = [
        Call((index, piece.ids, len(scanned), ranges, asking), [piece.ids.file])
        for index, piece in enumerate(scanned)
    ]
    asked, questions = zip(*run_step(runtime, _send_ids, calls), strict=True)

    answering = Shuffle.plan(work / "ranks", n_ranges, len(scanned))
    calls = [
        Call((index, inbox, ranges, work / f"range-{index}", answering), inbox.files)
        for index, inbox in enumerate(asking.deliver(runtime, questions))
    ]
    sizes, ids, degrees, replies = zip(*run_step(runtime, _sort_ids, calls), strict=True)
    numbering = Numbering(np.cumsum([0, *sizes]), list(ids), list(degrees))
    if (n_points := numbering.n_points) > MAX_POINTS:
        raise InputError(f"{source.name} has {n_points:,} points; the limit is {MAX_POINTS:,}")
    if source.names is not None:
        numbering = _renamed(numbering, source.names)
    return numbering, list(map(Answers, asked, answering.deliver(runtime, replies)))


def _cut_ranges(scanned: list[Piece], typed: bool) -> _Ranges:
    form = min(set.intersection(*(piece.forms for piece in scanned)))
    sample = pa.concat_arrays([piece.id_sample.cast(form.arrow_type) for piece in scanned])
    n_ranges = math.ceil(sum(piece.n_ids for piece in scanned) / pieces.PIECE_EDGES)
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
        pieces.save(file.file.with_suffix(".ranges"), {"range": narrow(bins, asking.n_bins)}),
        asking.send(piece, {"id": ids, "degree": table["degree"], "piece": sender}, bins),
    )


def _sort_ids(
    index: int, inbox: Inbox, ranges: _Ranges, stem: Place, answering: Shuffle
) -> tuple[int, Binned, Binned, Binned]:
    table = inbox.read()
    ids, codes = distinct(table["id"])
    order = id_order(ids, ranges.form)
    place = inverse(order.astype(np.int32)).take(codes)
    degree = np.bincount(place, table["degree"].to_numpy()).astype(np.int32)
    askers = table["piece"].to_numpy().astype(np.int32)
    return (
        len(ids),
        pieces.save(stem.with_suffix(".ids"), {"id": ids.take(order).cast(ranges.id_type)}),
        pieces.save(stem.with_suffix(".degrees"), {"degree": degree}),
        answering.send(index, {"place": place, "degree": degree.take(place)}, askers),
    )


def _renamed(numbering: Numbering, names: Any) -> Numbering:
    ids = [
        pieces.save(numbers.file, {"id": names[numbering.ranks(index)]})
        for index, numbers in enumerate(numbering.ids)
    ]
    return numbering._replace(ids=ids)
