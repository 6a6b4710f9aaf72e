"""A result after its run: saved, loaded, converted and shown."""

import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import sparseap
from tests.graphs import blobs, from_points, random_graph, to_table
from tests.paths import SAMPLES
from tests.processes import assert_same

POINTS = np.random.default_rng(0).normal(size=(30, 2))


def assert_equal(loaded, saved):
    assert type(loaded) is type(saved)
    np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(saved))


@pytest.mark.parametrize(
    "options",
    [
        {"bound": True, "record_similarity": True, "preference": "q0.1"},
        {"method": "sum-product", "preference": -30 - np.arange(30.0)},
        {"n_clusters": 4, "init": "random", "refine": "exact", "time_limit": np.inf},
    ],
)
def test_a_result_loads_as_it_was_saved(options, tmp_path):
    result = sparseap.cluster(to_table(blobs(30), [f"{n:03}" for n in range(30)]), **options)
    result.save(tmp_path / "result.parquet")
    assert_equal(sparseap.load(tmp_path / "result.parquet"), result)
    note = pq.read_schema(tmp_path / "result.parquet").metadata[b"sparseap"]
    json.loads(note, parse_constant=pytest.fail)
    pd.testing.assert_frame_equal(result.to_pandas(), pd.read_parquet(tmp_path / "result.parquet"))


def test_features_and_sweeps_load_too(tmp_path):
    sparseap.graph.points(POINTS, tmp_path / "store")
    for find in sparseap.cluster, sparseap.sweep, sparseap.cross_validate:
        found = find(tmp_path / "store", **{} if find is sparseap.cluster else {"steps": 3})
        found.save(tmp_path / "saved.parquet")
        assert_equal(sparseap.load(tmp_path / "saved.parquet"), found)


def test_version_1_still_loads():
    for name in "result-1", "result-1-points":
        result = sparseap.load(SAMPLES / f"{name}.parquet")
        assert result.exemplars.tolist() == [1, 4]
        assert result.history["clusters"][-1] == 2
        assert result.options["refine"] == "medoids"
    assert result.exemplar_features.tolist() == [[1], [11]]
    assert sparseap.load(SAMPLES / "sweep-1.parquet").clusters.tolist() == [2, 2, 1]


def test_info_tells_options_and_warnings(command):
    with pytest.warns(sparseap.SparseapWarning, match="above every similarity"):
        result = sparseap.cluster(blobs(), preference=5, damping=0.5, bound=True)
    result.save("out.parquet")
    assert "--preference 5 --bound --damping 0.5\n" in command("info", "out.parquet").out
    told = json.loads(command("info", "out.parquet", "--json").out)
    assert told.items() >= result.summary().items()
    assert "above every similarity" in told["warnings"][0]
    result.to_pandas().astype({"cluster": float}).to_csv("out.csv", sep=";", decimal=",")
    assert sparseap.info("out.csv").items() <= result.summary().items()
    assert sparseap.info(SAMPLES / "portfolio-1.parquet")["format"] == "sparseap-portfolio"


def test_a_tsv_whose_last_column_is_empty_is_read(tmp_path):
    """Exemplars have no margin."""
    with pytest.warns(sparseap.SparseapWarning, match="each point is its own cluster"):
        sparseap.cluster(blobs(9), preference=5).save(tmp_path / "out.tsv")
    assert sparseap.info(tmp_path / "out.tsv")["clusters"] == 9


def test_what_is_no_whole_result_is_refused(tmp_path):
    result, file = sparseap.cluster(blobs()), tmp_path / "out.parquet"
    result.save(file)
    table = pq.read_table(file)
    newer = json.loads(table.schema.metadata[b"sparseap"]) | {"version": 99}
    for changed, message in [
        (table.filter(~result.is_exemplar), "the row of an exemplar is missing"),
        (table.filter(result.is_exemplar), "3 of 90 points"),
        (table.drop_columns("similarity"), "needs the columns"),
        (table.replace_schema_metadata({"sparseap": json.dumps(newer)}), "upgrade sparseap"),
        (table.replace_schema_metadata({"sparseap": "["}), "damaged"),
        (table.replace_schema_metadata(), "not a result or a sweep that was saved as .parquet"),
    ]:
        pq.write_table(changed, file)
        with pytest.raises(sparseap.InputError, match=message):
            sparseap.load(file)


@pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")
@pytest.mark.parametrize("kind", ["points", "uneven"])
def test_the_recorded_net_similarity_follows_the_textbook_messages(kind):
    s = random_graph(kind, 25, 3)
    options = {"preference": -6, "damping": 0.6, "max_iter": 25}
    result = sparseap.cluster(s, record_similarity=True, blocks=2, **options)
    plain = sparseap.cluster(s, **options)
    np.testing.assert_array_equal(result.history["changes"], plain.history["changes"])

    np.fill_diagonal(s, -6)
    finite, a, r, expected = np.maximum(s, -1e9), 0, 0, []
    for _ in range(result.iterations):
        top = np.sort(a + finite, axis=1)[:, -2:]
        r = 0.6 * r + 0.4 * (finite - np.where(a + finite == top[:, 1:], top[:, :1], top[:, 1:]))
        kept = np.where(np.eye(25), r, np.maximum(r, 0))
        rest = kept.sum(axis=0) - kept
        a = 0.6 * a + 0.4 * np.where(np.eye(25), rest, np.minimum(rest, 0))
        exemplar = np.diag(a + r) > 0
        best = s[:, exemplar].max(axis=1, initial=-np.inf)
        total = np.where(exemplar | np.isinf(best), -6, best).sum()
        expected.append(total if exemplar.any() else np.nan)
    np.testing.assert_allclose(result.history["net_similarity"], expected)


