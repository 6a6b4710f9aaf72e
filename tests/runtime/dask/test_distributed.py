"""Real worker processes must give the answer that threads give."""

import contextlib
import json
import shutil
import warnings

import dask
import numpy as np
import pyarrow.parquet as pq
import pytest

import sparseap
from benchmarks.graphs import without_locality
from tests.graphs import blobs, edges_of, random_graph, stored_edges, to_table, to_text
from tests.paths import SAMPLES
from tests.processes import (
    QUIET,
    assert_same,
    local_cluster,
    on_message,
    patched_workers,
    started,
    wait_until_idle,
)

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")


@pytest.mark.parametrize(
    ("kind", "blocks"), [("points", 1), ("ties", 2), ("uneven", 3), ("hub", 2)]
)
def test_workers_agree_with_threads(kind, blocks, client, tmp_path):
    similarity, options = random_graph(kind, 200, 1), {"damping": 0.6, "max_iter": 30, "seed": 4}
    result = sparseap.cluster(similarity, client=client, blocks=blocks, workdir=tmp_path, **options)
    assert_same(result, sparseap.cluster(similarity, **options))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("refine", "clusters"), [("search", None), ("exact", 6)])
def test_workers_search_and_prove_as_threads_do(refine, clusters, client):
    options = {"refine": refine, "n_clusters": clusters, "shakes": 0, "bound": True, "max_iter": 2}
    result = sparseap.cluster(blobs(24), client=client, blocks=2, **options)
    expected = sparseap.cluster(blobs(24), **options)
    assert_same(result, expected)
    assert result.upper_bound == expected.upper_bound


def test_workers_sweep_as_threads_do(client):
    options = {"steps": 2, "max_iter": 10}
    found = sparseap.sweep(blobs(24), client=client, blocks=2, **options)
    assert found.summary() == sparseap.sweep(blobs(24), **options).summary()


def test_the_command_takes_an_address_or_a_file(client, command, tmp_path):
    (tmp_path / "edges.tsv").write_text(to_text(to_table(blobs())))
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    for scheduler in client.scheduler.address, "scheduler.json":
        assert (
            command("cluster", "edges.tsv", "--scheduler", scheduler, "-o", "out.parquet").status
            == 0
        )
        assert (
            pq.read_table("out.parquet")["cluster"].to_pylist()
            == sparseap.cluster(blobs()).labels.tolist()
        )


def test_workers_import(client, small_pieces, tmp_path):
    table = to_table(random_graph("uneven", 50, 0), [f"p{n}" for n in range(50)])
    sparseap.import_graph(table, tmp_path / "store", client=client)
    assert stored_edges(tmp_path / "store") == edges_of(table)


def test_an_error_on_a_worker_arrives_as_itself_and_nothing_stays(client, tmp_path):
    (tmp_path / "edges.txt").write_text("a b -1\nb a nan\n")
    with pytest.raises(sparseap.InputError, match="line 2"):
        sparseap.cluster(tmp_path / "edges.txt", client=client)
    assert sparseap.cluster(blobs(), client=client).clusters == 3
    wait_until_idle(client)


@pytest.mark.parametrize("blocks", [2, 24])
def test_the_scheduler_gets_few_tasks_whatever_the_blocks(blocks, client, store):
    def count_tasks():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    counts = []
    options = {"max_iter": 130, "convergence_iter": 1000, "checkpoint_every": 50}
    with (
        on_message("Iteration 20:", lambda: counts.append(count_tasks())),
        on_message("Iteration 120:", lambda: counts.append(count_tasks())),
    ):
        sparseap.cluster(store, client=client, blocks=blocks, **options)
    assert 0 < (counts[1] - counts[0]) / 2 / 100 <= 0.25


def test_many_preferences_do_not_travel_in_a_task(client, store, monkeypatch):
    """Dask would warn of a large graph."""
    monkeypatch.setattr("sparseap.runtime.dask.cluster._INLINE_BYTES", 10_000)
    options = {"preference": np.random.default_rng(0).uniform(-9, -1, 2000), "max_iter": 20}
    with (
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "15kB"}),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        result = sparseap.cluster(store, client=client, **options)
    assert not [each for each in caught if "large graph" in str(each.message)]
    assert_same(result, sparseap.cluster(store, **options))


def test_workers_may_be_threads_of_this_process(store):
    with local_cluster(2, processes=False, memory_limit=0) as client:
        result = sparseap.cluster(store, client=client, blocks=3, max_iter=20)
    assert_same(result, sparseap.cluster(store, max_iter=20))


def test_a_released_checkpoint_resumes_on_workers(client, tmp_path):
    folder = shutil.copytree(SAMPLES / "checkpoint-1", tmp_path / "old")
    result = sparseap.cluster(SAMPLES / "store-1", client=client, blocks=2, checkpoint=folder)
    assert result.resumed_from == 15
    assert_same(result, sparseap.cluster(SAMPLES / "store-1"))


@pytest.mark.parametrize("options", [{"preference": -1.5}, {"n_clusters": 900}])
def test_workers_polish_as_threads_do_and_gather_no_marks(client, options, monkeypatch, tmp_path):
    sparseap.import_graph(without_locality(10_000, degree=10), tmp_path / "store")
    expected = sparseap.cluster(tmp_path / "store", **options)
    with patched_workers(client, dict, {"sparseap.runtime.blocks.Blocks.gather_all": None}):
        result = sparseap.cluster(tmp_path / "store", client=client, blocks=5, **options)
    assert_same(result, expected)
    monkeypatch.setattr("sparseap.engine.driver._POLISHING_ROUNDS", 0)
    assert sparseap.cluster(tmp_path / "store", **options).net_similarity < result.net_similarity


def test_workers_with_several_threads_each_exchange_the_same_messages(tmp_path):
    """Their threads are unequal in number, and so are their blocks."""
    sparseap.import_graph(without_locality(3000), store := tmp_path / "store")
    options = {"preference": -4, "max_iter": 60, "convergence_iter": 60, "blocks": 11}
    with local_cluster(1) as client, contextlib.ExitStack() as stack:
        for threads in 2, 3:
            line = "worker", client.scheduler.address, f"--nthreads={threads}", "--no-nanny", *QUIET
            stack.enter_context(started("dask", *line))
        client.wait_for_workers(3, timeout=120)
        with warnings.catch_warnings(action="ignore", category=sparseap.ConvergenceWarning):
            result = sparseap.cluster(store, client=client, **options)
            assert_same(result, sparseap.cluster(store, **options))
