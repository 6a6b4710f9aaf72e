"""Parsing an edge list into pieces, each with its own table of ids."""

from typing import Any, NamedTuple

import numpy as np

from sparseap.engine.ingest.tasks import runs
from sparseap.engine.ingest.twins import suspects
from sparseap.errors import InputError
from sparseap.io import pieces
from sparseap.io.edges import any_forbidden, forbidden_pairs, present
from sparseap.io.ids import Batch, Form, concatenate, forms_of, integers_if_exact
from sparseap.io.pieces import Binned, Place
from sparseap.io.readers.edge_list import EdgeList, Part
from sparseap.options import ReadOptions
from sparseap.progress import warn
from sparseap.runtime.base import Runtime

_SAMPLED_IDS = 64
"""Of as many as a task holds. Ranges that are cut by the sample are even to about an eighth."""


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
    caveat: str | None
    suspects: dict[str, str]
    has_minus_infinity: bool
    forbidden: Binned | None
    """Those pairs, unless the input is a full matrix, where they may be nearly all."""


def scan(runtime: Runtime, source: EdgeList, work: Place) -> list[Piece]:
    """The pieces, in the order of the input."""
    groups = runs(source.all_parts(), lambda part: part.size, pieces.PIECE_EDGES / 2)
    rules = source.options, source.is_full
    tasks = [(parts, work / f"piece-{index}", *rules) for index, parts in enumerate(groups)]
    scanned = [piece for made in runtime.run_tasks(_scan, tasks) for piece in made]
    if caveat := next((piece.caveat for piece in scanned if piece.caveat), None):
        warn(caveat)
    if not scanned:
        raise InputError(f"{source.name} has no edges")
    return scanned


def _scan(parts: list[Part], stem: Place, options: ReadOptions, is_full: bool) -> list[Piece]:
    batches = (batch for part in parts for batch in part.read() if len(batch.ids))
    groups = runs(batches, _size, pieces.PIECE_EDGES / 2)
    return [
        _save(concatenate(group), stem.with_suffix(f"-{index}"), options, is_full)
        for index, group in enumerate(groups)
    ]


def _size(batch: Batch) -> int:
    return len(batch.edges.values) or len(batch.ids)


def _save(batch: Batch, stem: Place, options: ReadOptions, is_full: bool) -> Piece:
    ids = integers_if_exact(batch.ids)
    edges = present(batch.edges, options)
    degree = np.bincount(edges.sources, minlength=len(ids)).astype(np.int32)
    n_sampled = 1 + _SAMPLED_IDS * len(ids) // pieces.PIECE_EDGES
    has_minus_infinity = options.weights == "similarity" and any_forbidden(batch.edges)
    forbidden = None
    if has_minus_infinity and not is_full:
        forbidden = pieces.save(stem.with_suffix(".forbidden"), forbidden_pairs(batch.edges, ids))
    return Piece(
        pieces.save(stem.with_suffix(".edges"), edges._asdict()),
        pieces.save(stem.with_suffix(".ids"), {"id": ids, "degree": degree}),
        len(edges.values),
        len(ids),
        batch.ids.type,
        forms_of(ids),
        ids.take(np.random.default_rng(0).integers(len(ids), size=n_sampled)),
        batch.caveat,
        suspects(ids),
        has_minus_infinity,
        forbidden,
    )
