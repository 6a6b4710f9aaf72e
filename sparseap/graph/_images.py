"""Minus the squared error between images, or between their best-matching windows.

Dueck (2009), sections 4.1 and 5.1.3.
"""

import functools
import io
import itertools
import math
import os
import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array, Float64, Int32
from sparseap.errors import InputError
from sparseap.graph._formula import Formula, FormulaOptions, Slab, write_formula
from sparseap.ingest.inputs import files_of, is_array
from sparseap.ingest.stores import describe_store, new_store
from sparseap.io.features import PointTable, dense, from_array
from sparseap.io.files import Location
from sparseap.io.ids import TEXT
from sparseap.options import Columns, PathLike, TableOptions, TextOptions
from sparseap.readers.matrix_files import NPY_MAGIC, Npy
from sparseap.readers.points import in_id_order, open_points, points_of_array
from sparseap.readers.roles import Choice
from sparseap.readers.text import first_bytes, open_bytes
from sparseap.runtime.sizing import check_points
from sparseap.signatures import check_count, like, option, takes_two, whole

DEVIATION = 0.1
"""Of the pixels of a normalised window. Their mean is 0."""

Size = tuple[int, int]
"""A height and a width."""

_PICTURE = re.compile(
    r"\.(a?png|jpe?g|jpe|jfif|jp2|gif|bmp|dib|tiff?|webp|avif|hei[cf]|tga|ico|p[bgpn]m)$",
    re.IGNORECASE,
)
_COLOURS = 4
"""At most, in a picture."""


class ImageOptions(FormulaOptions, TableOptions):
    size: int | str | tuple[int, int] | None = option(None, metavar="WxH")
    """A width and a height as in 64x48, or one number for both. Picture files are resized to it. In
    a table it is the shape of a row, which by default is square."""
    window: int | str | tuple[int, int] | None = option(None, metavar="WxH")
    """Compare only the central part of this size, with the part of the other image that fits it
    best."""
    shift: int | None = option(None, whole(0))
    """How many pixels that part may lie from the centre. By default it may lie anywhere."""
    normalize: bool = True
    """Scale each image, or window, to a mean of 0 and a standard deviation of 0.1."""
    features: Columns | None = like(TableOptions)
    """The columns of a table that hold the pixels: names, or positions from 1 such as 2-65. By
    default all that hold numbers."""

    def check_together(self) -> None:
        if self.shift is not None and self.window is None:
            raise InputError("`shift` moves a window: give its size with `window`")


@takes_two(ImageOptions)
def images(pictures: Any, store: PathLike, **given: Any) -> dict[str, Any]:
    """Build a store that links images by minus the sum of their squared differences.

    With `window`, images are compared where they match best, so a small shift does not matter.

    Parameters
    ----------
    pictures : str, path, list of paths, array-like or data frame
        A folder, pattern or list of picture files; an array or .npy file of the shape (images,
        height, width), perhaps with colours last; or a table with a row of pixels for each image.
    store : str or path
        The folder or URL of the new store.

    Returns
    -------
    dict
        What `sparseap.info` says of the store, and under ``read_as`` how the input was read.
        Under ``links`` it tells which edges were kept.

    Examples
    --------
    >>> import numpy as np
    >>> import sparseap
    >>> pictures = np.random.default_rng(0).random((5, 8, 8))
    >>> sparseap.graph.images(pictures, "images.store", window=6)["edges"]
    20
    """
    options = ImageOptions(**given)
    shape = parse_size("size", options.size)
    part = parse_size("window", options.window)
    text = options.only(TextOptions)
    choice = Choice(options.features, options.id_column)
    with new_store(store, options) as (context, place):
        if is_array(pictures):
            text.refuse_text_options("an array")
            ids, pixels, read_as, rows = stack_of_array(pictures, "the array", shape, choice)
        else:
            with files_of(context, pictures) as (files, name):
                ids, pixels, read_as, rows = read_images(files, name, shape, text, choice)
        check_points(context.runtime.hosts, pixels.size)
        _, height, width, colours = pixels.shape
        read_as += f"; {width}x{height} pixels" + f" in {colours} colours" * (colours > 1)
        formula = Images(pixels, part, options.shift, options.normalize)
        links = write_formula(context, place, formula, ids, options.neighbors, rows)
    return describe_store(store) | links | {"read_as": read_as}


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


class Stack(NamedTuple):
    ids: Any
    pixels: Array
    """(images, height, width, colours)"""
    read_as: str
    rows: Array | None = None
    """As those of a `PointTable`."""


def parse_size(name: str, size: Any) -> Size | None:
    """From one number for a square, or a width and a height: as a pair, or as in 64x48."""
    if size is None:
        return None
    if isinstance(size, str) and re.fullmatch(r"[0-9]{1,9}([xX][0-9]{1,9})?", size):
        size = [int(side) for side in size.lower().split("x")]
    sides = list(size) if isinstance(size, list | tuple) else [size]
    if len(sides) not in (1, 2) or isinstance(size, str):
        raise InputError(f"`{name}` must be a number, or a width and a height as in 64x48")
    for side in sides:
        check_count(name, side)
    return int(sides[-1]), int(sides[0])


