"""The clusters of a result, merged into a tree."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparseap.api.loading import as_labelling
from sparseap.api.workspace import Workspace
from sparseap.arrays import Array, Float64, Int64, count
from sparseap.engine.methods.affinities import affinities
from sparseap.engine.methods.merging import merge
from sparseap.errors import InputError
from sparseap.io.ids import positions, to_arrow
from sparseap.io.readers import sources
from sparseap.io.runs.results import duplicates_of
from sparseap.labelling import Labelling, exemplar_index
from sparseap.options import Duplicates, EdgeListOptions, PathLike, ReadOptions, Resources, Weights
from sparseap.signatures import check_count, like, takes_two


class Cut(NamedTuple):
    """The clustering at one level of a tree. `Tree.cut` returns one.

    Attributes
    ----------
    labels : ndarray of int
        Each point's cluster, counted from 0.
    exemplars : ndarray of int
        The position of each cluster's exemplar, in rising order.
    """

    labels: Int64
    exemplars: Int64


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Tree:
    """The K clusters of a result, merged two at a time. `sparseap.tree` returns one.

    The functions of `scipy.cluster.hierarchy`, such as ``dendrogram``, take it as it is.

    Attributes
    ----------
    linkage : ndarray of shape (K - 1, 4)
        The merges, as from `scipy.cluster.hierarchy.linkage`.
    exemplars : ndarray of int
        The position of each node's exemplar: first of the K leaves, and then of each merge.
    labels : ndarray of int
        Each point's leaf, which is its cluster in the result unless that skips numbers.

    Examples
    --------
    >>> import numpy as np
    >>> import sparseap
    >>> x = np.array([0, 1, 2, 10, 11, 12, 40, 41, 42])
    >>> similarities = -np.subtract.outer(x, x) ** 2
    >>> result = sparseap.cluster(similarities, preference=-10)
    >>> merged = sparseap.tree(result, similarities)
    >>> merged.linkage[:, :2]
    array([[0., 1.],
           [2., 3.]])
    """

    linkage: Float64
    exemplars: Int64
    labels: Int64

    def cut(self, n_clusters: int) -> Cut:
        """Stop merging when a number of clusters is left.

        Parameters
        ----------
        n_clusters : int
            How many clusters to leave, from 1 to the number of leaves.

        Returns
        -------
        Cut
            A named pair: each point's cluster as ``labels``, and the position of each cluster's
            exemplar as ``exemplars``.

        Examples
        --------
        >>> import numpy as np
        >>> import sparseap
        >>> x = np.array([0, 1, 2, 10, 11, 12, 40, 41, 42])
        >>> similarities = -np.subtract.outer(x, x) ** 2
        >>> result = sparseap.cluster(similarities, preference=-10)
        >>> merged = sparseap.tree(result, similarities)
        >>> merged.cut(2)
        Cut(labels=array([0, 0, 0, 0, 0, 0, 1, 1, 1]), exemplars=array([2, 7]))
        """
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


class TreeOptions(EdgeListOptions, Resources):
    symmetric: bool | None = None
    """Each edge also holds in reverse. By default as when the result was made."""
    weights: Weights | None = None
    """What the input's numbers are, as for `cluster`. By default as when the result was made."""
    duplicates: Duplicates | None = like(EdgeListOptions)
    """Which similarity counts when a pair has several. By default as when the result was made."""


@takes_two(TreeOptions)
def tree(result: Labelling | PathLike, graph: Any, **given: Any) -> Tree:
    """Merge the clusters of a result, two at a time, into a tree.

    Each step merges the two clusters that one joint exemplar serves best, as ``aggExCluster`` does
    in R. Those for which the edges allow no joint exemplar follow, the most densely linked first.

    Parameters
    ----------
    result : Result, str or path
        A result, or the file that it was saved to.
    graph : str, path, list of paths, array-like, sparse matrix or data frame
        The graph that was clustered.

    Returns
    -------
    Tree
        The merges, which can be cut at any number of clusters or drawn as a dendrogram.

    Examples
    --------
    >>> import numpy as np
    >>> import sparseap
    >>> x = np.array([0, 1, 2, 10, 11, 12, 40, 41, 42])
    >>> similarities = -np.subtract.outer(x, x) ** 2
    >>> result = sparseap.cluster(similarities, preference=-10)
    >>> merged = sparseap.tree(result, similarities)
    >>> merged.cut(2).labels
    array([0, 0, 0, 0, 0, 0, 1, 1, 1])
    """
    options = TreeOptions(**given)
    found = as_labelling(result, options.encoding)
    used = {} if sources.store_at(graph) else getattr(found, "options", {})
    reading = options.only(
        ReadOptions,
        symmetric=used.get("symmetric", False) if options.symmetric is None else options.symmetric,
        weights=options.weights or used.get("weights", "similarity"),
        duplicates=options.duplicates or duplicates_of(used),
    )
    with Workspace(
        options.threads, options.client, options.workdir, options.memory_limit
    ) as workspace:
        opened = workspace.open(graph, reading)
        place = positions(to_arrow(opened.ids()), to_arrow(found.ids))
        if len(place) != found.points or place.min() < 0:
            raise InputError(
                f"the result was made from another graph: it has {found.points:,} points, and "
                f"{count(place >= 0):,} of this one's {len(place):,} are among them"
            )
        leaves = exemplar_index(found, found.labels)
        labels = leaves[place]
        offers, links = affinities(workspace.runtime, opened, labels)
    linkage, exemplars = merge(labels, np.argsort(place)[found.exemplars], offers, links)
    return Tree(linkage=linkage, exemplars=place[exemplars], labels=leaves)
