"""The clusters of a result, merged into a tree."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparseap.api.loading import as_labelling
from sparseap.api.workspace import Workspace
from sparseap.arrays import Array, Float64, Int64, count
from sparseap.engine.methods.affinities import affinities
from sparseap.engine.methods.merging import merge
from sparseap.engine.recovery import persevere
from sparseap.errors import InputError
from sparseap.io.files import PathLike
from sparseap.io.ids import positions, to_arrow
from sparseap.io.readers import sources
from sparseap.labelling import Labelling
from sparseap.options import ReadOptions, check_count


class Cut(NamedTuple):
    labels: Int64
    """Each point's cluster, from 0."""
    exemplars: Int64
    """The position of each cluster's exemplar, rising."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Tree:
    """Its leaves are the K clusters of a result. SciPy's functions take it as it is."""

    linkage: Float64
    """(K - 1, 4) as from `scipy.cluster.hierarchy.linkage`."""
    exemplars: Int64
    """The position of each node's exemplar: of the leaves, and then of each merge."""
    labels: Int64
    """Each point's leaf."""

    def cut(self, n_clusters: int) -> Cut:
        """The clustering that is left when all but the last `n_clusters` - 1 merges are made."""
        leaves = len(self.linkage) + 1
        check_count("n_clusters", n_clusters, 1, leaves)
        exemplar = self.exemplars.copy()
        for step in reversed(range(leaves - n_clusters)):
            exemplar[self.linkage[step, :2].astype(int)] = exemplar[leaves + step]
        exemplars, cluster = np.unique(exemplar[:leaves], return_inverse=True)
        return Cut(cluster[self.labels], exemplars)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.linkage, dtype, copy=copy)

    def __repr__(self) -> str:
        return f"Tree(points={len(self.labels)}, leaves={len(self.linkage) + 1})"


def tree(
    result: Labelling | PathLike,
    graph: Any,
    *,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    memory_limit: int | str | None = None,
    **reading: Any,
) -> Tree:
    """Merge the clusters of a result into a tree, as R's `aggExCluster` does.

    Each step merges the two clusters that a joint exemplar serves best. Those for which the edges
    allow none follow, the most densely linked first.

    Args:
        result: A result, or the file that it was saved to.
        graph: The one that was clustered. The other arguments are those of `cluster`; `symmetric`,
            `weights` and `duplicates` are by default those of the result.

    Example:
        >>> import sparseap
        >>> x = np.array([0, 1, 2, 10, 11, 12, 40, 41, 42])
        >>> graph = -np.subtract.outer(x, x) ** 2
        >>> tree(sparseap.cluster(graph, preference=-10), graph).cut(2)
        Cut(labels=array([0, 0, 0, 0, 0, 0, 1, 1, 1]), exemplars=array([2, 7]))
    """
    found = as_labelling(result, reading.get("encoding"))
    used = {} if sources.store_at(graph) else getattr(found, "options", {})
    options = ReadOptions(**{k: v for k, v in used.items() if k in vars(ReadOptions())} | reading)
    with Workspace(threads, client, workdir, memory_limit) as workspace:
        opened = workspace.open(graph, options)
        run = workspace.runtime
        place = positions(to_arrow(opened.ids()), to_arrow(found.ids))
        if len(place) != found.points or place.min() < 0:
            raise InputError(
                f"the result was made from another graph: it has {found.points:,} points, and "
                f"{count(place >= 0):,} of this one's {len(place):,} are among them"
            )
        labels = found.labels[place]
        offers, links = persevere(run, None, lambda: affinities(run, opened, labels))
    linkage, exemplars = merge(labels, np.argsort(place)[found.exemplars], offers, links)
    return Tree(linkage=linkage, exemplars=place[exemplars], labels=found.labels)
