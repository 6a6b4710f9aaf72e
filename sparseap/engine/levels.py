"""Choosing the preference: the one at which the number of clusters is most stable.

Dueck (2009, section 3.2.3) looks for a plateau in the curve of clusters against preference. Here
both of its axes are logarithmic, so no unit has a say. A *level* is the preference in the middle
of a plateau. Widths are natural logs of a ratio of depths, as `curve.py` defines those.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sparseap.arrays import Floats
from sparseap.engine.curve import Curve, trace
from sparseap.engine.samples import draw_samples
from sparseap.io.graph import Graph
from sparseap.runtime.blocks import Blocks, stage

_TOLERANCE = 0.1
"""On a plateau, the log odds that a point is an exemplar fall by no more than this."""

_WIDEST = 5
"""A wider plateau is no better, and its middle could be absurdly far."""

_SIDE = 1.4
_STEEP = 0.5
"""A plateau counts in full if the curve is so steep, over that width on either side of it."""

_ALIKE = 0.05
_ALIKE_WALKS = 0.25
"""Depths below these shares of a usual loss, and of a whole overlap, tell only of near copies."""

_SAVING = 0.01
"""Without a level, an exemplar must save this share of the loss of one cluster."""

_NEARLY_FEWEST = 1.01

_APART = 1.3
"""The levels that are named differ in their numbers of clusters by at least this factor."""

_OTHERS = 2
"""So many finer ones are named, and so many coarser."""

_CURVE_POINTS = 60

_BY_CLEAR_LEVEL = "the most stable number of clusters"
_BY_WEAK_LEVEL = "no number of clusters is clearly stable, and this one is the nearest to it"
_BY_SAVING = "no number of clusters is clearly stable, so each exemplar must save 1% of the loss"
_BY_EDGES = "about as few clusters as the edges allow, since no larger number is stable"
_BY_NETWORK = "no number of clusters is clearly stable, so the usual preference for a network"


class Level(NamedTuple):
    preference: float
    stability: float = 0
    found: int = 1
    """The clusters of its sample."""

    @property
    def is_clear(self) -> bool:
        """Points that are spread evenly or normally seldom have such a level."""
        return self.stability >= 0.8 + 3 / self.found

    @property
    def is_weak(self) -> bool:
        """With few clusters, such a level served labelled data better than the plain choice."""
        return self.stability >= max(0.6, 1.5 / self.found)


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

    (best, *rest), why = _ranked(curves, blocks.graph)
    # All the digits of single precision, so that a unit has no say. The others are easier to type.
    chosen = _rounded(best.preference, curves[-1].top, 7)
    others = _distinct(as_cut, chosen, [_rounded(x.preference, curves[-1].top, 4) for x in rest])
    named = [{"preference": each, "clusters": _clusters_at(as_cut, each)} for each in others]
    return ChosenPreference(chosen, why, named, _outline(as_cut, [chosen, *others]))


def _threshold(blocks: Blocks) -> float | None:
    """The lowest similarity, if lower ones were left out."""
    graph = blocks.graph
    if graph.is_sampled or graph.n_edges == graph.n_pairs:
        return None
    return min(blocks.collect(_lowest, blocks.unweighted_rows.field("values")))


def _lowest(values: Floats) -> float:
    return float(values.min(initial=np.inf))


def _ranked(curves: list[Curve], graph: Graph) -> tuple[list[Level], str]:
    """The levels, the best first, and why that is the best."""
    last = curves[-1]
    if graph.origin.is_network:
        overlap = float(graph.weights.factors.mean()) if graph.weights else 1.0
        plain, why = Level(1 - overlap), _BY_NETWORK  # An exemplar then costs one overlap.
        found = (_plateaus(each, _ALIKE_WALKS * overlap, most=0.5) for each in curves)
    elif last.found[-1] > 1 or graph.has_few_pairs:
        plain, why = _fewest_level(last), _BY_EDGES
        found = (_plateaus(each, _ALIKE * each.usual_loss, most=1) for each in curves)
    else:
        depth = max(_SAVING, 2 / graph.n_points) * last.last_loss  # If tiny, two points' share.
        plain, why = Level(last.top - (depth or last.depths[-1])), _BY_SAVING
        found = (_plateaus(each, None, most=0.5) for each in curves)

    levels = sorted(itertools.chain(*found), key=lambda x: (x.is_clear, x.stability), reverse=True)
    if levels and levels[0].is_clear:
        return [*levels, plain], _BY_CLEAR_LEVEL
    for level in levels if why == _BY_SAVING else ():
        if level.is_weak and level.found**2 <= graph.n_points:
            return [level, *levels, plain], _BY_WEAK_LEVEL
    return [plain, *levels], why


def _plateaus(curve: Curve, alike: float | None, most: float) -> Iterator[Level]:
    """One starts at each step of the curve, if at `most` that share of the points are exemplars.

    The last step has no end, so its width tells nothing. Where most points are alone or have only
    copies for members, a plateau starts at the depth `alike`, if there is one.

    The stability is the width. That counts less where the curve is nearly flat on both sides too,
    where few points are members, and with few clusters, whose number lasts long in any data.
    """
    share = curve.share
    odds = np.log(share / (1 - share + 1 / curve.size))
    for first, end in enumerate(np.searchsorted(-odds, _TOLERANCE - odds, "right").tolist()):
        if end == len(odds):
            break
        start, deepest = curve.depths[[first, end]]
        if alike is not None and (first == 0 or share[first] > 0.5 or most < 1):
            start = min(max(start if first else 0, alike), deepest)
        width = min(math.log(deepest / start), _WIDEST)
        middle = deepest / math.exp(width / 2)
        step = curve.step_at(middle)
        if share[step] > most or not curve.trusted[0] <= curve.found[step] <= curve.trusted[1]:
            continue
        before, after = odds[curve.step_at([start / math.exp(_SIDE), deepest * math.exp(_SIDE)])]
        slope = (before - odds[first] + odds[end - 1] - after) / (2 * _SIDE)
        found = int(curve.found[step])
        discount = min(slope / _STEEP, 1) * math.sqrt(max(1 - share[step], 0)) * found / (found + 1)
        level = Level(curve.top - middle, width * discount, found)
        if level.is_clear or curve.trusted[0] == 1:  # Patches see only a part of the graph.
            yield level


def _fewest_level(curve: Curve) -> Level:
    """Drops alone stop short of the fewest clusters, and the more so the larger those are."""
    step = np.argmax(curve.found <= _NEARLY_FEWEST * curve.found[-1])
    beyond = 1 + math.log2(max(1 / curve.share[-1], 2))
    return Level(curve.top - beyond * curve.depths[step])


def _rounded(preference: float, top: float, digits: int) -> float:
    """To so many digits of its depth."""
    depth = abs(top - preference) or 1
    return round(float(preference), digits - 1 - math.floor(math.log10(depth))) + 0.0


def _clusters_at(curves: list[Curve], preference: float) -> int:
    """By the finest sample that can tell."""
    for curve in curves:
        step = curve.step_at(curve.top - preference)
        if curve.found[step] >= curve.trusted[0]:
            break
    return max(1, round(curve.clusters[step]))


def _distinct(curves: list[Curve], chosen: float, others: list[float]) -> list[float]:
    """The first few on either side whose numbers of clusters all differ, from the highest down."""
    listed: list[float] = []
    for preference in others:
        n_alike = sum((each > chosen) == (preference > chosen) for each in listed)
        mine, *theirs = (_clusters_at(curves, each) for each in (preference, chosen, *listed))
        if n_alike < _OTHERS and all(max(mine / each, each / mine) >= _APART for each in theirs):
            listed.append(preference)
    return sorted(listed, reverse=True)


def _outline(curves: list[Curve], marked: list[float]) -> dict[str, list[Any]]:
    """For a chart, from the highest preference down."""
    first, last = curves[0], curves[-1]
    shallowest = first.depths[np.argmax(first.found <= 0.9 * first.found[0])]
    depths = np.geomspace(shallowest / 2, 2 * last.depths[-1], _CURVE_POINTS)
    falling = sorted({_rounded(first.top - x, first.top, 4) for x in depths} | {*marked})[::-1]
    return {"preference": falling, "clusters": [_clusters_at(curves, each) for each in falling]}