def read_images(
    files: list[Location], name: str, size: Size | None, text: TextOptions, choice: Choice
) -> Stack:
    if pictures := [file for file in files if _PICTURE.search(file.path)]:
        text.refuse_text_options(f"{name}, which holds pictures")
        if choice != Choice():
            raise InputError(f"`features` and `id_column` apply to a table, not to {name}")
        stack = _read_pictures(sorted({f.path: f for f in pictures}.values(), key=str), size)
        others = f", without {len(files) - len(pictures):,} others" * (len(pictures) < len(files))
        return stack._replace(read_as=stack.read_as + others)
    if len(files) == 1 and first_bytes(files[0], len(NPY_MAGIC)) == NPY_MAGIC:
        text.refuse_text_options(f"{name}, which is not text")
        with open_bytes(files[0]) as stream:
            return stack_of_array(Npy(files[0], stream).whole(), name, size, choice)
    return _shaped(in_id_order(open_points(files, name, text, choice).whole()), name, size)


def stack_of_array(images: Any, name: str, size: Size | None, choice: Choice) -> Stack:
    try:
        array = np.asarray(images)
    except ValueError:
        raise InputError(f"the images of {name} differ in size") from None
    if array.ndim not in (3, 4) or not array.size:
        return _shaped(points_of_array(array, name, choice).whole(), name, size)
    if size or choice != Choice():
        raise InputError(
            f"`size`, `features` and `id_column` do not apply to {name}, a stack of images"
        )
    if array.ndim == 4 and array.shape[1] <= _COLOURS < array.shape[3]:
        array = np.moveaxis(array, 1, 3)  # As PyTorch has them.
    table = from_array(array.reshape(len(array), -1), name)
    return _shaped(table._replace(read_as="a stack; ids from 0"), name, array.shape[1:3])


def _shaped(table: PointTable, name: str, size: Size | None) -> Stack:
    """Rows are square images if they can be, and else a single line of pixels."""
    table = table._replace(features=dense(table.features))
    n, length = table.features.shape
    side = math.isqrt(length)
    if size is None and length == side**2 + 1 and side > 2:
        raise InputError(
            f"{name} has one number more than {side}x{side} pixels: leave out any label with "
            "`features`, or give their `size`"
        )
    height, width = size or ((side, side) if side**2 == length else (1, length))
    if length % (height * width):
        raise InputError(f"{name} has {length:,} numbers for each image, not {width}x{height}")
    if max(table.features.max(), -table.features.min()) > 1e15:
        raise InputError(f"{name} has a pixel beyond 1e15")
    return Stack(table.ids, table.features.reshape(n, height, width, -1), table.read_as, table.rows)


def _read_pictures(files: list[Location], size: Size | None) -> Stack:
    """An id is a path from the folder that holds them all. If any is in colour, all are."""
    pictures = []
    for file in files:
        pictures.append(_decode(file, size))
        if pictures[-1].shape[:2] != pictures[0].shape[:2]:
            sizes = (f"{each.shape[1]}x{each.shape[0]}" for each in (pictures[0], pictures[-1]))
            raise InputError(
                f"{files[0]} is {next(sizes)} but {file} is {next(sizes)}: resize them with `size`"
            )
    folder = os.path.commonpath([file.parent.path for file in files])
    ids = pa.array([os.path.relpath(file.path, folder) for file in files], TEXT)
    return Stack(ids, np.stack(np.broadcast_arrays(*pictures)), "picture files")


def _decode(file: Location, size: Size | None) -> Array:
    """Upright, on white where it is transparent, and with 16 bits on the scale of 8."""
    try:
        from PIL import Image, ImageOps, UnidentifiedImageError
    except ImportError as error:
        raise InputError("picture files need Pillow: install sparseap[images]") from error
    try:
        opened = Image.open(io.BytesIO(file.read()))
        if opened.format != "MPO" and getattr(opened, "is_animated", False):
            raise InputError(f"{file} has several pages or frames: save each as a file")
        picture = ImageOps.exif_transpose(opened)
        if picture.mode.startswith(("I", "F")):
            picture = Image.fromarray(
                np.asarray(picture, np.float32) / (1 if picture.mode == "F" else 257)
            )
        else:
            white = Image.new("RGBA", picture.size, "white")
            picture = Image.alpha_composite(white, picture.convert("RGBA")).convert("RGB")
        pixels = np.atleast_3d(np.asarray(picture.resize(size[::-1]) if size else picture))
    except InputError:
        raise
    except UnidentifiedImageError:
        raise InputError(f"{file} is not a picture") from None
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"cannot read the picture {file}: {error}") from error
    if not np.isfinite(pixels).all():
        raise InputError(f"{file} has a pixel that is not a number")
    return pixels[:, :, :1] if (pixels == pixels[:, :, :1]).all() else pixels
