"""Transitive propagation on a whole graph, one connected component at a time.

No pair between two components of the positive pairs gains anything, so some optimum keeps them
apart. Each component is given to a block, which receives its pairs and solves it.
"""

import math
import numbers
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from sparseap.arrays import Float32, Float64, Int32, Int64, components_of, joined
from sparseap.engine.constrained.requirements import linked_groups
from sparseap.errors import ConstraintError, InputError
from sparseap.io.edges import Edges
from sparseap.io.graph import Graph, count_chunks
from sparseap.kernels.rows import Rows
from sparseap.kernels.sorting import group_order
from sparseap.kernels.triangles import climb, count_triangles, pass_triangles, read_off
from sparseap.options import MessageOptions
from sparseap.progress import report
from sparseap.runtime.blocks import Blocks, stage
from sparseap.runtime.host import Runtime
from sparseap.runtime.per_block import BLOCK, View
from sparseap.runtime.sizing import check_components, load_blocks
from sparseap.signatures import OptionGroup, finite, like, option

_HORIZON = 100
"""A sign is about to change if, at its present rate, it would within so many iterations."""
_TIED = 1e-6
"""A belief this close to zero, in units of the largest ratio, has no sign."""

_BLOCKS_PER_THREAD = 8
"""The work lies in the components, however few the edges, so threads need blocks to choose from."""
_LEAST_BYTES = 1 << 14
"""Work follows memory, but each component counts as at least this."""


class Rules(OptionGroup):
    absent: float = 0.0
    """The ratio of a pair that is not listed. 0 is no evidence either way, and -inf keeps it
    apart."""
    prior: float = option(1.0, finite(0, above=True))
    """Each pair that shares a cluster makes a clustering this many times as likely beforehand, so
    above 1 gives larger clusters. Kumar and Levy call it x."""
    probabilities: bool | None = None
    """Whether the numbers are the chances of a match, from 0 to 1, which then become log odds. It
    must be said if all of them could be."""
    damping: float = like(MessageOptions, default=0.5)
    """The share of its old value that a message keeps in each iteration, from 0 to below 1. Higher
    is slower but steadier."""
    max_iter: int = like(MessageOptions, default=200)
    convergence_iter: int = like(MessageOptions, default=10)
    """The run has converged once no pair has changed sides, or been about to, for this many
    iterations."""

    @property
    def bias(self) -> float:
        """What the prior adds to every ratio."""
        return math.log(self.prior)

    def check_together(self) -> None:
        if not (isinstance(self.absent, numbers.Real) and self.absent < math.inf):
            raise InputError(f"`absent` must be a number or -inf, not {self.absent!r}")


class Grouping(NamedTuple):
    labels: Int32
    objective: float
    iterations: int
    converged: bool


def bytes_needed(n_points: int, n_groups: int) -> int:
    """Three messages for each triangle, and a few matrices."""
    return 12 * count_triangles(n_groups) + 48 * n_points**2


def solve_linked(ratios: Float64, group: Int32, rules: Rules) -> Grouping:
    """The points of a `group` count as one, with the sums of their ratios."""
    groups, number = np.unique(group, return_inverse=True)
    if len(groups) == len(group):
        return solve_component(ratios, rules)
    summed = np.zeros((len(groups), len(groups)))
    np.add.at(summed, (number[:, None], number), ratios)
    within = np.trace(summed) / 2
    np.fill_diagonal(summed, 0)
    found = solve_component(np.minimum(summed, summed.T), rules)
    return found._replace(labels=found.labels[number], objective=found.objective + within)


def solve_component(ratios: Float64, rules: Rules) -> Grouping:
    """`ratios` is symmetric with a zero diagonal, and has the prior in it."""
    labels = np.zeros(len(ratios), np.int32)
    iterations = 0
    converged = True
    if ratios.min() < 0:
        with np.errstate(over="ignore"):
            scaled = ratios / (ratios.max() or 1)
        # Below this, a pair outweighs all that joining it could gain.
        scaled = np.maximum(scaled, -np.maximum(scaled, 0).sum())
        beliefs, iterations, converged = pass_messages(scaled.astype(np.float32), rules)
        starts = read_off(beliefs), np.arange(len(ratios), dtype=np.int32)
        for start in starts:
            climb(scaled, start)
        labels = max(starts, key=lambda each: _objective(ratios, each))
    return Grouping(labels, _objective(ratios, labels), iterations, converged)


