"""Some points stay exemplars. The engine sees them as having a preference of plus infinity."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from sparseap.arrays import Array, Bool, Float64, Int32, Int64, count
from sparseap.constraints import Constraint
from sparseap.engine.driver import max_sum
from sparseap.engine.problem import Problem, make_problem
from sparseap.engine.refine.finishing import find_gains
from sparseap.engine.solution import ClusterNumbers, Run, Solution, Step
from sparseap.errors import InputError
from sparseap.ingest.inputs import Input
from sparseap.io.features import Features, are_sets, dense, rows_differ
from sparseap.io.graph import Graph, Preference, Stored
from sparseap.io.ids import PointIndex, positions, to_arrow
from sparseap.io.store import Store
from sparseap.kernels.rows import Costs, Rows, first_marked
from sparseap.options import FEWEST, RunOptions
from sparseap.progress import warn
from sparseap.readers.exemplars import Earlier, Given, as_given, parse_keep, ranks_of
from sparseap.readers.values import describe
from sparseap.result import as_exemplars
from sparseap.runtime.blocks import stage
from sparseap.runtime.context import Context
from sparseap.runtime.per_block import Mask, PerBlock, View
from sparseap.similarity import metrics

_COMPARED = 1000
"""Of so many clusters, spread over the result, it is checked that their rows have not moved."""
_SAME = 1e-4
"""Numbers that differ by less than this share are the same, as a spreadsheet rounds them."""


class Keep(Constraint):
    @staticmethod
    def read_files(options: RunOptions) -> dict[str, Any]:
        keep = as_exemplars(options.keep)
        return {"keep": parse_keep(keep, options.encoding, getattr(options, "id_column", None))}

    def __init__(self, options: RunOptions) -> None:
        super().__init__(options)
        self._given = as_given(options.keep)
        self._recorded: dict[str, Any] = {}

    def transform(self, given: Input, context: Context) -> Input:
        self._kept = find_kept(self._given, given.graph, given.points)
        n_kept, clusters = len(self._kept.clusters.ranks), self.options.count
        if clusters and clusters < n_kept:
            raise InputError(f"cannot make {clusters:,} clusters and `keep` {n_kept:,} exemplars")
        return given

    def default_preference(self, given: Input) -> Preference | None:
        if self.options.n_clusters is not None:
            return given.preference
        earlier = earlier_preference(self._given, given.graph)
        self._recorded["preference"] = describe(earlier)
        return given.preference if earlier is None else earlier

    def amend(self, steps: list[Step], graph: Graph) -> list[Step]:
        steps = [_max_sum_on_the_rest if step is max_sum else step for step in steps]
        return [self._pin, *steps, self._number_clusters]

    def recorded(self) -> dict[str, Any]:
        return self._recorded

    def _pin(self, solution: Solution, run: Run) -> Solution:
        blocks = run.blocks
        ranks = blocks.own_ranks
        is_kept = blocks.mask(View(np.isin, ranks, self._kept.clusters.ranks))
        preference = solution.problem.preference
        if len(forbidden := blocks.concatenate(_forbidden, ranks, is_kept, preference)):
            point = blocks.graph.ids()[forbidden.min()]
            raise InputError(
                f"point {point} is to be kept as an exemplar, but its preference is -inf"
            )
        pinned: PerBlock[Any] = View(np.where, is_kept, np.inf, preference)
        return solution._replace(problem=make_problem(blocks, pinned, run.options.seed))

    def _number_clusters(self, solution: Solution, run: Run) -> Solution:
        kept, members, former = self._kept
        numbers = dict(zip(kept.ranks.tolist(), kept.numbers.tolist(), strict=True))
        if len(members):
            own = run.blocks.own_ranks, solution.labels.exemplar_ranks
            successors = np.max(run.blocks.collect(_chosen_by, members, *own), axis=0)
            taken = set[int]()
            for successor, number in zip(successors.tolist(), former.tolist(), strict=True):
                if successor not in numbers and number not in taken:
                    numbers[successor] = number
                    taken.add(number)
        known = kept._replace(
            ranks=np.array([*numbers], int), numbers=np.array([*numbers.values()], int)
        )
        return solution._replace(numbers=known)


def _max_sum_on_the_rest(solution: Solution, run: Run) -> Solution:
    """The same optimum, but most points take no part if most exemplars are kept.

    Adding exemplars can only lower what a further one gains. So if a point would gain nothing as an
    exemplar beside the kept ones, it never will, and it is no candidate. A point that prefers a
    kept exemplar to every candidate sends no messages.
    """
    problem = solution.problem
    costs = run.blocks.cached(_narrowed_costs, problem.costs, *_find_open(problem))
    narrowed = solution._replace(problem=dataclasses.replace(problem, costs=costs))
    return max_sum(narrowed, run)._replace(problem=problem)


@stage
def _find_open(problem: Problem) -> tuple[Mask, Mask]:
    blocks = problem.blocks
    fixed = blocks.marked_columns(problem.fixed)
    sums = blocks.reduce(find_gains(problem, problem.rows, fixed).field("sums"))
    candidates = blocks.mask(View(_could_gain, sums, problem.costs))
    active = View(_is_active, problem.rows, blocks.marked_columns(candidates), fixed)
    return candidates, blocks.mask(active)


def _forbidden(ranks: Int32, is_kept: Bool, preference: Float64) -> Int32:
    return np.compress(is_kept & (preference == -np.inf), ranks)


def _could_gain(sums: Int64, costs: Costs) -> Bool:
    gain, uncovered = sums.T
    could: Bool = ((gain > 0) | (uncovered > 0)) & ~costs.fixed & ~costs.forbidden
    return could


def _is_active(rows: Rows, is_candidate: Bool, is_fixed: Bool) -> Bool:
    is_tempted = first_marked(rows, is_candidate) < first_marked(rows, is_fixed)
    active: Bool = is_tempted | is_candidate[: len(is_tempted)]
    return active


def _narrowed_costs(costs: Costs, is_candidate: Bool, is_active: Bool) -> Costs:
    """A row rests in the way that a fixed exemplar's does."""
    return costs._replace(forbidden=~is_candidate, fixed=costs.fixed | ~is_active)


