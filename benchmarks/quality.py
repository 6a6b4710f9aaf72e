"""How good the answers are, against known optima and against peers in the same run.

python -m benchmarks.quality [faces] [olivetti] [p_median] [geonames]
"""

import os
import sys

import kmedoids
import naffprop
import numpy as np
from scipy.spatial.distance import cdist

import sparseap
from benchmarks import graphs
from benchmarks.clock import timed
from benchmarks.markdown import header, row

OLIVETTI_PREFERENCES = -20, -31.5, -60
PAM_RUNS = 10


def compare(title, similarities, preference, refinements):
    """The gap is to sparseap's best bound, which takes a run of its own."""
    options = {"preference": preference, "bound": True}
    bound, seconds = timed(sparseap.cluster, similarities, refine="search", **options)
    header(title, "tool", "clusters", "net similarity", "below the bound", "seconds")

    def show(tool, clusters, net, seconds):
        gap = (bound.upper_bound - net) / abs(net)
        row(tool, f"{clusters:,}", f"{net:,.2f}", f"{gap:.3%}", f"{seconds:.2f}")

    peer, peer_seconds = timed(naffprop.apcluster, similarities, p=preference, seed=0)
    show("naffprop", len(peer.exemplars), peer.netsim, peer_seconds)
    for refine in refinements:
        result = sparseap.cluster(similarities, preference=preference, refine=refine)
        show(f"`{refine}`", result.clusters, result.net_similarity, result.seconds)
    show("`search --bound`", bound.clusters, bound.net_similarity, seconds)


def faces():
    compare("Frey's faces at -60", graphs.faces(), -60, ["medoids", "search"])


def geonames():
    compare("GeoNames at -100", *graphs.geonames(), ["medoids", "search"])


def olivetti():
    points = graphs.olivetti_points()
    similarities = -cdist(points, points, "sqeuclidean")
    for preference in OLIVETTI_PREFERENCES:
        refinements = ["medoids", "search", "exact"]
        compare(f"Olivetti at {preference}", similarities, preference, refinements)
    header("Olivetti, cross-validated", "seed", "preference", "clusters", "seconds")
    for seed in range(5):
        found, seconds = timed(sparseap.cross_validate, points, seed=seed)
        row(seed, found.best, found.clusters[found.log_likelihood.argmax()], f"{seconds:.1f}")


def p_median():
    def ours(**options):
        def solve(distances, clusters):
            result = sparseap.cluster(distances, weights="distance", n_clusters=clusters, **options)
            assert result.clusters == clusters
            return -result.data_similarity

        return solve

    def faster_pam(distances, clusters):
        runs = (kmedoids.fasterpam(distances, clusters, random_state=n) for n in range(PAM_RUNS))
        return min(run.loss for run in runs)

    tools = {
        f"FasterPAM, best of {PAM_RUNS}": faster_pam,
        "`--clusters`": ours(),
        "`--clusters --refine search`": ours(refine="search"),
        "`--clusters --init random --refine search --shakes 0`": ours(
            init="random", refine="search", shakes=0
        ),
    }
    instances = list(graphs.p_medians())
    header("OR-Library p-median", "tool", "mean gap", "worst", "optima", "seconds in all")
    for tool, solve in tools.items():
        runs = [timed(solve, distances, clusters) for distances, clusters, _ in instances]
        costs, seconds = np.transpose(runs)
        gaps = costs / [optimum for *_, optimum in instances] - 1
        optima = f"{np.sum(gaps == 0)} of {len(gaps)}"
        row(tool, f"{gaps.mean():.3%}", f"{gaps.max():.3%}", optima, f"{seconds.sum():.1f}")


if __name__ == "__main__":
    if "SPARSEAP_DATA" not in os.environ:
        print("skipped: SPARSEAP_DATA is not set", file=sys.stderr)
        sys.exit()
    warm_up = graphs.dense(100).similarities
    sparseap.cluster(warm_up, n_clusters=5, refine="search", shakes=1, bound=True, blocks=2)
    for name in sys.argv[1:] or ["faces", "olivetti", "p_median", "geonames"]:
        globals()[name]()
