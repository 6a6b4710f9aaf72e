"""What a location takes with it to another process."""

import os
import pickle
import subprocess
import sys
import zipfile
from unittest.mock import Mock

import fsspec
import pytest
from fsspec.implementations.ftp import FTPFileSystem

from sparseap.io.files import locate
from sparseap.io.readers.sources import matches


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
