"""Points that count several times, against the matrix whose rows are multiplied by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparseap
from tests import reference
from tests.graphs import blobs, problems, random_graph
from tests.points import all_pairs, distances, scattered
from tests.processes import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")


def uneven(n, seed=0):
    """A fifth are zero."""
    rng = np.random.default_rng(seed)
    return rng.lognormal(size=n) * (np.arange(n) % 5 != 1)


def multiplied(similarity, weights):
    """What each row loses against the point itself is multiplied."""
    is_edge = similarity > -np.inf
    highest = float(similarity.max())
    itself = highest if highest > 1 else float(highest > 0)
    rows = np.where(is_edge, similarity, 0) * weights[:, None] + ((1 - weights) * itself)[:, None]
    return np.where(is_edge, rows, -np.inf)


def assert_unweighted(result, similarity):
    """Each member has its best exemplar, whatever its weight."""
    members = np.flatnonzero(~result.is_exemplar)
    offers = similarity[members][:, result.exemplars]
    second, best = np.sort(np.pad(offers, ((0, 0), (1, 0)), constant_values=-np.inf)).T[-2:]
    np.testing.assert_allclose(result.similarities[members], best, rtol=1e-14)
    np.testing.assert_array_equal(offers[np.arange(len(members)), result.labels[members]], best)
    np.testing.assert_allclose(result.margins[members], best - second, atol=1e-9)


@given(problems(), st.integers(0, 99))
def test_the_optimum_and_the_bound_are_those_of_exhaustive_search(problem, seed):
    similarity, preference = problem
    weights = uneven(len(similarity), seed)
    options = {"preference": preference, "point_weights": weights}
    best = reference.optimum(multiplied(similarity, weights), preference)
    exact = sparseap.cluster(similarity, refine="exact", **options)
    assert exact.net_similarity == pytest.approx(best, abs=1e-6)
    assert sparseap.cluster(similarity, bound=True, **options).upper_bound >= best - 1e-9
    assert_unweighted(exact, similarity)


@pytest.mark.parametrize(
    "options",
    [
        {"preference": -9},
        {"n_clusters": 14, "refine": "search", "shakes": 3},
        {"preference": -1, "no_singletons": True},
        {"preference": -9, "method": "sum-product", "max_iter": 30},
    ],
)
def test_it_is_the_run_on_multiplied_rows(options):
    similarity = random_graph("asymmetric", 60, 1).astype(np.float32)
    weights = uneven(60) + 0.1
    result = sparseap.cluster(similarity, point_weights=weights, blocks=3, **options)
    assert_same(result, sparseap.cluster(multiplied(similarity, weights), **options))
    members = np.flatnonzero(~result.is_exemplar)
    taken = similarity[members, result.exemplars[result.labels[members]]]
    np.testing.assert_array_equal(result.similarities[members], taken)


def test_the_median_is_not_scaled():
    result = sparseap.cluster(blobs(30), point_weights=np.full(30, 1000), preference="median")
    assert result.preference == sparseap.cluster(blobs(30), preference="median").preference


@pytest.mark.parametrize(("width", "seed"), [(2, 0), (2, 1), (12, 2)])
def test_points_are_weighted_on_all_pairs(width, seed):
    points = scattered(40, width, seed)
    weights = uneven(40, seed)
    options = {"metric": "euclidean", "neighbors": 3, "n_clusters": 3, "point_weights": weights}
    result = sparseap.cluster_points(points, refine="search", bound=True, **options)
    best = reference.optimum(multiplied(all_pairs(points, "euclidean"), weights), 0, 3)
    assert result.data_similarity == pytest.approx(best)
    assert 0 <= result.gap < 0.1
    worse = sparseap.cluster_points(points, init=[0, 1, 2], refine="none", bound=True, **options)
    assert worse.data_similarity < best <= worse.upper_bound - 3 * worse.preference + 1e-6
    nearest = distances(points, "euclidean", points[result.exemplars]).min(axis=1)
    members = ~result.is_exemplar
    np.testing.assert_allclose(result.similarities[members], -nearest[members])


TOWNS = pd.DataFrame({"name": list("edcba"), "people": [1, 1, 1, 0, 90.5], "x": [0, 1, 2, 3, 4]})


@pytest.mark.parametrize("form", ["frame", "parquet", "csv", "semicolons", "file", "mapping"])
def test_the_ways_to_give_them(form, command):
    TOWNS.to_parquet("parquet")
    TOWNS.to_csv("csv", index=False)
    TOWNS.to_csv("semicolons", index=False, sep=";", decimal=",")
    TOWNS[["name", "people"]][::-1].to_csv("weights.csv", index=False)
    weights = {"file": "weights.csv", "mapping": TOWNS.set_index("name")["people"]}.get(form)
    if weights is None:
        given = {"table": TOWNS if form == "frame" else form, "point_weights": "people"}
    else:
        given = {"table": TOWNS, "features": "x", "point_weights": weights}
    result = sparseap.cluster_points(**given, metric="euclidean", n_clusters=1)
    assert result.feature_names == ["x"]
    assert (result.ids[result.exemplars].tolist(), result.data_similarity) == (["a"], -9)


def test_the_command_keeps_the_column(command):
    TOWNS.to_csv("towns.csv", index=False)
    line = "towns.csv", "--point-weights", "people", "--clusters", 1, "-o", "out.csv"
    assert "weights from column people" in command("cluster-points", *line).out
    written = pd.read_csv("out.csv")
    assert written["people"].tolist() == TOWNS["people"].tolist()
    assert written["similarity"].tolist()[:4] == [-16, -9, -4, -1]


@pytest.mark.parametrize(("name", "place"), [("t.csv", "line 3"), ("t.parquet", "row 1")])
def test_a_weight_that_is_no_number_is_quoted(name, place, tmp_path):
    table = pd.DataFrame({"x": [0.5, 2.5, 3.5, 4.5], "people": ["2", "many", "1", "1"]})
    write = table.to_csv if name == "t.csv" else table.to_parquet
    write(tmp_path / name, index=False)
    complaint = f"{name}, {place}.*: the weight in column people is 'many', not a number"
    with pytest.raises(sparseap.InputError, match=complaint):
        sparseap.cluster_points(tmp_path / name, point_weights="people")


@pytest.mark.parametrize("bad", [-1, np.inf, np.nan, ""])
def test_a_bad_weight_names_its_point(bad, tmp_path):
    (tmp_path / "t.csv").write_text(f"name,x,people\na,1,2\nb,2,{bad}\nc,3,1\nd,4,1\n")
    with pytest.raises(sparseap.InputError, match="column people: the weight of point b is"):
        sparseap.cluster_points(tmp_path / "t.csv", point_weights="people")


@pytest.mark.parametrize(
    ("weights", "complaint"),
    [
        ([1, 2], "has 2 weights, but the graph has 9 points"),
        (np.zeros(9), "every weight is zero"),
        ({0: 1, 99: 1}, "no weight for point 1"),
        ("people", "must be a file that exists"),
        (2.5, "a number for each point"),
    ],
)
def test_refusals(weights, complaint):
    with pytest.raises(sparseap.InputError, match=complaint):
        sparseap.cluster(blobs(9), point_weights=weights)


def test_the_estimator():
    model = sparseap.AffinityPropagation(n_clusters=1, metric="euclidean")
    model.fit(TOWNS[["x"]], sample_weight=TOWNS["people"])
    assert model.cluster_centers_indices_.tolist() == [4]


def test_a_checkpoint_of_other_weights_is_refused(tmp_path):
    sparseap.cluster(blobs(30), point_weights=uneven(30), checkpoint=tmp_path)
    with pytest.raises(sparseap.InputError, match="another graph"):
        sparseap.cluster(blobs(30), point_weights=uneven(30, 1), checkpoint=tmp_path)


@pytest.mark.parametrize("top", [1, 100])
@pytest.mark.parametrize("has_diagonal", [True, False])
@pytest.mark.parametrize("goal", ["count", "preference"])
def test_identities_and_distances_give_the_same_answer(top, has_diagonal, goal):
    lengths = top / 100 * distances(scattered(30, 2), "euclidean", scattered(30, 2))
    lengths *= 0.3 * top / lengths.max()
    identities = np.where(np.eye(30) > has_diagonal, -np.inf, top - lengths)
    options = {"point_weights": uneven(30) * 10, "refine": "exact"}
    options |= {"n_clusters": 4} if goal == "count" else {}
    by_distance = sparseap.cluster(lengths, weights="distance", preference=-top, **options)
    by_identity = sparseap.cluster(identities, preference=0, **options)
    assert by_identity.labels.tolist() == by_distance.labels.tolist()
    assert by_identity.net_similarity == pytest.approx(by_distance.net_similarity + 30 * top)


def test_each_point_loses_against_its_own_diagonal():
    bit_scores = [[900, 880, 300], [880, 890, 310], [300, 310, 320]]
    result = sparseap.cluster(bit_scores, point_weights=[1, 50, 2], n_clusters=1)
    assert result.exemplars.tolist() == [1]
    assert result.data_similarity == (900 - 20) + (320 - 2 * 10)
