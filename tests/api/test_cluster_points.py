"""From a table to clusters in one call, in the order of its rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

import sparseap
from tests.paths import SAMPLES
from tests.points import assert_nearest, scattered

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")

TOWNS = pd.DataFrame({"name": list("fbdace"), "x": [0, 1, 2, 10, 11, 12]})
WORDS = scipy.sparse.random_array((120, 40), density=0.3, format="csr", rng=0)


def test_labels_follow_the_rows():
    result = sparseap.cluster_points(TOWNS, n_clusters=2)
    assert result.ids.tolist() == list("fbdace")
    assert (result.labels.tolist(), result.exemplars.tolist()) == ([0, 0, 0, 1, 1, 1], [1, 4])
    assert result.read_as == "a table; ids from column name; features x"


def test_preferences_and_starts_go_by_row_or_by_id():
    by_row = np.where(np.isin(np.arange(6), [0, 3]), -1, -1000)
    for preference in by_row, dict(zip(TOWNS["name"], by_row, strict=True)):
        assert sparseap.cluster_points(TOWNS, preference=preference).exemplars.tolist() == [0, 3]
    assert sparseap.cluster_points(TOWNS, init=["d", "e"], refine="none").exemplars.tolist() == [
        2,
        5,
    ]


def test_whatever_sorts_the_rows_says_so_in_python(command):
    calls = [
        lambda: sparseap.graph.points(TOWNS, "points"),
        lambda: sparseap.graph.categories(TOWNS, "categories"),
        lambda: sparseap.graph.images(TOWNS, "images", normalize=False),
    ]
    for call in calls:
        with pytest.warns(sparseap.SparseapWarning, match="will not follow the rows"):
            call()
    assert sparseap.cluster("points", n_clusters=2).ids.tolist() == list("abcdef")
    sparseap.graph.points(TOWNS.sort_values("name", ignore_index=True), "sorted")
    TOWNS.to_csv("towns.csv", index=False)
    assert command("graph", "points", "towns.csv", "shell").err == ""


def test_a_store_is_refused_by_name(store):
    with pytest.raises(sparseap.InputError, match="is a store, not a table"):
        sparseap.cluster_points(store)


PLACES = """id;town;lat;lon;zip;people;cluster;"a, b"
9;Ávila;40,5;-4,5;05001;58;=x;1.5
3;;40,5;-4,25;05002;;y;2
5;Ávila;40,5;-4;05003;7;z;
1;"Ros; es";42;3;17480;19;z;1e3
"""


@pytest.mark.parametrize("extra", ["", "#comment\n"], ids=["plain", "line by line"])
def test_the_output_keeps_the_rows_and_their_other_columns(extra, command, monkeypatch):
    monkeypatch.setattr("sparseap.engine.tabulation.PAGE_POINTS", 3)
    Path("places.csv").write_text(PLACES + extra)
    for output in "out.csv", "out.parquet":
        line = "cluster-points", "places.csv", "--metric", "haversine", "--clusters", 2
        assert command(*line, "-o", output).status == 0
    text = pd.read_csv("out.csv", dtype=str, keep_default_na=False)
    table = pq.read_table("out.parquet").to_pydict()
    assert list(text)[5:] == ["town", "lat", "lon", "zip", "people", "cluster_input", "a, b"]
    assert table["id"] == [9, 3, 5, 1]
    assert table["exemplar"] == [3, 3, 3, 1]
    assert table["town"] == text["town"].tolist() == ["Ávila", "", "Ávila", "Ros; es"]
    assert table["zip"] == text["zip"].tolist() == ["05001", "05002", "05003", "17480"]
    assert (table["lon"], text["lon"].tolist()) == (
        [-4.5, -4.25, -4, 3],
        ["-4.5", "-4.25", "-4", "3"],
    )
    assert (table["people"], table["a, b"]) == ([58, None, 7, 19], [1.5, 2, None, 1000])
    assert (table["cluster_input"][0], text["cluster_input"][0]) == ("=x", "'=x")
    assert sparseap.load("out.parquet").labels.tolist() == [0, 0, 0, 1]
    assert sparseap.info("out.csv")["clusters"] == 2


@pytest.mark.filterwarnings("default::sparseap.SparseapWarning")
def test_columns_of_parquet_keep_their_types(command):
    others = {
        "kind": pa.array(list("uuvv")).dictionary_encode(),
        "day": pa.array([1, 2, None, 4], pa.date32()),
        "tags": pa.array([["a"], [], ["b", "c"], None]),
    }
    pq.write_table(pa.table({"v": [[0.0], [1], [9], [9]], **others}), "table.parquet")
    line = "cluster-points", "table.parquet", "--clusters", 2, "-o"
    assert command(*line, "out.parquet").status == 0
    assert (
        pq.read_table("out.parquet").select(range(6, 9)).to_pydict() == pa.table(others).to_pydict()
    )
    assert command(*line, "out.csv").err == ""
    assert pd.read_csv("out.csv")["tags"].tolist()[:3] == ['["a"]', "[]", '["b", "c"]']
    assert pd.read_csv("out.csv")["kind"].tolist() == list("uuvv")


@pytest.mark.parametrize("metric", ["sqeuclidean", "manhattan", "cosine"])
@pytest.mark.parametrize("neighbors", [None, 5])
def test_sparse_features(metric, neighbors, tmp_path):
    options = {"metric": metric, "neighbors": neighbors, "n_clusters": 6, "bound": True}
    result = sparseap.cluster_points(scipy.sparse.coo_matrix(WORDS), **options)
    assert_nearest(result, WORDS.toarray(), metric)
    assert 0 <= result.gap < 0.03
    result.save(tmp_path / "result.parquet")
    loaded = sparseap.load(tmp_path / "result.parquet")
    assert (loaded.exemplar_features != WORDS[result.exemplars]).nnz == 0
    for new in WORDS, WORDS.toarray():
        np.testing.assert_array_equal(
            sparseap.assign(tmp_path / "result.parquet", new).labels, result.labels
        )


def test_sparse_features_by_command(command):
    scipy.sparse.save_npz("words.npz", WORDS)
    built = command("graph", "points", "words.npz", "store", "--neighbors", 5, "--json")
    assert json.loads(built.out)["format_version"] == 2
    assert command("cluster", "store", "--clusters", 6, "-o", "out.parquet").status == 0
    assert_nearest(sparseap.load("out.parquet"), WORDS.toarray())
    assert sparseap.info("out.parquet")["format_version"] == 2
    assert command("report", "out.parquet", "--coordinates", "store").status == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [({"metric": "correlation"}, "would fill in"), ({"approximate": True}, "takes dense features")],
)
def test_what_sparse_features_cannot_do(options, message):
    with pytest.raises(sparseap.InputError, match=message):
        sparseap.cluster_points(WORDS, **options)


def test_samples_with_sparse_features_keep_opening():
    """Point i has the feature i // 3 at 10, and the feature 9 at i % 3."""
    result = sparseap.cluster(SAMPLES / "store-2", n_clusters=2)
    for each in result, sparseap.load(SAMPLES / "result-2.parquet"):
        assert each.exemplar_features.toarray().nonzero()[1].tolist() == [0, 9, 1, 9]


