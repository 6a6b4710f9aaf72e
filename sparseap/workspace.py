"""Where a call does its work, and how the user's input gets there."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from sparseap.engine import building
from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.importer import import_edges
from sparseap.engine.memory import import_threads
from sparseap.engine.numbering import PIECE_EDGES
from sparseap.engine.scheduler import Scheduler, Threads
from sparseap.errors import InputError
from sparseap.io.edge_list import open_edge_list
from sparseap.io.files import Location, PathLike, existing, locate, scratch, writable_folder
from sparseap.io.graph import Graph
from sparseap.io.manifest import is_store
from sparseap.io.matrix import Matrix
from sparseap.io.preferences import Listed, per_point
from sparseap.io.store import Store
from sparseap.io.store_writer import new_store
from sparseap.options import Options, ReadOptions, check_count


class Workspace(contextlib.ExitStack):
    """A scheduler and temporary files, both let go of when the `with` block ends."""

    def __init__(
        self,
        threads: int | None,
        client: Any,
        workdir: PathLike | None,
        memory_limit: int | str | None = None,
    ) -> None:
        super().__init__()
        if client is not None:
            refuse_on_a_cluster(threads, memory_limit)
        if threads is not None:
            check_count("threads", threads)
        self._workdir = workdir
        self._limit = _in_bytes(memory_limit)
        self._threads = Threads(threads or CPU_COUNT, self._limit)
        self.scheduler: Scheduler = self._threads
        with contextlib.ExitStack() as stack:
            stack.callback(self._threads.close)
            if isinstance(client, Scheduler):
                self.scheduler = client
            elif client is not None:
                from sparseap.engine.cluster import Cluster  # distributed is slow to import.
                from sparseap.engine.connection import connected

                self.scheduler = Cluster(stack.enter_context(connected(client)))
            self.push(stack.pop_all())

    def __exit__(self, *details: Any) -> bool | None:
        self.scheduler.close()  # Tasks stop before their files go.
        return super().__exit__(*details)

    def share_folder(self, folder: Location, what: str) -> None:
        """Make `folder` if need be, and make sure that tasks can write there."""
        writable_folder(folder, what)
        self.enter_context(self.scheduler.sharing(folder, written=True))

    def checkpoints(self, folder: PathLike | None, options: Options) -> Checkpoints | None:
        """A cluster needs them even unasked: to survive a loss, and to keep Dask's memory short."""
        if folder is not None:
            root = locate(folder)
            self.share_folder(root, f"the checkpoint folder {root}")
            return Checkpoints(root, options, lasting=True)
        if not self.scheduler.shares_memory:
            return Checkpoints(self.enter_context(self._scratch()), options, lasting=False)
        if options.checkpoint_every is not None:
            raise InputError("checkpoint_every needs a checkpoint folder: give --checkpoint")
        return None

    def open(self, source: Any, options: ReadOptions) -> Graph:
        """A store is read in place, and so is a matrix on threads. The rest is imported first."""
        if _is_path(source) and is_store(location := existing(source)):
            if options != ReadOptions():
                raise InputError(
                    f"{location} is a store: symmetric, weights, duplicates and columns "
                    "apply when it is imported"
                )
            self.enter_context(self.scheduler.sharing(location))
            return Store(location)
        if _is_matrix(source) and self.scheduler is self._threads:
            return Matrix(source, options)
        store = self.enter_context(self._scratch()) / "store"
        self.make_store(source, store, options, None)
        return Store(store)

    def make_store(
        self, source: Any, store: Location, options: ReadOptions, preference: float | Listed | None
    ) -> None:
        if _is_matrix(source):
            matrix = Matrix(source, options)
            preferences = per_point(preference, matrix.n_points, matrix.ids)
            with new_store(store):
                building.save(self._threads, matrix, store, preferences)
            return
        if _is_path(source) and is_store(existing(source)):
            raise InputError(f"{source} is a store already")
        with self.new_store(store), self._scratch() as work:
            location = existing(source) if _is_path(source) else _spill(source, work)
            edge_list = open_edge_list(location, options)
            with self.scheduler.sharing(location):
                import_edges(self._importer(options), edge_list, store, work, options, preference)

    @contextlib.contextmanager
    def new_store(self, store: Location) -> Iterator[None]:
        """For the scheduler's tasks to fill."""
        with new_store(store), self.scheduler.sharing(store, written=True):
            yield

    def _importer(self, options: ReadOptions) -> Scheduler:
        """A local import takes fewer threads where memory is short."""
        if self.scheduler is not self._threads:
            return self.scheduler
        threads = import_threads(self._threads.hosts[0], (1 + options.symmetric) * PIECE_EDGES)
        return self.enter_context(contextlib.closing(Threads(threads, self._limit)))

    @contextlib.contextmanager
    def _scratch(self) -> Iterator[Location]:
        with scratch(self._workdir) as folder, self.scheduler.sharing(folder, written=True):
            yield folder


def refuse_on_a_cluster(threads: object, memory_limit: object) -> None:
    for name, value in ("threads", threads), ("memory_limit", memory_limit):
        if value is not None:
            raise InputError(f"{name} applies to a local run; a cluster brings its own")


def _in_bytes(size: int | str | None) -> int | None:
    try:
        limit = None if size is None else parse_bytes(size)
    except (ValueError, TypeError, AttributeError, OverflowError):
        limit = 0
    if limit is not None and limit <= 0:
        raise InputError(f"memory_limit must be a size such as 4GiB, not {size!r}")
    return limit


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _is_matrix(source: Any) -> bool:
    return not _is_path(source) and not hasattr(source, "__arrow_c_stream__")


def _spill(edges: Any, work: Location) -> Location:
    """An Arrow table or a data frame of edges, as a Parquet file that tasks can read."""
    file = (work / "table.parquet")._replace(name="the table")
    try:
        table = pa.table(edges)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"cannot read the table of edges: {error}") from error
    with file.open("wb") as stream:
        pq.write_table(table, stream, compression="none")
    return file
