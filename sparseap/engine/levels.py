"""Choosing the preference: the one at which the number of clusters is most stable.

Dueck (2009, section 3.2.3) looks for a plateau in the curve of clusters against preference. Here
both of its axes are logarithmic, so no unit has a say.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sparseap.arrays import Floats
from sparseap.engine.curve import Curve, trace
from sparseap.engine.samples import draw_samples
from sparseap.io.graph import Graph
from sparseap.runtime.blocks import Blocks, stage

_LEVEL = 0.1
"""On a plateau, the log odds that a point is an exemplar fall by no more than this."""

_WIDEST = 5
"""Of a plateau, in log depth. A wider one is no better, and its middle could be absurdly far."""

_SIDE = 1.4
"""The slope of the curve is taken over this much log depth on either side of a plateau."""

_GENTLE = 0.5
"""Where the curve falls less steeply than this, it is level anyway, and a plateau means less."""

_CLEAR = 0.8
_CLEAR_IF_FEW = 3
"""Even or normal random points seldom have a stability of the first, plus the second over K."""

_WEAK = 0.6
"""From this on, a level with few clusters served labelled data better than the plain choice."""

_ALIKE = 0.05
"""A plateau of equal points or of a few pairs starts no higher than this share of a usual loss."""

_SAVING = 0.01
"""The plain choice on all pairs: an exemplar must save this share of the loss of one cluster."""

_APART = 1.3
"""Two levels differ in their numbers of clusters by at least this factor."""

_OTHERS = 2
"""The finer levels that are named, and the coarser."""

_NEARLY_FEWEST = 1.01
"""The plain choice on a sparse graph starts from so many times the fewest clusters."""

_CURVE_POINTS = 60

_BY_CLEAR_LEVEL = "the most stable number of clusters"
_BY_WEAK_LEVEL = "no number of clusters is clearly stable, and this one is the nearest to it"
_BY_SAVING = "no number of clusters is stable, so each exemplar must save 1% of the loss"
_BY_EDGES = "no number of clusters is stable, so there are about as few as the edges allow"
_BY_NETWORK = "no number of clusters is stable, so this is the usual preference for a network"


class Level(NamedTuple):
    preference: float
    clusters: float
    """An estimate."""

    stability: float = 0
    is_clear: bool = False


class ChosenPreference(NamedTuple):
    preference: float
    reason: str
    others: list[dict[str, Any]]
    """The next best preferences, with about how many clusters each gives. The highest is first."""

    curve: dict[str, list[Any]]


@stage
def choose_preference(blocks: Blocks, seed: int) -> ChosenPreference:
    """A threshold has no say in the choice, but it has in the numbers of clusters."""
    lowest = _threshold(blocks)
    curves, as_cut = [], []
    for sample in draw_samples(blocks, seed):
        curves.append(trace(sample))
        as_cut.append(curves[-1] if lowest is None else trace(sample, lowest))

    levels, why = _ranked(curves, blocks.graph)
    best, *others = _distinct(
        [level._replace(clusters=_clusters_at(as_cut, level.preference)) for level in levels]
    )
    named = [{"preference": x.preference, "clusters": x.clusters} for x in sorted(others)[::-1]]
    return ChosenPreference(best.preference, why, named, _outline(as_cut, [best, *others]))


def _level(curve: Curve, depth: float) -> Level:
    """Its preference is rounded, for people to type again."""
    preference = round(curve.top - float(depth), 5 - math.floor(math.log10(depth)))
    return Level(preference + 0.0, curve.clusters[curve.step_at(depth)])


def _threshold(blocks: Blocks) -> float | None:
    """The lowest similarity, if lower ones were left out."""
    graph = blocks.graph
    n_pairs = graph.n_points * (graph.n_points - 1) if graph.metric else graph.uncut.n_edges
    if graph.is_sampled or graph.n_edges == n_pairs:
        return None
    return min(blocks.collect(_lowest, blocks.unweighted_rows.field("values")))


def _lowest(values: Floats) -> float:
    return float(values.min(initial=np.inf))


def _ranked(curves: list[Curve], graph: Graph) -> tuple[list[Level], str]:
    """The levels, the best first, and why that is the best."""
    has_all_pairs = bool(graph.metric) or not graph.uncut.is_sparse
    is_sparse = not (has_all_pairs or graph.origin.is_network)
    levels = [level for curve in curves for level in _plateaus(curve, is_sparse)]
    levels.sort(key=lambda level: (level.is_clear, level.stability), reverse=True)
    plain, why = _plain_level(curves[-1], graph, is_sparse)
    if levels and levels[0].is_clear:
        return [*levels, plain], _BY_CLEAR_LEVEL
    for level in levels if has_all_pairs and not graph.origin.is_network else ():
        if level.stability >= _WEAK and level.clusters**2 <= graph.n_points:
            return [level, *levels, plain], _BY_WEAK_LEVEL
    return [plain, *levels], why


def _plateaus(curve: Curve, is_sparse: bool) -> Iterator[Level]:
    """One that starts at each step of the curve.

    Its stability is its width in log depth. That counts less where the curve is gentle on both
    sides, with few members, and with few clusters, whose number lasts long in any data.

    Only on a sparse graph, such as one of records that may match, can equal points or a few pairs
    make a level.
    """
    share = curve.share
    odds = np.log(share / (1 - share + 1 / curve.size))
    ends = np.searchsorted(-odds, _LEVEL - odds, "right")
    for first, end in enumerate(ends.tolist()):
        if end == len(odds):
            break
        deepest = curve.depths[end]
        start = curve.depths[first]
        if is_sparse and first == 0:
            start = _ALIKE * curve.usual_loss
        elif is_sparse and share[first] > 0.5:
            start = max(start, _ALIKE * curve.usual_loss)
        shallowest = min(max(start, deepest / math.exp(_WIDEST)), deepest)
        middle = math.sqrt(shallowest) * math.sqrt(deepest)
        step = curve.step_at(middle)
        if curve.found[step] < curve.fewest or (share[step] > 0.5 and not is_sparse):
            continue
        sides = min(start, deepest) / math.exp(_SIDE), deepest * math.exp(_SIDE)
        before, after = odds[curve.step_at(sides)]
        slope = min((before - odds[first] + odds[end - 1] - after) / (2 * _SIDE) / _GENTLE, 1)
        credit = math.sqrt(max(1 - share[step], 0)) / (1 + 1 / curve.found[step])
        stability = math.log(deepest / shallowest) * slope * credit
        is_clear = stability >= _CLEAR + _CLEAR_IF_FEW / curve.found[step]
        if is_clear or not curve.fewest:  # Patches see only a part.
            yield _level(curve, middle)._replace(stability=stability, is_clear=is_clear)


def _plain_level(curve: Curve, graph: Graph, is_sparse: bool) -> tuple[Level, str]:
    """For data without a stable level, from the thinnest sample."""
    if graph.origin.is_network:  # Being an exemplar then costs about one overlap.
        return Level(0.0, 0), _BY_NETWORK
    if is_sparse:
        step = np.argmax(curve.found <= _NEARLY_FEWEST * curve.found[-1])
        # Drops alone stop short of the fewest clusters, and the more so the larger those are.
        beyond = 1 + math.log2(max(graph.n_points / curve.clusters[-1], 2))
        return _level(curve, beyond * curve.depths[step]), _BY_EDGES
    depth = (
        max(_SAVING, 2 / graph.n_points) * curve.last_loss
    )  # In a tiny graph, two points' share.
    return _level(curve, depth or curve.depths[-1]), _BY_SAVING


def _clusters_at(curves: list[Curve], preference: float) -> int:
    """By the finest sample that can tell."""
    for curve in curves:
        step = curve.step_at(curve.top - preference)
        if curve.found[step] >= curve.fewest:
            break
    return max(1, round(curve.clusters[step]))


def _distinct(levels: list[Level]) -> list[Level]:
    """The first, and a few on either side of it whose numbers of clusters all differ."""
    listed = [best := levels[0]]
    for level in levels:
        is_finer = level.preference > best.preference
        n_alike = sum((each.preference > best.preference) == is_finer for each in listed[1:])
        ratios = (level.clusters / each.clusters for each in listed)
        if n_alike < _OTHERS and all(max(ratio, 1 / ratio) >= _APART for ratio in ratios):
            listed.append(level)
    return listed


def _outline(curves: list[Curve], levels: list[Level]) -> dict[str, list[Any]]:
    """For a chart, from the highest preference down."""
    first, last = curves[0], curves[-1]
    shallowest = first.depths[np.argmax(first.found <= 0.9 * first.found[0])]
    depths = np.geomspace(shallowest / 2, 2 * last.depths[-1], _CURVE_POINTS)
    preferences = {_level(first, depth).preference for depth in depths.tolist()}
    falling = sorted(preferences | {level.preference for level in levels}, reverse=True)
    return {"preference": falling, "clusters": [_clusters_at(curves, each) for each in falling]}