@pytest.mark.parametrize("metric", ["sqeuclidean", "manhattan"])
def test_a_feature_that_decides_all_stops_the_run(metric):
    table = pd.DataFrame(scattered(50, 2), columns=["lat", "lon"])
    sparseap.cluster_points(table.assign(constant=1e9), metric=metric)
    table["people"] = np.random.default_rng(0).lognormal(9, 2, 50)
    with pytest.raises(sparseap.InputError, match="the feature people would decide nearly all"):
        sparseap.cluster_points(table, metric=metric)
    sparseap.cluster_points(table.assign(lat=table.lat % 50), metric="haversine")
    sparseap.cluster_points((table - table.mean()) / table.std(), metric=metric)


@pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"neighbors": 4, "n_clusters": 9},
        {"neighbors": 4, "approximate": True, "far": True},
        {"metric": "euclidean", "max_distance": 2, "n_clusters": "fewest"},
        {"point_weights": "people", "n_clusters": 5},
    ],
)
def test_the_order_of_the_rows_has_no_say(options, tmp_path):
    """The points lie on a grid, so there are ties and copies."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.integers(12, size=(300, 3)), columns=["x", "y", "people"])
    table.insert(0, "id", [f"p{row}" for row in range(300)])
    found = []
    for rows in table, table.sample(frac=1, random_state=0, ignore_index=True):
        result = sparseap.cluster_points(rows, features="x,y", **options)
        assert result.ids.tolist() == rows["id"].tolist()
        assert np.all(np.diff(result.exemplars) > 0)
        np.testing.assert_array_equal(
            result.exemplar_features, rows[["x", "y"]].iloc[result.exemplars]
        )
        found.append(result.to_pandas().set_index("id")[["exemplar", "similarity"]].sort_index())
    pd.testing.assert_frame_equal(*found)


@pytest.mark.parametrize("n_allowed", [1, 3])
@pytest.mark.parametrize("goal", ["count", "preference"])
def test_however_few_points_may_be_exemplars(n_allowed, goal):
    points = np.random.default_rng(0).random((200, 2))
    points[-1] = points[0]  # Its copy comes first, and is not allowed.
    is_allowed = np.arange(200) >= 200 - n_allowed
    options = {"preference": np.where(is_allowed, -0.01, -np.inf)}
    options |= {"n_clusters": 1} if goal == "count" else {}
    result = sparseap.cluster_points(points, neighbors=2, **options)
    on_all_pairs = sparseap.cluster_points(points, refine="exact", **options)
    assert result.exemplars.tolist() == on_all_pairs.exemplars.tolist()


@pytest.mark.parametrize("form", ["components", "dense", "sparse"])
def test_annotated_data(form):
    anndata = pytest.importorskip("anndata")
    line = np.array([[0.0], [1], [2], [10], [11], [12]])
    counts = {"components": np.eye(6), "dense": line, "sparse": scipy.sparse.csr_matrix(line)}
    cells = anndata.AnnData(counts[form], obs=pd.DataFrame(index=list("fedcba")))
    if form == "components":
        cells.obsm["X_pca"] = line
    result = sparseap.cluster_points(cells, n_clusters=2)
    assert result.ids.tolist() == list("fedcba")
    assert result.labels.tolist() == [0, 0, 0, 1, 1, 1]
    assert sparseap.assign(result, cells).labels.tolist() == result.labels.tolist()


@pytest.mark.parametrize("shape", [(10**12, 2), (2, 10**12)])
def test_a_size_beyond_the_limit_is_refused(shape, tmp_path):
    matrix = scipy.sparse.coo_array(([1.0], ([0], [1])), shape)
    scipy.sparse.save_npz(tmp_path / "table.npz", matrix)
    for table in matrix, tmp_path / "table.npz":
        with pytest.raises(sparseap.InputError, match="limit for points and features"):
            sparseap.cluster_points(table)
