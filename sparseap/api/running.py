"""Carrying out a request to cluster: into a `Result`, or straight into a file."""

import dataclasses
import functools
import time
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow.compute as pc

from sparseap.api.conditions import Instance
from sparseap.api.request import ClusterRequest
from sparseap.api.updates import earlier_preference
from sparseap.api.workspace import Workspace
from sparseap.arrays import Array
from sparseap.engine import driver
from sparseap.engine.keeping import cluster_numbers
from sparseap.engine.labels import Labels
from sparseap.engine.stopping import no_history
from sparseap.engine.tabulation import Pages, tabulate
from sparseap.errors import ConstraintError, ConvergenceWarning
from sparseap.io.adjusted import store_of
from sparseap.io.exemplar_lists import Given
from sparseap.io.exemplars import mark
from sparseap.io.files import Location
from sparseap.io.graph import Graph
from sparseap.io.runs.kept_columns import KeptColumns
from sparseap.io.runs.output import check_ids, check_output, result_format, write_pages
from sparseap.io.threshold import Limit
from sparseap.options import EVERY_PAIR, FEWEST, STORED_EDGES, WITH_KEPT
from sparseap.progress import noting_warnings, report, warn
from sparseap.result import CERTAINTY, Result, metadata_of, summary_of
from sparseap.runtime.per_block import PerBlock

T = TypeVar("T")

_MOST_LISTED = 30


class Overview(NamedTuple):
    summary: dict[str, Any]
    clusters: list[tuple[int, Any]]
    """The size and the exemplar's id of each, if they are few enough to read."""
    unmet: str | None
    """What was asked for, but does not hold of the result."""


class _Finished(NamedTuple, Generic[T]):
    instance: Instance
    unmet: str | None
    delivered: T
    figures: dict[str, Any]
    """The fields of a `Result` that are not for each point, apart from the `seconds`."""


def in_memory(request: ClusterRequest) -> Result:
    started = time.perf_counter()
    with Workspace(**vars(request.resources)) as workspace:
        instance, unmet, arrays, figures = _run(request, workspace, _assemble, None)
        arrays["ids"] = instance.points.in_row_order(instance.graph.ids())
    result = Result(**arrays, **figures, seconds=time.perf_counter() - started)  # type: ignore[arg-type]
    if unmet:
        raise ConstraintError(unmet, result)
    return result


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
        form = check_output(output, (), form)
        (graph, *_), unmet, (pages, clusters), figures = _run(request, workspace, deliver, form)
        workspace.runtime.close()
        figures |= {"points": graph.n_points, "clusters": clusters}
        figures["seconds"] = time.perf_counter() - started
        before_writing()
        report("Writing the output")
        rows = _with_kept_columns(pages, workspace.kept, form)
        store = store_of(graph)
        kind = result_format(
            bool(store and store.manifest.has_sparse_features), pages.has_unused_numbers
        )
        write_pages(output, rows, kind, metadata_of(figures), form)
        listed = _list_clusters(pages.read()) if clusters <= _MOST_LISTED else []
    return Overview(summary_of(figures), listed, unmet)


def overview_of(request: ClusterRequest) -> Overview:
    try:
        result, unmet = in_memory(request), None
    except ConstraintError as error:
        result, unmet = error.result, str(error)
    is_short = result.clusters <= _MOST_LISTED
    listed = zip(result.sizes, result.ids[result.exemplars], strict=True) if is_short else ()
    return Overview(result.summary(), list(listed), unmet)


