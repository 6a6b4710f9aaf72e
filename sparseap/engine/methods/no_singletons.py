"""Finishing with no singletons. A member may then have a better exemplar than its own.

As in local search, every host has the whole clustering, and makes the same moves.
"""

import numpy as np

from sparseap.arrays import Bool, Float64, Int32, count
from sparseap.engine.checkpoints import Checkpoints
from sparseap.engine.labels import Choices, Clustering, Labels, along_edges, label, weigh
from sparseap.engine.problem import Problem, make_problem
from sparseap.engine.refine.finishing import cover
from sparseap.engine.refine.search import search
from sparseap.errors import InputError
from sparseap.kernels.beliefs import favourites
from sparseap.kernels.refine import no_singletons
from sparseap.kernels.refine.moves import tally_within
from sparseap.kernels.refine.no_singletons import Proposals
from sparseap.kernels.rows import Rows, rivals
from sparseap.options import Options
from sparseap.progress import report, warn
from sparseap.runtime.blocks import Blocks, stage
from sparseap.runtime.per_block import Marks, State, View

_ROUNDS = 100
"""Of moves that only gain. Those that end a point's being alone go on until there are none."""


def check_clusters(n_points: int, clusters: int | None) -> None:
    if clusters and 2 * clusters > n_points:
        raise InputError(f"{n_points:,} points make no {clusters:,} clusters without singletons")


def finish(ordinary: Labels, options: Options) -> Labels:
    report("Giving every exemplar a member")
    choices = State[Choices]()
    exemplars = _finish(ordinary, options, choices)
    return label(ordinary.problem, ordinary.preference, exemplars, ordinary.beliefs, choices)


@stage
def _finish(ordinary: Labels, options: Options, choices: State[Choices]) -> Marks:
    """The better of the `ordinary` clustering and the messages' own, once both are mended.

    Local search allows singletons, so what it makes of that is mended again, and counts only if it
    is better.
    """
    problem = ordinary.problem
    blocks = problem.blocks
    # Where clusters are counted, no point is an exemplar just for its high preference.
    counted = problem
    if not problem.counted:
        counted = make_problem(blocks, problem.preference, problem.seed, counted=True)
    starts = [ordinary]
    if believed := _believed(ordinary, counted):
        starts.append(believed)
    best = max((_polish(problem, counted, each, options) for each in starts), key=_merit)
    if options.searches:
        start = blocks.marks(blocks.deal(best.is_exemplar))
        searched = search(counted, start, options.shakes, Checkpoints(None, options))
        polished = _polish(problem, counted, label(counted, ordinary.preference, searched), options)
        best = max(best, polished, key=_merit)
    choices.set(_choices(blocks, best))
    return blocks.marks(blocks.deal(best.is_exemplar))


def _believed(ordinary: Labels, counted: Problem) -> Labels | None:
    """The likely exemplars, with each member at the one that it has the most belief in."""
    if not ordinary.beliefs:
        return None
    blocks = counted.blocks
    logs, temperature = ordinary.beliefs
    likely = View(np.greater_equal, logs.field("own"), np.log(0.5) * temperature)
    exemplars = cover(counted, likely).exemplars
    if ordinary.problem.counted and exemplars.count != ordinary.exemplars.count:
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
    marked = blocks.deal_columns(clustering.is_exemplar)
    given = blocks.deal(clustering.exemplar), blocks.deal(clustering.preference)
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


def _polish(problem: Problem, counted: Problem, start: Labels, options: Options) -> Clustering:
    blocks = problem.blocks
    now = _mend(problem, start.assemble())
    for _ in range(_ROUNDS * (options.refine != "none")):
        if np.array_equal(exemplar := _medoids(counted, now), now.exemplar):
            break
        moved = now._replace(exemplar=exemplar)
        unweighted = _choices(blocks, moved).field("similarity")
        similarity = blocks.assemble(weigh(blocks, unweighted, blocks.deal(exemplar)))
        now = _mend(problem, moved._replace(similarity=similarity))
    return now


def _medoids(counted: Problem, clustering: Clustering) -> Int32:
    """For each point, the member that would serve its cluster best."""
    blocks = counted.blocks
    exemplar = clustering.exemplar
    fixed, barred = blocks.assemble_all(counted.fixed, counted.costs.field("barred"))
    name = blocks.deal_columns(np.where(fixed[exemplar], np.int32(-1), exemplar))
    shares = View(tally_within, blocks.rows, counted.costs, name)
    cost, served = blocks.assemble(blocks.reduce(shares)).T
    better = np.flatnonzero((cost < cost[exemplar]) & (served == served[exemplar]) & ~barred)
    better = better[np.argsort(cost[better], kind="stable")]
    clusters, firsts = np.unique(exemplar[better], return_index=True)
    successor = np.arange(len(exemplar), dtype=np.int32)
    successor[clusters] = better[firsts]
    return successor[exemplar]


def _mend(problem: Problem, start: Clustering) -> Clustering:
    blocks = problem.blocks
    edges = blocks.rows, blocks.ranks
    rounds = 0
    now = start._replace(exemplar=start.exemplar.copy(), similarity=start.similarity.copy())
    while rounds < _ROUNDS:
        shares = View(no_singletons.to_members, *edges, blocks.deal_columns(now.exemplar))
        back = blocks.assemble(blocks.reduce(shares, np.maximum, -np.inf))
        table = blocks.deal_columns(_table(now, back))
        found = blocks.collect(no_singletons.propose, *edges, table, problem.counted)
        moves = Proposals._make(map(np.concatenate, zip(*found, strict=True)))
        if not len(moves.point):
            break
        order = np.lexsort((moves.point, -moves.gain, moves.helped == 0))
        no_singletons.carry_out(moves, order, *now, back)
        rounds += not moves.helped.any()
    return now


def _table(clustering: Clustering, back: Float64) -> Float64:
    """What `no_singletons.propose` needs to know of each point."""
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
def missed(labels: Labels) -> str | None:
    """Names the points that stay alone though they have edges. Those without draw a warning."""
    blocks = labels.blocks
    if not (lonely := _lonely(labels.assemble())).any():
        return None
    shares = View(no_singletons.reached, blocks.rows, View(len, blocks.ranks))
    linked = blocks.assemble(blocks.reduce(shares, np.logical_or))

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
