"""Giving new points to the exemplars of a result."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse

from sparseap import legacy
from sparseap.arrays import Array, Float64, Floats, Int64, count
from sparseap.errors import InputError
from sparseap.ingest.inputs import is_matrix, open_graph
from sparseap.ingest.points import open_table
from sparseap.io.columns import as_written, with_columns
from sparseap.io.edges import (
    Edges,
    Limit,
    Threshold,
    highest_valid,
    limit_of,
    stored_entries,
    to_similarities,
    value_range,
)
from sparseap.io.features import ANY_ELEMENT, PointTable, standardised
from sparseap.io.files import locate
from sparseap.io.graph import Graph
from sparseap.io.ids import positions, to_arrow
from sparseap.io.output import ASSIGNMENT, check_output, write_table
from sparseap.options import (
    Columns,
    Duplicates,
    EdgeListOptions,
    LimitOptions,
    PathLike,
    ReadOptions,
    Resources,
    TableOptions,
    Weights,
)
from sparseap.progress import warn
from sparseap.readers.checks import check_degrees
from sparseap.readers.roles import Choice
from sparseap.result import Result, as_result
from sparseap.runtime.context import Context
from sparseap.signatures import Heading, like, public, takes_two
from sparseap.similarity.nearest import best_columns, nearest_exemplars
from sparseap.similarity.radius import threshold_at


@public
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Assignment:
    """New points in the clusters of a result. `sparseap.assign` returns one.

    Attributes
    ----------
    ids : ndarray
        The ids of the new points: in the order of their rows, or sorted if they came as edges.
        `labels` and `similarities` follow their order.
    labels : ndarray of int
        Each point's cluster in the result, or -1 if no exemplar is linked and near enough.
    similarities : ndarray of float
        Each point's similarity to its exemplar, or NaN if it has none.
    exemplar_ids : ndarray
        The id of the exemplar of each cluster of the result.
    cluster_numbers : ndarray of int
        The numbers of those clusters.
    columns : pyarrow.Table or None
        If the points came as a table: its columns, apart from the ids and lists of features.
    read_as : str or None
        How the input was read, unless it was a matrix of similarities in memory.

    Examples
    --------
    >>> import sparseap
    >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
    >>> assigned = sparseap.assign(result, [[-3, -2, -8], [-9, -9, -1]])
    >>> assigned.labels, assigned.similarities
    (array([0, 1]), array([-2., -1.]))
    """

    ids: Array
    labels: Int64
    similarities: Float64
    exemplar_ids: Array
    cluster_numbers: Int64
    columns: Any = None
    read_as: str | None

    def summary(self) -> dict[str, Any]:
        """Give the figures of the assignment, ready for JSON.

        Returns
        -------
        dict
            The new ``points``, how many are ``unassigned``, the sum of their similarities as
            ``data_similarity``, and ``read_as``.

        Examples
        --------
        >>> import sparseap
        >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
        >>> assigned = sparseap.assign(result, [[-3, -2, -8], [-9, -9, -1]])
        >>> assigned.summary()["unassigned"]
        0
        """
        return {
            "points": len(self.ids),
            "unassigned": count(self.labels < 0),
            "data_similarity": float(np.nansum(self.similarities)),
            "read_as": self.read_as,
        }

    def save(self, path: PathLike) -> None:
        """Write each point's ``id``, ``exemplar``, ``cluster`` and ``similarity`` to a file.

        The other `columns` follow.

        Parameters
        ----------
        path : str or path
            A file or URL that ends in .parquet, .csv or .tsv. It appears whole or not at all.

        Examples
        --------
        >>> import sparseap
        >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
        >>> assigned = sparseap.assign(result, [[-3, -2, -8], [-9, -9, -1]])
        >>> assigned.save("assigned.csv")
        """
        served = pa.array(np.searchsorted(self.cluster_numbers, self.labels), mask=self.labels < 0)
        columns = {
            "id": to_arrow(self.ids),
            "exemplar": to_arrow(self.exemplar_ids).take(served),
            "cluster": self.labels,
            "similarity": pa.array(self.similarities, mask=np.isnan(self.similarities)),
        }
        table = pa.table(columns)
        form = check_output(file := locate(path), table=True)
        if self.columns is not None:
            table = with_columns(table, self.columns, as_text=form != "parquet")
        write_table(file, table, ASSIGNMENT, {"summary": self.summary()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(legacy.assignment_state(state))

    def __repr__(self) -> str:
        return f"Assignment(points={len(self.ids)}, unassigned={count(self.labels < 0)})"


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
    result = as_result(result, options.encoding)
    limit = limit_of(vars(options))
    if limit and result.metric:
        limit.check_metric(result.metric, is_chosen=False)
    read_as = None
    says_edges = (
        options.symmetric
        or options.duplicates
        or options.columns
        or options.input_format
        or options.weights not in (None, "similarity")
    )
    with Context(options) as context:
        if result.metric and not says_edges:
            choice = _choice(result, options.features, options.id_column)
            with open_table(context, new, options, choice) as source:
                return _from_features(result, source.whole(), source.is_typed, limit)
        as_before = {
            "symmetric": False,
            "weights": options.weights or result.options.get("weights"),
            "duplicates": options.duplicates or legacy.duplicates_of(result.options),
        }
        reading = options.only(ReadOptions, **as_before)
        if is_matrix(new) and np.shape(new)[1:] == (len(result.ids),) and not hasattr(new, "iat"):
            weights = reading.weights or "similarity"
            found = _from_matrix(result, new, weights)
        else:
            if options.features is not None or options.id_column is not None:
                raise _not_edges(result, "`features` and `id_column` apply to points, not to edges")
            try:
                opened = open_graph(context, new, reading)
            except InputError as error:
                raise _not_edges(result, str(error)) from error
            is_symmetric = (
                result.options.get("symmetric", False) is not False
                if options.symmetric is None
                else options.symmetric
            )
            read_as, weights = opened.read_as, opened.rules.kind
            found = _from_edges(result, opened.graph, is_symmetric)
        if options.weights is None:
            _check_kind(result, found.similarities, weights)
        threshold = _threshold(result, limit, found.similarities, weights)
        return _assignment(result, found, threshold, read_as)


class _Nearest(NamedTuple):
    """For each new point."""

    ids: Array
    exemplar: Int64
    """Its place among the exemplars, or -1."""
    similarities: Floats
    """In the precision of the input."""


def _exemplar_ids(result: Result) -> Any:
    return to_arrow(result.ids[result.exemplars])


def _not_edges(result: Result, complaint: str) -> InputError:
    note = "assigning by features takes a result made from points and saved as Parquet"
    return InputError(complaint if result.metric else f"{complaint} (read as edges: {note})")


def _choice(result: Result, features: Any, id_column: Any) -> Choice:
    """The columns that the result was made from. Where they had names, those are enough."""
    return Choice(
        features,
        id_column,
        result.metric,
        usual=result.feature_names or [],
        usual_width=result.exemplar_features.shape[1],
        usual_features=None if result.feature_names else result.options.get("features"),
        usual_ids=result.options.get("id_column"),
        keeps_columns=True,
    )


def _from_features(
    result: Result, points: PointTable, is_typed: bool, limit: Limit | None
) -> Assignment:
    assert result.metric
    centres = PointTable(_exemplar_ids(result), result.exemplar_features, [], "")
    width, wanted = points.features.shape[1], centres.features.shape[1]
    if width != wanted and ANY_ELEMENT not in (width, wanted):
        raise InputError(
            f"the new points have {width} features, but the exemplars have {wanted}: "
            "choose them with `features`"
        )
    if result.metric == "haversine":
        check_degrees(points.features, points.names)
    points = points._replace(features=standardised(points.features, result.scaling))
    places, similarities = nearest_exemplars(points, centres, result.metric)
    found = _Nearest(
        points.ids.to_numpy(zero_copy_only=False), places.astype(np.int64), similarities
    )
    threshold = None
    if limit := limit or limit_of(result.options):
        features = points.features, centres.features
        threshold = threshold_at(limit.on_points(result.metric), result.metric, *features)
    columns = points.columns if is_typed or points.columns is None else as_written(points.columns)
    return _assignment(result, found, threshold, points.read_as, columns)


def _from_matrix(result: Result, matrix: Any, weights: Weights) -> _Nearest:
    """Its rows are numbered from 0, and are new whatever the result's ids."""
    if hasattr(matrix, "tocoo"):
        rows, columns, values = stored_entries(matrix)
        entries = to_similarities(values, weights), (rows, columns)
        offers: Any = scipy.sparse.coo_array(entries, matrix.shape)
    else:
        offers = to_similarities(np.asarray(matrix), weights)
    if (farthest := offers.max()) >= highest_valid(weights) and np.isfinite(farthest):
        raise InputError(f"a new distance is negative, {-farthest:g}: see `weights`")
    exemplars = result.exemplars
    best, similarities = best_columns(offers, np.sort(exemplars))
    place = np.full(len(result.ids) + 1, -1)
    place[exemplars] = np.arange(len(exemplars))
    return _Nearest(np.arange(len(best)), place[best], similarities.astype(offers.dtype))


