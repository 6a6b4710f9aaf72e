"""What a sweep returns."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Bool, Float64, Int64
from sparseap.io.files import PathLike, locate
from sparseap.io.output import SWEEP, write_table

_LEVEL, _SPAN = 0.02, 1.25


class Curve(NamedTuple):
    """What a chart needs of a sweep, which a CSV file holds too."""

    preferences: Float64
    clusters: Int64
    converged: Bool
    plateau: Int64


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sweep:
    """Each array has an entry for each preference, from the highest down."""

    preferences: Float64
    clusters: Int64
    net_similarity: Float64
    data_similarity: Float64
    converged: Bool
    log_likelihood: Float64 | None = None
    """Of the held-out points, after cross-validation."""
    points: int
    preference_range: tuple[float, float]
    """Below the first, no exemplar pays for itself unless some point has no other. Above the
    second, every point is an exemplar."""
    shared: bool
    """If not, the points have preferences of their own, and these are added to them."""

    @property
    def plateau(self) -> Int64:
        """Numbers the plateaus from 1, and is 0 between them.

        On a plateau the runs converge, and the number of clusters holds to within 2% while the
        preference falls at least a quarter further below the top of its range. One cluster, or one
        for each point, is no plateau.
        """
        marks = np.zeros(len(self.clusters), np.int64)
        start = 0
        usable = self.converged & (self.clusters > 1) & (self.clusters < self.points)
        depth = self.preference_range[1] - self.preferences
        while start < len(marks):
            level = usable & (np.abs(self.clusters / self.clusters[start] - 1) <= _LEVEL)
            length = int(np.argmin([*level[start:], False]))
            if length > 1 and depth[start + length - 1] >= _SPAN * depth[start]:
                marks[start : start + length] = marks.max() + 1
                start += length - 1
            start += 1
        return marks

    @property
    def best(self) -> float | None:
        """The preference that cross-validation chose."""
        scores = self.log_likelihood
        return None if scores is None else float(self.preferences[scores.argmax()])

    def summary(self) -> dict[str, Any]:
        """Ready for JSON, with `runs`: an object for each preference."""
        runs = [
            {name: None if value == -math.inf else value for name, value in run.items()}
            for run in self.to_arrow().to_pylist()
        ]
        lowest, highest = self.preference_range
        summary = {
            "points": self.points,
            "shared": self.shared,
            "lowest": lowest,
            "highest": highest,
        }
        return summary | ({} if self.best is None else {"best": self.best}) | {"runs": runs}

    def save(self, path: PathLike) -> None:
        """Write a row for each preference to a .parquet, .csv or .tsv file."""
        summary = {name: value for name, value in self.summary().items() if name != "runs"}
        write_table(locate(path), self.to_arrow(), SWEEP, {"summary": summary})

    def to_arrow(self) -> Any:
        """A `pyarrow.Table` with a row for each preference."""
        names = "clusters", "net_similarity", "data_similarity", "converged", "plateau"
        columns = {"preference": self.preferences} | {name: getattr(self, name) for name in names}
        if self.log_likelihood is not None:
            columns["log_likelihood"] = self.log_likelihood
        return pa.table(columns)

    def to_pandas(self) -> Any:
        """The same as a `pandas.DataFrame`."""
        return self.to_arrow().to_pandas()

    def __repr__(self) -> str:
        return (
            f"Sweep(preferences={len(self.preferences)}, "
            f"clusters={self.clusters.max()} to {self.clusters.min()}, "
            f"plateaus={self.plateau.max()})"
        )
