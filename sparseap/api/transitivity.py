"""Clustering from pairwise log-likelihood ratios, with no exemplars (Kumar & Levy 2015)."""

import math
import numbers
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse
from scipy.spatial.distance import pdist, squareform

from sparseap.api.workspace import Workspace, is_matrix
from sparseap.arrays import Array, Float64, Int64
from sparseap.engine.methods import components
from sparseap.engine.methods.transitive import Rules
from sparseap.errors import ConvergenceWarning, InputError
from sparseap.io.files import PathLike, locate
from sparseap.io.ids import Batch, to_arrow
from sparseap.io.matrix import as_array
from sparseap.io.output import PARTITION, write_table
from sparseap.io.readers.sources import store_at
from sparseap.io.sparse import stored_entries
from sparseap.options import ReadOptions, check_count
from sparseap.progress import warn


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Partition:
    """Clusters without exemplars."""

    ids: Array
    labels: Int64
    """Each point's cluster, in the order of `ids`. Clusters are numbered by their first points."""
    objective: float
    """The sum, over the pairs that share a cluster, of the ratio and the log of the prior."""
    components: int
    largest_component: int
    iterations: int
    """The most that a component took."""
    converged: bool
    seconds: float
    read_as: str | None

    @property
    def points(self) -> int:
        return len(self.labels)

    @property
    def clusters(self) -> int:
        return int(self.labels.max()) + 1

    def summary(self) -> dict[str, Any]:
        figures = {k: v for k, v in vars(self).items() if k not in ("ids", "labels")}
        return {"points": self.points, "clusters": self.clusters} | figures

    def save(self, path: PathLike) -> None:
        """Write `id` and `cluster` to a .parquet, .csv or .tsv file."""
        table = pa.table({"id": to_arrow(self.ids), "cluster": self.labels})
        write_table(locate(path), table, PARTITION, {"summary": self.summary()})

    def __repr__(self) -> str:
        figures = f"points={self.points}, clusters={self.clusters}, objective={self.objective:.10g}"
        return f"Partition({figures})"


def transitive(
    ratios: Any,
    *,
    absent: float = 0.0,
    prior: float = 1.0,
    damping: float = 0.5,
    max_iter: int = 200,
    convergence_iter: int = 10,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    memory_limit: int | str | None = None,
    **reading: Any,
) -> Partition:
    """Cluster points by transitive propagation: find the partition that is the most likely.

    Args:
        ratios: As for `cluster`, with log(f0 / f1) for each pair: positive means "the same".
            A pair may be given either way round. Minus infinity keeps it apart.
        absent: The ratio of a pair that is not listed. 0 is no evidence either way.
        prior: The paper's x. Each pair that shares a cluster multiplies a partition's prior
            probability by this, so above 1 gives larger clusters.
        damping: The weight of the old message.
        max_iter: The limit on iterations, for each connected component of the positive pairs.
        convergence_iter: Iterations in which no sign must change, nor be about to.
        threads, client, workdir, memory_limit: As for `cluster`.
        **reading: The options of `cluster` that say how to read a file.

    Example:
        >>> transitive([[0, 3, -1, -4], [3, 0, 2, -4], [-1, 2, 0, 0.5], [-4, -4, 0.5, 0]]).labels
        array([0, 0, 0, 1])
    """
    started = time.perf_counter()
    rules = Rules(absent, prior, damping, max_iter, convergence_iter)
    reading.setdefault("symmetric", not store_at(ratios))
    options = ReadOptions(**reading)
    with Workspace(threads, client, workdir, memory_limit) as workspace:
        source = _floored(ratios) if is_matrix(ratios) else ratios
        graph = workspace.open(source, options, lambda found: found.rewritten(_floored_batch))
        ids = graph.ids()
        outcome = components.run(workspace.runtime, graph, rules)
    if outcome.unconverged:
        complaint = (
            f"not converged after {max_iter} iterations in {outcome.unconverged:,} of "
            f"{len(outcome.sizes):,} components. The partition is valid all the same; a higher "
            "--max-iter or --damping may improve it"
        )
        warn(complaint, ConvergenceWarning, stacklevel=2)
    return Partition(
        ids=ids,
        labels=outcome.labels,
        objective=outcome.objective,
        components=len(outcome.sizes),
        largest_component=int(outcome.sizes.max()),
        iterations=outcome.iterations,
        converged=not outcome.unconverged,
        seconds=time.perf_counter() - started,
        read_as=workspace.read_as,
    )


def likelihood_ratios(reads: Any, error_rate: float, *, letters: int = 2) -> Float64:
    """The matrix for `transitive`, from noisy copies of random templates (equations 15 and 16).

    Args:
        reads: Strings of one length, or an array with a row for each read.
        error_rate: The chance that a position is misread.
        letters: How many a position can have, all equally likely. The paper has two.

    Example:
        >>> transitive(likelihood_ratios(["000000", "000001", "111111"], 0.1)).labels
        array([0, 0, 1])
    """
    check_count("letters", letters, 2)
    unlike = 1 - 1 / letters
    if not (isinstance(error_rate, numbers.Real) and 0 < error_rate < unlike):
        raise InputError(f"error_rate must be above 0 and below {unlike:.3g}, not {error_rate!r}")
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
