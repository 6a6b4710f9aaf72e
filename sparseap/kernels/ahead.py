"""On a first run, a second process compiles the later kernels while this one is at the earlier.

numba compiles on one thread. The two processes meet in the cache, and neither waits for the other.
"""

import contextlib
import inspect
import subprocess
from collections.abc import Iterator
from typing import Any, get_args, get_type_hints

import numba
import numpy as np

from sparseap.arrays import Floats, Int32Matrix, Int64Matrix
from sparseap.kernels import messages, moves, swaps
from sparseap.kernels.jit import lacks_code
from sparseap.processes import start_python

LATER: tuple[Any, ...] = (
    messages.run_phases,
    *(moves._tally, moves._tally_within),
    *(swaps._reliefs, swaps._propose, swaps._merge, swaps._choose, moves.find_conflicts),
)
"""The slowest to compile. Their types follow from their annotations, in double precision."""


@contextlib.contextmanager
def compiling_ahead() -> Iterator[None]:
    """It does nothing if the kernels are there already, or cannot be kept."""
    with contextlib.ExitStack() as stack:
        if lacks_code(LATER[0]):
            with contextlib.suppress(OSError):
                process = stack.enter_context(
                    start_python(compile_later, stderr=subprocess.DEVNULL)
                )
                stack.callback(process.kill)
        yield


def compile_later() -> None:
    for kernel in LATER:
        kernel.compile(signature_of(kernel))


def signature_of(kernel: Any) -> tuple[Any, ...]:
    parameters = inspect.signature(kernel.py_func).parameters.values()
    return tuple(numba.typeof(_example(each.annotation)) for each in parameters)


def _example(kind: Any) -> Any:
    """A number, an array or a named tuple of those."""
    if hasattr(kind, "_fields"):
        return kind._make(map(_example, get_type_hints(kind).values()))
    if kind in (int, float):
        return kind()
    dtype = np.float64 if kind == Floats else get_args(get_args(kind)[1])[0]
    return np.zeros((1, 1) if kind in (Int32Matrix, Int64Matrix) else 1, dtype)
