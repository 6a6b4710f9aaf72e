"""Carrying out a request to cluster: into a `Result`, or straight into a file."""

import functools
import time
from collections.abc import Callable, Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow.compute as pc

from sparseap.api.request import ClusterRequest
from sparseap.api.workspace import Workspace
from sparseap.arrays import Array, Int32
from sparseap.engine import driver
from sparseap.engine.keeping import cluster_numbers
from sparseap.engine.labels import Labels
from sparseap.engine.stopping import no_history
from sparseap.engine.tabulation import Pages, tabulate
from sparseap.errors import ConvergenceWarning
from sparseap.io.adjusted import store_of
from sparseap.io.exemplars import Given, mark
from sparseap.io.files import Location
from sparseap.io.graph import Graph
from sparseap.io.preferences import preference_for
from sparseap.io.runs.kept_columns import KeptColumns
from sparseap.io.runs.output import check_output, result_format, write_pages
from sparseap.options import EVERY_PAIR, FEWEST, STORED_EDGES
from sparseap.progress import noting_warnings, report, warn
from sparseap.result import CERTAINTY, Result, metadata_of, summary_of
from sparseap.runtime.per_block import PerBlock

T = TypeVar("T")

_MOST_LISTED = 30


class Overview(NamedTuple):
    summary: dict[str, Any]
    clusters: list[tuple[int, Any]]
    """The size and the exemplar's id of each, if they are few enough to read."""


class _Finished(NamedTuple, Generic[T]):
    graph: Graph
    delivered: T
    figures: dict[str, Any]
    """The fields of a `Result` that are not for each point, apart from the `seconds`."""


def in_memory(request: ClusterRequest) -> Result:
    started = time.perf_counter()
    with Workspace(**vars(request.resources)) as workspace:
        graph, arrays, figures = _run(request, workspace, _assemble, to_file=False)
        arrays["ids"] = graph.ids()
    return Result(**arrays, **figures, seconds=time.perf_counter() - started)  # type: ignore[arg-type]


def to_file(
    request: ClusterRequest,
    output: Location,
    form: str | None,
    before_writing: Callable[[], None] = lambda: None,
) -> Overview:
    """As `in_memory` and then `Result.save`, but this process holds a page of points at a time."""
    started = time.perf_counter()
    with Workspace(**vars(request.resources)) as workspace:
        folder = workspace.enter_context(workspace.scratch())
        deliver = functools.partial(_tabulate, folder)
        graph, (pages, clusters), figures = _run(request, workspace, deliver, to_file=True)
        workspace.runtime.close()
        figures |= {"points": graph.n_points, "clusters": clusters}
        figures["seconds"] = time.perf_counter() - started
        before_writing()
        report("Writing the output")
        rows = _with_kept_columns(pages, workspace.kept, check_output(output, (), form))
        store = store_of(graph)
        kind = result_format(bool(store and store.manifest.has_sparse_features))
        write_pages(output, rows, kind, metadata_of(figures), form)
        listed = _list_clusters(pages.read(), clusters) if clusters <= _MOST_LISTED else []
    return Overview(summary_of(figures), listed)


def overview_of(result: Result) -> Overview:
    is_short = result.clusters <= _MOST_LISTED
    listed = zip(result.sizes, result.ids[result.exemplars], strict=True) if is_short else ()
    return Overview(result.summary(), list(listed))


