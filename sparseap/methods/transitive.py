"""Clustering from pairwise log-likelihood ratios, with no exemplars (Kumar & Levy 2015)."""

import dataclasses
import functools
import math
import numbers
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse
from scipy.spatial.distance import pdist, squareform

from sparseap.arrays import Array, Float64, Int64
from sparseap.constraints.links import Links, find_links
from sparseap.errors import ConvergenceWarning, InputError
from sparseap.ingest.inputs import find_store, is_matrix, open_graph, starting_over
from sparseap.io.edges import Edges, stored_entries
from sparseap.io.files import locate
from sparseap.io.graph import Graph
from sparseap.io.ids import Batch, positions, to_arrow
from sparseap.io.output import PARTITION, write_table
from sparseap.io.store import Store
from sparseap.methods.components import Rules, solve_components
from sparseap.options import (
    EdgeListOptions,
    GraphOptions,
    PairOptions,
    PathLike,
    ReadOptions,
    Resources,
    Weights,
)
from sparseap.progress import warn
from sparseap.readers.edge_list import EdgeList
from sparseap.readers.graphs import as_array
from sparseap.runtime.context import Context
from sparseap.signatures import check_count, like, public, takes


@public
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Partition:
    """Clusters without exemplars. `sparseap.transitive` returns one.

    Attributes
    ----------
    ids : ndarray
        The input's own ids. For a matrix they are 0 to N - 1.
    labels : ndarray of int
        Each point's cluster, in the order of `ids`. Clusters are numbered by their first points.
    objective : float
        What the run tried to make as high as it could: the sum, over the pairs that share a
        cluster, of the ratio and the logarithm of the prior.
    components : int
        The groups of points that evidence in favour connects. Each was solved by itself.
    largest_component : int
        The points in the largest of them.
    iterations : int
        The most iterations that a component took.
    converged : bool
        Whether every component converged. If not, the clustering is still valid.
    seconds : float
        How long the run took.
    read_as : str or None
        How the input was read, unless it was a store or a matrix in memory.

    Examples
    --------
    >>> import sparseap
    >>> found = sparseap.transitive([[0, 3, -4], [3, 0, 1], [-4, 1, 0]])
    >>> found.clusters, found.objective
    (2, 3.0)
    """

    ids: Array
    labels: Int64
    objective: float
    components: int
    largest_component: int
    iterations: int
    converged: bool
    seconds: float
    read_as: str | None

    @property
    def points(self) -> int:
        """The number of points."""
        return len(self.labels)

    @property
    def clusters(self) -> int:
        """The number of clusters."""
        return int(self.labels.max()) + 1

    def summary(self) -> dict[str, Any]:
        """Give the figures of the run, ready for JSON.

        Returns
        -------
        dict
            The attributes that are single values.

        Examples
        --------
        >>> import sparseap
        >>> found = sparseap.transitive([[0, 3, -4], [3, 0, 1], [-4, 1, 0]])
        >>> found.summary()["clusters"]
        2
        """
        figures = {k: v for k, v in vars(self).items() if k not in ("ids", "labels")}
        return {"points": self.points, "clusters": self.clusters} | figures

    def save(self, path: PathLike) -> None:
        """Write each point's ``id`` and ``cluster`` to a file.

        Parameters
        ----------
        path : str or path
            A file or URL that ends in .parquet, .csv or .tsv. It appears whole or not at all.

        Examples
        --------
        >>> import sparseap
        >>> found = sparseap.transitive([[0, 3, -4], [3, 0, 1], [-4, 1, 0]])
        >>> found.save("clusters.csv")
        """
        table = pa.table({"id": to_arrow(self.ids), "cluster": self.labels})
        write_table(locate(path), table, PARTITION, {"summary": self.summary()})

    def __repr__(self) -> str:
        figures = f"points={self.points}, clusters={self.clusters}, objective={self.objective:.10g}"
        return f"Partition({figures})"


class TransitiveOptions(Rules, PairOptions, EdgeListOptions, Resources):
    symmetric: bool | None = None
    """Each ratio also holds in reverse, so a pair may be given either way round. By default it
    does, except in a store, which is read as it was imported."""
    weights: Weights | None = like(ReadOptions)
    ids: Any = like(GraphOptions)


