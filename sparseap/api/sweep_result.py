"""What a sweep returns."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Bool, Float64, Int64
from sparseap.io.files import locate
from sparseap.io.runs.output import SWEEP, write_table
from sparseap.options import PathLike

_LEVEL, _SPAN = 0.02, 1.25


class SweepCurve(NamedTuple):
    """What a chart needs of a sweep, which a CSV file holds too."""

    preferences: Float64
    clusters: Int64
    converged: Bool
    plateau: Int64


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sweep:
    """The clusterings of one graph at many preferences. `sparseap.sweep` returns one.

    Each array has an entry for each preference, from the highest down.

    Attributes
    ----------
    preferences : ndarray of float
        The preferences that were tried.
    clusters : ndarray of int
        The number of clusters.
    net_similarity : ndarray of float
        The similarities of the points to their exemplars plus the exemplars' preferences.
    data_similarity : ndarray of float
        That sum without the preferences.
    converged : ndarray of bool
        Whether the exemplars became stable.
    log_likelihood : ndarray of float or None
        After `sparseap.cross_validate`: how well the clusters predict points that were held out.
    points : int
        The number of points in the graph.
    preference_range : tuple of float
        Below the first, no exemplar pays for itself unless some point has no other. Above the
        second, every point is an exemplar.
    shared : bool
        Whether all points had the preference that was tried. If not, they have preferences of
        their own, and `preferences` were added to those.

    Examples
    --------
    >>> import numpy as np
    >>> import sparseap
    >>> x = np.array([0, 1, 2, 10, 11, 12])
    >>> similarities = -np.subtract.outer(x, x) ** 2
    >>> found = sparseap.sweep(similarities, preferences=[-10, -100, -1000])
    >>> found.clusters, found.plateau
    (array([2, 2, 1]), array([1, 1, 0]))
    """

    preferences: Float64
    clusters: Int64
    net_similarity: Float64
    data_similarity: Float64
    converged: Bool
    log_likelihood: Float64 | None = None
    points: int
    preference_range: tuple[float, float]
    shared: bool

    @property
    def plateau(self) -> Int64:
        """The plateau that each preference lies on, counted from 1, or else 0.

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
        """The preference that cross-validation chose, if there was any."""
        scores = self.log_likelihood
        return None if scores is None else float(self.preferences[scores.argmax()])

    def summary(self) -> dict[str, Any]:
        """Give the figures of the sweep, ready for JSON.

        Returns
        -------
        dict
            It has ``points``, ``shared``, the ``lowest`` and ``highest`` of `preference_range`,
            perhaps ``best``, and under ``runs`` a dict for each preference.

        Examples
        --------
        >>> import sparseap
        >>> found = sparseap.sweep([[0, -1], [-2, 0]], preferences=[-0.5, -10])
        >>> [run["clusters"] for run in found.summary()["runs"]]
        [2, 1]
        """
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
        """Write the table of `to_arrow` to a file. `sparseap.load` reads Parquet back.

        Parameters
        ----------
        path : str or path
            A file or URL that ends in .parquet, .csv or .tsv. It appears whole or not at all.

        Examples
        --------
        >>> import sparseap
        >>> found = sparseap.sweep([[0, -1], [-2, 0]], preferences=[-0.5, -10])
        >>> found.save("sweep.csv")
        """
        summary = {name: value for name, value in self.summary().items() if name != "runs"}
        write_table(locate(path), self.to_arrow(), SWEEP, {"summary": summary})

    def to_arrow(self) -> Any:
        """Make a table with a row for each preference.

        Returns
        -------
        pyarrow.Table
            The columns ``preference``, ``clusters``, ``net_similarity``, ``data_similarity``,
            ``converged``, ``plateau`` and, after cross-validation, ``log_likelihood``.

        Examples
        --------
        >>> import sparseap
        >>> found = sparseap.sweep([[0, -1], [-2, 0]], preferences=[-0.5, -10])
        >>> found.to_arrow()["clusters"].to_pylist()
        [2, 1]
        """
        names = "clusters", "net_similarity", "data_similarity", "converged", "plateau"
        columns = {"preference": self.preferences} | {name: getattr(self, name) for name in names}
        if self.log_likelihood is not None:
            columns["log_likelihood"] = self.log_likelihood
        return pa.table(columns)

    def to_pandas(self) -> Any:
        """Make a data frame with a row for each preference.

        Returns
        -------
        pandas.DataFrame
            The columns of `to_arrow`.

        Examples
        --------
        >>> import sparseap
        >>> found = sparseap.sweep([[0, -1], [-2, 0]], preferences=[-0.5, -10])
        >>> found.to_pandas()["clusters"].tolist()
        [2, 1]
        """
        return self.to_arrow().to_pandas()

    def __repr__(self) -> str:
        return (
            f"Sweep(preferences={len(self.preferences)}, "
            f"clusters={self.clusters.max()} to {self.clusters.min()}, "
            f"plateaus={self.plateau.max()})"
        )
