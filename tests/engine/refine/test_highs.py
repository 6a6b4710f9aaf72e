"""The solver's process: its answers, its failures, and that it stops."""

import contextlib
import sys

import numpy as np
import psutil
import pytest
from scipy.optimize import Bounds, LinearConstraint

from sparseap.engine.refine import highs
from sparseap.engine.refine.highs import Program, solve_program
from tests.paths import ROOT
from tests.processes import started, wait_for


def choice(total):
    """The cheapest `total` of three."""
    enough = LinearConstraint(np.ones(3), total, total)
    return Program(np.array([3.0, 1, 2]), np.ones(3, bool), Bounds(0, 1), [enough])


def market_split():
    """Small, and far beyond any solver."""
    weights = np.random.default_rng(0).integers(100, size=(8, 70))
    halves = weights.sum(axis=1) // 2
    even = LinearConstraint(weights, halves, halves)
    return Program(np.zeros(70), np.ones(70, bool), Bounds(0, 1), [even])


def solvers(parent=None):
    found = []
    for child in psutil.Process(parent).children():
        with contextlib.suppress(psutil.Error):
            if highs.__name__ in " ".join(child.cmdline()):
                found.append(child)
    return found


def solver_at_work(parent=None):
    """Waits until it has loaded HiGHS, which it does on getting its program."""
    [solver] = wait_for(lambda: solvers(parent))
    wait_for(lambda: any("_highspy" in each.path for each in solver.memory_maps()))
    return solver


def carry_on():
    pass


@pytest.fixture
def apart(monkeypatch):
    """No program is tried in place."""
    monkeypatch.setattr(highs, "_SMALL_VARIABLES", 0)


def test_a_process_gives_the_optimum(apart):
    x, why_not, *_ = solve_program(choice(2), np.inf, carry_on)
    assert (x.round().tolist(), why_not) == ([0, 1, 1], None)
    assert not solvers()


def test_a_small_program_needs_no_process(monkeypatch):
    monkeypatch.setattr(highs, "_SMALL_SECONDS", 100)
    monkeypatch.delattr(highs, "start_python")
    assert solve_program(choice(2), np.inf, carry_on).why_not is None


def test_only_the_time_limit_reads_as_one():
    x, why_not, ran_out_of_time, _ = solve_program(market_split(), 0.01, carry_on)
    assert (x, ran_out_of_time) == (None, True)
    assert "time limit" in why_not
    assert "failed (The problem is infeasible" in solve_program(choice(4), 100, carry_on).why_not


def test_a_killed_solver_is_a_failure(apart):
    def kill():
        for solver in solvers():
            with contextlib.suppress(psutil.NoSuchProcess):
                solver.kill()

    assert "failed (signal 9" in solve_program(market_split(), np.inf, kill).why_not


def stop_a_solver():
    def check():
        if solvers():
            raise InterruptedError

    with pytest.raises(InterruptedError):
        solve_program(market_split(), np.inf, check)
    return len(solvers())


def test_the_solver_is_stopped_in_a_workers_thread(client):
    assert client.submit(stop_a_solver, pure=False).result() == 0


def test_the_solver_does_not_outlive_a_killed_caller():
    script = f"from {__name__} import *; solve_program(market_split(), 200, carry_on)"
    with started(sys.executable, "-c", script, cwd=ROOT) as caller:
        solver = solver_at_work(caller.pid)
        caller.kill()
        wait_for(lambda: has_ended(solver))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
