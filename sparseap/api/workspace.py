"""Where a call does its work, and how the user's input gets there."""

import contextlib
import functools
import pickle
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from sparseap.engine.checkpoints import Checkpoints, PointOrder
from sparseap.engine.ingest import building
from sparseap.engine.ingest.importer import hold_edges, import_edges
from sparseap.engine.ingest.memory import fits_in_memory, import_threads
from sparseap.engine.points.approximate import Site
from sparseap.engine.points.building import Linked, link_points
from sparseap.errors import InputError
from sparseap.io.features import Table
from sparseap.io.files import Location, locate, writable_folder
from sparseap.io.graph import Graph
from sparseap.io.matrix import Matrix, is_square_frame
from sparseap.io.networks import has_named_nodes
from sparseap.io.pieces import Place, Shelf
from sparseap.io.point_index import PointIndex
from sparseap.io.preferences import preferences_of
from sparseap.io.readers import sources
from sparseap.io.readers.edge_list import EdgeList
from sparseap.io.readers.formats import open_edge_list
from sparseap.io.readers.points import TableSource, annotated_part, array_part, open_points
from sparseap.io.readers.roles import Choice
from sparseap.io.runs.kept_columns import KeptColumns
from sparseap.io.scratch import scratch
from sparseap.io.storage import Storage
from sparseap.io.store import Store
from sparseap.io.store_folder import make_folders
from sparseap.io.values import Listed
from sparseap.options import Options, PathLike, PointOptions, ReadOptions, Resources, TextOptions
from sparseap.runtime.base import Once, Runtime
from sparseap.runtime.host import Host
from sparseap.runtime.paging import scratch_folder

T = TypeVar("T")
Adapt = Callable[[EdgeList], EdgeList]
"""Changes what the readers found, before it is imported."""

_VETTED = 20
"""Of so many input files, workers are asked whether they can see them."""


