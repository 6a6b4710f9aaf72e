"""The restricted problem of one round: some candidates of each cluster, and edges to those nearby.

The blocks make the edges, and the driver joins them. All is numbered by id, so the blocks have no
say in the outcome.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparseap.arrays import (
    Array,
    Bool,
    Float64,
    Int32,
    Int64,
    count,
    inverse,
    joined,
    places_in_groups,
    spans,
)
from sparseap.engine.all_pairs.points import PointSet, costs_as_medoid
from sparseap.engine.constrained.requirements import Requirements
from sparseap.engine.problem import Problem, make_problem
from sparseap.engine.solution import Run
from sparseap.io.features import Features
from sparseap.kernels.assignment import CANDIDATE, GROUP, MOVE, NONE, TOTALS, Assignment, shortlist
from sparseap.kernels.hashing import lots
from sparseap.kernels.moves import tally_within
from sparseap.kernels.rows import LINEAR_LIMIT, Rows, costs_below, stacked_rows
from sparseap.kernels.sorting import sort_best_first
from sparseap.options import Metric
from sparseap.runtime.blocks import Blocks, stage
from sparseap.runtime.per_block import View
from sparseap.similarity.linking import Pool, links_to

_POINTS_AT_ONCE = 1 << 12
_TIE = 1e-12
_THINNING = 8
_FAR_LINKS = 2


class Width(NamedTuple):
    candidates: int
    """For each cluster."""
    clusters: int
    """A point has edges to about the candidates of so many."""
    reaches_far: bool = False
    """Whether it also has some to exemplars at every distance."""


class _Edges(NamedTuple):
    """Of some points, to candidates by their numbers."""

    point: Int32
    length: Int64
    column: Int32
    cost: Float64


class _Near(NamedTuple):
    exemplars: Int32
    """Some for each point. The same may stand twice."""
    n_whole: int
    """A point gets edges to all the candidates in the first so many clusters, and in the others to
    the exemplar."""


class Choices(NamedTuple):
    """First each candidate as that of its own group, and then all the edges."""

    group: Int32
    column: Int32
    cost: Float64


class Restricted(NamedTuple):
    state: Assignment
    """No group has an exemplar yet."""
    ranks: Int32
    """Of the candidates."""

    def cost_of(self, exemplar: Int32, group: Int32) -> float:
        """Given the exemplar and the group of each point."""
        taken = np.empty(len(self.state.groups), np.int32)
        taken[group] = exemplar
        choices = choices_in(self.state)
        return float(choices.cost[self.ranks[choices.column] == taken[choices.group]].sum())


class Restrictor:
    def __init__(self, problem: Problem, needs: Requirements, run: Run) -> None:
        if not problem.fixed_k:  # Here no point is an exemplar just for its high preference.
            problem = make_problem(run.blocks, problem.preference, problem.seed, fixed_k=True)
        self.needs = needs
        self.problem = problem
        self._points = run.points if run.blocks.graph.is_sampled else None
        preference, best = run.blocks.gather_all(problem.preference, run.blocks.best)
        self.places = np.arange(len(best), dtype=np.int32)
        """An order that keeps neighbours together if it can, as that spares the cache."""
        if self._points:  # The order of other graphs may depend on the form of the input.
            self.places = run.blocks.gather(self._points.positions)
        self.is_kept = preference == np.inf
        self._is_allowed = preference > -np.inf
        self._min_sizes = np.full(len(best), needs.min_size, np.int32)
        if needs.avoids_singletons and needs.min_size == 1:
            self._min_sizes += have_edges(run.blocks)
        self.has_min_size = bool(self._min_sizes.max() > 1)
        is_finite = np.isfinite(preference) & np.isfinite(best)
        self._opening = np.zeros(len(best))
        self._opening[is_finite] = np.maximum(
            costs_below(preference[is_finite], best[is_finite], problem.scale), -LINEAR_LIMIT
        )

    def by_group(self, exemplar: Int32) -> Int32:
        """With one for each group: its own if it has any, and `NONE` where that is gone."""
        group = self.needs.group
        order = np.argsort(1 * self.is_kept + (exemplar == np.arange(len(exemplar))), kind="stable")
        chosen = np.empty(len(self.needs.sizes), np.int32)
        chosen[group[order]] = exemplar[order]  # The last one counts.
        exemplar = chosen[group]
        is_served = self.needs.counted(exemplar) & (exemplar[exemplar] == exemplar)
        return np.where(is_served, exemplar, np.int32(NONE))

    def filled(self, exemplar: Int32) -> Int32:
        """A point that has no exemplar gets the nearest, or on stored edges stands for itself."""
        spare = np.arange(len(exemplar), dtype=np.int32)
        if self._points and NONE in exemplar and exemplar.max() != NONE:
            spare = _nearest(self._points, exemplar == spare, 1)[:, 0]
        return np.where(exemplar == NONE, spare, exemplar)

    def has_singletons(self, exemplar: Int32) -> bool:
        """Of those that are to be avoided."""
        sizes = np.bincount(exemplar[self.needs.counted(exemplar)], minlength=len(exemplar))
        return bool(np.any((sizes == 1) & (self._min_sizes > 1)))

    def whole(self) -> Restricted:
        n = self.needs.n_points
        return self.around(np.zeros(n, np.int32), Width(n, n), 0)

    def around(self, exemplar: Int32, width: Width, turn: int) -> Restricted:
        """Each `turn` draws other candidates."""
        needs, blocks = self.needs, self.problem.blocks
        exemplar = self.filled(exemplar)
        n, links = needs.n_points, width.candidates * width.clusters
        takes_all = not self._points and blocks.graph.n_edges <= n * links
        is_candidate = self._is_allowed
        if not takes_all:
            is_candidate = self._choose_candidates(exemplar, width.candidates, turn)
        ranks = np.flatnonzero(is_candidate).astype(np.int32)
        ranks = ranks[np.argsort(needs.group[ranks], kind="stable")]
        number = np.full(n, NONE, np.int32)
        number[ranks] = np.arange(len(ranks))

        if self._points:
            near = self._near_clusters(self._points, exemplar, width, turn)
            shares = _measured_edges(self._points, self.problem, exemplar, near, number)
        else:
            limits = np.where(needs.sizes[needs.group] > 1, n, n if takes_all else links)
            is_far = (exemplar == np.arange(n)) & width.reaches_far
            per_column = map(blocks.scatter_columns, (number, exemplar, is_far))
            given = blocks.scatter(limits), blocks.own_ranks, blocks.best, self.problem.scale
            shares = blocks.collect(_stored_edges, blocks.rows, *per_column, *given)
        return Restricted(self._assignment(shares, ranks), ranks)

    def _choose_candidates(self, exemplar: Int32, each: int, turn: int) -> Bool:
        """Of each cluster its exemplar, its most central points, and some at random."""
        centrality = _centrality(self.problem, self._points, exemplar)
        lot = lots(np.arange(len(exemplar), dtype=np.int32), self.problem.seed, turn)
        allowed = np.flatnonzero(self._is_allowed)
        is_central = places_in_groups(exemplar[allowed], centrality[allowed]) < max(1, each // 4)
        lot[allowed[is_central]] = -1
        lot[exemplar] = -2
        is_candidate = np.zeros(len(exemplar), bool)
        is_candidate[allowed] = places_in_groups(exemplar[allowed], lot[allowed]) < each
        return is_candidate

    def _near_clusters(self, points: PointSet, exemplar: Int32, width: Width, turn: int) -> _Near:
        """A group has those of one of its points, in turn."""
        is_exemplar = exemplar == np.arange(len(exemplar))
        near = [exemplar[:, None], _nearest(points, is_exemplar, width.clusters)]
        sample = np.flatnonzero(is_exemplar).astype(np.int32)
        sample = sample[np.argsort(lots(sample, self.problem.seed, turn))]
        while width.reaches_far and len(sample) > _FAR_LINKS:
            sample = sample[: max(_FAR_LINKS, len(sample) // _THINNING)]
            near.append(_nearest(points, np.isin(np.arange(len(exemplar)), sample), _FAR_LINKS))
        group, sizes = self.needs.group, self.needs.sizes
        leader = np.argsort(group, kind="stable")[np.cumsum(sizes) - sizes + turn % sizes]
        return _Near(np.hstack(near)[leader[group]], 1 + near[1].shape[1])

    def _assignment(self, shares: list[_Edges], ranks: Int32) -> Assignment:
        needs = self.needs
        n_groups = len(needs.sizes)
        groups = np.zeros(n_groups, GROUP).view(np.recarray)
        groups.exemplar = NONE
        groups.n_points = needs.sizes
        groups.demand = needs.loads(needs.group)
        groups.is_optional = np.bincount(needs.group, needs.needs_exemplar) == 0
        groups.apart_start, groups.apart_stop = needs.apart.indptr[:-1], needs.apart.indptr[1:]
        own = np.searchsorted(needs.group[ranks], np.arange(n_groups + 1))
        groups.own_start, groups.own_stop = own[:-1], own[1:]

        candidates = np.zeros(len(ranks), CANDIDATE).view(np.recarray)
        candidates.first = NONE
        candidates.group = needs.group[ranks]
        candidates.capacity = needs.capacities[ranks]
        candidates.min_size = self._min_sizes[ranks]
        candidates.is_kept = self.is_kept[ranks]
        candidates.opening = self._opening[ranks]

        edges = joined(shares)
        shares.clear()
        group = needs.group[edges.point]
        groups.stop[group] = np.cumsum(edges.length)
        groups.start[group] = groups.stop[group] - edges.length
        if (weights := self.problem.blocks.graph.weights) is not None:
            _prefer_the_nearest(edges, weights.factors[edges.point] == 0)
        if n_groups < needs.n_points:
            edges = _contract(edges, needs, groups, candidates)
        has_kept = np.isin(np.arange(n_groups), candidates.group[candidates.is_kept])
        candidates.opening[has_kept[candidates.group] & ~candidates.is_kept] = np.inf
        groups.stop = np.where(groups.is_optional | has_kept, groups.start, groups.stop)

        totals = np.zeros(1, TOTALS).view(np.recarray)
        totals.max_size = needs.max_size or needs.n_points
        totals.usual_demand = max(1, needs.demands.sum() / count(needs.needs_exemplar))
        is_open, log = np.zeros(len(ranks), bool), np.zeros(8 * n_groups + 64, MOVE)
        apart = needs.apart.indices.astype(np.int32)
        return Assignment(
            groups,
            candidates,
            totals,
            is_open,
            edges.column,
            edges.cost,
            apart,
            log.view(np.recarray),
        )


def choices_in(state: Assignment) -> Choices:
    groups, candidates = state.groups, state.candidates
    lengths = groups.stop - groups.start
    edges = spans(groups.start, groups.stop)
    openings = Choices(
        candidates.group, np.arange(len(candidates), dtype=np.int32), candidates.opening
    )
    sources = np.repeat(np.arange(len(groups), dtype=np.int32), lengths)
    return joined([openings, Choices(sources, state.columns[edges], state.costs[edges])])


@stage
def have_edges(blocks: Blocks) -> Bool:
    """Whether each point has any, either way round."""
    shares = View(_is_an_end, blocks.rows, blocks.n_columns)
    return blocks.gather(blocks.reduce(shares, np.logical_or))


def _is_an_end(rows: Rows, n_columns: int) -> Bool:
    is_end = np.zeros(n_columns, bool)
    is_end[rows.columns] = is_end[np.flatnonzero(np.diff(rows.indptr))] = True
    return is_end


def _prefer_the_nearest(edges: _Edges, is_weightless: Bool) -> None:
    """All edges are alike to a point of weight 0, but they are still in their order."""
    lengths = edges.length[is_weightless]
    places = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    edges.cost[np.repeat(is_weightless, edges.length)] = _TIE * places


def _contract(edges: _Edges, needs: Requirements, groups: Any, candidates: Any) -> _Edges:
    """Add a row for each group of several points: the sums of the edges that all of them have."""
    linked = np.flatnonzero(needs.sizes > 1)
    points = np.flatnonzero(needs.sizes[needs.group] > 1)
    shape = len(edges.point), len(candidates)
    indptr = np.append(0, np.cumsum(edges.length))
    rows = scipy.sparse.csr_array((edges.cost, edges.column, indptr), shape)
    rows = rows[inverse(edges.point)[points]]
    rows.data = rows.data + 1j  # The imaginary part counts the edges.
    members = np.searchsorted(linked, needs.group[points]), np.arange(len(points))
    sums = scipy.sparse.csr_array((np.ones(len(points)), members)) @ rows
    sums.sort_indices()
    sums = sums.tocoo()

    group = linked[sums.row]
    is_own = candidates.group[sums.col] == group
    is_common = sums.data.imag == needs.sizes[group] - is_own
    of_others = np.where(needs.sizes[candidates.group] > 1, np.inf, 0)
    of_others[sums.col[is_own & is_common]] = sums.data.real[is_own & is_common]
    candidates.opening += of_others

    kept = is_common & ~is_own
    indptr = np.searchsorted(sums.row[kept], np.arange(len(linked) + 1))
    added = Rows(indptr, sums.col[kept].astype(np.int32), -sums.data.real[kept])
    sort_best_first(added)
    groups.start[linked] = len(edges.cost) + indptr[:-1]
    groups.stop[linked] = len(edges.cost) + indptr[1:]
    costs = np.negative(added.values, dtype=np.float64)
    return joined([edges, _Edges(linked.astype(np.int32), np.diff(indptr), added.columns, costs)])


@stage
def _centrality(problem: Problem, points: PointSet | None, exemplar: Int32) -> Array:
    """What each point's cluster would cost with it as the exemplar."""
    blocks = problem.blocks
    if points:
        exemplars, cluster = np.unique(exemplar, return_inverse=True)
        costs = costs_as_medoid(points, problem.preference, blocks.scatter(cluster), len(exemplars))
        return blocks.gather(costs)
    cluster = np.where(blocks.gather(problem.fixed)[exemplar], np.int32(NONE), exemplar)
    shares = View(tally_within, blocks.rows, problem.costs, blocks.scatter_columns(cluster))
    cost, served = blocks.gather(blocks.reduce(shares)).T
    return np.where(served >= served[exemplar], cost, np.inf)


