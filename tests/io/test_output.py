"""The formats of a result, beyond plain tables."""

import csv
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import sparseap
from tests.graphs import blobs, from_points, to_table, to_text


@pytest.mark.parametrize(
    ("form", "expected"), [("idx", "2\n2\n2\n5\n5\n5\n5\n5\n"), ("mcl", "e\td\tf\tg\th\nb\ta\tc\n")]
)
def test_other_tools_formats(form, expected, command):
    graph = from_points(np.array([0, 1, 2, 10, 12, 11, 13, 14])[:, None])
    Path("edges").write_text(to_text(to_table(graph, list("abcdefgh"))))
    line = "cluster", "edges", "--preference", -20, "--output-format", form
    assert command(*line, "-o", "out.txt").status == 0
    assert Path("out.txt").read_text() == expected
    assert "give -o" in command(*line).err


def test_no_id_becomes_a_formula_and_all_come_back(tmp_path):
    shown = {"'=2": "''=2", "'a": "'a", "+1": "+1", "-1.5e3": "-1.5e3", "-5": "-5", "-x": "'-x"}
    shown |= {"=1+1": "'=1+1", "@A1": "'@A1", "a=b": "a=b"}
    graph = to_table(-np.ones((9, 9)), list(shown))
    result = sparseap.cluster(graph, n_clusters=9)
    for name in "out.csv", "out.parquet":
        result.save(tmp_path / name)
        assert sparseap.cluster(graph, init=tmp_path / name).clusters == 9
    with open(tmp_path / "out.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["id"] for row in rows] == [row["exemplar"] for row in rows] == [*shown.values()]
    assert pq.read_table(tmp_path / "out.parquet")["id"].to_pylist() == list(shown)


@pytest.mark.parametrize("form", ["parquet", "csv", "tsv", "idx", "mcl"])
def test_an_output_in_pages_is_that_of_a_whole_result(form, command, small_pieces, monkeypatch):
    monkeypatch.setattr("sparseap.engine.tabulation.PAGE_POINTS", 7)
    graph = blobs()
    ids = [f"p{number}" for number in np.random.default_rng(0).permutation(graph.shape[0])]
    pq.write_table(to_table(graph, ids), "edges.parquet")
    line = "cluster", "edges.parquet", "--blocks", 3, "--output-format", form
    assert command(*line, "-o", f"paged.{form}").status == 0
    sparseap.cluster("edges.parquet").save(f"whole.{form}", output_format=form)
    read = pq.read_table if form == "parquet" else Path.read_text
    assert read(Path(f"paged.{form}")) == read(Path(f"whole.{form}"))


@pytest.mark.parametrize(("form", "ids"), [("idx", [1, 2, 5]), ("mcl", ["a\tb", "a b", "c"])])
def test_a_format_that_would_confuse_the_ids_is_refused_before_the_run(
    form, ids, command, monkeypatch
):
    edges = to_table(blobs(3), ids)
    with pytest.raises(sparseap.InputError, match=r"write \.csv"):
        sparseap.cluster(edges, preference=-1e4).save("out", form)
    edges.to_pandas().to_parquet("edges.parquet")
    monkeypatch.delattr("sparseap.api.clustering.solve")
    assert (
        "write .csv"
        in command("cluster", "edges.parquet", "--output-format", form, "-o", "out").err
    )