def _chosen_by(points: Int32, ranks: Int32, exemplar_ranks: Int32) -> Int32:
    """The exemplar of each of the `points` that this block has, and -1 for the others."""
    order = np.argsort(ranks)
    places = order.take(np.searchsorted(ranks, points, sorter=order), mode="clip")
    return np.where(ranks[places] == points, exemplar_ranks[places], -1)


class Kept(NamedTuple):
    clusters: ClusterNumbers
    former_members: Array = np.zeros(0, np.int32)
    former_numbers: Array = np.zeros(0, np.int64)
    """Of the clusters whose exemplar is gone, by rank, the nearest members first. A new cluster
    that takes one of those in gets the number. Otherwise it stays unused, so it never means
    another."""


def find_kept(given: Given, graph: Graph, points: PointIndex) -> Kept:
    ranks = ranks_of(given, points)
    earlier = given.earlier
    numbers = earlier.numbers if earlier else np.arange(len(ranks))
    is_there = ranks >= 0
    first_free = int(numbers.max(initial=-1)) + 1
    kept = Kept(ClusterNumbers(ranks[is_there].astype(np.int32), numbers[is_there], first_free))
    if gone := count(~is_there):
        example = given.ids[int(ranks.argmin())].as_py()[:80]
        if gone == len(ranks):
            raise InputError(
                f"none of the exemplars to `keep` is in the graph, such as {example}: "
                "give their ids, as the input has them"
            )
    if earlier and isinstance(graph, Store) and _goes_by_row(graph, points):
        _check_rows(given.origin, earlier, ranks, graph)
    if not gone:
        return kept
    warn(f"{gone:,} of {len(ranks):,} exemplars to `keep` are not in the graph, such as {example}")
    if earlier is None:
        return kept
    members = earlier.members.filter(
        np.isin(earlier.members["cluster"].to_numpy(), numbers[~is_there])
    )
    found = positions(members["id"].combine_chunks(), to_arrow(points.ids()))
    return kept._replace(
        former_members=found[found >= 0].astype(np.int32),
        former_numbers=members["cluster"].to_numpy()[found >= 0],
    )