def pass_messages(ratios: Float32, rules: Rules) -> tuple[Float32, int, bool]:
    """The beliefs, the iterations that they took, and whether their signs had settled."""
    messages = np.zeros((3, count_triangles(len(ratios))), np.float32)
    beliefs = ratios
    stable = 0
    for iteration in range(1, rules.max_iter + 1):
        old = beliefs
        beliefs = pass_triangles(ratios, beliefs, messages, np.float32(rules.damping))
        same = beliefs > _TIED
        ahead = beliefs + _HORIZON * (beliefs - old)
        restless = (same != (old > _TIED)) | (same != (ahead > _TIED))
        stable = 0 if restless.any() else stable + 1
        if stable == rules.convergence_iter:
            return beliefs, iteration, True
    return beliefs, rules.max_iter, False


def _objective(ratios: Float64, labels: Int32) -> float:
    return float(np.triu(ratios)[labels[:, None] == labels].sum())


class Components(NamedTuple):
    labels: Int64
    """In id order, and numbered by their first points."""
    objective: float
    sizes: Int64
    iterations: int
    unconverged: int


class _Pairs(NamedTuple):
    """Sorted by component, and with points numbered within theirs."""

    component: Int32
    pairs: Edges


class _Allotment(NamedTuple):
    component: Int32
    place: Int32
    """For each point in id order: its component, and its number within that."""
    group: Int32
    """For each point, in the order of those two: the group that it must stay with."""
    starts: Int64
    sizes: Int64
    block: Int64
    """For each component, rising."""


def solve_components(
    runtime: Runtime,
    graph: Graph,
    rules: Rules,
    forbidden: Edges,
    must_link: Int32 | None,
    cannot_link: Int32 | None,
) -> Components:
    """A pair may be an edge either way round, or both. `forbidden` has more, by their ranks.

    The links are ranks too, with a row for each end.
    """
    n = graph.n_points
    group = linked_groups(n, must_link)
    count = max(count_chunks(n, graph.n_edges), _BLOCKS_PER_THREAD * runtime.threads)
    blocks = load_blocks(runtime, graph, count, whole_result=True)

    if not len(forbidden.values):
        _check_probabilities(blocks, rules.probabilities)
    if cannot_link is not None:
        apart = Edges(cannot_link[0], cannot_link[1], np.full(cannot_link.shape[1], -np.inf))
        forbidden = joined([forbidden, apart])
    report("Finding the components")
    ends = blocks.collect(_positive_links, blocks.rows, blocks.ranks, rules)
    ends.append(np.stack([np.arange(n), np.unique(group, return_index=True)[1][group]]))
    component = components_of(n, *np.hstack(ends))
    if rules.absent + rules.bias > 0 and graph.n_edges < n * (n - 1):
        component[:] = 0
    sizes = np.bincount(component)
    n_groups = np.bincount(component[np.unique(group, return_index=True)[1]])
    needs = [
        max(bytes_needed(size, groups), _LEAST_BYTES) * (size > 1)
        for size, groups in zip(sizes.tolist(), n_groups.tolist(), strict=True)
    ]
    check_components(runtime.hosts, needs, int(sizes.max()), graph.n_edges)

    report(f"Solving {np.count_nonzero(sizes > 1):,} components of up to {sizes.max():,} points")
    starts, members = group_order(component, len(sizes))
    place = np.empty(n, np.int32)
    place[members] = np.arange(n) - np.repeat(starts[:-1], sizes)
    per_block = sum(needs) // len(runtime.placement) + 1
    allotment = _Allotment(
        component, place, group[members], starts, sizes, (np.cumsum(needs) - needs) // per_block
    )
    solutions = _solve_all(blocks, allotment, rules, _parcels(forbidden, allotment))

    leader = np.arange(n)
    for c, solution in zip(np.flatnonzero(sizes > 1), solutions, strict=True):
        points = members[starts[c] : starts[c + 1]]
        _, firsts, labels = np.unique(solution.labels, return_index=True, return_inverse=True)
        leader[points] = points[firsts[labels]]
    return Components(
        np.unique(leader, return_inverse=True)[1],
        math.fsum(solution.objective for solution in solutions),
        sizes,
        max((solution.iterations for solution in solutions), default=0),
        sum(not solution.converged for solution in solutions),
    )


