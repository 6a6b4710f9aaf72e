"""In every stage, a worker that is killed or freezes costs only time. All are real processes."""

import collections
import os
import signal

import numpy as np
import pyarrow.parquet as pq
import pytest
import scipy.sparse

import sparseap
from tests.graphs import blobs, random_graph, to_table
from tests.processes import (
    ahead_of,
    assert_same,
    assert_saved,
    local_cluster,
    on_message,
    sabotage,
    wait_until_idle,
)

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")

OPTIONS = {"damping": 0.7, "max_iter": 30, "blocks": 2}
ITERATION = "engine.messages.run_phases"
"""A block has 21 calls of it in a batch of ten iterations."""


@pytest.fixture(scope="module")
def client():
    """Not the one that other modules share, as these tests kill its workers."""
    with local_cluster() as client:
        yield client


@pytest.fixture(params=[signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def losing(request, client, tmp_path):
    """Loses the first worker that makes a given call of a function."""
    return lambda target, call=1: sabotage(client, target, call, request.param, tmp_path / "victim")


@pytest.mark.parametrize("step", ["_rank", "_send_edges"])
def test_in_an_import(step, losing, client, small_pieces, tmp_path):
    edges = tmp_path / "edges.parquet"
    pq.write_table(to_table(random_graph("ties", 100, 2)), edges, row_group_size=500)
    with losing(f"ingest.importer.{step}"):
        result = sparseap.cluster(edges, client=client, workdir=tmp_path / "work", **OPTIONS)
    assert_same(result, sparseap.cluster(edges, **OPTIONS))


@pytest.mark.parametrize(
    ("target", "call", "options"),
    [
        pytest.param("runtime.blocks._load", 1, {}, id="loading"),
        pytest.param(ITERATION, 30, {}, id="iterating"),
        pytest.param("engine.messages._save", 2, {}, id="checkpoint"),
        pytest.param("engine.refine.finishing._gains", 1, {}, id="finishing"),
        pytest.param(
            "engine.refine.search._perturbed",
            2,
            {"refine": "search", "shakes": 2, "n_clusters": 12, "max_iter": 10},
            id="search",
        ),
        pytest.param("engine.refine.bound._reprice", 15, {"bound": True}, id="bound"),
        pytest.param("engine.labels._margins", 1, {}, id="labels"),
    ],
)
def test_in_a_run(target, call, options, losing, client, tmp_path):
    similarity = random_graph("asymmetric", 80, 4)
    options = OPTIONS | options
    work = tmp_path / "work"
    with losing(target, call):
        result = sparseap.cluster(
            similarity, client=client, workdir=work, checkpoint_every=10, **options
        )
    expected = sparseap.cluster(similarity, **options)
    assert_same(result, expected)
    assert result.upper_bound == expected.upper_bound
    assert result.resumed_from is None
    assert not list(work.iterdir())


@pytest.mark.parametrize("target", ["_rows", "_add_savings", "_margins"])
def test_on_points(target, client, tmp_path):
    points = np.random.default_rng(0).normal(size=(80, 2))
    options = OPTIONS | {"neighbors": 3, "preference": -9, "bound": True}
    with sabotage(
        client, f"engine.all_pairs.points.{target}", 1, signal.SIGKILL, tmp_path / "victim"
    ):
        result = sparseap.cluster_points(points, client=client, workdir=tmp_path / "w", **options)
    expected = sparseap.cluster_points(points, **options)
    assert_same(result, expected)
    assert result.upper_bound == expected.upper_bound


def test_in_writing_the_output(losing, client, command, store):
    line = "--scheduler", client.scheduler.address, "--blocks", 2, "--max-iter", 20
    with losing("engine.tabulation._save"):
        assert command("cluster", store, "-o", "out.parquet", *line).status == 0
    assert_saved("out.parquet", sparseap.cluster(store, max_iter=20))


def test_in_a_sweep(losing, client):
    options = {"steps": 3, "max_iter": 10}
    with losing(ITERATION, 30):
        found = sparseap.sweep(blobs(24), client=client, blocks=2, **options)
    assert found.summary() == sparseap.sweep(blobs(24), **options).summary()


def test_in_a_tree(losing, client):
    result = sparseap.cluster(blobs(), preference=-3)
    with losing("methods.tree._block_affinities"):
        found = sparseap.tree(result, blobs(), client=client)
    np.testing.assert_array_equal(found.linkage, sparseap.tree(result, blobs()).linkage)


def test_in_transitive_propagation(losing, client):
    ratios = np.random.default_rng(0).normal(size=(6, 8, 8))
    pairs = scipy.sparse.block_diag([each + each.T for each in ratios])
    with losing("methods.components._solve_block"):
        found = sparseap.transitive(pairs, client=client)
    np.testing.assert_array_equal(found.labels, sparseap.transitive(pairs).labels)


def test_only_the_lost_blocks_are_loaded_again(client, tmp_path):
    """The exon graph keeps its rows loaded throughout."""
    sparseap.generate("exons", tmp_path / "exons", points=2000)
    log = tmp_path / "loads"
    victim = tmp_path / "victim"

    def note(_, arguments):
        with log.open("a") as file:
            print(os.getpid(), arguments[3], file=file)

    with (
        ahead_of(client, "runtime.blocks._load", note),
        sabotage(client, ITERATION, 50, signal.SIGKILL, victim),
        on_message("Going on from iteration 10", lambda: None),
    ):
        options = OPTIONS | {"blocks": 4, "checkpoint_every": 10}
        sparseap.cluster(tmp_path / "exons", client=client, **options)
    loads = [tuple(line.split()) for line in log.read_text().splitlines()]
    lost = {block for process, block in loads if process == victim.read_text()}
    assert len(lost) == 2
    times = collections.Counter(block for _, block in loads)
    assert {block for block, count in times.items() if count > 1} == lost


@pytest.mark.parametrize("target", [ITERATION, "ingest.importer._send_edges"])
def test_workers_that_keep_failing_end_the_run(target, client, store, monkeypatch):
    def fail(*_):
        from sparseap.errors import WorkerLostError

        raise WorkerLostError("the network is down")

    monkeypatch.setattr("sparseap.runtime.dask.workers._MOST_LOSSES", 2)
    with (
        ahead_of(client, target, fail),
        pytest.raises(sparseap.SparseapError, match=r"workers keep failing.*network is down"),
    ):
        sparseap.cluster(store / "edges", client=client, blocks=2)
    wait_until_idle(client)
