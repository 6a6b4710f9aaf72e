"""One tool on one graph, in a process of its own.

    python -m benchmarks.tools TOOL FOLDER MAX_ITERATIONS STABLE_ITERATIONS

It leaves each point's exemplar in FOLDER, and prints the seconds, the peak memory, the iterations
and, if the tool can tell, the seconds per iteration. A run is repeated for three seconds, and at
least three times if ten seconds allow. The median counts. A tool is imported only in its own
process, whose memory it adds to.
"""

import pickle
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from benchmarks.clock import Clock, peak_bytes, timed

DAMPING = 0.9
OWN_STOP = 1000, 100
"""The most iterations, and how many must be stable. For these sparseap takes its defaults."""
SHORT, LONG = 100, 220
"""Time per iteration is taken between these two. By the first there are exemplars, so that a peer
spends about as long on finishing either run."""
SURE = 1e6
"""The peers get this for a preference of infinity."""


class Run(NamedTuple):
    seconds: float
    peak_bytes: float
    iterations: float
    per_iteration: float
    exemplar: np.ndarray


def run_sparseap(threads, similarities, preference, most, stable):
    import sparseap

    options = {"preference": "median" if preference is None else preference, "threads": threads}
    if (most, stable) != OWN_STOP:
        options |= {"damping": DAMPING, "max_iter": most, "convergence_iter": stable}
    result = sparseap.cluster(similarities, **options)
    return result.exemplars, result.labels, result.iterations


def run_auto(similarities, preference, most, stable):
    return run_sparseap(2, similarities, "auto", most, stable)


def run_naffprop(similarities, preference, most, stable):
    import naffprop

    finite = None if preference is None else np.minimum(preference, SURE)
    options = {"lam": DAMPING, "maxits": most, "convits": stable, "seed": 0}
    result = naffprop.apcluster(similarities, p=finite, **options)
    return result.exemplars, result.labels, result.iterations


def run_scikit_learn(similarities, preference, most, stable):
    from sklearn.cluster import affinity_propagation

    options = {"damping": DAMPING, "max_iter": most, "convergence_iter": stable, "random_state": 0}
    return affinity_propagation(similarities, preference=preference, return_n_iter=True, **options)


OURS = {"sparseap": partial(run_sparseap, 2), "sparseap, one thread": partial(run_sparseap, 1)}
IN_PYTHON = OURS | {"naffprop": run_naffprop, "scikit-learn": run_scikit_learn}
TOOLS = [*IN_PYTHON, "apcluster"]
AUTO = "sparseap, `auto`"


def median(matrix):
    """Without the diagonal, which scikit-learn would count."""
    sparse = scipy.sparse.issparse(matrix)
    return np.median(matrix.data if sparse else matrix[~np.eye(len(matrix), dtype=bool)])


def hand_over(graph, folder):
    """Put a graph where `measure` looks for it: pickled, and as plain doubles for R."""
    (folder / "graph").write_bytes(pickle.dumps(tuple(graph)))
    matrix, preference = graph
    arrays = {"points": matrix.shape[0], "values": matrix}
    if scipy.sparse.issparse(matrix):
        entries = matrix.tocoo()
        arrays |= {"sources": entries.row, "targets": entries.col, "values": entries.data}
    if preference is not None:
        arrays["preference"] = np.minimum(preference, SURE)
    for name, array in arrays.items():
        np.asarray(array, float).tofile(folder / name)


def measure(tool, folder, stop, limit):
    """Raises TimeoutExpired after `limit` seconds."""
    python = sys.executable, "-m", "benchmarks.tools", tool
    command = (
        python if tool != "apcluster" else ("Rscript", Path(__file__).with_name("apcluster.R"))
    )
    figures = subprocess.check_output([*command, folder, *map(str, stop)], timeout=limit)
    return Run(*map(float, figures.split()), np.fromfile(folder / "exemplar").astype(int))


def main(tool, folder, most, stable):
    warnings.simplefilter("ignore")  # Some runs are not meant to converge.
    run, (matrix, preference) = (
        IN_PYTHON.get(tool, run_auto),
        pickle.loads((folder / "graph").read_bytes()),
    )
    run(matrix[:50, :50] + matrix[:50, :50].T, -1, *OWN_STOP)  # Imports, and loads the kernels.
    if tool == "scikit-learn" and preference is None:
        preference = median(matrix)
    times, paces, peak = [], [], None
    while sum(times) < (10 if len(times) < 3 else 3) and len(times) < 51:
        (exemplars, labels, iterations), seconds = timed(run, matrix, preference, most, stable)
        times.append(seconds)
        peak = peak or peak_bytes()
    while tool in OURS and most == LONG and len(paces) < len(times):
        with Clock() as clock:
            run(matrix, preference, most, stable)
        paces.append(clock.per_iteration(SHORT, LONG))
    np.append(exemplars, -1)[labels].astype(float).tofile(folder / "exemplar")
    print(np.median(times), peak, iterations, np.median(paces or np.nan))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), *map(int, sys.argv[3:]))
