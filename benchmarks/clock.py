"""Readings taken whenever a run reports its progress."""

import logging
import re
import time


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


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
