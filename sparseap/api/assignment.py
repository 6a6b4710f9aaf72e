"""Giving new points to the exemplars of a result."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from sparseap.api.workspace import Workspace, is_matrix
from sparseap.arrays import Array, Float64, Int64, count
from sparseap.descriptions import document_options
from sparseap.errors import InputError
from sparseap.io.edges import OneWayWarning, to_similarities
from sparseap.io.features import Table
from sparseap.io.files import PathLike, existing, locate
from sparseap.io.graph import Graph
from sparseap.io.ids import TEXT, to_arrow
from sparseap.io.readers.points import in_id_order
from sparseap.io.readers.roles import Choice
from sparseap.io.runs.output import ASSIGNMENT, write_table
from sparseap.io.runs.results import Model, read_model
from sparseap.io.sparse import stored_entries
from sparseap.io.threshold import threshold_of
from sparseap.kernels.rows import first_marked
from sparseap.options import (
    DEFAULT_WEIGHTS,
    Duplicates,
    InputFormat,
    ReadOptions,
    TextOptions,
    Weights,
)
from sparseap.partition.boundaries import balance, count_chunks
from sparseap.progress import warn
from sparseap.result import Result
from sparseap.similarity.points.nearest import nearest_exemplars
from sparseap.similarity.precomputed import best_columns


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Assignment:
    """New points in the clusters of a result. `sparseap.assign` returns one.

    Attributes
    ----------
    ids : ndarray
        The ids of the new points. `labels` and `similarities` follow their order.
    labels : ndarray of int
        Each point's cluster in the result, or -1 if no exemplar is linked and near enough.
    similarities : ndarray of float
        Each point's similarity to its exemplar, or NaN if it has none.
    exemplar_ids : ndarray
        The id of the exemplar of each cluster of the result.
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
        served = pa.array(self.labels, mask=self.labels < 0)
        columns = {
            "id": to_arrow(self.ids),
            "exemplar": to_arrow(self.exemplar_ids).take(served),
            "cluster": self.labels,
            "similarity": pa.array(self.similarities, mask=np.isnan(self.similarities)),
        }
        write_table(locate(path), pa.table(columns), ASSIGNMENT, {"summary": self.summary()})

    def __repr__(self) -> str:
        return f"Assignment(points={len(self.ids)}, unassigned={count(self.labels < 0)})"


@document_options("assign")
def assign(
    result: Result | PathLike,
    new: Any,
    *,
    min_similarity: float | None = None,
    max_distance: float | None = None,
    features: str | Sequence[str | int] | None = None,
    id_column: str | int | None = None,
    threads: int | None = None,
    workdir: PathLike | None = None,
    symmetric: bool = False,
    weights: Weights = DEFAULT_WEIGHTS,
    duplicates: Duplicates | None = None,
    columns: str | Sequence[str | int] | None = None,
    input_format: InputFormat | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    comments: bool | None = None,
) -> Assignment:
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
    options = ReadOptions.from_arguments(locals())
    threshold = threshold_of(locals())
    model = _model(result, options.encoding)
    model = model._replace(threshold=threshold or model.threshold)
    text = TextOptions(encoding, delimiter, decimal, header, comments)
    with Workspace(threads, None, workdir) as workspace:
        if model.centres and options == ReadOptions(**vars(text)):
            choice = Choice(features, id_column, model.metric == "haversine", model.centres.names)
            return _by_features(model, in_id_order(workspace.read_points(new, text, choice)))
        if is_matrix(new) and np.shape(new)[1:] == (len(model.ids),) and not hasattr(new, "iat"):
            return _by_matrix(model, new, options.weights)
        try:
            if features is not None or id_column is not None:
                raise InputError("`features` and `id_column` apply to points, not to edges")
            with warnings.catch_warnings(action="ignore", category=OneWayWarning):
                graph = workspace.open(new, options)
            return _by_edges(model, graph, options.symmetric, workspace.read_as)
        except InputError as error:
            if model.centres:
                raise
            note = "assigning by features takes a result made from points and saved as Parquet"
            raise InputError(f"{error} (read as edges: {note})") from error


