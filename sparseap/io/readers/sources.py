"""From what the user names or holds to files that tasks can read."""

import contextlib
import functools
import glob
import os
import shutil
import sys
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from dask.base import compute, is_dask_collection
from dask.delayed import delayed

from sparseap.errors import InputError
from sparseap.io.compression import explained
from sparseap.io.files import Location, existing, locate
from sparseap.io.manifest import is_store
from sparseap.io.readers.others.lakes import current
from sparseap.io.readers.others.recognition import ending
from sparseap.io.readers.others.workbooks import copy_sheet, is_workbook
from sparseap.io.readers.parquet import IN_MEMORY, is_parquet
from sparseap.progress import warn
from sparseap.redaction import redacted_url, redacting_errors

STANDARD_INPUT = "-"


def paths_of(source: Any) -> list[str]:
    """Empty if `source` is in memory."""
    items = source if isinstance(source, list | tuple) else [source]
    return (
        list(map(os.fspath, items)) if all(isinstance(x, str | os.PathLike) for x in items) else []
    )


def is_table(source: Any) -> bool:
    """Whether it is an Arrow table, a data frame or the like."""
    return hasattr(source, "__arrow_c_stream__") or _is_dask_frame(source)


def is_stream(path: str) -> bool:
    """Whether it can be read only once, or only by this process."""
    return path == STANDARD_INPUT or ("://" not in path and bool(path) and locate(path).is_stream)


def store_at(source: Any) -> Location | None:
    paths = paths_of(source)
    if len(paths) != 1 or is_stream(paths[0]):
        return None
    first, *others = matches(paths[0])
    return first if not others and is_store(first) else None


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
    """The files, and a name for them all. Streams and tables are first copied into `work`."""
    if not (paths := paths_of(source)):
        return _spill(source, work, client), IN_MEMORY
    files = []
    for index, path in enumerate(paths):
        if is_stream(path):
            files.append(_spool(path, work / f"stream-{index}"))
        else:
            files += [file for found in matches(path) for file in _contents(found)]
    for index, file in enumerate(files):
        if (len(files) == 1 or ending(file) in ("xlsx", "xlsm")) and is_workbook(file):
            files[index] = copy_sheet(file, work / f"sheet-{index}")
    name = files[0].name if is_stream(paths[0]) else redacted_url(paths[0])
    return files, name if len(paths) == 1 else f"{name} and {len(paths) - 1:,} more"


@redacting_errors()
def _contents(location: Location) -> list[Location]:
    """A folder's files at any depth; if it has Parquet files, those alone."""
    if not location.is_folder():
        return [location]
    if is_store(location):
        raise InputError(f"{location} is a store, which can only be clustered by itself")
    names = sorted(p[len(location.path) :].lstrip("/") for p in location.fs.find(location.path))
    files = [location / name for name in current(location, names) if _is_data(name)]
    if not files:
        raise InputError(f"{location} is not a store, and holds no files to read")
    others = [file for file in files if not is_parquet(file)]
    if 0 < len(others) < len(files):
        more = f" and {len(others) - 1} more" if len(others) > 1 else ""
        warn(f"skipped what is not Parquet: {others[0]}{more}")
        return [file for file in files if file not in others]
    return files


def _is_data(path: str) -> bool:
    """The folder of a partition may start with an underscore too."""
    *folders, name = path.split("/")
    return _visible(name) and all(_visible(folder) or "=" in folder[1:] for folder in folders)


def _visible(name: str) -> bool:
    """Spark and others add hidden and underscored files."""
    return not name.startswith((".", "_"))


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
    with file.open("wb") as stream, pq.ParquetWriter(stream, batches.schema) as writer:
        for batch in batches:
            writer.write_batch(batch)
