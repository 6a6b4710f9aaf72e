"""From a table of points to a store."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from scipy.spatial.distance import pdist

import sparseap
from tests.graphs import from_points, stored_edges
from tests.points import METRICS, distances, scattered

LINE = np.array([0, 1, 2, 10, 11, 12])


@pytest.fixture
def linked(tmp_path):
    def run(table, **options):
        if isinstance(table, str):
            (tmp_path / "points.csv").write_text(table)
            table = tmp_path / "points.csv"
        run.summary = sparseap.graph.points(table, tmp_path / "store", **options)
        return stored_edges(tmp_path / "store")

    return run


def nearest(points, metric, count):
    between = distances(points, metric) + np.diag(np.full(len(points), np.inf))
    return {(i, k): -row[k] for i, row in enumerate(between) for k in np.argsort(row)[:count]}


@pytest.mark.parametrize("neighbors", [None, 7])
@pytest.mark.parametrize(("metric", "width"), METRICS)
def test_edges_against_scipy(metric, width, neighbors, linked, small_pieces):
    points = scattered(50, width)
    expected = nearest(points, metric, neighbors or 49)
    assert linked(points, metric=metric, neighbors=neighbors) == pytest.approx(expected)


def test_points_far_from_the_origin_keep_their_digits(linked):
    points = 1e9 + np.random.default_rng(0).normal(size=(60, 12))
    assert linked(points, neighbors=3) == pytest.approx(nearest(points, "sqeuclidean", 3))


def test_copies_of_a_point_are_not_each_others_only_neighbors(linked, tmp_path):
    edges = linked(np.repeat(LINE, 20), neighbors=3)
    assert len(edges) == 3 * 120
    assert all(edges[copy, copy // 20 * 20] == 0 for copy in range(120) if copy % 20)
    result = sparseap.cluster(tmp_path / "store", preference=-100)
    assert (result.exemplars.tolist(), result.net_similarity) == ([20, 80], -280)


def test_points_that_are_all_the_same(linked, tmp_path):
    linked(np.ones((30, 2)), neighbors=5, far=True)
    assert sparseap.cluster(tmp_path / "store", preference=-1).clusters == 1


def test_quantiles_are_those_of_all_pairs(linked, tmp_path):
    points = np.random.default_rng(0).normal(size=(600, 3))
    linked(points, neighbors=10, far=True)
    for preference, q in ("median", 0.5), ("q0.8", 0.8):
        expected = np.quantile(-pdist(points, "sqeuclidean"), q)
        result = sparseap.cluster(tmp_path / "store", preference=preference)
        assert result.preference == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("clusters", [1, 4])
def test_far_links_allow_few_clusters(clusters, linked):
    points = np.random.default_rng(0).uniform(size=(1500, 2))
    edges = linked(points, neighbors=10, far=True)
    stored = scipy.sparse.coo_array((list(edges.values()), np.transpose(list(edges))))
    result = sparseap.cluster(stored, n_clusters=clusters)
    dense = sparseap.cluster(
        from_points(points), n_clusters=clusters, init="random", refine="search", shakes=0
    )
    assert result.clusters == clusters
    assert result.data_similarity > 1.5 * dense.data_similarity


def test_many_points_get_neighbors_and_far_links(linked, monkeypatch):
    monkeypatch.setattr("sparseap.options.ALL_PAIRS", 100)
    points = np.random.default_rng(0).normal(size=(300, 2))
    assert linked(points).keys() > nearest(points, "sqeuclidean", 30).keys()
    assert linked.summary["links"] == "30 neighbours and far links"


def test_workers_build_the_same_store(client, tmp_path, small_pieces):
    points = np.random.default_rng(0).normal(size=(200, 10)).astype(np.float32)
    for name, where in ("here", None), ("there", client):
        summary = sparseap.graph.points(
            points, tmp_path / name, neighbors=4, far=True, client=where
        )
        assert summary["similarity_type"] == "float32"
    assert len({(tmp_path / name / "manifest.json").read_text() for name in ("here", "there")}) == 1


@pytest.mark.parametrize(
    ("text", "options", "ids"),
    [
        ("0 0\n3 4\n", {}, (0, 1)),
        ("x,y\n0,0\n3,4\n", {}, (0, 1)),
        ("Sites\n\nName;X;Y;Kind\nb c;3,0;4,0;u\na;0;0;u\n", {}, ("a", "b c")),
        ("x,ID,y\n0,007,0\n3,7,4\n", {}, ("007", "7")),
        ("site_id,x,y\n20,0,0\n10,3,4\n", {}, (10, 20)),
        (",0,1\n5,0.0,0.0\n6,3.0,4.0\n", {}, (5, 6)),
        ("0,1\n0.0,0.0\n3.0,4.0\n", {}, (0, 1)),
        ("kind,x,y\nu,0,0\nu,3,4\n", {}, (0, 1)),
        ("n,x,y,age\n8,0,0,50\n9,3,4,7\n", {"id_column": "n", "features": "X,y"}, (8, 9)),
        ("0,0,50,8\n3,4,7,9\n", {"id_column": 4, "features": "1-2"}, (8, 9)),
        ("x,y,Name\n0,0,b\n3,4,a\n", {}, ("a", "b")),
        ("country,2019,2020\na,0,0\nb,3,4\n", {}, ("a", "b")),
        ("0\n5\n", {}, (0, 1)),
    ],
)
@pytest.mark.filterwarnings("ignore:the points are sorted by id")
def test_two_points_in_text(text, options, ids, linked):
    assert linked(text, **options) == {ids: -25, ids[::-1]: -25}


def test_latitude_and_longitude_are_found_by_name(linked):
    edges = linked("town,people,Lng,Lat\na,5,10,0\nb,9,10,90\n", metric="haversine")
    assert edges["a", "b"] == pytest.approx(-6371 * np.pi / 2)


def test_a_bad_cell_in_a_data_frame_drops_no_feature(linked):
    with pytest.raises(sparseap.InputError, match="the feature y is NaN or missing"):
        linked(pd.DataFrame({"x": [1, 2, 3], "y": ["2.5", "?", "4.5"]}))


@pytest.mark.filterwarnings("ignore:the points are sorted by id")
def test_parquet_arrays_and_data_frames(tmp_path):
    points, names = np.array([[3, 4], [0, 0]], np.float32), ["b", "a"]
    np.save(tmp_path / "points.npy", points)
    pq.write_table(pa.table({"id": names, "year": [1, 9], "v": list(points)}), tmp_path / "points")
    sources = [tmp_path / "points", pd.DataFrame(points, names), tmp_path / "points.npy", points]
    for n, (source, ids) in enumerate(zip(sources, ["ab", "ab", (0, 1), (0, 1)], strict=True)):
        sparseap.graph.points(source, tmp_path / str(n))
        assert stored_edges(tmp_path / str(n))[tuple(ids)] == -25


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("x,y\n1,2\n3,\n4,5\n", {}, "line 3: the feature y is NaN or missing"),
        ("x,y\n1,2\n3,nan\n", {}, "line 3: the feature y is NaN"),
        ("x,y\n1,2\n3,4,5\n1,1\n", {}, "line 3: expected 2 fields, found 3"),
        ("n,y\na,2\na,4\n", {"id_column": "n"}, "the id a stands on several rows"),
        ("x,y\n1,2\n", {"features": "z"}, "no column 'z'; its columns are x, y"),
        ("a,b\nc,d\n", {}, "no column of numbers"),
        ("", {}, "has no points"),
        ("1,2\n0,0\n", {"metric": "cosine"}, "point 1 is zero throughout"),
        ("1,2\n3,3\n", {"metric": "correlation"}, "point 1 is constant"),
        ("120,30\n", {"metric": "haversine"}, "point 0 has a latitude beyond 90"),
        ("1,2,3\n", {"metric": "haversine"}, "not 3 features"),
        ([[1e200], [0]], {}, "beyond 1e\\+140"),
        ([[1, np.inf]], {}, "feature 1 is inf in row 0"),
        (pa.table({"v": [[1], [1, 2]]}), {}, "differ in length"),
        (pa.table({"x": [1, None]}), {}, "row 1 .* NaN or missing"),
        (LINE, {"neighbors": 0}, "`neighbors` must be"),
    ],
)
def test_bad_points_leave_nothing(table, options, message, linked, tmp_path):
    with pytest.raises(sparseap.InputError, match=message):
        linked(table, **options)
    assert {path.name for path in tmp_path.iterdir()} <= {"points.csv"}


def test_from_a_table_to_clusters_by_command(command):
    np.savetxt("line.txt", LINE)
    assert command("graph", "points", "line.txt", "store").status == 0
    assert command("cluster", "store", "--preference", -10, "-o", "out.csv").status == 0
    result = pd.read_csv("out.csv")
    assert list(result) == ["id", "exemplar", "cluster", "similarity", "margin"]
    assert (result["exemplar"].unique().tolist(), result["similarity"].sum()) == ([1, 4], -24)


def test_cross_validation_by_command(command):
    points = np.random.default_rng(0).normal(size=(20, 2)) + 20 * (np.arange(20) % 2)[:, None]
    sparseap.graph.points(points, "store")
    line = "sweep", "store", "--cross-validate", "--preferences=-0.5,-50,-1e5"
    assert json.loads(command(*line, "--json").out)["best"] == -50
    assert "--damping does not apply" in command(*line, "--damping", 0.5).err


@pytest.mark.parametrize(
    ("width", "options", "has_all_pairs"),
    [
        (9, {}, True),
        (40, {}, False),
        (40, {"neighbors": 5000}, True),
        (40, {"metric": "manhattan"}, True),
    ],
)
def test_many_features_get_neighbours_from_fewer_points_on(
    width, options, has_all_pairs, monkeypatch, tmp_path
):
    monkeypatch.setattr("sparseap.options._ALL_TERMS", 10 * 1001**2)
    table = np.random.default_rng(0).random((1001, width))
    links = sparseap.graph.points(table, tmp_path / "store", **options)["links"]
    assert (links == "all pairs") == has_all_pairs
