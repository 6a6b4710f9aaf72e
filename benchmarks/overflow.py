"""Graphs that outgrow memory: whole commands from a store to a file, with a limit and without.

    python -m benchmarks.overflow FOLDER [--cgroup PATH] [STORE[:LIMIT] ...]

Stores are generated in FOLDER, which is also the workdir. Memory is the peak resident size, and so
includes the pages of scratch files while they are mapped. Left alone, the system's page cache may
hold the rest. To prevent that, make a control group with the limit, and the limited run joins it.
"""

import argparse
import os
import zlib
from pathlib import Path

import pyarrow.parquet as pq

from benchmarks.clock import apart, run_command
from benchmarks.markdown import header, row
from benchmarks.stores import store, warm_up

CASES = "exons-3B:8GB", "neighbors-100M:1GB", "neighbors-300M:2GB"


def cluster(path, options, cgroup):
    if cgroup:
        (cgroup / "cgroup.procs").write_text(str(os.getpid()))
    return run_command("cluster", path, "-o", path.with_name("out.parquet"), *options)


def checksum(output):
    return zlib.crc32(pq.read_table(output)["exemplar"].to_numpy())


def measure(path, *options, cgroup=None):
    """The cost, and the checksum of the exemplars."""
    cost = apart(cluster, path, options, cgroup)
    return cost, apart(checksum, path.with_name("out.parquet"))


def show(name, limit, cost, unlimited):
    cells = f"{cost.seconds:.0f} s", f"{cost.seconds / unlimited.seconds:.1f}×"
    gigabytes = (f"{size / 1e9:.2f} GB" for size in (cost.peak, cost.read))
    row(name, limit, cost.summary["iterations"], *cells, *gigabytes)


def main(folder, cases, cgroup):
    apart(warm_up, folder)
    columns = "limit", "iterations", "time", "over no limit", "peak memory", "read from the disk"
    header("With less memory", "graph", *columns)
    for case in cases:
        name, _, limit = case.partition(":")
        path = store(folder, name)
        unlimited, expected = measure(path)
        show(name, "none", unlimited, unlimited)
        for group in dict.fromkeys([None, cgroup]) if limit else ():
            limited, found = measure(path, "--memory-limit", limit, cgroup=group)
            assert found == expected
            show(name, limit + ", page cache included" * bool(group), limited, unlimited)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--cgroup", type=Path)
    main(**vars(parser.parse_intermixed_args()))
