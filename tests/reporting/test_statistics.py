"""The figures that are gathered part by part, against plain NumPy on the whole result."""

import dataclasses

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sparseap
from sparseap.reporting.statistics import with_details
from sparseap.result import table_of
from tests.graphs import blobs

POINTS = 300
LARGEST = 8


@pytest.fixture
def small_parts(monkeypatch):
    """Makes a few hundred points take the many parts and passes of a large result."""
    monkeypatch.setattr("sparseap.readers.results.BATCH_ROWS", 37)
    monkeypatch.setattr("sparseap.reporting.statistics.CLUSTERS_PER_PASS", 50)
    monkeypatch.setattr("sparseap.reporting.statistics.CLUSTERS_PER_SORT", 16)
    monkeypatch.setattr("sparseap.reporting.statistics.LARGEST", LARGEST)


def labelling(clusters, ids=None):
    """With ties among the sizes and among the similarities."""
    rng = np.random.default_rng(clusters)
    exemplars = rng.choice(POINTS, clusters, replace=False)
    labels = rng.integers(clusters, size=POINTS)
    labels[exemplars] = np.arange(clusters)
    return dataclasses.replace(
        sparseap.cluster([[0, -1], [-1, 0]], preference=-3),
        margins=None,
        ids=np.array(ids or [f"p{n}" for n in range(POINTS)], object),
        labels=labels,
        exemplars=exemplars,
        similarities=-rng.integers(20, size=POINTS) / 4,
    )


def given_as(form, result, folder):
    if form == "memory":
        return table_of(result)._replace(about={})
    file = folder / f"result.{form}"
    if form == "parquet":
        pq.write_table(result.to_arrow(), file, row_group_size=100)
    else:
        result.to_pandas().to_csv(file, index=False)
    return table_of(file)


def expected_row(result, cluster, listed):
    members = np.flatnonzero((result.labels == cluster) & ~result.is_exemplar)
    members = members[np.argsort(result.similarities[members], kind="stable")]
    mean = result.similarities[members].mean() if len(members) else None
    shown = [(result.ids[i], result.similarities[i]) for i in members[:listed]]
    return (
        cluster,
        len(members) + 1,
        result.ids[result.exemplars[cluster]],
        mean,
        shown,
        len(members) + 1,
        None,
    )


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize("form", ["memory", "parquet", "csv"])
@pytest.mark.parametrize("clusters", [1, 14, 100, 171, POINTS])
def test_the_figures_are_those_of_the_whole(clusters, form, tmp_path):
    result = labelling(clusters)
    found = with_details(given_as(form, result, tmp_path))
    members = result.similarities[~result.is_exemplar]
    assert found.summary == {
        "points": POINTS,
        "clusters": clusters,
        "net_similarity": result.similarities.sum(),
        "data_similarity": members.sum(),
    }

    sizes = found.sizes
    np.testing.assert_array_equal(np.repeat(sizes.values, sizes.counts), np.sort(result.sizes))
    assert sizes.median == np.median(result.sizes)
    assert sizes.singletons == np.sum(result.sizes == 1)
    largest = np.argsort(-result.sizes, kind="stable")[:LARGEST]
    assert found.rows == [expected_row(result, cluster, POINTS) for cluster in largest]

    if clusters == POINTS:
        assert found.similarities is None
    else:
        counts, edges = np.histogram(members, 40)
        np.testing.assert_array_equal(found.similarities.counts, counts)
        np.testing.assert_array_equal(found.similarities.edges, edges)


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize("limit", ["_ALL_POINTS", "_ALL_SIGNS"])
def test_a_large_result_lists_three_members_of_each_cluster(limit, monkeypatch):
    monkeypatch.setattr(f"sparseap.reporting.statistics.{limit}", POINTS - 1)
    result = labelling(14)
    rows = with_details(given_as("memory", result, None)).rows
    assert rows == [expected_row(result, row.cluster, 3) for row in rows]


def test_strays_go_in_the_first_bar():
    result = labelling(14)
    members = np.flatnonzero(~result.is_exemplar)
    result.similarities[members[:2]] = -1000
    values = result.similarities[members]
    histogram = with_details(given_as("memory", result, None)).similarities
    expected = np.histogram(np.maximum(values, np.quantile(values, 0.01)), 40)
    assert histogram.has_strays
    np.testing.assert_array_equal(histogram.counts, expected[0])


def test_a_sampled_percentile_does_not_depend_on_the_parts(monkeypatch):
    monkeypatch.setattr("sparseap.reporting.statistics.SAMPLE", 100)
    result = labelling(14)
    result.similarities[:] = -np.arange(POINTS)
    members = result.similarities[~result.is_exemplar]
    whole = with_details(given_as("memory", result, None))
    monkeypatch.setattr("sparseap.readers.results.BATCH_ROWS", 37)
    assert with_details(given_as("memory", result, None)).spread == whole.spread
    assert whole.spread.lowest == members.min()
    assert whole.spread.first_percentile < np.quantile(members, 0.1)
    assert whole.similarities.counts.sum() == len(members)


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize(
    ("exemplars", "labels"),
    [
        ([], []),
        ([1, 0], [0, 0]),
        ([0, 1], [0, 0]),
        ([0, 0], [0, 2]),
        ([0, 0], [0, -1]),
        ([0, 0], [0, 1 << 60]),
    ],
    ids=["empty", "no exemplar", "two exemplars", "a stray member", "negative", "huge"],
)
def test_what_is_no_whole_result_is_refused(exemplars, labels, tmp_path):
    columns = {"id": range(len(labels)), "exemplar": exemplars, "cluster": labels}
    table = pa.table({name: pa.array(values, pa.int64()) for name, values in columns.items()})
    table = table.append_column("similarity", pa.array(np.zeros(len(labels))))
    pq.write_table(table, tmp_path / "result.parquet")
    with pytest.raises(sparseap.InputError, match="the row of an exemplar is missing"):
        sparseap.info(tmp_path / "result.parquet")


@pytest.mark.usefixtures("small_parts")
def test_odd_lines_are_read_among_plain_ones(tmp_path):
    ids = [f"p{n}" for n in range(POINTS)]
    ids[100:103] = 'a "b"', "c,d", "café"
    result = labelling(100, ids)
    file = tmp_path / "result.csv"
    result.to_pandas().to_csv(file, index=False, encoding="cp1252")
    found = with_details(table_of(file))
    assert found.rows == with_details(given_as("memory", result, None)).rows

    file.write_bytes(file.read_bytes() + b"p,p,100,nan\n")
    with pytest.raises(sparseap.InputError, match=f"line {POINTS + 2}: the similarity is"):
        with_details(table_of(file, "cp1252"))


@pytest.mark.usefixtures("small_parts")
def test_a_file_is_never_read_whole(tmp_path, monkeypatch):
    result = sparseap.cluster(blobs())
    monkeypatch.delattr("sparseap.result.collect")
    for name in "result.parquet", "result.csv":
        result.save(tmp_path / name)
        assert sparseap.info(tmp_path / name)["clusters"] == 3
    sparseap.report(tmp_path / "result.parquet", tmp_path / "report.html")
    assert "90 points in 3 clusters" in (tmp_path / "report.html").read_text()


def test_a_result_with_rows_missing_is_refused(tmp_path):
    result = sparseap.cluster(blobs())
    file = tmp_path / "result.parquet"
    result.save(file)
    pq.write_table(pq.read_table(file).filter(result.is_exemplar), file)
    with pytest.raises(sparseap.InputError, match="3 of 90 points"):
        sparseap.report(file, tmp_path / "report.html")
