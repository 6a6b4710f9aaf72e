"""Scratch folders, which are removed even if their run is killed.

A run holds a lock on a file beside its folder. The system lets go of that when the process ends,
however it ends, so a later run that gets the lock knows the folder to be abandoned. Neither process
ids nor clocks come into it.

Some shared file systems keep each machine's locks apart, and there a live run's lock would seem
free. So the file says how far its lock reaches, and only a run within that reach judges by it.
Object stores have no locks, and nothing there is taken for abandoned.
"""

import contextlib
import os
import sys
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import psutil

from sparseap.io.files import DRAFT, Location, PathLike, locate, writable_folder

_PREFIX = f"{DRAFT}work-"
_LOCK = ".lock"
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")

_DISKS = {"apfs", "btrfs", "ext2", "ext3", "ext4", "f2fs", "overlay", "tmpfs", "xfs", "zfs"}
"""File systems that one machine mounts at a time."""
_SHARED_LOCKS = {"nfs": "local_lock=none", "nfs4": "local_lock=none", "lustre": "flock"}
"""The mount option with which a lock holds on every machine that has the option."""


@contextlib.contextmanager
def scratch(workdir: PathLike | None) -> Iterator[Location]:
    """A new folder, removed afterwards, inside `workdir` or the system's temporary folder.

    The folders that dead runs have left there are removed first.
    """
    parent = locate(tempfile.gettempdir() if workdir is None else workdir)
    folder = parent / f"{_PREFIX}{uuid.uuid4().hex[:12]}"
    with contextlib.ExitStack() as stack:
        if parent.is_local:
            with contextlib.suppress(OSError):  # A run can do without a lock.
                parent.make_folder()
                reach = _reach_of_locks(parent.path)
                _remove_abandoned(Path(parent.path), reach)
                lock = stack.enter_context(open(folder.path + _LOCK, "xb", buffering=0))
                _lock(lock)
                lock.write(reach)  # Only now, so that no other run tries the lock first.
        try:
            writable_folder(folder, f"the work folder {parent}")
            yield folder
        finally:
            with contextlib.suppress(OSError):
                _remove(folder)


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
            with file.open("r+b") as lock:
                if lock.read() == reach:
                    _lock(lock)
                    _remove(locate(file.with_suffix("")))


def _lock(file: IO[bytes]) -> None:
    """Raises OSError if it is held, even by another run in this process."""
    import fcntl

    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _reach_of_locks(folder: str) -> bytes:
    """Two processes that get the same answer for a folder see each other's locks in it."""
    if sys.platform == "win32":
        raise OSError("there is no flock")
    path = Path(folder).resolve()
    mounts = [x for x in psutil.disk_partitions(all=True) if path.is_relative_to(x.mountpoint)]
    if mounts:
        mount = max(reversed(mounts), key=lambda x: len(x.mountpoint))  # Later ones hide earlier.
        if mount.fstype in _DISKS or _SHARED_LOCKS.get(mount.fstype) in mount.opts.split(","):
            return f"all who mount this as {mount.fstype}".encode()
    boot = _BOOT_ID.read_text().strip()
    return f"device {path.stat().st_dev} during boot {boot}".encode()
