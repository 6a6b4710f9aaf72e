import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparseap
from tests import reference
from tests.graphs import blobs, graphs, to_table

CHAIN = np.array([[-np.inf, -1, -np.inf], [-1, -np.inf, -2], [-np.inf, -2, -np.inf]])


@pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")
@given(graphs(), st.floats(0, 1), st.integers(1, 4), st.sampled_from([np.float32, np.float64]))
def test_quantiles_are_exact(similarity, q, blocks, dtype):
    similarity = (similarity + 2).astype(dtype)
    values = similarity[np.isfinite(similarity)].astype(float)
    for name, expected in (f"q{q}", q), ("median", 0.5), ("min", 0):
        result = sparseap.cluster(similarity, preference=name, blocks=blocks, max_iter=1)
        assert result.preference == pytest.approx(np.quantile(values, expected), rel=1e-12)


@pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")
@pytest.mark.parametrize("few", [0, 5, 1000])
@pytest.mark.parametrize("spread", [0, 1e-14, 1e-6, 1e3])
def test_quantiles_are_exact_after_any_number_of_histograms(monkeypatch, few, spread):
    monkeypatch.setattr("sparseap.engine.preference._FEW", few)
    similarity = spread * np.random.default_rng(0).normal(size=(60, 60)) - 1
    values = similarity[~np.eye(60, dtype=bool)]
    for q in 0, 0.3, 0.5, 0.999:
        result = sparseap.cluster(similarity, preference=f"q{q}", blocks=2, max_iter=1)
        assert result.preference == pytest.approx(np.quantile(values, q), rel=1e-15, abs=0)


def test_the_diagonal_counts_only_when_asked_for():
    similarity = blobs()
    np.fill_diagonal(similarity, np.where(np.arange(90) < 3, -1, -1e4))
    assert sparseap.cluster(similarity, preference="diagonal").exemplars.tolist() == [0, 1, 2]
    assert sparseap.cluster(similarity).net_similarity == sparseap.cluster(blobs()).net_similarity


@pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")
@given(graphs(), st.integers(0, 100), st.sampled_from([1, 1000]), st.integers(1, 3))
def test_infinite_preferences_are_obeyed(similarity, seed, limit, blocks):
    rng = np.random.default_rng(seed)
    preference = rng.choice([-np.inf, -5, np.inf], len(similarity), p=[0.45, 0.45, 0.1])
    allowed = preference > -np.inf
    options = {"preference": preference, "max_iter": limit, "blocks": blocks}
    if stranded := np.flatnonzero(~allowed & np.isinf(similarity[:, allowed]).all(axis=1)).tolist():
        with pytest.raises(
            sparseap.InputError, match=f"point {stranded[0]} has a preference of -inf"
        ):
            sparseap.cluster(similarity, **options)
        preference[stranded] = -5
    result = sparseap.cluster(similarity, **options)
    reference.assert_valid(result, similarity, preference)
    assert set(np.flatnonzero(preference == np.inf)) <= set(result.exemplars)
    assert (preference[result.exemplars] > -np.inf).all()


def test_plus_infinity_for_all_gives_singletons():
    with pytest.warns(sparseap.SparseapWarning, match="above every similarity"):
        result = sparseap.cluster(CHAIN, preference=np.inf)
    assert (result.clusters, result.net_similarity, result.converged) == (3, 0, True)


@pytest.mark.parametrize(
    "text",
    [
        "-9.5\n-9\n-0.5\n",
        "-9.5 -9 -0.5",
        "preference\r\n-9.5\r\n-9\r\n-0.5\r\n\r\n",
        "\ufeffid,value\nc,-0.5\na,-9.5\nb,-9\n",
        "# by hand\nb\t-9\nc\t-0.5\na\t-9.5\n",
        "a;-9,5\nb;-9\nc;-0,5\n",
    ],
)
def test_preference_files(text, tmp_path):
    (tmp_path / "p.txt").write_bytes(text.encode())
    result = sparseap.cluster(to_table(CHAIN, list("abc")), preference=tmp_path / "p.txt")
    assert result.similarities.tolist() == [-1, -9, -0.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("-1\n-2\n", "has 2 preferences, but the graph has 3 points"),
        ("", "has 0 preferences"),
        ("-1\nnan\n-2\n", "line 2: the preference is NaN"),
        ("-1\nlow\n-2\n", "line 2: the preference is 'low', not a number"),
        ("d -1\ne -2\n", "point d, which is not in the graph"),
        ("a -1\nb -2\nc -1\na -1\n", "point a twice"),
    ],
)
def test_bad_preference_files(text, message, tmp_path):
    (tmp_path / "p.txt").write_text(text)
    with pytest.raises(sparseap.InputError, match=message):
        sparseap.cluster(to_table(CHAIN, list("abc")), preference=tmp_path / "p.txt")


@pytest.mark.parametrize(
    ("preference", "message"),
    [
        ("mean", "not a number, auto, median"),
        ("q1.5", "from q0 to q1"),
        (np.nan, "NaN"),
        ([-1, -2], "has 2 preferences"),
        (np.zeros((3, 3)), "flat list"),
        (-np.inf, "point 0 has a preference of -inf"),
    ],
)
def test_bad_preferences(preference, message):
    with pytest.raises(sparseap.InputError, match=message):
        sparseap.cluster(CHAIN, preference=preference)


def test_a_missing_diagonal_is_named(tmp_path):
    (tmp_path / "edges.txt").write_text("a b -1\nb a -1\na a -3\n")
    with pytest.raises(sparseap.InputError, match="point b has no diagonal"):
        sparseap.cluster(tmp_path / "edges.txt", preference="diagonal")


def test_a_preference_table_is_read_by_its_column_names(tmp_path):
    (tmp_path / "p.csv").write_text("Run 3\n\nPreference,note,ID\n5,x,1\n-9,y,0\n")
    result = sparseap.cluster(-np.ones((2, 2)), preference=tmp_path / "p.csv")
    assert (result.exemplars.tolist(), result.net_similarity) == ([1], 4)


@pytest.mark.parametrize("form", ["series", "mapping", "pandas' CSV", "decimal commas", "npy"])
def test_preferences_as_people_hold_them(form, tmp_path):
    similarity = pd.DataFrame(-(np.subtract.outer(*[np.arange(3)] * 2) ** 2), *[list("abc")] * 2)
    series, file = pd.Series({"c": -10.5, "b": -80.25, "a": -90.75}), tmp_path / "preferences.npy"
    series.to_csv(file)
    if form == "decimal commas":
        file.write_text("-90,75\n-80,25\n-10,5\n")
    elif form == "npy":
        np.save(file, series.sort_index())
    preference = {"series": series, "mapping": dict(series)}.get(form, file)
    assert sparseap.cluster(similarity, preference=preference).net_similarity == -15.5
