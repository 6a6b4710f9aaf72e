"""Locations: local paths and fsspec URLs alike."""

import contextlib
import difflib
import errno
import functools
import glob
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import PurePath
from typing import IO, Any, NamedTuple

import fsspec
from fsspec.caching import BaseCache, register_cache
from fsspec.implementations.local import LocalFileSystem

from sparseap.errors import (
    InputError,
    has_unescaped_password,
    redacted,
    redacted_url,
    redacting_errors,
)
from sparseap.options import PathLike

_SHARE = 16
_MOST = 1 << 25

DRAFT = ".sparseap-"
"""How the name of every temporary file and folder begins."""
_DESCRIPTOR = re.compile(r"/dev/(std(in|out|err)$|fd/)|/proc/\w+/fd/")


@dataclass(frozen=True)
class Storage:
    """Only the URL is pickled: a file system would take any configured secret with it."""

    url: str
    """As the user wrote it, with any host, port and user. Empty for the local disk."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Storage, (self.url,)

    def __repr__(self) -> str:
        return f"Storage({redacted_url(self.url)!r})"

    @functools.cached_property
    def _opened(self) -> tuple[Any, str]:
        return fsspec.core.url_to_fs(self.url) if self.url else (LocalFileSystem(), "")

    @property
    def fs(self) -> Any:
        return self._opened[0]

    @property
    def path(self) -> str:
        """What the URL names within the file system."""
        return self._opened[1]

    @property
    def is_object_store(self) -> bool:
        """S3 and its like, which have no folders, and where an upload appears whole."""
        return bool(self.fs.async_impl)

    def url_of(self, path: str) -> str:
        """The URL of another path here. fsspec's `unstrip_protocol` would drop host and user."""
        if not self.url:
            return path
        links = self.url.split("::")  # A chain, such as zip://edges.tsv::s3://bucket/graph.zip.
        index = next(index for index, link in enumerate(links) if "://" in link)
        protocol, _, written = links[index].partition("://")
        # The URL and its path end alike. What comes before that is spelt differently in each.
        link = f"{protocol}://{written.rstrip('/')}"
        named = self.path.rstrip("/")
        ending = os.path.commonprefix([link[::-1], named[::-1]])[::-1]  # noqa: RUF071
        links[index] = link.removesuffix(ending) + path.removeprefix(named.removesuffix(ending))
        return "::".join(links)


LOCAL_DISK = Storage("")


# Reading from an object store without downloading what is never used.
#
# By default a remote file fetches tens of megabytes beyond each read, and drops them at the next
# seek. A glance at a file's first line, or a switch between Parquet columns, would cost that much.


