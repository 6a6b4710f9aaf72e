"""Real processes for the tests to start and kill. All of them stay on loopback."""

import contextlib
import functools
import itertools
import logging
import os
import pkgutil
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import pyarrow.parquet as pq
from distributed import Client, LocalCluster, WorkerPlugin

import sparseap
from sparseap.runtime.dask import worker_host

BIN = Path(sys.executable).parent
QUIET = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

_serial = itertools.count()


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


def fill(disk):
    """One that `small_disk` made."""
    with contextlib.suppress(OSError), (disk / "filler").open("wb", buffering=0) as file:
        while True:
            file.write(bytes(1 << 20))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


_DASK_SETTINGS = {
    # Or Dask would close the nanny of a worker that is killed twice within 15 seconds.
    "distributed.deploy.lost-worker-timeout": "1 hour",
    # An idle cluster spends a fifth of a core on watching itself.
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
}


@contextlib.contextmanager
def local_cluster(n_workers=2, **options):
    options |= {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(_DASK_SETTINGS),
        LocalCluster(n_workers=n_workers, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def wait_for_replacement(client):
    """A nanny starts a new worker in place of a dead one."""
    client.wait_for_workers(2, timeout=120)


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


def interrupt():
    """As Ctrl-C does."""
    signal.raise_signal(signal.SIGINT)


class _Patches(WorkerPlugin):
    """`replacements` makes them where they are needed, by the dotted names that they replace."""

    def __init__(self, replacements):
        self.replacements = replacements

    def setup(self, worker):
        self.undo = contextlib.ExitStack()
        for target, value in self.replacements().items():
            self.undo.enter_context(mock.patch(target, value))

    def teardown(self, worker):
        self.undo.close()


@contextlib.contextmanager
def patched_workers(client, replacements, *arguments):
    """Also patches the workers that start within the `with` block."""
    name = f"patches-{next(_serial)}"
    client.register_plugin(_Patches(functools.partial(replacements, *arguments)), name=name)
    try:
        yield
    finally:
        client.unregister_worker_plugin(name)


def _ahead_of(target, action):
    original = pkgutil.resolve_name(target)
    calls = itertools.count(1)

    @functools.wraps(original, updated=())
    def replacement(*arguments, **options):
        action(next(calls), arguments)
        return original(*arguments, **options)

    return {target: replacement}


def ahead_of(client, target, action):
    """Have workers call `action` with the number and the arguments of each call of `target`."""
    return patched_workers(client, _ahead_of, f"sparseap.{target}", action)


@contextlib.contextmanager
def sabotage(client, target, call, number, evidence):
    """The first worker to make that `call` of the function `target` gets the signal `number`.

    Afterwards there are two workers again. Whatever the run held, they must have let go.
    """

    def strike(count, _):
        if count == call:
            with contextlib.suppress(FileExistsError):
                with evidence.open("x") as file:
                    file.write(str(os.getpid()))
                os.kill(os.getpid(), number)

    with ahead_of(client, target, strike), impatience():
        try:
            yield
        finally:
            if number == signal.SIGSTOP and evidence.exists():
                os.kill(int(evidence.read_text()), signal.SIGCONT)
            wait_for_replacement(client)
    assert evidence.exists(), "no worker got that far"
    wait_until_idle(client)


@contextlib.contextmanager
def impatience():
    """A busy machine may then make a healthy worker seem lost, which must do no harm either."""
    with (
        mock.patch("sparseap.runtime.dask.workers.SILENCE_SECONDS", 2),
        mock.patch("sparseap.runtime.dask.cluster._REPLACEMENT_SECONDS", 0),
        mock.patch("sparseap.runtime.dask.workers._MOST_LOSSES", 100),
    ):
        yield


def wait_until_idle(client):
    """No worker holds anything of a run, and the scheduler knows of no task."""
    wait_for(lambda: not any(client.run(_holds_anything).values()))
    wait_for(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))


def _holds_anything():
    threads = (thread.name for thread in threading.enumerate())
    return bool(worker_host._hosts) or any(name.startswith("sparseap") for name in threads)
