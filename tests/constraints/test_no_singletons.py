"""Clusterings without singletons."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparseap
from tests.graphs import blobs, from_points, graphs, problems
from tests.reference import clusterings

METHODS = ["max-sum", "sum-product"]


def run(similarity, preference, **options):
    """Checks that the result is valid, and that the points left alone are those reported."""
    with warnings.catch_warnings(action="ignore"):
        try:
            result = sparseap.cluster(
                similarity, preference=preference, no_singletons=True, **options
            )
        except sparseap.ConstraintError as error:
            result = error.result
    points = np.arange(result.points)
    paid = np.where(np.eye(result.points), preference, similarity)
    paid = paid[points, result.exemplars[result.labels]]
    assert np.all(paid > -np.inf)
    np.testing.assert_array_equal(result.similarities, paid)
    assert result.labels[result.exemplars].tolist() == list(range(result.clusters))
    assert set(points[np.broadcast_to(preference, len(points)) == np.inf]) <= set(result.exemplars)
    said = [each for each in result.warnings if "stay alone" in each]
    alone = np.count_nonzero(np.bincount(result.labels) == 1)
    assert sum(int(each.split(": ")[1].split()[0]) for each in said) == alone
    return result, alone


@settings(max_examples=30)
@given(problems(), st.sampled_from(METHODS), st.sampled_from(["none", "medoids", "search"]))
def test_the_bound_holds_and_blocks_change_nothing(problem, method, refine):
    similarity, preference = (each[:6, :6] if each.ndim == 2 else each[:6] for each in problem)
    preference = np.where(np.isfinite(similarity[:, preference > -np.inf]).any(1), preference, -1)
    options = {"method": method, "refine": refine, "max_iter": 40, "bound": True}
    options |= {"shakes": 2} if refine == "search" else {}
    result, alone = run(similarity, preference, **options)
    best = clusterings(similarity, preference, no_singletons=True)[1].max(initial=-np.inf)
    assert best <= result.upper_bound
    assert alone or result.net_similarity <= best + 1e-9
    again, _ = run(similarity, preference, blocks=3, **options)
    assert again.labels.tolist() == result.labels.tolist()


@given(graphs(), st.floats(-10, 5), st.integers(1, 40))
def test_on_an_undirected_graph_every_point_with_an_edge_has_company(graph, preference, max_iter):
    similarity = np.maximum(graph, graph.T)
    _, alone = run(similarity, preference, max_iter=max_iter)
    assert alone == np.count_nonzero(np.isinf(similarity).all(axis=1))


@pytest.mark.parametrize("method", METHODS)
def test_small_problems_are_mostly_solved(method):
    misses = []
    for seed in range(20):
        similarity = from_points(np.random.default_rng(seed).normal(size=(6, 2)) * 3)
        preference = np.quantile(similarity[np.isfinite(similarity)], seed / 20)
        best = clusterings(similarity, preference, no_singletons=True)[1].max()
        result, alone = run(similarity, preference, method=method)
        assert not alone
        misses.append(1 - best / result.net_similarity)
    assert np.count_nonzero(np.abs(misses) < 1e-9) >= 18


@pytest.mark.parametrize("method", METHODS)
def test_an_outlier_takes_a_member_from_its_best_exemplar(method):
    similarity = from_points(np.array([[0], [1], [2], [4], [9]]))
    assert sparseap.cluster(similarity, preference=-10).labels.tolist() == [0, 0, 0, 0, 1]
    result, _ = run(similarity, -10, method=method)
    assert (result.labels.tolist(), result.net_similarity) == ([0, 0, 0, 1, 1], -47)


@pytest.mark.parametrize("init", ["messages", "random"])
@pytest.mark.parametrize("clusters", [1, 7, 15])
def test_the_count_is_kept(clusters, init):
    result, alone = run(blobs(30), -1, n_clusters=clusters, init=init, max_iter=60)
    assert (result.clusters, alone) == (clusters, 0)


@pytest.mark.filterwarnings("default::sparseap.SparseapWarning")
def test_points_that_stay_alone_are_named(command, tmp_path):
    (tmp_path / "edges").write_text("a b -1\nb a -1\nc c 0\nx y -1\nx z -2\n")
    outcome = command("cluster", "edges", "--no-singletons", "--preference", -3)
    assert "they have no edge: 1 (c)" in outcome.err
    assert "no partner was found for them: 1 (z)" in outcome.err


@pytest.mark.parametrize(
    ("options", "message"),
    [({"n_clusters": 46}, "90 points make no 46 clusters"), ({"refine": "exact"}, "the solver")],
)
def test_refusals(options, message):
    with pytest.raises(sparseap.InputError, match=message):
        sparseap.cluster(blobs(), no_singletons=True, **options)
