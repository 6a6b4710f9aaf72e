"""Scratch folders: those of dead runs go, and those of live ones stay."""

import contextlib
import errno
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import sparseap
from sparseap.io.temporary import scratch
from tests.graphs import blobs, to_table
from tests.processes import started

RUN = """
import sys
from sparseap.io.temporary import scratch
with scratch(sys.argv[1]) as folder:
    (folder / "piece").write(b"edges")
    print(folder.path, flush=True)
    sys.stdin.read()
"""


@contextlib.contextmanager
def another_run(workdir):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with started(sys.executable, "-c", RUN, workdir, **pipes) as process:
        yield process, Path(process.stdout.readline().strip())


def new_run(workdir):
    with scratch(workdir):
        pass


def abandon(workdir):
    """What a killed run leaves: a folder, and a lock that nobody holds."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sparseap.io.temporary._remove", lambda _: None)
        with scratch(workdir) as folder:
            return Path(folder.path)


def mount(monkeypatch, folder, kind, options):
    mounts = [
        SimpleNamespace(mountpoint="/", fstype="ext4", opts="rw"),
        SimpleNamespace(mountpoint=str(folder), fstype=kind, opts=options),
    ]
    monkeypatch.setattr("psutil.disk_partitions", lambda all: mounts)


def test_a_folder_stays_while_its_run_lives_and_goes_once_it_is_killed(tmp_path):
    with another_run(tmp_path) as (process, folder):
        process.send_signal(signal.SIGSTOP)
        for path in tmp_path.iterdir():
            os.utime(path, (0, 0))
        new_run(tmp_path)
        assert (folder / "piece").exists()
        process.kill()
        process.wait()
    sparseap.cluster(to_table(blobs()), workdir=tmp_path)
    assert not list(tmp_path.iterdir())


def test_runs_in_one_process_spare_each_other(tmp_path):
    with scratch(tmp_path) as folder:
        new_run(tmp_path)
        new_run(tmp_path)
        assert folder.exists()
    assert not list(tmp_path.iterdir())


def test_the_temporary_folder_and_the_folders_of_jobs_are_cleared(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    folders = [abandon(None), abandon(tmp_path / ".sparseap-sparseap-job-0123456789ab")]
    new_run(None)
    assert not any(folder.exists() for folder in folders)


def test_nothing_else_is_removed(tmp_path):
    unlocked = tmp_path / ".sparseap-work-0123456789ab"
    unlocked.mkdir()
    starting = abandon(tmp_path)
    starting.with_suffix(".lock").write_bytes(b"")
    before = set(tmp_path.iterdir())
    new_run(tmp_path)
    assert set(tmp_path.iterdir()) == before


@pytest.mark.skipif(sys.platform != "linux", reason="it goes by Linux's boot id")
@pytest.mark.parametrize(
    ("kind", "options", "shares_locks"),
    [
        ("nfs4", "rw,local_lock=none", True),
        ("lustre", "rw,flock", True),
        ("nfs", "rw,nolock,local_lock=all", False),
        ("lustre", "rw,localflock", False),
        ("fuse.sshfs", "rw", False),
    ],
)
def test_another_machines_lock_counts_only_where_it_would_be_seen(
    kind, options, shares_locks, tmp_path, monkeypatch
):
    workdir = tmp_path / "shared"
    mount(monkeypatch, workdir, kind, options)
    with monkeypatch.context() as elsewhere:
        (tmp_path / "boot_id").write_text("of another machine")
        elsewhere.setattr("sparseap.io.temporary._BOOT_ID", tmp_path / "boot_id")
        theirs = abandon(workdir)
    ours = abandon(workdir)
    new_run(workdir)
    assert theirs.exists() != shares_locks
    assert not ours.exists()


def test_a_run_does_without_locks(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    with scratch(tmp_path) as folder:
        new_run(tmp_path)
        assert folder.exists()
    assert not list(tmp_path.iterdir())


def test_at_a_url_a_run_removes_only_its_own(tmp_path):
    with scratch(f"memory://{tmp_path.name}") as folder:
        new_run(folder.parent.url)
        assert folder.exists()
    assert not folder.exists()
