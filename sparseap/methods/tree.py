"""The clusters of a result, merged into a tree."""

import heapq
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse

from sparseap import legacy
from sparseap.arrays import Array, Float64, Int32, Int64, count
from sparseap.errors import InputError
from sparseap.ingest.inputs import find_store, open_graph, starting_over
from sparseap.io.graph import Graph, count_chunks
from sparseap.io.ids import positions, to_arrow
from sparseap.kernels.rows import Rows
from sparseap.options import Duplicates, EdgeListOptions, PathLike, ReadOptions, Resources, Weights
from sparseap.result import Result, as_result, exemplar_index
from sparseap.runtime.context import Context
from sparseap.runtime.host import Runtime
from sparseap.runtime.sizing import load_blocks
from sparseap.signatures import check_count, like, public, takes_two


@public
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


@public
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
@starting_over
def tree(result: Result | PathLike, graph: Any, **given: Any) -> Tree:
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
    found = as_result(result, options.encoding)
    with Context(options) as context:
        used = {} if find_store(context, graph) else found.options
        reading = options.only(
            ReadOptions,
            symmetric=used.get("symmetric") if options.symmetric is None else options.symmetric,
            weights=options.weights or used.get("weights"),
            duplicates=options.duplicates or legacy.duplicates_of(used),
        )
        opened = open_graph(context, graph, reading).graph
        place = positions(to_arrow(opened.ids()), to_arrow(found.ids))
        if len(place) != found.points or place.min() < 0:
            raise InputError(
                f"the result was made from another graph: it has {found.points:,} points, and "
                f"{count(place >= 0):,} of this one's {len(place):,} are among them"
            )
        leaves = exemplar_index(found, found.labels)
        labels = leaves[place]
        offers, links = affinities(context.runtime, opened, labels)
    linkage, exemplars = merge(labels, np.argsort(place)[found.exemplars], offers, links)
    return Tree(linkage=linkage, exemplars=place[exemplars], labels=leaves)


class CandidateCosts(NamedTuple):
    """The candidates that could serve a whole cluster, as all its other points have an edge to
    them. They are sorted by cluster, and then by candidate.
    """

    cluster: Int64
    candidate: Int64
    distance: Float64
    """Summed over the cluster's points: how far each edge lies below a point's similarity to
    itself, which is taken to be 0, or the highest of the graph if that is more."""


def affinities(runtime: Runtime, graph: Graph, labels: Int64) -> tuple[CandidateCosts, Any]:
    """The offers, and a sparse matrix of the edges between each two clusters, either way round."""
    # Sums of floats depend on how they are cut, so the blocks do not follow the machine.
    blocks = load_blocks(runtime, graph, count_chunks(graph.n_points, graph.n_edges), False)
    sizes = np.bincount(labels)
    own = max(0.0, *blocks.collect(np.max, blocks.best))
    columns = blocks.scatter_columns(labels), blocks.ranks
    offers, links = zip(*blocks.collect(_block_affinities, blocks.rows, *columns, own), strict=True)
    sums = _joined(offers, (len(sizes), graph.n_points)).tocoo()
    whole = sums.data.real == sizes[sums.row]
    cluster, candidate = (each[whole].astype(np.int64) for each in sums.coords)
    edges = _joined(links, (len(sizes), len(sizes)))
    return CandidateCosts(cluster, candidate, sums.data.imag[whole]), (edges + edges.T).tocsr()


def _block_affinities(rows: Rows, label: Int64, rank: Int32, own: float) -> tuple[Any, Any]:
    """A block's share of both, as values, rows and columns.

    One product gives counts as its real part and distances as its imaginary part.
    """
    n = len(rows.indptr) - 1
    shape = (len(rows.indptr) - 1, len(label))
    entries = 1 + 1j * (own - rows.values.astype(float)), rows.columns, rows.indptr
    edges = scipy.sparse.csr_array(entries, shape) + scipy.sparse.eye_array(*shape)
    clusters, local, present = np.unique(label[:n], return_inverse=True, return_counts=True)
    sums = (scipy.sparse.csr_array((np.ones(n), (local, np.arange(n)))) @ edges).tocoo()
    whole = sums.data.real == present[sums.row]
    links = scipy.sparse.csr_array((sums.data.real, (sums.row, label[sums.col]))).tocoo()
    return (
        (sums.data[whole], clusters[sums.row[whole]], rank[sums.col[whole]]),
        (links.data, clusters[links.row], links.col),
    )


