"""What the edges say about merging the clusters of a result."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparseap.arrays import Float64, Int32, Int64
from sparseap.engine.memory import load_blocks
from sparseap.io.graph import Graph
from sparseap.kernels.rows import Rows
from sparseap.partition.boundaries import count_chunks
from sparseap.runtime.base import Runtime


class Offers(NamedTuple):
    """The candidates that could serve a whole cluster, as all its other points have an edge to
    them. They are sorted by cluster, and then by candidate.
    """

    cluster: Int64
    candidate: Int64
    distance: Float64
    """Summed over the cluster's points: how far each edge lies below a point's similarity to
    itself, which is taken to be 0, or the highest of the graph if that is more."""


def affinities(runtime: Runtime, graph: Graph, labels: Int64) -> tuple[Offers, Any]:
    """The offers, and a sparse matrix of the edges between each two clusters, either way round."""
    # Sums of floats depend on how they are cut, so the blocks do not follow the machine.
    blocks = load_blocks(runtime, graph, count_chunks(graph.n_points, graph.n_edges), False)
    sizes = np.bincount(labels)
    own = max(0.0, *blocks.collect(np.max, blocks.best))
    columns = blocks.deal_columns(labels), blocks.ranks
    offers, links = zip(*blocks.collect(_survey, blocks.rows, *columns, own), strict=True)
    sums = _joined(offers, (len(sizes), graph.n_points)).tocoo()
    whole = sums.data.real == sizes[sums.row]
    cluster, candidate = (each[whole].astype(np.int64) for each in sums.coords)
    edges = _joined(links, (len(sizes), len(sizes)))
    return Offers(cluster, candidate, sums.data.imag[whole]), (edges + edges.T).tocsr()


def _survey(rows: Rows, label: Int64, rank: Int32, own: float) -> tuple[Any, Any]:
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
