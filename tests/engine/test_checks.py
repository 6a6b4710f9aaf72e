"""Warnings for the usual mistakes. Any other warning fails a test, so silence is tested too."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.neighbors import kneighbors_graph

import sparseap
from tests.graphs import blobs, to_sparse

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")

POINTS = np.random.default_rng(0).normal(size=(40, 3))
DISTANCES = cdist(POINTS, POINTS)


def warns(message):
    return pytest.warns(sparseap.SparseapWarning, match=message)


@pytest.mark.parametrize(
    "graph",
    [DISTANCES, DISTANCES**2, DISTANCES[:4, :4], -to_sparse(blobs(12))],
    ids=["plain", "squared", "tiny", "no diagonal"],
)
def test_distances_as_similarities(graph):
    with pytest.raises(sparseap.InputError, match='weights="distance"'):
        sparseap.cluster(graph, n_clusters=2)
    assert sparseap.cluster(graph, n_clusters=2, weights="distance").data_similarity < 0


@pytest.mark.parametrize("hollow", [False, True])
@pytest.mark.parametrize(
    "similarity", [np.exp(-(DISTANCES**2)), 1 / (1 + DISTANCES), 9 - DISTANCES, np.ones((40, 40))]
)
def test_positive_similarities_are_not_taken_for_distances(similarity, hollow):
    assert sparseap.cluster(similarity * (1 - hollow * np.eye(40)), n_clusters=3).clusters == 3


def test_a_preference_above_every_similarity():
    with warns("above every similarity.*the highest similarity is -1$"):
        sparseap.cluster(-np.ones((3, 3)), preference=0)


def test_nearly_all_singletons():
    with warns("38 of 40 points are clusters by themselves"):
        sparseap.cluster(-DISTANCES, preference=-np.unique(DISTANCES)[1:3].mean())


def test_a_graph_too_sparse_for_its_preference(tmp_path):
    points = np.random.default_rng(0).uniform(size=(1000, 2))
    near = -kneighbors_graph(points, 8, mode="distance").power(2)
    with warns("too sparse for this preference"):
        capped = sparseap.cluster(near, preference=-0.25)
    assert sparseap.cluster(near, preference=-0.003).clusters > capped.clusters
    sparseap.graph.points(points, tmp_path / "store", neighbors=8)
    assert sparseap.cluster(tmp_path / "store", preference=-0.25).clusters < capped.clusters / 3
