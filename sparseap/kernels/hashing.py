"""Hashes: random numbers that depend only on what they are for, and numbering and splitting ids."""

import numpy as np

from sparseap.arrays import Array, Float64, Int32, Int64
from sparseap.kernels.jit import allocating, kernel, subkernel
from sparseap.kernels.rows import Rows
from sparseap.kernels.simd import prefetch

_AHEAD = 16
"""A look-up through two tables fetches from the second so far ahead, and from the first twice."""

_PLUS = ord("+")
_MINUS = ord("-")
_ZERO = ord("0")


@subkernel
def mix(seed: int, a: int, b: int) -> int:
    """32 random bits for a pair of positions, by the SplitMix64 finaliser (Steele et al. 2014)."""
    x = (np.uint64(a) << np.uint64(32) | np.uint64(b)) + np.uint64(seed + 1) * np.uint64(
        0x9E3779B97F4A7C15
    )
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.int64(x >> np.uint64(32))  # type: ignore[return-value]


@kernel
def uniform(seed: int, a: int, b: int) -> float:
    """A number in [0, 1) for a pair of positions."""
    return mix(seed, a, b) / 2.0**32


@allocating
def lots(ranks: Int32, seed: int, turn: int) -> Float64:
    """A number in [0, 1) for each point, which differs by the `turn`."""
    drawn = np.empty(len(ranks))
    for i in range(len(ranks)):
        drawn[i] = uniform(seed, turn, ranks[i])
    return drawn


@allocating
def pair_lots(sources: Int32, targets: Int32) -> Int64:
    """32 random bits for each edge, the same for its reverse."""
    lots = np.empty(len(sources), np.int64)
    for e in range(len(sources)):
        lots[e] = mix(0, min(sources[e], targets[e]), max(sources[e], targets[e]))
    return lots


@kernel
def read_numerals(data: Array, offsets: Int64, numbers: Int64) -> bool:
    """Whether each run of bytes is a whole number as it is usually written, and so has no twin."""
    faults = np.int64(0)
    for i in range(len(numbers)):
        start = offsets[i]
        length = offsets[i + 1] - offsets[i]
        if not 0 < length <= 18:
            return False
        number = np.int64(0)
        for at in range(start, offsets[i + 1]):
            digit = np.int64(data[at]) - 48
            faults += (digit < 0) | (digit > 9)
            number = 10 * number + digit
        if faults or (data[start] == 48 and length > 1):
            return False
        numbers[i] = number
    return True


@kernel
def number_small_keys(keys: Int64, table: Int32, numbers: Int32, firsts: Int32) -> int:
    """As `number_keys`, if each key is a place in `table`, which has -1. Returns the count."""
    n = 0
    for i in range(len(keys)):
        key = keys[i]
        if table[key] < 0:
            table[key] = n
            firsts[n] = i
            n += 1
        numbers[i] = table[key]
    return n


@allocating
def hash_spans(data: Array, offsets: Int64) -> Int64:
    """The 64-bit FNV-1a hash of each run of bytes."""
    hashes = np.empty(len(offsets) - 1, np.int64)
    for i in range(len(hashes)):
        state = -0x340D631B7BDDDCDB
        for at in range(offsets[i], offsets[i + 1]):
            state = (state ^ data[at]) * 0x100000001B3
        hashes[i] = state
    return hashes


@kernel
def spans_match(data: Array, offsets: Int64, known: Array, starts: Int64, which: Int32) -> bool:
    """Whether each run of bytes equals the one of `known` that `which` names for it."""
    faults = 0
    for i in range(len(which)):
        if i + 2 * _AHEAD < len(which):
            prefetch(starts, which[i + 2 * _AHEAD])
            prefetch(known, starts[which[i + _AHEAD]])
        start = starts[which[i]]
        length = offsets[i + 1] - offsets[i]
        if length != starts[which[i] + 1] - start:
            return False
        for at in range(length):
            faults |= data[offsets[i] + at] ^ known[start + at]
    return not faults


