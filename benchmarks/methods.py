"""Sum-product, no singletons, portfolios and transitive propagation.

python -m benchmarks.methods [rules] [speed] [portfolios] [templates] [components]
"""

import os
import sys
import time
import warnings

import numpy as np
import pyarrow as pa
import scipy.sparse
from scipy.spatial.distance import cdist

import sparseap
from benchmarks import graphs
from benchmarks.clock import Clock, timed
from benchmarks.markdown import header, row

SIMULATIONS = 20
ITERATIONS = 60
TEMPERATURES = 0.01, 1, 10
RULES = {
    "max-sum": {},
    "sum-product": {"method": "sum-product"},
    "max-sum, no singletons": {"no_singletons": True},
    "sum-product, no singletons": {"method": "sum-product", "no_singletons": True},
}


def rules():
    figures = "clusters", "singletons", "net similarity", "iterations", "converged", "seconds"
    points = graphs.olivetti_points()
    similarities = -cdist(points, points, "sqeuclidean")
    header("Olivetti at -20", "rule", *figures)
    for name, rule in RULES.items():
        r = sparseap.cluster(similarities, preference=-20, **rule)
        alone = np.count_nonzero(np.bincount(r.labels) == 1)
        net, seconds = f"{r.net_similarity:,.2f}", f"{r.seconds:.2f}"
        row(name, r.clusters, alone, net, r.iterations, r.converged, seconds)


def speed():
    """On one thread. The colder it is, the more edges are negligible."""
    cases = {"neighbours": graphs.shuffled(50_000), "dense": graphs.dense(1000)}
    if "SPARSEAP_DATA" in os.environ:
        points = graphs.olivetti_points()
        cases["Olivetti"] = graphs.Graph(-cdist(points, points, "sqeuclidean"), -20.0)
    compared = {name: rule for name, rule in RULES.items() if name != "sum-product"}
    for temperature in TEMPERATURES:
        rule = RULES["sum-product"] | {"temperature": temperature}
        compared[f"sum-product at {temperature}"] = rule
    header("Nanoseconds per edge and iteration", "rule", *cases)
    for name, rule in compared.items():
        row(name, *(f"{_nanoseconds(graph, rule):.1f}" for graph in cases.values()))


def _nanoseconds(graph, rule):
    """The first iterations are left out, as they include setting up."""
    options = {"preference": graph.preference or "median", "refine": "none", "threads": 1}
    length = {"max_iter": ITERATIONS, "convergence_iter": ITERATIONS}
    with Clock(time.process_time) as clock:
        sparseap.cluster(graph.similarities, **options, **length, **rule)
    return 1e9 * clock.per_iteration(min(clock.readings), max(clock.readings)) / graph.edges


def portfolios():
    header(
        "OR-Library facility location", "refine", "mean gap", "worst", "optima", "seconds in all"
    )
    instances = list(graphs.facilities())
    for refine in "none", "search":
        options = {"weights": "distance", "refine": refine}
        found = [sparseap.portfolio(serving, cost=c, **options) for serving, c, _ in instances]
        costs = np.array([-each.net_utility for each in found])
        gaps = np.abs(costs / [optimum for *_, optimum in instances] - 1)
        optima, seconds = f"{np.sum(gaps < 1e-8)} of {len(gaps)}", sum(f.seconds for f in found)
        row(refine, f"{gaps.mean():.3%}", f"{gaps.max():.3%}", optima, f"{seconds:.1f}")


def templates():
    figures = "clusters", "wrong pairs", "of a threshold", "most seconds"
    header(f"Means of {SIMULATIONS} simulations", "error rate", "templates", *figures)
    for error_rate in 0.01, 0.05, 0.1:
        for count in 10, 20, 40:
            runs = np.array([_simulate(count, error_rate, seed) for seed in range(SIMULATIONS)])
            means = (f"{mean:.1f}" for mean in runs[:, :3].mean(axis=0))
            row(error_rate, count, *means, f"{runs[:, 3].max():.2f}")


def _simulate(count, error_rate, seed):
    words, truth = graphs.reads(count, error_rate, seed)
    ratios = sparseap.likelihood_ratios(words, error_rate)
    result, same = sparseap.transitive(ratios), np.equal.outer(truth, truth)
    calls = np.equal.outer(result.labels, result.labels), ratios > 0
    return result.clusters, *(np.triu(each != same, 1).sum() for each in calls), result.seconds


def components():
    """500 such experiments of 200 reads, as one list of the pairs that are not clearly apart."""
    blocks = (sparseap.likelihood_ratios(graphs.reads(20, 0.1, n)[0], 0.1) for n in range(500))
    kept = [scipy.sparse.coo_array(np.triu(each * (each > -3), 1)) for each in blocks]
    pairs = scipy.sparse.block_diag(kept, format="coo")
    ids = np.random.default_rng(0).permutation(pairs.shape[0])
    table = pa.table({"i": ids[pairs.row], "j": ids[pairs.col], "ratio": pairs.data})
    result, seconds = timed(sparseap.transitive, table, absent=-5)
    header("A sparse list", "points", "pairs", "largest component", "clusters", "seconds")
    row(result.points, len(table), result.largest_component, result.clusters, f"{seconds:.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sparseap.SparseapWarning)
    warm_up = graphs.dense(100).similarities
    sparseap.cluster(
        warm_up, refine="search", shakes=1, blocks=2, **RULES["sum-product, no singletons"]
    )
    sparseap.transitive(warm_up + 5)
    for name in sys.argv[1:] or ["rules", "speed", "portfolios", "templates", "components"]:
        if name in ("rules", "portfolios") and "SPARSEAP_DATA" not in os.environ:
            print(f"{name} is skipped: SPARSEAP_DATA is not set", file=sys.stderr)
        else:
            globals()[name]()
