"""From what the user names or holds to files that tasks can read."""

import contextlib
import functools
import glob
import itertools
import os
import re
import shutil
import sys
from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import quote, urlsplit

import pyarrow as pa
from dask.base import compute, is_dask_collection
from dask.delayed import delayed

from sparseap.errors import InputError, redacted_url, redacting_errors
from sparseap.io.files import Location, existing, locate
from sparseap.io.store import is_store
from sparseap.readers.parquet import IN_MEMORY, copy_lake, lake_around, write_batches
from sparseap.readers.text import explained

STANDARD_INPUT = "-"


_IN_A_LOG = re.compile(r"(.*/)(_delta_log/|\.hoodie/|metadata/v?[0-9][^/]*\.metadata\.json)")


def paths_of(source: Any) -> list[str]:
    """Empty if `source` is in memory."""
    items = source if isinstance(source, list | tuple) else [source]
    if items is source and items and _is_bit_string(items[0]):
        return []
    return (
        list(map(os.fspath, items)) if all(isinstance(x, str | os.PathLike) for x in items) else []
    )


def _is_bit_string(item: Any) -> bool:
    return (
        isinstance(item, str) and bool(item) and not item.strip("01") and not os.path.exists(item)
    )


def is_table(source: Any) -> bool:
    """Whether it is an Arrow table, a data frame or the like."""
    return hasattr(source, "__arrow_c_stream__") or _is_dask_frame(source)


def is_stream(path: str) -> bool:
    """Whether it can be read only once, or only by this process."""
    return path == STANDARD_INPUT or ("://" not in path and bool(path) and locate(path).is_stream)


def store_at(source: Any) -> Location | None:
    if isinstance(source, Location):
        return source
    paths = paths_of(source)
    if len(paths) != 1 or is_stream(paths[0]):
        return None
    first, *others = matches(paths[0])
    return first if not others and is_store(first) else None


def visible(paths: Iterable[str]) -> list[Location]:
    """What they match. Streams are left out, and so is what this process does not see."""
    found = []
    for path in itertools.filterfalse(is_stream, paths):
        with contextlib.suppress(InputError):
            found += matches(path)
    return found


def is_spent(source: Any) -> bool:
    """Whether it cannot be read a second time."""
    is_reader = hasattr(source, "__arrow_c_stream__") and not hasattr(source, "__len__")
    return is_reader or any(map(is_stream, paths_of(source)))


@redacting_errors()
def matches(path: str) -> list[Location]:
    """What the path names; or if there is no such file, what it matches as a pattern."""
    location = locate(path)
    if not glob.has_magic(location.path) or location.exists():
        return [existing(path)]
    found = [p for p in sorted(location.fs.glob(location.path)) if _visible(p.rpartition("/")[2])]
    if not found:
        raise InputError(f"no file matches {location}")
    return [location._replace(path=each, name=os.path.basename(each)) for each in found]


def as_files(source: Any, work: Location, client: Any = None) -> tuple[list[Location], str]:
    """The files, and a name for them all. What cannot be read in place is copied into `work`."""
    if not (paths := paths_of(source)):
        return _spill(source, work, client), IN_MEMORY
    copies = (work / f"copy-{n}" for n in itertools.count())
    files = []
    for path in paths:
        if is_stream(path):
            files.append(_spool(path, next(copies)))
            continue
        found = matches(path)
        is_pattern = found[0].path != locate(path).path
        if is_pattern and not found[0].is_folder() and (lake := lake_around(found[0].parent)):
            raise InputError(f"{found[0]} belongs to {lake[1]}: name its folder, {lake[0]}")
        files += [file for each in found for file in _contents(each, copies)]
    name = files[0].name if is_stream(paths[0]) else redacted_url(paths[0])
    return files, name if len(paths) == 1 else f"{name} and {len(paths) - 1:,} more"


@redacting_errors()
def _contents(location: Location, copies: Iterator[Location]) -> list[Location]:
    """A folder's files at any depth."""
    if location.path.startswith(("http://", "https://")):
        return [location if _serves_ranges(location) else _download(location, next(copies))]
    if not location.is_folder():
        return [location]
    if is_store(location):
        raise InputError(f"{location} is a store, which can only be clustered by itself")
    if lake := lake_around(location):
        return [copy_lake(*lake, location, next(copies))]
    sizes = location.fs.find(location.path, detail=True)
    # An object store may mark a folder with an empty file.
    names = sorted(p[len(location.path) :].lstrip("/") for p in sizes if sizes[p]["size"] != 0)
    lakes = sorted({match[1] for match in map(_IN_A_LOG.match, names) if match})
    files = [location / name for name in names if _is_data(name, tuple(lakes))]
    files += [file for root in lakes for file in _contents(location / root[:-1], copies)]
    if not files:
        raise InputError(f"{location} is not a store, and holds no files to read")
    return files


def _serves_ranges(file: Location) -> bool:
    """Whether a web server tells the length of the file, and sends a part of it on request."""
    with explained(file), file.open(block_size=0, headers={"Range": "bytes=1-1"}) as stream:
        return len(stream.read(2)) == 1 and bool(file.fs.size(file.path))


def _download(file: Location, copy: Location) -> Location:
    copy = copy.with_suffix("-" + quote(urlsplit(file.path).path[-40:], safe=""))
    with explained(file), file.open(block_size=0) as stream, copy.open("wb") as target:
        shutil.copyfileobj(stream, target)
    return copy._replace(name=file.name)


def _is_data(path: str, lakes: tuple[str, ...]) -> bool:
    """The folder of a partition may start with an underscore too."""
    *folders, name = path.split("/")
    is_shown = all(_visible(folder) or "=" in folder[1:] for folder in folders)
    return is_shown and _visible(name) and not path.startswith(lakes)


def _visible(name: str) -> bool:
    """Spark, Excel and others add files of their own."""
    return bool(name) and not name.startswith((".", "_", "~$")) and not name.endswith("$folder$")


def _spool(path: str, copy: Location) -> Location:
    named = copy._replace(name="standard input" if path == STANDARD_INPUT else path)
    with contextlib.ExitStack() as stack:
        with explained(named):
            is_standard = path == STANDARD_INPUT
            stream = sys.stdin.buffer if is_standard else stack.enter_context(open(path, "rb"))
        shutil.copyfileobj(stream, stack.enter_context(copy.open("wb")))
    return named


def _is_dask_frame(source: Any) -> bool:
    return is_dask_collection(source) and hasattr(source, "to_parquet")


def _spill(table: Any, work: Location, client: Any) -> list[Location]:
    target = work / "table.parquet"
    files = [target]
    try:
        if _is_dask_frame(table):
            target.make_folder()
            frames = table.to_delayed()
            files = [target / f"{number:09}.parquet" for number in range(len(frames))]
            writers = (functools.partial(_write_frame, file=file) for file in files)
            tasks = [delayed(write)(x) for write, x in zip(writers, frames, strict=True)]
            compute(*tasks, scheduler=client or "threads")
        else:
            _write(table, target)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"cannot read the table: {error}") from error
    return [file._replace(name=IN_MEMORY + file.name.removeprefix(target.name)) for file in files]


def _write_frame(frame: Any, file: Location) -> None:
    """An index without a name only numbers the rows of its part."""
    is_named = any(name is not None for name in frame.index.names)
    _write(pa.Table.from_pandas(frame.rename(columns=str), preserve_index=is_named), file)


def _write(table: Any, file: Location) -> None:
    batches = pa.RecordBatchReader.from_stream(table)
    write_batches(file, batches.schema, batches)
