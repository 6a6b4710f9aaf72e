"""Where a call does its work, and how the user's input gets there."""

import contextlib
import os
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from dask.system import CPU_COUNT

from sparseap.engine import building
from sparseap.engine.importer import import_edges
from sparseap.engine.scheduler import Scheduler, Threads
from sparseap.errors import InputError
from sparseap.io.edge_list import open_edge_list
from sparseap.io.files import Location, PathLike, existing, scratch
from sparseap.io.graph import Graph
from sparseap.io.manifest import is_store
from sparseap.io.matrix import Matrix
from sparseap.io.preferences import Listed, per_point
from sparseap.io.store import Store
from sparseap.io.store_writer import new_store
from sparseap.options import ReadOptions, check_count


class Workspace(contextlib.ExitStack):
    """A scheduler and temporary files, both let go of when the `with` block ends."""

    def __init__(self, threads: int | None, client: Any, workdir: PathLike | None) -> None:
        super().__init__()
        if threads is not None:
            check_count("threads", threads)
            if client is not None:
                raise InputError("threads applies to a local run; a cluster brings its own")
        self._workdir = workdir
        self._threads = self.enter_context(contextlib.closing(Threads(threads or CPU_COUNT)))
        self.scheduler: Scheduler = self._threads
        if client is not None:
            from sparseap.engine.cluster import Cluster  # distributed is slow to import.

            self.scheduler = self.enter_context(contextlib.closing(Cluster(client)))

    def open(self, source: Any, options: ReadOptions) -> Graph:
        """A store is read in place, and so is a matrix on threads. The rest is imported first."""
        if _is_path(source) and is_store(location := existing(source)):
            if options != ReadOptions():
                raise InputError(
                    f"{location} is a store: symmetric, weights, duplicates and columns "
                    "apply when it is imported"
                )
            return Store(location)
        if _is_matrix(source) and self.scheduler is self._threads:
            return Matrix(source, options)
        store = self.enter_context(scratch(self._workdir)) / "store"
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
        with new_store(store), scratch(self._workdir) as work:
            location = existing(source) if _is_path(source) else _spill(source, work)
            edge_list = open_edge_list(location, options)
            import_edges(self.scheduler, edge_list, store, work, options, preference)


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