def _from_edges(result: Result, graph: Graph, is_symmetric: bool) -> _Nearest:
    """The new points are those that the result lacks, and those of its own that are given edges.

    An edge that holds both ways and leads to a new point is one of that point.
    """
    ids = graph.ids()
    place = positions(to_arrow(ids), _exemplar_ids(result))
    if not np.any(place >= 0):
        raise _not_edges(result, "no edge leads to an exemplar of the result")
    is_known = positions(to_arrow(ids), to_arrow(result.ids)) >= 0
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
    runs = graph.chunks()
    ranks = np.concatenate([graph.read(*run)[1].rank for run in runs])
    for run in runs:
        rows, points = graph.read(*run)
        yield Edges(np.repeat(points.rank, np.diff(rows.indptr)), ranks[rows.columns], rows.values)


def _only_count(ids: Array) -> bool:
    """Whether they are 0, 1, 2 or 1, 2, 3 and so on."""
    return ids.dtype != object and ids[0] in (0, 1) and bool(np.all(np.diff(ids) == 1))


def _check_kind(result: Result, similarities: Floats, weights: Weights) -> None:
    """Nobody has said what the new numbers are. They must be like those of the result."""
    old = result.similarities[~result.is_exemplar]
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
    result: Result, limit: Limit | None, similarities: Floats, weights: Weights
) -> Threshold | None:
    if not (limit := limit or limit_of(result.options)):
        return None
    if result.metric:
        return Threshold(limit.on_points(result.metric), "distance")
    known = np.append(
        result.similarities[~result.is_exemplar], similarities[~np.isnan(similarities)]
    )
    if limit != limit_of(result.options):
        limit.check_edges(weights, *value_range(known))
    was_evalue = result.options.get("weights") == "evalue"
    return limit.on_edges("evalue" if was_evalue else weights)


def _assignment(
    result: Result,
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
        labels=np.append(result.cluster_numbers, -1)[exemplar],
        similarities=similarities.astype(np.float64),
        exemplar_ids=result.ids[result.exemplars],
        cluster_numbers=result.cluster_numbers,
        columns=columns,
        read_as=read_as,
    )


def _warn_of(ids: Array, complaint: str) -> None:
    if len(ids):
        warn(f"{complaint}: {len(ids):,}, such as {ids[0]}")
