"""Ids: integers of any size, or strings. They never pass through a float."""

import re
from collections.abc import Callable
from decimal import Decimal
from enum import IntEnum
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Array, Floats, Int32, Int64, inverse
from sparseap.io.edges import Edges
from sparseap.kernels.hashing import (
    hash_spans,
    number_keys,
    number_small_keys,
    read_numerals,
    spans_match,
    splitters_below,
)

TEXT = pa.large_string()
MAX_ID = 10_000
"""In bytes."""
FLOATED = re.compile(r"[+-]?[0-9]{1,15}\.0+|[+-]?[0-9]\.[0-9]+e\+[0-9]{2}")
"""An integer id that pandas, NumPy or MATLAB wrote as a float."""
_INTEGER = "[+-]?[0-9]+"
FEW_IDS = 1 << 16
"""Fewer are left to Arrow, so that a small first run has less to compile."""
_SPARSEST = 4
"""Integers are numbered by a table with up to so many places for each."""
_GLANCE = 16
"""The first few ids usually show what they are not."""


class Form(IntEnum):
    """How ids are written, which decides their order. The first that fits them all holds."""

    INT64 = 1
    UINT64 = 2
    INTEGER = 3
    """Text that reads as integers, but is too long for 64 bits or is written like `007`."""
    FLOAT = 4
    TEXT = 5

    @property
    def arrow_type(self) -> Any:
        return {Form.INT64: pa.int64(), Form.UINT64: pa.uint64()}.get(self, TEXT)


class Batch(NamedTuple):
    """Edges as a reader delivers them: sources and targets are positions in `ids`."""

    ids: Any
    """An Arrow array. An id may stand in it more than once."""
    edges: Edges


def encode(sources: Any, targets: Any, values: Floats) -> Batch:
    """A batch from two chunked Arrow arrays of ids."""
    if not len(values):
        none = np.zeros(0, np.int32)
        return Batch(pa.array([], sources.type), Edges(none, none, values))
    chunks = [*sources.chunks, *targets.chunks]
    if (numbers := _numerals(chunks)) is not None:
        codes, firsts = _number_integers(numbers)
        ids = pa.array(numbers[firsts]).cast(TEXT)
    else:
        ids, codes = distinct(pa.concat_arrays(chunks))
    return Batch(ids, Edges(codes[: len(values)], codes[len(values) :], values))


def _numerals(chunks: list[Any]) -> Int64 | None:
    """Most text has plain numbers for ids, and they are told apart sooner as such."""
    numbers = np.empty(sum(map(len, chunks)), np.int64)
    if chunks[0].type != TEXT or len(numbers) < FEW_IDS:
        return None
    parts = np.split(numbers, np.cumsum([len(chunk) for chunk in chunks[:-1]]))
    filled = (pair for pair in zip(chunks, parts, strict=True) if len(pair[0]))
    return numbers if all(read_numerals(*_spans(ids), part) for ids, part in filled) else None


def _number_integers(keys: Int64) -> tuple[Int32, Int32]:
    if keys.min() < 0 or (highest := keys.max()) > _SPARSEST * len(keys):
        return number_keys(keys)
    codes = np.empty(len(keys), np.int32)
    firsts = np.empty_like(codes)
    n = number_small_keys(keys, np.full(highest + 1, -1, np.int32), codes, firsts)
    return codes, firsts[:n]


def distinct(ids: Any) -> tuple[Any, Int32]:
    """The distinct ids, and the position of each id among them.

    Ids in no order are numbered several times faster by `number_keys` than by Arrow.
    """
    are_many = len(ids) >= FEW_IDS
    if are_many and pa.types.is_integer(ids.type):
        codes, firsts = _number_integers(ids.to_numpy().astype(np.int64))
        return ids.take(firsts), codes
    if are_many and ids.type == TEXT:
        codes, firsts = number_keys(hashes_of(ids))
        found = ids.take(firsts)
        if spans_match(*_spans(ids), *_spans(found), codes):
            return found, codes
    coded = ids.dictionary_encode()
    # The dictionary keeps the buffers that were set aside for it, which may be far too large.
    return pa.concat_arrays([coded.dictionary]), coded.indices.to_numpy()


def first_repeated(ids: Any) -> tuple[Any, int] | None:
    """An id that stands among them more than once, and how often."""
    counts = pc.value_counts(ids)
    for found in counts.filter(pc.greater(counts.field("counts"), 1))[:1].to_pylist():
        return found["values"], found["counts"]
    return None


def to_arrow(ids: Array) -> Any:
    return pa.array(ids, TEXT if ids.dtype == object else None)


def positions(ids: Any, among: Any) -> Int64:
    """Of each id, or -1. The number 7 is the text 7, and an accent may be encoded either way."""
    if ids.type != among.type:
        ids = ids.cast(TEXT)
        among = among.cast(TEXT)
    if ids.equals(among):
        return np.arange(len(ids))
    found = pc.index_in(ids, among)
    if found.null_count and ids.type == TEXT and not all_bytes(among).isascii():
        found = found.fill_null(pc.index_in(*(pc.utf8_normalize(x, "NFD") for x in (ids, among))))
    return np.array(found.fill_null(-1), np.int64)


