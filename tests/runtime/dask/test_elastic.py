"""Clusters that pause, retire and restart their workers."""

import pytest

import sparseap
from tests.processes import assert_same, local_cluster, on_message, wait_for

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")

OPTIONS = {"max_iter": 40, "convergence_iter": 1000, "blocks": 2}


def pause(client, worker, share=1e-6):
    """Dask pauses a worker that takes more than a `share` of its memory."""

    def set_share(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = share

    client.run(set_share, workers=[worker])
    wanted = "paused" if share < 0.5 else "running"
    wait_for(lambda: client.run_on_scheduler(_status, worker=worker) == wanted)


def _status(dask_scheduler, worker):
    return dask_scheduler.workers[worker].status.name


@pytest.mark.parametrize("when", ["Loading", "Iteration 20:"])
def test_a_paused_worker_is_left_out(when, client, store, monkeypatch):
    monkeypatch.setattr("sparseap.runtime.dask.workers.SILENCE_SECONDS", 3)
    monkeypatch.setattr("sparseap.runtime.dask.cluster._REPLACEMENT_SECONDS", 0)
    worker = min(client.nthreads())
    try:
        with (
            on_message(when, lambda: pause(client, worker)),
            pytest.warns(sparseap.SparseapWarning) as caught,
        ):
            result = sparseap.cluster(store, client=client, **OPTIONS)
    finally:
        pause(client, worker, share=0.8)
    assert f"{worker} is paused for lack of memory" in str(caught[0].message)
    assert_same(result, sparseap.cluster(store, **OPTIONS))


def test_an_adaptive_cluster_keeps_the_workers_that_hold_blocks(store):
    """It is asked what to retire while the driver is between two batches."""
    with local_cluster(0) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=10)
        idle = []

        def ask():
            idle.extend(client.sync(client.scheduler.workers_to_close, target=0))

        with on_message("Iteration 20:", ask) as heard:
            result = sparseap.cluster(store, client=client, **OPTIONS)
        wait_for(lambda: not client.nthreads())
    assert not idle
    assert not any(message.startswith("Recovering") for message in heard)
    assert_same(result, sparseap.cluster(store, **OPTIONS))


@pytest.mark.slow
@pytest.mark.timeout(900)  # On a busy machine, a worker spends most of its life on starting.
def test_workers_with_a_short_lifetime_make_steady_progress(store):
    lifetime = {"lifetime": "25s", "lifetime_stagger": "4s", "lifetime_restart": True}
    options = OPTIONS | {"max_iter": 12_000, "convergence_iter": 10**6}
    with local_cluster(2, **lifetime) as client, on_message("Recovering", lambda: None):
        result = sparseap.cluster(store, client=client, **options)
    assert_same(result, sparseap.cluster(store, **options))
