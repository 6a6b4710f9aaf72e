"""Net similarity and time against the baselines of Dueck (2009), chapter 4."""

import itertools
import shutil

import kmedoids
import numpy as np
from scipy.spatial.distance import cdist
from sklearn.cluster import AgglomerativeClustering, KMeans, SpectralClustering
from sklearn.mixture import GaussianMixture

import sparseap
from benchmarks import baselines
from benchmarks.clock import timed
from benchmarks.markdown import header, row

MEDOID_RUNS, LIBRARY_RUNS = 100, 10


def compare(title, store, distances, preference, top=0, points=None):
    """A similarity is `top` less the distance. Baselines are told the number of clusters found."""
    found = sparseap.cluster(store, preference="median" if preference is None else preference)
    count, preference = found.clusters, found.preference
    header(f"{title} at {preference:,.10g}", "method", "clusters", "net similarity", "seconds")

    def net(exemplars):
        nearest = distances[exemplars].min(axis=0).sum(dtype=np.float64)
        return top * len(distances) - nearest + (preference - top) * len(exemplars)

    def ours(**options):
        return [
            sparseap.cluster(store, preference=preference, refine="search", **options).exemplars
        ]

    def peer(method, runs):
        options = {"init": "random", "max_iter": 1000}
        return [method(distances, count, random_state=n, **options).medoids for n in range(runs)]

    methods = {
        "`--refine search`": ours,
        f"k-medoids, best of {MEDOID_RUNS}": lambda: peer(kmedoids.alternating, MEDOID_RUNS),
        "vertex substitution": lambda: ours(init="random", n_clusters=count, shakes=0),
        "FasterPAM": lambda: peer(kmedoids.fasterpam, 1),
        "greedy": lambda: [baselines.greedy(distances, count)],
    }
    name = "affinity propagation" + ", not converged" * (not found.converged)
    row(name, count, f"{net(found.exemplars):,.1f}", f"{found.seconds:.2f}")
    for name, method in (methods | ({} if points is None else _others(points, count))).items():
        runs, seconds = timed(method)
        best = max(runs, key=net)
        row(name, len(best), f"{net(best):,.1f}", f"{seconds:.2f}")


def _others(points, count):
    """As in the thesis, a partition is the start of one run of k-medoids."""
    distances = cdist(points, points, "sqeuclidean")
    typical, seeds = np.median(distances), range(LIBRARY_RUNS)

    def refined(exemplars):
        return kmedoids.alternating(distances, np.array(exemplars)).medoids

    def medoids(groups):
        return refined([g[distances[np.ix_(g, g)].sum(axis=0).argmin()] for g in groups])

    def fitted(models):
        labels = (model.fit_predict(points) for model in models)
        return [medoids([np.flatnonzero(each == k) for k in np.unique(each)]) for each in labels]

    def markov():
        pairs = np.triu_indices(len(points), 1)
        for sharpness, inflation in itertools.product((5, 10, 20), (1.4, 2, 3)):
            weights = np.exp(-sharpness * distances[pairs] / typical)
            edges = "".join(map("{} {} {:.4g}\n".format, *pairs, weights))
            yield medoids([np.array(group, int) for group in baselines.mcl(edges, inflation)])

    methods = {
        f"k-means, best of {len(seeds)}": lambda: fitted(
            KMeans(count, random_state=n) for n in seeds
        ),
        f"Gaussian mixtures, best of {len(seeds)}": lambda: fitted(
            GaussianMixture(count, covariance_type=("diag", "spherical")[n % 2], random_state=n)
            for n in seeds
        ),
        "agglomerative, best of 4 linkages": lambda: fitted(
            AgglomerativeClustering(count, linkage=linkage)
            for linkage in ("ward", "average", "complete", "single")
        ),
        "spectral, best of 5 widths": lambda: fitted(
            SpectralClustering(count, gamma=2**n / typical, random_state=0) for n in range(5)
        ),
        "convex, best of 10 temperatures": lambda: [
            refined(baselines.convex(distances, beta / typical)) for beta in np.geomspace(2, 20, 10)
        ],
    }
    return methods | (
        {"MCL, best of 9 settings": lambda: [*markov()]} if shutil.which("mcl") else {}
    )
