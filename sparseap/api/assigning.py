"""Giving new points to the exemplars of a result."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparseap.api.assignment import Assignment
from sparseap.api.loading import as_labelling
from sparseap.api.workspace import Workspace, is_matrix
from sparseap.arrays import Array, Float64, Floats, Int64
from sparseap.errors import InputError
from sparseap.io.edges import Edges, OneWayWarning, to_similarities
from sparseap.io.features import Table
from sparseap.io.graph import Graph
from sparseap.io.ids import positions, to_arrow
from sparseap.io.readers.roles import Choice
from sparseap.io.runs.kept_columns import as_written
from sparseap.io.runs.results import duplicates_of
from sparseap.io.sparse import stored_entries
from sparseap.io.threshold import Limit, Threshold, limit_of, value_range
from sparseap.labelling import Labelling
from sparseap.options import (
    Columns,
    Duplicates,
    EdgeListOptions,
    LimitOptions,
    Metric,
    PathLike,
    ReadOptions,
    Resources,
    TableOptions,
    TextOptions,
    Weights,
)
from sparseap.partition.boundaries import balance, count_chunks
from sparseap.progress import warn
from sparseap.result import Result
from sparseap.signatures import Heading, like, takes_two
from sparseap.similarity.points.nearest import nearest_exemplars
from sparseap.similarity.points.within import threshold_at
from sparseap.similarity.precomputed import best_columns


class AssignOptions(LimitOptions, TableOptions, EdgeListOptions):
    min_similarity: float | None = like(LimitOptions, heading=Heading.MAIN)
    """A new point that is less similar than this to every exemplar gets cluster -1. By default the
    limit is the one that the result was made with, if it was saved as Parquet."""
    max_distance: float | None = like(LimitOptions, heading=Heading.MAIN)
    """The same limit as a distance."""
    symmetric: bool | None = None
    """Each edge also holds in reverse. By default as when the result was made."""
    weights: Weights | None = None
    """What the numbers of the edges are. By default as when the result was made, if it was saved as
    Parquet."""
    duplicates: Duplicates | None = like(EdgeListOptions)
    """Which similarity counts when a pair has several. By default as when the result was made."""
    features: Columns | None = like(TableOptions)
    """The columns that describe a new point: names, or positions from 1 such as 2-5. By default
    those that the result was made from."""
    threads: int | None = like(Resources)
    workdir: PathLike | None = like(Resources)


@takes_two(AssignOptions)
def assign(result: Result | PathLike, new: Any, **given: Any) -> Assignment:
    """Give each new point to its best exemplar in a result. The exemplars stay as they are.

    Parameters
    ----------
    result : Result, str or path
        A result, or the file that it was saved to.
    new : str, path, array-like, sparse matrix or data frame
        The new points. If the result was made from points, and not saved as text, give their
        features, as for `sparseap.graph.points`. Otherwise, or together with `columns` or
        `input_format`, give their similarities to the points of the result: edges as for `cluster`,
        or a matrix with a row for each new point and a column for each of the result's.

    Returns
    -------
    Assignment
        The cluster of each new point.

    Examples
    --------
    >>> import sparseap
    >>> _ = sparseap.graph.points([[0], [1], [2], [10], [11], [12]], "points.store")
    >>> result = sparseap.cluster("points.store", preference=-10)
    >>> sparseap.assign(result, [[3], [9]]).labels
    array([0, 1])
    """
    options = AssignOptions(**given)
    model = _model(result, options.encoding)
    limit = limit_of(vars(options))
    if limit and model.metric:
        limit.check_metric(model.metric, is_chosen=False)
    text = options.only(TextOptions)
    says_edges = (
        options.symmetric
        or options.duplicates
        or options.columns
        or options.input_format
        or options.weights not in (None, "similarity")
    )
    with Workspace(options.threads, None, options.workdir) as workspace:
        if model.centres and not says_edges:
            choice = _choice(model, options.features, options.id_column)
            return _by_features(model, *_read_table(workspace, new, text, choice), limit)
        as_before = {
            "symmetric": False,
            "weights": options.weights or model.options.get("weights", "similarity"),
            "duplicates": options.duplicates or duplicates_of(model.options),
        }
        reading = options.only(ReadOptions, **as_before)
        if is_matrix(new) and np.shape(new)[1:] == (len(model.ids),) and not hasattr(new, "iat"):
            found = _by_matrix(model, new, reading.weights)
        else:
            if options.features is not None or options.id_column is not None:
                raise _not_edges(model, "`features` and `id_column` apply to points, not to edges")
            try:
                with warnings.catch_warnings(action="ignore", category=OneWayWarning):
                    graph = workspace.open(new, reading)
            except InputError as error:
                raise _not_edges(model, str(error)) from error
            is_symmetric = (
                model.options.get("symmetric") if options.symmetric is None else options.symmetric
            )
            found = _by_edges(model, graph, bool(is_symmetric))
        if options.weights is None:
            _check_kind(model, found.similarities, reading.weights)
        threshold = _threshold(model, limit, found.similarities, reading.weights)
        return _assignment(model, found, threshold, workspace.read_as)


class Model(NamedTuple):
    """What is needed of a result."""

    ids: Any
    exemplars: Any
    """Arrow arrays: the ids of all points, and of the exemplars."""
    numbers: Int64
    """Of the exemplars' clusters."""
    member_similarities: Float64
    options: dict[str, Any]
    """Empty if it was saved as text."""
    centres: Table | None
    """The exemplars as points, if the result was made from points."""
    metric: Metric | None


