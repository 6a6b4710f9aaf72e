"""Locations: local paths and fsspec URLs alike."""

import contextlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import PurePath
from typing import IO, Any, NamedTuple

import fsspec
from fsspec.implementations.local import LocalFileSystem

from sparseap.errors import InputError

PathLike = str | os.PathLike[str]


class Location(NamedTuple):
    """A file or folder. Its path is absolute, so it means the same to a worker."""

    fs: Any
    path: str
    name: str
    """As the user wrote it, for messages."""

    def __truediv__(self, child: str) -> "Location":
        return Location(self.fs, f"{self.path}/{child}", f"{self.name.rstrip('/')}/{child}")

    def __str__(self) -> str:
        return self.name

    @property
    def parent(self) -> "Location":
        return Location(
            self.fs, self.path.rpartition("/")[0] or "/", os.path.dirname(self.name) or "."
        )

    @property
    def url(self) -> str:
        return self.path if self.is_local else str(self.fs.unstrip_protocol(self.path))

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def with_suffix(self, suffix: str) -> "Location":
        return Location(self.fs, self.path + suffix, self.name + suffix)

    def is_within(self, other: "Location") -> bool:
        """Whether this is `other`, or lies inside it."""
        mine, theirs = (os.path.realpath(x.path) if x.is_local else x.url for x in (self, other))
        return PurePath(mine).is_relative_to(theirs)

    def exists(self) -> bool:
        return bool(self.fs.exists(self.path))

    def is_folder(self) -> bool:
        return bool(self.fs.isdir(self.path))

    def size(self) -> int:
        return int(self.fs.size(self.path))

    def open(self, mode: str = "rb", **options: Any) -> IO[Any]:
        file: IO[Any] = self.fs.open(self.path, mode, **options)
        return file

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        data: bytes = self.fs.cat_file(self.path, start=start, end=stop)
        return data

    def make_folder(self) -> None:
        self.fs.makedirs(self.path, exist_ok=True)

    def remove(self) -> None:
        """Remove this file or folder, if it is there."""
        with contextlib.suppress(FileNotFoundError):
            if self.is_local and self.is_folder():
                shutil.rmtree(self.path)  # fsspec would read [, * and ? in the path as a pattern.
            elif self.is_folder():
                self.fs.rm(self.path, recursive=True)
            else:
                self.fs.rm_file(self.path)


def locate(path: PathLike) -> Location:
    name = os.fspath(path)
    if not name:
        raise InputError("a path is empty")
    try:
        fs, inside = fsspec.core.url_to_fs(name) if "://" in name else (LocalFileSystem(), name)
    except (ImportError, ValueError) as error:
        raise InputError(f"cannot open {name}: {error}") from error
    if isinstance(fs, LocalFileSystem):
        inside = os.path.abspath(os.path.expanduser(inside))
    return Location(fs, inside, name)


def existing(path: PathLike) -> Location:
    location = locate(path)
    if not location.exists():
        raise InputError(f"{location} does not exist")
    return location


def draft_for(location: Location) -> Location:
    """An unused, hidden name in the same folder."""
    return location.parent / f".sparseap-{uuid.uuid4().hex}.tmp"


@contextlib.contextmanager
def whole_file(location: Location) -> Iterator[IO[bytes]]:
    """A file to write, which appears whole or not at all."""
    draft = draft_for(location)
    try:
        with draft.open("wb") as file:
            yield file
            if location.is_local:
                file.flush()
                os.fsync(file.fileno())
        if location.is_local:
            os.replace(draft.path, location.path)
        else:
            location.fs.mv(draft.path, location.path)
    except BaseException:
        draft.remove()
        raise


@contextlib.contextmanager
def scratch(workdir: PathLike | None) -> Iterator[Location]:
    """A new folder, removed afterwards, inside `workdir` or the system's temporary folder."""
    parent = locate(tempfile.gettempdir() if workdir is None else workdir)
    folder = parent / f".sparseap-work-{uuid.uuid4().hex[:12]}"
    try:
        folder.make_folder()
    except OSError as error:
        raise InputError(f"cannot write to the work folder {parent}: {error.strerror}") from error
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):
            folder.remove()