class GrowingReadAhead(BaseCache):  # type: ignore[misc]
    """Fetches ahead by a sixteenth of what has been read without a jump, so no more is wasted."""

    name = "sparseap"

    def __init__(self, blocksize: int, fetcher: Callable[[int, int], bytes], size: int) -> None:
        super().__init__(blocksize, fetcher, size)
        self._data = b""
        self._start = 0
        """Of the data, in the file."""
        self._jumped_to = 0

    def _fetch(self, start: int | None, stop: int | None) -> bytes:
        start = start or 0
        stop = self.size if stop is None else min(stop, self.size)
        if start >= stop:
            return b""
        end = self._start + len(self._data)
        if not self._start <= start <= end:
            self._data = b""
            self._start = start
            self._jumped_to = start
            end = start
        if stop > end:
            ahead = min((end - self._jumped_to) // _SHARE, _MOST)
            fetched = self.fetcher(end, min(stop + ahead, self.size))
            self._data = self._data[start - self._start :] + fetched
            self._start = start
        return self._data[start - self._start : stop - self._start]


register_cache(GrowingReadAhead, clobber=True)

READ_OPTIONS = {"cache_type": GrowingReadAhead.name, "block_size": 1 << 14}
"""For fsspec's `open`. The block size is what `readline` asks for at a time."""


class Location(NamedTuple):
    """A file or folder. Its path is absolute, so it means the same to a worker.

    A path is never a pattern. Much of fsspec would read `[`, `*` and `?` as one, so only its calls
    for single files are used to change anything.
    """

    storage: Storage
    path: str
    name: str
    """As the user wrote it, but without secrets: for messages, and for all that is saved."""

    def __truediv__(self, child: str) -> "Location":
        path, name = (f"{each.rstrip('/')}/{child}" for each in (self.path, self.name))
        return Location(self.storage, path, name)

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        """Dask logs the arguments of a task that fails."""
        return f"Location({self.name!r})"

    @property
    def fs(self) -> Any:
        return self.storage.fs

    @property
    def parent(self) -> "Location":
        path = os.path.dirname(self.path) if self.is_local else self.path.rpartition("/")[0]
        return Location(self.storage, path or "/", os.path.dirname(self.name) or ".")

    @property
    def url(self) -> str:
        return self.storage.url_of(self.path)

    @property
    def is_local(self) -> bool:
        return self.storage == LOCAL_DISK

    @property
    def is_object_store(self) -> bool:
        return self.storage.is_object_store

    def with_suffix(self, suffix: str) -> "Location":
        return Location(self.storage, self.path + suffix, self.name + suffix)

    def is_within(self, other: "Location") -> bool:
        """Whether this is `other`, or lies inside it."""
        return self._resolved.is_relative_to(other._resolved)

    @property
    def is_stream(self) -> bool:
        """Whether it is a pipe, a device or an open file of this process, such as /dev/stdout."""
        if not self.is_local:
            return False
        is_plain = os.path.isfile(self.path) or os.path.isdir(self.path)
        return bool(_DESCRIPTOR.match(self.path)) or (os.path.exists(self.path) and not is_plain)

    @property
    def target(self) -> "Location":
        """Where it leads, if it is a symbolic link."""
        if not (self.is_local and os.path.islink(self.path)):
            return self
        return self._replace(path=os.path.realpath(self.path))

    @property
    def _resolved(self) -> PurePath:
        """The same for all ways to spell it."""
        resolve = os.path.realpath if self.is_local else self.fs.unstrip_protocol
        return PurePath(resolve(self.path))

    @property
    def _fresh(self) -> Any:
        """The file system, without the listings it remembers: other processes write here too."""
        self.fs.invalidate_cache()
        return self.fs

    @redacting_errors()
    def exists(self) -> bool:
        return bool(self._fresh.exists(self.path))

    @redacting_errors()
    def is_folder(self) -> bool:
        return bool(self._fresh.isdir(self.path))

    @redacting_errors()
    def size(self) -> int:
        return int(self._fresh.size(self.path))

    @redacting_errors()
    def stamp(self) -> str:
        """It changes when the file is written again."""
        found = self._fresh.info(self.path)
        keys = "size", "mtime", "ino", "ETag", "etag", "modify"
        return repr([found.get(key) for key in keys])

    @redacting_errors()
    def children(self) -> list[str]:
        """The names in this folder, if it is one."""
        paths = self.fs.ls(self.path, detail=False) if self.is_folder() else []
        return [path.rstrip("/").rpartition("/")[2] for path in paths]

    @contextlib.contextmanager
    def open(self, mode: str = "rb", **options: Any) -> Iterator[IO[Any]]:
        if mode == "rb" and self.is_object_store:
            options = READ_OPTIONS | options
        errors = redacting_errors() if mode == "rb" else writing(self)
        with errors, self.fs.open(self.path, mode, **options) as file:
            yield file

    @redacting_errors()
    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        data: bytes = self.fs.cat_file(self.path, start=start, end=stop)
        return data

    def write(self, data: Any, durable: bool = False, drafts: "Location | None" = None) -> None:
        """Readers see the old file or the new one, even if a task runs twice or dies halfway."""
        if self.is_object_store:
            with writing(self):
                self.fs.pipe_file(self.path, bytes(data))
        else:
            with whole_file(self, durable, drafts) as file:
                file.write(data)

    def touch(self) -> None:
        with self.open("wb"):
            pass

    @redacting_errors()
    def remove_file(self) -> None:
        """`remove` would ask first whether it is a folder."""
        self.fs.rm_file(self.path)

    def make_folder(self, private: bool = False) -> None:
        """If it is new and `private`, other users can reach nothing in it."""
        with writing(self):
            if self.is_local:
                os.makedirs(self.path, 0o700 if private else 0o777, exist_ok=True)
            elif not self.is_object_store:  # There it would create a mistyped bucket.
                self.fs.makedirs(self.path, exist_ok=True)

    def sync_folder(self) -> None:
        """Make the names in this folder outlast a power cut. Syncing a file does not."""
        if not self.is_local:
            return
        try:
            descriptor = os.open(self.path, os.O_RDONLY)
        except PermissionError:
            return
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Not every file system can.
                raise
        finally:
            os.close(descriptor)

    def check_writable(self) -> None:
        """Raise OSError unless a file can be made in this folder."""
        probe = draft_in(self)
        probe.touch()
        probe.remove()

    @redacting_errors()
    def remove(self) -> None:
        """Remove this file or folder, if it is there."""
        with contextlib.suppress(FileNotFoundError):
            if self.is_local and self.is_folder():
                shutil.rmtree(self.path)
            elif self.is_folder():
                self._remove_remote_folder()
            elif self.is_local or self.is_object_store or self.exists():
                # Others, such as FTP, have errors of their own for a missing file.
                self.fs.rm_file(self.path)

    @redacting_errors()
    def move_to(self, target: "Location") -> None:
        """Move this file within its file system, in place of any that is there."""
        if self.is_local:
            os.replace(self.path, target.path)
            return
        if glob.has_magic(self.path + target.path):
            with contextlib.suppress(NotImplementedError):  # Those that cannot copy, rename.
                self.fs.cp_file(self.path, target.path)
                self.fs.rm_file(self.path)
                return
        self.fs.mv(self.path, target.path)

    def _remove_remote_folder(self) -> None:
        found = self.fs.find(self.path, withdirs=not self.is_object_store, detail=True)
        for path in sorted(found, reverse=True):
            is_folder = found[path]["type"] == "directory" and not self.is_object_store
            with contextlib.suppress(FileNotFoundError):
                (self.fs.rmdir if is_folder else self.fs.rm_file)(path)


def locate(path: PathLike) -> Location:
    name = os.fspath(path)
    if not name:
        raise InputError("a path is empty")
    inside = name
    if "://" in name:
        storage = Storage(name)
        name = redacted_url(name)
        if has_unescaped_password(storage.url):
            raise InputError(f"cannot open {name}: in a password, write / ? # as %2F %3F %23")
        try:
            inside = storage.path
        except Exception as error:  # It may connect, and then each file system has its own errors.
            raise InputError(f"cannot open {name}: {error}") from None
        if not isinstance(storage.fs, LocalFileSystem):
            return Location(storage, inside, name)
    absolute = os.path.abspath(os.path.expanduser(inside))
    return Location(LOCAL_DISK, absolute.replace(os.path.sep, "/"), name)


def existing(path: PathLike) -> Location:
    location = locate(path)
    try:
        found = location.exists()
    except Exception as error:  # Each remote file system has errors of its own.
        raise InputError(f"cannot open {location}: {error}") from error
    if not found:
        raise InputError(f"{location} does not exist{suggestion(location)}")
    return location


def suggestion(missing: Location, words: Iterable[str] = ()) -> str:
    """For the end of a message: a path that exists, or one of the `words`, that is nearly this."""
    meant = _closest(missing.name, words)
    if meant is None and missing.is_local:
        with contextlib.suppress(OSError):
            meant = _corrected(missing.name)
    return f"; did you mean {meant}?" if meant else ""


def _corrected(path: str) -> str | None:
    """Each part of the path may be mistyped."""
    if os.path.exists(os.path.expanduser(path) or "."):
        return path
    folder, name = os.path.split(path.rstrip(os.sep))
    if not name or (found := _corrected(folder)) is None:
        return None
    meant = _closest(name, os.listdir(os.path.expanduser(found) or "."))
    return meant and os.path.join(found, meant)


def _closest(word: str, known: Iterable[str]) -> str | None:
    """Case does not count, nor does an ending that was left off."""
    spellings = {each.lower(): each for each in sorted(known)}
    stems = {spelling.partition(".")[0]: each for spelling, each in spellings.items()}
    close = difflib.get_close_matches(word.lower(), stems | spellings, 1, 0.7)
    return (stems | spellings)[close[0]] if close else None


def draft_in(folder: Location) -> Location:
    """An unused, hidden name."""
    return folder / f"{DRAFT}{uuid.uuid4().hex}.tmp"


@contextlib.contextmanager
def durable_file(location: Location) -> Iterator[IO[bytes]]:
    """A file to write, which outlasts a power cut once it is closed."""
    with location.open("wb") as file:
        yield file
        if location.is_local:
            file.flush()
            os.fsync(file.fileno())


@contextlib.contextmanager
def whole_file(
    location: Location, durable: bool = True, drafts: Location | None = None
) -> Iterator[IO[bytes]]:
    """A file to write, which appears whole or not at all, with the permissions of any before it.

    Until then it lies in the folder `drafts`, or else beside its place.
    """
    draft = draft_in(drafts or location.parent)._replace(name=location.name)
    try:
        with durable_file(draft) if durable else draft.open("wb") as file:
            copy_permissions(location, draft)
            yield file
        with writing(location):
            draft.move_to(location)
    except BaseException:
        draft.remove()
        raise
    if durable:
        location.parent.sync_folder()


def copy_permissions(old: Location, new: Location) -> None:
    """Its owner, group, mode and access lists, as far as this user and the file system can."""
    if not (old.is_local and os.path.isfile(old.path)):
        return
    status = os.stat(old.path)
    for owner in status.st_uid, -1:
        with contextlib.suppress(OSError, AttributeError):
            os.chown(new.path, owner, status.st_gid)
    with contextlib.suppress(OSError):
        shutil.copystat(old.path, new.path)
        os.utime(new.path)


class WriteError(OSError):
    """It names the file, which the system's error for a full disk does not."""

    def __str__(self) -> str:
        return f"cannot write {self.filename!r}: {self.strerror}"


@contextlib.contextmanager
def writing(location: Location) -> Iterator[None]:
    try:
        with redacting_errors():
            yield
    except WriteError:
        raise
    except OSError as error:
        raise WriteError(error.errno, reason(error), location.name) from error


def writable_folder(folder: Location, what: str, private: bool = False) -> None:
    """Make `folder` if need be, and refuse now what could not be written later."""
    try:
        folder.make_folder(private)
        folder.check_writable()
    except Exception as error:  # Each remote file system has errors of its own.
        raise InputError(f"cannot write to {what}: {reason(error)}") from error


def reason(error: Exception) -> str:
    return redacted(str(getattr(error, "strerror", None) or error))