class _Nearest(NamedTuple):
    """For each new point."""

    ids: Array
    exemplar: Int64
    """Its place among the exemplars, or -1."""
    similarities: Floats
    """In the precision of the input."""


def _model(result: Labelling | PathLike, encoding: str | None) -> Model:
    found = as_labelling(result, encoding)
    ids = to_arrow(found.ids)
    exemplars = ids.take(found.exemplars)
    members = found.similarities[~found.is_exemplar]
    model = Model(ids, exemplars, found.cluster_numbers, members, {}, None, None)
    if not isinstance(found, Result):
        return model
    model = model._replace(options=found.options, metric=found.metric)
    if found.exemplar_features is None:
        return model
    return model._replace(
        centres=Table(exemplars, found.exemplar_features, found.feature_names or [], "")
    )


def _not_edges(model: Model, complaint: str) -> InputError:
    note = "assigning by features takes a result made from points and saved as Parquet"
    return InputError(complaint if model.centres else f"{complaint} (read as edges: {note})")


def _choice(model: Model, features: Any, id_column: Any) -> Choice:
    """The columns that the result was made from. Where they had names, those are enough."""
    assert model.centres
    return Choice(
        features,
        id_column,
        geographic=model.metric == "haversine",
        usual=model.centres.names,
        usual_features=None if model.centres.names else model.options.get("features"),
        usual_ids=model.options.get("id_column"),
        keeps_columns=True,
    )


def _read_table(
    workspace: Workspace, new: Any, text: TextOptions, choice: Choice
) -> tuple[Table, bool]:
    """With its rows as they stand; and whether the types of its columns are known."""
    with workspace.open_points(new, text, choice) as source:
        return source.whole(), source.is_typed


def _by_features(model: Model, points: Table, is_typed: bool, limit: Limit | None) -> Assignment:
    assert model.centres
    assert model.metric
    if (width := points.features.shape[1]) != (wanted := model.centres.features.shape[1]):
        raise InputError(
            f"the new points have {width} features, but the exemplars have {wanted}: "
            "choose them with `features`"
        )
    places, similarities = nearest_exemplars(points, model.centres, model.metric)
    found = _Nearest(
        points.ids.to_numpy(zero_copy_only=False), places.astype(np.int64), similarities
    )
    threshold = None
    if limit := limit or limit_of(model.options):
        features = points.features, model.centres.features
        threshold = threshold_at(limit.on_points(model.metric), model.metric, *features)
    columns = points.columns if is_typed or points.columns is None else as_written(points.columns)
    return _assignment(model, found, threshold, points.read_as, columns)


def _by_matrix(model: Model, matrix: Any, weights: Weights) -> _Nearest:
    """Its rows are numbered from 0, and are new whatever the result's ids."""
    if hasattr(matrix, "tocoo"):
        rows, columns, values = stored_entries(matrix)
        entries = to_similarities(values, weights), (rows, columns)
        offers: Any = scipy.sparse.coo_array(entries, matrix.shape)
    else:
        offers = to_similarities(np.asarray(matrix), weights)
    exemplars = positions(model.exemplars, model.ids)
    best, similarities = best_columns(offers, np.sort(exemplars))
    place = np.full(len(model.ids) + 1, -1)
    place[exemplars] = np.arange(len(exemplars))
    return _Nearest(np.arange(len(best)), place[best], similarities.astype(offers.dtype))


