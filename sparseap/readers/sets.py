"""Points that are sets, as users keep them: strings of bits, lists of bits, or lists of elements.

A whole number in a list is that feature, so [1, 3] is the same set as 0101. Any other element is
numbered by a hash of its text, and so alike in any table.
"""

import ast
import contextlib
import json
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from sparseap.arrays import Int64
from sparseap.errors import InputError
from sparseap.io.features import ANY_ELEMENT, Features, as_sets, canonical
from sparseap.io.ids import TEXT, hashes_of
from sparseap.readers.cells import BRACKETED, FLAGS, are_bracketed, is_number

Fault = Callable[[int, object], InputError]
SetReader = Callable[[Any, Fault], Features]
"""From an Arrow column, and what makes the error for one of its rows."""

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ITEMS = re.compile(rf"{_QUOTED}|[^,\s](?:[^,]*[^,\s])?")
_WORDS = re.compile(rf"{_QUOTED}|\S+")
_NUMERAL = r"^(0|[1-9][0-9]{0,17})$"
_FORMS = "bits such as 0110, or lists such as [3, 17] or a|b"


def look_like_sets(cells: Sequence[str]) -> bool:
    """Whether the first cells of a column can hardly be anything else."""
    some = list(filter(None, cells))
    return are_bracketed(some) or (_are_bits(some) and min(map(len, some)) > 1)


def set_reader(cells: Sequence[str], where: str) -> SetReader:
    """The first `cells` of a column, as text, decide how all are read."""
    some = list(filter(None, cells))
    if _are_bits(some):
        return _from_bit_strings
    split: Callable[[str], list[str]]
    if are_bracketed(some) or not some:
        split, some = _unbracketed, list(filter(BRACKETED.fullmatch, some))
    else:
        split = _splitter(some, where)
    are_vectors = _are_vectors(list(map(split, some)))

    def read(column: Any, fault: Fault) -> Features:
        if not pa.types.is_nested(column.type):
            column = _split(column.cast(TEXT).to_pylist(), split, fault)
        _check_filled(column, fault)
        lengths = pc.list_value_length(column).to_numpy()
        items = pc.list_flatten(column)
        if items.null_count:
            raise InputError(f"{where} has a list with a missing element")
        if are_vectors:
            return _from_vectors(items, lengths, where, fault)
        indptr = np.append(0, np.cumsum(lengths))
        entries = np.ones(len(items), bool), _numbered(items), indptr
        return canonical(scipy.sparse.csr_array(entries, (len(lengths), ANY_ELEMENT)))

    return read


def is_column(points: Any) -> bool:
    """Whether it is a list, array or series with a string, a list or a set for each point."""
    if hasattr(points, "ndim"):
        return points.ndim == 1 and points.dtype.kind in "OUT"
    return isinstance(points, list | tuple) and bool(points)


def sets_of_column(points: Any, name: str) -> Features:
    def fault(row: int, why: object) -> InputError:
        return InputError(f"{name}, row {row} (counted from 0): {why}")

    cells = [_as_cell(each) for each in points]
    try:
        column = pa.array(cells)
    except (pa.ArrowException, OverflowError):
        try:
            column = pa.array([list(map(str, each)) for each in cells])
        except TypeError as error:
            raise InputError(f"{name} must have {_FORMS}: {error}") from None
    return set_reader(list(map(str, column[:200].to_pylist())), name)(column, fault)


def _as_cell(point: Any) -> Any:
    """RDKit's fingerprints can write their bits far faster than they give them one by one."""
    if hasattr(point, "ToBitString"):
        return point.ToBitString()
    return list(point) if isinstance(point, set | frozenset | tuple) else point


def _are_bits(cells: Sequence[str]) -> bool:
    return bool(cells) and not "".join(cells).strip("01")


def _are_vectors(lists: list[list[str]]) -> bool:
    """Lists of one length have a place for each feature if they have flags, or repeat numbers."""
    if len(set(map(len, lists))) != 1:
        return False
    items = {item.lower() for each in lists for item in each}
    repeat = any(len(set(each)) < len(each) for each in lists)
    return bool(items) and (items <= FLAGS.keys() or (repeat and all(map(is_number, items))))


