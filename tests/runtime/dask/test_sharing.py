"""A run shares its cluster with others, and leaves nothing behind however it ends."""

import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest

import sparseap
from tests.processes import (
    ahead_of,
    assert_same,
    interrupt,
    on_message,
    started,
    wait_for,
    wait_until_idle,
)

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")

ENDLESS = {"max_iter": 10**6, "convergence_iter": 10**6, "blocks": 2}
ITERATION = "engine.messages.run_phases"

_watched = []


def _watch(call, arguments):
    if call == 1:
        lanes, costs, rows, *_ = arguments
        _watched[:] = map(weakref.ref, (lanes.similarity, costs.rank, rows.availability))


def _count_watched():
    """How many arrays of the run this worker has seen, and how many are still in its memory."""
    return len(_watched), sum(array() is not None for array in _watched)


@pytest.fixture
def freed(client):
    """Has the test wait, at its end, until the edges and messages of its run are gone."""
    client.run(lambda: _watched.clear())
    with ahead_of(client, ITERATION, _watch):
        yield
        wait_until_idle(client)
        wait_for(lambda: set(client.run(_count_watched).values()) == {(3, 0)}, 30)


def test_two_runs_at_once_both_finish(client, store):
    """Each worker has one thread, and each run needs both workers at the same time."""
    runs = [{"seed": seed, "max_iter": 60, "blocks": 2} for seed in (1, 2)]
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda run: sparseap.cluster(store, client=client, **run), runs))
    for result, run in zip(results, runs, strict=True):
        assert_same(result, sparseap.cluster(store, **run))


def test_other_tasks_run_meanwhile(client, store):
    answers = []
    with on_message("Iteration 10:", lambda: answers.append(client.submit(abs, -7).result(60))):
        sparseap.cluster(store, client=client, blocks=2, max_iter=20)
    assert answers == [7]


def test_a_finished_run_frees_the_workers(client, store, freed):
    assert sparseap.cluster(store, client=client, blocks=2, max_iter=20).iterations == 20


def test_ctrl_c_frees_the_workers(client, store, freed):
    with on_message("Iteration 20:", interrupt), pytest.raises(KeyboardInterrupt):
        sparseap.cluster(store, client=client, **ENDLESS)


def test_an_error_on_one_worker_frees_both(client, store, freed):
    def fail(call, arguments):
        _, costs, *_ = arguments
        if call == 30 and 0 in costs.rank[: len(costs.fixed)]:
            raise ZeroDivisionError

    with ahead_of(client, ITERATION, fail), pytest.raises(ZeroDivisionError):
        sparseap.cluster(store, client=client, **ENDLESS)


def test_a_cancel_frees_the_workers(client, store, freed, tmp_path):
    output = tmp_path / "out.parquet"
    sparseap.submit(store, output, client=client, **ENDLESS)
    wait_for(lambda: sparseap.status(output)["iteration"])
    assert sparseap.cancel(output)["state"] == "cancelled"


def test_a_client_that_dies_frees_the_workers(client, store, freed, tmp_path):
    line = "cluster", store, "--scheduler", client.scheduler.address, "--workdir", tmp_path
    line += "--convergence-iter", 10**6, "--max-iter", 10**6, "--blocks", 2
    with started("sparseap", *line) as process:
        wait_for(lambda: set(client.run(_count_watched).values()) == {(3, 3)})
        process.kill()
