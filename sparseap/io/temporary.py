"""Scratch folders, and the temporary files in them by which tasks pass data on.

A run holds a lock on a file beside its folder, so a later run that gets the lock knows the folder
to be abandoned. Where there are no locks, nothing is taken for abandoned.
"""

import contextlib
import itertools
import os
import sys
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, Generic, NamedTuple, TypeVar

import numpy as np
import psutil
import pyarrow as pa

from sparseap.arrays import Array, Int32, Int64
from sparseap.io.files import DRAFT, Location, locate, whole_file, writable_folder, writing
from sparseap.options import PathLike

_PREFIX = f"{DRAFT}work-"
_LOCK = ".lock"

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")

_DISKS = {"apfs", "btrfs", "ext2", "ext3", "ext4", "f2fs", "overlay", "tmpfs", "xfs", "zfs"}
"""File systems that one machine mounts at a time."""
_SHARED_LOCKS = {"nfs": "local_lock=none", "nfs4": "local_lock=none", "lustre": "flock"}
"""The mount option with which a lock holds on every machine that has the option."""

T = TypeVar("T")

PIECE_EDGES = 1 << 21
"""A task of an import holds about so many edges, or ids."""
ROW_BYTES = 16
"""Of a typical row."""


@contextlib.contextmanager
def scratch(workdir: PathLike | None) -> Iterator[Location]:
    """A new, private folder, removed afterwards, inside `workdir` or the system's temporary folder.

    The folders that dead runs have left there are removed first.
    """
    parent = locate(tempfile.gettempdir() if workdir is None else workdir)
    folder = parent / f"{_PREFIX}{uuid.uuid4().hex[:12]}"
    with contextlib.ExitStack() as stack:
        if parent.is_local:
            with contextlib.suppress(OSError):  # A run can do without a lock.
                parent.make_folder()
                reach = reach_of_locks(parent.path)
                _remove_abandoned(Path(parent.path), reach)
                held = stack.enter_context(open(folder.path + _LOCK, "xb", buffering=0))
                lock(held)
                held.write(reach)  # Only now, so that no other run tries the lock first.
        try:
            writable_folder(folder, f"the work folder {parent}", private=True)
            yield folder
        finally:
            with contextlib.suppress(OSError):
                _remove(folder)


@contextlib.contextmanager
def output_file(location: Location) -> Iterator[IO[bytes]]:
    """A file that the user has named. A link stays a link, and a pipe or a device is written to."""
    if location.is_stream:
        with writing(location), open(location.path, "ab") as stream:
            yield stream
        return
    target = location.target
    with scratch(target.parent.url) as drafts, whole_file(target, drafts=drafts) as stream:
        yield stream


def _remove(folder: Location) -> None:
    """The lock goes last, so that a later run can finish what this one could not."""
    folder.remove()
    if folder.is_local:
        folder.with_suffix(_LOCK).remove()


def _remove_abandoned(parent: Path, reach: bytes) -> None:
    pattern = f"{_PREFIX}*{_LOCK}"
    of_jobs = f"{DRAFT}sparseap-job-*/{pattern}"
    for file in [*parent.glob(pattern), *parent.glob(of_jobs)]:
        with contextlib.suppress(OSError):  # Above all, that the lock is held.
            if file.lstat().st_uid != os.getuid():
                continue
            with file.open("r+b") as held:
                if held.read() == reach:
                    lock(held)
                    _remove(locate(file.with_suffix("")))


# Locks that tell a live run from a dead one.
#
# The system lets go of a lock when its process ends, however it ends, so neither process ids nor
# clocks come into it. Some shared file systems keep each machine's locks apart, and there a live
# run's lock would seem free. So a locked file says how far its lock reaches, and only a run within
# that reach judges by it. Object stores have no locks.


def lock(file: IO[bytes]) -> None:
    """Raises OSError if it is held, even by another run in this process."""
    import fcntl

    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def reach_of_locks(folder: str) -> bytes:
    """Two processes that get the same answer for a folder see each other's locks in it."""
    if sys.platform == "win32":
        raise OSError("there is no flock")
    kind, options = _mount_of(folder)
    if kind in _DISKS or _SHARED_LOCKS.get(kind) in options:
        return f"all who mount this as {kind}".encode()
    boot = _BOOT_ID.read_text().strip()
    return f"device {os.stat(folder).st_dev} during boot {boot}".encode()


