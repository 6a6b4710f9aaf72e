"""Large stores. Each is generated when it is first needed, and kept for the next time."""

import sparseap
from benchmarks.clock import apart
from benchmarks.graphs import without_locality

POINTS = {
    "exons-tiny": 2_000,
    "exons-15M": 75_066,
    "exons-150M": 750_000,
    "exons-1B": 5_000_000,
    "exons-3B": 15_000_000,
    "neighbors-tiny": 2_000,
    "neighbors-15M": 500_000,
    "neighbors-30M": 1_000_000,
    "neighbors-100M": 3_400_000,
    "neighbors-150M": 5_000_000,
    "neighbors-300M": 10_000_000,
    "scattered-5M": 200_000,
    "scattered-30M": 1_200_000,
}
"""By kind and edges. A scattered graph is one without locality."""


def store(folder, name):
    if not (folder / name / "manifest.json").exists():
        folder.mkdir(exist_ok=True)
        apart(_generate, name.partition("-")[0], POINTS[name], folder / name)
    return folder / name


def warm_up(folder, **where):
    """Load the kernels, so that neither their time nor their memory counts."""
    for name in "exons-tiny", "neighbors-tiny":
        sparseap.cluster(store(folder, name), blocks=2, **where)


def _generate(kind, points, path):
    if kind == "scattered":
        sparseap.import_graph(without_locality(points), path)
    else:
        sparseap.generate(kind, path, points=points)
