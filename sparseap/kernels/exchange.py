"""Moving the sums and values of columns: between the blocks of a host, and to other hosts."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Array, Float32, Int32, Int64
from sparseap.kernels.jit import kernel

PACKED_SUM = np.dtype([("gap", np.uint8), ("part", np.float32)])
"""How many slots it lies beyond the one before, and a part of that slot's sum."""
_LONGEST_GAP = 255
_MOST_PARTS = 3
"""A float32 has 24 bits, and a sum 63."""


class Links(NamedTuple):
    """The columns of a host, as one of its blocks sees them."""

    sums: Int64
    values: Float32
    start: int
    stop: int
    """This block's columns lie between these two."""
    originals: Int64
    """The places of its points that other blocks refer to, once for each such block."""
    copies: Int64
    """The places of those blocks' columns for them."""


@kernel
def add_copies(links: Links) -> None:
    sums, _, _, _, originals, copies = links
    for j in range(len(copies)):
        sums[originals[j]] += sums[copies[j]]


@kernel
def fill_copies(links: Links) -> None:
    _, values, _, _, originals, copies = links
    for j in range(len(copies)):
        values[copies[j]] = values[originals[j]]


@kernel
def fill_from(values: Float32, slots: Int32, copies: Int64, message: Float32) -> None:
    for j in range(len(copies)):
        values[copies[j]] = message[slots[j]]


def packed_sums(sums: Int64, slots: Int32, copies: Int64) -> Array:
    """As bytes, the sum over the `copies` in each slot. The `slots` rise, and skip none.

    Most sums are zero, and are left out. Most others have one term, which was a float32. The rest
    go in several parts, so nothing is rounded.
    """
    packed = np.empty(_MOST_PARTS * (int(slots[-1]) + 1), PACKED_SUM)
    return packed[: _pack_sums(sums, slots, copies, packed)].view(np.uint8)


@kernel
def _pack_sums(sums: Int64, slots: Int32, copies: Int64, packed: Array) -> int:
    """No processor could predict which sums are zero, so those are written too, and then over."""
    size = total = 0
    gap = -1
    for j in range(len(copies)):
        total += sums[copies[j]]
        if j + 1 < len(copies) and slots[j + 1] == slots[j]:
            continue
        gap += 1
        while True:
            part = np.float32(total)
            packed[size].gap = gap
            packed[size].part = part
            is_kept = (total != 0) | (gap == _LONGEST_GAP)
            size += is_kept
            gap *= 1 - is_kept
            total -= int(part)
            if not total:
                break
    return size


@kernel
def add_packed(sums: Int64, originals: Int64, packed: Array) -> None:
    slot = 0
    for j in range(len(packed)):
        slot += packed[j].gap
        sums[originals[slot]] += np.int64(packed[j].part)
