"""Seeded graphs for the tests, as dense matrices with minus infinity for an absent edge."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

KINDS = ("points", "asymmetric", "ties", "uneven", "hub")


def random_graph(kind, n, seed):
    rng = np.random.default_rng(seed)
    if kind == "points":
        similarity = from_points(rng.normal(size=(n, 2)))
    elif kind == "ties":
        similarity = -rng.integers(4, size=(n, n)).astype(float)
    else:
        similarity = rng.normal(-3, 2, (n, n))
    density = rng.uniform(size=(n, 1)) ** 4 if kind == "uneven" else rng.choice([0.1, 0.4, 1])
    absent = rng.uniform(size=(n, n)) > density
    absent[:, 0] &= kind != "hub"
    absent[0, 1:2] = absent[1:2, 0] = False  # Some edge has its reverse.
    similarity[absent | np.eye(n, dtype=bool)] = -np.inf
    return similarity


def graphs(max_points=60):
    sizes = st.integers(2, max_points)
    return st.builds(random_graph, st.sampled_from(KINDS), sizes, st.integers(0, 2**32))


@st.composite
def problems(draw):
    """A graph small enough to search, and preferences: shared, or their own, or some infinite."""
    similarity = draw(graphs(9))
    n, rng = len(similarity), np.random.default_rng(draw(st.integers(0, 2**32)))
    kind = draw(st.sampled_from(["shared", "own", "infinite"]))
    preference = np.full(n, draw(st.floats(-20, 1))) - (kind != "shared") * rng.uniform(0, 5, n)
    if kind == "infinite":
        preference = np.where(
            rng.uniform(size=n) < 0.4, rng.choice([-1, 1], n) * np.inf, preference
        )
        stranded = ~np.isfinite(similarity[:, preference > -np.inf]).any(axis=1)
        preference[stranded & (preference == -np.inf)] = -1
    return similarity, preference


def from_points(points):
    similarity = -cdist(points, points, "sqeuclidean")
    np.fill_diagonal(similarity, -np.inf)
    return similarity


def blobs(n=90, seed=0):
    """Three clusters far apart; point i is in cluster i % 3."""
    rng = np.random.default_rng(seed)
    return from_points(
        np.array([[0, 0], [20, 0], [0, 20]])[np.arange(n) % 3] + rng.normal(size=(n, 2))
    )


def to_sparse(similarity):
    stored = np.nonzero(similarity > -np.inf)
    return scipy.sparse.coo_array((similarity[stored], stored), shape=similarity.shape)


def to_table(similarity, ids=None, seed=0):
    """The edges in random order. The diagonal declares the points that have none."""
    stored = (similarity > -np.inf) | np.eye(len(similarity), dtype=bool)
    source, target = np.random.default_rng(seed).permutation(np.argwhere(stored)).T
    ids = pa.array(np.arange(len(similarity)) if ids is None else ids)
    value = np.where(source == target, 0, similarity[source, target])
    return pa.table({"source": ids.take(source), "target": ids.take(target), "similarity": value})


def to_text(table, delimiter="\t"):
    rows = zip(*table.to_pydict().values(), strict=True)
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def stored_edges(store):
    """{(source id, target id): similarity}, read as any Parquet tool would."""
    ids = pq.read_table(store / "points")["id"].to_pylist()
    edges = pq.read_table(store / "edges").to_pylist()
    return {(ids[e["source"]], ids[e["target"]]): e["similarity"] for e in edges}


def edges_of(table):
    rows = zip(*table.to_pydict().values(), strict=True)
    return {(source, target): value for source, target, value in rows if source != target}