def _run(
    request: ClusterRequest,
    workspace: Workspace,
    deliver: Callable[[Instance, Labels], T],
    form: str | None,
) -> _Finished[T]:
    """`form` is that of the output, if the result goes to a file."""
    options = request.options
    with noting_warnings() as noted:
        checkpoints = workspace.checkpoints(request.checkpoint, options)
        conditions = request.conditions
        source = request.graph, request.reading
        instance = conditions.open(workspace, *source, options, request.preference)
        graph, points, preference, kept = instance
        check_ids(form, graph.ids, is_table=points.known_by == "rows")
        if conditions.keep and request.preference is None and options.n_clusters is None:
            earlier = earlier_preference(conditions.keep, graph, graph.weights is not None)
            request = dataclasses.replace(request, preference=earlier)
            preference = preference if earlier is None else earlier
        if preference is None and conditions.limit and not (graph.n_edges or options.count):
            preference = _at_the_limit(conditions.limit, graph)
        init = request.init
        start = mark(init, points) if isinstance(init, Given) else init
        task = graph, preference, start, options, checkpoints
        outcome = driver.run(
            workspace.runtime, *task, functools.partial(deliver, instance), kept.ranks, bool(form)
        )
        if outcome.unmet and not request.insists:
            warn("the exemplars of `init` cannot serve every point, so there are more clusters")
            outcome = outcome._replace(unmet=None)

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
        "bound_scope": _scope(graph) + WITH_KEPT * bool(conditions.keep)
        if outcome.upper_bound is not None
        else None,
        "fewest_possible": outcome.fewest if options.bound and wants_fewest else None,
        "iterations": len(history["iteration"]),
        "converged": monitor.converged if monitor else True,
        "stopped_by": monitor.stopped_by if monitor else None,
        "damping": float(history["damping"][-1]) if monitor else None,
        "history": history,
        "metric": space.metric if space else None,
        "feature_names": space.features if space else None,
        "options": request.recorded(graph.origin.weights),
        "warnings": noted + [outcome.unmet] * bool(outcome.unmet),
        "resumed_from": checkpoints.resumed_from,
        "read_as": workspace.read_as,
    }
    return _Finished(instance, outcome.unmet, outcome.delivered, figures)


def _at_the_limit(limit: Limit, graph: Graph) -> float:
    """A preference, where no edge is left to have a median."""
    if graph.space and graph.space.metric:
        return 0 - limit.on_points(graph.space.metric)
    return limit.on_edges(graph.origin.weights).similarity()


def _scope(graph: Graph) -> str:
    """An edge that the user left out is no choice. One that a builder left out is."""
    space = graph.space
    return STORED_EDGES if space and space.quantiles and not space.metric else EVERY_PAIR


def _assemble(instance: Instance, labels: Labels) -> dict[str, Array]:
    certainty = labels.certainty()
    columns: dict[str, PerBlock[Array]] = {
        "exemplar": labels.exemplar_ranks,
        "similarities": labels.similarities,
    }
    columns |= {field: certainty[name] for field, name in CERTAINTY.items() if name in certainty}
    arrays = dict(zip(columns, labels.blocks.assemble_all(*columns.values()), strict=True))

    exemplar = arrays.pop("exemplar")
    is_exemplar = exemplar == np.arange(len(exemplar))
    exemplars = np.flatnonzero(is_exemplar)
    rows = instance.points.rows
    numbers = cluster_numbers(labels, exemplars, instance.kept, rows)
    by_number = np.argsort(numbers)
    arrays["labels"] = numbers[np.cumsum(is_exemplar) - 1][exemplar]
    arrays = {name: instance.points.in_row_order(values) for name, values in arrays.items()}
    arrays["exemplars"] = (exemplars if rows is None else rows[exemplars])[by_number]
    if (store := store_of(labels.blocks.graph)) and store.space and store.space.metric:
        arrays["exemplar_features"] = store.features(is_exemplar)[by_number]
    return arrays


def _tabulate(folder: Location, instance: Instance, labels: Labels) -> tuple[Pages, int]:
    return tabulate(labels, instance.kept, instance.points.rows, folder), labels.exemplars.count


def _with_kept_columns(
    pages: Pages, kept: KeptColumns | None, form: str
) -> Callable[[], Iterable[Any]]:
    if kept is None or form in ("idx", "mcl"):
        return pages.read
    return lambda: kept.beside(pages.read(), as_text=form != "parquet")


def _list_clusters(pages: Iterable[Any]) -> list[tuple[int, Any]]:
    sizes = Counter[int]()
    names: dict[int, Any] = {}
    for page in pages:
        sizes.update(
            {each["values"]: each["counts"] for each in page["cluster"].value_counts().to_pylist()}
        )
        heads = page.filter(pc.equal(page["id"], page["exemplar"]))
        names |= dict(zip(heads["cluster"].to_pylist(), heads["id"].to_pylist(), strict=True))
    return [(sizes[cluster], names[cluster]) for cluster in sorted(names)]
