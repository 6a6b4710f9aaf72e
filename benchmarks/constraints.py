"""Capacities, sizes and known pairs.

    python -m benchmarks.constraints [capacities] [proofs] [pairs] [sizes] [large]

Every answer is checked against its constraints, and its cost is reckoned here.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

import sparseap
from benchmarks.clock import apart, peak_bytes, timed
from benchmarks.graphs import EARTH_RADIUS, data
from benchmarks.markdown import header, row

PCCC = {
    "iris": 0.668,
    "wine": 0.933,
    "breast_cancer": 0.986,
    "ionosphere": 0.947,
    "led7digit": 0.650,
    "movement_libras": 0.312,
    "banana": 1.000,
    "letter": 0.587,
}
"""Its adjusted Rand index, as Baumann & Hochbaum published it."""


def published():
    return pd.read_csv(data("capacitated/best.csv"), index_col=0)


def capacitated(name, **options):
    """The result, its cost over the best published, and the seconds."""
    about = published().loc[name]
    x, y, capacity, demand = np.loadtxt(data(f"capacitated/{name}.txt"), skiprows=1).T
    points = np.column_stack([x, y])
    distances = cdist(points, points)
    options |= {"n_clusters": int(about["p"]), "capacity": capacity, "demand": demand}
    if about["distance"] == "euclid_floor":
        distances = np.floor(distances)
        result, seconds = timed(sparseap.cluster, distances, weights="distance", **options)
    else:
        result, seconds = timed(sparseap.cluster_points, points, metric="euclidean", **options)
    assert result.clusters == about["p"]
    assert np.all(np.bincount(result.labels, demand) <= capacity[result.exemplars])
    cost = distances[np.arange(len(points)), result.exemplars[result.labels]].sum()
    return result, cost / about["best"] - 1, seconds


def capacities():
    table = published()
    title = "Cost above the best published"
    header(title, "problem", "points", "clusters", "default", "seconds", "`search`", "seconds")
    found = []
    for name, about in table.iterrows():
        found.append(
            [x for how in ("medoids", "search") for x in capacitated(name, refine=how)[1:]]
        )
        row(name, f"{about['n']:,}", f"{about['p']:,}", *shown(found[-1]))
    row("mean", "", "", *shown(np.mean(found, axis=0)))


def shown(figures):
    default, seconds, search, longer = figures
    return f"{default:z.2%}", f"{seconds:.1f}", f"{search:z.2%}", f"{longer:.0f}"


def proofs():
    header("The solver", "problem", "above the optimum", "proven", "seconds")
    for name in published().query("n <= 100").index:
        result, excess, seconds = capacitated(name, refine="exact", bound=True, time_limit=120)
        row(name, f"{excess:z.2%}", "yes" if result.gap == 0 else "no", f"{seconds:.0f}")


def known_pairs(name, **options):
    """The adjusted Rand index, the number of pairs, and the seconds."""
    points = np.loadtxt(data(f"constrained/{name}/points.csv.gz"), delimiter=",")
    classes = pd.read_csv(data(f"constrained/{name}/labels.txt.gz"), header=None)[0]
    listed = pd.read_csv(data(f"constrained/{name}/pairs.tsv.gz"), sep="\t", header=None)
    ends, is_same = listed[[0, 1]].to_numpy(), listed[2].to_numpy() == "ML"
    options |= {"must_link": ends[is_same], "cannot_link": ends[~is_same]}
    result, seconds = timed(
        sparseap.cluster_points, points, n_clusters=classes.nunique(), **options
    )
    assert np.array_equal(np.equal(*result.labels[ends.T]), is_same)
    return adjusted_rand_score(classes, result.labels), len(ends), seconds


def pairs():
    header("Adjusted Rand index", "data", "pairs", "sparseap", "seconds", "PCCC, as published")
    scores = []
    for name, theirs in PCCC.items():
        score, count, seconds = known_pairs(name)
        scores.append([score, theirs])
        row(name, f"{count:,}", f"{score:.3f}", f"{seconds:.1f}", f"{theirs:.3f}")
    ours, theirs = np.mean(scores[:6], axis=0)
    row("mean of the first six", "", f"{ours:.3f}", "", f"{theirs:.3f}")


def places(n):
    """In kilometres from the centre of the earth. Beyond those there are, some are moved copies."""
    table = pd.read_csv(data("geonames/places.csv.gz"), usecols=["latitude", "longitude"])
    latitude, longitude = np.radians(
        table.sample(n, replace=n > len(table), random_state=0).T.to_numpy()
    )
    axes = (
        np.cos(latitude) * np.cos(longitude),
        np.cos(latitude) * np.sin(longitude),
        np.sin(latitude),
    )
    noise = np.random.default_rng(0).normal(0, 5 * (n > len(table)), (n, 3))
    return EARTH_RADIUS * np.column_stack(axes) + noise


def cost_at_medoids(points, labels):
    """The mean squared distance, if each cluster has its best member as its exemplar."""
    clusters = (points[labels == each] for each in np.unique(labels))
    return sum(cdist(x, x, "sqeuclidean").sum(axis=0).min() for x in clusters) / len(points)


def sizes():
    from k_means_constrained import KMeansConstrained

    columns = "places", "sizes", "sparseap", "seconds", "k-means-constrained", "seconds"
    header("Root of the mean squared distance to the best member, in km", *columns)
    for n, least, most in (2000, 25, 65), (5000, 25, 65), (5000, 50, 50), (10_000, 25, 65):
        points = places(n)
        ours, seconds = timed(
            sparseap.cluster_points, points, n_clusters=n // 50, min_size=least, max_size=most
        )
        model = KMeansConstrained(n // 50, size_min=least, size_max=most, n_init=1, random_state=0)
        theirs, their_seconds = timed(model.fit_predict, points)
        assert least <= ours.sizes.min() <= ours.sizes.max() <= most
        costs = [f"{cost_at_medoids(points, x) ** 0.5:.1f}" for x in (ours.labels, theirs)]
        row(
            f"{n:,}",
            f"{least} to {most}",
            costs[0],
            f"{seconds:.1f}",
            costs[1],
            f"{their_seconds:.1f}",
        )


def measure(n, limits):
    warm_up()
    result, seconds = timed(sparseap.cluster_points, places(n), n_clusters=n // 50, **limits)
    sizes = f"{result.sizes.min()} to {result.sizes.max()}"
    distance = f"{(-result.data_similarity / n) ** 0.5:.1f}"
    return sizes, distance, f"{seconds:.0f}", f"{peak_bytes() / 1e9:.1f}"


def large():
    header("50 points to a cluster", "points", "sizes", "km", "seconds", "GB")
    for n in 200_000, 1_000_000:
        for limits in {}, {"min_size": 25, "max_size": 65}:
            row(f"{n:,}", *apart(measure, n, limits))


def warm_up():
    warnings.simplefilter("ignore", sparseap.SparseapWarning)
    for linking in {}, {"neighbors": 8, "far": True}:
        sparseap.cluster_points(places(600), n_clusters=30, min_size=20, max_size=20, **linking)


if __name__ == "__main__":
    warm_up()
    for name in sys.argv[1:] or ["capacities", "proofs", "pairs", "sizes", "large"]:
        globals()[name]()
