"""What `assign` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array, Float64, Int64, count
from sparseap.io.files import locate
from sparseap.io.ids import to_arrow
from sparseap.io.runs.kept_columns import with_columns
from sparseap.io.runs.output import ASSIGNMENT, check_output, write_table
from sparseap.options import PathLike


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
        """Older pickles lack some attributes."""
        added = {"cluster_numbers": np.arange(len(state["exemplar_ids"])), "columns": None}
        vars(self).update(added | state)

    def __repr__(self) -> str:
        return f"Assignment(points={len(self.ids)}, unassigned={count(self.labels < 0)})"
