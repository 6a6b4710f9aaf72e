"""Scratch folders, which are removed even if their run is killed.

A run holds a lock on a file beside its folder, so a later run that gets the lock knows the folder
to be abandoned. Where there are no locks, nothing is taken for abandoned.
"""

import contextlib
import os
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from sparseap.io import locks
from sparseap.io.files import DRAFT, Location, locate, whole_file, writable_folder, writing
from sparseap.options import PathLike

_PREFIX = f"{DRAFT}work-"
_LOCK = ".lock"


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
                reach = locks.reach_of_locks(parent.path)
                _remove_abandoned(Path(parent.path), reach)
                lock = stack.enter_context(open(folder.path + _LOCK, "xb", buffering=0))
                locks.lock(lock)
                lock.write(reach)  # Only now, so that no other run tries the lock first.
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
            with file.open("r+b") as lock:
                if lock.read() == reach:
                    locks.lock(lock)
                    _remove(locate(file.with_suffix("")))