@takes(TransitiveOptions)
@starting_over
def transitive(ratios: Any, **given: Any) -> Partition:
    """Cluster points from the evidence, for each pair, that the two belong together.

    This is transitive propagation (Kumar & Levy 2015). It has no exemplars and no preference. It
    looks for the clustering in which the evidence within the clusters has the highest sum. Each
    group of points that is connected by evidence in favour is solved by itself.

    Parameters
    ----------
    ratios : str, path, list of paths, array-like, sparse matrix or data frame
        A log-likelihood ratio for each pair, in any form that `cluster` takes: the logarithm of how
        much likelier the pair's data are if the two share a cluster than if not. So above 0 is
        evidence in favour, and below 0 against. Minus infinity keeps a pair apart.

    Returns
    -------
    Partition
        Each point's cluster.

    See Also
    --------
    likelihood_ratios : Compute the ratios for noisy copies of sequences.

    Examples
    --------
    The third point is a little like the second, but much unlike the first:

    >>> import sparseap
    >>> found = sparseap.transitive([[0, 3, -4], [3, 0, 1], [-4, 1, 0]])
    >>> found.labels
    array([0, 0, 1])
    """
    options = TransitiveOptions(**given)
    started = time.perf_counter()
    options = dataclasses.replace(options, **Links.read_files(options))
    rules = options.only(Rules)
    with Context(options) as context:
        symmetric = (
            not find_store(context, ratios) if options.symmetric is None else options.symmetric
        )
        reading = options.only(GraphOptions, symmetric=symmetric, network=False)
        source = _floored(ratios) if is_matrix(ratios) else ratios
        adapt = functools.partial(EdgeList.rewritten, rewrite=_floored_batch)
        graph, points, read_as, *_ = open_graph(context, source, reading, adapt=adapt)
        ids = graph.ids()
        if graph.origin.forbids_absent:
            rules = dataclasses.replace(rules, absent=-math.inf)
        links = find_links(options, points)
        outcome = solve_components(context.runtime, graph, rules, _forbidden(graph, ids), *links)
    if outcome.unconverged:
        complaint = (
            f"not converged after {options.max_iter} iterations in {outcome.unconverged:,} of "
            f"{len(outcome.sizes):,} components. The partition is valid all the same; a higher "
            "`max_iter` or `damping` may improve it"
        )
        warn(complaint, ConvergenceWarning, stacklevel=3)
    return Partition(
        ids=ids,
        labels=outcome.labels,
        objective=outcome.objective,
        components=len(outcome.sizes),
        largest_component=int(outcome.sizes.max()),
        iterations=outcome.iterations,
        converged=not outcome.unconverged,
        seconds=time.perf_counter() - started,
        read_as=read_as,
    )


def likelihood_ratios(reads: Any, error_rate: float, *, letters: int = 2) -> Float64:
    """Compute the input of `transitive` for reads that are noisy copies of unknown sequences.

    The sequences are taken to be random, and each position to be misread independently (Kumar &
    Levy 2015, equations 15 and 16).

    Parameters
    ----------
    reads : list of str or array-like
        Strings of one length, or an array with a row for each read.
    error_rate : float
        The chance that a position is misread.
    letters : int, default 2
        How many letters a position can have, all equally likely. DNA has 4.

    Returns
    -------
    ndarray
        A square matrix, with the log-likelihood ratio that two reads are copies of one sequence.

    Examples
    --------
    >>> import sparseap
    >>> ratios = sparseap.likelihood_ratios(["000000", "000001", "111111"], 0.1)
    >>> sparseap.transitive(ratios).labels
    array([0, 0, 1])
    """
    check_count("letters", letters, 2)
    unlike = 1 - 1 / letters
    if not (isinstance(error_rate, numbers.Real) and 0 < error_rate < unlike):
        raise InputError(f"`error_rate` must be above 0 and below {unlike:.3g}, not {error_rate!r}")
    try:
        rows = [] if isinstance(reads, str) else [list(read) for read in reads]
    except TypeError:
        rows = []
    if not rows or not rows[0]:
        raise InputError("reads must be a list of strings, or an array with a row for each")
    length = len(rows[0])
    for index, row in enumerate(rows):
        if len(row) != length:
            raise InputError(f"read {index} has {len(row)} positions, but read 0 has {length}")

    codes = np.unique(rows, return_inverse=True)[1].reshape(len(rows), length)
    mismatches = np.rint(length * pdist(codes, "hamming"))
    slip = error_rate * (2 - error_rate / unlike)  # That two copies differ at a position.
    per_match = math.log((1 - slip) / (1 - unlike))
    per_mismatch = math.log(slip / unlike)
    return squareform((length - mismatches) * per_match + mismatches * per_mismatch)


def _forbidden(graph: Graph, ids: Array) -> Edges:
    """The pairs of minus infinity, which a store keeps apart from its edges."""
    ends = np.zeros((2, 0), np.int32)
    if isinstance(graph, Store) and (tables := list(graph.forbidden_pairs())):
        names = (column.combine_chunks() for column in pa.concat_tables(tables).columns)
        ends = np.array([positions(each, to_arrow(ids)) for each in names], np.int32)
    return Edges(ends[0], ends[1], np.full(ends.shape[1], -np.inf))


def _floored(matrix: Any) -> Any:
    """The lowest number stands in for minus infinity, which to the readers is an absent pair."""
    if hasattr(matrix, "tocoo"):
        rows, columns, values = stored_entries(matrix)
        return scipy.sparse.coo_array((_floored(values), (rows, columns)), matrix.shape)
    if hasattr(matrix, "iat"):
        return matrix.astype(float).clip(lower=np.finfo(float).min)
    array = as_array(matrix)
    if array.dtype.kind != "f":
        return array
    return np.maximum(array, np.finfo(np.float32 if array.itemsize <= 4 else float).min)


def _floored_batch(batch: Batch) -> Batch:
    return batch._replace(edges=batch.edges._replace(values=_floored(batch.edges.values)))
