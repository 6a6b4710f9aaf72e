"""Giving new points to the exemplars of a result."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Array, Float64, Int64, count
from sparseap.errors import InputError
from sparseap.io.edges import ONE_WAY
from sparseap.io.features import Table
from sparseap.io.files import PathLike, existing, locate
from sparseap.io.graph import Graph
from sparseap.io.ids import TEXT, to_arrow
from sparseap.io.output import ASSIGNMENT, write_table
from sparseap.io.readers.points import Choice
from sparseap.io.results import Model, read_model
from sparseap.kernels.rows import first_marked
from sparseap.options import ReadOptions, TextOptions
from sparseap.partition.boundaries import balance, count_chunks
from sparseap.progress import warn
from sparseap.result import Result
from sparseap.similarity.points import nearest_exemplars
from sparseap.workspace import Workspace


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Assignment:
    """Arrays with an entry per new point follow the order of `ids`."""

    ids: Array
    labels: Int64
    """Each point's cluster in the result, or -1 if it has no edge to an exemplar."""
    similarities: Float64
    """To its exemplar, or NaN."""
    exemplar_ids: Array
    """One for each cluster of the result."""
    read_as: str | None

    def summary(self) -> dict[str, Any]:
        return {
            "points": len(self.ids),
            "unassigned": count(self.labels < 0),
            "data_similarity": float(np.nansum(self.similarities)),
            "read_as": self.read_as,
        }

    def save(self, path: PathLike) -> None:
        """Write the columns of a result to a .parquet, .csv or .tsv file."""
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


def assign(
    result: Result | PathLike,
    new: Any,
    *,
    features: str | Sequence[str | int] | None = None,
    id_column: str | int | None = None,
    threads: int | None = None,
    workdir: PathLike | None = None,
    **reading: Any,
) -> Assignment:
    """Give each new point to its best exemplar. The exemplars stay as they are.

    Args:
        result: A result, or the file that it was saved to.
        new: If the result was made from points, and not saved as text: more such points, as for
            `graph.points`. Otherwise, or with `columns` or `input_format`: edges from the new
            points to those of the result, as for `cluster`.
        features: By default the columns that the result was made from.
        **reading: The options of `cluster` that say how to read a file.
    """
    options = ReadOptions(**reading)
    model = _model(result, options.encoding)
    text = {name: getattr(options, name) for name in vars(TextOptions())}
    with Workspace(threads, None, workdir) as workspace:
        if model.centres and options == ReadOptions(**text):
            choice = Choice(features, id_column, model.metric == "haversine", model.centres.names)
            return _by_features(model, workspace.read_points(new, TextOptions(**text), choice))
        try:
            if features is not None or id_column is not None:
                raise InputError("features and id_column apply to points, not to edges")
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ONE_WAY)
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
    exemplars, features = ids.take(result.exemplars), result.exemplar_features
    centres = (
        None if features is None else Table(exemplars, features, result.feature_names or [], "")
    )
    return Model(ids, exemplars, centres, result.metric)


def _by_features(model: Model, points: Table) -> Assignment:
    assert model.centres
    assert model.metric
    if (width := points.features.shape[1]) != (wanted := model.centres.features.shape[1]):
        raise InputError(
            f"the new points have {width} features, but the exemplars have {wanted}: "
            "choose them with --features"
        )
    labels, similarities = nearest_exemplars(points, model.centres, model.metric)
    return Assignment(
        ids=points.ids.to_numpy(zero_copy_only=False),
        labels=labels.astype(np.int64),
        similarities=similarities,
        exemplar_ids=model.exemplars.to_numpy(zero_copy_only=False),
        read_as=points.read_as,
    )


def _by_edges(model: Model, graph: Graph, symmetric: bool, read_as: str | None) -> Assignment:
    """Points of the result count as new only if they are given edges, and are no exemplars."""
    ids, n = graph.ids(), graph.n_points
    names = to_arrow(ids).cast(TEXT)
    cluster = pc.index_in(names, model.exemplars.cast(TEXT)).fill_null(-1).to_numpy()
    if not np.any(cluster >= 0):
        raise InputError("no edge leads to an exemplar of the result")
    cuts = balance(*graph.edge_profile(), count_chunks(n, graph.n_edges)).tolist()
    runs = list(itertools.pairwise(cuts))
    by_position = cluster[np.concatenate([graph.read(*run)[1].rank for run in runs])]

    labels, similarities = np.full(n, -1), np.full(n, np.nan)
    is_new = pc.invert(pc.is_in(names, model.ids.cast(TEXT))).to_numpy(zero_copy_only=False)
    for run in runs:
        rows, points = graph.read(*run)
        edge = first_marked(rows, by_position >= 0)
        served = edge < rows.indptr[1:]
        labels[points.rank[served]] = by_position[rows.columns[edge[served]]]
        similarities[points.rank[served]] = rows.values[edge[served]]
        is_new[points.rank] |= (np.diff(rows.indptr) > 0) & (not symmetric)
    is_new &= cluster < 0
    if lost := count(is_new & (labels < 0)):
        example = ids[is_new & (labels < 0)][0]
        warn(f"points without an edge to an exemplar get cluster -1: {lost:,}, such as {example}")
    return Assignment(
        ids=ids[is_new],
        labels=labels[is_new],
        similarities=similarities[is_new],
        exemplar_ids=model.exemplars.to_numpy(zero_copy_only=False),
        read_as=read_as,
    )
