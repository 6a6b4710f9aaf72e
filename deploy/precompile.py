"""Compile every kernel into numba's cache, by running each kind of job on a small graph."""

import contextlib
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import scipy.sparse

import sparseap
from sparseap.ingest.released_orders import released_positions
from sparseap.io.ids import TEXT, Form, ranges_of
from sparseap.io.order import grouped_positions
from sparseap.kernels.exchange import PACKED_SUM, add_packed, fill_from, packed_sums

warnings.simplefilter("ignore", sparseap.SparseapWarning)
for precision in np.float32, np.float64:
    x = np.array([0, 1, 2, 3, 10, 11, 12, 13], precision)
    matrix = -(np.subtract.outer(x, x) ** 2)
    source, target = np.indices(matrix.shape).reshape(2, -1)
    for graph in matrix, pa.table({"i": source, "k": target, "s": matrix.ravel()}):
        with tempfile.TemporaryDirectory() as folder:
            sparseap.import_graph(graph, Path(folder, "store"))
            for _ in "run", "resume":
                sparseap.cluster(Path(folder, "store"), blocks=2, checkpoint=Path(folder, "saved"))
        sparseap.cluster(graph)
    sparseap.cluster(matrix, max_iter=1, preference="median")  # Leaves moves to be made.
    for blocks in 1, 2:
        options = {"refine": "search", "shakes": 1, "blocks": blocks}
        sparseap.cluster(matrix, n_clusters=3, bound=True, **options)
        sparseap.sweep(matrix, steps=2, **options)
    sparseap.cluster(matrix, method="sum-product", no_singletons=True, preference=-0.5)
    sparseap.cluster(np.pad(matrix, (0, 1), constant_values=-np.inf), no_singletons=True)
    sparseap.cluster(matrix, n_clusters="fewest", min_similarity=-1)
    sparseap.cluster(matrix, n_clusters=2, min_size=4, must_link=[(0, 7)])
    with contextlib.suppress(sparseap.ConstraintError):  # It looks for augmenting paths.
        sparseap.cluster(matrix, sites=[0, 1, 2, 3, 4, 5, 6], capacity=3, demand=2)
    near = scipy.sparse.csr_array(np.where(matrix > -9, -matrix, 0))
    with contextlib.suppress(sparseap.InputError):  # Are the edges mutual, and are they distances?
        sparseap.cluster(near)
    near = near.tocoo()
    with contextlib.suppress(sparseap.InputError):
        sparseap.cluster(pa.table({"i": near.row, "k": near.col, "x": near.data}))
    sparseap.cluster(-matrix, network=True)
    sparseap.cluster(np.where(matrix > -2, matrix, -np.inf), preference=-99)  # Nearly a cover.
    sparseap.cluster(-matrix[:3, :3] + 1)  # Are these distances?
    sparseap.transitive(matrix + 5)
    with tempfile.TemporaryDirectory() as folder:
        sparseap.graph.ratings(graph, Path(folder, "store"))
    with tempfile.TemporaryDirectory() as folder:
        points = np.random.default_rng(0).random((40, 10), precision)
        sparseap.graph.points(points, Path(folder, "store"), neighbors=3, far=True)
        sparseap.assign(sparseap.cluster(Path(folder, "store"), n_clusters=4, bound=True), points)
    sparseap.cluster_points(scipy.sparse.csr_array(points), neighbors=3, n_clusters=4)
    for sets in points > 0.5, [{0, 1}, {1, 2}, {"a"}]:
        sparseap.cluster_points(sets, metric="jaccard", min_similarity=0.3, distinct=True)

    # Only large graphs are put in order, and have their median found by histograms.
    source = np.arange(300_000) // 10
    target = np.random.default_rng(0).integers(30_000, size=len(source))
    values = -np.abs(source - target).astype(precision)
    names = np.char.add("point ", np.arange(30_000).astype(str))
    edges = pa.table({"i": names[source], "k": names[target], "s": values})
    sparseap.cluster(edges, max_iter=10, blocks=2, symmetric=False, preference="median")
    sparseap.cluster(edges, max_iter=1, symmetric=False)  # The preference comes from samples.
    numerals = [pa.array(ends.astype(str)) for ends in (source, target)]
    sparseap.cluster(
        pa.table([*numerals, values], edges.column_names),
        max_iter=1,
        symmetric=False,
        preference="median",
    )

# Only workers pack their columns.
slots, places = np.zeros(1, np.int32), np.zeros(1, np.int64)
add_packed(places, places, np.frombuffer(bytes(packed_sums(places, slots, places)), PACKED_SUM))
fill_from(np.zeros(1, np.float32), slots, places, np.frombuffer(bytes(4), np.float32))

# An import cuts the ids into ranges, and orders points this way, only when there are millions.
ranges_of(pa.array(["a"], TEXT), pa.array(["b"], TEXT), Form.TEXT)
grouped_positions(
    200_000, [np.random.default_rng(0).integers(200_000, size=(2, 10**6), dtype="i4")]
)
released_positions(30_000, [np.stack([source, target], dtype=np.int32)], "streamed", True)
