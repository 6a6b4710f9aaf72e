"""Exemplars that stay, with the numbers of their clusters."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparseap
from tests import reference
from tests.graphs import blobs, graphs, to_table
from tests.points import assert_nearest, scattered
from tests.processes import assert_same, assert_saved, wait_for_jobs


@pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")
@given(graphs(9), st.floats(-9, 0), st.randoms(use_true_random=False))
def test_the_best_that_keeps_them_by_exhaustive_search(similarity, preference, random):
    n = len(similarity)
    kept = random.sample(range(n), random.randint(1, n // 2))
    pinned = np.where(np.isin(range(n), kept), np.inf, preference)
    best = reference.optimum(similarity, pinned) + len(kept) * preference
    result = sparseap.cluster(similarity, preference=preference, keep=kept, bound=True)
    reference.assert_valid(result, similarity, preference)
    assert result.exemplars.tolist() == kept + sorted(set(result.exemplars) - set(kept))
    assert result.net_similarity - 1e-9 <= best <= result.upper_bound + 1e-9
    exact = sparseap.cluster(similarity, preference=preference, keep=kept, refine="exact")
    assert exact.net_similarity == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("options", [{"preference": -50}, {"n_clusters": 3}])
def test_a_new_group_gets_its_own_best_exemplar(options):
    fresh = sparseap.cluster(blobs(), **options)
    new, *kept = fresh.exemplars
    result = sparseap.cluster(blobs(), keep=kept[::-1], blocks=2, **options)
    assert result.exemplars.tolist() == [*kept[::-1], new]
    assert result.data_similarity == fresh.data_similarity
    assert result.net_similarity == pytest.approx(result.similarities.sum())


@pytest.mark.parametrize("form", ["parquet", "csv", "tsv"])
def test_numbers_stay_over_several_updates(form, command):
    names = [f"p{89 - n:02}" for n in range(90)]
    order = np.argsort(np.arange(90) % 3, kind="stable")
    similarity = blobs()[np.ix_(order, order)]
    before = None
    for month, n in enumerate([30, 60, 90]):
        to_table(similarity[:n, :n], names[:n]).to_pandas().to_parquet("edges.parquet")
        keep = ["--keep", f"{month - 1}.{form}"] * (month > 0)
        line = "edges.parquet", "--preference", -50, "-o", f"{month}.{form}", *keep
        status, out, err = command("cluster", *line)
        assert (status, err) == (0, "")
        read = {"parquet": pd.read_parquet, "csv": pd.read_csv, "tsv": pd.read_table}[form]
        now = read(f"{month}.{form}").set_index("id")
        assert now["cluster"][names[:n]].tolist() == (np.arange(n) // 30).tolist()
        assert out.split()[-1] == now["exemplar"][names[n - 1]]
        if before is not None:
            assert now["exemplar"][before.index].equals(before["exemplar"])
        before = now


@pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")
def test_points_keep_their_features_and_can_be_assigned_to(tmp_path):
    points = scattered(200, 2)
    result = sparseap.cluster_points(points, neighbors=5, n_clusters=6, keep=[150, 7], bound=True)
    assert result.exemplars[:2].tolist() == [150, 7]
    assert_nearest(result, points)
    assert result.gap >= 0
    result.save(tmp_path / "r.parquet")
    for model in result, tmp_path / "r.parquet":
        np.testing.assert_array_equal(sparseap.assign(model, points).labels, result.labels)
    again = sparseap.cluster_points(points, neighbors=5, n_clusters=6, keep=result)
    np.testing.assert_array_equal(again.labels, result.labels)


def test_a_tree_follows_the_numbers():
    fresh = sparseap.cluster(blobs(), preference=-50)
    result = sparseap.cluster(blobs(), preference=-50, keep=fresh.exemplars[::-1])
    tree = sparseap.tree(result, blobs())
    np.testing.assert_array_equal(tree.exemplars[:3], result.exemplars)


def test_a_sweep():
    found = sparseap.sweep(blobs(), preferences=[-50, -1e6], keep=[0, 3])
    runs = [sparseap.cluster(blobs(), preference=p, keep=[0, 3]) for p in (-50, -1e6)]
    assert found.net_similarity.tolist() == [run.net_similarity for run in runs]
    assert found.clusters.tolist() == [4, 2]


def test_one_that_is_absent():
    with pytest.warns(sparseap.SparseapWarning, match="1 of 3 .* such as gone"):
        result = sparseap.cluster(blobs(), preference=-50, keep=[5, "gone", 1])
    assert result.labels[[5, 1]].tolist() == [0, 2]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"keep": [1, 2, 3], "n_clusters": 2}, "cannot make 2 clusters and `keep` 3"),
        ({"keep": [1], "preference": [0, -np.inf] * 3}, "point 1 is to be kept .* -inf"),
        ({"keep": "nowhere.csv"}, "nowhere.csv"),
        ({"keep": ["x", "y"]}, "none of the exemplars to `keep` is in the graph, such as x"),
        ({"keep": [0, 1, 1, 0]}, "has 4 flags, but the graph has 6 points"),
        ({"keep": 3}, "`keep` must be a result, a file or a flat list"),
    ],
)
def test_refusals(options, complaint):
    with pytest.raises(sparseap.InputError, match=complaint):
        sparseap.cluster(blobs(6), **options)


@pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")
@pytest.mark.parametrize("goal", [{"preference": -9}, {"n_clusters": "fewest"}])
def test_all_conditions_at_once_on_a_cluster_and_as_a_job(goal, client, command):
    options = goal | {"keep": [40, 2], "max_distance": 3, "point_weights": np.arange(60) % 4}
    options |= {"refine": "search", "shakes": 1, "bound": True}
    expected = sparseap.cluster(blobs(60), **options)
    assert expected.exemplars[:2].tolist() == [40, 2]
    assert expected.similarities[~expected.is_exemplar].min() >= -3
    result = sparseap.cluster(blobs(60), client=client, blocks=3, **options)
    assert_same(result, expected)
    assert result.upper_bound == expected.upper_bound
    sparseap.submit(blobs(60), "job.parquet", client=client, **options)
    wait_for_jobs()
    assert_saved("job.parquet", expected)


@pytest.mark.parametrize("text", ["", "id,exemplar,cluster\n"])
def test_a_file_that_names_no_exemplar_is_refused(text, tmp_path):
    (tmp_path / "old.csv").write_text(text)
    with pytest.raises(sparseap.InputError, match=r"old\.csv names no exemplar"):
        sparseap.cluster(blobs(), preference=-50, keep=tmp_path / "old.csv")
