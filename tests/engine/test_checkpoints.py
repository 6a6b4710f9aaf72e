"""A run that was stopped, however rudely, resumes to the labels of one that was not."""

import contextlib
import json
import resource
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparseap
from sparseap.engine.checkpoints import Pace
from sparseap.ingest import importer
from tests.graphs import blobs, from_points, graphs, random_graph, to_table
from tests.paths import SAMPLES
from tests.processes import assert_same, assert_saved, interrupt, on_message, started, wait_for

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")


def saved(folder):
    return sorted(file.parent for file in folder.glob("*/manifest.json"))


def resume(similarity, stop, before, after, **options):
    with tempfile.TemporaryDirectory() as folder:
        shorter = options | {"max_iter": stop}
        first = sparseap.cluster(similarity, checkpoint=folder, blocks=before, **shorter)
        result = sparseap.cluster(similarity, checkpoint=folder, blocks=after, **options)
        # The messages themselves must be the same to the bit, not only the labels.
        resumed = json.loads((saved(Path(folder))[-1] / "manifest.json").read_text())
    with tempfile.TemporaryDirectory() as folder:
        expected = sparseap.cluster(similarity, checkpoint=folder, blocks=after, **options)
        undisturbed = json.loads((saved(Path(folder))[-1] / "manifest.json").read_text())
    assert_same(result, expected)
    assert result.resumed_from == first.iterations
    assert "resumed_from" not in expected.summary()
    assert result.iterations == first.iterations or resumed == undisturbed
    return result


@pytest.mark.filterwarnings("ignore:.*(its own cluster|by themselves)")
@given(graphs(), st.integers(1, 39), st.integers(1, 4), st.integers(1, 4), st.integers(0, 99))
def test_resuming_with_other_blocks_changes_nothing(similarity, stop, before, after, seed):
    preference = np.random.default_rng(seed).normal(-6, 4, len(similarity))
    resume(similarity, stop, before, after, preference=preference, damping=0.7, max_iter=40)


@pytest.mark.filterwarnings("ignore:the exemplars oscillate")
def test_resuming_keeps_a_raised_damping_and_long_rows():
    swinging = from_points(np.random.default_rng(0).normal(size=(800, 2)))
    assert resume(swinging, 205, 3, 1, preference=-1e5, max_iter=230).damping == 0.95


def test_a_finished_run_only_finishes_again(tmp_path):
    first = sparseap.cluster(blobs(), checkpoint=tmp_path, checkpoint_every=7)
    with on_message("Finishing", lambda: None) as heard:
        again = sparseap.cluster(blobs(), checkpoint=tmp_path, max_iter=5000)
    assert not any(message.startswith("Iteration") for message in heard)
    assert_same(first, sparseap.cluster(blobs()))
    assert_same(again, first)
    assert len(saved(tmp_path)) == 2


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"damping": 0.8}, "another `damping` .the default, not 0.8"),
        ({"seed": 1}, "another `seed`"),
        ({"tol": 0.1}, "another `tol`"),
        ({"convergence_iter": 50}, "another `convergence_iter`"),
        ({"preference": -51}, "another `preference`"),
        ({"graph": blobs(seed=1)}, "another graph"),
        ({"graph": np.where(blobs() == blobs()[3, 4], -1, blobs())}, "another graph"),
        ({"max_iter": 10}, "at iteration 20, beyond `max_iter`"),
    ],
)
def test_another_run_is_refused_by_name(change, name, tmp_path):
    options = {"graph": blobs(), "preference": -50, "max_iter": 20, "checkpoint": tmp_path}
    sparseap.cluster(**options)
    before = saved(tmp_path)
    with pytest.raises(sparseap.InputError, match=name):
        sparseap.cluster(**options | change)
    assert saved(tmp_path) == before


@pytest.mark.parametrize("pattern", ["manifest.json", "points-*", "entries-*"])
@pytest.mark.parametrize(("damaged", "left"), [(1, 20), (2, None)])
def test_a_truncated_checkpoint_is_passed_over(pattern, damaged, left, tmp_path):
    sparseap.cluster(blobs(), checkpoint=tmp_path, checkpoint_every=10, max_iter=30, blocks=2)
    for folder in saved(tmp_path)[-damaged:]:
        file = max(folder.glob(pattern))
        file.write_bytes(file.read_bytes()[:-9])
    with pytest.warns(sparseap.SparseapWarning, match="is damaged"):
        result = sparseap.cluster(blobs(), checkpoint=tmp_path, blocks=3)
    assert result.resumed_from == left
    assert_same(result, sparseap.cluster(blobs()))


def test_format_1_resumes_and_a_newer_one_is_refused(tmp_path):
    folder = shutil.copytree(SAMPLES / "checkpoint-1", tmp_path / "old")
    result = sparseap.cluster(SAMPLES / "store-1", checkpoint=folder)
    assert result.resumed_from == 15
    assert_same(result, sparseap.cluster(SAMPLES / "store-1"))

    manifest = saved(folder)[-1] / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"version": 1', '"version": 99'))
    with pytest.raises(sparseap.InputError, match=r"format version 99.*upgrade"):
        sparseap.cluster(SAMPLES / "store-1", checkpoint=folder)


