"""Workers die, join and misbehave, and schedulers vanish. All are real processes."""

import contextlib
import subprocess

import pyarrow.parquet as pq
import pytest

import sparseap
from tests.graphs import blobs, random_graph, to_table
from tests.processes import (
    QUIET,
    Assassin,
    assert_same,
    free_port,
    latest_checkpoint,
    local_cluster,
    on_message,
    replace_dead_worker,
    started,
    wait_for,
)

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")

OPTIONS = {"damping": 0.7, "max_iter": 30, "blocks": 2}


@pytest.mark.parametrize(
    ("phase", "task", "count"),
    [
        ("import", "sample", 2),
        ("import", "assemble", 1),
        ("load", "read", 1),
        ("iteration", "rows", 15),
        ("checkpoint", "save", 2),
        ("finishing", "survey", 1),
    ],
)
def test_a_killed_worker_costs_only_time(phase, task, count, client, small_pieces, tmp_path):
    edges, work = tmp_path / "edges.parquet", tmp_path / "work"
    pq.write_table(to_table(random_graph("ties", 100, 2)), edges, row_group_size=500)
    client.register_plugin(Assassin(task, count, tmp_path / "killed"))
    try:
        result = sparseap.cluster(
            edges, client=client, workdir=work, checkpoint_every=10, **OPTIONS
        )
    finally:
        replace_dead_worker(client)
        client.unregister_worker_plugin(Assassin.name)
    assert (tmp_path / "killed").exists()
    assert_same(result, sparseap.cluster(edges, **OPTIONS))
    assert result.resumed_from is None
    assert not list(work.iterdir())


def test_a_worker_killed_in_the_search_for_k_clusters(client, tmp_path):
    options = OPTIONS | {"n_clusters": 5, "refine": "search", "shakes": 0, "max_iter": 10}
    client.register_plugin(Assassin("reliefs", 1, tmp_path / "killed"))
    try:
        result = sparseap.cluster(blobs(24), client=client, **options)
    finally:
        replace_dead_worker(client)
        client.unregister_worker_plugin(Assassin.name)
    assert (tmp_path / "killed").exists()
    assert_same(result, sparseap.cluster(blobs(24), **options))


def test_blocks_stay_and_the_scheduler_forgets(client, store):
    def look(dask_scheduler):
        tasks = dask_scheduler.tasks.values()
        lanes = {t.key: [w.address for w in t.who_has] for t in tasks if "lay_out" in t.key[0]}
        return len(tasks), lanes

    seen = []
    with on_message("Iteration", lambda: seen.append(client.run_on_scheduler(look))):
        sparseap.cluster(store, client=client, blocks=2, max_iter=90, checkpoint_every=20)
    counts, places = zip(*seen, strict=True)
    assert max(counts[-4:]) < 1.5 * max(counts[:4])
    assert all(each == places[0] for each in places)
    assert len({worker for [worker] in places[0].values()}) == len(places[0]) == 2


def test_a_worker_that_joins_gets_blocks_and_an_unfit_one_does_not(store, tmp_path):
    (tmp_path / "sparseap.py").write_text("raise ImportError")
    with local_cluster(1) as client, contextlib.ExitStack() as stack:

        def join():
            worker = (
                "dask",
                "worker",
                client.scheduler.address,
                "--no-nanny",
                "--nthreads=1",
                *QUIET,
            )
            stack.enter_context(started(*worker, "--name=fit"))
            stack.enter_context(started(*worker, "--name=unfit", env={"PYTHONPATH": tmp_path}))
            client.wait_for_workers(3)

        with (
            on_message("Iteration 10:", join),
            pytest.warns(sparseap.SparseapWarning) as caught,
        ):
            result = sparseap.cluster(store, client=client, **OPTIONS)
        done = dict(
            client.run(
                lambda dask_worker: (dask_worker.name, dask_worker.state.executed_count)
            ).values()
        )
        assert done["fit"] > 20
        assert done["unfit"] == 0
        assert "cannot import sparseap" in str(caught[0].message)
        with pytest.raises(sparseap.InputError, match=r"the worker .* cannot import sparseap"):
            sparseap.cluster(store, client=client)
    assert_same(result, sparseap.cluster(store, **OPTIONS))


def test_another_version_on_a_worker_is_reported(client, store):
    worker = min(client.nthreads())
    client.run(exec, "import sparseap; sparseap.__version__ = '0.0.1'", {}, workers=[worker])
    try:
        with pytest.raises(sparseap.InputError, match=f"{worker} has sparseap 0.0.1"):
            sparseap.cluster(store, client=client)
    finally:
        client.run(exec, f"import sparseap; sparseap.__version__ = {sparseap.__version__!r}", {})


def test_storage_that_workers_do_not_share_is_reported(client, store):
    """Each process has a memory:// of its own, as each machine has its own disk."""
    sparseap.import_graph(blobs(), "memory://private/store")
    with pytest.raises(
        sparseap.InputError, match=r"the worker .* cannot see memory://private/store"
    ):
        sparseap.cluster("memory://private/store", client=client)
    for option in "workdir", "checkpoint":
        with pytest.raises(sparseap.InputError, match="cannot write to memory://private"):
            sparseap.cluster(store, client=client, **{option: "memory://private"})


def test_a_run_resumes_after_its_scheduler_is_lost(client, store, tmp_path):
    address = f"tcp://127.0.0.1:{free_port()}"
    line = "cluster", store, "--scheduler", address, "--checkpoint", tmp_path, "--quiet"
    line += "--checkpoint-every", 10, "--convergence-iter", 10**6, "--max-iter", 10**6
    with (
        started("dask", "scheduler", "--host", address, *QUIET) as scheduler,
        started("dask", "worker", address, "--no-nanny", "--nthreads=1", *QUIET),
        started("sparseap", *line, stderr=subprocess.PIPE) as run,
    ):
        wait_for(lambda: list(tmp_path.glob("*/manifest.json")))
        scheduler.kill()
        assert run.wait() == 1
        [complaint] = run.stderr.read().splitlines()
    assert complaint.startswith("error: the Dask scheduler was lost")

    last = latest_checkpoint(tmp_path)
    options = {"convergence_iter": 10**6, "max_iter": last + 10}
    result = sparseap.cluster(store, client=client, checkpoint=tmp_path, blocks=3, **options)
    assert result.resumed_from == last
    assert_same(result, sparseap.cluster(store, **options))


def test_a_full_disk_keeps_the_last_checkpoint(client, store, tmp_path):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", tmp_path]).returncode:
        pytest.skip("mounting a small disk needs root")

    def fill():
        with contextlib.suppress(OSError):
            (tmp_path / "filler").write_bytes(bytes(2 << 20))

    try:
        options = OPTIONS | {"checkpoint": tmp_path, "checkpoint_every": 10}
        with on_message("Iteration 20:", fill), pytest.warns(sparseap.SparseapWarning) as caught:
            result = sparseap.cluster(store, client=client, **options)
        assert "No space left" in str(caught[0].message)
        (tmp_path / "filler").unlink()
        again = sparseap.cluster(store, **options)
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)
    assert again.resumed_from == 10
    assert_same(result, sparseap.cluster(store, **OPTIONS))
    assert_same(again, result)


def test_workers_that_are_too_small_refuse_at_the_start(store):
    with local_cluster(1, memory_limit="400MiB") as client:
        with pytest.raises(sparseap.InputError, match=r"needs \d+ MB.* in the worker"):
            sparseap.cluster(store, client=client)
        wait_for(
            lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
        )
