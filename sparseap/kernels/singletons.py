"""Moves that end a point's being alone, or that gain and leave nobody alone.

In each, a point leaves its cluster and joins a host. The host is an exemplar already, or becomes
one: it leaves a cluster that can spare it, or takes over the pair that it is in.
"""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Int32, Int64
from sparseap.kernels.jit import kernel
from sparseap.kernels.rows import Rows

CLUSTER, PAID, LEAVING, HOSTING, LONELY, GROWTH = range(6)
"""The columns of a table of points. The third and fourth are gains, or minus infinity."""
_ROUNDING = 1e-12


class Proposals(NamedTuple):
    point: Int32
    host: Int32
    similarity: Float64
    helped: Int64
    """Points that are no longer alone afterwards."""
    gain: Float64
    """For each of them, or else in all."""


@kernel
def propose(rows: Rows, rank: Int32, table: Float64, fixed_k: bool) -> Proposals:
    """Each row's best move. Those that help come first. If `fixed_k`, the clusters stay as many."""
    indptr, columns, values = rows
    n = len(indptr) - 1
    host = np.full(n, -1, np.int32)
    similarity = np.zeros(n)
    helped = np.zeros(n, np.int64)
    gain = np.zeros(n)
    for i in range(n):
        if table[i, LEAVING] == -np.inf:
            continue
        for e in range(indptr[i], indptr[i + 1]):
            k = columns[e]
            if table[k, HOSTING] == -np.inf or table[k, CLUSTER] == table[i, CLUSTER]:
                continue
            if fixed_k and table[k, GROWTH] != table[i, LONELY]:
                continue
            helps = int(table[i, LONELY] + table[k, LONELY])
            total = (table[i, LEAVING] + values[e] + table[k, HOSTING]) / max(helps, 1)
            noise = _ROUNDING * (abs(table[i, PAID]) + abs(values[e]) + abs(table[k, PAID]))
            if (helps > 0, total - noise) > (helped[i] > 0, gain[i]):
                host[i] = rank[k]
                similarity[i] = values[e]
                helped[i] = helps
                gain[i] = total
    some = host >= 0
    return Proposals(rank[:n][some], host[some], similarity[some], helped[some], gain[some])


@kernel
def carry_out(
    moves: Proposals,
    order: Int64,
    exemplar: Int32,
    similarity: Float64,
    preference: Float64,
    back: Float64,
) -> None:
    """Make the moves whose conditions still hold. `back` is what `to_members` found."""
    size = np.bincount(exemplar, minlength=len(exemplar))
    before = size.copy()
    touched = np.zeros(len(exemplar), np.bool_)
    for m in order:
        i = moves.point[m]
        k = moves.host[m]
        left = exemplar[i]
        head = exemplar[k]
        if touched[i] or (touched[k] and not (head == k and before[k] > 1)):
            continue
        if min(size[left], 3) != min(before[left], 3):
            continue
        if head != k:
            if min(size[head], 3) != min(before[head], 3) or (size[head] == 2 and touched[head]):
                continue
            if size[head] == 2:
                exemplar[head] = k
                similarity[head] = back[k]
                size[head] = 1
                size[k] = 1
                touched[head] = True
            exemplar[k] = k
            similarity[k] = preference[k]
            size[head], size[k], before[k] = size[head] - 1, size[k] + 1, 0
        exemplar[i] = k
        similarity[i] = moves.similarity[m]
        size[left], size[k] = size[left] - 1, size[k] + 1
        touched[i] = touched[k] = True


@kernel
def to_members(rows: Rows, rank: Int32, exemplar: Int32) -> Float64:
    """For each column, the similarity of its exemplar to it, if these rows have that edge."""
    indptr, columns, values = rows
    back = np.full(len(rank), -np.inf)
    for i in range(len(indptr) - 1):
        if exemplar[i] == rank[i]:
            for e in range(indptr[i], indptr[i + 1]):
                if exemplar[columns[e]] == rank[i]:
                    back[columns[e]] = values[e]
    return back


@kernel
def reached(rows: Rows, n_columns: int) -> Bool:
    """The points that have an edge, in either direction."""
    found = np.zeros(n_columns, np.bool_)
    found[rows.columns] = True
    found[: len(rows.indptr) - 1] |= np.diff(rows.indptr) > 0
    return found