def _run(
    request: ClusterRequest,
    workspace: Workspace,
    deliver: Callable[[Int32, Labels], T],
    to_file: bool,
) -> _Finished[T]:
    options = request.options
    with noting_warnings() as noted:
        checkpoints = workspace.checkpoints(request.checkpoint, options)
        conditions = request.conditions
        graph, kept = conditions.open(workspace, request.graph, request.reading, options)
        preference = preference_for(graph, request.preference)
        if preference is None and conditions.threshold and not (graph.n_edges or options.count):
            preference = conditions.threshold.similarity  # No edge is left to have a median.
        init = request.init
        start = mark(init, graph.ids()) if isinstance(init, Given) else init
        task = graph, preference, start, options, checkpoints
        outcome = driver.run(
            workspace.runtime, *task, functools.partial(deliver, kept), kept, to_file
        )
    monitor = outcome.monitor
    if monitor and not monitor.converged:
        warn(monitor.complaint(), ConvergenceWarning, stacklevel=4)
    history = monitor.table() if monitor else no_history()
    space = graph.space if graph.space and graph.space.metric else None
    wants_fewest = options.n_clusters == FEWEST
    figures = {
        "edges": graph.n_edges,
        "preference": outcome.scores.shared_preference,
        "net_similarity": outcome.scores.net_similarity,
        "data_similarity": outcome.scores.data_similarity,
        "upper_bound": outcome.upper_bound,
        "bound_scope": _scope(graph) if outcome.upper_bound is not None else None,
        "fewest_possible": outcome.fewest if options.bound and wants_fewest else None,
        "iterations": len(history["iteration"]),
        "converged": monitor.converged if monitor else True,
        "stopped_by": monitor.stopped_by if monitor else None,
        "damping": float(history["damping"][-1]) if monitor else None,
        "history": history,
        "metric": space.metric if space else None,
        "feature_names": space.features if space else None,
        "options": request.recorded(),
        "warnings": noted,
        "resumed_from": checkpoints.resumed_from,
        "read_as": workspace.read_as,
    }
    return _Finished(graph, outcome.delivered, figures)


def _scope(graph: Graph) -> str:
    """An edge that the user left out is no choice. One that a builder left out is."""
    space = graph.space
    return STORED_EDGES if space and space.quantiles and not space.metric else EVERY_PAIR


def _assemble(kept: Int32, labels: Labels) -> dict[str, Array]:
    certainty = labels.certainty()
    columns: dict[str, PerBlock[Array]] = {
        "exemplar": labels.exemplar_ranks,
        "similarities": labels.similarities,
    }
    columns |= {field: certainty[name] for field, name in CERTAINTY.items() if name in certainty}
    arrays = dict(zip(columns, labels.blocks.assemble_all(*columns.values()), strict=True))

    exemplar = arrays.pop("exemplar")
    is_exemplar = exemplar == np.arange(len(exemplar))
    numbers = cluster_numbers(np.flatnonzero(is_exemplar), kept)
    by_number = np.argsort(numbers)
    arrays["labels"] = numbers[np.cumsum(is_exemplar) - 1][exemplar]
    arrays["exemplars"] = np.flatnonzero(is_exemplar)[by_number]
    if (store := store_of(labels.blocks.graph)) and store.space and store.space.metric:
        arrays["exemplar_features"] = store.features(is_exemplar)[by_number]
    return arrays


def _tabulate(folder: Location, kept: Int32, labels: Labels) -> tuple[Pages, int]:
    return tabulate(labels, kept, folder), labels.exemplars.count


def _with_kept_columns(
    pages: Pages, kept: KeptColumns | None, form: str
) -> Callable[[], Iterable[Any]]:
    if kept is None or form in ("idx", "mcl"):
        return pages.read
    return lambda: kept.beside(pages.read(), as_text=form != "parquet")


def _list_clusters(pages: Iterable[Any], clusters: int) -> list[tuple[int, Any]]:
    sizes = np.zeros(clusters, np.int64)
    names: dict[int, Any] = {}
    for page in pages:
        sizes += np.bincount(page["cluster"].to_numpy(), minlength=clusters)
        heads = page.filter(pc.equal(page["id"], page["exemplar"]))
        names |= dict(zip(heads["cluster"].to_pylist(), heads["id"].to_pylist(), strict=True))
    return [(size, names[cluster]) for cluster, size in enumerate(sizes.tolist())]
