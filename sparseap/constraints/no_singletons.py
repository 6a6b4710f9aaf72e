"""No cluster of one point. A member may then have a better exemplar than its own.

As in local search, every host has the whole clustering, and makes the same moves.
"""

import functools
from collections.abc import Callable

import numpy as np

from sparseap.arrays import Array, Bool, Float64, Int32, count
from sparseap.constraints import Constraint
from sparseap.engine.all_pairs.points import Clusters, PointSet
from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.labels import Choices, Clustering, Labels, along_edges, label, weigh
from sparseap.engine.problem import Problem, make_problem
from sparseap.engine.refine.finishing import cover
from sparseap.engine.refine.search import search
from sparseap.engine.solution import Run, Solution, Step
from sparseap.errors import InputError
from sparseap.io.graph import Graph
from sparseap.kernels import singletons
from sparseap.kernels.beliefs import favourites
from sparseap.kernels.moves import tally_within
from sparseap.kernels.rows import Rows, rivals
from sparseap.options import Options
from sparseap.progress import report, warn
from sparseap.runtime.blocks import Blocks, stage
from sparseap.runtime.per_block import Mask, State, View
from sparseap.similarity.linking import PointLinks

_ROUNDS = 100
"""Of moves that only gain. Those that end a point's being alone go on until there are none."""

_CANDIDATES = 12
_LINKS = 64


class NoSingletons(Constraint):
    def amend(self, steps: list[Step], graph: Graph) -> list[Step]:
        n, clusters = graph.n_points, self.options.count
        if clusters and 2 * clusters > n:
            raise InputError(f"{n:,} points make no {clusters:,} clusters without singletons")
        return [*steps, functools.partial(_step, _on_all_pairs if graph.is_sampled else _on_edges)]


def _step(how: Callable[[Labels, Run], Labels], solution: Solution, run: Run) -> Solution:
    pinned = View(_with_infinities, solution.preference, solution.problem.preference)
    labels = how(solution.labels.at_preference(pinned), run)
    return solution._replace(
        exemplars=labels.exemplars,
        assignment=labels.at_preference(solution.preference),
        unmet=solution.unmet or _missed(labels),
    )


def _with_infinities(shown: Float64, solved: Float64) -> Float64:
    return np.where(solved == np.inf, np.inf, shown)


def _on_edges(ordinary: Labels, run: Run) -> Labels:
    return _without_singletons(ordinary, run.options)


def _on_all_pairs(ordinary: Labels, run: Run) -> Labels:
    """Each member takes its nearest exemplar, unless another would be alone without it."""
    links = State[PointLinks]()
    exemplars = _finish_on_all_pairs(run.points, ordinary, run.options, links)
    given = ordinary.problem, ordinary.preference, exemplars, links, ordinary.beliefs
    return run.points.labels(*given)


def _without_singletons(ordinary: Labels, options: Options) -> Labels:
    report("Giving every exemplar a member")
    choices = State[Choices]()
    exemplars = _finish(ordinary, options, choices)
    return label(ordinary.problem, ordinary.preference, exemplars, ordinary.beliefs, choices)


@stage
def _finish(ordinary: Labels, options: Options, choices: State[Choices]) -> Mask:
    """The better of the `ordinary` clustering and the messages' own, once both are repaired.

    Local search allows singletons, so what it makes of that is repaired again, and counts only if
    it is better.
    """
    problem = ordinary.problem
    blocks = problem.blocks
    # Where K is fixed, no point is an exemplar just for its high preference.
    fixed_k = problem
    if not problem.fixed_k:
        fixed_k = make_problem(blocks, problem.preference, problem.seed, fixed_k=True)
    starts = [ordinary]
    if believed := _believed(ordinary, fixed_k):
        starts.append(believed)
    best = max((_polish(problem, fixed_k, each, options) for each in starts), key=_merit)
    if options.searches:
        start = blocks.mask_from(best.is_exemplar)
        searched = search(fixed_k, start, options.shakes, Checkpoints())
        polished = _polish(problem, fixed_k, label(fixed_k, ordinary.preference, searched), options)
        best = max(best, polished, key=_merit)
    choices.set(_choices(blocks, best))
    return blocks.mask_from(best.is_exemplar)


