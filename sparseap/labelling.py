"""Points in clusters, apart from how they got there."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array, Bool, Float64, Int64
from sparseap.io.ids import to_arrow


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Labelling:
    """As much of a result as a CSV file holds. Arrays with an entry per point follow `ids`."""

    ids: Array
    """The input's own ids; for a matrix, 0 to N - 1."""
    labels: Int64
    """Each point's cluster, from 0."""
    exemplars: Int64
    """The position of each cluster's exemplar, in the order of their numbers."""
    similarities: Float64
    """Each point's similarity to its exemplar. An exemplar has its preference here."""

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

    def to_arrow(self) -> Any:
        """A `pyarrow.Table` with a row for each point."""
        ids = to_arrow(self.ids)
        columns = ids, ids.take(exemplars_of(self, self.labels)), self.labels, self.similarities
        return pa.table(list(columns), ["id", "exemplar", "cluster", "similarity"])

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


def exemplar_index(labelling: Labelling, labels: Int64) -> Int64:
    """Where those clusters stand among the exemplars."""
    numbers = labelling.cluster_numbers
    return labels if numbers[-1] < len(numbers) else np.searchsorted(numbers, labels)


def exemplars_of(labelling: Labelling, labels: Int64) -> Int64:
    """The positions of the exemplars of those clusters."""
    return labelling.exemplars[exemplar_index(labelling, labels)]
