"""Transitive propagation on a whole graph, one connected component at a time.

No pair between two components of the positive pairs gains anything, so some optimum keeps them
apart. Tasks read the graph twice: to find the components, and to sort their pairs into batches.
"""

import itertools
import math
import operator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from sparseap.arrays import Array, Float64, Int32, Int64
from sparseap.engine.memory import check_components
from sparseap.engine.methods.transitive import Rules, Solution, bytes_needed, solve
from sparseap.engine.recovery import persevere
from sparseap.errors import InputError
from sparseap.io.edges import Edges
from sparseap.io.graph import Graph
from sparseap.kernels.sorting import group_order
from sparseap.partition.boundaries import balance, count_chunks
from sparseap.partition.order import inverse
from sparseap.progress import report
from sparseap.runtime.base import Runtime, inline

_BATCH_BYTES, _LEAST_BYTES = 1 << 26, 1 << 14
"""Work follows memory. Components are batched up to the first; each counts at least the second."""


class _Scan(NamedTuple):
    rank: Int32
    links: Int32
    """(2, points) each point that the chunk's positive pairs touch, and the first of its group."""


class _Share(NamedTuple):
    """Pairs within components, whose points are numbered in id order within each."""

    component: Int32
    pairs: Edges


class _Plan(NamedTuple):
    component: Int32
    place: Int32
    """Both for each position in the graph."""
    batch: Int64
    """For each component, rising."""


class Outcome(NamedTuple):
    labels: Int64
    """In id order, and numbered by their first points."""
    objective: float
    sizes: Int64
    iterations: int
    unconverged: int


def run(scheduler: Runtime, graph: Graph, rules: Rules) -> Outcome:
    """A pair may be an edge either way round, or both."""
    cuts = balance(*graph.edge_profile(), count_chunks(graph.n_points, graph.n_edges))
    chunks = list(itertools.pairwise(cuts.tolist()))
    return persevere(scheduler, None, lambda: _attempt(scheduler, graph, chunks, rules))


def _attempt(run: Runtime, graph: Graph, chunks: list[tuple[int, int]], rules: Rules) -> Outcome:
    report("Finding the components")
    n = graph.n_points
    scans = run.gather([run.task(_scan, graph, *chunk, rules.bias) for chunk in chunks])
    position = inverse(np.concatenate([scan.rank for scan in scans]))
    component = _components(np.hstack([scan.links for scan in scans]), n)
    if rules.absent + rules.bias > 0 and graph.n_edges < n * (n - 1):
        component[:] = 0
    sizes = np.bincount(component)
    needs = [max(bytes_needed(size), _LEAST_BYTES) * (size > 1) for size in sizes.tolist()]
    check_components(run.hosts, needs, int(sizes.max()), graph.n_edges)

    starts, members = group_order(component[position], len(sizes))
    place = np.empty(n, np.int32)
    place[position[members]] = np.arange(n) - np.repeat(starts[:-1], sizes)
    batch = (np.cumsum(needs) - needs) // _BATCH_BYTES
    plan = run.task(_Plan, component, place, batch)
    shares = [run.task(_share, graph, *chunk, plan) for chunk in chunks]
    held = run.gather([run.task(_batches, each) for each in shares])

    report(f"Solving {np.count_nonzero(sizes > 1):,} components of up to {sizes.max():,} points")
    tasks = []
    wanted = np.flatnonzero(sizes > 1)
    for b, some in itertools.groupby(wanted.tolist(), batch.__getitem__):
        parts = [
            inline(operator.getitem, s, b) for s, has in zip(shares, held, strict=True) if b in has
        ]
        tasks.append(run.task(_solve_batch, {c: int(sizes[c]) for c in some}, rules, *parts))
    solutions = [solution for found in run.gather(tasks) for solution in found]

    leader = np.arange(n)
    for c, solution in zip(wanted, solutions, strict=True):
        points = members[starts[c] : starts[c + 1]]
        _, firsts, labels = np.unique(solution.labels, return_index=True, return_inverse=True)
        leader[points] = points[firsts[labels]]
    return Outcome(
        np.unique(leader, return_inverse=True)[1],
        math.fsum(solution.objective for solution in solutions),
        sizes,
        max((solution.iterations for solution in solutions), default=0),
        sum(not solution.converged for solution in solutions),
    )


def _pairs(graph: Graph, start: int, stop: int) -> tuple[Edges, Int32]:
    """By position. Also returns the points' ranks."""
    rows, points = graph.read(start, stop)
    sources = np.repeat(np.arange(start, stop, dtype=np.int32), np.diff(rows.indptr))
    values = np.where(rows.values == np.finfo(rows.values.dtype).min, -np.inf, rows.values)
    return Edges(sources, rows.columns, values), points.rank


def _components(ends: Array, n: int) -> Int32:
    one, other = ends
    links = scipy.sparse.coo_array((np.ones(len(one), bool), (one, other)), (n, n))
    return connected_components(links, directed=False)[1]


def _scan(graph: Graph, start: int, stop: int, bias: float) -> _Scan:
    pairs, rank = _pairs(graph, start, stop)
    positive = pairs.where(pairs.values > np.float64(-bias))
    points, ends = np.unique(np.append(positive.sources, positive.targets), return_inverse=True)
    group = _components(ends.reshape(2, -1), len(points))
    return _Scan(rank, np.stack([points, points[np.unique(group, return_index=True)[1][group]]]))


def _share(graph: Graph, start: int, stop: int, plan: _Plan) -> dict[int, _Share]:
    pairs = _pairs(graph, start, stop)[0]
    (component, place, batch) = plan
    pairs = pairs.where(component[pairs.sources] == component[pairs.targets])
    pairs = pairs.where(np.argsort(component[pairs.sources], kind="stable"))
    owner = component[pairs.sources]
    pairs = Edges(place[pairs.sources], place[pairs.targets], pairs.values)
    batches, firsts = np.unique(batch[owner], return_index=True)
    runs = zip(batches.tolist(), np.split(np.arange(len(owner)), firsts[1:]), strict=False)
    return {b: _Share(owner[which], pairs.where(which)) for b, which in runs}


def _batches(shares: dict[int, _Share]) -> set[int]:
    return set(shares)


def _solve_batch(sizes: dict[int, int], rules: Rules, *shares: _Share) -> list[Solution]:
    return [solve(_matrix(c, size, rules, shares), rules) for c, size in sizes.items()]


def _matrix(component: int, size: int, rules: Rules, shares: tuple[_Share, ...]) -> Float64:
    ratios = np.full((size, size), np.nan)
    for share in shares:
        span = slice(*np.searchsorted(share.component, np.arange(2, dtype=np.int32) + component))
        one, other, values = share.pairs
        ratios[one[span], other[span]] = values[span]
    if np.any(ratios > ratios.T):
        raise InputError("a pair has two ratios: import with --symmetric and --duplicates")
    ratios = np.fmax(ratios, ratios.T)
    ratios = np.where(np.isnan(ratios), rules.absent, ratios) + rules.bias
    np.fill_diagonal(ratios, 0)
    return ratios
