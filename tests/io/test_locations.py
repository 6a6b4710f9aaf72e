"""What a location takes with it to another process."""

import ntpath
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path
from unittest.mock import Mock

import fsspec
import numpy as np
import pytest
from fsspec.implementations.ftp import FTPFileSystem

import sparseap
from sparseap.io.files import locate
from sparseap.readers.sources import matches
from tests.graphs import blobs, to_table, to_text
from tests.locations import assert_paths_are_no_patterns
from tests.processes import free_port, listens, started, wait_for


@pytest.fixture
def unconnected_ftp(monkeypatch):
    monkeypatch.setattr(FTPFileSystem, "_connect", lambda fs: setattr(fs, "ftp", Mock()))
    monkeypatch.setattr(FTPFileSystem, "cachable", False)


def test_each_process_uses_its_own_secret(monkeypatch):
    pytest.importorskip("s3fs")
    monkeypatch.setitem(fsspec.config.conf, "s3", {"key": "name", "secret": "of-the-client"})
    location = locate("s3://bucket/store") / "edges"
    assert location.fs.secret == "of-the-client"
    sent = pickle.dumps(location)
    assert b"of-the-client" not in sent

    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).fs.secret)"
    env = os.environ | {"FSSPEC_S3_SECRET": "of-the-worker"}
    printed = subprocess.check_output([sys.executable, "-c", script], input=sent, env=env)
    assert printed.strip() == b"of-the-worker"


def test_what_the_url_says_goes_with_it(unconnected_ftp):
    location = locate("ftp://ann:word@127.0.0.1:2121/data") / "edges"
    received = pickle.loads(pickle.dumps(location))
    assert received == location
    written = {"host": "127.0.0.1", "port": 2121, "username": "ann", "password": "word"}
    assert received.fs.storage_options == written
    assert locate(location.url).fs.storage_options == written


@pytest.mark.parametrize(
    "form",
    [
        "/{}",
        "memory://{}",
        "s3://bucket/{}",
        "simplecache::memory://{}",
        "http://127.0.0.1:8000/{}",
        "ftp://ann@127.0.0.1:2121/{}",
    ],
)
def test_urls_of_related_locations(form, unconnected_ftp):
    pytest.importorskip("s3fs")
    location = locate(form.format("a/b"))
    assert location.url == form.format("a/b")
    assert location.parent.url == form.format("a")
    assert (location / "c").url == form.format("a/b/c")
    assert location.with_suffix(".job").url == form.format("a/b.job")
    assert locate(form.format("a/b/")).parent.url.startswith(form.format("a"))


def test_a_match_within_an_archive_can_be_sent(tmp_path):
    with zipfile.ZipFile(tmp_path / "graph.zip", "w") as archive:
        archive.writestr("edges.tsv", "a b 1")
    [found] = matches(f"zip://*.tsv::{tmp_path}/graph.zip")
    assert pickle.loads(pickle.dumps(found)).read() == b"a b 1"
    assert locate(found.url).read() == b"a b 1"


def test_the_parent_of_a_path_on_windows(monkeypatch):
    monkeypatch.setattr("sparseap.io.files.os", Mock(path=ntpath, fspath=os.fspath))
    file = locate(r"C:\Users\me\out.parquet")
    assert (file.parent.path, str(file.parent)) == ("C:/Users/me", r"C:\Users\me")
    assert (locate(r"C:\out.parquet").parent / "other").path == "C:/other"


@pytest.mark.parametrize("root", ["memory://{}", "{}"])
def test_what_is_written_or_removed_is_no_pattern(root, tmp_path):
    assert_paths_are_no_patterns(root.format(tmp_path))


@pytest.mark.parametrize("root", ["memory://{}", "{}"])
def test_overwriting_takes_only_the_store_and_only_when_done(root, tmp_path):
    store = locate(root.format(tmp_path)) / "graph[1].store"
    sparseap.generate("neighbors", store.url, points=50)
    (store / "notes.txt").write(b"mine")
    with pytest.raises(sparseap.InputError, match="`overwrite=True`"):
        sparseap.import_graph(blobs(9), store.url)
    with pytest.raises(sparseap.InputError, match="NaN"):
        sparseap.import_graph(blobs(9) * np.nan, store.url, overwrite=True)
    assert sparseap.import_graph((store / "edges").url, store.url, overwrite=True)["points"] == 50
    assert sparseap.graph.points([[0], [1]], store.url, overwrite=True)["points"] == 2
    assert sparseap.cluster(store.url, n_clusters=1).points == 2
    assert sorted(store.children()) == ["edges", "manifest.json", "notes.txt", "points"]
    assert store.parent.children() == ["graph[1].store"]


@pytest.mark.parametrize("names", [[""], ["/a"], ["/manifest.json"], ["/edges/a", "/points/a"]])
def test_overwriting_leaves_what_is_no_store(names, tmp_path):
    files = [Path(f"{tmp_path}/target{name}") for name in names]
    for file in files:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text('{"about": "a sparseap-store"}')
    with pytest.raises(sparseap.InputError, match="is no store"):
        sparseap.import_graph(blobs(9), tmp_path / "target", overwrite=True)
    assert all(file.exists() for file in files)


def test_a_result_goes_to_an_ftp_server(command, tmp_path):
    port = free_port()
    (served := tmp_path / "served").mkdir()
    line = "-m", "pyftpdlib", "-i", "127.0.0.1", "-p", port, "-d", served, "-u", "ann", "-P", "word"
    Path("edges.tsv").write_text(to_text(to_table(blobs(9))))
    with started("python", *line, "--write", stderr=subprocess.DEVNULL):
        wait_for(lambda: listens(port))
        outcome = command(
            "cluster", "edges.tsv", "-o", f"ftp://ann:word@127.0.0.1:{port}/out.parquet"
        )
    assert outcome.status == 0, outcome.err
    assert os.listdir(served) == ["out.parquet"]
    assert sparseap.load(served / "out.parquet").clusters == 3
