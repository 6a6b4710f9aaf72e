"""The search for the nearest points, against sorting all distances."""

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

from sparseap.similarity.nearest import Finder, pairs_within

RANDOM = np.random.default_rng(0)


def hard_tables(width):
    normal = RANDOM.normal(size=(300, width))
    outlier = normal.copy()
    outlier[7] = 1e30
    return {
        "normal": normal,
        "ties": RANDOM.integers(2, size=(300, width)).astype(float),
        "copies": normal[np.arange(300) % 7],
        "far from the origin": normal + 1e9,
        "far apart": normal + 1e6 * (np.arange(300) % 3)[:, None],
        "an outlier": outlier,
        "tiny": normal * 1e-100,
        "huge": normal * 1e100,
        "single": normal.astype(np.float32),
    }


TABLES = {f"{name}, {width}": x for width in (2, 30) for name, x in hard_tables(width).items()}


@pytest.mark.parametrize("metric", ["sqeuclidean", "manhattan"])
@pytest.mark.parametrize("name", TABLES)
def test_the_nearest_are_exact_and_the_earlier_of_equals(name, metric):
    queries = TABLES[name]
    points = queries[20:220]
    true = cdist(queries, points, "cityblock" if metric == "manhattan" else metric)
    for count in 1, 12, 500:
        columns, squared = Finder(points, metric).nearest(queries, count)
        np.testing.assert_allclose(squared, np.sort(true)[:, :count], rtol=1e-12)
        if not name.startswith(("an outlier", "far apart")):  # There the last bit decides.
            np.testing.assert_array_equal(columns, np.argsort(true, kind="stable")[:, :count])


@pytest.mark.parametrize("metric", ["sqeuclidean", "manhattan"])
@pytest.mark.parametrize("name", TABLES)
def test_no_pair_within_its_limit_is_missed(name, metric, monkeypatch):
    monkeypatch.setattr("sparseap.similarity.nearest._RUN", 16)
    points = TABLES[name][np.argsort(TABLES[name][:, 0])]
    true = cdist(points, points, "cityblock" if metric == "manhattan" else metric)
    limits = np.sort(true)[:, 10] * (1 + 1e-9)
    found = np.zeros(true.shape, int)
    for rows, columns in pairs_within(points, limits, points, metric):
        np.add.at(found, (rows, columns), 1)
    assert np.all(found[true < limits[:, None]] == 1)
    assert found.mean() < 0.4 or name.startswith("an outlier")


@pytest.mark.parametrize("metric", ["sqeuclidean", "manhattan"])
def test_sparse_points_have_the_distances_of_dense_ones(metric):
    points = scipy.sparse.random_array((200, 50), density=0.1, format="csr", rng=0)
    true = cdist(*[points.toarray()] * 2, "cityblock" if metric == "manhattan" else metric)
    for queries in points, points.toarray():
        squared = Finder(points, metric).nearest(queries, 5).squared
        np.testing.assert_allclose(squared, np.sort(true)[:, :5], rtol=1e-12)
        assert not squared[:, 0].any()
