"""What an update takes from the earlier result, and the ways to name the exemplars to keep."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparseap
from tests.graphs import blobs

SITES = pd.DataFrame({"id": range(101, 110), "x": [0, 1, 2, 10, 11, 12, 20, 21, 22]})
ignoring_the_absent = pytest.mark.filterwarnings("ignore:.*to `keep` are not in the graph")


def earlier(form, folder, table=SITES, **options):
    result = sparseap.cluster_points(table, **options or {"preference": -10})
    if form == "memory":
        return result
    result.save(folder / f"old.{form}")
    return folder / f"old.{form}"


@pytest.fixture(params=["memory", "parquet", "csv"])
def form(request):
    return request.param


@ignoring_the_absent
def test_the_members_of_a_lost_exemplar_take_its_number_along(form, tmp_path):
    newcomers = pd.DataFrame({"id": [1, 2], "x": [-50, -51]})
    table = pd.concat([newcomers, SITES[SITES["id"] != 105]], ignore_index=True)
    result = sparseap.cluster_points(table, keep=earlier(form, tmp_path))
    assert result.labels.tolist() == [3, 3, 0, 0, 0, 1, 1, 2, 2, 2]


@ignoring_the_absent
@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_the_number_of_a_cluster_that_is_gone_stays_unused(ending, command, client):
    old = earlier(ending, Path())
    table = pd.concat([SITES[3:], pd.DataFrame({"id": [1], "x": [99]})])
    table.to_csv("now.csv", index=False)
    new = f"new.{ending}"
    where = "--scheduler", client.scheduler.address
    assert command("cluster-points", "now.csv", "--keep", old, "-o", new, *where).status == 0
    result = sparseap.cluster_points("now.csv", keep=new)
    assert result.labels.tolist() == [1, 1, 1, 2, 2, 2, 3]
    assert result.ids[result.exemplars].tolist() == [105, 108, 1]
    assert (result.cluster_numbers.tolist(), result.sizes.tolist()) == ([1, 2, 3], [3, 3, 1])
    assert result.to_pandas()["exemplar"].tolist() == [105] * 3 + [108] * 3 + [1]

    assert sparseap.info(new)["clusters"] == 3
    sparseap.report(new, "report.html", coordinates=np.eye(7, 2))
    result.save("clusters.txt", "mcl")
    assert Path("clusters.txt").read_text() == "105\t104\t106\n108\t107\t109\n1\n"
    sparseap.assign(result, [[98], [9]]).save("assigned.csv")
    assert pd.read_csv("assigned.csv")[["exemplar", "cluster"]].values.tolist() == [
        [1, 3],
        [105, 1],
    ]
    sparseap.graph.points(table.sort_values("id", ignore_index=True), "store")
    assert sparseap.tree(new, "store").cut(2).labels.tolist() == [0] * 6 + [1]


@pytest.mark.parametrize(
    "options", [{"preference": -300}, {"n_clusters": 2}, {"preference": "q0.8"}]
)
def test_the_preference_is_the_earlier_one(options, form, tmp_path):
    expected = sparseap.cluster_points(SITES, **options).preference
    keep = earlier(form, tmp_path, **options)
    assert sparseap.cluster_points(SITES[:8], keep=keep).preference == pytest.approx(expected)
    assert sparseap.cluster_points(SITES, keep=keep, preference=-7).preference == -7


@pytest.mark.parametrize(
    "options",
    [
        {"preference": np.linspace(-9, -5, 9)},
        {"min_similarity": -4, "n_clusters": "fewest"},
    ],
)
def test_a_result_without_a_preference_to_take_asks_for_one(options, form, tmp_path):
    with pytest.raises(sparseap.InputError, match="give a `preference` or `n_clusters`"):
        sparseap.cluster_points(SITES, keep=earlier(form, tmp_path, **options))


@pytest.mark.parametrize("other", [{"metric": "euclidean"}, {"point_weights": [2] * 9}])
def test_a_preference_in_other_units_is_not_taken(other, tmp_path):
    with pytest.raises(sparseap.InputError, match="give a `preference`"):
        sparseap.cluster_points(SITES, keep=earlier("parquet", tmp_path), **other)


def test_rows_without_ids_must_not_have_moved(form, tmp_path):
    points = np.random.default_rng(0).normal(size=(30, 2))
    keep = earlier(form, tmp_path, points[:25], preference=-3)
    assert sparseap.cluster_points(points, keep=keep).clusters > 1
    for moved in np.roll(points, 5, axis=0), np.delete(points, 3, axis=0):
        with pytest.raises(sparseap.InputError, match="knows its points only by their rows"):
            sparseap.cluster_points(moved, keep=keep)


FLAGS = SITES["id"].isin([106, 109])
FILES = {
    "rows": SITES[FLAGS].to_csv(index=False),
    "rows with an index": SITES[FLAGS].to_csv(sep=";"),
    "ids under a header": "id\n106\n109\n",
    "flags": "open\n" + "".join(f"{flag:d}\n" for flag in FLAGS),
}


@pytest.mark.parametrize(
    "keep",
    [
        *FILES,
        "rows.parquet",
        FLAGS,
        FLAGS.astype(int),
        FLAGS.to_numpy(),
        FLAGS.astype(int).tolist(),
        {106: True, 109: True, 101: False},
        {106, 109},
        SITES[FLAGS],
        SITES[FLAGS]["id"],
        SITES[FLAGS].set_index("id"),
    ],
    ids=lambda keep: keep if isinstance(keep, str) else type(keep).__name__,
)
def test_the_ways_to_name_them(keep, command):
    for name, text in FILES.items():
        Path(name).write_text(text)
    SITES[FLAGS].to_parquet("rows.parquet")
    result = sparseap.cluster_points(
        SITES[::-1] if keep is FLAGS else SITES, n_clusters=3, keep=keep
    )
    assert sorted(result.ids[result.exemplars]) == [102, 106, 109]


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        (SITES.assign(open=FLAGS), "has a row for every point"),
        (pd.DataFrame({"id": [101, 106], "open": [0, 1]}), "the column open .* may say which"),
        (pd.DataFrame({"x": [0.5, 1.5], "y": [2.5, 3.5]}), "no column of ids"),
    ],
)
def test_a_table_that_does_not_say_which_is_refused(table, complaint, tmp_path):
    table.to_csv(tmp_path / "keep.csv", index=False)
    for keep in table, tmp_path / "keep.csv":
        with pytest.raises(sparseap.InputError, match=complaint):
            sparseap.cluster_points(SITES, n_clusters=3, keep=keep)


AWKWARD = st.text(" \t\r\n,;\"'#=-a1é", max_size=5)


@settings(max_examples=25)
@given(
    st.lists(AWKWARD, min_size=4, max_size=4, unique=True), AWKWARD, st.sampled_from(["csv", "tsv"])
)
def test_whatever_text_was_written_is_read_back(command, ids, note, ending):
    notes = [note, "a line\n" * 80, None, "x"]
    table = pa.table({"id": ids, "x": [0, 1, 20, 40], "note": notes})
    table.to_pandas().to_parquet("table.parquet")
    line = "cluster-points", "table.parquet", "--features", "x", "--preference", -5
    assert command(*line, "-o", f"old.{ending}").status == 0
    old = sparseap.cluster_points(table, features="x", preference=-5)
    new = sparseap.cluster_points(table[::-1], features="x", keep=f"old.{ending}")
    assert new.ids[new.exemplars].tolist() == old.ids[old.exemplars].tolist()


def test_a_long_result_is_held_a_few_rows_at_a_time(monkeypatch, tmp_path):
    result = sparseap.cluster(blobs(600), preference=-500)
    result.save(tmp_path / "old.parquet")
    monkeypatch.setattr("sparseap.readers.results.BATCH_ROWS", 20)
    held = []
    concatenate = pa.concat_tables
    monkeypatch.setattr(
        pa, "concat_tables", lambda parts: held.append(sum(map(len, parts))) or concatenate(parts)
    )
    again = sparseap.cluster(blobs(600), keep=tmp_path / "old.parquet")
    assert again.labels.tolist() == result.labels.tolist()
    assert max(held) <= 60


def test_a_bound_says_that_it_keeps_them(command):
    SITES.to_csv("sites.csv", index=False)
    Path("keep.txt").write_text("101\n102\n103\n")
    line = "cluster-points", "sites.csv", "--preference", -10, "--keep", "keep.txt", "--bound"
    out = command(*line, "-o", "r.parquet").out
    assert out.count("with the kept exemplars") == 2
    sparseap.report("r.parquet", "report.html")
    assert "only among the clusterings that have the kept" in Path("report.html").read_text()
