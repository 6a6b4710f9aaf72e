"""Images: a file for each, a stack of them in an array, or a table with a row for each."""

import io
import math
import os
import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array
from sparseap.errors import InputError
from sparseap.io.compression import first_bytes, open_bytes
from sparseap.io.features import Table, dense, from_array
from sparseap.io.files import Location
from sparseap.io.ids import TEXT
from sparseap.io.readers.arrays import NPY_MAGIC, Npy
from sparseap.io.readers.points import read_array, read_points
from sparseap.io.readers.roles import Choice
from sparseap.options import TextOptions
from sparseap.progress import warn
from sparseap.signatures import check_count

Size = tuple[int, int]
"""A height and a width."""

_PICTURE = re.compile(r"\.(png|jpe?g|gif|bmp|tiff?|webp|p[bgpn]m)$", re.IGNORECASE)
_COLOURS = 4
"""At most, in a picture."""


class Stack(NamedTuple):
    ids: Any
    pixels: Array
    """(images, height, width, colours)"""
    read_as: str
    rows: Array | None = None
    """As those of a `Table`."""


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
        if others := [file for file in files if not _PICTURE.search(file.path)]:
            more = f" and {len(others) - 1:,} more" * (len(others) > 1)
            warn(f"skipped what is not named as a picture: {others[0]}{more}")
        return _read_pictures(sorted({f.path: f for f in pictures}.values(), key=str), size)
    if len(files) == 1 and first_bytes(files[0], len(NPY_MAGIC)) == NPY_MAGIC:
        text.refuse_text_options(f"{name}, which is not text")
        with open_bytes(files[0]) as stream:
            return stack_of_array(Npy(files[0], stream).whole(), name, size, choice)
    return _shaped(read_points(files, name, text, choice), name, size)


def stack_of_array(images: Any, name: str, size: Size | None, choice: Choice) -> Stack:
    try:
        array = np.asarray(images)
    except ValueError:
        raise InputError(f"the images of {name} differ in size") from None
    if array.ndim not in (3, 4) or not array.size:
        return _shaped(read_array(array, name, choice), name, size)
    if size or choice != Choice():
        raise InputError(
            f"`size`, `features` and `id_column` do not apply to {name}, a stack of images"
        )
    if array.ndim == 4 and array.shape[1] <= _COLOURS < array.shape[3]:
        array = np.moveaxis(array, 1, 3)  # As PyTorch has them.
    table = from_array(array.reshape(len(array), -1), name)
    return _shaped(table._replace(read_as="a stack; ids from 0"), name, array.shape[1:3])


def _shaped(table: Table, name: str, size: Size | None) -> Stack:
    """Rows are square images if they can be, and else a single line of pixels."""
    table = table._replace(features=dense(table.features))
    n, length = table.features.shape
    side = math.isqrt(length)
    if size is None and length == side**2 + 1 and side > 2:
        warn(f"{name} has one number more than {side}x{side} pixels; for a label, see `features`")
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
            warn(f"{file} has several pages or frames, of which the first is taken")
        picture = ImageOps.exif_transpose(opened)
        if picture.mode.startswith(("I", "F")):
            picture = Image.fromarray(
                np.asarray(picture, np.float32) / (1 if picture.mode == "F" else 257)
            )
        else:
            white = Image.new("RGBA", picture.size, "white")
            picture = Image.alpha_composite(white, picture.convert("RGBA")).convert("RGB")
        pixels = np.atleast_3d(np.asarray(picture.resize(size[::-1]) if size else picture))
    except UnidentifiedImageError:
        raise InputError(f"{file} is not a picture") from None
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"cannot read the picture {file}: {error}") from error
    if not np.isfinite(pixels).all():
        raise InputError(f"{file} has a pixel that is not a number")
    return pixels[:, :, :1] if (pixels == pixels[:, :, :1]).all() else pixels