def test_only_a_checkpoint_of_format_1_has_an_import_order_points_in_memory(monkeypatch, tmp_path):
    orders = []

    original = importer.arrange

    def noting(*arguments):
        orders.append(arguments[-1])
        return original(*arguments)

    monkeypatch.setattr(importer, "arrange", noting)
    shutil.copytree(SAMPLES / "checkpoint-1", tmp_path / "old")
    for folder in "old", "new", "new":
        with contextlib.suppress(sparseap.InputError):  # The sample is of another graph.
            sparseap.cluster(to_table(blobs()), checkpoint=tmp_path / folder)
    assert orders == ["first", "sorted", "sorted"]


def test_only_checkpoints_are_ever_removed(tmp_path):
    (tmp_path / "iteration-notes").mkdir()
    sparseap.cluster(blobs(), checkpoint=tmp_path, checkpoint_every=10)
    assert len(list(tmp_path.iterdir())) == 3
    assert (tmp_path / "iteration-notes").exists()


def count_checkpoints(cost, losses):
    """In 1,000 steps of a second each."""
    pace = Pace(cost)
    for _ in range(1000):
        pace.working += 1
        pace.unsaved += 1
        if pace.is_due(losses):
            pace.saving += cost
            pace.unsaved = 0
    return pace.saving / cost


def test_the_pace_follows_the_cost_and_quickens_where_workers_are_lost():
    assert 0.05 < 5 * count_checkpoints(5, losses=0) / 1000 < 0.1
    assert count_checkpoints(5, losses=50) > 3 * count_checkpoints(5, losses=0)


@pytest.mark.parametrize(
    ("stop", "done", "options"),
    [
        ("Searching: shake 4 ", "Searching: shake 3 ", {"refine": "search", "shakes": 8}),
        ("Searching: shake 4 ", "Searching: shake 3 ", {"refine": "search", "n_clusters": 20}),
        ("Proving a bound: step 30", "Proving a bound: step 20", {"bound": True}),
    ],
)
def test_a_search_and_a_bound_resume(stop, done, options, tmp_path):
    similarity = random_graph("asymmetric", 150, 4)
    options = options | {"max_iter": 20, "shakes": 8 if "refine" in options else None}
    with on_message(stop, interrupt), pytest.raises(KeyboardInterrupt, match="resume from"):
        sparseap.cluster(similarity, checkpoint=tmp_path, blocks=2, **options)
    with on_message("Going on from", lambda: None) as heard:
        result = sparseap.cluster(similarity, checkpoint=tmp_path, blocks=3, **options)
    [*_, going_on] = (at for at, line in enumerate(heard) if line.startswith("Going on from"))
    assert not any(line.startswith(done) for line in heard[: going_on + 2])
    expected = sparseap.cluster(similarity, **options)
    assert_same(result, expected)
    assert result.upper_bound == expected.upper_bound


def test_a_failed_write_costs_nothing_but_that_checkpoint(tmp_path):
    """A limit on file size fails a write as a full disk does, and needs no privileges."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    similarity, options = random_graph("points", 300, 1), {"max_iter": 50, "blocks": 2}
    options["preference"] = "median"
    try:
        with (
            on_message(
                "Iteration 30", lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (999, -1))
            ),
            pytest.warns(sparseap.SparseapWarning) as caught,
        ):
            result = sparseap.cluster(
                similarity, checkpoint=tmp_path, checkpoint_every=10, **options
            )
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert "cannot write a checkpoint" in str(caught[0].message)
    assert len(list(tmp_path.iterdir())) == 1
    again = sparseap.cluster(similarity, checkpoint=tmp_path, **options)
    assert again.resumed_from == 20
    assert_same(result, sparseap.cluster(similarity, **options))
    assert_same(again, result)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_waits_for_a_checkpoint(number, tmp_path):
    usual = signal.signal(number, signal.default_int_handler)
    try:
        with (
            on_message("Iteration 30", lambda: signal.raise_signal(number)),
            pytest.raises(KeyboardInterrupt, match="resume from iteration 30"),
        ):
            sparseap.cluster(blobs(), checkpoint=tmp_path, checkpoint_every=1000)
        assert signal.getsignal(number) is signal.default_int_handler
    finally:
        signal.signal(number, usual)
    result = sparseap.cluster(blobs(), checkpoint=tmp_path)
    assert result.resumed_from == 30
    assert_same(result, sparseap.cluster(blobs()))


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_command_resumes(number, command, store, tmp_path):
    options = {"max_iter": 1500, "convergence_iter": 2000}
    line = ["cluster", store, "-o", "out.parquet", "--checkpoint", "saved", "--json"]
    line += ["--max-iter", 1500, "--convergence-iter", 2000]
    with started("sparseap", *line, "--checkpoint-every", 1, stderr=subprocess.PIPE) as process:
        wait_for(lambda: list(tmp_path.glob("saved/iteration-0000000[1-9]*/manifest.json")))
        process.send_signal(number)
        assert process.wait() != 0
        last_words = process.stderr.read().strip()
    if number == signal.SIGTERM:
        assert last_words.startswith("error: interrupted; run it again to resume from iteration")
    assert not (tmp_path / "out.parquet").exists()
    assert 10 <= json.loads(command(*line).out)["resumed_from"] < 1500
    assert_saved("out.parquet", sparseap.cluster(store, **options))
