"""What a run returns."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparseap import legacy
from sparseap.arrays import Array, Bool, Float64, Int64
from sparseap.engine.refine.bound import gap
from sparseap.errors import library
from sparseap.io.features import Features, from_column, is_sparse, to_column
from sparseap.io.files import locate
from sparseap.io.ids import integers_if_exact, to_arrow
from sparseap.io.output import (
    ResultTable,
    check_ids,
    check_output,
    check_whole,
    history_of,
    is_exemplar,
    missing_exemplar,
    result_format,
    write_pages,
)
from sparseap.options import Metric, OutputFormat, OutputOptions, PathLike
from sparseap.readers.exemplars import from_result
from sparseap.readers.results import open_result
from sparseap.signatures import documented, public

_OPTIONAL = {
    "margins": "margin",
    "probabilities": "probability",
    "confidences": "confidence",
    "communities": "community",
    "point_weights": "point_weight",
    "loads": "load",
    "capacities": "capacity",
}
"""The fields that a result may lack, and their columns."""
BY_POINT = {"ids", "labels", "exemplars", "similarities", "exemplar_features", *_OPTIONAL}
"""The fields that come from the rows of its table."""


_PAGE_POINTS = 1 << 20

_BESIDE_SUMMARY = "options", "warnings", "curve", "metric", "scaling"
_ONLY_SOME = "total_weight", "total_demand", "communities", "chosen_as", "other_levels"
_SUMMARY = (
    "points",
    "edges",
    "total_weight",
    "total_demand",
    "clusters",
    "communities",
    "preference",
    "chosen_as",
    "other_levels",
    "net_similarity",
    "data_similarity",
    "iterations",
    "converged",
    "stopped_by",
    "damping",
    "seconds",
)


_UNKNOWN_RUN: dict[str, Any] = dict.fromkeys(_SUMMARY) | {
    "history": {},
    "options": {},
    "warnings": [],
}
"""Text has only the columns of a result."""


@public
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """A clustering, and how the run went. `sparseap.cluster` returns one.

    Arrays with an entry for each point follow the order of `ids`.

    Attributes
    ----------
    ids : ndarray
        The input's own ids. For a matrix they are 0 to N - 1. They are sorted, except that those
        from `sparseap.cluster_points` follow the rows of the table.
    labels : ndarray of int
        Each point's cluster, counted from 0. See also `cluster_numbers`.
    exemplars : ndarray of int
        For each cluster, the position of its exemplar: the point that stands for it. They rise,
        except that those which were kept come first.
    similarities : ndarray of float
        Each point's similarity to its exemplar, unweighted. An exemplar has its preference here.
    margins : ndarray of float or None
        From max-sum: how far that similarity lies above the one to the next best exemplar. It is
        infinite if there is none, and NaN for an exemplar. It is negative where a constraint keeps
        a member from its best exemplar.
    probabilities : ndarray of float or None
        From sum-product: the probability that each point is an exemplar.
    confidences : ndarray of float or None
        From sum-product: the probability that each point has the exemplar that it was given. It is
        NaN where no messages passed between the two.
    communities : ndarray of int or None
        For a network: the larger group of each point, counted from 0. Each is a union of clusters.
    point_weights : ndarray of float or None
        How many times each point counted, if any were given. A site from a second table has 0.
    loads : ndarray of float or None
        With a `capacity`: for each point, the demand of its whole cluster.
    capacities : ndarray of float or None
        Then also the capacity of each point's exemplar.
    total_demand : float or None
        Then also the demand of all points.
    edges : int
        The edges of the graph, without those from a point to itself.
    preference : float or None
        The preference, if all points share one.
    chosen_as : str or None
        If the preference was chosen from the data: why it is this one.
    other_levels : list of dict, or None
        Then the next best, the finest first: each ``preference``, and about how many ``clusters``
        it gives.
    curve : dict of list, or None
        Then about how many ``clusters`` each ``preference`` gives, from the highest down.
    net_similarity : float
        What the run tried to make as high as it could: the sum of `similarities`, leaving out
        preferences of plus infinity. With weights, what a member loses against standing for itself
        counts as often as its weight says.
    data_similarity : float
        That sum over the points that are not exemplars.
    upper_bound : float or None
        After ``bound=True``: no clustering has a higher net similarity. With ``n_clusters``, this
        holds for those of that size.
    bound_scope : str or None
        What that bound covers: "all pairs", or only the "stored edges" of a builder that left
        pairs out. After ``keep`` it goes on ", with the kept exemplars". With limits on the
        clusters or links, it ends in ", with the constraints" or ", without the constraints".
    fewest_possible : int or None
        After ``n_clusters="fewest"`` and ``bound=True``: no clustering has fewer clusters.
    iterations : int
        The iterations of message passing. With ``n_clusters``, those of the run that came closest.
    converged : bool
        Whether the exemplars became stable, or the answer steady. If not, it is still valid.
    stopped_by : str or None
        What ended the iterations, if there were any: "stable exemplars", a "steady answer", or the
        "iteration limit".
    damping : float or None
        The damping in the last iteration, if there was one.
    seconds : float
        How long the run took.
    resumed_from : int or None
        The iteration of the checkpoint that an earlier run had left.
    history : dict of ndarray
        For each iteration: its number ``iteration``, the ``clusters``, the ``changes`` (points that
        became exemplars or ceased to be) and the ``damping``. After ``record_similarity=True`` it
        also has the ``net_similarity``.
    options : dict
        The arguments that bear on the clustering. None stands for the default.
    warnings : list of str
        The warnings that the run gave, apart from that it did not converge.
    read_as : str or None
        How the input was read, unless it was a store or a matrix in memory.
    exemplar_features : ndarray, sparse array or None
        If the graph was made from points: the features of each cluster's exemplar, a row for each.
    metric : str or None
        If the graph was made from points: the distance between them.
    feature_names : list of str or None
        If the graph was made from points: the names of their features.
    scaling : list of two lists, or None
        After ``scale=True``: what was taken off each feature, and what it was then divided by.
        `exemplar_features` are in those units.

    Examples
    --------
    >>> import sparseap
    >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
    >>> result.labels, result.ids[result.exemplars], result.sizes
    (array([0, 0, 1]), array([1, 2]), array([2, 1]))
    """

    ids: Array
    labels: Int64
    exemplars: Int64
    similarities: Float64
    margins: Float64 | None = None
    probabilities: Float64 | None = None
    confidences: Float64 | None = None
    communities: Int64 | None = None
    point_weights: Float64 | None = None
    loads: Float64 | None = None
    capacities: Float64 | None = None
    total_demand: float | None = None
    edges: int
    preference: float | None
    chosen_as: str | None = None
    other_levels: list[dict[str, Any]] | None = None
    curve: dict[str, list[Any]] | None = None
    net_similarity: float
    data_similarity: float
    upper_bound: float | None = None
    bound_scope: str | None = None
    fewest_possible: int | None = None
    iterations: int
    converged: bool
    stopped_by: str | None = None
    damping: float | None
    seconds: float
    resumed_from: int | None = None
    history: dict[str, Array]
    options: dict[str, Any]
    warnings: list[str]
    read_as: str | None = None
    exemplar_features: Features = None
    metric: Metric | None = None
    feature_names: list[str] | None = None
    scaling: list[list[float]] | None = None

    @property
    def points(self) -> int:
        """The number of points."""
        return len(self.labels)

    @property
    def clusters(self) -> int:
        """The number of clusters."""
        return len(self.exemplars)

    @property
    def cluster_numbers(self) -> Int64:
        """The number of the cluster of each of the `exemplars`.

        These are 0, 1, 2 and so on, but ``keep`` skips those of clusters that are gone.
        """
        return self.labels[self.exemplars]

    @property
    def sizes(self) -> Int64:
        """The points in the cluster of each of the `exemplars`, which counts among them."""
        return np.bincount(exemplar_index(self, self.labels))

    @property
    def is_exemplar(self) -> Bool:
        """Whether each point is an exemplar."""
        marked = np.zeros(self.points, bool)
        marked[self.exemplars] = True
        return marked

    @property
    def gap(self) -> float | None:
        """The distance from `net_similarity` up to `upper_bound`, as a share of the former.

        With ``n_clusters`` it is a share of `data_similarity`, which has no preference in it.
        """
        return _gap(vars(self))

    def summary(self) -> dict[str, Any]:
        """Give the figures of the run, ready for JSON.

        Returns
        -------
        dict
            The attributes that are single values, and `other_levels`. An infinite preference is
            left out, since JSON has no word for it.

        Examples
        --------
        >>> import sparseap
        >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
        >>> result.summary()["net_similarity"]
        -11.0
        """
        return summary_of(_figures_of(self))

    def to_arrow(self) -> Any:
        """Make a table with a row for each point.

        Returns
        -------
        pyarrow.Table
            The columns ``id``, ``exemplar``, ``cluster`` and ``similarity``. Max-sum adds
            ``margin``, and sum-product adds ``probability`` and ``confidence``. A network
            adds ``community``, weights add ``point_weight``, and a capacity adds ``load`` and
            ``capacity``.

        Examples
        --------
        >>> import sparseap
        >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
        >>> result.to_arrow()["exemplar"].to_pylist()
        [1, 1, 2]
        """
        return _rows(self, slice(None)).drop_columns("position")

    def to_pandas(self) -> Any:
        """Make a data frame with a row for each point.

        Returns
        -------
        pandas.DataFrame
            The columns of `to_arrow`.

        Examples
        --------
        >>> import sparseap
        >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
        >>> result.to_pandas()["cluster"].tolist()
        [0, 0, 1]
        """
        return self.to_arrow().to_pandas()

    def to_dask(self) -> Any:
        """Make a Dask frame with a row for each point.

        If the run wrote Parquet as an ``output`` that its workers share, tasks read that file. So
        the result can be joined to other frames on a cluster, and none of its rows passes through
        this process.

        Returns
        -------
        dask.dataframe.DataFrame
            The columns of `to_arrow`. A Parquet ``output`` may also have those of a table of
            points.

        Examples
        --------
        >>> import sparseap
        >>> similarities = [[0, -1, -9], [-2, 0, -9], [-9, -9, 0]]
        >>> result = sparseap.cluster(similarities, preference=-5, output="clusters.parquet")
        >>> result.to_dask()["cluster"].compute().tolist()
        [0, 0, 1]
        """
        return dask_frames().from_pandas(self.to_pandas(), chunksize=_PAGE_POINTS)

    @documented(OutputOptions)
    def save(self, path: PathLike, output_format: OutputFormat | None = None) -> None:
        """Write the table of `to_arrow` to a file.

        Only Parquet also keeps how the run went, so that `sparseap.load` can read it back.

        Parameters
        ----------
        path : str or path
            A file or URL that ends in .parquet, .csv or .tsv. It appears whole or not at all.

        Examples
        --------
        >>> import sparseap
        >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
        >>> result.save("clusters.csv")
        """
        form = check_output(file := locate(path), (), output_format)
        check_ids(form, lambda: self.ids, is_table=self.metric is not None)
        table = table_of(self)
        write_pages(file, table.pages, table.about, form)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(legacy.result_state(state))

    def __repr__(self) -> str:
        return (
            f"Result(points={self.points}, clusters={self.clusters}, "
            f"net_similarity={self.net_similarity:.10g}, converged={self.converged})"
        )

    def _repr_html_(self) -> str:
        from sparseap.reporting.html import for_notebook  # No run should wait for its imports.

        return for_notebook(self)


def dask_frames() -> Any:
    return library("dask.dataframe", "frames", "`to_dask` makes a Dask frame")


def collect(table: ResultTable) -> Result:
    pages = list(table.pages())
    if not pages:
        raise missing_exemplar(table.name)
    rows = pages[0] if len(pages) == 1 else pa.concat_tables(map(pa.table, pages))
    names = rows.keys() if isinstance(rows, dict) else rows.column_names
    columns = {"ids": "id", "labels": "cluster", "similarities": "similarity"} | _OPTIONAL
    fields = {field: rows[name] for field, name in columns.items() if name in names}
    if table.is_text:
        fields["ids"] = integers_if_exact(pa.chunked_array(fields["ids"]).combine_chunks())
    fields = {field: np.require(values, requirements="W") for field, values in fields.items()}

    labels = fields["labels"]
    exemplars = np.flatnonzero(is_exemplar(rows))
    fields["exemplars"] = exemplars = exemplars[np.argsort(labels[exemplars])]
    numbers = labels[exemplars]
    if not (
        len(numbers) and np.all(np.diff(numbers, prepend=-1) > 0) and np.isin(labels, numbers).all()
    ):
        raise missing_exemplar(table.name)

    if table.about:
        check_whole(table.name, len(labels), table.about["summary"]["points"])
        if np.all(fields["similarities"] == np.inf):  # A summary has no word for that preference.
            fields["preference"] = np.inf
    if table.about and "features" in names:
        fields["exemplar_features"] = from_column(rows["features"].take(exemplars)).copy()
    return Result(**figures_in(table.about) | fields)


def figures_in(about: dict[str, Any]) -> dict[str, Any]:
    """The fields of a result that its metadata has."""
    figures = _UNKNOWN_RUN
    if about:
        figures = figures | about["summary"] | {"history": history_of(about)}
        figures |= {name: about.get(name) for name in _BESIDE_SUMMARY}
        figures["feature_names"] = about.get("features")
    known = {field.name for field in dataclasses.fields(Result)} - BY_POINT
    return {name: value for name, value in figures.items() if name in known}


def table_of(result: Result | PathLike, encoding: str | None = None) -> ResultTable:
    """Of a result in memory, or in its file."""
    if not isinstance(result, Result):
        return open_result(result, encoding)

    def pages() -> Iterator[Any]:
        is_exemplar = result.is_exemplar
        for start in range(0, result.points, _PAGE_POINTS):
            page = _rows(result, rows := slice(start, start + _PAGE_POINTS))
            if result.exemplar_features is not None:
                index = exemplar_index(result, result.labels[rows][is_exemplar[rows]])
                features = to_column(result.exemplar_features[index], is_exemplar[rows])
                page = page.append_column("features", features)
            yield page

    has_unused_numbers = result.labels.max() >= result.clusters
    kind = result_format(
        result.metric, is_sparse(result.exemplar_features), has_unused_numbers, bool(result.scaling)
    )
    return ResultTable(pages, kind | metadata_of(_figures_of(result)))


def as_result(result: Result | PathLike, encoding: str | None = None) -> Result:
    """From text, it has no `options`, and its figures are None."""
    return result if isinstance(result, Result) else collect(open_result(result, encoding))


def as_exemplars(given: Any) -> Any:
    """A `Result` as the readers give its file. Anything else is left to them."""
    if not isinstance(given, Result):
        return given
    table = table_of(given)
    return from_result(table.pages(), "the earlier result", table.about)


def exemplar_index(result: Result, labels: Int64) -> Int64:
    """Where those clusters stand among the exemplars."""
    numbers = result.cluster_numbers
    return labels if numbers[-1] < len(numbers) else np.searchsorted(numbers, labels)


def exemplars_of(result: Result, labels: Int64) -> Int64:
    """The positions of the exemplars of those clusters."""
    return result.exemplars[exemplar_index(result, labels)]


def summary_of(figures: dict[str, Any]) -> dict[str, Any]:
    """`figures` has the attributes of a result. Those with a value for each point may be absent."""
    communities, weights = figures["communities"], figures["point_weights"]
    figures = figures | {
        "communities": None if communities is None else int(communities.max()) + 1,
        "total_weight": None if weights is None else math.fsum(weights),
    }
    summary = {name: figures[name] for name in _SUMMARY}
    summary = {k: v for k, v in summary.items() if v is not None or k not in _ONLY_SOME}
    if figures["preference"] is None or math.isinf(figures["preference"]):
        del summary["preference"]
    if (upper_bound := figures["upper_bound"]) is not None:
        summary |= {"upper_bound": upper_bound, "gap": _gap(figures)}
        summary["bound_scope"] = figures["bound_scope"]
    notes = {name: figures[name] for name in ("fewest_possible", "resumed_from", "read_as")}
    return summary | {name: note for name, note in notes.items() if note is not None}


def metadata_of(figures: dict[str, Any]) -> dict[str, Any]:
    """What a Parquet file keeps beside the table."""
    about = {"summary": summary_of(figures)}
    about |= {"options": figures["options"], "warnings": figures["warnings"]}
    if figures["metric"]:
        about |= {"metric": figures["metric"], "features": figures["feature_names"]}
    about |= {name: figures[name] for name in ("scaling", "curve") if figures.get(name)}
    history = {
        name: [value if math.isfinite(value) else None for value in values.tolist()]
        for name, values in figures["history"].items()
        if name != "iteration"
    }
    return about | {"history": history}


def _rows(result: Result, rows: slice) -> Any:
    position = exemplars_of(result, result.labels[rows])
    columns = {
        "id": to_arrow(result.ids[rows]),
        "exemplar": to_arrow(result.ids[position]),
        "cluster": result.labels[rows],
        "similarity": result.similarities[rows],
    }
    for field, name in _OPTIONAL.items():
        if (values := getattr(result, field)) is not None:
            columns[name] = pa.array(values[rows], from_pandas=True)
    return pa.table(columns | {"position": position})


def _figures_of(result: Result) -> dict[str, Any]:
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    return fields | {"points": result.points, "clusters": result.clusters}


def _gap(figures: dict[str, Any]) -> float | None:
    is_counted = figures["options"].get("n_clusters")
    size = figures["data_similarity" if is_counted else "net_similarity"]
    return gap(figures["net_similarity"], figures["upper_bound"], size)