def is_on_a_local_disk(folder: str) -> bool:
    return _mount_of(folder)[0] in _DISKS


def _mount_of(folder: str) -> tuple[str, list[str]]:
    """The kind of its file system, and the options of that."""
    path = Path(folder).resolve()
    mounts = [x for x in psutil.disk_partitions(all=True) if path.is_relative_to(x.mountpoint)]
    if not mounts:
        return "", []
    mount = max(reversed(mounts), key=lambda x: len(x.mountpoint))  # Later ones hide earlier.
    return mount.fstype, mount.opts.split(",")


# The temporary files by which tasks pass data on.
#
# Each is written by one task, and is the same if rewritten. Tables are in Arrow's own format, which
# costs nothing to parse.


class MemoryFile:
    """Stands in for a temporary file, or for their folder, where all of them fit in memory."""

    content: Any = None

    def __truediv__(self, name: str) -> "MemoryFile":
        return MemoryFile()

    def with_suffix(self, suffix: str) -> "MemoryFile":
        return MemoryFile()

    def remove_file(self) -> None:
        self.content = None


Place = Location | MemoryFile


class Binned(NamedTuple):
    """A table in a file, cut into bins of which any one can be read without the rest."""

    file: Place
    schema: Any
    offsets: Int64
    """(bins + 1,) in bytes. In a `MemoryFile`, a row counts as `ROW_BYTES`."""

    def read(self, index: int = 0) -> Any:
        """A bin, as a record batch."""
        start, stop = map(int, self.offsets[index : index + 2])
        if start == stop:
            return pa.RecordBatch.from_pylist([], self.schema)
        if isinstance(self.file, MemoryFile):
            return self.file.content[start // ROW_BYTES : stop // ROW_BYTES]
        return pa.ipc.read_record_batch(self.file.read(start, stop), self.schema)

    def only(self, index: int) -> "Binned":
        """The table of one bin."""
        return self._replace(offsets=self.offsets[index : index + 2])

    @property
    def size(self) -> int:
        """In bytes."""
        return int(self.offsets[-1] - self.offsets[0])

    def arrays(self, index: int = 0) -> list[Array]:
        return [column.to_numpy() for column in self.read(index).columns]


def save(file: Place, columns: dict[str, Any], starts: Int64 | None = None) -> Binned:
    """`starts` has the first row of each bin, and then the end. Without it, there is one bin."""
    table = pa.record_batch(columns)
    starts = np.array([0, len(table)]) if starts is None else starts
    if isinstance(file, MemoryFile):
        file.content = table
        return Binned(file, table.schema, ROW_BYTES * starts)
    sink = pa.BufferOutputStream()
    offsets = [0]
    for start, stop in itertools.pairwise(starts):
        if start < stop:
            sink.write(table[start:stop].serialize())
        offsets.append(sink.tell())
    file.write(memoryview(sink.getvalue()))
    return Binned(file, table.schema, np.array(offsets))


class Shared(Generic[T]):
    """A large value. As an argument of many tasks, it travels to a worker once for them all.

    It goes through Dask. No code is ever loaded from a file, as whoever can write there could then
    run it on the workers.
    """

    def __init__(self, value: T) -> None:
        self._value = value

    def load(self) -> T:
        return self._value


class SharedNumbers(Shared[Int32]):
    """One for each point, in files. Tasks pass them to later ones, and the driver holds none."""

    def __init__(self, files: Sequence[Binned], size: int) -> None:
        self.files = files
        self.size = size

    def load(self) -> Int32:
        whole = np.empty(self.size, np.int32)
        start = 0
        for file in self.files:
            [part] = file.arrays()
            whole[start : start + len(part)] = part
            start += len(part)
        return whole


def share(numbers: Int32, stem: Place) -> SharedNumbers:
    """In pieces, so that neither writing nor reading them takes a second copy."""
    pieces = enumerate(np.split(numbers, range(PIECE_EDGES, len(numbers), PIECE_EDGES)))
    files = [save(stem.with_suffix(f"-{index}"), {"number": piece}) for index, piece in pieces]
    return SharedNumbers(files, len(numbers))