def earlier_preference(given: Given, graph: Graph) -> float | Stored | None:
    """That of the result to keep. None leaves the default, as does a mere list of exemplars."""
    if (earlier := given.earlier) is None:
        return None
    options = earlier.about.get("options", {})
    metric = graph.metric
    is_weighted = graph.weights is not None

    def refuse(why: str) -> InputError:
        return InputError(f"{given.origin} {why}: give a `preference` or `n_clusters` with `keep`")

    if (
        options
        and ("point_weights" in options or "total_weight" in earlier.about["summary"])
        != is_weighted
    ):
        raise refuse("was made with other `point_weights`, so its preference is in other units")
    if metric and earlier.about.get("metric", metric) != metric:
        raise refuse(f'was made with `metric="{earlier.about["metric"]}"`')
    if options.get("preference") == Stored.DIAGONAL.value:
        return Stored.DIAGONAL
    preferences = np.unique(earlier.preferences[np.isfinite(earlier.preferences)])
    if len(preferences) != 1 or (options and "preference" not in earlier.about["summary"]):
        if graph.has_preference and options.get("preference") is None:
            return None
        raise refuse("has no preference that all points share")
    # At the preference that made them, most members do better than they would alone.
    similarities = earlier.members["similarity"].to_numpy()
    do_worse = 2 * count(similarities < preferences[0]) > len(similarities)
    if options.get("n_clusters") == FEWEST or (do_worse and not is_weighted):
        raise refuse("was made for a number of clusters, and not at its preference")
    return float(preferences[0])


def _goes_by_row(store: Store, points: PointIndex) -> bool:
    """Whether the ids only number the rows of a table."""
    if not store.metric or points.has_id_column:
        return False
    return bool(np.array_equal(points.ids(), np.arange(points.size)))


def _check_rows(origin: str, earlier: Earlier, rows: Int64, store: Store) -> None:
    """By the exemplars' features, or where the result has none, by how far their members are."""
    present = np.flatnonzero(rows >= 0)
    some = present[np.unique(np.linspace(0, len(present) - 1, _COMPARED).astype(int))]
    if earlier.features is not None:
        compared = rows[some]
        before, now = earlier.features[some], _features(store, compared)
    else:
        members = earlier.members
        ids = members["id"].combine_chunks()
        compared = positions(ids, to_arrow(np.arange(store.n_points)))
        cluster = np.searchsorted(earlier.numbers, members["cluster"].to_numpy())
        before = members["similarity"].to_numpy()[:, None]
        is_known = (compared >= 0) & np.isin(cluster, some) & ~np.isnan(before[:, 0])
        if not is_known.any():
            return
        compared, before = compared[is_known], before[is_known]
        now = _similarities(store, compared, rows[cluster[is_known]])[:, None]
    has_moved: Any = np.ones(len(compared), bool)
    if are_sets(now) and before.shape == now.shape:
        has_moved = rows_differ(before, now)
    elif before.shape == now.shape:
        before, now = dense(before), dense(now)
        tolerance = _SAME * (
            np.ptp(before, axis=0) if earlier.features is not None else abs(before)
        )
        has_moved = (abs(before - now) > tolerance + 1e-7 * abs(before) + 1e-12).any(axis=1)
    if has_moved.any():
        raise InputError(
            f"{origin} knows its points only by their rows, and row {compared[has_moved][0]:,} "
            "(counted from 0) or its exemplar is no longer the same point. Give the table a column "
            "of ids, or give `keep` the present rows of the exemplars"
        )


def _features(store: Store, rows: Array) -> Features:
    distinct, places = np.unique(rows, return_inverse=True)
    wanted = np.zeros(store.n_points, bool)
    wanted[distinct] = True
    return store.features(wanted)[places]


def _similarities(store: Store, members: Array, exemplars: Array) -> Array:
    metric = store.metric
    assert metric
    one, other = (
        metrics.coordinates_of(_features(store, rows), rows, metric)
        for rows in (members, exemplars)
    )
    pairs = np.arange(len(members))
    return metrics.similarities(metrics.squared_distances(one, pairs, other, pairs, metric), metric)
