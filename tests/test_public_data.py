"""Published figures, and those of peers, on data that is not part of the project."""

import json

import numpy as np
import pytest
import scipy.io

import sparseap
from benchmarks.graphs import geonames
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


def test_olivetti(data):
    faces = scipy.io.loadmat(data / "olivetti/olivettifaces.mat")["faces"].T.astype(float)
    faces = faces.reshape(400, 64, 64)[:, 7:57, 7:57].reshape(400, -1)
    faces = 0.1 * (faces - faces.mean(axis=1, keepdims=True)) / faces.std(axis=1, keepdims=True)
    assert sparseap.cluster(from_points(faces), preference=-31.5).clusters == 58  # Dueck (2009)


def test_geonames_converges(data):
    graph = geonames()
    result = sparseap.cluster(graph.similarities, preference=graph.preference)
    assert result.converged
    assert result.net_similarity >= -4_659_831 * 1.002  # naffprop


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
