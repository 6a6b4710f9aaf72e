"""Rows reach their bins whole and in order, through few reads and little disk."""

import tempfile

import numpy as np
import pyarrow as pa
import pytest

from sparseap.ingest.shuffle import Call, Shuffle, run_step
from sparseap.io.files import Location, locate
from sparseap.io.temporary import share
from sparseap.runtime.host import Host


@pytest.fixture
def runtime():
    threads = Host(1, tempfile.gettempdir())
    yield threads
    threads.close()


def shuffled(runtime, folder, bins, n_bins):
    """`bins` has a row for each sender. What is sent is each entry's place among them all."""
    shuffle = Shuffle.plan(locate(folder) / "rows", len(bins), n_bins)
    places = np.arange(bins.size).reshape(bins.shape)
    sent = [
        shuffle.send(n, {"place": row, "text": pa.array(row).cast(pa.string())}, bins[n])
        for n, row in enumerate(places)
    ]
    return [inbox.read().to_pydict() for inbox in shuffle.partitions(runtime, sent)]


@pytest.mark.parametrize(
    ("n_senders", "n_rows", "n_bins"), [(1, 9, 1), (2, 50, 30), (9, 40, 4), (7, 20, 29), (5, 0, 9)]
)
def test_each_bin_gets_its_rows_in_order(n_senders, n_rows, n_bins, runtime, monkeypatch, tmp_path):
    monkeypatch.setattr("sparseap.ingest.shuffle.FAN_OUT", 3)
    monkeypatch.setattr("sparseap.io.temporary.PIECE_EDGES", 10)
    skewed = np.random.default_rng(0).random((n_senders, n_rows)) ** 3
    bins = (n_bins * skewed).astype(np.int32)
    places = [np.flatnonzero(bins == index).tolist() for index in range(n_bins)]
    expected = [{"place": each, "text": list(map(str, each))} for each in places]
    assert shuffled(runtime, tmp_path, bins, n_bins) == expected


def test_reads_do_not_grow_with_senders_times_bins(runtime, monkeypatch, tmp_path):
    monkeypatch.setattr("sparseap.io.temporary.PIECE_EDGES", 1000)
    reads = []
    read = Location.read
    monkeypatch.setattr(Location, "read", lambda *given: reads.append(1) or read(*given))
    shuffled(
        runtime, tmp_path, np.random.default_rng(0).integers(64, size=(64, 500), dtype="i"), 64
    )
    assert len(reads) < 64 * 64 / 3


def test_a_file_goes_soon_after_its_last_use(runtime, tmp_path):
    files = [locate(tmp_path) / str(index) for index in range(20)]
    for file in files:
        file.write(b"")

    def files_left(needed):
        assert needed.exists()
        return len(list(tmp_path.iterdir()))

    calls = [Call((file,), [file]) for file in files for _ in range(3)]
    assert run_step(runtime, files_left, calls)[-1] < 10
    assert not list(tmp_path.iterdir())


def test_tasks_get_one_copy_of_a_shared_value(tmp_path):
    shared = share(np.arange(5), locate(tmp_path / "value"))
    one, other = Host(2, str(tmp_path)).run_tasks(np.asarray, [(shared,), (shared,)])
    assert one is other
    assert one.tolist() == [0, 1, 2, 3, 4]
