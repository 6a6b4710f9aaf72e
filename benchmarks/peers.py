"""sparseap, naffprop, scikit-learn and R's apcluster on the same graphs, in one run.

    python -m benchmarks.peers [--limit SECONDS] [GRAPH ...]

Each tool runs to its own stop, and then for a fixed number of iterations. A peer's time per
iteration is the difference between a long run and a short one. sparseap's iterations are too quick
for that to rise above the noise of setting up, so its progress messages time the same stretch.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from benchmarks import graphs
from benchmarks.markdown import header, row
from benchmarks.tools import AUTO, LONG, OURS, OWN_STOP, SHORT, TOOLS, hand_over, measure, median

GRAPHS = {
    "exons": graphs.exons,
    "geonames": graphs.geonames,
    "dense": graphs.dense,
    "power-law": graphs.power_law,
    "shuffled": graphs.shuffled,
    "faces": lambda: graphs.Graph(graphs.faces(), -60.0),
    "dense-500": partial(graphs.dense, 500),
    "sparse-500": partial(graphs.shuffled, 500, 10),
    "dense-100": partial(graphs.dense, 100),
    "sparse-100": partial(graphs.shuffled, 100, 10),
}
PUBLIC = "geonames", "faces"


class Figures(NamedTuple):
    """NaN where a run was over the limit."""

    seconds: float = np.nan
    iterations: float = np.nan
    peak_bytes: float = np.nan
    clusters: float = np.nan
    net_similarity: float = np.nan
    fixed_seconds: float = np.nan
    per_iteration: float = np.nan


def judge(graph, exemplar):
    """The clusters and net similarity, reckoned alike for all tools.

    A point with no edge to the exemplar that it was given stands alone. Else a peer's net
    similarity would be minus infinity.
    """
    matrix, preference = graph
    points = np.arange(len(exemplar))
    if scipy.sparse.issparse(matrix):
        present = matrix.copy()
        present.data = np.ones(matrix.nnz)
        linked = present[points, exemplar] > 0
    else:
        linked = True
    member = linked & (exemplar != points) & (exemplar >= 0)
    own = median(matrix) if preference is None else preference
    gains = np.where(member, matrix[points, exemplar].astype(float), own)
    return np.count_nonzero(~member), gains[np.isfinite(gains)].sum()


def try_out(tool, graph, folder, limit):
    def attempt(*stop):
        try:
            return measure(tool, folder, stop, limit)
        except subprocess.TimeoutExpired:
            return None

    figures = Figures()
    if not (short := attempt(SHORT, SHORT + 1)):
        return figures  # No other run is shorter.
    if own := attempt(*OWN_STOP):
        figures = Figures(own.seconds, own.iterations, own.peak_bytes, *judge(graph, own.exemplar))
    if fixed := attempt(LONG, LONG + 1):
        difference = (fixed.seconds - short.seconds) / (LONG - SHORT)
        pace = fixed.per_iteration if tool in OURS else difference
        figures = figures._replace(fixed_seconds=fixed.seconds, per_iteration=pace)
    return figures


def rounded(value):
    """To three significant digits."""
    return "" if np.isnan(value) else f"{float(f'{value:.3g}'):,g}"


def whole(value):
    return "" if np.isnan(value) else f"{value:,.0f}"


def compare(name, graph, limit):
    """Prints a row for each tool, and returns their figures."""
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        hand_over(graph, Path(folder))
        for tool in TOOLS:
            if tool == "scikit-learn" and scipy.sparse.issparse(graph.similarities):
                continue  # It takes dense input only.
            if tool == "apcluster" and not shutil.which("Rscript"):
                row(name, tool, "R is not installed")
                continue
            found[tool] = each = try_out(tool, graph, Path(folder), limit)
            net = "" if np.isnan(each.net_similarity) else f"{each.net_similarity:,.1f}"
            times = (rounded(t) or f"over {limit:g}" for t in (each.seconds, each.fixed_seconds))
            own = next(times), whole(each.iterations), whole(each.peak_bytes / 1e6)
            fixed = next(times), rounded(1e3 * each.per_iteration)
            row(name, tool, *own, whole(each.clusters), net, *fixed)
        auto = measure(AUTO, Path(folder), OWN_STOP, limit)
    found[AUTO] = Figures(auto.seconds)
    clusters = whole(len(np.unique(auto.exemplar)))
    row(
        name,
        AUTO,
        rounded(auto.seconds),
        whole(auto.iterations),
        whole(auto.peak_bytes / 1e6),
        clusters,
        *[""] * 3,
    )
    return found


def summarise(name, graph, found):
    peers = [figures for tool, figures in found.items() if tool not in (*OURS, AUTO)]
    best = Figures(*np.fmin.reduce(peers))
    fastest = min(peers, key=lambda each: np.nan_to_num(each.seconds, nan=np.inf))
    gain = (found["sparseap"].net_similarity - fastest.net_similarity) / abs(fastest.net_similarity)
    ratios = (
        ", ".join(f"{rounded(getattr(best, key) / getattr(found[t], key)) or '?'}x" for t in OURS)
        for key in ("seconds", "fixed_seconds", "per_iteration")
    )
    return name, f"{graph.similarities.shape[0]:,}", f"{graph.edges:,}", *ratios, f"{gain:+.2%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("graphs", nargs="*", metavar="GRAPH", help=", ".join(GRAPHS))
    parser.add_argument("--limit", type=float, default=180, help="seconds for each run")
    options = parser.parse_args()
    if unknown := set(options.graphs) - set(GRAPHS):
        parser.error(f"no such graph: {', '.join(unknown)}; choose from {', '.join(GRAPHS)}")

    fixed = f"{LONG} iterations"
    own = "seconds", "iterations", "peak MB", "clusters", "net similarity"
    header("Each tool", "graph", "tool", *own, f"seconds for {fixed}", "ms per iteration")
    summaries = []
    for name in options.graphs or GRAPHS:
        if name in PUBLIC and "SPARSEAP_DATA" not in os.environ:
            row(name, "skipped: SPARSEAP_DATA is not set")
            continue
        graph = GRAPHS[name]()
        summaries.append(summarise(name, graph, compare(name, graph, options.limit)))
    title = "The fastest peer's time over sparseap's, on two threads and on one"
    ratios = "whole job", fixed, "per iteration"
    header(title, "graph", "points", "edges", *ratios, "net similarity above that peer's")
    for summary in summaries:
        row(*summary)


if __name__ == "__main__":
    main()
