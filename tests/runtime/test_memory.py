"""What does not fit in memory goes to disk, and what fits in neither is refused at the start.

The formulas are checked in benchmarks/scale.py.
"""

import errno
import os
import re
import resource
from pathlib import Path

import numpy as np
import psutil
import pytest

import sparseap
from sparseap.runtime import memory
from sparseap.runtime.memory import Budget, Limit
from sparseap.runtime.paging import Pager
from tests.graphs import blobs, random_graph, to_table
from tests.processes import assert_same, fill, on_message, patched_workers

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")

OPTIONS = {"threads": 1, "max_iter": 30}
TIGHT = 185
"""The megabytes in which the `large` graph does not fit, though a few of its blocks do."""


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    path = tmp_path_factory.mktemp("large") / "store"
    sparseap.generate("neighbors", path, points=10_000, neighbors=200)
    return path


@pytest.fixture
def room(monkeypatch):
    """Sets the megabytes that this process has to spare."""
    monkeypatch.setattr("sparseap.runtime.sizing.SMALLEST_WORK", 1 << 15)

    def set_to(megabytes):
        def this_process(threads, _, folder):
            limit = Limit("its limit", megabytes * 1e6, 0)
            return memory.describe_host("this process", threads, limit, folder, drives=True)

        monkeypatch.setattr("sparseap.runtime.host.this_process", this_process)

    return set_to


def mapped_from(folder):
    return sum(each.size for each in psutil.Process().memory_maps() if str(folder) in each.path)


def test_a_limit_is_refused_with_the_need_and_leaves_nothing(command, store, tmp_path):
    for line in ("cluster", store, "-o", "out.csv"), ("import", store / "edges", "new"):
        status, _, err = command(*line, "--memory-limit", "10MB")
        assert status == 2
        assert re.fullmatch(
            r"error: not enough .* needs .*\d+ MB .* --memory-limit is 10 MB.*\n", err
        )
    assert not list(tmp_path.iterdir())
    assert command("cluster", store, "--memory-limit", "1TiB").status == 0
    assert "a size such as" in command("cluster", store, "--memory-limit", "plenty").err


def test_what_does_not_fit_goes_to_nameless_files_with_one_warning(large, room, tmp_path):
    expected = sparseap.cluster(large, **OPTIONS)
    room(TIGHT)
    seen = []

    def look():
        seen.extend([mapped_from(tmp_path), list(tmp_path.iterdir())])

    with on_message("Iteration 20:", look), pytest.warns(sparseap.SparseapWarning):
        result = sparseap.cluster(large, workdir=tmp_path, **OPTIONS)
    mapped, files = seen
    assert mapped > 0
    assert not files
    [warning] = (each for each in result.warnings if "does not fit" in each)
    assert re.search(rf"keeps .*\d+ MB of it in {tmp_path}", warning)
    assert_same(result, expected)
    assert mapped_from(tmp_path) == 0


def nothing_in_memory():
    def nothing(*_):
        return Budget(0, 0)

    return {
        "sparseap.runtime.paging.SMALLEST_BYTES": 1,
        "sparseap.runtime.host.budget_for": nothing,
        "sparseap.runtime.dask.cluster.budget_for": nothing,
    }


@pytest.mark.parametrize(
    "options",
    [
        {"bound": True, "record_similarity": True},
        {"refine": "search", "shakes": 1, "n_clusters": 9},
        {"method": "sum-product", "no_singletons": True},
    ],
)
@pytest.mark.filterwarnings("ignore:.*by themselves")
def test_every_stage_works_from_disk(options, client, monkeypatch, tmp_path):
    """A worker uses its own folder, even if it shares `workdir`."""
    sparseap.import_graph(random_graph("asymmetric", 60, 4), tmp_path / "store")
    options = options | {"graph": tmp_path / "store", "max_iter": 10, "blocks": 3}
    expected = sparseap.cluster(**options)
    for target, value in nothing_in_memory().items():
        monkeypatch.setattr(target, value)
    mapped = []

    def look_at_workers():
        mapped.extend(
            client.run(lambda dask_worker: mapped_from(dask_worker.local_directory)).values()
        )

    with on_message("Finishing", lambda: mapped.append(mapped_from(tmp_path))):
        assert_same(sparseap.cluster(workdir=tmp_path, **options), expected)
    with patched_workers(client, nothing_in_memory), on_message("Finishing", look_at_workers):
        assert_same(sparseap.cluster(workdir=tmp_path, client=client, **options), expected)
    assert min(mapped) > 0


def test_the_need_depends_on_the_edges_that_take_part(large, room, tmp_path):
    """This graph is as large as the other, but the background cuts its rows short."""
    sparseap.generate("exons", tmp_path / "exons", points=10_000)
    room(205)
    assert not sparseap.cluster(tmp_path / "exons", threads=1).warnings
    with pytest.warns(sparseap.SparseapWarning, match="does not fit"):
        sparseap.cluster(large, **OPTIONS)


