"""Finishing with no singletons. A member may then have a better exemplar than its own."""

import numpy as np

from sparseap.arrays import Bool, Float64, Int32, count
from sparseap.engine.blocks import Blocks
from sparseap.engine.labels import Clustering, label, relabel
from sparseap.engine.methods.sum_product import Beliefs
from sparseap.engine.problem import Problem, pose
from sparseap.engine.refine.finishing import cover
from sparseap.engine.refine.search import search
from sparseap.errors import InputError
from sparseap.kernels import no_singletons
from sparseap.kernels.costs import Costs
from sparseap.kernels.moves import tally_within
from sparseap.kernels.no_singletons import Proposals
from sparseap.kernels.rows import Rows
from sparseap.options import Options
from sparseap.progress import report, warn

_ROUNDS = 100
"""Of moves that only gain. Those that give company go on until there are none."""


def check_clusters(n_points: int, clusters: int | None) -> None:
    if clusters and 2 * clusters > n_points:
        raise InputError(f"{n_points:,} points make no {clusters:,} clusters without singletons")


def finish(
    problem: Problem, ordinary: Clustering, beliefs: Beliefs | None, options: Options
) -> Clustering:
    """The best of the `ordinary` clustering and the messages' own, once both are mended.

    Local search knows nothing of company, so what it makes of that is mended again, and counts
    only if it is better.
    """
    report("Giving every exemplar a member")
    blocks = problem.blocks
    keep_count = problem.counted
    preference = blocks.deal(ordinary.preference)
    # Where clusters are counted, no point is an exemplar just for its high preference.
    counted = problem if keep_count else pose(blocks, problem.preference, problem.seed, True)
    starts = [ordinary]
    if beliefs:
        believed = blocks.assemble(beliefs.logs.field("own")) >= np.log(0.5) * beliefs.temperature
        exemplar = blocks.assemble(cover(counted, believed).field("exemplar"))
        if not keep_count or count(exemplar) == count(ordinary.is_exemplar):
            starts.append(label(counted, preference, exemplar, beliefs.logs.field("edges")))
    best = max((_polish(problem, counted, each, options) for each in starts), key=_merit)
    if options.searches:
        searched = label(counted, preference, search(counted, best.is_exemplar, options.shakes))
        best = max(best, _polish(problem, counted, searched, options), key=_merit)
    _report_lonely(blocks, problem, best)
    return best


def _lonely(clustering: Clustering) -> Bool:
    alone: Bool = np.bincount(clustering.exemplar, minlength=len(clustering.exemplar)) == 1
    return alone


def _merit(clustering: Clustering) -> tuple[int, float]:
    return -count(_lonely(clustering)), clustering.net_similarity


def _polish(problem: Problem, counted: Problem, start: Clustering, options: Options) -> Clustering:
    now = _mend(problem, start)
    for _ in range(_ROUNDS * (options.refine != "none")):
        if np.array_equal(exemplar := _medoids(counted, now), now.exemplar):
            break
        now = _mend(problem, relabel(problem, now, exemplar))
    return now


def _medoids(counted: Problem, clustering: Clustering) -> Int32:
    """For each point, the member that would serve its cluster best."""
    blocks = counted.blocks
    exemplar = clustering.exemplar
    name = blocks.deal(np.where(counted.fixed[exemplar], np.int32(-1), exemplar))
    shares = blocks.runtime.map(
        tally_within, blocks.rows, counted.costs, blocks.exchange.spread(name)
    )
    cost, served = blocks.assemble(blocks.exchange.reduce(shares, np.add)).T
    better = np.flatnonzero(
        (cost < cost[exemplar]) & (served == served[exemplar]) & ~counted.barred
    )
    better = better[np.argsort(cost[better], kind="stable")]
    clusters, firsts = np.unique(exemplar[better], return_index=True)
    successor = np.arange(len(exemplar), dtype=np.int32)
    successor[clusters] = better[firsts]
    return successor[exemplar]


def _mend(problem: Problem, start: Clustering) -> Clustering:
    blocks = problem.blocks
    rank = problem.costs.field("rank")
    run = blocks.runtime
    exchange = blocks.exchange
    rounds = 0
    now = start._replace(exemplar=start.exemplar.copy(), similarity=start.similarity.copy())
    while rounds < _ROUNDS:
        spread = exchange.spread(blocks.deal(now.exemplar))
        shares = run.map(no_singletons.to_members, blocks.rows, rank, spread)
        back = blocks.assemble(exchange.reduce(shares, np.maximum))
        table = exchange.spread(blocks.deal(_table(now, back)))
        found = run.collect(no_singletons.propose, blocks.rows, rank, table, problem.counted)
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


def _report_lonely(blocks: Blocks, problem: Problem, clustering: Clustering) -> None:
    if not (lonely := _lonely(clustering)).any():
        return
    shares = blocks.runtime.map(_reached, blocks.rows, problem.costs)
    linked = blocks.assemble(blocks.exchange.reduce(shares, np.logical_or))
    reasons = {"they have no edge": ~linked, "no company was found for them": linked}
    for reason, which in reasons.items():
        if len(points := np.flatnonzero(lonely & which)):
            names = [*map(str, blocks.graph.ids()[points[:5]]), *["..."] * (len(points) > 5)]
            warn(f"points that stay alone because {reason}: {len(points):,} ({', '.join(names)})")


def _reached(rows: Rows, costs: Costs) -> Bool:
    return no_singletons.reached(rows, len(costs.rank))
