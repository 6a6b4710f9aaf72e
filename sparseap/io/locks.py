"""Locks that tell a live run from a dead one.

The system lets go of a lock when its process ends, however it ends, so neither process ids nor
clocks come into it. Some shared file systems keep each machine's locks apart, and there a live
run's lock would seem free. So a locked file says how far its lock reaches, and only a run within
that reach judges by it. Object stores have no locks.
"""

import sys
from pathlib import Path
from typing import IO

import psutil

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")

_DISKS = {"apfs", "btrfs", "ext2", "ext3", "ext4", "f2fs", "overlay", "tmpfs", "xfs", "zfs"}
"""File systems that one machine mounts at a time."""
_SHARED_LOCKS = {"nfs": "local_lock=none", "nfs4": "local_lock=none", "lustre": "flock"}
"""The mount option with which a lock holds on every machine that has the option."""


def lock(file: IO[bytes]) -> None:
    """Raises OSError if it is held, even by another run in this process."""
    import fcntl

    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def reach_of_locks(folder: str) -> bytes:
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
