"""Published figures, and those of peers, on data that is not part of the project."""

import itertools
import json

import numpy as np
import pytest

import sparseap
from benchmarks.graphs import faces, geonames, olivetti_points, p_medians
from tests.graphs import from_points, to_sparse


def test_faces(data, command):
    file = data / "frey/FaceClusteringSimilarities.txt"
    status, out, err = command("cluster", file, "--preference", "-60", "--json", "--quiet")
    summary = json.loads(out)
    assert (status, err) == (0, "")
    assert summary["clusters"] == 62  # Frey & Dueck (2007)
    assert summary["net_similarity"] >= -13454.73  # scikit-learn and naffprop


def test_toy_problem(data):
    result = sparseap.cluster(
        data / "frey/ToyProblemSimilarities.txt", preference=data / "frey/ToyProblemPreferences.txt"
    )
    assert result.ids[result.exemplars].tolist() == ["003", "007", "020"]
    assert result.net_similarity == pytest.approx(-116.689864)


def test_faces_with_search(data):
    result = sparseap.cluster(faces(), preference=-60, refine="search", bound=True)
    assert result.net_similarity >= -13428
    assert result.gap < 0.006


def test_olivetti(data):
    similarity = from_points(olivetti_points())
    assert sparseap.cluster(similarity, preference=-31.5).clusters == 58  # Dueck (2009)
    for preference, optimum in (-20, -4695.873), (-31.5, -5506.901), (-60, -6675.635):
        result = sparseap.cluster(similarity, preference=preference, refine="search", bound=True)
        assert optimum * 1.001 <= result.net_similarity <= result.upper_bound >= optimum
        if preference > -60:
            result = sparseap.cluster(similarity, preference=preference, refine="exact", shakes=0)
            assert result.net_similarity == pytest.approx(optimum, abs=1e-3)


def test_olivetti_cross_validated(data):
    found = sparseap.cross_validate(olivetti_points(), steps=12)
    assert found.best == pytest.approx(-31.5, rel=0.25)  # Dueck (2009)


def test_p_median(data):
    gaps = []
    for distances, clusters, optimum in itertools.islice(p_medians(), 8):
        result = sparseap.cluster(-distances, n_clusters=clusters, refine="search")
        assert result.clusters == clusters
        gaps.append(-result.data_similarity / optimum - 1)
    assert 0 <= np.mean(gaps) <= 0.0003


def test_geonames_converges_and_search_beats_the_peer(data):
    similarity, preference = geonames()
    result = sparseap.cluster(similarity, preference=preference, refine="search", shakes=0)
    assert result.converged
    assert result.net_similarity >= -4_659_831 * 0.995  # naffprop


@pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")
def test_cases_that_trip_other_tools(data):
    cases = json.loads((data.parent / "cases.json").read_text())["cases"]
    assert cases
    for case in cases:
        if "points" in case:
            similarity = from_points(case["points"])
        else:
            similarity = np.full((case["n"], case["n"]), -np.inf)
            for i, k, value in case["edges"]:
                similarity[i, k] = value
        for seed in range(20):
            graph = to_sparse(similarity) if seed % 2 else similarity
            result = sparseap.cluster(graph, preference=case["preference"], seed=seed)
            found = result.net_similarity, result.clusters
            assert found == (case["net_similarity"], case["clusters"]), (case["name"], seed)
