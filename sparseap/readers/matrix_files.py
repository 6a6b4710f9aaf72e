"""Matrices as NumPy, SciPy and Matrix Market save them. Nothing is ever unpickled."""

import contextlib
import dataclasses
import math
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from sparseap.arrays import Array
from sparseap.errors import InputError
from sparseap.io.edges import Edges, check_padding, stored_entries
from sparseap.io.features import check_shape
from sparseap.io.files import Location
from sparseap.io.ids import Batch
from sparseap.options import ReadOptions, Weights
from sparseap.readers import edge_list
from sparseap.readers.edge_list import EdgeList, check_square, entries
from sparseap.readers.edge_text import Dialect
from sparseap.readers.layout import Layout, Sample
from sparseap.readers.text import explained, is_integer, not_a_number, number, open_bytes

NPY_MAGIC, ZIP_MAGIC = b"\x93NUMPY", b"PK\x03\x04"

_Entries = Iterator[tuple[Array, Array, Array]]
"""Runs of rows, columns and weights."""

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
        length = length or edge_list.PART_EDGES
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
        for run in self.runs(max(1, edge_list.PART_EDGES // width) * width):
            yield run.reshape(-1, width)

    def whole(self) -> Array:
        flat = np.concatenate([np.zeros(0, self.dtype), *self.runs()])
        return flat.reshape(self.shape, order="F" if self.by_column else "C")


@dataclass(frozen=True)
class _StoredMatrix:
    file: Location
    member: str | None
    """In an archive: the name of its one dense array, or a sparse format."""
    n: int
    size: int
    weights: Weights

    def read(self) -> Iterator[Batch]:
        for rows, columns, values in self._entries():
            if any(ends.min() < 0 or ends.max() >= self.n for ends in (rows, columns)):
                raise damaged(self.file, "an index lies outside the matrix")
            yield entries(self.file, rows, columns, values, self.weights)

    def _entries(self) -> _Entries:
        if self.member is None:
            with open_bytes(self.file) as stream:
                yield from self._dense(Npy(self.file, stream))
            return
        with _archive(self.file) as archive:
            if self.member.endswith(".npy"):
                yield from self._dense(Npy(self.file, archive.open(self.member)))
            elif {"indptr.npy", "row.npy"} & set(archive.namelist()) and self.member != "bsr":
                yield from self._sparse(archive)
            elif len((whole := stored_entries(_load(self.file)))[0]):
                yield whole

    def _dense(self, array: Npy) -> _Entries:
        done = 0
        for values in array.runs():
            major, minor = np.divmod(np.arange(done, done := done + len(values)), self.n)
            yield (minor, major, values) if array.by_column else (major, minor, values)

    def _sparse(self, archive: zipfile.ZipFile) -> _Entries:
        def member(name: str, kinds: str = "iu") -> Npy:
            return Npy(self.file, archive.open(f"{name}.npy"), kinds)

        data = member("data", "biuf")
        if self.member == "coo":
            yield from zip(member("row").runs(), member("col").runs(), data.runs(), strict=True)
            return
        indptr = member("indptr").whole()
        done = 0
        if indptr.shape != (self.n + 1,) or np.any(indptr[1:] < indptr[:-1]):
            raise damaged(self.file, "its index pointers are out of order")
        for minor, values in zip(member("indices").runs(), data.runs(), strict=True):
            major = (
                np.searchsorted(indptr, np.arange(done, done := done + len(values)), "right") - 1
            )
            yield (minor, major, values) if self.member == "csc" else (major, minor, values)


def read_npy(file: Location, options: ReadOptions) -> EdgeList:
    with open_bytes(file) as stream:
        array = Npy(file, stream)
    return _edge_list(file, options, None, array.shape, array.size, "a NumPy array")


def read_npz(file: Location, options: ReadOptions) -> EdgeList:
    with _archive(file) as archive:
        names = archive.namelist()
        if "format.npy" in names:
            kind = Npy(file, archive.open("format.npy"), "SU").whole().astype(str).item()
            shape = Npy(file, archive.open("shape.npy"), "iu").whole().ravel().tolist()
            size = Npy(file, archive.open("data.npy")).size
            matrix = _edge_list(file, options, kind, shape, size, f"a SciPy {kind} matrix")
            if kind not in ("csr", "csc", "coo"):
                check_padding(_load(file))
            return matrix
        if len(names) == 1 and names[0].endswith(".npy"):
            array = Npy(file, archive.open(names[0]))
            return _edge_list(file, options, names[0], array.shape, array.size, "a NumPy array")
    raise _no_matrix(file, names, "one matrix")


def read_sparse(file: Location) -> Any:
    """A whole matrix of any shape, as `scipy.sparse.save_npz` writes it."""
    with _archive(file) as archive:
        if "format.npy" not in archive.namelist():
            raise _no_matrix(file, archive.namelist(), "a sparse matrix")
        shape = Npy(file, archive.open("shape.npy"), "iu").whole().ravel().tolist()
        check_shape(shape, file.name)
        matrix = _load(file)
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        return matrix


def _no_matrix(file: Location, names: list[str], wanted: str) -> InputError:
    if {"xl/workbook.xml", "content.xml"} & set(names):
        return InputError(f"{file} is a workbook: save its sheet as CSV")
    return InputError(f"{file} is a zip archive, but not of {wanted}: unpack it")


def damaged(file: Location, why: object) -> InputError:
    return InputError(f"{file} is damaged: {why}")


def _edge_list(
    file: Location, options: ReadOptions, member: str | None, shape: Any, size: int, title: str
) -> EdgeList:
    n = check_square(file, shape)
    part = _StoredMatrix(file, member, n, min(size, 16 * file.size()), options.weights)
    read_as = f"{title}; ids from 0"
    is_dense = member is None or member.endswith(".npy")
    return EdgeList(file.name, [part], options, read_as, declared=range(n), is_dense=is_dense)


@contextlib.contextmanager
def _archive(file: Location) -> Iterator[zipfile.ZipFile]:
    with explained(file), file.open() as stream:
        try:
            yield zipfile.ZipFile(stream)
        except InputError:
            raise
        except (KeyError, ValueError, NotImplementedError, RuntimeError) as error:
            raise damaged(file, error) from error


def _load(file: Location) -> Any:
    """Whole, for the formats that keep their entries in no useful order."""
    with file.open() as stream:
        return scipy.sparse.load_npz(stream)


@dataclass(frozen=True)
class _EntryLines:
    layout: Layout
    n: int
    declared: int
    dense: bool
    symmetry: str
    weights: Weights

    @property
    def size(self) -> int:
        """The header's count is not trusted until the file bears it out."""
        text = self.layout.text
        return min(self.declared, text.file.size() * (8 if text.compression else 1) // 2)

    def read(self) -> Iterator[Batch]:
        found = 0
        for batch in self._array() if self.dense else self._coordinates():
            found += len(batch.edges.values)
            yield batch
            if self.symmetry == "skew-symmetric":
                sources, targets, values = batch.edges
                yield Batch(batch.ids, Edges(targets, sources, 0 - values))
        if found != self.declared:
            raise self._miscounted(f"{found:,}")

    def _coordinates(self) -> Iterator[Batch]:
        layout = self.layout
        dialect = Dialect(layout, list(range(len(layout.names))), self.weights, highest=self.n)
        for stretch in layout.text.stretches(layout.skip):
            batch = dialect.batch(stretch)
            yield Batch(batch.ids.cast(pa.int64()), batch.edges)

    def _array(self) -> Iterator[Batch]:
        """Column by column; if the matrix is symmetric, each from the diagonal down."""
        layout = self.layout
        n = self.n
        done = 0
        tops = (np.arange(n) + self.symmetry.startswith("skew")) * (self.symmetry != "general")
        ends = np.cumsum(n - tops)
        for stretch in layout.text.stretches(layout.skip):
            if plain := layout.columns(stretch, [], [0]):
                values = plain[0].to_numpy()
            else:
                values = np.array([value for _, value in layout.rows(stretch, self._value)])
            places = done + np.arange(len(values))
            done = done + len(values)
            if done > self.declared:
                raise self._miscounted("more")
            columns = np.searchsorted(ends, places, side="right")
            rows = n - (ends[columns] - places)
            yield entries(layout.text.file, rows + 1, columns + 1, values, self.weights)

    def _value(self, fields: list[str]) -> float:
        self.layout.check_width(fields, 1)
        if (value := number(fields[0])) is None:
            raise not_a_number("the entry", fields[0])
        return value

    def _miscounted(self, found: str) -> InputError:
        file = self.layout.text.file
        return InputError(f"{file} declares {self.declared:,} entries, but has {found}")


def is_market(sample: Sample) -> bool:
    return _banner(sample)[:1] == _BANNER[0]


def read_market(sample: Sample, options: ReadOptions) -> EdgeList:
    file = sample.text.file
    words = _banner(sample)
    if len(words) != len(_BANNER):
        raise InputError(f"{file}, line 1: this Matrix Market banner does not have five words")
    for word, known in zip(words, _BANNER, strict=True):
        if word not in known:
            raise InputError(f"{file}, line 1: {word!r} is none of {', '.join(known)}")
    dense = words[2] == "array"
    pattern = words[3] == "pattern"
    symmetry = words[4]

    index, fields = next(iter(sample.rows.items()), (0, []))
    sizes = " ".join(fields).split()
    if len(sizes) != 3 - dense or not all(is_integer(size) and len(size) < 20 for size in sizes):
        wanted = "rows and columns" if dense else "rows, columns and entries"
        raise InputError(f"{file}, line {index + 1}: expected the numbers of {wanted}")
    n = check_square(file, list(map(int, sizes[:2])))
    stored = {"general": n * n, "symmetric": n * (n + 1) // 2, "skew-symmetric": n * (n - 1) // 2}
    declared = stored[symmetry] if dense else max(0, int(sizes[2]))

    width = 1 if dense else 3 - pattern
    layout = Layout(sample.text, " ", ".", (None,) * width, index + 1, True)
    notes = [f"Matrix Market, {' '.join(words[2:])}", "ids from 1", *["every weight 1"] * pattern]
    return EdgeList(
        file.name,
        [_EntryLines(layout, n, declared, dense, symmetry, options.weights)],
        dataclasses.replace(options, symmetric=options.symmetric or symmetry == "symmetric"),
        "; ".join(notes),
        declared=range(1, n + 1),
        is_dense=dense,
    )


def _banner(sample: Sample) -> list[str]:
    return next(iter(sample.comments.values()), "").lower().split()
