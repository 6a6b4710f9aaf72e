"""Published figures, and those of peers, on data that is not part of the project.

CONTRIBUTING.md lists the files, and where they come from.
"""

import gzip
import itertools
import json
import warnings

import numpy as np
import pyarrow.parquet as pq
import pytest
import scipy.io
from sklearn.metrics import adjusted_rand_score

import sparseap
from benchmarks.baselines import greedy_coverage
from benchmarks.constraints import PCCC, capacitated, known_pairs
from benchmarks.graphs import faces, geonames, olivetti_images, olivetti_points, p_medians, proteins
from benchmarks.medoids import cities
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


def on_a_line(*places):
    return from_points([[x] for x in places])


def undirected(n, *edges):
    similarity = np.full((n, n), -np.inf)
    for i, k, value in edges:
        similarity[i, k] = similarity[k, i] = value
    return similarity


TWO_TRIPLES = on_a_line(0, 1, 2, 10, 11, 12)
PATH = (0, 1, -1), (1, 2, -1)
HARD_CASES = {
    "square": (from_points([[0, 0], [0, 1], [1, 0], [1, 1]]), -3, -7, 1),
    "low-preference": (TWO_TRIPLES, -1000, -1250, 1),
    "identical": (on_a_line(3, 3, 3, 3), 0, 0, 1),
    "copies-and-one": (on_a_line(0, 0, 0, 0, 0, 9), 0, 0, 2),
    "two-sets-of-copies": (on_a_line(0, 0, 0, 5, 5, 5), -1, -2, 2),
    "two-pairs": (on_a_line(0, 1, 10, 11), -5, -12, 2),
    "one-point": (on_a_line(7), -1, -1, 1),
    "two-components": (undirected(6, *PATH, (3, 4, -1), (4, 5, -1)), -5, -14, 2),
    "ring": (undirected(5, *((i, (i + 1) % 5, -1) for i in range(5))), -20, -43, 2),
    "stored-zero": (undirected(3, (0, 1, 0), (1, 2, -1)), -5, -6, 1),
    "isolated": (undirected(4, *PATH), -5, -12, 2),
    "direction": (np.array([[-np.inf, -1, -9], [-9, -np.inf, -9], [-9, -1, -np.inf]]), -5, -7, 1),
    "large-offset": (TWO_TRIPLES - 1e9, -10 - 1e9, -24 - 6e9, 2),
}
"""The similarities, the preference, the optimum, and the fewest clusters that reach it."""


@pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")
@pytest.mark.parametrize("name", HARD_CASES)
def test_cases_that_trip_other_tools(name):
    """These need no files."""
    similarity, preference, optimum, clusters = HARD_CASES[name]
    for seed in range(20):
        graph = to_sparse(similarity) if seed % 2 else similarity
        result = sparseap.cluster(graph, preference=preference, seed=seed)
        assert (result.net_similarity, result.clusters) == (optimum, clusters), seed


def count(pairs, mirrored):
    pairs = set(pairs)
    edges = {pair for a, b in pairs if a != b for pair in [(a, b), (b, a)][: 1 + mirrored]}
    return len({end for pair in pairs for end in pair}), len(edges)


@pytest.mark.parametrize(
    ("pattern", "options", "skip", "mirrored"),
    [
        ("blast/*.tsv", "", 0, False),
        ("blast/*.abc", "--weights evalue", 0, True),
        ("frey/Toy*Similarities.txt", "", 0, False),
        ("frey/Face*", "", 1, False),
        ("snap/*", "", 4, False),
        ("string/*", "", 1, False),
        ("yeast/*200*", "--symmetric", 0, True),
        ("pmed/pmed*9.txt", "--header --symmetric --weights distance --duplicates last", 1, True),
        ("openflights/routes.dat", "--columns 3,5", 0, False),
    ],
)
def test_every_point_and_edge_of_a_real_file(pattern, options, skip, mirrored, data, command):
    files = sorted(data.glob(pattern))
    assert files
    for file in files:
        with (gzip.open if file.suffix == ".gz" else open)(file, "rt") as lines:
            rows = [line.split(",") if "," in line else line.split() for line in lines][skip:]
        pairs = [tuple(row[2:5:2] if "3,5" in options else row[:2]) for row in rows if row]
        with warnings.catch_warnings(action="ignore", category=sparseap.ConvergenceWarning):
            warnings.filterwarnings("ignore", ".* alone although they have edges")
            summary = json.loads(
                command("cluster", file, "--json", "--no-network", *options.split()).out
            )
        assert (summary["points"], summary["edges"]) == count(pairs, mirrored)


@pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")
def test_matrix_market_against_scipy(data):
    for name in "GD97_b", "bcspwr10", "karate", "west0067":
        matrix = scipy.io.mmread(data / f"mtx/{name}.mtx", spmatrix=False)
        result, expected = (
            sparseap.cluster(x, network=False) for x in (data / f"mtx/{name}.mtx", matrix)
        )
        assert (result.points, result.edges) == (matrix.shape[0], np.sum(matrix.row != matrix.col))
        assert result.labels.tolist() == expected.labels.tolist()
    with pytest.raises(sparseap.InputError, match="27 x 51, which is not square"):
        sparseap.cluster(data / "mtx/lp_afiro.mtx")


def test_birch1_from_its_file(data, command):
    assert command("graph", "points", data / "sipu/birch1.data.gz", "store").status == 0
    assert command("cluster", "store", "--clusters", 100, "-o", "out.parquet").status == 0
    truth = np.loadtxt(data / "sipu/birch1.labels0.gz")
    assert adjusted_rand_score(truth, pq.read_table("out.parquet")["cluster"].to_numpy()) > 0.9


def test_olivetti_from_its_pixels(data, tmp_path):
    sparseap.graph.images(olivetti_images(), tmp_path, window=50, shift=0)
    result = sparseap.cluster(tmp_path, preference=-31.5, refine="search")
    assert result.net_similarity == pytest.approx(-5506.901, abs=0.01)


@pytest.mark.parametrize("size", [4, 20])
def test_cocktails_cover_no_less_than_the_greedy_method(data, size):
    greedy = greedy_coverage(proteins("gag_translated.faa"), size)[-1]
    assert greedy <= sparseap.cocktail(data / "hiv/gag_translated.faa", size=size).coverage < 1


@pytest.mark.parametrize(("clusters", "optimum"), [(10, 9_792_218), (200, 1_805_530)])
def test_tsplib_on_all_pairs(clusters, optimum, data):
    """The optima are for distances that are rounded down, so the true ones are a little higher."""
    points = cities("rl5934")
    options = {"metric": "euclidean", "n_clusters": clusters}
    default = sparseap.cluster_points(points, **options)
    searched = sparseap.cluster_points(points, refine="search", bound=clusters > 10, **options)
    for result, most in (default, 1.015), (searched, 1.003):
        cost = np.floor(-result.similarities[~result.is_exemplar]).sum()
        assert optimum <= cost <= most * optimum
    if searched.gap is not None:
        assert 0.99 * optimum < -searched.data_similarity * (1 - searched.gap) < optimum + 5934


@pytest.mark.usefixtures("data")
def test_capacitated_medians():
    excess = [capacitated(name)[1] for name in ("cpmp07", "cpmp15", "SJC1", "lin318_070")]
    assert min(excess) > -1e-6  # These are proven optima.
    assert np.mean(excess) < 0.005


@pytest.mark.usefixtures("data")
def test_known_pairs():
    assert np.mean([known_pairs(name)[0] for name in list(PCCC)[:6]]) > 0.72
