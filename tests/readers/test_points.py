"""Which columns of a table are its ids and its features, and which rows are points."""

import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.spatial.distance import cdist

import sparseap

GROUPS = np.repeat([[0, 0], [20, 0], [0, 20]], 8, axis=0)
PLACES = (GROUPS + np.random.default_rng(0).normal(size=GROUPS.shape)).round(2)
CLEAN = pd.DataFrame(
    {"name": [f"p{n:02}" for n in range(24)], "x": PLACES[:, 0], "y": PLACES[:, 1]}
)
SHUFFLED = np.random.default_rng(0).permutation(24)


def features(table, **options):
    """As they were read: each point is its own exemplar."""
    with pytest.warns(sparseap.SparseapWarning, match="each point is its own cluster"):
        features.result = sparseap.cluster_points(table, preference=1, **options)
    return features.result.exemplar_features


@pytest.fixture
def saved(tmp_path):
    def save(content):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return save


def with_row(label, values, at=24):
    row = pd.DataFrame([[label, *values]], columns=CLEAN.columns)
    return pd.concat([CLEAN[:at], row, CLEAN[at:]], ignore_index=True)


TWINS = {
    "a second id": CLEAN.assign(store_id=SHUFFLED * 7),
    "an id in one word": CLEAN.assign(geonameid=SHUFFLED * 7),
    "row numbers": CLEAN.assign(no=range(1, 25)),
    "an old index": CLEAN.set_axis(SHUFFLED).reset_index(),
    "serial numbers": CLEAN.assign(**{"S.No": SHUFFLED, "Unnamed: 0.1": SHUFFLED}),
    "a total by another name": with_row("Spain", PLACES.sum(axis=0)),
    "a class": CLEAN.assign(label=SHUFFLED % 3),
    "per cents": CLEAN.assign(y=CLEAN.y.map("{}%".format)),
    "money": CLEAN.assign(y=[f"(${-y})" if y < 0 else f"${y}" for y in CLEAN.y]),
    "dates and words": CLEAN.assign(day="2020-01-02", kind="a1"),
    "a total": with_row("Total", PLACES.sum(axis=0).round(1)),
    "a total on top": with_row("All", PLACES.sum(axis=0), 0),
    "a subtotal": with_row("West Total", PLACES[:16].sum(axis=0), 16),
    "a total with no name": with_row("", PLACES.sum(axis=0)),
    "a mean": with_row("Average", PLACES.mean(axis=0).round(2)),
}


@pytest.mark.parametrize("form", TWINS)
def test_the_same_as_the_clean_table(form, saved):
    for table in TWINS[form], saved(TWINS[form]):
        np.testing.assert_array_equal(features(table), PLACES)
        assert features.result.ids.tolist() == CLEAN.name.tolist()


def test_a_point_may_be_called_total():
    assert len(features(with_row("Total", [3, 4]))) == 25


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('n,x\na,"$52,000"\nb,$7.50\n', [52000, 7.5]),
        ('n,x\na,"1,234,567"\nb,"1,020"\n', [1234567, 1020]),
        ("n;x\na;1.234,5\nb;1 250 €\n", [1234.5, 1250]),
        ("n;x\na;1,020\nb;2,125\n", [1.02, 2.125]),
        ("n\tx\na\t1'020\nb\t1.125\n", [1020, 1.125]),
        ("n,x\na,TRUE\nb,False\n", [1, 0]),
    ],
)
def test_numbers_as_people_write_them(text, values, saved):
    assert features(saved(text)).ravel().tolist() == values


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        ("n;x\na;950\nb;1.020\n", "`decimal`", {"decimal": ","}),
        ("n,x,y\na,950,3 kg\nb,1020,4 kg\n", "'3 kg'.*`features`", {"features": "x"}),
        ("n,x,y\na,950,$3\nb,1020,€4\n", "mixes", {"features": "x"}),
        ("id,x\na,950\na,1020\n", "several rows.*`id_column=0`", {"id_column": 0}),
    ],
)
def test_doubts_stop_until_an_option_settles_them(text, message, remedy, saved):
    with pytest.raises(sparseap.InputError, match=message):
        sparseap.cluster_points(saved(text))
    assert features(saved(text), **remedy).ravel().tolist() == [950, 1020]


def test_what_shows_only_late_in_a_long_table(saved):
    table = pd.DataFrame({"town": [f"t{n % 299}" for n in range(300)], "x": np.arange(300) ** 2})
    assert sparseap.cluster_points(saved(table), n_clusters=2).ids.tolist() == [*range(300)]
    table["y"] = np.where(table.x > 250**2, 1, np.nan)
    with pytest.raises(sparseap.InputError, match="line 2: the feature y is NaN or missing"):
        sparseap.cluster_points(saved(table))


def test_a_leftover_index_does_not_go_before_ids():
    table = CLEAN.drop(columns="name").assign(id=SHUFFLED + 100).set_axis(SHUFFLED * 2)
    np.testing.assert_array_equal(features(table), PLACES)
    assert features.result.ids.tolist() == table.id.tolist()


