"""The points behind a graph that has only some of their pairs.

Each block holds the features of its own points. From them it can make edges to any candidates.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Array, Bool, Float64, Int32
from sparseap.engine.labels import Labels
from sparseap.engine.problem import Problem, make_problem
from sparseap.engine.propagation import Beliefs
from sparseap.io.adjusted import store_of
from sparseap.io.features import Features, from_column
from sparseap.io.store import Store
from sparseap.kernels.rows import Rows, stacked_rows
from sparseap.options import Metric
from sparseap.runtime.blocks import Blocks, stage
from sparseap.runtime.per_block import Marks, PerBlock, State, View
from sparseap.similarity.points import metrics
from sparseap.similarity.points.linking import Linker, PointLinks, Pool, as_rows
from sparseap.similarity.points.nearest import effort

_ROUND_EFFORT = 2.5e12
_ROUND_EDGES = 1 << 23
_USUAL_CANDIDATES = 12
"""So many are allowed however many edges they make."""
_POINTS_AT_ONCE = 1 << 12

Link = Callable[[Features, Int32, PointLinks], PointLinks]
"""Gives some points edges to candidates, from their places, ranks and nearest exemplars."""


class Reach(NamedTuple):
    """The size of a graph around the exemplars."""

    candidates: int
    """For each cluster."""
    links: int
    """To candidates, for each point."""


class Cloud:
    def __init__(self, blocks: Blocks) -> None:
        store = store_of(blocks.graph)
        assert store
        assert store.space
        assert store.space.metric
        self.blocks = blocks
        self.store = store
        self.metric: Metric = store.space.metric
        self.places = blocks.cached(_read_places, store, blocks.starts, blocks.stops)
        self.ranks: PerBlock[Int32] = blocks.points.field("rank")
        self.positions: PerBlock[Int32] = View(np.arange, blocks.starts, blocks.stops, 1, np.int32)

    @staticmethod
    def behind(blocks: Blocks) -> "Cloud | None":
        return Cloud(blocks) if blocks.graph.has_hidden_pairs else None

    def effort(self) -> float:
        """To compare a pair. It counts as none where a k-d tree spares comparing most."""
        shares = self.blocks.collect(_total_effort, self.places, self.metric)
        return sum(shares) / self.store.n_points

    def reach(self, clusters: int, wanted: int) -> Reach:
        """As near to the `wanted` candidates for each cluster as a round can afford."""
        n = self.store.n_points
        by_time = _ROUND_EFFORT / (n * clusters * self.effort() or 1)
        by_memory = max(_ROUND_EDGES / (2 * n), _USUAL_CANDIDATES)
        candidates = max(2, int(min(wanted, by_time, by_memory, 2 * n / clusters)))
        # A point's second exemplar is about as near as twice the candidates of one cluster.
        return Reach(candidates, 2 * candidates + 8)

    def pool(self, marked: PerBlock[Bool]) -> Pool:
        """In id order, which decides between those that are equally near."""
        own = View(Pool, self.places, self.ranks, self.positions)
        pool = Pool.joined(self.blocks.collect(Pool.take, own, marked))
        return pool.take(np.argsort(pool.rank))

    def links(self, marked: PerBlock[Bool], count: int) -> State[PointLinks]:
        """Within a stage: from each point to its nearest among the marked."""
        linker = Linker(self.pool(marked), self.metric, count)
        return self.blocks.map(linker.links, self.places, self.ranks)

    def focused(self, problem: Problem, served: PerBlock[PointLinks], link: Link) -> Problem:
        """Within a stage: with the edges `served`, and those that `link` makes."""
        blocks = self.blocks.with_rows(View(_rows, link, self.places, self.ranks, served))
        return make_problem(blocks, problem.preference, problem.seed, problem.counted)

    def label(
        self,
        problem: Problem,
        preference: PerBlock[Float64],
        exemplars: Marks,
        beliefs: Beliefs | None = None,
    ) -> Labels:
        """Each member takes its nearest exemplar."""
        nearest = State[PointLinks]()
        self._find_two_nearest(exemplars, nearest)
        return self.labels(problem, preference, exemplars, nearest, beliefs)

    def labels(
        self,
        problem: Problem,
        preference: PerBlock[Float64],
        exemplars: Marks,
        links: PerBlock[PointLinks],
        beliefs: Beliefs | None = None,
    ) -> Labels:
        """Each member takes the first of its `links`, and the second is its rival."""
        ranks = View(_own_or_first, exemplars, self.ranks, links.field("rank"))
        positions = View(_own_or_first, exemplars, self.positions, links.field("position"))
        similarities = View(_own_or_first, exemplars, preference, links.field("similarity"))
        margins = View(_margins, exemplars, links)
        return Labels(
            problem, preference, exemplars, ranks, positions, similarities, margins, beliefs
        )

    @stage
    def _find_two_nearest(self, exemplars: Marks, nearest: State[PointLinks]) -> None:
        nearest.set(self.links(exemplars, 2))


def _read_places(store: Store, start: int, stop: int) -> Features:
    assert store.space
    assert store.space.metric
    features = from_column(store.column_at("features", np.arange(start, stop)))
    return metrics.place(features, range(start, stop), store.space.metric)


def _total_effort(places: Features, metric: Metric) -> int:
    has_many = places.shape[1] > metrics.FEW_FEATURES
    return effort(places, metric) if has_many else 0


def _rows(link: Link, places: Features, ranks: Int32, served: PointLinks) -> Rows:
    parts = []
    for start in range(0, len(ranks), _POINTS_AT_ONCE):
        some = slice(start, start + _POINTS_AT_ONCE)
        known = PointLinks._make(each[some] for each in served)
        parts.append(as_rows(ranks[some], known, link(places[some], ranks[some], known)))
    return stacked_rows(parts)


def _own_or_first(is_exemplar: Bool, own: Array, linked: Array) -> Array:
    return np.where(is_exemplar, own, linked[:, 0])


def _margins(is_exemplar: Bool, links: PointLinks) -> Array:
    similarity = links.similarity
    rival = similarity[:, 1] if similarity.shape[1] > 1 else -np.inf
    return np.where(is_exemplar, np.nan, similarity[:, 0] - rival)