def _stored_edges(
    rows: Rows,
    number: Int32,
    cluster: Int32,
    is_far: Bool,
    limits: Int64,
    ranks: Int32,
    best: Float64,
    scale: float,
) -> _Edges:
    is_kept, lengths = np.zeros(len(rows.columns), bool), np.zeros(len(ranks), np.int64)
    shortlist(rows.indptr, rows.columns, number, cluster, is_far, limits, is_kept, lengths)
    costs = costs_below(rows.values[is_kept], np.repeat(best, lengths), scale)
    return _Edges(ranks, lengths, number[rows.columns[is_kept]], costs)


@stage
def _nearest(points: PointSet, is_marked: Bool, count: int) -> Int32:
    """For each point, the ranks of so many."""
    links = points.links(points.blocks.scatter(is_marked), count)
    return points.blocks.gather(links.field("rank"))[:, :count]


def _measured_edges(
    points: PointSet, problem: Problem, exemplar: Int32, near: _Near, number: Int32
) -> list[_Edges]:
    blocks = points.blocks
    pool = points.pool(blocks.scatter(number != NONE))
    exemplars, cluster = np.unique(exemplar[pool.rank], return_inverse=True)
    places = places_in_groups(cluster, exemplar[pool.rank] != pool.rank)
    # Two rows for each cluster: all its candidates, and its exemplar alone. The last row is empty.
    table = np.full((2 * len(exemplars) + 1, places.max() + 1), NONE, np.int32)
    table[2 * cluster, places] = np.arange(len(cluster))
    table[1::2, 0] = table[:-1:2, 0]
    rows = 2 * np.searchsorted(exemplars, near.exemplars).astype(np.int32)
    rows[:, near.n_whole :] += 1
    rows.sort(axis=1)
    rows[:, 1:][rows[:, 1:] // 2 == rows[:, :-1] // 2] = NONE
    own = points.coordinates, points.ranks, blocks.scatter(rows), blocks.weights, blocks.best
    shared = table, pool, number[pool.rank], points.metric, problem.scale
    return blocks.collect(_measure, *own, *shared)


def _measure(
    coordinates: Features,
    ranks: Int32,
    near: Int32,
    weights: Float64,
    best: Float64,
    table: Int32,
    pool: Pool,
    number: Int32,
    metric: Metric,
    scale: float,
) -> _Edges:
    parts = []
    for start in range(0, len(ranks), _POINTS_AT_ONCE):
        some = slice(start, start + _POINTS_AT_ONCE)
        columns = table[near[some]].reshape(len(ranks[some]), -1)
        is_edge = (columns != NONE) & (pool.rank[columns] != ranks[some, None])
        links = links_to(pool, np.maximum(columns, 0), coordinates[some], metric)
        indptr = np.append(0, np.cumsum(is_edge.sum(axis=1)))
        rows = Rows(indptr, number[columns[is_edge]], links.similarity[is_edge])
        sort_best_first(rows)
        parts.append(rows)
    indptr, columns, values = stacked_rows(parts)
    lengths = np.diff(indptr)
    weighted = values * np.repeat(weights, lengths)
    return _Edges(ranks, lengths, columns, costs_below(weighted, np.repeat(best, lengths), scale))
