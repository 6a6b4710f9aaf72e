"""From a text file to labels on disk, against NetworKit's Louvain method (PLM) with refinement.

    python -m benchmarks.louvain

Louvain maximises modularity, which is another objective: only the times can be compared. It needs
positive weights, so its file has the same lines with 1 / (1 - similarity). Each time is the best of
three whole commands. The last table is of starting up.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from benchmarks import graphs
from benchmarks.clock import timed
from benchmarks.markdown import header, row

SPARSEAP = Path(sys.executable).with_name("sparseap")
REPEATS = 3
PLM = """
import sys
for name in "IPython", "matplotlib", "networkx", "pandas", "seaborn", "sklearn":
    sys.modules[name] = None  # NetworKit would spend seconds on importing them, and needs none.
import networkit
graph = networkit.graphio.EdgeListReader("\\t", 0).read(sys.argv[1])
found = networkit.community.PLM(graph, refine=True).run().getPartition()
networkit.community.writeCommunities(found, sys.argv[2])
"""
SCIKIT_LEARN = """
from sklearn.cluster import AffinityPropagation
AffinityPropagation().fit([[0], [1], [2], [10], [11], [12]])
"""


def columns(graph):
    entries = graph.similarities.tocoo()
    return entries.row, entries.col, entries.data


GRAPHS = {
    "geonames": (lambda: columns(graphs.geonames()), "-100"),
    "without locality": (
        lambda: [column.to_numpy() for column in graphs.without_locality(500_000).columns],
        "median",
    ),
    "power-law": (lambda: columns(graphs.power_law()), "median"),
}


def write(file, sources, targets, values):
    table = pa.table([sources, targets, values.astype(float).round(5)], list("iks"))
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter="\t")
    pyarrow.csv.write_csv(table, file, options)


def best_time(*command, repeats=REPEATS, **options):
    """What it printed, and the seconds."""
    runs = [
        timed(subprocess.run, command, capture_output=True, check=True, **options)
        for _ in range(repeats)
    ]
    return runs[0][0].stdout, min(seconds for _, seconds in runs)


def compare(folder):
    ours = (
        "sparseap",
        "iterations",
        "its time over PLM's",
        "with `auto`",
        "with `--damping 0.9`",
        "iterations",
    )
    header("Seconds for whole commands", "graph", "edges", "PLM", *ours)
    for name, (make, preference) in GRAPHS.items():
        sources, targets, values = make()
        write(folder / "edges.tsv", sources, targets, values)
        write(folder / "weights.tsv", sources, targets, 1 / (1 - values))
        _, theirs = best_time(sys.executable, "-c", PLM, folder / "weights.tsv", folder / "plm")
        line = (
            SPARSEAP,
            "cluster",
            folder / "edges.tsv",
            "--directed",
            "-o",
            folder / "out.csv",
            "--json",
        )
        _, auto = best_time(*line, repeats=1)
        line = *line, "--preference", preference
        quick, slow = best_time(*line), best_time(*line, "--damping", "0.9", repeats=1)
        default = f"{quick[1]:.1f}", json.loads(quick[0])["iterations"], f"{quick[1] / theirs:.2f}"
        damped = f"{slow[1]:.1f}", json.loads(slow[0])["iterations"]
        row(name, f"{len(values):,}", f"{theirs:.1f}", *default, f"{auto:.1f}", *damped)


def start_up(folder):
    ours = "sparseap, first run", "later", "ratios"
    header("Seconds for six points", "preference", "scikit-learn", *ours)
    (folder / "six.txt").write_text("a b -1\nb c -1\nx y -2\ny z -1\nc x -30\n")
    line = SPARSEAP, "cluster", folder / "six.txt", "--symmetric", "-o", folder / "out.csv"
    _, theirs = best_time(sys.executable, "-c", SCIKIT_LEARN)
    for preference in "median", "auto":
        given = *line, "--preference", preference
        caches = (
            os.environ | {"NUMBA_CACHE_DIR": folder / f"{preference}-{n}"} for n in range(REPEATS)
        )
        first = min(best_time(*given, repeats=1, env=empty)[1] for empty in caches)
        _, later = best_time(*given)
        ratios = f"{first / theirs:.1f}, {later / theirs:.1f}"
        row(preference, f"{theirs:.2f}", f"{first:.2f}", f"{later:.2f}", ratios)


if __name__ == "__main__":
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as folder:
        compare(Path(folder))
        start_up(Path(folder))