def _believed(ordinary: Labels, fixed_k: Problem) -> Labels | None:
    """The likely exemplars, with each member at the one that it has the most belief in."""
    if not ordinary.beliefs:
        return None
    blocks = fixed_k.blocks
    logs, temperature = ordinary.beliefs
    likely = View(np.greater_equal, logs.field("own"), np.log(0.5) * temperature)
    exemplars = cover(fixed_k, likely)[0]
    if ordinary.problem.fixed_k and exemplars.count != ordinary.exemplars.count:
        return None
    marked = blocks.marked_columns(exemplars)
    rows = blocks.unweighted_rows
    choices = blocks.map(_favourites, rows, ordinary.preference, marked, logs.field("edges"))
    return label(ordinary.problem, ordinary.preference, exemplars, ordinary.beliefs, choices)


def _favourites(rows: Rows, preference: Float64, exemplar: Bool, beliefs: Float64) -> Choices:
    edge = favourites(rows, beliefs, exemplar)
    return along_edges(rows, preference, np.where(exemplar[: len(edge)], -1, edge))


def _choices(blocks: Blocks, clustering: Clustering) -> State[Choices]:
    """By the clustering's exemplars alone, whatever its similarities."""
    marked = blocks.scatter_columns(clustering.is_exemplar)
    given = blocks.scatter(clustering.exemplar), blocks.scatter(clustering.preference)
    return blocks.map(_given_choices, blocks.unweighted_rows, blocks.ranks, marked, *given)


def _given_choices(
    rows: Rows, rank: Int32, marked: Bool, exemplar: Int32, preference: Float64
) -> Choices:
    return along_edges(rows, preference, rivals(rows, rank, marked, exemplar)[0])


def _lonely(clustering: Clustering) -> Bool:
    alone: Bool = np.bincount(clustering.exemplar, minlength=len(clustering.exemplar)) == 1
    return alone


def _merit(clustering: Clustering) -> tuple[int, float]:
    similarity = clustering.similarity
    return -count(_lonely(clustering)), float(similarity[similarity < np.inf].sum())


def _polish(problem: Problem, fixed_k: Problem, start: Labels, options: Options) -> Clustering:
    blocks = problem.blocks
    now = _repair(problem, start.gather())
    for _ in range(_ROUNDS * (options.refine != "none")):
        if np.array_equal(exemplar := _medoids(fixed_k, now), now.exemplar):
            break
        moved = now._replace(exemplar=exemplar)
        unweighted = _choices(blocks, moved).field("similarity")
        similarity = blocks.gather(weigh(blocks, unweighted, blocks.scatter(exemplar)))
        now = _repair(problem, moved._replace(similarity=similarity))
    return now


def _medoids(fixed_k: Problem, clustering: Clustering) -> Int32:
    """For each point, the member that would serve its cluster best."""
    blocks = fixed_k.blocks
    exemplar = clustering.exemplar
    fixed, forbidden = blocks.gather_all(fixed_k.fixed, fixed_k.costs.field("forbidden"))
    name = blocks.scatter_columns(np.where(fixed[exemplar], np.int32(-1), exemplar))
    shares = View(tally_within, blocks.rows, fixed_k.costs, name)
    cost, served = blocks.gather(blocks.reduce(shares)).T
    better = np.flatnonzero((cost < cost[exemplar]) & (served == served[exemplar]) & ~forbidden)
    better = better[np.argsort(cost[better], kind="stable")]
    clusters, firsts = np.unique(exemplar[better], return_index=True)
    successor = np.arange(len(exemplar), dtype=np.int32)
    successor[clusters] = better[firsts]
    return successor[exemplar]


def _repair(problem: Problem, start: Clustering) -> Clustering:
    blocks = problem.blocks
    edges = blocks.rows, blocks.ranks
    rounds = 0
    now = start._replace(exemplar=start.exemplar.copy(), similarity=start.similarity.copy())
    while rounds < _ROUNDS:
        shares = View(singletons.to_members, *edges, blocks.scatter_columns(now.exemplar))
        back = blocks.gather(blocks.reduce(shares, np.maximum, -np.inf))
        table = blocks.scatter_columns(_table(now, back))
        moves = blocks.concatenate(singletons.propose, *edges, table, problem.fixed_k)
        if not len(moves.point):
            break
        order = np.lexsort((moves.point, -moves.gain, moves.helped == 0))
        singletons.carry_out(moves, order, *now, back)
        rounds += not moves.helped.any()
    return now