def _joined(shares: Any, shape: tuple[int, int]) -> Any:
    values, rows, columns = map(np.concatenate, zip(*shares, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns)), shape)


# Merging clusters into a tree, the closest pair first.
#
# Nodes are numbered as in SciPy: the clusters, and then each merge in turn. A node looks for its
# partner only among older nodes. So a new node never changes what an old one is looking for, and
# what it has found stays a lower bound even once that partner is gone.


class _Match(NamedTuple):
    cost: float
    older: int
    newer: int
    exemplar: int


class _Forest:
    def __init__(self, sizes: Int64, exemplars: Int64) -> None:
        n = len(sizes)
        self.size = np.append(sizes, np.zeros(n - 1, np.int64))
        self.exemplar: list[int] = exemplars.tolist()
        self.leaves = {node: [node] for node in range(n)}
        """The clusters under each root."""
        self.merges: list[tuple[int, int, float, int]] = []
        self._group = np.arange(n)
        self._root = np.arange(n)

    def root(self, clusters: Int64) -> Int64:
        return self._root[self._group[clusters]]

    def join(self, a: int, b: int, height: float, exemplar: int) -> int:
        node = len(self.exemplar)
        few, many = sorted((self.leaves.pop(a), self.leaves.pop(b)), key=len)
        self._group[few] = self._group[many[0]]
        self._root[self._group[many[0]]] = node
        many += few
        self.leaves[node] = many
        self.size[node] = self.size[a] + self.size[b]
        self.exemplar.append(exemplar)
        # Heights rise strictly, so that a cut can give any number of clusters.
        lowest = math.nextafter(self.merges[-1][2], math.inf) if self.merges else 0.0
        self.merges.append((a, b, max(height, lowest), len(many)))
        return node

    def heir(self, a: int, b: int) -> int:
        """The exemplar of the larger."""
        return self.exemplar[a if self.size[a] >= self.size[b] else b]


class _Linkage(Protocol):
    def match(self, node: int) -> _Match | None:
        """The best merge of a root with an older one."""

    def join(self, a: int, b: int, node: int) -> None: ...


class _ByExemplar:
    """The rule of Bodenhofer et al. (2011), for pairs with a point that could serve all the others.

    The joint exemplar is the one with the least total distance. The cost is its mean distance from
    each of the two clusters, averaged.
    """

    def __init__(self, forest: _Forest, offers: CandidateCosts, labels: Int64) -> None:
        self._forest = forest
        self._offers = offers
        self._distance = offers.distance.copy()
        self._home = labels[offers.candidate]
        self._inner = np.full(len(labels), np.nan)
        """Each point's offer to its own node."""
        self._open = np.ones(len(self._distance), bool)
        self._made = _grouped(offers.cluster, len(forest.leaves))
        self._hosted = _grouped(self._home, len(forest.leaves))
        """For each root, the offers to it, and those that its points make."""
        inner = offers.cluster == self._home
        self._inner[offers.candidate[inner]] = offers.distance[inner]

    def match(self, node: int) -> _Match | None:
        forest = self._forest
        offers = self._offers
        made = self._made[node]
        hosted = self._hosted[node]
        useful = self._open[hosted] & ~np.isnan(self._inner[offers.candidate[hosted]])
        self._hosted[node] = hosted = hosted[useful]
        both = np.concatenate([made, hosted])
        other = forest.root(np.concatenate([self._home[made], offers.cluster[hosted]]))
        candidate = offers.candidate[both]
        away = self._distance[both]
        at_home = self._inner[candidate]
        usable = np.flatnonzero((other < node) & ~np.isnan(at_home))
        if not len(usable):
            return None
        order = usable[np.lexsort((candidate[usable], (away + at_home)[usable], other[usable]))]
        joint = order[np.diff(other[order], prepend=-1) != 0]
        mine = np.where(joint < len(made), away[joint], at_home[joint])
        theirs = np.where(joint < len(made), at_home[joint], away[joint])
        costs = (mine / forest.size[node] + theirs / forest.size[other[joint]]) / 2
        best = joint[costs.argmin()]
        return _Match(float(costs.min()), int(other[best]), node, int(candidate[best]))

    def join(self, a: int, b: int, node: int) -> None:
        """An offer to both lives on as the one to `a`."""
        candidate = self._offers.candidate
        ours = self._made.pop(a)
        theirs = self._made.pop(b)
        _, i, j = np.intersect1d(candidate[ours], candidate[theirs], True, return_indices=True)
        self._made[node] = kept = ours[i]
        self._distance[kept] += self._distance[theirs[j]]
        self._open[ours] = False
        self._open[theirs] = False
        self._open[kept] = True
        self._hosted[node] = hosted = np.concatenate([self._hosted.pop(a), self._hosted.pop(b)])
        self._inner[candidate[hosted]] = np.nan
        inner = kept[self._forest.root(self._home[kept]) == node]
        self._inner[candidate[inner]] = self._distance[inner]


