"""What many workers spend on exchanging values, where a graph has no locality.

    python -m benchmarks.exchange FOLDER [--workers N] [STORE ...]

There are more workers than cores, so the measure is processor time: that of all processes, with the
scheduler and the driver. Bytes are all that passes over loopback. Stores are generated in FOLDER.
"""

import argparse
import warnings
import zlib
from pathlib import Path

import numpy as np
import psutil

import sparseap
from benchmarks.clock import Clock, apart
from benchmarks.markdown import header, row
from benchmarks.stores import store, warm_up
from benchmarks.workers import workers

SPAN = 20, 140


def spent():
    """Seconds of processor time, and bytes."""
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    seconds = sum(sum(process.cpu_times()[:2]) for process in processes)
    return np.array([seconds, psutil.net_io_counters(pernic=True)["lo"].bytes_sent])


def per_iteration(path, **where):
    """What is `spent`, and a checksum of the labels. No checkpoint is written meanwhile."""
    warm_up(path.parent, **where)
    options = {"max_iter": SPAN[1], "convergence_iter": 10**6, "preference": "median"}
    with Clock(spent) as clock, warnings.catch_warnings(action="ignore"):
        result = sparseap.cluster(path, refine="none", **options, **where)
    return clock.per_iteration(*SPAN), zlib.crc32(result.labels)


def on_thread(path):
    return per_iteration(path, threads=1)


def on_workers(path, count):
    with workers(count) as client:
        return per_iteration(path, client=client, checkpoint_every=10**6)


def main(folder, names, count):
    header(
        f"An iteration on {count} workers",
        "graph",
        "one thread, ms",
        "workers, ms",
        "ratio",
        "bytes for each point",
    )
    for name in names:
        path = store(folder, name)
        (alone, _), expected = apart(on_thread, path)
        (together, sent), labels = apart(on_workers, path, count)
        assert labels == expected
        cells = 1e3 * alone, 1e3 * together, together / alone, sent / sparseap.info(path)["points"]
        row(name, *(f"{cell:.3g}" for cell in cells))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=["scattered-26M", "words"])
    parser.add_argument("--workers", dest="count", type=int, default=8)
    main(**vars(parser.parse_intermixed_args()))
