"""Large stores. Each is generated when it is first needed, and kept for the next time."""

import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

import sparseap
from benchmarks.clock import apart
from benchmarks.graphs import shoreline, without_locality, words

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
    "scattered-tiny": 4_000,
    "scattered-26M": 1_000_000,
    "hard-26M": 1_000_000,
    "scattered-30M": 1_200_000,
    "shoreline": None,
    "words": None,
}
"""By kind and edges. Scattered and hard graphs have no locality. The last two are real."""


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
    if kind in ("scattered", "hard"):
        sparseap.import_graph(without_locality(points, is_hard=kind == "hard"), path)
    elif kind == "shoreline":
        sparseap.import_graph(shoreline().similarities, path, symmetric=False)
    elif kind == "words":
        # Without its features, so that a run is on these edges alone.
        with tempfile.TemporaryDirectory() as folder:
            linked = Path(folder, "store")
            sparseap.graph.points(words(), linked, metric="cosine", neighbors=30)
            ranks = pq.read_table(linked / "points", columns=["rank"])["rank"]
            source, target, similarity = pq.read_table(linked / "edges").columns
        edges = {"source": ranks.take(source), "target": ranks.take(target)}
        sparseap.import_graph(pa.table(edges | {"similarity": similarity}), path, symmetric=False)
    else:
        sparseap.generate(kind, path, points=points)
