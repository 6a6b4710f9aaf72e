"""Transitive propagation (Kumar & Levy 2015) on a dense, symmetric matrix of ratios.

A positive number is evidence that a pair is in the same cluster. A triangle allows every choice for
its three pairs but one: exactly two the same. With b and c the other two pairs' beliefs, less what
this triangle told them, its message to a pair is

    max(0, b + c) - max(0, b, c)

The paper counts "different" as positive, yet prints this rule, which belongs to the other sign.
"""

import numpy as np

from sparseap.arrays import Float32, Float64, Int32
from sparseap.kernels.jit import allocating, kernel, subkernel

_LARGEST = np.float32(2.0**90)
"""Messages multiply in every iteration. This leaves room for their sums in float32."""
_TIE = 1e-9


def count_triangles(n: int) -> int:
    return n * (n - 1) * (n - 2) // 6


@subkernel
def message(b: np.float32, c: np.float32) -> np.float32:
    zero = np.float32(0)
    value: np.float32 = min(max(max(zero, b + c) - max(zero, b, c), -_LARGEST), _LARGEST)
    return value


@allocating
def pass_triangles(
    ratios: Float32, beliefs: Float32, messages: Float32, keep: np.float32
) -> Float32:
    """Update `messages` in place, and return the new beliefs. Only upper triangles are used.

    `messages` is (3, triangles): to the pairs ij, ik and jk of each i < j < k, in that order.
    """
    n = len(ratios)
    at = 0
    take = np.float32(1) - keep
    new = ratios.copy()
    for i in range(n):
        for j in range(i + 1, n - 1):
            span = slice(at, at + n - j - 1)
            to_ij = messages[0, span]
            to_ik = messages[1, span]
            to_jk = messages[2, span]
            of_ij = beliefs[i, j]
            of_ik = beliefs[i, j + 1 :]
            of_jk = beliefs[j, j + 1 :]
            for k in range(len(to_ij)):
                ij = of_ij - to_ij[k]
                ik = of_ik[k] - to_ik[k]
                jk = of_jk[k] - to_jk[k]
                to_ij[k] = keep * to_ij[k] + take * message(ik, jk)
                to_ik[k] = keep * to_ik[k] + take * message(ij, jk)
                to_jk[k] = keep * to_jk[k] + take * message(ij, ik)
            new[i, j] += to_ij.sum()
            _add(new[i, j + 1 :], to_ik)
            _add(new[j, j + 1 :], to_jk)
            at = span.stop
    return new


@subkernel
def _add(total: Float32, values: Float32) -> None:
    for k in range(len(total)):
        total[k] += values[k]


@allocating
def read_off(beliefs: Float32) -> Int32:
    """Clusters from signs, transitive or not: each unplaced point takes those it is the same as."""
    labels = np.full(len(beliefs), -1, np.int32)
    for i in range(len(labels)):
        if labels[i] < 0:
            labels[i] = i
            for j in range(i + 1, len(labels)):
                if labels[j] < 0 and beliefs[i, j] > 0:
                    labels[j] = i
    return labels


@kernel
def climb(ratios: Float64, labels: Int32) -> None:
    """Move points and merge clusters until neither gains. Labels are below the number of points."""
    while _move_points(ratios, labels) or _merge_clusters(ratios, labels):
        pass


@allocating
def _move_points(ratios: Float64, labels: Int32) -> bool:
    """Some label is unused unless every point is alone, so a point can also leave for nowhere."""
    moved = False
    pull = np.empty(len(labels))
    for i in range(len(labels)):
        pull[:] = 0
        for j in range(len(labels)):
            pull[labels[j]] += ratios[i, j]
        if pull.max() > pull[labels[i]] + _TIE:
            labels[i] = pull.argmax()
            moved = True
    return moved


@allocating
def _merge_clusters(ratios: Float64, labels: Int32) -> bool:
    merged = False
    pull = np.empty(len(labels))
    for cluster in range(len(labels)):
        members = np.flatnonzero(labels == cluster)
        pull[:] = 0
        for i in members:
            for j in range(len(labels)):
                pull[labels[j]] += ratios[i, j]
        pull[cluster] = 0
        if pull.max() > _TIE:
            for i in members:
                labels[i] = pull.argmax()
                merged = True
    return merged
