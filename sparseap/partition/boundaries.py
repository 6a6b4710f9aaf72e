"""Cutting the ordered points into runs of equal work."""

import math

import numpy as np

from sparseap.arrays import Int32, Int64

_POINT_WORK = 8
"""A point costs about as much time and memory as this many edges."""

CHUNK_WORK = 1 << 21
_SMALLEST_BLOCK = 1 << 20
"""Below this, waiting for a second thread costs more than it saves."""
_LARGEST_BLOCK = 1 << 24
"""A thread needs working space in proportion to its block, so blocks stay moderate."""


def work(points: int, edges: int) -> int:
    return edges + _POINT_WORK * points


def count_blocks(points: int, edges: int, threads: int) -> int:
    """As few blocks as keep `threads` threads equally busy."""
    total = work(points, edges)
    if total < threads * _SMALLEST_BLOCK:
        return max(1, total // _SMALLEST_BLOCK)
    return threads * math.ceil(total / (threads * _LARGEST_BLOCK))


def count_chunks(points: int, edges: int) -> int:
    return math.ceil(work(points, edges) / CHUNK_WORK)


def cut_chunks(degree: Int32) -> Int64:
    """The boundaries of a store's chunks: what `balance` gives with a mark at every point.

    It goes through the points a window at a time, so it holds nothing more for each of them.
    """
    n = len(degree)
    edges = int(degree.sum(dtype=np.int64))
    shares = np.linspace(0, work(n, edges), min(count_chunks(n, edges), n) + 1)
    cuts = []
    done = 0
    for start in range(0, n, CHUNK_WORK):
        window = degree[start : start + CHUNK_WORK].astype(np.int64)
        work_before = done + np.append(0, np.cumsum(window + _POINT_WORK))
        marks = start + np.arange(len(work_before))
        within = (shares >= done) & (shares <= work_before[-1])
        cuts.append(np.interp(shares[within], work_before, marks))
        done = work_before[-1]
    return np.unique(np.rint(np.concatenate(cuts)).astype(np.int64))


def evenly(points: int, parts: int) -> list[int]:
    """Boundaries of at most `parts` runs of about as many points each, none empty."""
    return sorted({points * part // parts for part in range(parts + 1)})


def balance(marks: Int64, edges_before: Int64, parts: int) -> Int64:
    """Boundaries of at most `parts` runs of points, none empty, with about equal work.

    `edges_before` counts the edges ahead of each position in `marks`, which runs from 0 to the
    number of points. Between two marks, edges are taken to be spread evenly.
    """
    work_before = edges_before + _POINT_WORK * marks
    shares = np.linspace(0, work_before[-1], min(parts, int(marks[-1])) + 1)
    return np.unique(np.rint(np.interp(shares, work_before, marks)).astype(np.int64))
