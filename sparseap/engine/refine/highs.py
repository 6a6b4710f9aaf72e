"""HiGHS, run so that it can be stopped.

Once called it heeds nothing but its time limit, so it gets a process of its own, which can be
killed.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse  # `scipy.optimize` is slow to load, and does so on first use.

from sparseap.arrays import Array, Bool, Float64, Floats
from sparseap.processes import start_python

UNIT = 1e4
"""HiGHS has absolute tolerances near 1e-6, so costs are given to it this much larger."""

_SMALL_VARIABLES = 10_000
_SMALL_SECONDS = 0.5
"""Most small programs take less time than a process takes to start, so they are tried in place."""
_POLL_SECONDS = 0.1


class Program(NamedTuple):
    """A mixed-integer program, in the terms of `scipy.optimize.milp`."""

    c: Floats
    integrality: Bool
    bounds: Any
    constraints: list[Any]


class Solved(NamedTuple):
    x: Float64 | None
    """The best solution found, if any was."""
    why_not: str | None
    """Why it is not known to be optimal, in words for the user."""
    ran_out_of_time: bool = False
    is_infeasible: bool = False


def solve_program(program: Program, seconds: float, check: Callable[[], None]) -> Solved:
    """Minimise for at most about `seconds`. `check` is polled, and raises to stop the solver."""
    check()
    if len(program.c) <= _SMALL_VARIABLES:
        solved = _solve(program, min(seconds, _SMALL_SECONDS))
        if not solved.ran_out_of_time or seconds <= _SMALL_SECONDS:
            return solved
    return _solve_in_a_process(program, seconds, check)


def _solve(program: Program, seconds: float) -> Solved:
    options: Any = {"time_limit": seconds, "mip_rel_gap": 0}
    try:
        answer = scipy.optimize.milp(**program._asdict(), options=options)
    except MemoryError:
        return _failed("out of memory")
    except Exception as error:
        return _failed(f"{type(error).__name__}: {error}")
    if answer.success:
        return Solved(answer.x, None)
    if answer.status == 1:  # A limit, and that on time is the only one set.
        return Solved(answer.x, "the solver reached its time limit; raise `time_limit`", True)
    return _failed(answer.message)._replace(is_infeasible=answer.status == 2)


def _failed(why: str) -> Solved:
    return Solved(None, f"the solver failed ({why})")


def _solve_in_a_process(program: Program, seconds: float, check: Callable[[], None]) -> Solved:
    try:
        process = start_python(_serve, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    except OSError as error:
        return _failed(f"its process did not start: {error}")
    with futures.ThreadPoolExecutor(1, "sparseap-solver") as thread:
        try:
            answer = thread.submit(_ask, process, program, seconds)
            while not futures.wait([answer], _POLL_SECONDS).done:
                check()
            return answer.result()
        finally:
            process.kill()


def _ask(process: Any, program: Program, seconds: float) -> Solved:
    """Returns when the process has ended, however that comes about."""
    with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError), process:
        pickle.dump((program, seconds), process.stdin)
        process.stdin.flush()
        solved: Solved = pickle.load(process.stdout)
        return solved
    status = process.wait()
    if status < 0:
        return _failed(f"signal {-status} ended its process, most often for lack of memory")
    return _failed(f"its process exited with status {status}")


def _serve() -> None:
    """The solver's process. It ends when its input is closed, so it never outlives the caller."""

    def leave_with_the_caller() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(0)

    try:
        program, seconds = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):  # The caller has gone already.
        return
    threading.Thread(target=leave_with_the_caller, daemon=True).start()
    with os.fdopen(os.dup(sys.stdout.fileno()), "wb") as answers:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # HiGHS prints unasked.
        pickle.dump(_solve(program, seconds), answers)


def coefficients(values: Any, row: Array, column: Array, shape: tuple[int, int]) -> Any:
    return scipy.sparse.csr_array((np.ones(len(row)) * values, (row, column)), shape)
