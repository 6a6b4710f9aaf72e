"""Workers against threads on the same two cores, and what a run asks of the scheduler.

    python -m benchmarks.workers FOLDER [--pairs N] [tasks] [STORE ...]

Stores are generated in FOLDER. Each run has new processes, and takes exactly 150 iterations. Memory
is the growth of a process's peak resident size beyond what it took with the kernels loaded.
"""

import argparse
import contextlib
import statistics
import warnings
import zlib
from pathlib import Path
from typing import NamedTuple

from distributed import Client, LocalCluster

import sparseap
from benchmarks.clock import Clock, apart, peak_bytes, reset_peak, timed
from benchmarks.markdown import header, row
from benchmarks.stores import store, warm_up

COMPARED = "neighbors-30M", "neighbors-300M", "scattered-30M", "exons-15M"
ITERATIONS = 150
SPAN = 20, 140


class Run(NamedTuple):
    seconds: float
    per_iteration: float
    memory: int
    labels: int
    """Their checksum."""


@contextlib.contextmanager
def workers(count):
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "memory_limit": "10GB"}
    with LocalCluster(n_workers=count, **options) as cluster, Client(cluster) as client:
        yield client


def run(path, **options):
    """`Run`, but for the memory."""
    options |= {"max_iter": ITERATIONS, "convergence_iter": 10**6}
    with Clock() as clock, warnings.catch_warnings(action="ignore"):
        result, seconds = timed(sparseap.cluster, path, **options)
    assert result.iterations == ITERATIONS
    return Run(seconds, clock.per_iteration(*SPAN), 0, zlib.crc32(result.labels))


def on_threads(path):
    warm_up(path.parent, threads=2)
    fixed = reset_peak()
    return run(path, threads=2)._replace(memory=peak_bytes() - fixed)


def on_workers(path):
    with workers(2) as client:
        warm_up(path.parent, client=client)
        fixed = sum(client.run(reset_peak).values())
        found = run(path, client=client, workdir=path.parent)
        return found._replace(memory=sum(client.run(peak_bytes).values()) - fixed)


def compare(path, n_pairs):
    """The ratios are the median of those within each pair of runs. The rest are medians too."""
    pairs = [(apart(on_threads, path), apart(on_workers, path)) for _ in range(n_pairs)]
    assert len({each.labels for pair in pairs for each in pair}) == 1
    cells = []
    for field, unit in ("seconds", 1), ("per_iteration", 1e-3), ("memory", 1e9):
        values = [[getattr(each, field) / unit for each in pair] for pair in pairs]
        threads, cluster = map(statistics.median, zip(*values, strict=True))
        ratio = statistics.median(second / first for first, second in values)
        cells.append(f"{threads:.3g} / {cluster:.3g} = {ratio:.2f}×")
    row(path.name, *cells)


def count_tasks(path, count, blocks):
    def executed():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    with workers(count) as client, Clock(executed) as tasks:
        found = run(path, client=client, workdir=path.parent, blocks=blocks)
        return tasks.per_iteration(*SPAN), executed() / ITERATIONS, found.labels


def tasks(folder):
    path = store(folder, "scattered-5M")
    expected = apart(on_threads, path).labels
    header("Tasks for each worker and iteration", "workers", "blocks", "iterating", "whole run")
    for count, blocks in (2, 2), (2, 24), (6, 24), (16, 64):
        *rates, labels = apart(count_tasks, path, count, blocks)
        assert labels == expected
        row(count, blocks, *(f"{rate / count:.2f}" for rate in rates))


def main(folder, cases, pairs):
    if names := [case for case in cases if case != "tasks"]:
        header("Two threads / two workers", "graph", "seconds", "ms per iteration", "GB")
        for name in names:
            compare(store(folder, name), pairs)
    if "tasks" in cases:
        tasks(folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=[*COMPARED, "tasks"])
    parser.add_argument("--pairs", type=int, default=3)
    main(**vars(parser.parse_intermixed_args()))