def _check_probabilities(blocks: Blocks, is_said: bool | None) -> None:
    """As ratios, all of them would be evidence in favour."""
    highest = max(blocks.collect(np.max, blocks.best))
    lowest = min(blocks.collect(_lowest, blocks.worst))
    if is_said and (lowest < 0 or highest > 1):
        culprit = lowest if lowest < 0 else highest
        raise InputError(f"`probabilities=True` takes numbers from 0 to 1, not {culprit:.6g}")
    if is_said is None and 0 <= lowest < 1 and 0 < highest <= 1:
        raise InputError(
            "all numbers lie between 0 and 1: give `probabilities=True` if they are the chances "
            "of a match, or `probabilities=False` if they are log-likelihood ratios"
        )


def _lowest(worst: Float64) -> float:
    return float(worst.min(initial=np.inf, where=worst > -np.inf))


@stage
def _solve_all(
    blocks: Blocks, allotment: _Allotment, rules: Rules, forbidden: dict[int, _Pairs]
) -> list[Grouping]:
    """For each component of more than one point."""
    pairs = View(_pairs, blocks.rows, blocks.ranks, rules)
    parcels = blocks.map(_parcels, pairs, allotment)
    shares = blocks.route(parcels)
    found = blocks.collect(_solve_block, shares, forbidden, allotment, rules, BLOCK)
    return [solution for solutions in found for solution in solutions]


def _pairs(rows: Rows, rank: Int32, rules: Rules) -> Edges:
    """Between positions in id order, with their ratios."""
    lengths = np.diff(rows.indptr)
    values = np.where(rows.values == np.finfo(rows.values.dtype).min, -np.inf, rows.values)
    if rules.probabilities:  # Certainty becomes the highest ratio that a probability can tell.
        values = logit(np.clip(values.astype(np.float64), 0, np.nextafter(1, 0)))
    return Edges(np.repeat(rank[: len(lengths)], lengths), rank[rows.columns], values)


def _positive_links(rows: Rows, rank: Int32, rules: Rules) -> Int32:
    """(2, points) each point that the block's positive pairs touch, and the first of its group."""
    pairs = _pairs(rows, rank, rules)
    positive = pairs.where(pairs.values > np.float64(-rules.bias))
    points, ends = np.unique(np.append(positive.sources, positive.targets), return_inverse=True)
    group = components_of(len(points), *ends.reshape(2, -1))
    return np.stack([points, points[np.unique(group, return_index=True)[1][group]]])


def _parcels(pairs: Edges, allotment: _Allotment) -> dict[int, _Pairs]:
    component, place, *_, block = allotment
    pairs = pairs.where(component[pairs.sources] == component[pairs.targets])
    pairs = pairs.where(np.argsort(component[pairs.sources], kind="stable"))
    owner = component[pairs.sources]
    pairs = Edges(place[pairs.sources], place[pairs.targets], pairs.values)
    blocks, firsts = np.unique(block[owner], return_index=True)
    runs = zip(blocks.tolist(), np.split(np.arange(len(owner)), firsts[1:]), strict=False)
    return {b: _Pairs(owner[which], pairs.where(which)) for b, which in runs}


def _solve_block(
    shares: list[_Pairs],
    forbidden: dict[int, _Pairs],
    allotment: _Allotment,
    rules: Rules,
    block: int,
) -> list[Grouping]:
    found = []
    for c in np.flatnonzero((allotment.block == block) & (allotment.sizes > 1)).tolist():
        group = allotment.group[allotment.starts[c] : allotment.starts[c + 1]]
        ratios = _matrix(c, len(group), shares)
        if block in forbidden:
            ratios[_matrix(c, len(group), [forbidden[block]]) < 0] = -np.inf
        # Within a group, a pair that is not listed keeps nothing apart.
        is_linked = group[:, None] == group
        absent = np.where(is_linked & (rules.absent == -np.inf), 0, rules.absent)
        ratios = np.where(np.isnan(ratios), absent, ratios) + rules.bias
        np.fill_diagonal(ratios, 0)
        if np.any(ratios[is_linked] == -np.inf):
            raise ConstraintError("`must_link` joins two points whose ratio is minus infinity")
        found.append(solve_linked(ratios, group, rules))
    return found


def _matrix(component: int, size: int, shares: list[_Pairs]) -> Float64:
    """NaN where a pair is not listed."""
    ratios = np.full((size, size), np.nan)
    for share in shares:
        span = slice(*np.searchsorted(share.component, np.arange(2, dtype=np.int32) + component))
        one, other, values = share.pairs
        ratios[one[span], other[span]] = values[span]
    if np.any(ratios > ratios.T):
        raise InputError("a pair has two ratios: import with `symmetric=True` and `duplicates`")
    both_ways: Float64 = np.fmax(ratios, ratios.T)
    return both_ways
