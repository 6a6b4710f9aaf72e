"""What a manifest lists would outlast a power cut before the manifest appears."""

import os
from pathlib import Path

import pytest

import sparseap
from tests.graphs import blobs

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")


class Disk:
    """Knows what has been synced, and looks whenever a manifest is put in place."""

    def __init__(self, monkeypatch):
        self.files = set()
        self.names = set()
        self.at_risk = {}
        self._fsync = os.fsync
        self._replace = os.replace
        monkeypatch.setattr(os, "fsync", self.fsync)
        monkeypatch.setattr(os, "replace", self.replace)

    def fsync(self, descriptor):
        self._fsync(descriptor)
        inode = os.fstat(descriptor).st_ino
        self.files.add(inode)
        if os.path.isdir(descriptor):
            self.names |= {(inode, name) for name in os.listdir(descriptor)}

    def replace(self, draft, target):
        target = Path(target)
        if target.name == "manifest.json":
            listed = [path for path in target.parent.rglob("*") if path.name[0] not in "._"]
            assert listed
            self.at_risk[target] = [path for path in listed if not self.keeps(path)]
        self._replace(draft, target)

    def keeps(self, path):
        named = (path.parent.stat().st_ino, path.name) in self.names
        return named and path.stat().st_ino in self.files


def test_stores_and_checkpoints_are_synced_before_their_manifests(tmp_path, monkeypatch):
    disk = Disk(monkeypatch)
    sparseap.import_graph(blobs(), tmp_path / "store")
    sparseap.cluster(tmp_path / "store", max_iter=10, checkpoint=tmp_path / "saved")
    assert list(disk.at_risk.values()) == [[], []]
    for manifest in disk.at_risk:
        assert disk.keeps(manifest)
        assert disk.keeps(manifest.parent)
