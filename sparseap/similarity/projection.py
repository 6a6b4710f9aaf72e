"""A few principal axes of points with many features, along which to look for neighbours first.

They come from subspace iteration on a sample (Halko et al. 2011). Every product is exact, so
neither the axes nor the projected points depend on the library that multiplies.
"""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Float64, Floats
from sparseap.similarity.nearest import Finder

SURPLUS = 2
"""Along the axes, so many times as many neighbours are sought. True distances then choose."""
_WIDTHS = 32, 48, 64, 96, 128, 192, 256
_LEAST_SAVING = 3
"""There must be so many times as many features as axes."""
_RECALL = 0.97
_NEIGHBORS = 10
_JUDGES = 200
"""The axes must find that share of so many neighbours of so many points."""
_FITTED = 2048
_STEPS = 2
_BITS = 18
"""With so many in each factor, a sum of up to 2^17 products fits in double precision."""
_MOST_FEATURES = 1 << 17


class Projection(NamedTuple):
    centre: Float64
    axes: Float64
    """A row for each."""

    def __call__(self, coordinates: Floats) -> Floats:
        return _products(coordinates - self.centre, self.axes).astype(coordinates.dtype)


def find_projection(sample: Floats) -> Projection | None:
    """On the fewest axes that keep the sample's neighbours; None if that takes too many."""
    widths = [width for width in _WIDTHS if _LEAST_SAVING * width <= sample.shape[1]]
    if not widths or len(sample) < 2 * _FITTED or sample.shape[1] > _MOST_FEATURES:
        return None
    is_judge = np.arange(len(sample)) % (len(sample) // _JUDGES) == 0
    judges, others = sample[is_judge], sample[~is_judge]
    widest = _principal_axes(others[:: len(others) // _FITTED], widths[-1])
    true = Finder(others, "sqeuclidean").nearest(judges, _NEIGHBORS).columns
    judges, others = widest(judges), widest(others)
    for width in widths:
        finder = Finder(others[:, :width], "sqeuclidean")
        found = finder.nearest(judges[:, :width], SURPLUS * _NEIGHBORS).columns
        if (true[:, :, None] == found[:, None]).any(axis=2).mean() >= _RECALL:
            return widest._replace(axes=widest.axes[:width])
    return None


def _principal_axes(sample: Floats, count: int) -> Projection:
    """Roughly, and those of the most variance first."""
    centre = sample.mean(axis=0, dtype=np.float64)
    moved = sample - centre
    moved /= abs(moved).max() or 1
    axes = moved[:: len(moved) // count][:count]
    for _ in range(_STEPS):
        axes = _products(_products(axes, moved), moved.T)
        for done, axis in enumerate(axes):  # Gram-Schmidt, as LAPACK rounds in its own way.
            axis -= np.einsum("i,ij->j", np.einsum("ij,j->i", axes[:done], axis), axes[:done])
            axis /= np.sqrt(np.einsum("i,i", axis, axis)) or 1
    return Projection(centre, axes)


def _products(one: Float64, other: Float64) -> Float64:
    """Of each row of `one` with each of `other`."""
    return _rounded(one) @ _rounded(other).T


def _rounded(rows: Float64) -> Float64:
    """To `_BITS` bits of each row's largest entry. Adding a large number rounds off the rest."""
    largest = np.maximum(rows.max(axis=1), -rows.min(axis=1))
    large = np.ldexp(1.5, np.frexp(largest)[1] + 52 - _BITS)[:, None]
    rounded: Float64 = rows + large
    rounded -= large
    return rounded
