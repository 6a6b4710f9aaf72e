"""Moving values between the columns of one host, which lie in one array."""

from typing import NamedTuple

from sparseap.arrays import Float32, Int64
from sparseap.kernels.jit import kernel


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
