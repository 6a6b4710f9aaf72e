"""What would not fit is refused at the start. The formulas are checked in benchmarks/scale.py."""

import re

import numpy as np
import pytest
from sparseap.runtime.hosts import Host, Limit

import sparseap
from sparseap.runtime import hosts
from tests.graphs import blobs, to_table
from tests.processes import on_message


@pytest.fixture
def room(monkeypatch):
    """Sets the megabytes that this process has to spare."""

    def set_to(megabytes):
        def host(threads, _):
            return Host("this process", threads, Limit("its limit", megabytes * 1e6, 0), True)

        monkeypatch.setattr("sparseap.runtime.threads.this_process", host)

    return set_to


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


def test_the_need_depends_on_the_edges_that_take_part(room, tmp_path):
    """Of two graphs with two million edges, the one whose rows the background cuts short fits."""
    sparseap.generate("exons", tmp_path / "exons", points=10_000)
    sparseap.generate("neighbors", tmp_path / "neighbors", points=10_000, neighbors=200)
    room(195)
    assert sparseap.cluster(tmp_path / "exons", threads=1).converged
    with (
        on_message("Loading", lambda: None) as heard,
        pytest.raises(sparseap.InputError, match=r"needs \d+ MB in"),
    ):
        sparseap.cluster(tmp_path / "neighbors", threads=1)
    assert not any(message.startswith("Iteration") for message in heard)


def test_a_small_import_needs_little_however_many_threads(room):
    room(300)
    result = sparseap.cluster(to_table(blobs()), threads=64)
    np.testing.assert_array_equal(result.labels, sparseap.cluster(blobs()).labels)


def test_a_limit_on_a_control_group_above_counts(monkeypatch, tmp_path):
    if not hosts.Path("/proc/self/cgroup").exists():
        pytest.skip("this system has no control groups")
    (tmp_path / "memory").mkdir()
    for file in "memory.max", "memory/memory.limit_in_bytes":
        (tmp_path / file).write_text("1000\n")
    monkeypatch.setattr(hosts, "_CGROUPS", tmp_path)
    with pytest.raises(sparseap.InputError, match="control group's limit is 1 MB"):
        sparseap.cluster(blobs())
