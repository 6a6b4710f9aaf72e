"""Choosing the preference."""

import csv
import json

import numpy as np
import pyarrow.parquet as pq
import pytest
import scipy.stats
from hypothesis import given
from scipy.special import logsumexp

import sparseap
from tests import reference
from tests.graphs import blobs, from_points, graphs, to_table, to_text
from tests.paths import SAMPLES
from tests.processes import on_message

LINE = from_points([[0], [1], [2], [10], [11], [12]])


def test_each_run_is_that_of_cluster():
    found = sparseap.sweep(blobs(), preferences=[-50, -3, -1e5])
    assert found.preferences.tolist() == [-3, -50, -1e5]
    for n, preference in enumerate(found.preferences):
        result = sparseap.cluster(blobs(), preference=preference)
        assert found.clusters[n] == result.clusters
        assert found.net_similarity[n] == result.net_similarity
        assert found.data_similarity[n] == result.data_similarity


def test_the_longest_plateau_has_the_planted_count():
    found = sparseap.sweep(blobs())
    assert found.clusters[0] > 20
    assert found.clusters[-1] == 1
    longest = np.bincount(found.plateau)[1:].argmax() + 1
    assert set(found.clusters[found.plateau == longest]) == {3}


def test_runs_that_do_not_converge_end_it_only_once_the_count_stands_still():
    found = sparseap.sweep(blobs(), max_iter=50)
    assert not found.converged.any()
    assert found.clusters[-1] <= 5
    assert not found.plateau.any()


@given(graphs(8))
def test_outside_the_range_the_optimum_has_the_fewest_clusters_or_the_most(similarity):
    lowest, highest = sparseap.sweep(similarity, preferences=[0], max_iter=1).preference_range
    sizes = range(1, len(similarity) + 1)
    data = np.array([reference.optimum(similarity, 0, size) for size in sizes])
    assert np.argmax(data + (highest + 1e-6) * np.array(sizes)) == len(similarity) - 1
    if np.count_nonzero(np.isinf(similarity)) == len(similarity):  # All pairs have an edge.
        assert np.argmax(data + (lowest - 1e-6) * np.array(sizes)) == np.isfinite(data).argmax()


def test_shifts_are_added_to_preferences_of_their_own():
    own = np.linspace(-5, 0, 90)
    found = sparseap.sweep(blobs(), preference=own, preferences=[-40])
    assert not found.shared
    assert found.net_similarity[0] == sparseap.cluster(blobs(), preference=own - 40).net_similarity


def test_a_sweep_resumes(tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    options = {"preferences": [-3, -50], "checkpoint": tmp_path}
    with on_message("Trying the preference -50", interrupt), pytest.raises(KeyboardInterrupt):
        sparseap.sweep(blobs(), **options)
    with on_message("Trying", lambda: None) as heard:
        found = sparseap.sweep(blobs(), **options)
    assert sum(message.startswith("Iteration 10:") for message in heard) == 1
    assert found.summary() == sparseap.sweep(blobs(), preferences=[-3, -50]).summary()


def test_the_command(command, tmp_path):
    (tmp_path / "edges.tsv").write_text(to_text(to_table(LINE)))
    line = "sweep", "edges.tsv", "--preferences=-10,-100,-1000"
    status, out, _ = command(*line, "-o", "sweep.csv")
    assert status == 0
    assert [row.split() for row in out.splitlines()[-3:]] == [
        ["-10", "2", "-24", "-4", "yes", "1"],
        ["-100", "2", "-204", "-4", "yes", "1"],
        ["-1000", "1", "-1,250", "-250", "yes"],
    ]
    with open("sweep.csv") as file:
        assert [row["clusters"] for row in csv.DictReader(file)] == ["2", "2", "1"]
    assert [run["plateau"] for run in json.loads(command(*line, "--json").out)["runs"]] == [1, 1, 0]


def test_a_sweep_is_written_as_in_format_1(tmp_path):
    sparseap.sweep(LINE, preferences=[-10, -100, -1000]).save(tmp_path / "sweep.parquet")
    new, old = pq.read_table(tmp_path / "sweep.parquet"), pq.read_table(SAMPLES / "sweep-1.parquet")
    assert new.select(old.column_names) == old
    new, old = (json.loads(table.schema.metadata[b"sparseap"]) for table in (new, old))
    assert (new["format"], new["version"]) == ("sparseap-sweep", 1)
    assert old["summary"].keys() <= new["summary"].keys()


def planted(n=60):
    centres = np.array([[0, 0], [10, 0], [0, 10], [10, 10]])
    return centres[np.arange(n) % 4] + np.random.default_rng(0).normal(size=(n, 2))


def test_cross_validation_finds_the_planted_count():
    found = sparseap.cross_validate(planted(), steps=8, folds=4)
    assert found.clusters[found.preferences == found.best].tolist() == [4]
    assert found.summary()["best"] == found.best


def test_the_score_is_the_likelihood_of_a_mixture():
    points, planted_label, expected = planted(20), np.arange(20) % 4, 0
    for n in range(20):
        rest, label = np.delete(points, n, axis=0), np.delete(planted_label, n)
        means = np.array([rest[label == k].mean(axis=0) for k in range(4)])
        spread = np.sqrt(np.mean((rest - means[label]) ** 2))
        each = scipy.stats.norm.logpdf(points[n], means, spread).sum(axis=1)
        expected += logsumexp(each, b=np.bincount(label) / 19)
    found = sparseap.cross_validate(points, preferences=[-60], folds=20)
    assert found.log_likelihood[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("function", "source", "options", "message"),
    [
        ("sweep", LINE, {"preferences": "-1,median"}, "finite numbers"),
        ("sweep", LINE, {"preferences": []}, "finite numbers"),
        ("sweep", LINE, {"steps": 1}, "`steps` must be"),
        ("sweep", LINE, {"refine": "exact"}, 'use `refine="search"`'),
        ("cross_validate", [[1, 2], [3]], {}, "not rows of numbers"),
        ("cross_validate", [1, np.nan], {}, "is nan in row 1"),
        ("cross_validate", [1, 2, 3], {}, "`folds` must be"),
        ("cross_validate", np.zeros(10_001), {}, "at most 10,000"),
        ("cross_validate", np.zeros(4), {"folds": 2, "steps": 2}, "two different points"),
    ],
)
def test_bad_input_is_named(function, source, options, message):
    with pytest.raises(sparseap.InputError, match=message):
        getattr(sparseap, function)(source, **options)