def _model(result: Result | PathLike, encoding: str | None) -> Model:
    if not isinstance(result, Result):
        return read_model(existing(result), encoding)
    ids = to_arrow(result.ids)
    exemplars = ids.take(result.exemplars)
    features = result.exemplar_features
    centres = (
        None if features is None else Table(exemplars, features, result.feature_names or [], "")
    )
    return Model(ids, exemplars, centres, result.metric, threshold_of(result.options))


def _by_features(model: Model, points: Table) -> Assignment:
    assert model.centres
    assert model.metric
    if (width := points.features.shape[1]) != (wanted := model.centres.features.shape[1]):
        raise InputError(
            f"the new points have {width} features, but the exemplars have {wanted}: "
            "choose them with `features`"
        )
    labels, similarities = nearest_exemplars(points, model.centres, model.metric)
    ids = points.ids.to_numpy(zero_copy_only=False)
    return _assignment(model, ids, labels.astype(np.int64), similarities, points.read_as)


def _by_matrix(model: Model, matrix: Any, weights: Weights) -> Assignment:
    """Its rows are numbered from 0, and are new whatever the result's ids."""
    if hasattr(matrix, "tocoo"):
        rows, columns, values = stored_entries(matrix)
        entries = to_similarities(values, weights), (rows, columns)
        offers: Any = scipy.sparse.coo_array(entries, matrix.shape)
    else:
        offers = to_similarities(np.asarray(matrix), weights)
    exemplars = pc.index_in(model.exemplars, model.ids).to_numpy().astype(np.int64)
    best, similarities = best_columns(offers, np.sort(exemplars))
    cluster = np.full(len(model.ids) + 1, -1)
    cluster[exemplars] = np.arange(len(exemplars))
    return _assignment(model, np.arange(len(best)), cluster[best], similarities, None)


def _by_edges(model: Model, graph: Graph, symmetric: bool, read_as: str | None) -> Assignment:
    """Points of the result count as new only if they are given edges, and are no exemplars."""
    ids = graph.ids()
    n = graph.n_points
    names = to_arrow(ids).cast(TEXT)
    cluster = pc.index_in(names, model.exemplars.cast(TEXT)).fill_null(-1).to_numpy()
    if not np.any(cluster >= 0):
        raise InputError("no edge leads to an exemplar of the result")
    cuts = balance(*graph.edge_profile(), count_chunks(n, graph.n_edges)).tolist()
    runs = list(itertools.pairwise(cuts))
    by_position = cluster[np.concatenate([graph.read(*run)[1].rank for run in runs])]

    labels = np.full(n, -1)
    similarities = np.full(n, np.nan)
    is_new = pc.invert(pc.is_in(names, model.ids.cast(TEXT))).to_numpy(zero_copy_only=False)
    for run in runs:
        rows, points = graph.read(*run)
        edge = first_marked(rows, by_position >= 0)
        served = edge < rows.indptr[1:]
        labels[points.rank[served]] = by_position[rows.columns[edge[served]]]
        similarities[points.rank[served]] = rows.values[edge[served]]
        is_new[points.rank] |= (np.diff(rows.indptr) > 0) & (not symmetric)
    _warn_of(ids[is_new & (cluster >= 0)], "points with the id of an exemplar are left out")
    is_new &= cluster < 0
    return _assignment(model, ids[is_new], labels[is_new], similarities[is_new], read_as)


def _assignment(
    model: Model, ids: Array, labels: Int64, similarities: Float64, read_as: str | None
) -> Assignment:
    _warn_of(ids[labels < 0], "points without an edge to an exemplar get cluster -1")
    if model.threshold is not None:
        model.threshold.check(np.nanmax(similarities, initial=0))
        is_beyond = similarities < model.threshold.similarity
        _warn_of(ids[is_beyond], "points that are too far from every exemplar get cluster -1")
        labels = np.where(is_beyond, -1, labels)
        similarities = np.where(is_beyond, np.nan, similarities)
    exemplars = model.exemplars.to_numpy(zero_copy_only=False)
    return Assignment(
        ids=ids, labels=labels, similarities=similarities, exemplar_ids=exemplars, read_as=read_as
    )


def _warn_of(ids: Array, complaint: str) -> None:
    if len(ids):
        warn(f"{complaint}: {len(ids):,}, such as {ids[0]}")
