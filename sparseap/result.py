"""What a run returns."""

import math
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from sparseap.arrays import Array, Float64
from sparseap.engine.refine.bound import gap
from sparseap.io.features import Features, is_sparse, to_column
from sparseap.io.files import locate
from sparseap.io.runs.output import check_ids, check_output, result_format, write_pages
from sparseap.io.runs.results import upgraded
from sparseap.labelling import Labelling, exemplars_of
from sparseap.options import Metric, OutputFormat, OutputOptions, PathLike
from sparseap.redaction import redacted_values
from sparseap.signatures import documented

CERTAINTY = {"margins": "margin", "probabilities": "probability", "confidences": "confidence"}
"""The fields that a result may lack, and their columns."""

_SUMMARY = (
    "points",
    "edges",
    "clusters",
    "preference",
    "net_similarity",
    "data_similarity",
    "iterations",
    "converged",
    "stopped_by",
    "damping",
    "seconds",
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Labelling):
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
        infinite if there is none, and NaN for an exemplar.
    probabilities : ndarray of float or None
        From sum-product: the probability that each point is an exemplar.
    confidences : ndarray of float or None
        From sum-product: the probability that each point has the exemplar that it was given. It is
        NaN where no messages passed between the two.
    edges : int
        The edges of the graph, without those from a point to itself.
    preference : float or None
        The preference, if all points share one.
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
        pairs out. After ``keep`` it goes on ", with the kept exemplars".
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

    Examples
    --------
    >>> import sparseap
    >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
    >>> result.labels, result.ids[result.exemplars], result.sizes
    (array([0, 0, 1]), array([1, 2]), array([2, 1]))
    """

    margins: Float64 | None = None
    probabilities: Float64 | None = None
    confidences: Float64 | None = None
    edges: int
    preference: float | None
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
            The attributes that are single values. An infinite preference is left out, since JSON
            has no word for it.

        Examples
        --------
        >>> import sparseap
        >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
        >>> result.summary()["net_similarity"]
        -11.0
        """
        return summary_of(figures_of(self))

    def to_arrow(self) -> Any:
        """Make a table with a row for each point.

        Returns
        -------
        pyarrow.Table
            The columns ``id``, ``exemplar``, ``cluster`` and ``similarity``. Max-sum adds
            ``margin``, and sum-product adds ``probability`` and ``confidence``.

        Examples
        --------
        >>> import sparseap
        >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
        >>> result.to_arrow()["exemplar"].to_pylist()
        [1, 1, 2]
        """
        table = super().to_arrow()
        for field, name in CERTAINTY.items():
            if (values := getattr(self, field)) is not None:
                table = table.append_column(name, pa.array(values, from_pandas=True))
        return table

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
        table = table_of(self)
        about = metadata_of(figures_of(self))
        has_unused_numbers = self.labels.max() >= self.clusters
        kind = result_format(is_sparse(self.exemplar_features), has_unused_numbers)
        form = check_output(file := locate(path), (), output_format)
        check_ids(form, lambda: self.ids, is_table=self.metric is not None)
        write_pages(file, lambda: [table], kind, about, output_format)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles lack some attributes."""
        figures = upgraded(state | {"points": len(state["labels"])}, state["options"])
        del figures["points"]
        figures["options"] = redacted_values(state["options"])
        vars(self).update({"bound_scope": None, "fewest_possible": None} | figures)

    def __repr__(self) -> str:
        return (
            f"Result(points={self.points}, clusters={self.clusters}, "
            f"net_similarity={self.net_similarity:.10g}, converged={self.converged})"
        )

    def _repr_html_(self) -> str:
        from sparseap.reporting.html import for_notebook  # No run should wait for its imports.

        return for_notebook(self)


def figures_of(result: Result) -> dict[str, Any]:
    return vars(result) | {"points": result.points, "clusters": result.clusters}


def table_of(result: Result) -> Any:
    """With the columns that only some formats keep."""
    table = result.to_arrow()
    if result.exemplar_features is not None:
        in_row_order = result.exemplar_features[result.exemplars.argsort()]
        table = table.append_column("features", to_column(in_row_order, result.is_exemplar))
    return table.append_column("position", pa.array(exemplars_of(result, result.labels)))


def summary_of(figures: dict[str, Any]) -> dict[str, Any]:
    """`figures` has the attributes of a result. Those with a value for each point may be absent."""
    summary = {name: figures[name] for name in _SUMMARY}
    if figures["preference"] is None or math.isinf(figures["preference"]):
        del summary["preference"]
    if (upper_bound := figures["upper_bound"]) is not None:
        summary |= {"upper_bound": upper_bound, "gap": _gap(figures)}
        summary["bound_scope"] = figures["bound_scope"]
    notes = {name: figures[name] for name in ("fewest_possible", "resumed_from", "read_as")}
    return summary | {name: note for name, note in notes.items() if note is not None}


def _gap(figures: dict[str, Any]) -> float | None:
    is_counted = figures["options"].get("n_clusters")
    size = figures["data_similarity" if is_counted else "net_similarity"]
    return gap(figures["net_similarity"], figures["upper_bound"], size)


def metadata_of(figures: dict[str, Any]) -> dict[str, Any]:
    """What a Parquet file keeps beside the table."""
    about = {"summary": summary_of(figures)}
    about |= {"options": figures["options"], "warnings": figures["warnings"]}
    if figures["metric"]:
        about |= {"metric": figures["metric"], "features": figures["feature_names"]}
    history = {
        name: [value if math.isfinite(value) else None for value in values.tolist()]
        for name, values in figures["history"].items()
        if name != "iteration"
    }
    return about | {"history": history}
