"""Time and memory: of a whole call, or whenever a run reports its progress."""

import contextlib
import io
import json
import logging
import multiprocessing
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import psutil


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_bytes():
    """This process's own high-water mark. `ru_maxrss` would include that of its parent."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def reset_peak():
    """To the present resident size, which it returns."""
    Path("/proc/self/clear_refs").write_text("5")
    return peak_bytes()


class Cost(NamedTuple):
    seconds: float
    peak: int
    read: int
    """The bytes that came from a disk, and not from the page cache."""
    summary: dict


def run_command(*line):
    """Run `sparseap` in this process, which should be a new one."""
    from sparseap.cli.main import main

    sys.argv[1:] = [*map(str, line), "--json"]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        _, seconds = timed(main)
    read = psutil.Process().io_counters().read_bytes
    return Cost(seconds, peak_bytes(), read, json.loads(printed.getvalue()))


class Clock(logging.Handler):
    """`meter` returns a number or an array: by default, the time."""

    def __init__(self, meter=time.perf_counter):
        super().__init__()
        self.meter, self.readings = meter, {}

    def __enter__(self):
        logging.getLogger("sparseap").setLevel(logging.INFO)
        logging.getLogger("sparseap").addHandler(self)
        return self

    def __exit__(self, *_):
        logging.getLogger("sparseap").removeHandler(self)

    def emit(self, record):
        if match := re.match(r"Iteration (\d+)", record.getMessage()):
            self.readings[int(match[1])] = self.meter()

    def per_iteration(self, first, last):
        return (self.readings[last] - self.readings[first]) / (last - first)
