"""Jobs on real worker processes."""

import json
import os
import shutil
import signal

import pytest

import sparseap
from tests.graphs import blobs, to_table, to_text
from tests.paths import SAMPLES
from tests.processes import (
    QUIET,
    assert_saved,
    free_port,
    latest_checkpoint,
    started,
    wait_for,
    wait_for_replacement,
)

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")

ENDLESS = {"max_iter": 10**6, "convergence_iter": 10**6, "checkpoint_every": 10}


def ended(output):
    wait_for(lambda: sparseap.status(output)["state"] not in ("queued", "running"))
    return sparseap.status(output)


def beyond(output, iteration):
    return wait_for(lambda: (sparseap.status(output)["iteration"] or 0) > iteration)


def test_two_jobs_outlive_their_clients(client, command, tmp_path):
    (tmp_path / "edges.tsv").write_text(to_text(to_table(blobs())))
    (tmp_path / "preferences.txt").write_text("-5\n" * 90)
    line = "edges.tsv", "-o", "a.parquet", "--preference", "preferences.txt", "--max-iter", 50
    with started("sparseap", "submit", *line, "--scheduler", client.scheduler.address) as process:
        assert process.wait() == 0
    sparseap.submit(
        -blobs().clip(-1e9), "b.parquet", client=client.scheduler.address, weights="distance"
    )

    assert ended("a.parquet")["state"] == ended("b.parquet")["state"] == "finished"
    assert_saved("a.parquet", sparseap.cluster(blobs(), preference=-5, max_iter=50))
    assert_saved("b.parquet", sparseap.cluster(blobs()))
    status = json.loads(command("status", "a.parquet", "--json").out)
    assert status["iteration"] == status["summary"]["iterations"] == 50
    assert "not converged" in status["warnings"][0]
    assert "net similarity" in command("status", "b.parquet").out
    assert sparseap.cancel("b.parquet")["state"] == "finished"
    wait_for(lambda: not list(tmp_path.glob("*.job")))


def test_a_job_starts_from_a_file_that_only_its_client_sees(client, command, tmp_path):
    (tmp_path / "start.txt").write_text("0\n1\n2\n")
    sparseap.submit(blobs(), "out.parquet", client=client, init="start.txt", bound=True)
    (tmp_path / "start.txt").unlink()
    expected = sparseap.cluster(blobs(), init=[0, 1, 2], bound=True)
    assert ended("out.parquet")["summary"]["upper_bound"] == expected.upper_bound
    assert_saved("out.parquet", expected)


def test_a_cancelled_job_resumes(client, command, store):
    sparseap.submit(store, "out.parquet", client=client, **ENDLESS)
    beyond("out.parquet", 20)
    with pytest.raises(sparseap.InputError, match="already"):
        sparseap.submit(store, "out.parquet", client=client, **ENDLESS)
    status = json.loads(command("cancel", "out.parquet", "--json").out)
    assert status["state"] == "cancelled"
    assert not os.path.exists("out.parquet")

    options = ENDLESS | {"max_iter": status["iteration"] + 10}
    sparseap.submit(store, "out.parquet", client=client, **options)
    assert ended("out.parquet")["summary"]["resumed_from"] == status["iteration"]
    assert_saved("out.parquet", sparseap.cluster(store, **options | {"checkpoint_every": None}))


@pytest.mark.slow
def test_a_job_survives_more_deaths_of_its_driver_than_dask_allows(client, store, tmp_path):
    def host(dask_scheduler):
        [task] = (t for t in dask_scheduler.tasks.values() if "-job-" in t.key and t.processing_on)
        return task.processing_on.address

    def allow(dask_scheduler, deaths):
        dask_scheduler.allowed_failures = deaths

    output = tmp_path / "out.parquet"
    client.run_on_scheduler(allow, deaths=1)
    try:
        sparseap.submit(store, output, client=client, **ENDLESS)
        for starts in 1, 2:
            beyond(output, (sparseap.status(output)["iteration"] or 0) + 10)
            os.kill(client.run(os.getpid)[client.run_on_scheduler(host)], signal.SIGKILL)
            wait_for(lambda starts=starts: sparseap.status(output)["starts"] > starts)
            wait_for_replacement(client)
        beyond(output, sparseap.status(output)["iteration"])
    finally:
        client.run_on_scheduler(allow, deaths=3)
        options = ENDLESS | {"max_iter": sparseap.cancel(output)["iteration"] + 10}
    sparseap.submit(store, output, client=client, **options)
    assert ended(output)["summary"]["resumed_from"] > 20
    assert_saved(output, sparseap.cluster(store, **options | {"checkpoint_every": None}))


def test_a_job_waits_for_workers_and_resumes_on_a_new_scheduler(
    client, store, tmp_path, monkeypatch
):
    address, output = f"tcp://127.0.0.1:{free_port()}", tmp_path / "out.parquet"
    with started("dask", "scheduler", "--host", address, *QUIET):
        assert sparseap.submit(store, output, client=address, **ENDLESS)["state"] == "queued"
        with started("dask", "worker", address, "--no-nanny", "--nthreads=1", *QUIET):
            beyond(output, 20)
        wait_for(lambda: sparseap.status(output, client=address)["state"] == "queued", 20)
    assert sparseap.status(output, client=client)["state"] == "lost"
    with monkeypatch.context() as patch:
        patch.setattr("sparseap.api.jobs._LOST_SECONDS", 0)
        assert "submit it again" in sparseap.status(output)["error"]
    iteration = latest_checkpoint(tmp_path / "out.parquet.job/checkpoint")
    sparseap.submit(store, output, client=client, **ENDLESS | {"max_iter": iteration + 10})
    assert ended(output)["summary"]["resumed_from"] == iteration


def test_errors_come_at_once_or_into_the_status(client, command, store, tmp_path):
    with pytest.raises(sparseap.InputError, match="damping"):
        sparseap.submit(store, "out.csv", client=client, damping=2)
    with pytest.raises(TypeError, match="dampng"):
        sparseap.submit(store, "out.csv", client=client, dampng=0.5)
    assert not list(tmp_path.iterdir())
    for action in "status", "cancel":
        assert command(action, "out.csv")[::2] == (
            2,
            "error: no job writes out.csv: there is no out.csv.status.json\n",
        )

    (tmp_path / "edges.txt").write_text("a b -1\nb a nan\n")
    sparseap.submit("edges.txt", "out.csv", client=client)
    assert ended("out.csv")["state"] == "failed"
    assert "line 2" in sparseap.status("out.csv")["error"]
    assert not (tmp_path / "out.csv").exists()


def test_a_status_of_format_1_opens(tmp_path):
    shutil.copy(SAMPLES / "status-1.json", tmp_path / "out.csv.status.json")
    status = sparseap.status(tmp_path / "out.csv")
    assert (status["state"], status["summary"]["converged"]) == ("finished", True)
