import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy.spatial.distance import cdist

import sparseap
from sparseap.graph._synthetic import Neighbors
from tests.graphs import stored_edges


def truth_of(store):
    return pq.read_table(store / "points")["truth"].to_numpy()


def purity(labels, truth):
    """The share of points that carry the commonest truth of their cluster."""
    return sum(np.bincount(truth[labels == k]).max() for k in np.unique(labels)) / len(labels)


def test_exons_have_a_window_and_a_background(tmp_path):
    sparseap.generate("exons", tmp_path / "store", points=300)
    probes = range(1, 301)
    expected = {(i, k) for i in probes for k in (0, *probes) if k == 0 or 0 < abs(i - k) <= 100}
    assert set(stored_edges(tmp_path / "store")) == expected
    preference = pq.read_table(tmp_path / "store/points")["preference"].to_numpy()
    assert np.flatnonzero(preference == np.inf).tolist() == [0]


def test_planted_genes_are_found(tmp_path):
    sparseap.generate("exons", tmp_path / "store", points=5000)
    result, truth = sparseap.cluster(tmp_path / "store"), truth_of(tmp_path / "store")
    in_gene = result.labels != result.labels[0]
    assert in_gene[truth > 0].mean() > 0.9
    assert in_gene[truth == 0].mean() < 0.05
    assert purity(result.labels[truth > 0], truth[truth > 0]) > 0.95


@pytest.mark.parametrize(("points", "neighbors"), [(2, 1), (1500, 7), (1500, 600)])
def test_neighbors_are_the_nearest(points, neighbors):
    model = Neighbors(points, neighbors, seed=1)
    places = np.concatenate([model.coordinates(line) for line in range(-(-points // model._line))])
    stop = min(points, 50)
    squared = cdist(places[:stop], places, "sqeuclidean")
    rows = model.chunk(0, stop).rows
    nearest = np.sort(squared)[:, 1 : neighbors + 1]
    np.testing.assert_allclose(-rows.values.reshape(stop, -1), nearest, rtol=1e-6)
    found = np.take_along_axis(squared, rows.columns.reshape(stop, -1), axis=1)
    np.testing.assert_allclose(found, nearest, rtol=1e-6)


def test_planted_clusters_are_found(tmp_path):
    sparseap.generate("neighbors", tmp_path / "store", points=4000)
    result = sparseap.cluster(tmp_path / "store")
    assert (result.edges, result.clusters) == (4000 * 30, 200)
    assert purity(result.labels, truth_of(tmp_path / "store")) > 0.98


@pytest.mark.parametrize("kind", ["exons", "neighbors"])
def test_the_seed_alone_decides_the_graph(kind, tmp_path, monkeypatch):
    def edges(name, seed):
        sparseap.generate(kind, tmp_path / name, points=2500, seed=seed)
        return pq.read_table(tmp_path / name / "edges")

    whole, other = edges("whole", 3), edges("other", 4)
    for module in "graph._synthetic", "io.graph":
        monkeypatch.setattr(f"sparseap.{module}.CHUNK_WORK", 20_000)
    assert edges("chunked", 3) == whole != other
    assert sparseap.info(tmp_path / "chunked")["chunks"] > 3
