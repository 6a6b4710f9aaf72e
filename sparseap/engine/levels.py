"""Choosing the preference: the one at which the number of clusters is most stable.

Dueck (2009, section 3.2.3) looks for a plateau in the curve of clusters against preference. Here
that curve comes from dropping the exemplars of a sample one after another. A preference is taken as
its *depth* below the highest similarity, and both axes are logarithmic, so no unit has a say.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparseap.arrays import Float64, Floats, Int64
from sparseap.engine.preference import FARTHEST
from sparseap.engine.samples import Sample, draw_samples
from sparseap.io.graph import Graph
from sparseap.kernels.drops import Members, Room, drop_or_swap, join_all, take_losses
from sparseap.kernels.rows import Rows, at_least, extremes, weighted
from sparseap.runtime.blocks import Blocks, stage

_LEVEL = 0.1
"""On a plateau, the log odds that a point is an exemplar fall by no more than this."""

_WIDEST = 3.5
"""Of a plateau, in log depth. One of equal points would have no upper end."""

_SIDE = 1.4
"""The slope of the curve is taken over this much log depth on either side of a plateau."""

_GENTLE = 0.5
"""Where the curve falls less steeply than this, it is level anyway, and a plateau means less."""

_CLEAR = 1.0
"""Points that are spread evenly or normally stay below this, plus 2 over their clusters."""

_WEAK = 0.6
_WEAK_IF_SPARSE = 0.8
"""Below these, labelled data was better served by the plain choice."""

_SAVING = 0.005
"""The plain choice on all pairs: an exemplar must save this share of the loss of one cluster."""

_APART = 1.3
"""Two levels differ in their numbers of clusters by at least this factor."""

_OTHERS = 2
"""The finer levels that are named, and the coarser."""

_NEARLY_FEWEST = 1.01
_BEYOND = 4
"""The plain choice on a sparse graph is so many times as deep as where nearly the fewest remain."""

_CURVE_POINTS = 60

_BY_CLEAR_LEVEL = "the most stable number of clusters"
_BY_WEAK_LEVEL = "no number of clusters is clearly stable, and this one is the nearest to it"
_BY_SAVING = (
    f"no number of clusters is stable, so each exemplar saves {_SAVING:.1%} of all distances"
)
_BY_EDGES = "no number of clusters is stable, so there are about as few as the edges allow"
_BY_NETWORK = "no number of clusters is stable, so this is the usual preference for a network"


class Level(NamedTuple):
    preference: float
    clusters: float
    """An estimate."""

    stability: float = 0


class ChosenPreference(NamedTuple):
    preference: float
    reason: str
    others: list[dict[str, Any]]
    """The next best preferences, with about how many clusters each gives. The highest is first."""

    curve: dict[str, list[Any]]


@dataclass(frozen=True)
class _Curve:
    """Of one sample. Between depths j and j + 1 it has `found[j]` clusters."""

    sample: Sample
    top: float
    depths: Float64
    found: Int64
    clusters: Float64
    """What that comes to in the whole graph."""

    loss: float
    """With the fewest clusters."""

    def step_at(self, depth: Any) -> Any:
        return np.searchsorted(self.depths[1:], depth, "right")

    def level(self, depth: float, stability: float = 0) -> Level:
        """Its preference is rounded, for people to type again."""
        preference = round(self.top - float(depth), 5 - math.floor(math.log10(depth)))
        return Level(preference + 0.0, self.clusters[self.step_at(depth)], stability)


@stage
def choose_preference(blocks: Blocks, seed: int) -> ChosenPreference:
    """A threshold has no say in the choice, but it has in the numbers of clusters."""
    graph = blocks.graph
    is_sparse = graph.uncut.is_sparse and not graph.metric
    lowest = _threshold(blocks)
    curves, shown = [], []
    for sample in draw_samples(blocks, seed):
        curves.append(_trace(sample))
        shown.append(curves[-1] if lowest is None else _trace(sample, lowest))

    plain, why = _plain_level(curves[-1], graph, is_sparse)
    levels = [each for curve in curves[:-1] for each in _plateaus(curve, is_sparse)]
    levels = [each for each in levels if each.stability >= _CLEAR]  # Patches see only a part.
    levels += _plateaus(curves[-1], is_sparse)
    best, *others = sorted([plain, *levels], key=lambda level: -level.stability)
    others = [each._replace(clusters=_clusters_at(shown, each.preference)) for each in others]
    listed = _distinct(best._replace(clusters=_clusters_at(shown, best.preference)), others)
    return ChosenPreference(
        best.preference,
        why
        if best is plain
        else _BY_CLEAR_LEVEL
        if best.stability >= _CLEAR + 2 / best.clusters
        else _BY_WEAK_LEVEL,
        [{"preference": each.preference, "clusters": each.clusters} for each in listed],
        _outline(shown, [best, *listed]),
    )


def _threshold(blocks: Blocks) -> float | None:
    """The lowest similarity, if lower ones were left out."""
    graph = blocks.graph
    n_pairs = graph.n_points * (graph.n_points - 1) if graph.metric else graph.uncut.n_edges
    if graph.is_sampled or graph.n_edges == n_pairs:
        return None
    return min(blocks.collect(_lowest, blocks.unweighted_rows.field("values")))


def _lowest(values: Floats) -> float:
    return float(values.min(initial=np.inf))


def _trace(sample: Sample, lowest: float = -np.inf) -> _Curve:
    """Only the clusterings that are the best of all at some preference are on the curve."""
    top, unit, rows = _losses(sample, lowest)
    hull: list[tuple[int, float, float]] = []
    for found, loss, clusters in _drop_all(rows, sample.shares):
        while hull and (
            loss <= hull[-1][1]
            or (len(hull) > 1 and _slope(hull[-1], (found, loss)) <= _slope(hull[-2], hull[-1]))
        ):
            hull.pop()
        hull.append((found, loss, clusters))
    # Below the least loss, a depth is too small to tell anything.
    least = rows.values.min(initial=1, where=rows.values > 0)
    slopes = list(itertools.starmap(_slope, itertools.pairwise(hull)))
    depths = unit * np.array([min([least, *slopes]), *slopes], float)
    counts, _, estimates = map(np.array, zip(*hull, strict=True))
    sample = sample._replace(rows=Rows._make(each[:0].copy() for each in rows))
    return _Curve(sample, top, depths, counts, np.minimum.accumulate(estimates), unit * hull[-1][1])


def _slope(finer: tuple[Any, ...], coarser: tuple[Any, ...]) -> float:
    """The depth at which both are equally good."""
    return float((coarser[1] - finer[1]) / (finer[0] - coarser[0]))


def _losses(sample: Sample, lowest: float) -> tuple[float, float, Rows]:
    """The highest similarity, a unit, and how many of those each edge lies below it."""
    rows = sample.rows
    if (sample.factors != 1).any():
        rows = weighted(rows, sample.factors, sample.offsets)
    best, worst = extremes(rows)
    top = float(best.max()) if len(rows.values) else 0.0
    with np.errstate(over="ignore"):
        some = top - np.append(rows.values[:: 1 + len(rows.values) // 1000], worst).astype(float)
        some = some[(some > 0) & (some < np.inf)]
        unit = min(float(np.median(some)) if len(some) else abs(top) or 1.0, FARTHEST)
    losses = np.empty(len(rows.values), np.float32)
    take_losses(rows, top, unit, sample.thinning, losses)
    rows = rows._replace(values=losses)
    return top, unit, at_least(rows, sample.rows.values >= lowest) if lowest > -np.inf else rows


def _drop_all(rows: Rows, shares: Float64) -> Iterator[tuple[int, float, float]]:
    """Ever fewer exemplars, each time with the total loss and the clusters of the whole graph."""
    n = len(shares)
    members = Members(np.ones(n, bool), np.arange(n), np.arange(n), np.zeros(n))
    room = Room(np.zeros(n, np.int64), np.zeros(n), np.zeros(n, np.int64))
    worth = np.zeros(n)
    price, before = 0.0, n + 1
    join_all(rows, members)
    while True:
        drop_or_swap(rows, members, -1.0, worth, room)
        join_all(rows, members)
        worths = np.sort(worth[members.is_exemplar])
        if len(worths) < before:
            sizes = np.bincount(members.exemplar)[members.exemplar]
            yield len(worths), members.loss.sum(), (shares / sizes).sum()
        elif price == np.inf:
            return
        if worths[0] == np.inf:
            return
        # A tenth go at most, and none that is much dearer than the rest: that would skip a plateau.
        least = 1.3 * max(price, worths[0])
        price = min(worths[len(worths) // 10], least) if len(worths) < before else least
        before = len(worths)
        drop_or_swap(rows, members, price, worth, room)


def _plateaus(curve: _Curve, is_sparse: bool) -> Iterator[Level]:
    """One that starts at each step of the curve.

    Its stability is its width in log depth. That counts less where the curve is gentle on both
    sides, with few members, and with few clusters, whose number lasts long in any data.
    """
    total = curve.sample.shares.sum()
    share = curve.clusters / total
    odds = np.log(share / (1 - share + 1 / len(curve.sample.shares)))
    ends = np.searchsorted(-odds, _LEVEL - odds, "right")
    for first, end in enumerate(ends.tolist()):
        if end == len(odds):
            break
        deepest = curve.depths[end]
        start = 0 if is_sparse and not first else curve.depths[first]
        shallowest = max(start, deepest / math.exp(_WIDEST))
        middle = math.sqrt(shallowest) * math.sqrt(deepest)
        step = curve.step_at(middle)
        if curve.found[step] < curve.sample.fewest or (share[step] > 0.5 and not is_sparse):
            continue
        before, after = odds[
            curve.step_at([shallowest / math.exp(_SIDE), deepest * math.exp(_SIDE)])
        ]
        slope = min((before - odds[first] + odds[end - 1] - after) / (2 * _SIDE) / _GENTLE, 1)
        credit = math.sqrt(max(1 - share[step], 0)) / (1 + 1 / curve.found[step])
        yield curve.level(middle, math.log(deepest / shallowest) * slope * credit)


def _plain_level(curve: _Curve, graph: Graph, is_sparse: bool) -> tuple[Level, str]:
    """For data without a stable level, from the thinnest sample."""
    if graph.origin.is_network:  # Being an exemplar then costs about one overlap.
        return Level(0.0, 0, _WEAK_IF_SPARSE), _BY_NETWORK
    if is_sparse:
        step = np.argmax(curve.found <= _NEARLY_FEWEST * curve.found[-1])
        return curve.level(_BEYOND * curve.depths[step], _WEAK_IF_SPARSE), _BY_EDGES
    depth = max(_SAVING, 2 / graph.n_points) * curve.loss  # Also more than two points' share.
    return curve.level(depth or curve.depths[-1], _WEAK), _BY_SAVING


def _clusters_at(curves: list[_Curve], preference: float) -> int:
    """By the finest sample that can tell."""
    for curve in curves:
        step = curve.step_at(curve.top - preference)
        if curve.found[step] >= curve.sample.fewest:
            break
    return max(1, round(curve.clusters[step]))


def _distinct(best: Level, others: list[Level]) -> list[Level]:
    """The first few on either side of the `best` that differ from it, and from each other."""
    listed = [best]
    for level in others:
        is_finer = level.preference > best.preference
        n_alike = sum((each.preference > best.preference) == is_finer for each in listed[1:])
        ratios = (level.clusters / each.clusters for each in listed)
        if n_alike < _OTHERS and all(max(ratio, 1 / ratio) >= _APART for ratio in ratios):
            listed.append(level)
    return sorted(listed[1:], reverse=True)


def _outline(curves: list[_Curve], levels: list[Level]) -> dict[str, list[Any]]:
    """For a chart, from the highest preference down."""
    first, last = curves[0], curves[-1]
    shallowest = first.depths[np.argmax(first.found <= 0.9 * first.found[0])]
    depths = np.geomspace(shallowest / 2, 2 * last.depths[-1], _CURVE_POINTS)
    preferences = {first.level(depth).preference for depth in depths.tolist()}
    falling = sorted(preferences | {level.preference for level in levels}, reverse=True)
    return {"preference": falling, "clusters": [_clusters_at(curves, each) for each in falling]}