class _ByLinks:
    """Average linkage on the edges alone: by the share of the pairs of points that have one.

    Costs run from `low` for all the pairs towards twice that for none.
    """

    def __init__(self, forest: _Forest, links: Any, low: float) -> None:
        self._forest = forest
        self._low = low
        self._span = math.log(2.0 * float(forest.size[[*forest.leaves]].sum()) ** 2)
        rows = zip(
            *(np.split(x, links.indptr[1:-1]) for x in (links.indices, links.data)), strict=True
        )
        self._links: dict[int, tuple[Int64, Float64]] = dict(enumerate(rows))
        """For each root, a cluster of each neighbour and the number of edges."""
        for node, (a, b, _, _) in enumerate(forest.merges, links.shape[0]):
            self.join(a, b, node)

    def match(self, node: int) -> _Match | None:
        forest = self._forest
        (clusters, edges) = self._links[node]
        other = forest.root(clusters)
        if not np.any(older := other < node):
            return None
        roots, which = np.unique(other[older], return_inverse=True)
        shares = np.bincount(which, edges[older]) / forest.size[roots] / (2 * forest.size[node])
        cost = self._low * (1 - math.log(shares.max()) / self._span)
        best = int(roots[shares.argmax()])
        return _Match(cost, best, node, forest.heir(best, node))

    def join(self, a: int, b: int, node: int) -> None:
        ours = self._links.pop(a)
        theirs = self._links.pop(b)
        clusters = np.append(ours[0], theirs[0])
        edges = np.append(ours[1], theirs[1])
        roots = self._forest.root(clusters)
        _, first, which = np.unique(roots, return_index=True, return_inverse=True)
        self._links[node] = clusters[first], np.bincount(which, edges).astype(float)


def merge(
    labels: Int64, exemplars: Int64, offers: CandidateCosts, links: Any
) -> tuple[Float64, Int64]:
    """SciPy's linkage matrix, and the exemplar of every node."""
    forest = _Forest(np.bincount(labels), exemplars)
    _agglomerate(forest, _ByExemplar(forest, offers, labels))
    low = forest.merges[-1][2] if forest.merges and forest.merges[-1][2] > 1e-300 else 1.0
    _agglomerate(forest, _ByLinks(forest, links, low))
    # What is left shares no edge. The smallest go first, so the largest are the first to part.
    islands = sorted((forest.size[node], node) for node in forest.leaves)
    whole = islands[0][1]
    for _, node in islands[1:]:
        whole = forest.join(min(whole, node), max(whole, node), 2 * low, forest.heir(whole, node))
    return np.array(forest.merges, float).reshape(-1, 4), np.array(forest.exemplar)


def _agglomerate(forest: _Forest, rule: _Linkage) -> None:
    queue = sorted(filter(None, map(rule.match, forest.leaves)))
    while queue:
        cost, older, node, exemplar = heapq.heappop(queue)
        if node not in forest.leaves:
            continue
        if older in forest.leaves:
            newer = node
            node = forest.join(older, node, cost, exemplar)
            rule.join(older, newer, node)
        if match := rule.match(node):
            heapq.heappush(queue, match)


def _grouped(groups: Int64, n_groups: int) -> dict[int, Int64]:
    """The places of each group, rising."""
    ends = np.cumsum(np.bincount(groups, minlength=n_groups))
    return dict(enumerate(np.split(np.argsort(groups, kind="stable"), ends[:-1])))
