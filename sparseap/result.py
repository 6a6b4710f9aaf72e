"""What a run returns."""

import math
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from sparseap.arrays import Array, Float64, Floats
from sparseap.engine.refine.bound import gap
from sparseap.io.features import to_lists
from sparseap.io.files import PathLike, locate
from sparseap.io.output import RESULT, write_table
from sparseap.labelling import Labelling
from sparseap.options import Metric, OutputFormat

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
    "damping",
    "seconds",
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Labelling):
    """A clustering, and how the run went. Arrays with an entry per point follow `ids`."""

    margins: Float64 | None = None
    """From max-sum: how far that lies above the similarity to the next best exemplar. It is
    infinite if there is none, and NaN for an exemplar."""
    probabilities: Float64 | None = None
    """From sum-product: that each point is an exemplar."""
    confidences: Float64 | None = None
    """From sum-product: the probability that each point has the exemplar that it was given."""
    edges: int
    """Stored edges, without the diagonal."""
    preference: float | None
    """The preference, if all points share one."""
    net_similarity: float
    """The sum of `similarities`, leaving out preferences of plus infinity."""
    data_similarity: float
    """That sum over the points that are not exemplars."""
    upper_bound: float | None = None
    """If it was asked for: no clustering (of this size, with `n_clusters`) has a higher net
    similarity."""
    iterations: int
    """Of message passing; with `n_clusters`, of the run that came closest."""
    converged: bool
    damping: float | None
    """In the last iteration, if there was one."""
    seconds: float
    resumed_from: int | None = None
    """The iteration of the checkpoint that an earlier run had left."""
    history: dict[str, Array]
    """Per iteration: `iteration`, `clusters`, `changes` (points that became exemplars or ceased
    to be), `damping` and, with `record_similarity`, `net_similarity`."""
    options: dict[str, Any]
    """The arguments that bear on the clustering. None stands for the default."""
    warnings: list[str]
    """Those that the run gave, apart from that it did not converge."""
    read_as: str | None = None
    """How the input was read, unless it was a store or a matrix in memory."""
    exemplar_features: Floats | None = None
    """A row for each cluster, if the graph was made from points."""
    metric: Metric | None = None
    feature_names: list[str] | None = None

    @property
    def gap(self) -> float | None:
        """From `net_similarity` to `upper_bound`, as a fraction of the former's size."""
        return gap(self.net_similarity, self.upper_bound)

    def summary(self) -> dict[str, Any]:
        """The run's figures, ready for JSON, which has no word for an infinite preference."""
        summary = {name: getattr(self, name) for name in _SUMMARY}
        if self.preference is None or math.isinf(self.preference):
            del summary["preference"]
        if self.upper_bound is not None:
            summary |= {"upper_bound": self.upper_bound, "gap": self.gap}
        notes = {name: getattr(self, name) for name in ("resumed_from", "read_as")}
        return summary | {name: note for name, note in notes.items() if note is not None}

    def to_arrow(self) -> Any:
        """A `pyarrow.Table` with each point's `id`, `exemplar`, `cluster` and more."""
        table = super().to_arrow()
        for field, name in CERTAINTY.items():
            if (values := getattr(self, field)) is not None:
                table = table.append_column(name, pa.array(values, from_pandas=True))
        return table

    def save(self, path: PathLike, output_format: OutputFormat | None = None) -> None:
        """Write that table to a .parquet, .csv or .tsv file. Parquet keeps all, for `load`.

        `output_format` takes the place of the ending, and also offers "idx" (Frey's) and "mcl".
        """
        history = {
            name: [value if math.isfinite(value) else None for value in values.tolist()]
            for name, values in self.history.items()
            if name != "iteration"
        }
        about: dict[str, Any] = {"summary": self.summary()}
        about |= {"options": self.options, "warnings": self.warnings}
        table = self.to_arrow()
        if self.exemplar_features is not None:
            features = to_lists(self.exemplar_features, self.is_exemplar)
            table = table.append_column("features", features)
            about |= {"metric": self.metric, "features": self.feature_names}
        write_table(locate(path), table, RESULT, about | {"history": history}, output_format)

    def __repr__(self) -> str:
        return (
            f"Result(points={self.points}, clusters={self.clusters}, "
            f"net_similarity={self.net_similarity:.10g}, converged={self.converged})"
        )

    def _repr_html_(self) -> str:
        from sparseap.reporting.html import for_notebook  # No run should wait for its imports.

        return for_notebook(self)
