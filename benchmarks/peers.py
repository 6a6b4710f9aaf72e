"""Time per iteration, against naffprop and scikit-learn in the same run.

    python -m benchmarks.peers [GRAPH ...]

A peer's figure is the difference between a long run and a short one, neither allowed to stop early.
sparseap's iterations are too quick for that to rise above the noise of setting up, so the same
stretch of iterations is timed by its progress messages.
"""

import os
import statistics
import sys
import time
import warnings

import naffprop
import numpy as np
import scipy.sparse
from sklearn.cluster import affinity_propagation

import sparseap
from benchmarks import graphs
from benchmarks.clock import Clock

DAMPING = 0.9
SHORT, LONG = 20, 220
REPEATS = 5
"""Runs of sparseap, of which the median counts."""


def time_sparseap(graph, threads):
    options = {"preference": graph.preference, "damping": DAMPING, "threads": threads}
    runs = []
    for _ in range(REPEATS):
        with Clock() as clock:
            sparseap.cluster(
                graph.similarities, max_iter=LONG, convergence_iter=LONG + 1, **options
            )
        runs.append(clock.per_iteration(SHORT, LONG))
    return statistics.median(runs)


def run_naffprop(graph, iterations):
    finite = np.minimum(graph.preference, 1e6)
    stop = {"maxits": iterations, "convits": iterations + 1}
    naffprop.apcluster(graph.similarities, p=finite, lam=DAMPING, **stop)


def run_scikit_learn(graph, iterations):
    stop = {"max_iter": iterations, "convergence_iter": iterations + 1}
    affinity_propagation(graph.similarities, preference=graph.preference, damping=DAMPING, **stop)


def time_peer(run, graph):
    start = time.perf_counter()
    run(graph, SHORT)
    middle = time.perf_counter()
    run(graph, LONG)
    return (time.perf_counter() - middle - (middle - start)) / (LONG - SHORT)


def main(names):
    warnings.simplefilter("ignore")  # No run is meant to converge.
    print("| graph | edges | tool | ms per iteration | ns per edge | against the faster peer |")
    print("|---|--:|---|--:|--:|--:|")
    for name in names:
        if name == "geonames" and "SPARSEAP_DATA" not in os.environ:
            print("geonames is skipped: SPARSEAP_DATA is not set", file=sys.stderr)
            continue
        graph = getattr(graphs, name)()
        times = {"naffprop": time_peer(run_naffprop, graph)}
        if not scipy.sparse.issparse(graph.similarities):
            times["scikit-learn"] = time_peer(run_scikit_learn, graph)
        peer = min(times.values())
        times["sparseap"] = time_sparseap(graph, None)
        times["sparseap, one thread"] = time_sparseap(graph, 1)
        for tool, each in times.items():
            figures = f"{each * 1e3:.2f} | {each / graph.edges * 1e9:.2f} | {peer / each:.1f}x"
            print(f"| {name} | {graph.edges:,} | {tool} | {figures} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["exons", "dense", "geonames"])
