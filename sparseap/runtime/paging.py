"""Keeping on disk what does not fit in a host's memory.

Arrays beyond the budget are written to scratch files and mapped, so kernels cannot tell them from
any other. The files have no names, so they vanish with the process, however it ends.
"""

import contextlib
import itertools
import mmap
import os
import tempfile
import threading
import weakref
from typing import Any, TypeVar, cast

import numpy as np
import psutil

from sparseap.arrays import Array
from sparseap.errors import SparseapError
from sparseap.io.files import reason
from sparseap.io.temporary import is_on_a_local_disk
from sparseap.runtime.memory import UNLIMITED, return_free_memory

T = TypeVar("T")

SMALLEST_BYTES = 1 << 15
"""Smaller arrays stay in memory, and are not counted."""
_FILE_BYTES = 1 << 30
"""Each mapping takes a file descriptor, so arrays share files of at least this size."""


class Pager:
    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.budget = UNLIMITED
        self._counted: dict[int, int] = {}
        """The bytes of memory that each array takes, by the id of the array that owns them."""
        self._in_memory = 0
        self._files = weakref.WeakSet[_ScratchFile]()
        self._lock = threading.RLock()
        self._process = psutil.Process()

    def keep(self, value: T, spare: float = 0, moved: dict[int, Array] | None = None) -> T:
        """`value`, with its arrays moved to disk unless `spare` bytes of the budget remain.

        Arrays are found within named tuples. Those that were kept before stay where they are, and
        one that stands twice is `moved` once.
        """
        moved = {} if moved is None else moved
        kept: Any = value
        if hasattr(kept, "_make"):
            kept = kept._make(
                map(self.keep, kept, itertools.repeat(spare), itertools.repeat(moved))
            )
        elif isinstance(kept, np.ndarray) and kept.nbytes >= SMALLEST_BYTES:
            if id(kept) not in moved:
                moved[id(kept)] = kept if self._admit(kept, spare) else self._to_disk(kept)
            kept = moved[id(kept)]
        return cast(T, kept)

    def page_out(self) -> None:
        """Called between blocks. Mapped pages count as the process's memory until they go."""
        if not self._files or not self._is_over_budget():
            return
        with self._lock:
            files = list(self._files)
        for file in files:
            file.page_out()
        if self._is_over_budget():
            return_free_memory()

    def _is_over_budget(self) -> bool:
        return self._process.memory_info().rss > self.budget.resident

    def _admit(self, array: Array, spare: float) -> bool:
        owner = array
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        with self._lock:
            if id(owner) in self._counted:
                return True
            if self._in_memory + array.nbytes + spare > self.budget.arrays:
                return array.dtype.hasobject
            self._count(owner, array.nbytes)
            return True

    def _count(self, owner: Array, size: int) -> None:
        self._counted[id(owner)] = size
        self._in_memory += size
        weakref.finalize(owner, self._uncount, id(owner))

    def _uncount(self, key: int) -> None:
        with self._lock:
            self._in_memory -= self._counted.pop(key)

    def _to_disk(self, array: Array) -> Array:
        try:
            with self._lock:
                file = next((each for each in self._files if each.room >= array.nbytes), None)
                file = file or _ScratchFile(self.folder, max(_FILE_BYTES, array.nbytes))
                self._files.add(file)
                offset = file.reserve(array.nbytes)
            mapped = file.write(offset, np.ascontiguousarray(array))
        except OSError as error:
            raise SparseapError(
                f"cannot keep part of the graph in {self.folder}: {reason(error)}. "
                "Make room there, or choose another `workdir`, or for a worker another local folder"
            ) from error
        with self._lock:
            self._count(mapped, 0)
        return mapped.reshape(array.shape)


class _ScratchFile:
    """Is filled from start to end. It closes when its last array goes."""

    def __init__(self, folder: str, size: int) -> None:
        os.makedirs(folder, exist_ok=True)
        self.room = _whole_pages(size)
        self._is_local = is_on_a_local_disk(folder)
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._file.truncate(self.room)
        self._map = mmap.mmap(self._file.fileno(), self.room)

    def reserve(self, size: int) -> int:
        offset = len(self._map) - self.room
        self.room -= _whole_pages(size)
        return offset

    def write(self, offset: int, array: Array) -> Array:
        """Through the file, where a full disk is an error. Through the map it would be a crash."""
        data = array.reshape(-1).view(np.uint8)
        done = 0
        while done < len(data):
            done += os.pwrite(self._file.fileno(), data[done:].data, offset + done)
        if not self._is_local:  # On NFS, a full disk may show only now.
            os.fsync(self._file.fileno())
        mapped = np.frombuffer(self._map, array.dtype, array.size, offset)
        weakref.finalize(mapped, self._release, offset, array.nbytes).atexit = False
        return mapped

    def page_out(self) -> None:
        self._map.madvise(mmap.MADV_DONTNEED)

    def _release(self, offset: int, size: int) -> None:
        """Where a file cannot have holes, the space comes back only when it closes."""
        with contextlib.suppress(OSError, AttributeError):
            self._map.madvise(mmap.MADV_REMOVE, offset, _whole_pages(size))


def _whole_pages(size: int) -> int:
    return -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
