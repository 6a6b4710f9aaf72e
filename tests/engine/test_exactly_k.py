"""Exactly K clusters."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import sparseap
from sparseap.engine.refine import search
from tests import reference
from tests.graphs import blobs, from_points, problems, random_graph, to_sparse
from tests.processes import assert_same, on_message, wait_for_jobs

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")

QUICK = {"damping": 0.6, "max_iter": 20}


def cluster(similarity, **options):
    """Also returns the error that the count was missed, if there is one."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return sparseap.cluster(similarity, **options), ""
    except sparseap.ConstraintError as error:
        return error.result, str(error)


@given(problems(), st.floats(0, 1), st.sampled_from(["none", "medoids", "search", "exact"]))
def test_the_count_is_met_or_the_error_is_true(problem, share, refine):
    similarity, preference = problem
    wanted = max(1, round(share * np.count_nonzero(preference > -np.inf)))
    options = {"preference": preference, "refine": refine, "bound": True, **QUICK}
    result, complaint = cluster(similarity, n_clusters=wanted, **options)
    reference.assert_valid(result, similarity, preference)
    assert result.clusters > wanted if complaint else result.clusters == wanted

    possible = reference.optimum(similarity, preference, wanted) > -np.inf
    assert not (possible and "allow no" in complaint)
    best = reference.optimum(similarity, preference, result.clusters)
    assert result.net_similarity - 1e-9 <= best <= result.upper_bound + 1e-12
    if refine == "exact":
        assert possible or "allow no" in complaint
        assert not (possible and complaint)
        assert result.net_similarity == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("graph", [blobs(24), np.zeros((24, 24)), random_graph("hub", 24, 1)])
def test_every_count_from_one_to_all(graph):
    counts = [sparseap.cluster(graph, n_clusters=k, **QUICK).clusters for k in range(1, 25)]
    assert counts == list(range(1, 25))


def test_search_leaves_no_swap_that_gains():
    for seed in range(10):
        similarity = random_graph("hub", 30, seed)
        options = {"preference": 0, "refine": "search", "shakes": 0, **QUICK}
        result = sparseap.cluster(similarity, n_clusters=2 + seed, **options)
        best = reference.best_neighbour(similarity, 0, result.exemplars, swaps_only=True)
        assert best <= result.net_similarity + 1e-6


def test_the_preference_that_was_found_gives_that_count():
    result = sparseap.cluster(blobs(), n_clusters=3)
    reference.assert_valid(result, blobs(), result.preference)
    assert_same(result, sparseap.cluster(blobs(), preference=result.preference))


def test_preferences_of_their_own_still_favour_points():
    preference = np.where(np.isin(np.arange(90), [10, 20, 30]), 0.0, -1000)
    result = sparseap.cluster(blobs(), preference=preference, n_clusters=3)
    assert result.exemplars.tolist() == [10, 20, 30]
    reference.assert_valid(result, blobs(), preference)


def test_too_few_for_the_edges():
    """On a path of 30 points, an exemplar serves at most three."""
    path = from_points(np.arange(30)[:, None])
    path[path < -1] = -np.inf
    assert cluster(to_sparse(path), n_clusters=10)[0].exemplars.tolist() == list(range(1, 30, 3))
    result, complaint = cluster(to_sparse(path), n_clusters=9)
    assert result.clusters == 10
    assert "the edges allow no clustering with 9 clusters: any has at least 10" in complaint


def test_a_count_that_was_not_found_is_not_called_impossible():
    """On the 4 x 4 rook's graph the relaxation needs 16/7 exemplars, and a clustering four."""
    row, column = np.divmod(np.arange(16), 4)
    rook = np.where((row == row[:, None]) | (column == column[:, None]), -1.0, -np.inf)
    result, complaint = cluster(rook, n_clusters=3)
    assert result.clusters == 4
    assert "no clustering with 3 clusters was found" in complaint
    assert "any has at least 4" in cluster(rook, n_clusters=3, refine="exact")[1]


def test_a_graph_without_edges():
    result, complaint = cluster(np.full((3, 3), -np.inf), n_clusters=2)
    assert result.clusters == 3
    assert "at least 3" in complaint


def test_the_search_for_a_count_resumes(tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    options = {"n_clusters": 20, "checkpoint": tmp_path}
    with on_message("Searching", interrupt), pytest.raises(KeyboardInterrupt):
        sparseap.cluster(blobs(), refine="search", **options)
    with on_message("Trying", lambda: None) as heard:
        result = sparseap.cluster(blobs(), **options)
    assert sum(message.startswith("Trying") for message in heard) > 1
    assert not any(message.startswith("Iteration") for message in heard)
    assert_same(result, sparseap.cluster(blobs(), n_clusters=20))
    with pytest.raises(sparseap.InputError, match="another graph"):
        sparseap.cluster(blobs(seed=1), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": 0}, "at least 1"),
        ({"n_clusters": 2.5}, "whole number"),
        ({"n_clusters": 7}, "cannot make 7 clusters from 6 points"),
        ({"n_clusters": 6, "preference": [-np.inf] + [0] * 5}, "1 have a preference of -inf"),
    ],
)
def test_a_bad_count_is_named(options, message):
    with pytest.raises(sparseap.InputError, match=message):
        sparseap.cluster(blobs(6), **options)


@pytest.mark.filterwarnings("ignore:no edge has its reverse")
def test_a_missed_count_is_written_and_then_fails(command, client):
    Path("edges.txt").write_text("a b -1\nb c -1\nx y -2\ny z -1\n")
    status, out, err = command(
        "cluster", "edges.txt", "--symmetric", "--clusters", 1, "-o", "r.parquet"
    )
    assert status == 2
    assert "any has at least 2" in err
    assert "raise --clusters" in err
    assert "clusters         2" in out
    assert "any has at least 2" in sparseap.load("r.parquet").warnings[0]

    with pytest.raises(sparseap.ConstraintError) as raised:
        sparseap.cluster("edges.txt", symmetric=True, n_clusters=1)
    assert pickle.loads(pickle.dumps(raised.value)).result.clusters == 2

    sparseap.submit("edges.txt", "job.parquet", client=client, symmetric=True, n_clusters=1)
    wait_for_jobs()
    assert sparseap.status("job.parquet")["state"] == "failed"
    assert sparseap.load("job.parquet").clusters == 2


def test_around_hubs_the_rounds_are_far_fewer_than_the_clusters(monkeypatch):
    rounds = []
    survey = search.MoveGains
    monkeypatch.setattr(search, "MoveGains", lambda *given: rounds.append(1) or survey(*given))
    leaves = np.tile(np.arange(2, 4000), 2)
    hubs = np.repeat([0, 1], 3998)
    weights = 1 + np.random.default_rng(0).random(len(leaves))
    graph = scipy.sparse.coo_array((weights, (leaves, hubs)), (4000, 4000))
    assert sparseap.cluster(graph, symmetric=True, n_clusters=2000, init=[0, 1]).clusters == 2000
    assert len(rounds) < 200