def _by_edges(model: Model, graph: Graph, is_symmetric: bool) -> _Nearest:
    """The new points are those that the result lacks, and those of its own that are given edges.

    An edge that holds both ways and leads to a new point is one of that point.
    """
    ids = graph.ids()
    place = positions(to_arrow(ids), model.exemplars)
    if not np.any(place >= 0):
        raise _not_edges(model, "no edge leads to an exemplar of the result")
    is_known = positions(to_arrow(ids), model.ids) >= 0
    is_source = np.zeros(len(ids), bool)
    leads_to_new = False
    offers = []
    for edges in _edges_by_rank(graph):
        is_new = ~is_known[edges.targets]
        leads_to_new |= bool(is_new.any())
        is_source[edges.sources[~(is_new & is_symmetric)]] = True
        offers.append(edges.where(place[edges.targets] >= 0))
        if is_symmetric:
            reverse = Edges(edges.targets, edges.sources, edges.values)
            offers.append(reverse.where(place[edges.sources] >= 0))
    sources, targets, values = Edges.concatenate(offers)
    matrix = scipy.sparse.coo_array((values, (sources, targets)), (len(ids),) * 2)
    best, similarities = best_columns(matrix, np.flatnonzero(place >= 0))

    is_new = is_source | ~is_known
    if np.any(is_new & (place >= 0)) and not leads_to_new and _only_count(ids[is_new]):
        raise InputError(
            f"the new point {ids[is_new & (place >= 0)][0]} has the id of an exemplar, and may "
            "only be numbered afresh: give the new points ids of their own"
        )
    similarities[place >= 0] = np.nan  # An exemplar stays in its own cluster.
    chosen = np.where(place >= 0, place, np.append(place, -1)[best])
    return _Nearest(ids[is_new], chosen[is_new], similarities[is_new].astype(values.dtype))


def _edges_by_rank(graph: Graph) -> Iterator[Edges]:
    cuts = balance(*graph.edge_profile(), count_chunks(graph.n_points, graph.n_edges)).tolist()
    runs = list(itertools.pairwise(cuts))
    ranks = np.concatenate([graph.read(*run)[1].rank for run in runs])
    for run in runs:
        rows, points = graph.read(*run)
        yield Edges(np.repeat(points.rank, np.diff(rows.indptr)), ranks[rows.columns], rows.values)


def _only_count(ids: Array) -> bool:
    """Whether they are 0, 1, 2 or 1, 2, 3 and so on."""
    return ids.dtype != object and ids[0] in (0, 1) and bool(np.all(np.diff(ids) == 1))


def _check_kind(model: Model, similarities: Floats, weights: Weights) -> None:
    """Nobody has said what the new numbers are. They must be like those of the result."""
    old = model.member_similarities
    new = similarities[~np.isnan(similarities)]
    if not (len(old) and len(new)):
        return
    has_other_sign = old.max() <= 0 < new.max() and new.min() >= 0
    is_evalue = (
        weights == "similarity" and np.median(new) < 1e-3 and new.min() >= 0 and np.median(old) > 1
    )
    if has_other_sign or is_evalue:
        raise InputError(
            f"the new similarities, such as {new.max():.6g}, are unlike those of the result, "
            f"such as {np.median(old):.6g}: say what the numbers are with `weights`"
        )


def _threshold(
    model: Model, limit: Limit | None, similarities: Floats, weights: Weights
) -> Threshold | None:
    if not (limit := limit or limit_of(model.options)):
        return None
    if model.metric:
        return Threshold(limit.on_points(model.metric), "distance")
    known = np.append(model.member_similarities, similarities[~np.isnan(similarities)])
    if limit != limit_of(model.options):
        limit.check_edges(weights, *value_range(known))
    was_evalue = model.options.get("weights") == "evalue"
    return limit.on_edges("evalue" if was_evalue else weights)


def _assignment(
    model: Model,
    found: _Nearest,
    threshold: Threshold | None,
    read_as: str | None,
    columns: Any = None,
) -> Assignment:
    ids, exemplar, similarities = found
    _warn_of(ids[exemplar < 0], "points without an edge to an exemplar get cluster -1")
    if threshold is not None:
        is_beyond = ~threshold.passes(similarities) & ~np.isnan(similarities)
        _warn_of(ids[is_beyond], "points that are too far from every exemplar get cluster -1")
        exemplar = np.where(is_beyond, -1, exemplar)
        similarities = np.where(is_beyond, np.nan, similarities)
    return Assignment(
        ids=ids,
        labels=np.append(model.numbers, -1)[exemplar],
        similarities=similarities.astype(np.float64),
        exemplar_ids=model.exemplars.to_numpy(zero_copy_only=False),
        cluster_numbers=model.numbers,
        columns=columns,
        read_as=read_as,
    )


def _warn_of(ids: Array, complaint: str) -> None:
    if len(ids):
        warn(f"{complaint}: {len(ids):,}, such as {ids[0]}")
