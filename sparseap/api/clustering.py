"""The main functions: from an input and options, through the engine, to the table of a result."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from sparseap.api.outputs import check_files, write_result
from sparseap.arrays import Bool, count
from sparseap.constraints import Constraint, constraints_in
from sparseap.engine.checkpoints import Checkpoints, open_checkpoints
from sparseap.engine.checks import check_preference
from sparseap.engine.communities import merge_clusters
from sparseap.engine.constrained.requirements import Requirements
from sparseap.engine.driver import Start, plan
from sparseap.engine.labels import Scores
from sparseap.engine.levels import ChosenPreference, choose_preference
from sparseap.engine.preference import resolve_preference
from sparseap.engine.solution import Run, Solution, Step, solve
from sparseap.engine.stopping import no_history
from sparseap.engine.tabulation import tabulate
from sparseap.errors import ConstraintError, ConvergenceWarning, InputError, StateLostError
from sparseap.ingest.inputs import Input, open_graph, starting_over
from sparseap.ingest.points import open_points_as_graph
from sparseap.ingest.sites import OF_SITES, SiteTable, with_sites, without_rows
from sparseap.io.edges import EdgeRules, limit_of
from sparseap.io.files import locate
from sparseap.io.graph import MEDIAN, Automatic, Graph, Preference
from sparseap.io.output import ResultTable, check_ids
from sparseap.kernels.ahead import compiling_ahead
from sparseap.legacy import PointOrder
from sparseap.options import (
    FEWEST,
    BlockOptions,
    ClusterCall,
    ClusterOptions,
    ClusterPointsCall,
    ClusterPointsOptions,
    ConstraintOptions,
    GraphOptions,
    Init,
    Options,
    RunOptions,
    TableOptions,
)
from sparseap.progress import noting_warnings, report, warn
from sparseap.readers.exemplars import check_init, count_of, parse_ids, parse_init, start_from
from sparseap.readers.roles import Choice
from sparseap.readers.values import (
    Column,
    Listed,
    describe,
    find_value_columns,
    parse_preference,
    preference_for,
)
from sparseap.result import Result, as_exemplars, collect, metadata_of
from sparseap.runtime.blocks import Blocks
from sparseap.runtime.context import Context
from sparseap.runtime.sizing import has_room_to_compile, load_blocks
from sparseap.signatures import takes
from sparseap.wording import Scope

AnyOptions = TypeVar("AnyOptions", bound=RunOptions)
AnyCall = ClusterCall | ClusterPointsCall
Look = Callable[[ResultTable], object]


@takes(ClusterCall)
def cluster(graph: Any, **given: Any) -> Result:
    """Cluster a graph by affinity propagation.

    Affinity propagation chooses some of the points as *exemplars*, and gives every other point to
    the exemplar that it is most similar to. It looks for the highest *net similarity*: the sum of
    the similarities of those points to their exemplars, plus the *preference* of each exemplar. So
    the preference decides how many clusters there are. By default it is chosen from the data, and
    not taken from the diagonal. The search passes messages along the edges until the exemplars stop
    changing.

    The same graph, options and seed give the same labels with any blocks, threads or workers,
    unless a `time_limit` ends the work. The ``sparseap`` logger reports progress at level INFO.

    Parameters
    ----------
    graph : str, path, list of paths, array-like, sparse matrix or data frame
        The similarities. Entry (i, k) says how well k would serve as the exemplar of i. An absent
        entry means never, and a stored zero is an edge. Give the path or URL of a store, an edge
        list or a matrix; a folder, pattern or list of edge lists; a square array, SciPy sparse
        matrix or data frame; or an Arrow table or data frame of edges. It may also be a networkx or
        igraph graph, an AnnData with ``obsp["connectivities"]``, or a pair of arrays with each
        point's neighbours and their weights, in which a neighbour of -1 is padding.

    Returns
    -------
    Result
        Each point's cluster, each cluster's exemplar, and how the run went. With `output`, its
        arrays are read from that file if they are asked for, and `Result.to_dask` needs none.

    Raises
    ------
    InputError
        If the graph or an option cannot be used, or the run fits neither in memory nor on disk.
    ConstraintError
        If `n_clusters` or `no_singletons` cannot be met. Its ``result`` is the nearest answer.
    SparseapError
        If the Dask scheduler is lost.

    Warns
    -----
    ConvergenceWarning
        If the exemplars were still changing at the last iteration.

    See Also
    --------
    sweep : Cluster at many preferences, to choose one.
    submit : Cluster as a job that outlives this program.

    Examples
    --------
    Six points on a line, whose similarity is minus the squared distance:

    >>> import numpy as np
    >>> import sparseap
    >>> x = np.array([0, 1, 2, 10, 11, 12])
    >>> similarities = -np.subtract.outer(x, x) ** 2
    >>> result = sparseap.cluster(similarities, preference=-10)
    >>> result.exemplars, result.labels, result.net_similarity
    (array([1, 4]), array([0, 0, 0, 1, 1, 1]), -24.0)
    """
    return run_clustering(graph, ClusterCall(**given))


@takes(ClusterPointsCall)
def cluster_points(table: Any, **given: Any) -> Result:
    """Cluster a table of points, and keep the order of its rows.

    This is `sparseap.graph.points` and then `cluster`, with a store that is removed afterwards. A
    similarity is minus the distance, and every point ends at its nearest exemplar.

    Parameters
    ----------
    table : str, path, array-like, sparse matrix, data frame or AnnData
        A row of features for each point. A file may be text, Parquet, .npy, SciPy's .npz or .h5ad.
        Of an AnnData, they are ``obsm["X_pca"]`` if it has that, and else ``X``.

    Returns
    -------
    Result
        Its arrays have an entry for each row of the table, in that order.

    See Also
    --------
    assign : Give new points to the clusters.

    Examples
    --------
    >>> import pandas as pd
    >>> import sparseap
    >>> towns = pd.DataFrame({"name": list("fedcba"), "x": [0, 1, 2, 10, 11, 12]})
    >>> result = sparseap.cluster_points(towns, n_clusters=2)
    >>> towns["cluster"] = result.labels
    >>> towns.iloc[result.exemplars]
      name   x  cluster
    1    e   1        0
    4    b  11        1
    """
    return run_clustering(table, ClusterPointsCall(**given))


def run_clustering(source: Any, options: AnyCall, look: Look | None = None) -> Result:
    """`look` is shown the table of the result, before that is written or collected."""
    started, form = time.perf_counter(), None
    if options.output is not None:
        form, folder = check_files(options.output, source, vars(options), options.output_format)
        options = dataclasses.replace(options, workdir=options.workdir or folder)
    return starting_over(cluster_once)(source, read_files(options, source), started, form, look)


def cluster_once(
    source: Any, options: AnyCall, started: float, form: str | None = None, look: Look | None = None
) -> Result:
    """`form` is the format of the output. The files that the `options` name have been read."""
    with Context(options) as context:
        if context.is_local and has_room_to_compile(context.local.hosts[0]):
            context.enter_context(compiling_ahead())
        table, unmet = _solve(context, source, options, form, started)
        if look:
            look(table)
        if options.output is None:
            result = collect(table)
        else:
            result = write_result(context, locate(options.output), table, form)
    if unmet:
        raise ConstraintError(unmet, result)
    return result


def _solve(
    context: Context, source: Any, asked: RunOptions, form: str | None, started: float
) -> tuple[ResultTable, str | None]:
    """Also returns what was asked for, but does not hold of the result.

    With a `form`, the pages of the table are in files that last as long as the `context`.
    """
    options = with_count(asked)
    with noting_warnings() as warnings:
        checkpoints = open_checkpoints(context, options)
        given, constraints = open_input(context, source, options, checkpoints.point_order, form)
        graph = given.graph
        check_ids(form, graph.ids, is_table=given.points.known_by == "rows")
        is_given = options.preference is not None or "preference" in given.values
        for constraint in () if is_given else constraints:
            given = given._replace(preference=constraint.default_preference(given))
        steps = steps_for(options, graph, constraints, start_from(options.init, given.points))

        steps += [merge_clusters] * graph.origin.is_network
        blocks = load_blocks(context.runtime, graph, options.blocks, whole_result=not form)

        choice = None
        if given.preference is None and not options.n_clusters:
            choice, shared = _choose(blocks, options, checkpoints)
            given = given._replace(preference=shared)
        preference = resolve_preference(
            blocks, given.preference, 0.0 if options.n_clusters else MEDIAN
        )
        has_preference = given.preference is not None
        run = Run(blocks, checkpoints.options, checkpoints, has_preference=has_preference)
        folder = context.new_folder() if form else None
        while True:
            with contextlib.suppress(StateLostError):  # It goes on from the checkpoints.
                solution = solve(run, preference, steps)
                scores = solution.labels.scores()
                pages, kind = tabulate(solution, given.points, folder)
                is_shown = _without_idle_sites(solution, given) if given.n_sites else None
                break
        if not (options.n_clusters or choice):
            check_preference(solution.problem, solution.exemplars)
        unmet = solution.unmet
        if unmet and asked.n_clusters is None and not asked.no_singletons:
            warn("the exemplars of `init` cannot serve every point, so there are more clusters")
            unmet = None
    context.runtime.close()

    if solution.monitor and not solution.monitor.converged:
        warn(solution.monitor.complaint(), ConvergenceWarning, stacklevel=6)
    figures = _figures(solution, scores, options) | {
        "options": _recorded(options, given.rules, constraints),
        "warnings": [*warnings, unmet] if unmet else warnings,
        "resumed_from": checkpoints.resumed_from,
        "read_as": given.read_as,
        "chosen_as": choice and choice.reason,
        "other_levels": choice and choice.others,
        "curve": choice and choice.curve,
        "seconds": time.perf_counter() - started,
    }

    if given.columns:
        pages = functools.partial(given.columns.beside, pages, as_text=form != "parquet")
    if is_shown is not None:
        pages = functools.partial(without_rows, pages, is_shown)
        figures["points"] = count(is_shown)
    return ResultTable(pages, kind | metadata_of(figures)), unmet


def _without_idle_sites(solution: Solution, given: Input) -> Bool:
    """The rows of the result: those of the first table, and the sites that are exemplars."""
    is_shown = given.points.in_row_order(solution.problem.blocks.gather(solution.exemplars))
    is_shown[: -given.n_sites] = True
    return is_shown


def _choose(
    blocks: Blocks, options: RunOptions, checkpoints: Checkpoints
) -> tuple[ChosenPreference | None, Preference]:
    """A run that resumes keeps its preference, however that was chosen."""
    if checkpoints.point_order != "sorted" and options.preference is None:  # An earlier release's.
        return None, 0.0 if blocks.graph.origin.is_network else MEDIAN
    report("Choosing the preference")
    choice = choose_preference(blocks, options.seed)
    preference = checkpoints.keep_choice(choice.preference)
    return choice if preference == choice.preference else None, preference


def read_files(options: AnyOptions, source: Any = None) -> AnyOptions:
    """With the content of the files that they name. So a mistake shows before any work is done."""
    if isinstance(options, ClusterPointsOptions):
        options = dataclasses.replace(options, **find_value_columns(options))
    changes: dict[str, Any] = {
        "preference": parse_preference(options.preference, options.encoding),
        "init": parse_init(as_exemplars(options.init), options.encoding),
    }
    check_init(changes["init"], options)
    for constraint in constraints_in(options):
        changes |= constraint.read_files(options)
    for name, parsed in changes.items():
        if isinstance(parsed, Listed) and _is_column(getattr(options, name), source, options):
            changes[name] = parsed._replace(is_column=True)
    options = dataclasses.replace(options, **changes)
    if not isinstance(options, ClusterOptions):
        return options
    changes = {"ids": parse_ids(options.ids, options.encoding), "network": _is_network(options)}
    return dataclasses.replace(options, **changes)


def _is_network(options: ClusterOptions) -> bool | None:
    """None leaves it to the input. What can only be meant for its own edges rules walks out.

    A shared preference does not, as it may be one that an earlier summary gave.
    """
    if options.network is not None:
        return options.network
    if earlier := _earlier(options).get("options"):
        return None if earlier.get("network") else False
    is_shared = isinstance(options.preference, float | Automatic | None)
    return (
        None
        if is_shared and not limit_of(vars(options)) and options.n_clusters != FEWEST
        else False
    )


def _earlier(options: RunOptions) -> dict[str, Any]:
    """The metadata of the result that is being updated."""
    earlier = getattr(options.keep, "earlier", None)
    return earlier.about if earlier else {}


def with_count(options: AnyOptions) -> AnyOptions:
    """The exemplars to start from also set the number of clusters, unless something else does."""
    if isinstance(options.init, Init) or (options.preference, options.n_clusters) != (None, None):
        return options
    return dataclasses.replace(options, n_clusters=count_of(options.init))


def open_input(
    context: Context, source: Any, options: RunOptions, order: PointOrder, form: str | None = None
) -> tuple[Input, list[Constraint]]:
    """Open it as a graph, and let the constraints change that."""
    if isinstance(options, ClusterPointsOptions):
        given = _open_points(context, source, options, order, form)
        options = dataclasses.replace(options, **given.values)
    else:
        reading = options.only(GraphOptions)
        given = open_graph(context, source, reading, point_order=order, clusters=options.count)
    limits = limit_of(vars(options)), options.max_size, options.capacity, options.cannot_link
    if options.n_clusters == FEWEST and given.graph.metric and all(x is None for x in limits):
        raise InputError(
            f'any one point can serve all the others, so `n_clusters="{FEWEST}"` needs a '
            "`max_distance`, a `max_size` or a `capacity`"
        )

    given = given._replace(preference=preference_for(given.graph, given.points, options.preference))
    constraints = [constraint(options) for constraint in constraints_in(options)]
    for constraint in constraints:
        given = constraint.transform(given, context)
    return given, constraints


def _open_points(
    context: Context,
    source: Any,
    options: ClusterPointsOptions,
    order: PointOrder,
    form: str | None,
) -> Input:
    named = {name: x.name for name, x in vars(options).items() if isinstance(x, Column)}
    adapt = None
    if isinstance(options.sites, SiteTable):
        named = {option: name for option, name in named.items() if option not in OF_SITES}
        adapt = functools.partial(with_sites, context, source, options)
    choice = Choice(
        options.features,
        options.id_column,
        options.metric,
        keeps_columns=form in ("parquet", "csv", "tsv"),
        value_columns=named,
    )
    limit, scaling = limit_of(vars(options)), _earlier(options).get("scaling")
    return open_points_as_graph(context, source, options, choice, limit, order, scaling, adapt)


def steps_for(
    options: Options, graph: Graph, constraints: list[Constraint], start: Start = Init.MESSAGES
) -> list[Step]:
    needs = Requirements(graph.ids, graph.n_points)
    for constraint in constraints:
        needs = constraint.require(needs)
    steps = plan(options, graph, start, needs)
    for constraint in constraints:
        steps = constraint.amend(steps, graph)
    return steps


def _is_column(given: Any, table: Any, options: RunOptions) -> bool:
    """A series that is a column of the table surely follows its rows."""
    if not (isinstance(options, ClusterPointsOptions) and hasattr(table, "iat")):
        return False
    is_series = hasattr(given, "iat") and given.ndim == 1
    return (
        is_series
        and given.name in getattr(table, "columns", ())
        and given.equals(table[given.name])
    )


def _figures(solution: Solution, scores: Scores, options: RunOptions) -> dict[str, Any]:
    """Attributes of a `Result`."""
    graph, monitor = solution.problem.blocks.graph, solution.monitor
    history = monitor.table() if monitor else no_history()
    # An edge that the user left out is no choice. One that a builder left out is.
    lacks_pairs = bool(graph.space and graph.space.quantiles and not graph.metric)
    scope = Scope(
        has_all_pairs=not lacks_pairs,
        has_kept=options.keep is not None,
        counts_constraints=solution.counts_constraints,
    )
    return {
        "points": graph.n_points,
        "edges": graph.n_edges,
        "clusters": solution.exemplars.count,
        "communities": solution.communities,
        "point_weights": graph.weights.factors if graph.weights else None,
        "total_demand": math.fsum(solution.loads["load"]) if solution.loads else None,
        "preference": scores.shared_preference,
        "net_similarity": scores.net_similarity,
        "data_similarity": scores.data_similarity,
        "upper_bound": solution.upper_bound,
        "bound_scope": None if solution.upper_bound is None else str(scope),
        "fewest_possible": solution.fewest
        if options.bound and options.n_clusters == FEWEST
        else None,
        "iterations": len(history["iteration"]),
        "converged": monitor.converged if monitor else True,
        "stopped_by": monitor.stopped_by if monitor else None,
        "damping": float(history["damping"][-1]) if monitor else None,
        "history": history,
        "metric": graph.metric,
        "feature_names": graph.space.features if graph.space else None,
        "scaling": graph.origin.scaling,
    }


def _recorded(
    options: RunOptions, rules: EdgeRules, constraints: list[Constraint]
) -> dict[str, Any]:
    """The options that bear on the clustering."""
    recorded = {"preference": describe(options.preference), "init": describe(options.init)}
    recorded |= {
        k: v for k, v in vars(options.only(Options)).items() if k not in BlockOptions.options
    }
    recorded |= {
        "symmetric": rules.symmetric,
        "weights": rules.kind,
        "duplicates": getattr(options, "duplicates", None),
    }
    limits = vars(options.only(ConstraintOptions))
    recorded |= {
        name: describe(value)
        for name, value in limits.items()
        if value is not None and value is not False
    }
    for constraint in constraints:
        recorded |= constraint.recorded()

    table = options.only(TableOptions)  # `assign` needs its columns again.
    features = table.features
    if not (features is None or isinstance(features, str)):
        features = ",".join(map(str, features))
    named = {
        "network": rules.network or None,
        "features": features,
        "id_column": table.id_column,
        "scale": True if getattr(options, "scale", None) else None,
    }
    recorded |= {name: value for name, value in named.items() if value is not None}
    plain = {name: np.asarray(value).item() for name, value in recorded.items()}
    # JSON has no number for infinity.
    return {name: str(v) if v in (np.inf, -np.inf) else v for name, v in plain.items()}
