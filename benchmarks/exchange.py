"""What many workers spend on exchanging values, where a graph has no locality.

    python -m benchmarks.exchange FOLDER [--workers N] [--repeats N] [STORE ...]

There are more workers than cores, so the measure is processor time: that of all processes, with the
scheduler and the driver. Bytes are all that passes over loopback. Stores are generated in FOLDER.

On a tiny graph the workers send each other as many messages as on a large one, but nearly empty.
That gives the cost of a message. What a large graph costs beyond that is put down to its halos.
"""

import argparse
import itertools
import warnings
import zlib
from pathlib import Path
from unittest import mock

import numpy as np
import psutil

import sparseap
from benchmarks.clock import Clock, apart
from benchmarks.markdown import header, row
from benchmarks.stores import store, warm_up
from benchmarks.workers import workers
from sparseap.runtime.exchange import SharedColumns

SPAN = 20, 100


def spent():
    """Seconds of processor time, and bytes."""
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    seconds = sum(sum(process.cpu_times()[:2]) for process in processes)
    return np.array([seconds, psutil.net_io_counters(pernic=True)["lo"].bytes_sent])


def per_iteration(path, **options):
    """What is `spent`, and a checksum of the labels."""
    with Clock(spent) as clock, warnings.catch_warnings(action="ignore"):
        result = sparseap.cluster(path, max_iter=SPAN[1], convergence_iter=10**6, **options)
    return clock.per_iteration(*SPAN), zlib.crc32(result.labels)


def halo_points(path, count, preference):
    """Of all workers together, if each has one block."""
    spy = mock.patch("sparseap.engine.messages.SharedColumns", side_effect=SharedColumns)
    with spy as made, warnings.catch_warnings(action="ignore"):
        sparseap.cluster(path, preference=preference, blocks=count, max_iter=1, refine="none")
    exchange = made.call_args.args[0]
    return sum(len(exchange.places[block]) for block in range(count))


def compare(path, client, count, preference, repeats):
    """Medians: the seconds on one thread, those on the workers, and their bytes."""
    options = {"preference": preference, "refine": "none"}
    found = []
    for _ in range(repeats):
        (alone, _), expected = apart(on_thread, path, options)
        # No checkpoint is written meanwhile.
        (together, sent), labels = per_iteration(
            path, client=client, blocks=count, checkpoint_every=10**6, **options
        )
        assert labels == expected
        found.append([alone, together, sent])
    return np.median(found, axis=0)


def on_thread(path, options):
    return per_iteration(path, threads=1, **options)


def main(folder, names, count, repeats):
    paths = {name: store(folder, name) for name in ("scattered-tiny", *names)}
    with workers(count) as client:
        warm_up(folder, client=client)
        alone, together, _ = compare(paths["scattered-tiny"], client, count, "auto", repeats)
        fixed = together - alone
        print(f"A message takes {1e6 * fixed / (2 * count * (count - 1)):.0f} µs.")

        columns = "one thread, ms", "workers, ms", "ratio", "bytes a point", "halo a point"
        title = f"An iteration on {count} workers"
        header(title, "graph", "preference", *columns, "ns for a point of a halo")
        for name, preference in itertools.product(names, ["median", "auto"]):
            alone, together, sent = compare(paths[name], client, count, preference, repeats)
            points = sparseap.info(paths[name])["points"]
            halo = halo_points(paths[name], count, preference)
            cells = 1e3 * alone, 1e3 * together, together / alone, sent / points, halo / points
            cells += (1e9 * (together - alone - fixed) / halo,)
            row(name, preference, *(f"{cell:.3g}" for cell in cells))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=["scattered-26M", "hard-26M", "words"])
    parser.add_argument("--workers", dest="count", type=int, default=8)
    parser.add_argument("--repeats", type=int, default=3)
    main(**vars(parser.parse_intermixed_args()))
