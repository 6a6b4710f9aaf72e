"""Real processes for the tests to start and kill. All of them stay on loopback."""

import contextlib
import logging
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from distributed import Client, LocalCluster, WorkerPlugin

import sparseap

BIN = Path(sys.executable).parent
QUIET = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def assert_same(result, expected):
    np.testing.assert_array_equal(result.labels, expected.labels)
    np.testing.assert_array_equal(result.exemplars, expected.exemplars)
    np.testing.assert_equal(result.history, expected.history)
    assert result.net_similarity == expected.net_similarity


def assert_saved(file, expected):
    np.testing.assert_array_equal(pq.read_table(file)["cluster"], expected.labels)


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def wait_for_jobs():
    """Those that write to the current folder."""
    for file in Path().glob("*.status.json"):
        output = file.name.removesuffix(".status.json")
        wait_for(lambda job=output: sparseap.status(job)["state"] not in ("queued", "running"))


def latest_checkpoint(folder):
    return int(max(folder.glob("*/manifest.json")).parent.name.split("-")[1])


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def local_cluster(n_workers=2, **options):
    options |= {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=n_workers, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def replace_dead_worker(client):
    """Its nanny nearly always does."""
    try:
        client.wait_for_workers(2, timeout=20)
    except TimeoutError:
        client.cluster.scale(len(client.cluster.worker_spec) + 1)
        client.wait_for_workers(2, timeout=60)


@contextlib.contextmanager
def started(program, *arguments, **options):
    """A program of this environment, killed afterwards with all that it has started."""
    options = {"stdout": subprocess.DEVNULL, "text": True, "start_new_session": True} | options
    with subprocess.Popen([BIN / program, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@contextlib.contextmanager
def on_message(start, action):
    """Act once, in the driver's thread, when a progress message first begins with `start`."""
    logger, handler, heard = logging.getLogger("sparseap"), logging.Handler(), []

    def emit(record):
        heard.append(record.getMessage())
        if heard[-1].startswith(start) and heard.count(heard[-1]) == 1:
            action()

    handler.emit, level = emit, logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield heard
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    assert any(message.startswith(start) for message in heard)


class Assassin(WorkerPlugin):
    """Kills the first worker that finishes `count` tasks of a kind, before it can tell anyone."""

    name = "assassin"

    def __init__(self, kind, count, evidence):
        self.kind, self.count, self.evidence = kind, count, evidence

    def transition(self, key, start, finish, **_):
        if start == "executing" and key[0].startswith(f"{self.kind}-"):
            self.count -= 1
            if self.count == 0:
                with contextlib.suppress(FileExistsError):
                    self.evidence.touch(exist_ok=False)
                    os.kill(os.getpid(), signal.SIGKILL)
