"""The default preference: how good its clusters are, what it costs, and low preferences.

    python -m benchmarks.preference [classes] [jobs] [cost] [low]

If CLUSTERING_DATA names a copy of the data of Gagolewski (2022), more tables are kept aside.
"""

import functools
import os
import sys
import tempfile
import warnings

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import sparseap
from benchmarks import graphs, labelled
from benchmarks.clock import apart, run_command
from benchmarks.markdown import header, row

NEIGHBORS = 30
on_graph = functools.partial(sparseap.cluster, symmetric=False, weights="similarity")


def neighbours(points, count=NEIGHBORS):
    return -kneighbors_graph(points, count, mode="distance")


def three_ways(cluster, source, truth):
    found = [cluster(source, preference="median"), cluster(source)]
    try:
        found.append(cluster(source, n_clusters=len(set(truth))))
    except sparseap.ConstraintError as missed:
        found.append(missed.result)
    return [adjusted_rand_score(truth, result.labels) for result in found], found[1].clusters


def classes():
    ways = "median", "auto", "told"
    aside = labelled.kept_aside(os.environ.get("CLUSTERING_DATA"))
    for title, tables in ("Used in design", labelled.used_in_design()), ("Kept aside", aside):
        header(title, "table", "classes", "clusters", *ways, *(f"graph, {way}" for way in ways))
        scores = []
        for name, load in tables.items():
            points, truth = load()
            of_table, clusters = three_ways(sparseap.cluster_points, points, truth)
            scores.append(of_table + three_ways(on_graph, neighbours(points), truth)[0])
            row(name, len(set(truth)), clusters, *(f"{score:.2f}" for score in scores[-1]))
        row("mean", "", "", *(f"{score:.3f}" for score in np.mean(scores, axis=0)))


def jobs():
    header("Pairwise F", "job", "median", "auto")
    scored = {"proteins.m8.gz": labelled.score_families, "febrl.csv.gz": labelled.score_records}
    for name, score in scored.items():
        file = graphs.data(f"labelled/{name}")
        row(name, *(f"{score(sparseap.cluster(file, preference=x)):.3f}" for x in ("median", None)))


def _blobs(n, groups, width=8):
    return make_blobs(n, width, centers=groups, cluster_std=0.4, random_state=0)[0]


def _matrix(n):
    return -cdist(*[_blobs(n, 12)] * 2, "sqeuclidean")


def cost():
    """Each time is the best of three. The peak is that of a whole command on a store."""
    columns = "edges", "seconds", "over that preference", "over the median", "peak over that"
    header("What `auto` costs", "input", *columns)
    inputs = {
        "matrix of 1,001 points": lambda: _matrix(1001),
        "matrix of 4,000 points": lambda: _matrix(4000),
        "table of 700 points": lambda: _blobs(700, 10),
        "table of 7,000 points": lambda: _blobs(7000, 50),
        "table of 100,000 points": lambda: _blobs(100_000, 1000),
        "neighbours in groups of 10": lambda: neighbours(_blobs(35_000, 3500)),
        "power-law graph": lambda: graphs.power_law().similarities,
        "GeoNames": lambda: graphs.geonames().similarities,
    }
    for name, make in inputs.items():
        source, is_table = make(), name.startswith("table")
        cluster = sparseap.cluster_points if is_table else on_graph
        result = cluster(source)
        auto, given, median = (
            min(cluster(source, preference=preference).seconds for _ in range(3))
            for preference in ("auto", result.preference, "median")
        )
        with tempfile.TemporaryDirectory() as store:
            (sparseap.graph.points if is_table else sparseap.import_graph)(source, store)
            peaks = [
                apart(run_command, "cluster", store, "-q", "--preference", preference).peak
                for preference in ("auto", result.preference)
            ]
        ratios = auto / given, auto / median, peaks[0] / peaks[1]
        row(name, f"{result.edges:,}", f"{auto:.2f}", *(f"{ratio:.2f}" for ratio in ratios))


def low():
    header("Cost over that of the exemplars of `fewest`", "points", "times", "default", "`search`")
    tables = {
        "20,000 in a square": np.random.default_rng(0).random((20_000, 2)),
        "digits": labelled.used_in_design()["digits"]()[0],
        "s1": labelled.used_in_design()["s1"]()[0],
    }
    for name, points in tables.items():
        graph = neighbours(points, 50)
        fewest = on_graph(graph, n_clusters="fewest")
        for times in 30, 100, 1000:
            preference = times * np.median(graph.data)
            theirs = fewest.data_similarity + preference * fewest.clusters
            found = (
                on_graph(graph, preference=preference, refine=x) for x in ("medoids", "search")
            )
            row(name, times, *(f"{result.net_similarity / theirs - 1:+.1%}" for result in found))


if __name__ == "__main__":
    warnings.simplefilter("ignore", sparseap.SparseapWarning)
    parts = {part.__name__: part for part in (classes, jobs, cost, low)}
    for name in sys.argv[1:] or parts:
        parts[name]()
