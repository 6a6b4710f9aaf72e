"""Starting from given or random exemplars, with no messages."""

import json

import numpy as np
import pytest

import sparseap
from tests import reference
from tests.graphs import blobs, from_points, to_table, to_text

SCATTERED = from_points(np.random.default_rng(0).normal(size=(80, 3)))
IDS = [f"{n:03}" for n in range(80)]


def test_given_exemplars_are_kept_as_they_are():
    result = sparseap.cluster(SCATTERED, init=[7, 3, 50], refine="none", preference=-1000)
    assert result.exemplars.tolist() == [3, 7, 50]
    assert (result.iterations, result.converged, result.damping) == (0, True, None)
    reference.assert_valid(result, SCATTERED, -1000)


def test_a_point_that_they_cannot_serve_gets_an_exemplar():
    similarity = np.where(blobs() < -100, -np.inf, blobs())
    result = sparseap.cluster(similarity, init=[0], preference=-50)
    assert result.labels.tolist() == result.labels[np.arange(90) % 3].tolist()
    assert result.clusters == 3


@pytest.mark.parametrize("seed", range(5))
def test_medoids_from_given_exemplars_is_k_medoids(seed):
    similarity = SCATTERED + np.random.default_rng(seed).normal(0, 0.01, (80, 80))  # No ties.
    start = np.random.default_rng(seed).choice(80, 6, replace=False)
    result = sparseap.cluster(similarity, init=start)
    assert result.exemplars.tolist() == reference.k_medoids(similarity, start)


def test_with_a_preference_their_number_may_change():
    result = sparseap.cluster(blobs(), init=[0], preference=-50, refine="search", shakes=0)
    assert result.net_similarity == pytest.approx(reference.solve(blobs(), -50))


def test_restarts_keep_the_best():
    options = {"init": "random", "n_clusters": 10}
    found = [sparseap.cluster(SCATTERED, restarts=n, **options).data_similarity for n in (1, 4, 30)]
    assert found == sorted(found)
    assert found[0] < found[-1]
    swapped = sparseap.cluster(SCATTERED, refine="search", shakes=0, **options)
    assert swapped.data_similarity > found[0]


def test_the_seed_draws_the_start():
    options = {"init": "random", "n_clusters": 5, "refine": "none"}
    drawn = [tuple(sparseap.cluster(SCATTERED, seed=s, **options).exemplars) for s in (0, 1, 0)]
    assert drawn[0] == drawn[2] != drawn[1]


@pytest.mark.parametrize("name", ["first.parquet", "first.csv", "first.tsv"])
def test_an_earlier_result_is_a_start(name, command, tmp_path):
    (tmp_path / "edges.tsv").write_text(to_text(to_table(SCATTERED, IDS)))
    line = "cluster", "edges.tsv", "--preference", "-9", "--json"
    first = json.loads(command(*line, "-o", name).out)
    again = json.loads(command(*line, "--init", name, "--refine", "none").out)
    assert (again["net_similarity"], again["iterations"]) == (first["net_similarity"], 0)


@pytest.mark.parametrize(
    "content",
    [
        b"007\n012\n",
        b"\xef\xbb\xbf# chosen\r\n 012 \r\n\r\n007\r\n007",
        "Exemplar\n007\n012\n".encode("utf-16"),
        b'Chosen ones\nsize;"exemplar"\n3;"007"\n4;"012"\n',
    ],
)
def test_a_file_of_ids(content, tmp_path):
    (tmp_path / "start.txt").write_bytes(content)
    result = sparseap.cluster(to_table(SCATTERED, IDS), init=tmp_path / "start.txt", refine="none")
    assert result.ids[result.exemplars].tolist() == ["007", "012"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": "random"}, "give `n_clusters`"),
        ({"init": "randum"}, "must be messages, random, or a file that exists"),
        ({"init": []}, "names no exemplar"),
        ({"init": [[1, 2]]}, "flat list"),
        ({"init": [1, 99]}, "lists point 99, which is not in the graph"),
        ({"init": [1], "restarts": 2}, 'give `init="random"`'),
    ],
)
def test_a_bad_start_is_named(options, message):
    with pytest.raises(sparseap.InputError, match=message):
        sparseap.cluster(SCATTERED, **options)


def test_a_start_that_cannot_serve_every_point_is_completed():
    two_pairs = np.where(np.kron(np.eye(2), np.ones((2, 2))), -1, -np.inf)
    with pytest.warns(sparseap.SparseapWarning, match="cannot serve every point"):
        assert sparseap.cluster(two_pairs, init=[0]).clusters == 2