def concatenate(batches: list[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    offsets = np.cumsum([0, *(len(batch.ids) for batch in batches)], dtype=np.int32)
    shifted = [
        Edges(edges.sources + offset, edges.targets + offset, edges.values)
        for (_, edges), offset in zip(batches, offsets, strict=False)
    ]
    ids = pa.concat_arrays([batch.ids for batch in batches])

    return Batch(ids, Edges.concatenate(shifted))


def forms_of(ids: Any) -> set[Form]:
    """Every form that all these ids have. Integers may be written as text again."""
    if ids.type == pa.uint64():
        return {Form.UINT64, Form.INTEGER, Form.TEXT}
    if pa.types.is_integer(ids.type):
        unsigned = {Form.UINT64} if pc.min(ids).as_py() >= 0 else set()
        return {Form.INT64, Form.INTEGER, Form.TEXT} | unsigned
    if _all_match(ids, _INTEGER):
        return {Form.INTEGER, Form.TEXT}
    return {Form.FLOAT, Form.TEXT} if _all_match(ids, FLOATED.pattern) else {Form.TEXT}


def id_order(ids: Any, form: Form | None = None) -> Int64:
    """The order of distinct ids: by value if all read as integers, else by code point.

    If these are only some of the ids, give the `form` of them all.
    """
    if pa.types.is_integer(ids.type):
        return np.argsort(ids.to_numpy())
    form = form or min(forms_of(ids))
    keys = {"id": ids}
    if form == Form.INTEGER:
        try:
            keys = {"number": ids.cast(pa.int64()), "id": ids}
        except pa.ArrowInvalid:
            texts = ids.to_pylist()
            return np.array(sorted(range(len(ids)), key=lambda i: (Decimal(texts[i]), texts[i])))
    elif form == Form.FLOAT:
        keys = {"number": ids.cast(pa.float64()), "id": ids}
    order: Array = pc.sort_indices(pa.table(keys), [(key, "ascending") for key in keys]).to_numpy()
    return order.astype(np.int64)


def ranges_of(ids: Any, splitters: Any, form: Form) -> Int32:
    """Which of the ranges between `splitters` each id falls in. Both rise in id order."""
    if not len(splitters):
        return np.zeros(len(ids), np.int32)
    if form in (Form.INTEGER, Form.TEXT):
        text, offsets = _spans(pa.concat_arrays([splitters, ids]))
        return splitters_below(text, offsets, len(splitters), form == Form.INTEGER)
    if form == Form.FLOAT:
        ids = ids.cast(pa.float64())
        splitters = splitters.cast(pa.float64())
    return np.asarray(np.searchsorted(splitters.to_numpy(), ids.to_numpy()), np.int32)


def integers_if_exact(ids: Any) -> Any:
    """Ids from text, as 64-bit integers if those are written the same way. `007` is not."""
    for kind in (pa.int64(), pa.uint64()) if _all_match(ids[:_GLANCE], _INTEGER) else ():
        try:
            numbers = ids.cast(kind)
        except pa.ArrowInvalid:
            continue
        if numbers.cast(ids.type).equals(ids):
            return numbers
    return ids


def all_bytes(ids: Any) -> bytes:
    """The bytes of strings, end to end. One search of these is far quicker than one of each."""
    data, offsets = _spans(ids.cast(TEXT))
    return data[offsets[0] : offsets[-1]].tobytes()


def _all_match(ids: Any, pattern: str) -> bool:
    return not pa.types.is_integer(ids.type) and all(
        pc.all(pc.match_substring_regex(some, f"^(?:{pattern})$")).as_py()
        for some in (ids[:_GLANCE], ids)
    )


def hashes_of(strings: Any) -> Int64:
    return hash_spans(*_spans(strings))


def _spans(ids: Any) -> tuple[Array, Int64]:
    """The bytes of strings, and where each begins. They are read-only, and always so."""
    _, bounds, text = ids.buffers()
    offsets = np.frombuffer(bounds, np.int64)[ids.offset : ids.offset + len(ids) + 1]
    data = np.frombuffer(text or b"", np.uint8)
    data.flags.writeable = offsets.flags.writeable = False
    return data, offsets


class PointIndex(NamedTuple):
    """How the user knows the points."""

    size: int
    ids: Callable[[], Array]
    """In id order. Few runs need them, so they are read on demand."""
    known_by: Literal["ids", "rows", "positions", "lost rows"] = "ids"
    """A table has rows, and an array only positions. A store has lost its table's order of rows."""
    rows: Int64 | None = None
    """The row of each point, in id order; None if that is the order of the rows."""
    labels: Any = None
    """The index of a data frame, as an Arrow array."""
    has_id_column: bool = False

    def in_id_order(self, by_row: Array) -> Array:
        return by_row if self.rows is None else by_row[self.rows]

    def in_row_order(self, by_id: Array) -> Array:
        return by_id if self.rows is None else by_id[inverse(self.rows.astype(np.int32))]
