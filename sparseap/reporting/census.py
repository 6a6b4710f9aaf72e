"""Counting what a result has, and checking that it is whole, in bounded memory."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import count
from sparseap.io.graph import MAX_POINTS
from sparseap.io.runs.results import check_points, missing_exemplar
from sparseap.reporting.similarities import Spread, SpreadFinder
from sparseap.reporting.sizes import ClusterSizes, SizeCounter
from sparseap.reporting.source import ResultSource, Run


class Census(NamedTuple):
    points: int
    clusters: int
    run: Run
    sizes: ClusterSizes
    spread: Spread | None
    """Of the members' similarities. None if every point is an exemplar."""


def take_census(source: ResultSource) -> Census:
    counter = SizeCounter()
    finder = SpreadFinder()
    points = 0
    clusters = 0
    net_similarity = 0.0
    data_similarity = 0.0
    for part in source.parts():
        counter.add(part)
        finder.add(part)
        points += len(part.labels)
        clusters += count(part.is_exemplar)
        net_similarity += float(part.similarities[part.similarities < np.inf].sum())
        data_similarity += float(part.member_similarities.sum())
    sizes = _checked_sizes(counter, source, points, clusters)

    counts = {"points": points, "clusters": clusters}
    if source.run is None:
        sums = {"net_similarity": net_similarity, "data_similarity": data_similarity}
        run = Run(counts | sums, options={}, history={}, warnings=[])
    else:
        check_points(source.name, points, source.run.summary["points"])
        run = source.run._replace(summary=source.run.summary | counts)
    return Census(points, clusters, run, sizes, finder.spread())


def _checked_sizes(
    counter: SizeCounter, source: ResultSource, points: int, clusters: int
) -> ClusterSizes:
    """`counter` has seen one pass. Each cluster needs an exemplar, and each point a cluster."""
    if not clusters or counter.highest > MAX_POINTS:
        raise missing_exemplar(source.name)
    counter.end_pass()
    while counter.counted <= counter.highest:
        for part in source.parts():
            counter.add(part)
        counter.end_pass()
    sizes = counter.sizes()
    if sizes.counts.sum() != clusters or sizes.values @ sizes.counts != points:
        raise missing_exemplar(source.name)
    return sizes
