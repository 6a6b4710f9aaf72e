"""Minus the squared error between images, or between their best-matching windows.

Dueck (2009), sections 4.1 and 5.1.3.
"""

import functools
import itertools

import numpy as np

from sparseap.arrays import Array, Float64, Int32
from sparseap.errors import InputError
from sparseap.similarity.formula import Formula, Slab

DEVIATION = 0.1
"""Of the pixels of a normalised window. Their mean is 0."""


class Images(Formula):
    def __init__(
        self, pixels: Array, window: tuple[int, int] | None, shift: int | None, normalize: bool
    ) -> None:
        """`pixels` are (images, height, width, colours), and `window` is a height and a width.

        A point's window is its central one. A candidate's may lie `shift` pixels from there in
        either direction, or anywhere.
        """
        self.n_points, height, width, _ = pixels.shape
        self._pixels = pixels
        self._window = window or (height, width)
        self._normalize = normalize
        rooms = height - self._window[0], width - self._window[1]
        if min(rooms) < 0:
            raise InputError(f"`window` is larger than the images, which are {width}x{height}")
        self._centre = rooms[0] // 2, rooms[1] // 2
        self._origin = pixels.mean(dtype=np.float64)  # Products lose digits far from it.
        places = [
            [at for at in range(room + 1) if shift is None or abs(at - room // 2) <= shift]
            for room in rooms
        ]
        self._corners = list(itertools.product(*places))

    def slab(self, points: Int32) -> Slab:
        scaled = -2 * self._central[0][points]
        least = np.full((len(points), self.n_points), np.inf)
        for corner in self._corners:
            theirs, energy = self._central if corner == self._centre else self._windows(*corner)
            np.minimum(least, energy + scaled @ theirs.T, out=least)
        least += self._central[1][points, None]
        return Slab(np.minimum(0 - least, 0).astype(np.float32))

    @functools.cached_property
    def _central(self) -> tuple[Float64, Float64]:
        return self._windows(*self._centre)

    def _windows(self, top: int, left: int) -> tuple[Float64, Float64]:
        """A row for each image, and its sum of squares. A blank one is normalised to zeros."""
        cut = self._pixels[:, top : top + self._window[0], left : left + self._window[1]]
        rows = cut.astype(np.float64).reshape(self.n_points, -1)
        if self._normalize:
            rows -= rows[:, [0]]  # A blank one now has a mean of exactly 0.
            rows -= rows.mean(axis=1, keepdims=True)
            deviation = np.sqrt(np.einsum("ij,ij->i", rows, rows) / rows.shape[1])
            rows *= DEVIATION / np.where(deviation > 0, deviation, 1)[:, None]
        else:
            rows -= np.rint(self._origin)
        return rows, np.einsum("ij,ij->i", rows, rows)