def _unbracketed(cell: str) -> list[str]:
    """As Python, NumPy, JSON or PostgreSQL write a list or a set."""
    if not (match := BRACKETED.fullmatch(cell)):
        raise ValueError(f"{cell[:40]!r} is no list in brackets" if cell else "the list is missing")
    inner = match[1]
    has_commas = "," in re.sub(_QUOTED, "", inner) or cell[0] == "{"
    items = (_ITEMS if has_commas else _WORDS).findall(inner)

    return list(map(_unquoted, items))


def _unquoted(item: str) -> str:
    if len(item) < 2 or item[0] not in "'\"" or item[-1] != item[0]:
        return item
    with contextlib.suppress(ValueError, SyntaxError):
        if "\\" in item:
            return str((json.loads if item[0] == '"' else ast.literal_eval)(item))
    return item[1:-1]


def _splitter(cells: Sequence[str], where: str) -> Callable[[str], list[str]]:
    """For lists without brackets. Commas between phrases may be those of a sentence."""
    text = "\n".join(cells)
    sign = next((each for each in "|;, " if each in text), None)
    has_phrases = re.search(r"[^\s,;] +[^\s,;]", text)
    if sign is None or (sign in ",;" and has_phrases and re.search(r",|[.?!]( |$)", text)):
        raise InputError(
            f"{where} must have {_FORMS}, not {cells[0][:40]!r}: turn molecules into fingerprints "
            "first, and texts into lists of words"
        )
    return lambda cell: list(filter(None, map(str.strip, cell.split(sign))))


def _split(cells: list[str | None], split: Callable[[str], list[str]], fault: Fault) -> Any:
    lists = []
    for row, cell in enumerate(cells):
        try:
            lists.append(split((cell or "").strip()))
            if "..." in lists[-1] and " ... " in (cell or ""):
                raise ValueError("the list was cut short with ... when it was written")
        except ValueError as error:
            raise fault(row, error) from None
    return pa.array(lists, pa.large_list(TEXT))


def _check_filled(column: Any, fault: Fault) -> None:
    if column.null_count:
        raise fault(column.is_null().index(True).as_py(), "the set is missing")


def _from_bit_strings(column: Any, fault: Fault) -> Features:
    _check_filled(column, fault)
    column = column.cast(TEXT)
    lengths = pc.binary_length(column).to_numpy()
    for row in np.flatnonzero(lengths == 0)[:1]:
        raise fault(row, "the bits are missing")
    for row in np.flatnonzero(lengths != lengths[0])[:1]:
        raise fault(
            row,
            f"there are {lengths[row]:,} bits, where the rows before have {lengths[0]:,}. A "
            "program that takes bits for a number drops the zeros ahead of them",
        )
    signs = column.cast(pa.binary(int(lengths[0]))).buffers()[1]
    signs = np.frombuffer(signs, np.uint8, lengths.sum()).reshape(len(column), -1)
    for row in np.flatnonzero((signs.min(axis=1) < ord("0")) | (signs.max(axis=1) > ord("1")))[:1]:
        raise fault(row, "the bits are not all 0 or 1")
    return as_sets(signs == ord("1"), "")


def _from_vectors(items: Any, lengths: Int64, where: str, fault: Fault) -> Features:
    for row in np.flatnonzero(lengths != lengths[0])[:1]:
        raise fault(row, "the lists of bits differ in length")
    if items.type in (TEXT, pa.string()):
        coded = pc.utf8_lower(items).dictionary_encode()
        values = [FLAGS.get(word, 2) for word in coded.dictionary.to_pylist()]
        items = pa.array(values, pa.int8()).take(coded.indices)
    return as_sets(items.to_numpy(zero_copy_only=False).reshape(len(lengths), -1), where)


def _numbered(items: Any) -> Int64:
    if pa.types.is_integer(items.type) and len(items):
        numbers = items.to_numpy()
        if numbers.min() >= 0 and numbers.max() < 10**18:
            return np.asarray(numbers, np.int64)
    try:
        words = items.cast(TEXT)
    except pa.ArrowException:
        raise InputError(
            f"the elements of a set must be text or numbers, not {items.type}"
        ) from None
    is_numeral = pc.match_substring_regex(words, _NUMERAL)
    elements: Int64 = hashes_of(words) % ANY_ELEMENT
    elements[np.asarray(is_numeral)] = words.filter(is_numeral).cast(pa.int64())
    return elements
