"""Workers join or are unfit, disks fill, and schedulers vanish. All are real processes."""

import asyncio
import contextlib
import functools
import os
import signal
import subprocess

import dask
import numpy as np
import pytest
from distributed import Client

import sparseap
from tests.graphs import blobs
from tests.processes import (
    QUIET,
    ahead_of,
    assert_same,
    fill,
    free_port,
    latest_checkpoint,
    local_cluster,
    on_message,
    sabotage,
    started,
    wait_for,
    wait_until_idle,
)

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")

OPTIONS = {"damping": 0.7, "max_iter": 30, "blocks": 2}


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
        assert done["fit"] > 2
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
    with pytest.raises(sparseap.InputError, match="cannot write to memory://private"):
        sparseap.cluster(store, client=client, checkpoint="memory://private")
    result = sparseap.cluster(blobs(), client=client, workdir="memory://private")
    assert_same(result, sparseap.cluster(blobs()))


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


def test_a_full_disk_keeps_the_last_checkpoint(client, store, small_disk):
    disk = small_disk(megabytes=2)
    options = OPTIONS | {"checkpoint": disk, "checkpoint_every": 10}
    with (
        on_message("Iteration 20:", lambda: fill(disk)),
        pytest.warns(sparseap.SparseapWarning) as caught,
    ):
        result = sparseap.cluster(store, client=client, **options)
    assert "No space left" in str(caught[0].message)
    (disk / "filler").unlink()
    again = sparseap.cluster(store, **options)
    assert again.resumed_from == 10
    assert_same(result, sparseap.cluster(store, **OPTIONS))
    assert_same(again, result)


def test_workers_that_are_too_small_refuse_at_the_start(store):
    with local_cluster(1, memory_limit="400MiB") as client:
        with pytest.raises(sparseap.InputError, match=r"needs \d+ MB.* in the worker"):
            sparseap.cluster(store, client=client)
        wait_until_idle(client)


def test_one_death_ends_no_run_even_if_dask_allows_none(tmp_path):
    points, options = blobs(), {"blocks": 2, "preference": -50}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster() as client,
        sabotage(client, "engine.messages.run_phases", 30, signal.SIGKILL, tmp_path / "victim"),
    ):
        result = sparseap.cluster(points, client=client, **options)
    assert_same(result, sparseap.cluster(points, **options))


def test_a_worker_may_be_lost_with_what_many_tasks_share(tmp_path):
    points = np.random.default_rng(0).random((300, 2))
    die = functools.partial(_die_once, tmp_path)
    with local_cluster(1) as client, ahead_of(client, "ingest.stores.write_chunk", die):
        result = sparseap.cluster_points(points, client=client, n_clusters=3)
    assert (tmp_path / "died").exists()
    assert_same(result, sparseap.cluster_points(points, n_clusters=3))


def _die_once(folder, *_):
    with contextlib.suppress(FileExistsError):
        (folder / "died").touch(exist_ok=False)
        os.kill(os.getpid(), signal.SIGKILL)


def test_a_scheduler_that_runs_no_functions_serves_all_but_jobs(tmp_path):
    blocked = {"distributed.scheduler.blocked-handlers": ["run_function"]}
    with dask.config.set(blocked), local_cluster(1) as client:
        assert_same(sparseap.cluster(blobs(), client=client), sparseap.cluster(blobs()))
        with pytest.raises(sparseap.InputError, match="blocks the handler run_function"):
            sparseap.submit(blobs(), tmp_path / "out.parquet", client=client)


def test_an_asynchronous_client_is_refused_and_its_address_serves(client):
    async def run():
        address = client.scheduler.address
        async with Client(address, asynchronous=True, set_as_default=False) as waiting:
            with pytest.raises(sparseap.InputError, match="asynchronous Dask client"):
                sparseap.cluster(blobs(), client=waiting)
            return await asyncio.to_thread(sparseap.cluster, blobs(), client=address)

    assert_same(asyncio.run(run()), sparseap.cluster(blobs()))
