"""From points to clusters: the estimator against scikit-learn's, and two large tables.

python -m benchmarks.points [parity] [birch] [geonames]
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import sklearn.cluster
from scipy.spatial.distance import cdist
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score

import sparseap
from benchmarks.clock import apart, peak_bytes, timed
from benchmarks.graphs import data, olivetti_points
from benchmarks.markdown import header, row

PREFERENCES = 20


def parity():
    """At damping 0.9, with preferences at evenly spaced quantiles of the similarities."""
    ours = {"defaults": {}, "`search`": {"refine": "search"}}
    columns = [f"{name}: {what}" for name in ours for what in ("worst", "mean")]
    header("Net similarity above scikit-learn's", "points", "its `convergence_iter`", *columns)
    tables = {name: getattr(datasets, f"load_{name}")().data for name in ("iris", "wine", "digits")}
    for name, points in (tables | {"Olivetti": olivetti_points()}).items():
        similarity, leads = -cdist(points, points, "sqeuclidean"), {15: [], 100: []}
        for preference in np.quantile(similarity, np.linspace(0, 0.95, PREFERENCES)):
            options = {"preference": preference, "damping": 0.9, "random_state": 0}
            models = (sparseap.AffinityPropagation(**options, **each) for each in ours.values())
            nets = np.array([model.fit(points).net_similarity_ for model in models])
            for stable, found in leads.items():
                peer = sklearn.cluster.AffinityPropagation(
                    **options, convergence_iter=stable, max_iter=1000
                )
                chosen = peer.fit(points).cluster_centers_indices_
                theirs = similarity[:, chosen].max(axis=1).sum() + preference * len(chosen)
                found.append((nets - theirs) / abs(theirs))
        for stable, found in leads.items():
            figures = (f(each) for each in np.transpose(found) for f in (np.min, np.mean))
            row(name, stable, *(f"{round(figure, 4) + 0:.2%}" for figure in figures))


def by_estimator(file, clusters):
    model = sparseap.AffinityPropagation(n_clusters=clusters)
    with warnings.catch_warnings(action="ignore", category=sparseap.SparseapWarning):
        labels, seconds = timed(model.fit_predict, np.loadtxt(file))
    return labels, model.affinity_matrix_.nnz, seconds, peak_bytes()


def by_store(file, clusters, metric="sqeuclidean"):
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "store")
        _, seconds = timed(sparseap.graph.points, file, store, metric=metric)
        result = sparseap.cluster(store, n_clusters=clusters)
    return result.labels, result.edges, seconds + result.seconds, peak_bytes()


def show(title, runs, truth=None):
    header(title, "way", "edges", "clusters", "adjusted Rand index", "seconds", "peak GiB")
    for way, run in runs.items():
        labels, edges, seconds, peak = apart(*run)
        score = "" if truth is None else f"{adjusted_rand_score(truth, labels):.3f}"
        row(way, f"{edges:,}", labels.max() + 1, score, f"{seconds:.1f}", f"{peak / 2**30:.2f}")


def birch():
    file = data("sipu/birch1.data.gz")
    runs = {"estimator": (by_estimator, file, 100), "store": (by_store, file, 100)}
    show("birch1", runs, np.loadtxt(data("sipu/birch1.labels0.gz")))


def geonames():
    show("GeoNames", {"store": (by_store, data("geonames/places.csv.gz"), None, "haversine")})


if __name__ == "__main__":
    if "SPARSEAP_DATA" not in os.environ:
        print("skipped: SPARSEAP_DATA is not set", file=sys.stderr)
        sys.exit()
    warm_up = np.random.default_rng(0).random((99, 2))
    sparseap.AffinityPropagation(n_neighbors=5, n_clusters=5).fit(warm_up)
    for name in sys.argv[1:] or ["parity", "birch", "geonames"]:
        globals()[name]()
