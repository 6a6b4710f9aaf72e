"""The scikit-learn estimator, against scikit-learn's own."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.cluster
from scipy.spatial.distance import cdist, pdist
from sklearn import datasets
from sklearn.base import clone
from sklearn.datasets import make_blobs
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsTransformer, RadiusNeighborsTransformer
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import sparseap
from benchmarks.graphs import olivetti_points
from sparseap import AffinityPropagation
from tests.points import distances, scattered

LINE, NEW = np.array([[0], [1], [2], [10], [11], [12]]), np.array([[0], [9]])
BLOBS, TRUTH = datasets.make_blobs(900, centers=[[0, 0], [20, 0], [0, 20]], random_state=0)


@pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning", "ignore:Skipping check")
def test_check_estimator():
    why = "as with KMeans, clusters are numbered otherwise; and repeated rows would move the median"
    excused = {f"check_sample_weight_equivalence_on_{x}_data": why for x in ("dense", "sparse")}
    checks = check_estimator(AffinityPropagation(), expected_failed_checks=excused)
    assert "failed" not in {check["status"] for check in checks}


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, pd.DataFrame])
def test_a_line_from_features(form):
    model = AffinityPropagation(preference=-10).fit(form(LINE))
    assert (model.cluster_centers_indices_.tolist(), model.net_similarity_) == ([1, 4], -24)
    assert model.labels_.tolist() == [0, 0, 0, 1, 1, 1]
    assert model.predict(form(NEW)).tolist() == [0, 1]


@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
def test_a_line_from_an_integer_matrix(form):
    matrix = form(-((LINE - LINE.T) ** 2))
    model = AffinityPropagation(preference=-10, affinity="precomputed").fit(matrix)
    assert (model.cluster_centers_indices_.tolist(), model.net_similarity_) == ([1, 4], -24)
    assert model.predict(form(-((NEW - LINE.T) ** 2))).tolist() == [0, 1]
    assert (matrix.dtype, matrix.diagonal().any()) == (np.int64, False)
    with pytest.warns(sparseap.SparseapWarning, match="cluster -1"):
        assert model.predict(scipy.sparse.coo_array([[-1, 0, 0, 0, 0, 0]])).tolist() == [-1]


@pytest.mark.parametrize("name", ["iris", "wine", "digits", "olivetti"])
@pytest.mark.filterwarnings("ignore:the feature 12 .* decides")
def test_never_far_below_scikit_learn(name, request):
    if name == "olivetti":
        request.getfixturevalue("data")
    points = olivetti_points() if name == "olivetti" else getattr(datasets, f"load_{name}")().data
    similarity = -cdist(points, points, "sqeuclidean")
    for preference in np.quantile(similarity, [0.5] if name == "digits" else [0, 0.5, 0.9]):
        options = {"preference": preference, "damping": 0.9, "random_state": 0}
        peer = sklearn.cluster.AffinityPropagation(**options).fit(points)
        exemplars = peer.cluster_centers_indices_
        theirs = similarity[:, exemplars].max(axis=1).sum() + preference * len(exemplars)
        assert AffinityPropagation(**options).fit(points).net_similarity_ >= 1.001 * theirs


@pytest.mark.parametrize("affinity", ["precomputed", "euclidean"])
def test_after_a_neighbors_transformer(affinity):
    model = AffinityPropagation(affinity=affinity, preference=-10)
    pipeline = make_pipeline(KNeighborsTransformer(n_neighbors=2), model).fit(LINE)
    assert (model.cluster_centers_indices_.tolist(), model.net_similarity_) == ([1, 4], -24)
    assert pipeline.predict(NEW).tolist() == [0, 1]


def test_a_point_with_no_exemplar_among_its_neighbors_follows_the_nearest():
    model = AffinityPropagation(affinity="precomputed", preference=-10)
    model.fit(KNeighborsTransformer(n_neighbors=2).fit_transform(LINE))
    assert model.predict(scipy.sparse.csr_array([[5, 0, 0, 0, 0, 3]])).tolist() == [1]


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_large_input_gets_a_neighbor_graph(form, monkeypatch):
    monkeypatch.setattr("sparseap.options.ALL_PAIRS", 100)
    model = AffinityPropagation().fit(form(BLOBS))
    edges = model.affinity_matrix_.tocoo()
    assert 30 * 900 < edges.nnz < 100 * 900
    np.testing.assert_allclose(edges.data, -cdist(BLOBS, BLOBS, "sqeuclidean")[edges.coords])
    assert adjusted_rand_score(TRUTH, model.labels_) == 1
    assert model.predict(form(BLOBS)).tolist() == model.labels_.tolist()
    served = -cdist(BLOBS, BLOBS[model.cluster_centers_indices_], "sqeuclidean").min(axis=1).sum()
    median = -np.median(pdist(BLOBS, "sqeuclidean"))
    assert (model.net_similarity_ - served) / 3 == pytest.approx(median, rel=0.01)


@pytest.mark.parametrize("neighbors", [None, 5])
@pytest.mark.parametrize(("metric", "width"), [("haversine", 2), ("manhattan", 3), ("cosine", 21)])
def test_other_metrics(metric, width, neighbors):
    points = scattered(100, width)
    model = AffinityPropagation(metric=metric, n_neighbors=neighbors, n_clusters=4).fit(points)
    nearest = distances(points, metric, model.cluster_centers_).argmin(axis=1)
    np.testing.assert_array_equal(model.labels_, nearest)
    np.testing.assert_array_equal(model.predict(points), nearest)
    with pytest.raises(sparseap.InputError, match="`metric` applies to features"):
        AffinityPropagation(metric=metric, affinity="precomputed").fit(np.eye(3))


def test_wide_sparse_features_are_never_filled_in():
    topics = scipy.sparse.csr_array((np.ones(600), (np.arange(600), np.arange(600) % 3 * 10**6)))
    words = topics + 0.1 * scipy.sparse.random_array(topics.shape, density=2e-6, rng=0)
    model = AffinityPropagation(metric="cosine", n_neighbors=5, n_clusters=3).fit(words)
    assert adjusted_rand_score(np.arange(600) % 3, model.predict(words)) == 1


def test_it_never_stops_over_a_doubt():
    wine = datasets.load_wine(as_frame=True).data
    assert len(AffinityPropagation().fit(wine).labels_) == 178
    distances = np.abs(np.subtract.outer(*[np.arange(12.0) ** 2] * 2))
    model = AffinityPropagation(affinity="precomputed", n_clusters=2)
    assert model.fit(np.triu(distances)).net_similarity_ == pytest.approx(
        sparseap.cluster(
            np.triu(distances), weights="similarity", symmetric=False, n_clusters=2
        ).net_similarity
    )


def test_exemplars_on_a_neighbor_graph_are_the_true_medoids():
    model = AffinityPropagation(n_clusters=3, n_neighbors=5).fit(BLOBS)
    members = [np.flatnonzero(label == TRUTH) for label in range(3)]
    medoids = [m[cdist(BLOBS[m], BLOBS[m], "sqeuclidean").sum(axis=0).argmin()] for m in members]
    assert model.cluster_centers_indices_.tolist() == sorted(medoids)


def test_a_preference_for_each_point_holds_on_a_neighbor_graph():
    preference = np.where(np.arange(900) < 30, -500, -np.inf)
    preference[::4] = -5000
    model = AffinityPropagation(preference=preference, n_neighbors=100).fit(BLOBS)
    assert model.cluster_centers_indices_.max() < 30


def test_warnings_are_scikit_learns(capsys):
    for category in ConvergenceWarning, sparseap.ConvergenceWarning:
        with pytest.warns(category, match="did not converge"):
            model = AffinityPropagation(max_iter=3, verbose=True).fit(LINE)
    assert (model.converged_, model.n_iter_, model.labels_.min()) == (False, 3, 0)
    assert "Iteration 3" in capsys.readouterr().out
    with pytest.warns(UserWarning, match="mutually equal"):
        assert AffinityPropagation(preference=-1).fit_predict(np.ones((4, 2))).tolist() == [0] * 4


def test_on_workers_it_can_still_be_cloned_and_pickled(client):
    model = clone(AffinityPropagation(preference=-10, client=client)).fit(LINE)
    assert model.client is client
    assert pickle.loads(pickle.dumps(model)).predict(NEW).tolist() == [0, 1]


def test_workers_use_its_workdir(client, tmp_path):
    model = AffinityPropagation(preference=-10, client=client, workdir=tmp_path)
    assert clone(model).fit(LINE).predict(NEW).tolist() == [0, 1]
    (tmp_path / "file").touch()
    with pytest.raises(sparseap.InputError, match=re.escape(str(tmp_path / "file"))):
        model.set_params(workdir=tmp_path / "file").fit(LINE)


def test_a_bad_seed_is_called_by_its_name():
    with pytest.raises(sparseap.InputError, match="`random_state` must be"):
        AffinityPropagation(random_state=-1).fit(LINE)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_large_coordinates_keep_their_distances(form):
    times = np.array([0, *(1.7e9 + step for step in (0, 1, 2, 12, 13, 14))])[:, None]
    model = AffinityPropagation(n_clusters=3).fit(form(times))
    assert model.labels_.tolist() == [0, 1, 1, 1, 2, 2, 2]
    np.testing.assert_allclose(model.affinity_matrix_, -((times - times.T) ** 2))


@pytest.mark.parametrize(
    "transformer", [KNeighborsTransformer(n_neighbors=15), RadiusNeighborsTransformer(radius=12)]
)
def test_neighbours_among_many_features_are_distances(transformer):
    points, truth = make_blobs(60, 50, centers=6, random_state=0)
    model = AffinityPropagation(affinity="precomputed", n_clusters=6)
    model.fit(transformer.fit_transform(points))
    assert model.affinity_matrix_.max() <= 0
    assert adjusted_rand_score(truth, model.labels_) == 1


@pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")
def test_the_names_say_which_is_the_latitude():
    places = pd.DataFrame({"longitude": [10, 11.5, 10, 11.5], "latitude": [60, 60, 61, 61]})
    model = AffinityPropagation(metric="haversine", n_clusters=2).fit(places)
    assert model.labels_.tolist() == model.predict(places).tolist() == [0, 0, 1, 1]
