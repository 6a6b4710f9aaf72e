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
    assert Path("out.csv").read_text() == "id,exemplar,cluster,similarity\na,p1,0,-1\nb,p11,1,-4\n"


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


def test_a_new_point_with_the_id_of_an_exemplar_is_reported():
    result = sparseap.cluster(from_points(LINE), preference=-10)
    edges = pd.DataFrame({"source": [0, 1], "target": [4, 4], "similarity": [-2, -1]})
    with pytest.warns(sparseap.SparseapWarning, match="left out: 1, such as 1"):
        assert sparseap.assign(result, edges).ids.tolist() == [0]


@pytest.mark.parametrize("features", [None, "lon,lat"])
def test_latitude_and_longitude_in_any_order(features, tmp_path):
    old = pd.DataFrame({"id": ["Mogadishu", "Paris"], "latitude": [2, 49], "longitude": [45, 2]})
    sparseap.graph.points(old, tmp_path / "store", metric="haversine")
    result = sparseap.cluster(tmp_path / "store", n_clusters=2)
    found = sparseap.assign(result, pd.DataFrame({"lon": [0], "lat": [51]}), features=features)
    assert found.exemplar_ids[found.labels].tolist() == ["Paris"]
