"""Points that are sets, as users keep them: strings of bits, lists of bits, or lists of elements.

A whole number in a list is that feature, so [1, 3] is the same set as 0101. Any other element is
numbered by a hash of its text, and so alike in any table. A few rows may not show which form they
have, so new points go by the `width` of the earlier ones.
"""

import ast
import contextlib
import functools
import json
import re
import string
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
_ONLY_NUMBERS = re.compile(r"[-\d\s.|;,]*")
_LONGEST_NUMERAL = 18
_HASH = re.compile("[0-9a-fA-F]{16,}")
_DIGITS = np.array(
    [int(c, 16) if c in string.hexdigits else 16 for c in map(chr, range(256))], np.uint8
)
_FORMS = "bits such as 0110, or lists such as [3, 17] or a|b"


def look_like_sets(cells: Sequence[str]) -> bool:
    """Whether the first cells of a column can hardly be anything else."""
    some = list(filter(None, cells))
    return are_bracketed(some) or (_are_bits(some) and min(map(len, some)) > 1)


def may_be_lists(cells: Sequence[str]) -> bool:
    """Without brackets."""
    lists = [cell for cell in cells if len(_between_signs(cell)) > 1 and not is_number(cell)]
    return 4 * len(lists) > len(cells)


def are_bit_strings(cells: Sequence[str]) -> bool:
    """Which can hardly be meant as numbers."""
    is_odd = any(cell.startswith("0") or len(cell) > _LONGEST_NUMERAL for cell in cells)
    return _are_bits(cells) and is_odd and len(set(map(len, cells))) == 1 and len(cells[0]) >= 8


def set_reader(cells: Sequence[str], where: str, width: int | None) -> SetReader:
    """The first `cells` of a column, as text, decide how all are read."""
    some = list(filter(None, cells))
    shortest = min(map(len, some), default=0)
    is_hexadecimal = width == 4 * shortest or re.search("[a-fA-F]", "".join(some))
    if width != ANY_ELEMENT and is_hexadecimal and all(map(_HASH.fullmatch, some)):
        return functools.partial(_from_digits, 4)
    if _are_bits(some) and (width != ANY_ELEMENT or shortest > _LONGEST_NUMERAL):
        return functools.partial(_from_digits, 1)
    split: Callable[[str], list[str]] = _between_signs
    if are_bracketed(some):
        split, some = _unbracketed, list(filter(BRACKETED.fullmatch, some))
    elif some and width != ANY_ELEMENT:
        _check_signs(some, where)
    are_vectors = _are_vectors(list(map(split, some)), width)

    def read(column: Any, fault: Fault) -> Features:
        if not pa.types.is_nested(column.type):
            column = _split(column.cast(TEXT).to_pylist(), split, fault)
        if pa.types.is_struct(column.type) or pa.types.is_map(column.type):
            raise InputError(f"{where} has mappings: for sets of their keys, give lists of those")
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


def sets_of_column(points: Any, name: str, width: int | None = None) -> Features:
    def fault(row: int, why: object) -> InputError:
        return InputError(f"{name}, row {row} (counted from 0): {why}")

    cells = list(map(as_cell, points))
    try:
        column = pa.array(cells)
    except (pa.ArrowException, OverflowError):
        try:
            column = pa.array([list(map(str, each)) for each in cells])
        except TypeError as error:
            raise InputError(f"{name} must have {_FORMS}: {error}") from None
    _check_filled(column, fault)
    return set_reader(list(map(str, column[:200].to_pylist())), name, width)(column, fault)


def as_cell(point: Any) -> Any:
    """What Arrow can hold. RDKit's fingerprints write their bits far faster than they list them."""
    if hasattr(point, "ToBitString"):
        return point.ToBitString()
    if not isinstance(point, set | frozenset | tuple | list):
        return point
    has_tuples = isinstance(next(iter(point), None), tuple)  # Such as runs of words.
    return list(map(str, point) if has_tuples else point)


def _are_bits(cells: Sequence[str]) -> bool:
    return bool(cells) and not "".join(cells).strip("01")


def _are_vectors(lists: list[list[str]], width: int | None) -> bool:
    """Lists of one length have a place for each feature if they have flags, or repeat numbers."""
    if len(set(map(len, lists))) != 1 or width not in (None, len(lists[0])):
        return False
    items = {item.lower() for each in lists for item in each}
    repeat = any(len(set(each)) < len(each) for each in lists)
    return bool(items) and (items <= FLAGS.keys() or (repeat and all(map(is_number, items))))


def _unbracketed(cell: str) -> list[str]:
    """As Python, NumPy, JSON or PostgreSQL write a list or a set."""
    if not (match := BRACKETED.fullmatch(cell)):
        raise ValueError(f"{cell[:40]!r} is no list in brackets" if cell else "the list is missing")
    inner = _without_zeros(match[1])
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


def _between_signs(cell: str) -> list[str]:
    """Blanks part only numbers, so that each cell can be read by itself."""
    are_numbers = _ONLY_NUMBERS.fullmatch(cell)
    items = re.split(r"[|;,\s]" if are_numbers else "[|;,]", _without_zeros(cell))
    return list(filter(None, map(str.strip, items)))


def _without_zeros(items: str) -> str:
    """In a list of numbers, 3.0 is 3."""
    are_floats = "." in items and _ONLY_NUMBERS.fullmatch(items)
    return re.sub(r"(?<=\d)\.0*(?![\d.])", "", items) if are_floats else items


def _check_signs(cells: Sequence[str], where: str) -> None:
    """Those of lists are all of one kind, and there are no sentences between them."""
    text = "\n".join(cells)
    has_lists = any(len(_between_signs(cell)) > 1 for cell in cells)
    is_prose = sum(sign in text for sign in "|;,") > 1 or re.search(r"\w \w+[.?!](\s|$)", text)
    if is_prose or not has_lists:
        raise InputError(
            f"{where} must have {_FORMS}, not {max(cells, key=len)[:40]!r}: turn molecules into "
            "the bit strings of fingerprints first, and texts into lists of words in brackets"
        )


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


def _from_digits(bits_each: int, column: Any, fault: Fault) -> Features:
    """Binary or hexadecimal ones."""
    _check_filled(column, fault)
    column = column.cast(TEXT)
    lengths = pc.binary_length(column).to_numpy()
    for row in np.flatnonzero(lengths == 0)[:1]:
        raise fault(row, "the bits are missing")
    for row in np.flatnonzero(lengths != lengths[0])[:1]:
        found, wanted = (bits_each * lengths[[row, 0]]).tolist()
        hint = "; were zeros ahead of them lost?" * (abs(found - wanted) < wanted / 2)
        raise fault(row, f"there are {found:,} bits, where the rows before have {wanted:,}{hint}")
    signs = column.cast(pa.binary(int(lengths[0]))).buffers()[1]
    digits = _DIGITS[np.frombuffer(signs, np.uint8, lengths.sum())].reshape(len(column), -1)
    for row in np.flatnonzero(digits.max(axis=1) >> bits_each)[:1]:
        raise fault(row, f"the digits are not all {'0 or 1' if bits_each == 1 else 'hexadecimal'}")
    if bits_each > 1:
        bits = np.unpackbits(digits[:, :, None], axis=2)[:, :, -bits_each:]
        digits = bits.reshape(len(column), -1)
    return as_sets(digits.view(bool), "")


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
