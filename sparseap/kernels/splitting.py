"""Finding the range that an id falls in, for ids that are text."""

import numpy as np

from sparseap.arrays import Array, Int32, Int64
from sparseap.kernels.jit import kernel, subkernel

_PLUS = ord("+")
_MINUS = ord("-")
_ZERO = ord("0")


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


@kernel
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
