"""What a run returns."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array, Float64, Floats, Int64
from sparseap.engine.bound import gap
from sparseap.io.features import to_lists
from sparseap.io.files import PathLike, locate
from sparseap.io.ids import to_arrow
from sparseap.io.output import RESULT, write_table
from sparseap.options import Metric, OutputFormat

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
class Result:
    """A clustering. Arrays with an entry per point follow the order of `ids`."""

    ids: Array
    """The input's own ids; for a matrix, 0 to N - 1."""
    labels: Int64
    """Each point's cluster, from 0."""
    exemplars: Int64
    """The position of each cluster's exemplar, rising."""
    similarities: Float64
    """Each point's similarity to its exemplar. An exemplar has its preference here."""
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
    to be) and `damping`."""
    read_as: str | None = None
    """How the input was read, unless it was a store or a matrix in memory."""
    exemplar_features: Floats | None = None
    """A row for each cluster, if the graph was made from points."""
    metric: Metric | None = None
    feature_names: list[str] | None = None

    @property
    def points(self) -> int:
        return len(self.labels)

    @property
    def clusters(self) -> int:
        return len(self.exemplars)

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

    def save(self, path: PathLike, output_format: OutputFormat | None = None) -> None:
        """Write each point's `id`, `exemplar`, `cluster` and more to a .parquet, .csv or .tsv file.

        `output_format` takes the place of the ending, and also offers "idx" (Frey's) and "mcl".
        """
        ids = to_arrow(self.ids)
        columns = {
            "id": ids,
            "exemplar": ids.take(self.exemplars[self.labels]),
            "cluster": self.labels,
            "similarity": self.similarities,
        }
        sure = {
            "margin": self.margins,
            "probability": self.probabilities,
            "confidence": self.confidences,
        }
        columns |= {k: pa.array(v, from_pandas=True) for k, v in sure.items() if v is not None}
        about: dict[str, Any] = {"summary": self.summary()}
        if self.exemplar_features is not None:
            is_exemplar = self.exemplars[self.labels] == np.arange(self.points)
            columns["features"] = to_lists(self.exemplar_features, is_exemplar)
            about |= {"metric": self.metric, "features": self.feature_names}
        write_table(locate(path), pa.table(columns), RESULT, about, output_format)

    def __repr__(self) -> str:
        return (
            f"Result(points={self.points}, clusters={self.clusters}, "
            f"net_similarity={self.net_similarity:.10g}, converged={self.converged})"
        )
