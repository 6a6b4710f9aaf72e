"""Matrices as NumPy, SciPy and Matrix Market save them. Nothing is ever unpickled."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import scipy.sparse

from sparseap.arrays import Array
from sparseap.errors import InputError
from sparseap.io.edges import check_padding, stored_entries
from sparseap.io.files import Location
from sparseap.options import TextOptions
from sparseap.readers import table as tables
from sparseap.readers.cells import is_integer
from sparseap.readers.delimited import Layout, take_sample
from sparseap.readers.table import Entries, StoredMatrix, Wanted
from sparseap.readers.text import Text, explained, open_bytes

NPY_MAGIC, ZIP_MAGIC = b"\x93NUMPY", b"PK\x03\x04"


_BANNER = [
    ["matrixmarket"],
    ["matrix"],
    ["coordinate", "array"],
    ["real", "double", "integer", "unsigned-integer", "pattern"],
    ["general", "symmetric", "skew-symmetric"],
]


class Npy:
    """An array in a stream, to be taken a run at a time."""

    def __init__(self, file: Location, stream: IO[bytes], kinds: str = "biuf") -> None:
        self._file = file
        self._stream = stream
        form = np.lib.format
        try:
            old = form.read_magic(stream) == (1, 0)
            read_header = form.read_array_header_1_0 if old else form.read_array_header_2_0
            self.shape, self.by_column, self.dtype = read_header(stream)
        except Exception as error:  # The header is Python source, so its faults are many.
            raise damaged(file, error) from error
        if self.dtype.kind not in kinds or min(self.shape, default=0) < 0:
            raise InputError(f"{file} must hold an array of real numbers, not of {self.dtype}")
        self.size = math.prod(self.shape)

    def runs(self, length: int | None = None) -> Iterator[Array]:
        length = length or tables.BATCH_SIZE
        for done in range(0, self.size, length):
            wanted = min(length, self.size - done) * self.dtype.itemsize
            if len(data := self._stream.read(wanted)) < wanted:
                raise damaged(self._file, f"it ends before the {self.size:,} numbers it declares")
            yield np.frombuffer(data, self.dtype)

    def in_rows(self) -> Iterator[Array]:
        """Some rows at a time, if that is how a table is stored; or else all at once."""
        if self.by_column or len(self.shape) != 2 or not self.size:
            yield self.whole()
            return
        width = self.shape[1]
        for run in self.runs(max(1, tables.BATCH_SIZE // width) * width):
            yield run.reshape(-1, width)

    def whole(self) -> Array:
        flat = np.concatenate([np.zeros(0, self.dtype), *self.runs()])
        return flat.reshape(self.shape, order="F" if self.by_column else "C")


def read_npy(file: Location, member: str | None = None) -> StoredMatrix:
    """`member` names it within an archive."""
    with _open_array(file, member) as array:
        size = min(array.size, 16 * file.size())  # The header is not trusted.
    entries = functools.partial(_dense_entries, file, member)
    rows = functools.partial(_dense_rows, file, member)
    return StoredMatrix(file.name, array.shape, entries, size, ["a NumPy array"], True, rows=rows)


@contextlib.contextmanager
def _open_array(file: Location, member: str | None) -> Iterator[Npy]:
    opened: Any = open_archive(file) if member else open_bytes(file)
    with opened as content:
        yield Npy(file, content.open(member) if member else content)


def _dense_rows(file: Location, member: str | None) -> Iterator[Array]:
    with _open_array(file, member) as array:
        yield from array.in_rows()


def _dense_entries(file: Location, member: str | None) -> Entries:
    done = 0
    with _open_array(file, member) as array:
        for values in array.runs():
            major, minor = np.divmod(np.arange(done, done := done + len(values)), array.shape[0])
            yield (minor, major, values) if array.by_column else (major, minor, values)


def read_npz(file: Location) -> StoredMatrix:
    with open_archive(file) as archive:
        names = archive.namelist()
        if len(names) == 1 and names[0].endswith(".npy"):
            return read_npy(file, names[0])
        if "content.xml" in names:
            raise InputError(f"{file} is an OpenDocument workbook: save it as .xlsx or CSV")
        if "format.npy" not in names:
            raise InputError(f"{file} is a zip archive, but not of one matrix: unpack it")
        kind = Npy(file, archive.open("format.npy"), "SU").whole().astype(str).item()
        shape = Npy(file, archive.open("shape.npy"), "iu").whole().ravel().tolist()
        size = min(Npy(file, archive.open("data.npy")).size, 16 * file.size())
    entries = functools.partial(_sparse_entries, file, kind, shape)
    return StoredMatrix(file.name, shape, entries, size, [f"a SciPy {kind} matrix"])


def _sparse_entries(file: Location, kind: str, shape: list[int]) -> Entries:
    with open_archive(file) as archive:
        for entries in _stored_entries(file, archive, kind, shape):
            for ends, size in zip(entries[:2], shape, strict=True):
                if len(ends) and (ends.min() < 0 or ends.max() >= size):
                    raise damaged(file, "an index lies outside the matrix")
            yield entries


def _stored_entries(file: Location, archive: Any, kind: str, shape: list[int]) -> Entries:
    def member(name: str, kinds: str = "iu") -> Npy:
        return Npy(file, archive.open(f"{name}.npy"), kinds)

    data = member("data", "biuf")
    if "row.npy" in archive.namelist():
        yield from zip(member("row").runs(), member("col").runs(), data.runs(), strict=True)
        return
    if kind not in ("csr", "csc"):  # These keep their entries in no useful order.
        with file.open() as stream:
            check_padding(matrix := scipy.sparse.load_npz(stream))
        yield stored_entries(matrix)
        return
    indptr = member("indptr").whole()
    if indptr.shape != (shape[kind == "csc"] + 1,) or np.any(indptr[1:] < indptr[:-1]):
        raise damaged(file, "its index pointers are out of order")
    done = 0
    for minor, values in zip(member("indices").runs(), data.runs(), strict=True):
        major = np.searchsorted(indptr, np.arange(done, done := done + len(values)), "right") - 1
        yield (minor, major, values) if kind == "csc" else (major, minor, values)


def damaged(file: Location, why: object) -> InputError:
    return InputError(f"{file} is damaged: {why}")


@contextlib.contextmanager
def open_archive(file: Location) -> Iterator[zipfile.ZipFile]:
    with explained(file), file.open() as stream:
        try:
            yield zipfile.ZipFile(stream)
        except InputError:
            raise
        except (KeyError, ValueError, NotImplementedError, RuntimeError) as error:
            raise damaged(file, error) from error


def read_market(text: Text) -> StoredMatrix:
    sample = take_sample(text, TextOptions(delimiter=" "))
    words = next(iter(sample.comments.values())).lower().split()
    if len(words) != len(_BANNER):
        raise InputError(f"{text.file}, line 1: this Matrix Market banner does not have five words")
    for word, known in zip(words, _BANNER, strict=True):
        if word not in known:
            raise InputError(f"{text.file}, line 1: {word!r} is none of {', '.join(known)}")
    is_dense, is_pattern, symmetry = words[2] == "array", words[3] == "pattern", words[4]
    index, sizes = next(iter(sample.rows.items()), (0, []))
    if len(sizes) != 3 - is_dense or not all(map(is_integer, sizes)):
        wanted = "rows and columns" if is_dense else "rows, columns and entries"
        raise InputError(f"{text.file}, line {index + 1}: expected the numbers of {wanted}")
    n, m, *count = map(int, sizes)
    stored = {"general": n * m, "symmetric": n * (n + 1) // 2, "skew-symmetric": n * (n - 1) // 2}
    declared = max(0, count[0] if count else stored[symmetry])
    layout = Layout(text, " ", 1 if is_dense else 3 - is_pattern, index + 1, comments=True)
    return StoredMatrix(
        text.file.name,
        (n, m),
        functools.partial(_market_entries, layout, (n, m), declared, symmetry),
        min(declared, text.size() // (1 if text.compression else 2)),
        [f"Matrix Market, {' '.join(words[2:])}", *["every weight 1"] * is_pattern],
        is_dense,
        first_id=1,
        is_half=symmetry == "symmetric",
    )


def _market_entries(layout: Layout, shape: Sequence[int], declared: int, symmetry: str) -> Entries:
    """An array goes column by column; if it is symmetric, each from the diagonal down."""
    found = 0
    for batch in layout.read(Wanted(numbers=range(layout.width))):
        numbers = [batch.numbers(c, "the entry") for c in range(layout.width)]
        places = np.arange(found, found := found + batch.size)
        if found > declared:
            continue
        if layout.width == 1:
            tops = (np.arange(shape[1]) + symmetry.startswith("skew")) * (symmetry != "general")
            ends = np.cumsum(shape[0] - tops)
            columns = np.searchsorted(ends, places, side="right")
            rows = shape[0] - (ends[columns] - places)
        else:
            for ids, size in zip(numbers[:2], shape, strict=True):
                for e in np.flatnonzero(np.clip(np.rint(ids), 1, size) != ids)[:1]:
                    raise batch.fault(e, f"'{ids[e]:g}' is not a row or column from 1 to {size:,}")
            rows, columns = (ids.astype(np.int64) - 1 for ids in numbers[:2])
        values = np.ones(batch.size) if layout.width == 2 else numbers[-1]
        yield rows, columns, values
        if symmetry == "skew-symmetric":
            yield columns, rows, 0 - values
    if found != declared:
        raise InputError(f"{layout.text.file} declares {declared:,} entries, but has {found:,}")
