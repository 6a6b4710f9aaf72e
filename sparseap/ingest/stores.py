"""Making a store from any source of chunks, and describing one."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from sparseap.arrays import Float64
from sparseap.ingest.shuffle import Call, run_step
from sparseap.io.files import Location, locate
from sparseap.io.graph import QUANTILES, Graph, Origin, Space
from sparseap.io.store import (
    Chunk,
    HeldGraph,
    Manifest,
    Store,
    commit,
    make_folders,
    place_for,
    write_chunk,
    write_forbidden,
)
from sparseap.io.temporary import Shared
from sparseap.options import PathLike, Resources, StoreOptions
from sparseap.runtime.context import Context
from sparseap.runtime.host import Runtime
from sparseap.runtime.sizing import run_needs


class Chunks(NamedTuple):
    """A graph that has yet to be made, with a task for each chunk."""

    runtime: Runtime
    make: Callable[..., Chunk] | Shared[Any]
    calls: list[Call]
    """Of `make`, in the order of the chunks."""
    space: Space | None = None
    origin: Origin = Origin()
    forbidden: Sequence[Callable[[], Any]] = ()
    """Each gives a table of pairs that the input has as minus infinity."""
    fit_in_memory: bool = False
    read_as: str | None = None
    links: str | None = None
    """Which edges were kept, in words."""

    def notes(self) -> dict[str, str]:
        """For the summary of their store."""
        notes = {"links": self.links, "read_as": self.read_as}
        return {name: note for name, note in notes.items() if note}


class ChunkSource(Protocol):
    """It can make any run of its points by itself."""

    def boundaries(self) -> Sequence[int]: ...

    def chunk(self, start: int, stop: int) -> Chunk: ...


def chunks_from(context: Context, source: ChunkSource, **about: Any) -> Chunks:
    calls = list(map(Call, itertools.pairwise(source.boundaries())))
    return Chunks(context.runtime, context.share(source.chunk), calls, **about)


def write_store(store: Location, chunks: Chunks) -> Store:
    make_folders(store)
    calls = [
        Call((store, index, chunks.make, *call.arguments), call.consumes)
        for index, call in enumerate(chunks.calls)
    ]
    with threadpool_limits(1):  # The tasks are the threads.
        parts, samples = zip(*run_step(chunks.runtime, _write_chunk, calls), strict=True)
    space = chunks.space
    if space and len(sample := np.concatenate(samples)):
        space = space._replace(quantiles=np.quantile(sample, QUANTILES).tolist())
    calls = [Call((store, *numbered)) for numbered in enumerate(chunks.forbidden)]
    commit(store, parts, space, chunks.origin, run_step(chunks.runtime, write_forbidden, calls))
    return Store(store)


def temporary_graph(context: Context, chunks: Chunks) -> Graph:
    """In memory where it fits there, or else in a store that lasts as long as the `context`."""
    if not chunks.fit_in_memory:
        return write_store(context.new_folder() / "store", chunks)
    assert callable(chunks.make)
    return HeldGraph(run_step(chunks.runtime, chunks.make, chunks.calls), chunks.origin)


@contextlib.contextmanager
def new_store(store: PathLike, options: StoreOptions) -> Iterator[tuple[Context, Location]]:
    """A context, and the place to write the user's `store`. If that fails, none is left."""
    location = locate(store)
    workdir = getattr(options, "workdir", None) or location.parent.url
    resources = options.only(Resources, workdir=workdir)
    with place_for(location, options.overwrite) as place, Context(resources) as context:
        context.share_folder(place, str(location))
        yield context, place


def describe_store(path: PathLike) -> dict[str, Any]:
    store = Store(locate(path))
    return {
        "format_version": store.manifest.version,
        "points": store.n_points,
        "edges": store.n_edges,
        "chunks": len(store.manifest.chunks),
        "id_type": store.manifest.id_type,
        "similarity_type": store.manifest.similarity_type,
        "has_preference": store.has_preference,
        **({"metric": store.metric} if store.metric else {}),
        "disk_bytes": store.check_files(),
        "memory_bytes": run_needs(store, CPU_COUNT),
    }


def _write_chunk(
    store: Location, index: int, make: Callable[..., Chunk], *arguments: Any
) -> tuple[Manifest, Float64]:
    chunk = make(*arguments)
    return write_chunk(store, index, chunk), np.zeros(0) if chunk.sample is None else chunk.sample
