"""The folder of a new store: claiming it, replacing an old store, and clearing up a failure."""

import contextlib
import re
import uuid
from collections.abc import Callable, Iterator

from sparseap.errors import InputError
from sparseap.io import locks, manifest
from sparseap.io.files import Location, copy_permissions, durable_file, writable_folder
from sparseap.io.scratch import scratch

_FOLDERS = "edges", "points", "forbidden"
_CONTENTS = manifest.NAME, *_FOLDERS, manifest.UNFINISHED
_CLAIM = re.compile(rb"run \w+; locks reach: (.*)")
_CHUNK = re.compile(r"[0-9]{6,}\.parquet")


@contextlib.contextmanager
def place_for(store: Location, overwrite: bool) -> Iterator[Location]:
    """Where to build the user's `store`. If that fails, nothing is left behind.

    Only an empty folder, or a store that a dead run left unfinished, is written over unasked. One
    that is to be overwritten stays whole until the new one is.
    """
    if overwrite and manifest.has_manifest(store):
        with scratch(store.target.parent.url) as work:
            yield work / "store"
            with _claimed(store, overwrite):
                _move_in(work / "store", store)
        return
    existed = store.exists()
    _refuse_if_taken(store)
    writable_folder(store, str(store))
    with _claimed(store, overwrite) as is_mine:
        if manifest.has_manifest(store):  # Another run has finished it meanwhile.
            (store / manifest.UNFINISHED).remove()
            _refuse_if_taken(store)
        try:
            yield store
        except BaseException:
            with contextlib.suppress(OSError):  # What cannot be removed stays marked as unfinished.
                doomed = [manifest.UNFINISHED] if manifest.has_manifest(store) else _CONTENTS
                for name in doomed if is_mine() else ():
                    (store / name).remove()
                if not existed and not store.children():
                    store.remove()
            raise


def make_folders(store: Location) -> None:
    """Empty ones, for chunks and a `commit`."""
    for kind in _FOLDERS:
        (store / kind).remove()
    for kind in "edges", "points":
        (store / kind).make_folder()


def _refuse_if_taken(store: Location) -> None:
    if manifest.has_manifest(store):
        raise InputError(f"{store} already exists: choose another path, or `overwrite=True`")
    is_unfinished = (store / manifest.UNFINISHED).exists() and not (store / manifest.NAME).exists()
    if store.exists() and not is_unfinished and not (store.is_folder() and not store.children()):
        raise InputError(f"{store} already exists, and is no store: choose another path")


@contextlib.contextmanager
def _claimed(store: Location, overwrite: bool) -> Iterator[Callable[[], bool]]:
    """Marks it as unfinished, and locks the mark. Yields a test whether it is still this run's."""
    marker = store / manifest.UNFINISHED
    with contextlib.ExitStack() as stack:
        reach = b""
        if store.is_local:
            file = stack.enter_context(open(marker.path, "a+b", buffering=0))
            try:
                locks.lock(file)
                reach = locks.reach_of_locks(store.path)
            except BlockingIOError:
                raise InputError(
                    f"another run is writing {store}: wait for it, or choose another path"
                ) from None
            except (OSError, ImportError):  # There are no locks here.
                pass
        earlier = _CLAIM.fullmatch(marker.read()) if marker.exists() else None
        if earlier and not (overwrite or (reach and earlier[1] == reach)):
            raise InputError(
                f"another run may still be writing {store}: if none is, give `overwrite=True`"
            )
        claim = b"run %b; locks reach: %b" % (uuid.uuid4().hex.encode(), reach)
        with durable_file(marker) as stream:  # In place, as the lock is on this very file.
            stream.write(claim)
        yield lambda: marker.exists() and marker.read() == claim
        marker.remove()
        store.sync_folder()
        store.parent.sync_folder()


def _move_in(new: Location, store: Location) -> None:
    """Only the manifest and the chunks of the old one go. Any other files in its folder stay."""
    for file in new / manifest.NAME, *(new / kind / name for kind, name in _chunks(new)):
        copy_permissions(store / manifest.NAME, file)
    (store / manifest.NAME).remove()
    for kind, name in _chunks(store):
        (store / kind / name).remove()
    for kind, name in _chunks(new):
        (store / kind).make_folder()
        (new / kind / name).move_to(store / kind / name)
    for kind in _FOLDERS:
        if (store / kind).is_folder():
            (store / kind).sync_folder()
    (new / manifest.NAME).move_to(store / manifest.NAME)


def _chunks(store: Location) -> list[tuple[str, str]]:
    names = ((kind, name) for kind in _FOLDERS for name in (store / kind).children())
    return [(kind, name) for kind, name in names if _CHUNK.fullmatch(name)]