def number_keys(keys: Int64) -> tuple[Int32, Int32]:
    """Number the distinct keys. Returns each key's number, and where each number first stands."""
    table = np.full(len(keys) * 3 // 2 + 1, -1, np.int32)
    numbers, firsts = np.empty(len(keys), np.int32), np.empty(len(keys), np.int32)
    return numbers, firsts[: _number_keys(keys, table, np.empty_like(keys), numbers, firsts)]


@kernel
def _number_keys(keys: Int64, table: Int32, known: Int64, numbers: Int32, firsts: Int32) -> int:
    for i in range(len(keys)):  # At first, its slot.
        numbers[i] = mix(keys[i], 0, len(table)) * len(table) >> 32
    n = 0
    for i in range(len(keys)):
        if i + 2 * _AHEAD < len(keys):
            prefetch(table, numbers[i + 2 * _AHEAD])
            prefetch(known, table[numbers[i + _AHEAD]])
        slot = np.int64(numbers[i])
        while table[slot] >= 0 and known[table[slot]] != keys[i]:
            slot += 1 if slot + 1 < len(table) else -slot
        if table[slot] < 0:
            table[slot] = n
            known[n] = keys[i]
            firsts[n] = i
            n += 1
        numbers[i] = table[slot]
    return n


@kernel
def hash_rows(rows: Rows, rank: Int32, start: int) -> int:
    """A sum over points and edges, so blocks add up to the same hash however they are cut."""
    indptr, columns, values = rows
    total = 0
    for i in range(len(indptr) - 1):
        total += mix(1, start + i, rank[i])
        for e in range(indptr[i], indptr[i + 1]):
            total += _hash_float(values[e], rank[i], rank[columns[e]])
    return total


@kernel
def hash_values(values: Float64, rank: Int32) -> int:
    total = 0
    for i in range(len(values)):
        total += _hash_float(values[i], rank[i], rank[i])
    return total


@subkernel
def _hash_float(value: float, a: int, b: int) -> int:
    return mix(int(np.float64(value + 0.0).view(np.int64)), a, b)


@subkernel
def _compare_bytes(text: Array, a: int, a_stop: int, b: int, b_stop: int) -> int:
    """Negative, zero or positive. UTF-8 sorts by its bytes as it does by code point."""
    for at in range(min(a_stop - a, b_stop - b)):
        if text[a + at] != text[b + at]:
            return 1 if text[a + at] > text[b + at] else -1
    return (a_stop - a) - (b_stop - b)


@subkernel
def _sign_and_digits(text: Array, start: int, stop: int) -> tuple[int, int]:
    """An integer's sign, and where its significant digits begin."""
    at = start
    while at < stop and (text[at] == _PLUS or text[at] == _MINUS or text[at] == _ZERO):
        at += 1
    return (at < stop) * (-1 if text[start] == _MINUS else 1), at


@subkernel
def _compare_integers(text: Array, a: int, a_stop: int, b: int, b_stop: int) -> int:
    """By value, however many digits they have."""
    a_sign, a = _sign_and_digits(text, a, a_stop)
    b_sign, b = _sign_and_digits(text, b, b_stop)
    if a_sign != b_sign:
        return a_sign - b_sign
    longer = (a_stop - a) - (b_stop - b)
    return a_sign * (longer or _compare_bytes(text, a, a_stop, b, b_stop))


@allocating
def splitters_below(text: Array, offsets: Int64, n_splitters: int, integers: bool) -> Int32:
    """How many splitters each id exceeds. The first strings are the splitters, in order."""
    counts = np.empty(len(offsets) - 1 - n_splitters, np.int32)
    for i in range(len(counts)):
        start = offsets[n_splitters + i]
        stop = offsets[n_splitters + i + 1]
        low = 0
        high = n_splitters
        while low < high:
            middle = (low + high) // 2
            if integers:
                sign = _compare_integers(text, offsets[middle], offsets[middle + 1], start, stop)
            else:
                sign = _compare_bytes(text, offsets[middle], offsets[middle + 1], start, stop)
            if sign < 0:
                low = middle + 1
            else:
                high = middle
        counts[i] = low
    return counts
