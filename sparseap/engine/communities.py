"""The communities of a network: its clusters, merged for as long as the modularity rises.

This is the Louvain method (Blondel et al. 2008), started from the clusters. A point's best edge
weighs 1, its second 1/2 and so on, so that small dense networks keep their structure too.
"""

import itertools
from typing import Any

import numpy as np
import scipy.sparse

from sparseap.arrays import Int64
from sparseap.engine.labels import Labels
from sparseap.engine.solution import Run, Solution
from sparseap.kernels.rows import Rows, some_rows
from sparseap.kernels.walks import move_nodes
from sparseap.progress import report
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import View

_BEST = 1 << 16
"""Weights are whole numbers, which add up alike in any order."""

_ROWS = 1 << 15
"""So many are summed at a time, which bounds the working space."""


def merge_clusters(solution: Solution, run: Run) -> Solution:
    report("Merging the clusters into communities")
    return solution._replace(communities=_communities(solution.labels))


@stage
def _communities(labels: Labels) -> Int64:
    """For each exemplar, in the graph's order."""
    blocks = labels.blocks
    ranks = blocks.concatenate(np.compress, labels.exemplars, blocks.own_ranks)
    rising = np.sort(ranks)
    cluster = blocks.spread(View(np.searchsorted, rising, labels.exemplar_ranks))
    links = blocks.sum(_links, blocks.unweighted_rows, cluster, len(ranks))
    return louvain(links + links.T)[np.searchsorted(rising, ranks)]


def _links(rows: Rows, cluster: Int64, n_clusters: int) -> Any:
    """The weight of these edges from each cluster to each."""
    n_rows, shape = len(rows.indptr) - 1, (n_clusters, n_clusters)
    parts = []
    for start, stop in itertools.pairwise([*range(0, n_rows, _ROWS), n_rows]):
        indptr, columns, _ = some_rows(rows, start, stop)
        lengths = np.diff(indptr)
        places = np.arange(1, indptr[-1] + 1) - np.repeat(indptr[:-1], lengths)
        ends = np.repeat(cluster[start:stop], lengths), cluster[columns]
        part = scipy.sparse.csr_array((_BEST // places, ends), shape).tocoo()
        parts.append(np.stack([part.data, part.row, part.col]))
    weights, *ends_of_all = np.hstack(parts)
    return scipy.sparse.csr_array((weights, tuple(ends_of_all)), shape)


def louvain(links: Any) -> Int64:
    """The community of each node of a symmetric matrix, numbered as they first appear."""
    community = np.arange(links.shape[0])
    while True:
        n = links.shape[0]
        links.sort_indices()
        rows = Rows(links.indptr.astype(np.int64), links.indices.astype(np.int32), 1.0 * links.data)
        group, degree = np.arange(n), 1.0 * links.sum(axis=1)
        move_nodes(rows, degree, group, degree.copy(), np.zeros(n))
        _, firsts, group = np.unique(group, return_index=True, return_inverse=True)
        if len(firsts) == n:
            return community
        group = np.argsort(np.argsort(firsts))[group]
        community = group[community]
        merging = scipy.sparse.csr_array((np.ones(n, np.int64), (np.arange(n), group)))
        links = (merging.T @ links @ merging).tocsr()