def _table(clustering: Clustering, back: Float64) -> Float64:
    """What `singletons.propose` needs to know of each point."""
    exemplar, similarity, preference = clustering
    size = np.bincount(exemplar)[exemplar]
    leads = clustering.is_exemplar
    pinned = preference == np.inf
    paid = np.where(pinned, 0, similarity)
    free = ~pinned & np.where(leads, size == 1, size > 2)
    takeover = np.where(pinned[exemplar], -np.inf, back - paid[exemplar])
    promotion = np.where(pinned, 0, preference) - paid + np.where(size == 2, takeover, 0)
    leaving = np.where(free, -paid, -np.inf)
    hosting = np.where(leads, 0, promotion)
    return np.column_stack([exemplar, paid, leaving, hosting, size == 1, ~leads & (size > 2)])


@stage
def _missed(labels: Labels) -> str | None:
    """Names the points that stay alone though they have edges. Those without draw a warning."""
    blocks = labels.blocks
    if not (lonely := _lonely(labels.gather())).any():
        return None
    shares = View(singletons.reached, blocks.rows, blocks.n_columns)
    linked = blocks.gather(blocks.reduce(shares, np.logical_or))

    def named(which: Bool) -> str:
        points = np.flatnonzero(which)
        names = [*map(str, blocks.graph.ids()[points[:5]]), *["..."] * (len(points) > 5)]
        return f"{len(points):,} ({', '.join(names)})"

    if (lonely & ~linked).any():
        warn(f"points that stay alone because they have no edge: {named(lonely & ~linked)}")
    if not (lonely & linked).any():
        return None
    return (
        f"points that stay alone because no partner was found for them: {named(lonely & linked)}. "
        "The result is the nearest found: allow more edges, or leave out `no_singletons`"
    )


@stage
def _finish_on_all_pairs(
    point_set: PointSet, ordinary: Labels, options: Options, links: State[PointLinks]
) -> Mask:
    blocks = point_set.blocks
    clusters = Clusters(point_set, ordinary.problem, ordinary.exemplars)
    reach = point_set.reach(ordinary.exemplars.count, _CANDIDATES)
    partners = View(np.logical_or, clusters.candidates(reach.candidates), ordinary.exemplars)
    link = clusters.to_nearest(partners, _LINKS)
    restricted = point_set.restricted(ordinary.problem, clusters.served, link)
    start = label(restricted, ordinary.preference, cover(restricted, ordinary.exemplars)[0])
    repaired = _without_singletons(start, options)
    nearest = point_set.links(repaired.exemplars, 2)
    best = View(_weighted_first, nearest, blocks.weights)
    stays = _must_stay(repaired.gather(), blocks.gather(best))
    own = repaired.exemplar_ranks, repaired.exemplar_positions, repaired.similarities
    links.set(blocks.map(_choose, nearest, blocks.scatter(stays), *own))
    return repaired.exemplars


def _weighted_first(links: PointLinks, weights: Float64) -> Float64:
    return links.similarity[:, 0] * weights


def _must_stay(clustering: Clustering, nearest: Float64) -> Bool:
    """Of each cluster, the member that loses least by staying."""
    members = np.flatnonzero(~clustering.is_exemplar)
    losses = nearest[members] - clustering.similarity[members]
    members = members[np.argsort(losses, kind="stable")]
    stays = np.zeros(len(nearest), bool)
    stays[members[np.unique(clustering.exemplar[members], return_index=True)[1]]] = True
    return stays


def _choose(
    nearest: PointLinks, stays: Bool, rank: Int32, position: Int32, similarity: Float64
) -> PointLinks:
    """Where a member stays away from its nearest, that becomes its rival."""
    is_held = (stays & (rank != nearest.rank[:, 0]))[:, None]

    def held_first(own: Array, linked: Array) -> Array:
        return np.where(is_held, np.column_stack([own, linked[:, :-1]]), linked)

    return PointLinks(
        held_first(rank, nearest.rank),
        held_first(position, nearest.position),
        held_first(similarity, nearest.similarity),
    )