def test_uuids(tmp_path):
    ids = [uuid.UUID(int=n) for n in (1, 2)]
    column = pa.array([each.bytes for each in ids], pa.uuid())
    pq.write_table(pa.table({"id": column, "x": [0.5, 2]}), tmp_path / "points.parquet")
    features(tmp_path / "points.parquet")
    edges = sparseap.cluster(
        pa.table({"i": column, "k": column[::-1], "s": [-1, -2]}), preference=-5
    )
    assert features.result.ids.tolist() == edges.ids.tolist() == list(map(str, ids))


def test_places_go_by_their_names():
    places = np.array([[60, 10], [60.5, 10.25], [-17, 179.9]])
    degrees = pd.DataFrame(places[:, ::-1], columns=["pickup_longitude", "decimalLatitude"])
    for table, options in [
        (degrees, {}),
        (np.radians(degrees).set_axis(["lon_rad", "lat_rad"], axis=1), {}),
        (degrees.set_axis(["X", "Y"], axis=1), {"metric": "haversine"}),
    ]:
        np.testing.assert_allclose(features(table, **options), places)
        assert features.result.metric == "haversine"
    with pytest.raises(sparseap.InputError, match="may be in radians"):
        sparseap.cluster_points(np.radians(places), metric="haversine")
    model = sparseap.AffinityPropagation(metric="haversine", n_clusters=2).fit(np.radians(places))
    assert model.labels_.tolist() == [0, 0, 1]


def test_scaling(tmp_path):
    table = CLEAN.rename(columns={"x": "age"}).assign(age=CLEAN.x * 1e4 + 1e9)
    with pytest.raises(sparseap.InputError, match=r"feature age would decide.*`scale=True`"):
        sparseap.cluster_points(table)
    assert sparseap.cluster_points(table, scale=False, n_clusters=2).scaling is None
    standard = (PLACES - PLACES.mean(axis=0)) / PLACES.std(axis=0)
    np.testing.assert_allclose(features(table, scale=True), standard, atol=1e-5)

    sparseap.graph.points(table, tmp_path / "store", scale=True)
    result = sparseap.cluster(tmp_path / "store", preference=-2)
    result.save(tmp_path / "result.parquet")
    assigned = sparseap.assign(tmp_path / "result.parquet", table[7:10])
    assert assigned.labels.tolist() == [0, 1, 1]
    nearest = cdist(standard[7:10], standard[result.exemplars], "sqeuclidean").min(axis=1)
    np.testing.assert_allclose(assigned.similarities, -nearest, atol=1e-4)
    assert sparseap.cluster_points(table[:20], keep=result).scaling == result.scaling


@pytest.mark.parametrize("header", ["sample,0,6", "gene,2019,2020", ",0,1", "name,x,y"])
def test_headers(header, saved):
    rows = CLEAN.replace("p00", "x").to_csv(index=False, header=False)
    np.testing.assert_array_equal(features(saved(f"{header}\n{rows}")), PLACES)


def test_columns_in_the_names_of_folders(command):
    CLEAN.assign(site=[*"AB"] * 12).to_parquet("table", partition_cols=["site"])
    assert command("cluster-points", "table", "-o", "out.csv", "--clusters", "3").status == 0
    assert pd.read_csv("out.csv").sort_values("id").site.tolist() == [*"AB"] * 12


def test_lists_in_cells_are_features(tmp_path):
    points = np.random.default_rng(0).normal(size=(5, 30)).round(3)
    pd.DataFrame({"text": [*"abcde"], "v": list(points)}).to_csv(
        tmp_path / "table.csv", index=False
    )
    result = sparseap.cluster_points(tmp_path / "table.csv", n_clusters=1)
    assert result.data_similarity == pytest.approx(
        -cdist(points, points, "sqeuclidean").sum(0).min()
    )


def test_numbers_that_name_the_rows(saved):
    rows = CLEAN.assign(name=SHUFFLED * 7).to_csv(sep=" ", index=False, header=False)
    np.testing.assert_array_equal(features(saved("24 2\n" + rows)), PLACES)
    with pytest.raises(sparseap.InputError, match="may have ids or a feature"):
        sparseap.cluster_points(saved(rows))
    np.testing.assert_array_equal(features(saved(rows), id_column=1), PLACES)
    features(saved('4 2\nthe 0 1\n# 0.5 1\n" 2 2\nof 3 3\n'))
    assert features.result.ids.tolist() == ["the", "#", '"', "of"]


def test_a_first_point_may_have_the_name_of_a_column(saved):
    assert features(saved("name 0.1 0.2\ncity 3 4\n")).tolist() == [[0.1, 0.2], [3, 4]]


def test_an_index_is_no_feature():
    np.testing.assert_array_equal(features(CLEAN.set_axis(SHUFFLED / 7)), PLACES)