def test_a_resumed_run_keeps_what_was_recorded(tmp_path):
    graph, options = from_points(POINTS), {"checkpoint": tmp_path, "record_similarity": True}
    whole = sparseap.cluster(graph, record_similarity=True)
    with pytest.warns(sparseap.ConvergenceWarning):
        sparseap.cluster(graph, max_iter=30, checkpoint=tmp_path)
    with pytest.warns(sparseap.ConvergenceWarning):
        sparseap.cluster(graph, max_iter=50, **options)
    whole.history["net_similarity"][:30] = np.nan
    assert_same(sparseap.cluster(graph, **options), whole)


def test_a_notebook_shows_ids_as_text():
    result = sparseap.cluster(to_table(blobs(), [f"<b>{n}" for n in range(90)]))
    html = result._repr_html_()
    assert "<b>" not in html
    assert all(f"&lt;b&gt;{name[3:]}<" in html for name in result.ids[result.exemplars])
    assert "90 points in 3 clusters" in html
    assert len(repr(result)) < 100


@pytest.mark.parametrize("ending", ["parquet", "csv", "tsv"])
@pytest.mark.parametrize("options", [{}, {"method": "sum-product"}, {"capacity": 12}])
def test_a_result_with_an_output_is_read_only_on_demand(ending, options, tmp_path, monkeypatch):
    graph, file = to_table(from_points(POINTS)), tmp_path / f"result.{ending}"
    expected = sparseap.cluster(graph, preference=-3, **options)
    with monkeypatch.context() as without_rows:
        without_rows.delattr("sparseap.api.outputs.collect")
        without_rows.delattr("sparseap.api.clustering.collect")
        result = sparseap.cluster(graph, preference=-3, output=file, **options)
        assert result.summary() | {"seconds": 0} == expected.summary() | {"seconds": 0}
        assert repr(result) == repr(expected)
        assert repr(expected) in result._repr_html_()
    frame = expected.to_pandas()
    for each in result, expected:
        pd.testing.assert_frame_equal(each.to_dask().compute(), frame)
    kept = pickle.dumps(result)
    file.unlink()
    assert_equal(pickle.loads(kept), dataclasses.replace(expected, seconds=result.seconds))


def test_the_output_of_points_has_their_columns_in_partitions(tmp_path, monkeypatch):
    monkeypatch.setattr("sparseap.engine.tabulation.PAGE_POINTS", 8)
    table = pd.DataFrame(POINTS, columns=["x", "y"])
    result = sparseap.cluster_points(table, n_clusters=3, output=tmp_path / "[a].parquet")
    expected = sparseap.cluster_points(table, n_clusters=3)
    assert result.to_dask().npartitions == 4
    rows = result.to_dask().compute().reset_index(drop=True)
    pd.testing.assert_frame_equal(rows, expected.to_pandas().join(table))
    np.testing.assert_array_equal(sparseap.assign(result, table).labels, expected.labels)


def test_an_output_is_neither_an_input_nor_mistaken_for_a_later_one(tmp_path):
    pq.write_table(to_table(blobs()), edges := tmp_path / "edges.parquet")
    with pytest.raises(sparseap.InputError, match="would change the input"):
        sparseap.cluster(edges, output=edges)
    with pytest.raises(sparseap.InputError, match="must be a path"):
        sparseap.cluster(edges, output=5)
    with pytest.raises(sparseap.InputError, match="give `output`"):
        sparseap.cluster(edges, output_format="csv")
    first, second = (
        sparseap.cluster(edges, n_clusters=k, output=tmp_path / "out.parquet") for k in (2, 3)
    )
    assert len(second.exemplars) == 3
    with pytest.raises(sparseap.InputError, match="has changed or gone"):
        first.to_dask()
    with pytest.raises(sparseap.InputError, match="cannot be read back"):
        sparseap.cluster(edges, output=tmp_path / "out.mcl").to_arrow()


@pytest.mark.parametrize("kind", [str, int])
def test_ids_keep_their_type_through_an_output_of_text(kind, tmp_path):
    edges = pd.DataFrame({"i": map(kind, [1, 2, 10]), "k": map(kind, [2, 1, 2]), "s": [-1.0] * 3})
    result = sparseap.cluster(edges, preference=-5, output=tmp_path / "out.csv")
    assert result.ids.tolist() == list(map(kind, [1, 2, 10]))
