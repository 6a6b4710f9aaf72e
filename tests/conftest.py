import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, settings

import sparseap
from sparseap.cli.main import main
from tests.graphs import stored_edges
from tests.processes import patched_workers

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    if "SPARSEAP_DATA" not in os.environ:
        pytest.skip("SPARSEAP_DATA does not name a folder of public data; see CONTRIBUTING.md")
    return Path(os.environ["SPARSEAP_DATA"])


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("graph") / "store"
    sparseap.generate("neighbors", path, points=2000)
    return path


@pytest.fixture
def small_pieces(request, monkeypatch):
    """Makes a graph of a few thousand edges take the many parts and chunks of a large one.

    If the test has a `client`, this holds for its workers too.
    """
    sizes = {
        "sparseap.io.temporary.PIECE_EDGES": 300,
        "sparseap.readers.table.BATCH_SIZE": 200,
        "sparseap.readers.text.STRETCH_BYTES": 2000,
        "sparseap.io.graph.CHUNK_WORK": 500,
    }
    for target, size in sizes.items():
        monkeypatch.setattr(target, size)
    with contextlib.ExitStack() as stack:
        if "client" in request.fixturenames:
            stack.enter_context(patched_workers(request.getfixturevalue("client"), dict, sizes))
        yield


@pytest.fixture
def small_disk(tmp_path):
    """Mounts a disk of so many megabytes, and returns its folder."""
    disk = tmp_path / "disk"

    def mount(megabytes):
        disk.mkdir()
        command = "mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", disk
        if subprocess.run(command).returncode:
            pytest.skip("mounting a small disk needs root")
        return disk

    yield mount
    if disk.is_mount():
        subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.fixture
def build(tmp_path):
    """Runs a builder of `sparseap.graph`, and returns the edges by id. Bytes go in as a file."""

    def run(kind, source, **options):
        if isinstance(source, bytes):
            (tmp_path / "input").write_bytes(source)
            source = tmp_path / "input"
        run.store = tmp_path / "store"
        shutil.rmtree(run.store, ignore_errors=True)
        run.summary = getattr(sparseap.graph, kind)(source, run.store, **options)
        run.points = pq.read_table(run.store / "points")
        return stored_edges(run.store)

    return run


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs the `sparseap` program in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SPARSEAP_DEBUG", raising=False)
    handler = signal.getsignal(signal.SIGTERM)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["sparseap", *map(str, arguments)])
        try:
            main()
            status = 0
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return Outcome(status, out, re.sub("Compiling kernels.*\n", "", err))  # Whichever is first.

    yield run
    signal.signal(signal.SIGTERM, handler)
