"""The approximate search for neighbours."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.spatial import KDTree

import sparseap
from sparseap.similarity.projection import Projection, find_projection
from tests.graphs import stored_edges
from tests.points import all_pairs, assert_nearest, scattered

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")


@pytest.fixture
def small_cells(monkeypatch):
    """A few thousand points get many cells, pieces and chunks."""
    monkeypatch.setattr("sparseap.similarity.linking._SMALLEST_CELL", 8)
    monkeypatch.setattr("sparseap.similarity.linking._SEARCHED_CELLS", 8)
    monkeypatch.setattr("sparseap.similarity.linking._SEARCHED_PER_NEIGHBOR", 2)
    monkeypatch.setattr("sparseap.ingest.approximate._PIECE_NUMBERS", 1000)
    monkeypatch.setattr("sparseap.ingest.approximate.CHUNK_WORK", 4000)


def test_nearly_all_neighbors_are_true_ones_and_all_distances_are(build, small_cells):
    points = scattered(2000, 4) @ np.random.default_rng(1).normal(size=(4, 12))
    edges = build("points", points, neighbors=5, approximate=True)
    true = {(i, k) for i, row in enumerate(KDTree(points).query(points, 6)[1]) for k in row[1:]}
    assert build.summary["links"] == "5 approximate neighbours"
    assert build.summary["chunks"] > 16, "so that the shuffle takes two rounds"
    assert len(edges) == len(true)
    assert 0.9 < len(edges.keys() & true) / len(true) < 1
    np.testing.assert_allclose(list(edges.values()), all_pairs(points)[*np.transpose(list(edges))])
    by_rank = build.points.sort_by("rank")
    np.testing.assert_array_equal(by_rank["features"].to_pylist(), points)


@pytest.mark.parametrize("metric", ["manhattan", "cosine", "haversine"])
def test_searching_all_cells_is_exact(metric, build):
    points = scattered(600, 2 if metric == "haversine" else 10)[np.arange(700) % 600]
    exact = build("points", points, neighbors=5, metric=metric)
    assert build("points", points, neighbors=5, metric=metric, approximate=True) == exact


def noisy_subspace(n, noise):
    random = np.random.default_rng(0)
    points = random.normal(size=(n, 6)) @ random.normal(size=(6, 100))
    return points + noise * random.normal(size=points.shape)


@pytest.mark.parametrize("metric", ["sqeuclidean", "cosine"])
def test_a_search_along_a_few_axes_keeps_true_distances(metric, build):
    points = noisy_subspace(4200, 0.3)[np.arange(4300) % 4200].astype(np.float32)
    assert len(find_projection(points).axes) == 32
    exact = build("points", points, neighbors=5, metric=metric)
    edges = build("points", points, neighbors=5, metric=metric, approximate=True)
    shared = edges.keys() & exact.keys()
    assert len(edges) == len(exact)
    assert len(shared) > 0.97 * len(exact)
    assert all(edges[pair] == exact[pair] for pair in shared)


def test_axes_that_hold_the_variance_but_not_the_neighbors_are_not_taken():
    far_apart = 100 * noisy_subspace(20, 0).repeat(210, axis=0)
    assert find_projection(far_apart + np.random.default_rng(1).normal(size=(4200, 100))) is None


@pytest.mark.parametrize("unit", [0, 1e-100, 1, 1e100])
def test_a_projection_does_not_depend_on_the_order_of_its_sums(unit):
    points = unit * noisy_subspace(4200, 0)
    projection = find_projection(points)
    backwards = Projection(projection.centre[::-1], projection.axes[:, ::-1])
    np.testing.assert_array_equal(backwards(points[:, ::-1]), projection(points))
    lengths = (np.linalg.norm(np.diff(x, axis=0), axis=1) for x in (projection(points), points))
    np.testing.assert_allclose(*lengths, rtol=1e-3)


def test_far_links_reach_a_few_points_that_serve_all(build, small_cells):
    edges = build("points", scattered(1500, 2), neighbors=5, far=True, approximate=True)
    assert np.bincount([target for _, target in edges]).max() >= 1499


def test_it_is_chosen_when_the_exact_search_would_be_slow(tmp_path, monkeypatch):
    monkeypatch.setattr("sparseap.ingest.points.EXACT_EFFORT", 1e6)
    monkeypatch.setattr("sparseap.readers.table.BATCH_SIZE", 1000)
    points = scattered(400, 10)
    pq.write_table(pa.table({"id": np.arange(400)[::-1], "v": list(points)}), tmp_path / "table")
    for approximate, links in (None, "5 approximate neighbours"), (False, "5 neighbours"):
        store = tmp_path / str(approximate)
        with pytest.warns(sparseap.SparseapWarning, match="sorted by id"):
            summary = sparseap.graph.points(
                tmp_path / "table", store, neighbors=5, approximate=approximate
            )
        assert summary["links"] == links
    assert stored_edges(tmp_path / "None") == stored_edges(tmp_path / "False")
    assert_nearest(sparseap.cluster_points(tmp_path / "table", neighbors=5, n_clusters=9), points)


def test_workers_build_the_same_store(client, tmp_path, small_cells):
    points = scattered(600, 10).astype(np.float32)
    for name, where in ("here", None), ("there", client):
        options = {"neighbors": 4, "far": True, "approximate": True, "client": where}
        assert sparseap.graph.points(points, tmp_path / name, **options)["chunks"] > 1
    assert len({(tmp_path / name / "manifest.json").read_text() for name in ("here", "there")}) == 1
    assert {path.name for path in tmp_path.iterdir()} == {"here", "there"}


def test_points_that_are_all_the_same(build):
    edges = build("points", np.ones((600, 10)), neighbors=5, far=True, approximate=True)
    assert edges == {(copy, 0): 0 for copy in range(1, 600)}


def test_a_bad_point_is_named_and_nothing_is_left(tmp_path, monkeypatch):
    monkeypatch.setattr("sparseap.similarity.linking._SMALLEST_SAMPLE", 10)
    points = scattered(600, 10)
    points[599] = 0
    with pytest.raises(sparseap.InputError, match="point 599 is zero throughout"):
        sparseap.graph.points(
            points, tmp_path / "s", metric="cosine", neighbors=5, approximate=True
        )
    assert not list(tmp_path.iterdir())
