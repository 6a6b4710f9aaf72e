"""The cluster tree, against its definition and against R."""

import itertools
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster import hierarchy
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import sparseap
from tests.graphs import blobs, from_points, random_graph, to_table

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")


def best_merges(similarity, clusters):
    """For each pair of clusters, its rank among the merges, and its joint exemplar."""
    distance = max(0, similarity.max()) - similarity
    np.fill_diagonal(distance, 0)
    for (a, ours), (b, theirs) in itertools.combinations(clusters.items(), 2):
        both = np.sort([*ours, *theirs])
        k = both[distance[np.ix_(both, both)].sum(axis=0).argmin()]
        cost = (distance[ours, k].mean() + distance[theirs, k].mean()) / 2
        links = np.isfinite([similarity[np.ix_(ours, theirs)], similarity.T[np.ix_(ours, theirs)]])
        yield ((0, cost) if np.isfinite(cost) else (1, -links.mean())), (a, b), k


@given(
    st.sampled_from(["points", "asymmetric", "uneven", "hub"]), st.integers(2, 30), st.integers(0)
)
def test_every_merge_is_the_best_one(kind, n, seed):
    similarity = random_graph(kind, n, seed)
    result = sparseap.cluster(similarity, preference="q0.9", max_iter=30)
    tree = sparseap.tree(result, similarity)
    clusters = {c: np.flatnonzero(result.labels == c).tolist() for c in range(result.clusters)}
    assert len(tree.linkage) == result.clusters - 1
    level, by_links = 0, False
    for node, (a, b, height, _) in enumerate(tree.linkage, result.clusters):
        merges = {pair: (rank, k) for rank, pair, k in best_merges(similarity, clusters)}
        (phase, cost), _ = min(merges.values())
        by_links = by_links or phase == 1
        if not by_links:
            level = max(level, cost)
            assert height == pytest.approx(level)
        if phase == by_links:
            assert merges[a, b][0] == pytest.approx((phase, cost))
        clusters[node] = clusters.pop(a) + clusters.pop(b)
        assert tree.exemplars[node] in clusters[node]
        if not by_links and len(clusters[node]) > 2:
            assert tree.exemplars[node] == merges[a, b][1]
    for k in range(1, result.clusters + 1):
        labels, exemplars = tree.cut(k)
        assert labels[exemplars].tolist() == list(range(k))
        if result.clusters > 1:
            flat = hierarchy.fcluster(tree.linkage, k, "maxclust")[result.labels]
            assert len(set(zip(flat, labels, strict=True))) == len(set(flat)) == k


R_PROGRAM = """
suppressMessages(library(apcluster))
s <- negDistMat(as.matrix(read.table("points")), r = 2)
tree <- aggExCluster(s, apcluster(s, p = -1, nonoise = TRUE))
cat(-tree@height, "\\n")
for (k in 1:tree@maxNoClusters) cat(labels(cutree(tree, k), type = "exemplars"), "\\n")
"""


def test_r_builds_the_same_tree(tmp_path):
    command = ["Rscript", "-e"]
    if not shutil.which("Rscript") or subprocess.call([*command, "library(apcluster)"]):
        pytest.skip("R and its package apcluster are not installed")
    points = np.random.default_rng(0).normal(size=(120, 2))
    np.savetxt(tmp_path / "points", points)
    lines = subprocess.check_output([*command, R_PROGRAM], cwd=tmp_path, text=True).splitlines()
    heights, *cuts = (np.array(line.split(), float) for line in lines)
    result = sparseap.cluster(from_points(points), preference=-1)
    tree = sparseap.tree(result, from_points(points))
    assert len(cuts) == result.clusters > 10
    np.testing.assert_allclose(tree.linkage[:, 2], np.maximum.accumulate(heights), 1e-5)
    for k, expected in enumerate(cuts, 1):
        labels, exemplars = tree.cut(k)
        np.testing.assert_array_equal(exemplars[labels] + 1, expected)


def test_a_neighbour_graph_merges_into_its_groups(small_pieces):
    truth = np.arange(900) % 3
    points = np.array([[0, 0], [7, 0], [0, 50]])[truth]
    graph = -kneighbors_graph(
        points + np.random.default_rng(0).normal(size=(900, 2)), 15, mode="distance"
    )
    result = sparseap.cluster(graph, preference="median")
    tree = sparseap.tree(result, graph)
    assert result.clusters > 100
    assert adjusted_rand_score(truth, tree.cut(3).labels) > 0.98
    assert hierarchy.is_valid_linkage(tree, throw=True)
    assert sorted(hierarchy.dendrogram(tree, no_plot=True)["leaves"]) == [*range(result.clusters)]


def test_from_files_and_on_workers(tmp_path, client):
    edges = to_table(np.where(np.eye(90), 0, -blobs()), [f"p{n}" for n in range(90)])
    result = sparseap.cluster(edges, weights="distance", preference=-3)
    expected = sparseap.tree(result, edges, weights="distance")
    result.save(tmp_path / "result.parquet")
    saved = sparseap.tree(tmp_path / "result.parquet", edges, client=client)
    np.testing.assert_array_equal(saved.linkage, expected.linkage)

    result.to_pandas()[::-1].to_csv(tmp_path / "result.csv")
    turned = sparseap.tree(tmp_path / "result.csv", edges, weights="distance")
    assert np.array_equal(result.ids[::-1][turned.exemplars], result.ids[expected.exemplars])
    with pytest.raises(sparseap.InputError, match="another graph"):
        sparseap.tree(result, blobs(), weights="similarity")
    with pytest.raises(sparseap.InputError, match=f"from 1 to {result.clusters}"):
        expected.cut(0)


def test_the_directions_of_the_rows_count_as_they_did_for_the_result():
    edges = pd.DataFrame({"Source": [*"abbd"], "Target": [*"bcde"], "Weight": [-1, -1, -9, -1]})
    typed = edges.assign(Type="Undirected")
    merged = sparseap.tree(sparseap.cluster(typed, preference=-3), typed)
    expected = sparseap.tree(sparseap.cluster(edges, preference=-3, symmetric=True), edges)
    np.testing.assert_array_equal(merged.linkage, expected.linkage)
