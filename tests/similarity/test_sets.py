"""The metrics on bits and sets, and the index that finds all pairs within a threshold."""

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

import sparseap
from sparseap.similarity import inverted_index, metrics
from tests.processes import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")


def families(n, width, size, seed=0):
    """Sets of uneven sizes that vary a few patterns, with some copies and empty ones."""
    rng = np.random.default_rng(seed)
    frequency = 1 / np.arange(1, width + 1) ** 0.5
    chances = rng.uniform(0.3, 2, (n // 6, 1)) * size * frequency / frequency.sum()
    bits = (rng.random(chances.shape) < chances)[rng.integers(len(chances), size=n)]
    bits ^= rng.random(bits.shape) < rng.choice([0, 0.05, 0.3], (n, 1)) * size / width
    bits[:2] = False
    return bits


def distances(one, other, metric):
    if metric == "hamming":
        return cdist(one, other, "cityblock")
    return cdist(one, other, "jaccard")


def found_by_index(coordinates, metric, limit):
    n = coordinates.shape[0]
    times = np.zeros((n, n), int)
    for rows, columns in inverted_index.index_for(coordinates, metric, limit).pairs(np.arange(n)):
        np.add.at(times, (rows, columns), 1)
    return times


@pytest.mark.parametrize("kind", range(3))
@pytest.mark.parametrize(("width", "size"), [(5, 2), (64, 30), (3000, 20), (700, 300)])
def test_every_kind_of_key_finds_each_pair_once(kind, width, size, monkeypatch):
    monkeypatch.setattr(inverted_index, "_FEATURES_AT_ONCE", 500)
    monkeypatch.setattr(inverted_index, "_PAIRS_AT_ONCE", 1 << 14)
    bits = families(400, width, size)
    limits = {"hamming": (0, 1, 6, 40, 5000), "jaccard": (0, 0.1, 0.25, 0.5, 0.8, 1)}
    for metric, some in limits.items():
        apart = distances(bits, bits, metric)
        for limit in some:
            costs = iter(np.arange(3) != kind)
            monkeypatch.setattr(inverted_index, "_share_to_compare", lambda *_, c=costs: next(c))
            times = found_by_index(scipy.sparse.csr_array(bits), metric, limit)
            assert times.max() == 1
            assert times[apart <= limit].all()


@pytest.mark.parametrize("cosine", [0.3, 0.7, 0.95, 1])
@pytest.mark.parametrize("spread", [0, 0.3, 3])
def test_the_index_finds_each_pair_within_a_cosine(cosine, spread, monkeypatch):
    monkeypatch.setattr(inverted_index, "_MOST_COSINES", np.inf)
    bits = families(400, 3000, 20)
    weights = 1 + spread * np.random.default_rng(0).normal(size=3000)
    vectors = (bits * weights)[bits.any(axis=1)]
    placed = metrics.coordinates_of(scipy.sparse.csr_array(vectors), [], "cosine")
    times = found_by_index(placed, "cosine", 2 * (1 - cosine))
    assert times.max() == 1
    assert times[cdist(vectors, vectors, "cosine") <= 1 - cosine + 1e-12].all()


@pytest.mark.parametrize(("metric", "limit"), [("jaccard", 0.3), ("hamming", 4), ("cosine", 0.2)])
def test_few_pairs_are_compared(metric, limit, monkeypatch):
    scan, compared = inverted_index.scan_lists, []

    def counting(asked, listed, lists, *others):
        compared.append((lists[:, 1] - lists[:, 0]) @ (lists[:, 3] - lists[:, 2]))
        return scan(asked, listed, lists, *others)

    monkeypatch.setattr(inverted_index, "scan_lists", counting)
    bits = families(2000, *((64, 32) if metric == "hamming" else (5000, 30)))
    sets = scipy.sparse.csr_array(bits[bits.any(axis=1)])
    sparseap.cluster_points(sets, metric=metric, max_distance=limit, n_clusters="fewest")
    assert 0 < sum(compared) < 0.1 * 2000**2


@pytest.mark.parametrize(
    ("metric", "option", "limit"),
    [
        ("tanimoto", "min_similarity", 0.6),
        ("jaccard", "max_distance", 0.4),
        ("hamming", "max_distance", 3),
    ],
)
def test_a_threshold_keeps_exactly_the_pairs_within_it(metric, option, limit, small_pieces):
    bits = families(300, 40, 6)
    shared = 1 * bits @ bits.T
    either = bits.sum(axis=1) + bits.sum(axis=1)[:, None] - shared
    is_within = either - shared <= 3 if metric == "hamming" else 5 * shared >= 3 * either
    result = sparseap.cluster_points(bits, metric=metric, n_clusters="fewest", **{option: limit})
    assert result.edges == is_within.sum() - len(bits)
    assert is_within[np.arange(len(bits)), result.exemplars[result.labels]].all()


def test_nine_of_ten_is_at_least_a_tanimoto_of_nine_tenths():
    sets = [set(range(10)), set(range(9))]
    options = {"metric": "tanimoto", "n_clusters": "fewest"}
    assert sparseap.cluster_points(sets, min_similarity=0.9, **options).clusters == 1
    assert sparseap.cluster_points(sets, min_similarity=0.900001, **options).clusters == 2


@pytest.mark.parametrize("metric", ["jaccard", "hamming"])
@pytest.mark.parametrize("width", [6, 200])
@pytest.mark.parametrize("as_words", [False, True])
def test_a_number_of_clusters_with_a_bound_on_all_pairs(metric, width, as_words):
    bits = families(150, width, width // 3)
    sets = [{f"w{k}" for k in np.flatnonzero(row)} for row in bits] if as_words else bits
    apart = distances(bits, bits, metric)
    best = sparseap.cluster(-apart, n_clusters=5, refine="exact", weights="similarity")
    links = {"neighbors": 5, "far": True}
    result = sparseap.cluster_points(sets, metric=metric, n_clusters=5, bound=True, **links)
    assert result.data_similarity == pytest.approx(-apart[result.exemplars].min(axis=0).sum())
    gap = result.upper_bound - result.net_similarity
    assert 1.05 * best.data_similarity <= result.data_similarity
    assert best.data_similarity <= result.data_similarity + gap + 1e-9


@pytest.mark.parametrize("metric", ["tanimoto", "hamming"])
def test_new_sets_go_to_the_nearest_exemplar_of_a_saved_result(metric, tmp_path):
    bits = families(200, 300, 15)
    words = [[f"w{k}" for k in np.flatnonzero(row)] for row in bits]
    sparseap.cluster_points(words[:120], metric=metric, n_clusters=9, output=tmp_path / "r.parquet")
    result = sparseap.load(tmp_path / "r.parquet")
    apart = distances(bits[120:], bits[result.exemplars], metric.replace("tanimoto", "jaccard"))
    assigned = sparseap.assign(result, words[120:])
    assert assigned.similarities == pytest.approx(-apart.min(axis=1))
    assert apart[np.arange(80), assigned.labels] == pytest.approx(apart.min(axis=1))


def test_lists_of_bits_that_are_set_can_be_assigned_to_a_result_of_bits():
    bits = families(60, 30, 8)
    result = sparseap.cluster_points(bits, metric="jaccard", n_clusters=4)
    assigned = sparseap.assign(result, [np.flatnonzero(row) for row in bits])
    assert np.array_equal(assigned.labels, sparseap.assign(result, bits).labels)


@pytest.mark.parametrize("neighbors", [None, 5])
@pytest.mark.parametrize("form", [np.asarray, np.float32, scipy.sparse.csr_matrix])
def test_the_estimator(form, neighbors):
    bits = families(90, 50, 10)
    model = sparseap.AffinityPropagation(metric="jaccard", n_clusters=4, n_neighbors=neighbors)
    model.fit(form(bits[:60]))
    apart = distances(bits, bits[model.cluster_centers_indices_], "jaccard")
    labels = np.append(model.labels_, model.predict(form(bits[60:])))
    assert apart[np.arange(90), labels] == pytest.approx(apart.min(axis=1))


def test_a_store_and_workers_give_the_same(client, tmp_path):
    sets = [{f"w{k}" for k in np.flatnonzero(row)} for row in families(200, 300, 15)]
    options = {"min_similarity": 0.5, "n_clusters": "fewest", "distinct": True}
    expected = sparseap.cluster_points(sets, metric="jaccard", **options)
    assert_same(sparseap.cluster_points(sets, metric="jaccard", client=client, **options), expected)
    sparseap.graph.points(sets, tmp_path / "store", metric="jaccard", neighbors=3)
    assert_same(sparseap.cluster(tmp_path / "store", **options), expected)


def test_real_molecules_need_fewer_representatives_than_butina_takes(data):
    bits = scipy.sparse.load_npz(data / "molecules/nci.npz")
    options = {"metric": "tanimoto", "min_similarity": 0.4, "n_clusters": "fewest"}
    assert sparseap.cluster_points(bits, **options).clusters <= 1261
    assert sparseap.cluster_points(bits, distinct=True, **options).clusters < 0.93 * 1459


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"metric": "tanimoto", "min_similarity": 70}, "from 0 to 1"),
        ({"metric": "jaccard", "max_distance": 30}, "another unit"),
        ({"metric": "hamming", "max_distance": 0.1}, "counts the bits"),
        ({"metric": "hamming", "min_similarity": 0.9}, "max_distance"),
        ({"metric": "jaccard", "scale": True}, "takes sets"),
    ],
)
def test_options_that_make_no_sense_for_sets(options, complaint):
    with pytest.raises(sparseap.InputError, match=complaint):
        sparseap.cluster_points(families(30, 20, 5), **options)
