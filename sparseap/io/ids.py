"""Ids: integers of any size, or strings. They never pass through a float."""

from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Array, Floats, Int32, Int64
from sparseap.io.edges import Edges
from sparseap.kernels.hashing import hash_spans

TEXT = pa.large_string()
MAX_ID = 10_000
"""In bytes."""


class Batch(NamedTuple):
    """Edges as a reader delivers them: sources and targets are positions in `ids`."""

    ids: Any
    """An Arrow array. An id may stand in it more than once."""
    edges: Edges
    caveat: str | None = None
    """A warning, which a task cannot give itself."""


def encode(sources: Any, targets: Any, values: Floats) -> Batch:
    """A batch from two chunked Arrow arrays of ids."""
    if not len(values):
        none = np.zeros(0, np.int32)
        return Batch(pa.array([], sources.type), Edges(none, none, values))
    coded = pa.chunked_array([*sources.chunks, *targets.chunks]).dictionary_encode()
    codes = np.concatenate([chunk.indices.to_numpy() for chunk in coded.chunks])
    edges = Edges(codes[: len(values)], codes[len(values) :], values)
    return Batch(coded.chunks[-1].dictionary, edges)


def to_arrow(ids: Array) -> Any:
    return pa.array(ids, TEXT if ids.dtype == object else None)


def concatenate(batches: list[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    offsets = np.cumsum([0, *(len(batch.ids) for batch in batches)], dtype=np.int32)
    shifted = [
        Edges(edges.sources + offset, edges.targets + offset, edges.values)
        for (_, edges, _), offset in zip(batches, offsets, strict=False)
    ]
    ids = pa.concat_arrays([batch.ids for batch in batches])
    caveat = next((batch.caveat for batch in batches if batch.caveat), None)
    return Batch(ids, Edges.concatenate(shifted), caveat)


def buckets_of(ids: Any, n_buckets: int) -> Int32:
    """The same for the same id, in any process."""
    if pa.types.is_integer(ids.type):
        data, offsets = ids.to_numpy().view(np.uint8), np.arange(len(ids) + 1) * ids.type.byte_width
    else:
        _, bounds, text = ids.buffers()
        offsets = np.frombuffer(bounds, np.int64)[ids.offset : ids.offset + len(ids) + 1].copy()
        data = np.frombuffer(text, np.uint8)
    return hash_spans(data.copy(), offsets, n_buckets)


def id_order(ids: Any) -> Int64:
    """The order of distinct ids: by value if all read as integers, else by code point."""
    keys = {"id": ids}
    if _all_integers(ids):
        try:
            keys = {"number": ids.cast(pa.int64()), "id": ids}
        except pa.ArrowInvalid:
            texts = ids.to_pylist()
            return np.array(sorted(range(len(ids)), key=lambda i: (Decimal(texts[i]), texts[i])))
    order: Array = pc.sort_indices(pa.table(keys), [(key, "ascending") for key in keys]).to_numpy()
    return order.astype(np.int64)


def integers_if_exact(ids: Any) -> Any:
    """Ids from text, as 64-bit integers if those are written the same way. `007` is not."""
    for kind in (pa.int64(), pa.uint64()) if _all_integers(ids) else ():
        try:
            numbers = ids.cast(kind)
        except pa.ArrowInvalid:
            continue
        if numbers.cast(ids.type).equals(ids):
            return numbers
    return ids


def _all_integers(ids: Any) -> bool:
    is_text = not pa.types.is_integer(ids.type)
    return is_text and bool(pc.all(pc.match_substring_regex(ids, r"^[+-]?[0-9]+$")).as_py())