class Workspace(contextlib.ExitStack):
    """A runtime and temporary files, both let go of when the `with` block ends."""

    def __init__(
        self,
        threads: int | None,
        client: Any,
        workdir: PathLike | None,
        memory_limit: int | str | None = None,
    ) -> None:
        super().__init__()
        Resources(threads=threads, client=client, memory_limit=memory_limit)
        self.read_as: str | None = None
        """How the input was read, once it has been imported."""
        self.kept: KeptColumns | None = None
        """Those of a table of points, if they are to go into the output."""
        self._workdir = workdir
        self.point_order: PointOrder = "sorted"
        """Another, if an earlier release has left checkpoints that need it."""
        self._limit = _in_bytes(memory_limit)
        folder = None if workdir is None else locate(workdir)
        self._local = Host(threads or CPU_COUNT, scratch_folder(folder), self._limit)
        self.runtime: Runtime = self._local
        with contextlib.ExitStack() as stack:
            stack.callback(self._local.close)
            if isinstance(client, Runtime):
                self.runtime = client
            elif client is not None:
                # distributed is slow to import.
                from sparseap.runtime.cluster.cluster import Cluster
                from sparseap.runtime.cluster.connection import connected

                self.runtime = Cluster(stack.enter_context(connected(client)), folder)
            self.push(stack.pop_all())

    def __exit__(self, *details: Any) -> bool | None:
        self.runtime.close()  # Tasks stop before their files go.
        return super().__exit__(*details)

    def share_folder(self, folder: Location, what: str, private: bool = False) -> None:
        """Make `folder` if need be, and make sure that tasks can write there."""
        writable_folder(folder, what, private)
        self.enter_context(self.runtime.sharing(folder, written=True))

    def checkpoints(self, folder: PathLike | None, options: Options) -> Checkpoints:
        """A cluster needs them even unasked, to survive the loss of a worker."""
        root = None
        if folder is not None:
            root = locate(folder)
            self.share_folder(root, f"the checkpoint folder {root}", private=True)
        elif self.runtime is not self._local:
            root = self.enter_context(self.scratch())
        elif options.checkpoint_every is not None:
            raise InputError("`checkpoint_every` needs a folder to write to: give `checkpoint`")
        checkpoints = Checkpoints(root, options, lasting=folder is not None)
        self.point_order = checkpoints.point_order
        return self.enter_context(checkpoints)

    def open(self, source: Any, options: ReadOptions, adapt: Adapt | None = None) -> Graph:
        """A store is read in place, and so is a matrix on threads. The rest is imported first."""
        if location := sources.store_at(source):
            if options != ReadOptions(encoding=options.encoding):
                raise InputError(
                    f"{location} is a store: `symmetric`, `weights`, `columns` and the other "
                    "options for reading apply when it is imported"
                )
            self.enter_context(self.runtime.sharing(location))
            return Store(location)
        if is_matrix(source) and self.runtime is self._local:
            return Matrix(source, options)
        return self.imported(source, options, adapt)

    def imported(self, source: Any, options: ReadOptions, adapt: Adapt | None) -> Graph:
        """Into memory where it fits there, or else into a temporary store."""
        if is_matrix(source):
            self.make_store(source, store := self.temporary_store(), options, None)
            return Store(store)
        with self._edge_list(source, options, adapt) as (edge_list, work):
            if isinstance(work, Shelf):
                runtime = self._importer(edge_list.options)
                return hold_edges(runtime, edge_list, self.point_order == "first")
            self._import(edge_list, store := self.temporary_store(), work, None)
        return Store(store)

    def make_store(
        self,
        source: Any,
        store: Location,
        options: ReadOptions,
        preference: float | Listed | None,
    ) -> None:
        if is_matrix(source):
            matrix = Matrix(source, options)
            preferences = preferences_of(index_of(source, matrix), preference)
            make_folders(store)
            building.save(self._local, matrix, store, preferences)
            return
        with self._edge_list(source, options, None) as (edge_list, work):
            self._import(edge_list, store, work, preference)

    @contextlib.contextmanager
    def _edge_list(
        self, source: Any, options: ReadOptions, adapt: Adapt | None
    ) -> Iterator[tuple[EdgeList, Place]]:
        """With a place for the pieces of its import."""
        if sources.store_at(source):
            raise InputError(f"{sources.paths_of(source)[0]} is a store already")
        with self.scratch() as work, contextlib.ExitStack() as stack:
            files, name = sources.as_files(source, work, self.runtime.client)
            edge_list = open_edge_list(files, name, options)
            edge_list = adapt(edge_list) if adapt else edge_list
            self.read_as = edge_list.read_as
            for file in {file.parent.path: file for file in files[:_VETTED]}.values():
                stack.enter_context(self.runtime.sharing(file))
            is_held = self.runtime is self._local and fits_in_memory(
                self._local.hosts[0], edge_list
            )
            yield edge_list, Shelf() if is_held else work

    def _import(
        self, edge_list: EdgeList, store: Location, work: Place, preference: float | Listed | None
    ) -> None:
        with self.new_store(store):
            runtime = self._importer(edge_list.options)
            import_edges(
                runtime, edge_list, store, work, preference, first_order=self.point_order == "first"
            )

    @contextlib.contextmanager
    def open_points(self, source: Any, text: TextOptions, choice: Choice) -> Iterator[TableSource]:
        if hasattr(source, "obsm"):
            text.refuse_text_options("an AnnData")
            yield TableSource("the AnnData", iter([annotated_part(source, choice)]), choice)
        elif is_array(source):
            text.refuse_text_options("an array")
            yield TableSource("the array", iter([array_part(source, "the array", choice)]), choice)
        else:
            with self.files(source) as (files, name):
                yield open_points(files, name, text, choice)

    def read_points(self, source: Any, text: TextOptions, choice: Choice) -> Table:
        """With its rows as they stand."""
        with self.open_points(source, text, choice) as table:
            return table.whole()

    def link_points(
        self, table: TableSource, options: PointOptions, store: Location, by_id: bool
    ) -> Linked:
        """Fill the new `store`. Its points are ranked `by_id`, or else as they stand."""
        with self.scratch() as work:
            site = Site(self.runtime, store, work, self.hand_over)
            return link_points(table, options, site, by_id)

    @contextlib.contextmanager
    def files(self, source: Any) -> Iterator[tuple[list[Location], str]]:
        """The files of a path, a stream or a table in memory, and a name for them all."""
        with self.scratch() as work:
            yield sources.as_files(source, work, self.runtime.client)

    def hand_over(self, value: T) -> T | Once[T]:
        """For tasks to take as an argument. It reaches workers through a file, however large."""
        if self.runtime is self._local:
            return value
        file = self.enter_context(self.scratch()) / "value.pickle"
        with file.open("wb") as stream:
            _Pickler(stream).dump(value)
        return Once(functools.partial(_unpickle, file))

    @contextlib.contextmanager
    def new_store(self, store: Location) -> Iterator[None]:
        """For the runtime's tasks to fill."""
        make_folders(store)
        with self.runtime.sharing(store, written=True):
            yield

    def temporary_store(self) -> Location:
        """A place for one, which is removed with the workspace."""
        return self.enter_context(self.scratch()) / "store"

    def _importer(self, options: ReadOptions) -> Runtime:
        """A local import takes fewer threads where memory is short."""
        if self.runtime is not self._local:
            return self.runtime
        threads = import_threads(self._local.hosts[0], options.symmetric)
        return self.enter_context(
            contextlib.closing(Host(threads, self._local.pager.folder, self._limit))
        )

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Location]:
        with scratch(self._workdir) as folder, self.runtime.sharing(folder, written=True):
            yield folder


def _in_bytes(size: int | str | None) -> int | None:
    try:
        limit = None if size is None else parse_bytes(size)
    except (ValueError, TypeError, AttributeError, OverflowError):
        limit = 0
    if limit is not None and limit <= 0:
        raise InputError(f"`memory_limit` must be a size such as 4GiB, not {size!r}")
    return limit


def is_array(source: Any) -> bool:
    """Whether it is neither a path nor a table."""
    return not sources.paths_of(source) and not sources.is_table(source)


def index_of(source: Any, graph: Graph) -> PointIndex:
    """For a `graph` that is not from a table."""
    if graph.origin.is_reordered:
        return PointIndex(graph.n_points, graph.ids, "lost rows")
    is_bare = is_array(source) and not has_named_nodes(source)
    return PointIndex(graph.n_points, graph.ids, "positions" if is_bare else "ids")


def is_matrix(source: Any) -> bool:
    return is_array(source) or (sources.is_table(source) and is_square_frame(source))


class _Pickler(pickle.Pickler):
    """Leaves out the URL of the work folder, which may have a password."""

    def persistent_id(self, value: Any) -> str | None:
        return "work folder" if isinstance(value, Storage) and value.url else None


class _Unpickler(pickle.Unpickler):
    storage: Storage

    def persistent_load(self, _: Any) -> Storage:
        return self.storage


def _unpickle(file: Location) -> Any:
    with file.open() as stream:
        unpickler = _Unpickler(stream)
        unpickler.storage = file.storage
        return unpickler.load()
