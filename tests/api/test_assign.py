"""New points for old exemplars."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

import sparseap
from tests.graphs import from_points, to_table
from tests.paths import SAMPLES

LINE = np.array([[0], [1], [2], [10], [11], [12]])


def test_by_features_after_the_store_is_gone(command):
    Path("old.csv").write_text("id,x,y\n" + "".join(f"p{x},{x},1\n" for x in LINE[:, 0]))
    Path("new.csv").write_text("Y,age,id,X\n1,70,b,9\n1,3,a,0\n")
    command("graph", "points", "old.csv", "store")
    command("cluster", "store", "--preference", -10, "-o", "result.parquet")
    Path("store").rename("gone")
    assert command("assign", "result.parquet", "new.csv", "-o", "out.csv").status == 0
    assert Path("out.csv").read_text().splitlines() == [
        "id,exemplar,cluster,similarity,Y,age,X",
        "b,p11,1,-4,1,70,9",
        "a,p1,0,-1,1,3,0",
    ]
    command("assign", "result.parquet", "new.csv", "-o", "out.parquet")
    assert pd.read_parquet("out.parquet")["age"].tolist() == [70, 3]


@pytest.mark.parametrize("metric", ["cosine", "manhattan"])
def test_the_metric_is_kept(metric, tmp_path, small_pieces):
    old, new = np.random.default_rng(0).normal(size=(2, 80, 12))
    sparseap.graph.points(old, tmp_path / "store", metric=metric, neighbors=20)
    result = sparseap.cluster(tmp_path / "store")
    result.save(tmp_path / "result.parquet")
    expected = -cdist(new, old[result.exemplars], metric.replace("manhattan", "cityblock"))
    for source in result, tmp_path / "result.parquet":
        assignment = sparseap.assign(source, new)
        assert assignment.labels.tolist() == expected.argmax(axis=1).tolist()
        assert assignment.similarities == pytest.approx(expected.max(axis=1))


@pytest.mark.filterwarnings("default::sparseap.SparseapWarning")
@pytest.mark.parametrize("name", ["result.parquet", "result.csv", "result.tsv"])
def test_by_edges(name, command):
    ids = ["a", "=b", "c", "d", "#e", "f"]
    result = sparseap.cluster(to_table(from_points(LINE), ids), preference=-10)
    result.save(name)
    Path("new.txt").write_text("x a 0\nx =b -1\nx #e -121\ny =b -64\ny #e -4\nz a -1\n")
    assert "cluster -1: 1, such as z" in command("assign", name, "new.txt", "-o", "out.parquet").err
    found = pd.read_parquet("out.parquet").fillna({"exemplar": "", "similarity": 0})
    assert found.to_numpy().tolist() == [["x", "=b", 1, -1], ["y", "#e", 0, -4], ["z", "", -1, 0]]


def test_what_cannot_be_assigned(tmp_path):
    sparseap.graph.points(LINE, tmp_path / "store")
    result = sparseap.cluster(tmp_path / "store", preference=-10)
    result.save(tmp_path / "result.csv")
    (tmp_path / "new.csv").write_text("0.5,1.5\n")
    for source, message in [
        (result, "have 2 features, but the exemplars have 1"),
        (tmp_path / "result.csv", "saved as Parquet"),
        (tmp_path / "new.csv", "is not a result"),
        (tmp_path / "store", "not a result"),
    ]:
        with pytest.raises(sparseap.InputError, match=message):
            sparseap.assign(source, tmp_path / "new.csv")


def test_version_1_of_points_still_opens(tmp_path):
    result = sparseap.cluster(SAMPLES / "store-1-points", preference=-10)
    assert result.exemplar_features.tolist() == [[1], [11]]
    for source in result, SAMPLES / "result-1-points.parquet":
        sparseap.assign(source, [0, 9]).save(tmp_path / "new.parquet")
        old = pd.read_parquet(SAMPLES / "assignment-1.parquet")
        assert pd.read_parquet(tmp_path / "new.parquet").equals(old)
        assert old["cluster"].tolist() == [0, 1]


@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize("new", [[9, 3], [9, 3, 0.5, 13, 4, 20]])
def test_by_a_matrix_from_new_points_to_old(form, new):
    result = sparseap.cluster(from_points(LINE), preference=-10)
    distances = np.abs(np.subtract.outer(new, LINE[:, 0]))
    found = sparseap.assign(result, form(distances), weights="distance")
    assert found.labels.tolist() == [int(x > 6) for x in new]
    assert found.similarities.tolist() == (-distances[:, [1, 4]].min(axis=1)).tolist()


def test_an_exemplar_among_the_new_points_keeps_its_cluster():
    result = sparseap.cluster(from_points(LINE), preference=-10)
    edges = pd.DataFrame({"source": [1, 9], "target": [4, 4], "similarity": [-2, -1]})
    assigned = sparseap.assign(result, edges)
    assert (assigned.ids.tolist(), assigned.labels.tolist()) == ([1, 9], [0, 1])
    with pytest.raises(sparseap.InputError, match="point 1 has the id of an exemplar"):
        sparseap.assign(result, edges.assign(source=[0, 1]))


@pytest.mark.parametrize("features", [None, "lon,lat"])
def test_latitude_and_longitude_in_any_order(features, tmp_path):
    old = pd.DataFrame({"id": ["Mogadishu", "Paris"], "latitude": [2, 49], "longitude": [45, 2]})
    sparseap.graph.points(old, tmp_path / "store", metric="haversine")
    result = sparseap.cluster(tmp_path / "store", n_clusters=2)
    found = sparseap.assign(result, pd.DataFrame({"lon": [0], "lat": [51]}), features=features)
    assert found.exemplar_ids[found.labels].tolist() == ["Paris"]


def edges_between(sources, targets, kind):
    """Points are named by their places on a line."""
    rows = [(f"p{a}", f"p{b}", abs(a - b)) for a in sources for b in targets if a != b]
    edges = pd.DataFrame(rows, columns=["source", "target", "value"])
    return edges.assign(value=10.0 ** (edges["value"] - 60)) if kind == "evalue" else edges


@pytest.mark.parametrize("kind", ["distance", "evalue"])
@pytest.mark.parametrize("way", ["memory", "file", "store", "text"])
def test_the_new_numbers_are_of_the_kind_that_the_result_was_made_from(kind, way, tmp_path):
    places = LINE[:, 0].tolist()
    old, new = edges_between(places, places, kind), edges_between([3, 9], places, kind)
    if way == "store":
        sparseap.import_graph(old, tmp_path / "store", weights=kind)
        result = sparseap.cluster(tmp_path / "store", n_clusters=2)
    else:
        result = sparseap.cluster(old, weights=kind, n_clusters=2)
    if way in ("file", "text"):
        result.save(result := tmp_path / ("r.csv" if way == "text" else "r.parquet"))
    if way == "text":
        with pytest.raises(sparseap.InputError, match=r"say what .* with `weights"):
            sparseap.assign(result, new)
    assigned = sparseap.assign(result, new, weights=kind if way == "text" else None)
    assert assigned.exemplar_ids[assigned.labels].tolist() == ["p1", "p11"]


def test_distances_that_are_negated_already_are_not_negated_again():
    result = sparseap.cluster(-from_points(LINE), weights="distance", n_clusters=2)
    new = -abs(np.array([[3], [9]]) - LINE.T)
    with pytest.raises(sparseap.InputError, match="`weights`"):
        sparseap.assign(result, new)
    assert sparseap.assign(result, new, weights="similarity").labels.tolist() == [0, 1]


def test_mirroring_and_the_rule_for_repeats_come_from_the_result():
    places = LINE[:, 0].tolist()
    old = edges_between(places, places, "distance")
    result = sparseap.cluster(
        old, weights="distance", symmetric=True, duplicates="best", n_clusters=2
    )
    rows = [("p1", "new", 9), ("p1", "new", 2), ("new", "p11", 5)]
    assigned = sparseap.assign(result, pd.DataFrame(rows, columns=old.columns))
    assert (assigned.ids.tolist(), assigned.similarities.tolist()) == (["new"], [-2])


def test_the_columns_that_were_chosen_come_from_the_result(tmp_path):
    old = pd.DataFrame({"x": LINE[:, 0], "sku": range(106, 100, -1)})
    result = sparseap.cluster_points(old, id_column="sku", n_clusters=2)
    assigned = sparseap.assign(result, pd.DataFrame({"x": [9, 3], "sku": [8, 7]}))
    assert (assigned.ids.tolist(), assigned.labels.tolist()) == ([8, 7], [1, 0])
    result = sparseap.cluster_points(old.to_numpy(), features="1", n_clusters=2)
    assert sparseap.assign(result, [[9, 0], [3, 0]]).labels.tolist() == [1, 0]
