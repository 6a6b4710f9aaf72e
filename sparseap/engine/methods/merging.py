"""Merging clusters into a tree, the closest pair first.

Nodes are numbered as in SciPy: the clusters, and then each merge in turn. A node looks for its
partner only among older nodes. So a new node never changes what an old one is looking for, and
what it has found stays a lower bound even once that partner is gone.
"""

import heapq
import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from sparseap.arrays import Float64, Int64
from sparseap.engine.methods.affinities import Offers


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

    def __init__(self, forest: _Forest, offers: Offers, labels: Int64) -> None:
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


def merge(labels: Int64, exemplars: Int64, offers: Offers, links: Any) -> tuple[Float64, Int64]:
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