def test_a_disk_that_is_too_small_as_well_is_refused_at_the_start(large, room, small_disk):
    room(TIGHT)
    disk = small_disk(megabytes=1)
    with (
        on_message("Loading", lambda: None) as heard,
        pytest.raises(sparseap.InputError, match=rf"memory or disk: .* \d+ MB in {disk}"),
    ):
        sparseap.cluster(large, workdir=disk, **OPTIONS)
    assert not any(message.startswith("Iteration") for message in heard)


def test_a_tmpfs_is_no_way_out_of_a_lack_of_memory(large, small_disk, monkeypatch):
    disk = small_disk(megabytes=100)
    monkeypatch.setattr("sparseap.runtime.sizing.SMALLEST_WORK", 1 << 15)
    monkeypatch.setattr(memory, "shared_limit", lambda: Limit("its limit", TIGHT * 1e6, 0))
    with pytest.raises(sparseap.InputError, match="0 MB are free there, as its files take memory"):
        sparseap.cluster(large, workdir=disk, **OPTIONS)


@pytest.mark.filterwarnings("ignore:the graph does not fit")
def test_a_disk_that_fills_leaves_the_checkpoint_whole(large, room, small_disk, tmp_path):
    expected = sparseap.cluster(large, **OPTIONS)
    disk = small_disk(megabytes=100)
    options = OPTIONS | {"checkpoint": tmp_path / "saved", "workdir": disk}
    room(TIGHT)
    with (
        on_message("Finishing", lambda: fill(disk)),
        pytest.raises(sparseap.SparseapError, match=f"graph in {disk}: No space left"),
    ):
        sparseap.cluster(large, **options)
    (disk / "filler").unlink()
    result = sparseap.cluster(large, **options)
    assert result.resumed_from == OPTIONS["max_iter"]
    assert_same(result, expected)


def test_the_pager_takes_back_what_is_freed(tmp_path):
    pager = Pager(str(tmp_path))
    pager.budget = Budget(arrays=1_000_000, resident=0)
    values = np.arange(100_000)
    first = pager.keep(values.copy())
    second = pager.keep(values.copy())
    assert (first.flags.owndata, second.flags.owndata) == (True, False)
    second += 1
    pager.page_out()
    np.testing.assert_array_equal(second, values + 1)
    del first, second
    assert mapped_from(tmp_path) == 0
    assert pager.keep(values.copy()).flags.owndata


def test_a_small_import_needs_little_however_many_threads(room):
    room(300)
    result = sparseap.cluster(to_table(blobs()), threads=64)
    np.testing.assert_array_equal(result.labels, sparseap.cluster(blobs()).labels)


def control_group(folder, file, limit, used="anon 0"):
    """In both versions, as the system may have either."""
    if not Path("/proc/self/cgroup").exists():
        pytest.skip("this system has no control groups")
    (folder / "memory").mkdir(parents=True)
    for name in file, "memory/memory.limit_in_bytes":
        (folder / name).write_text(f"{limit}\n")
        (folder / name).with_name("memory.stat").write_text(f"{used}\nfile {limit}\n")
    return folder


@pytest.mark.parametrize("file", ["memory.max", "memory.high"])
@pytest.mark.parametrize(
    ("limit", "used"), [(1000, "anon 0"), (10**12, f"anon {10**12}"), (10**12, f"shmem {10**12}")]
)
def test_a_limit_on_a_control_group_above_counts(file, limit, used, monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "_CGROUPS", control_group(tmp_path, file, limit, used))
    with pytest.raises(sparseap.InputError, match=r"control group's limit is \d+ MB"):
        sparseap.cluster(blobs())


def _in_group(folder):
    return {"sparseap.runtime.memory._CGROUPS": folder}


def test_workers_heed_a_control_group_that_dask_misses(client, store, tmp_path):
    group = control_group(tmp_path / "group", "memory.max", 1000)
    with (
        patched_workers(client, _in_group, group),
        pytest.raises(sparseap.InputError, match=r"in the worker .* control group's limit is"),
    ):
        sparseap.cluster(store, client=client)


def test_ulimit_m_counts():
    before = resource.getrlimit(resource.RLIMIT_RSS)
    resource.setrlimit(resource.RLIMIT_RSS, (10**8, before[1]))
    try:
        with pytest.raises(sparseap.InputError, match="ulimit -m is 100 MB"):
            sparseap.cluster(blobs())
    finally:
        resource.setrlimit(resource.RLIMIT_RSS, before)


def test_a_full_disk_that_shows_only_at_fsync_is_an_error(monkeypatch, tmp_path):
    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("sparseap.runtime.paging.is_on_a_local_disk", lambda _: False)
    monkeypatch.setattr(os, "fsync", fail)
    pager = Pager(str(tmp_path))
    pager.budget = Budget(0, 0)
    with pytest.raises(sparseap.SparseapError, match="cannot keep part of the graph"):
        pager.keep(np.zeros(10**5))
