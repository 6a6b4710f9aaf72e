"""A barrier for threads that are inside kernels.

A thread that waits stays awake for about a millisecond, and offers its core to any other. One that
slept would take as long to wake as a short pass takes, and often wake on the core of its waker.
"""

import sys
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sparseap.arrays import Int64
from sparseap.kernels.jit import kernel

Barrier = Int64
"""How often threads have arrived, and how many there are: 0 once it is cancelled."""

_YIELDS = 2000
_YIELD, _SLEEP, _NAP = (
    ("SwitchToThread", "Sleep", 1) if sys.platform == "win32" else ("sched_yield", "usleep", 100)
)
_yield: Any = types.ExternalFunction(_YIELD, types.int32())
_sleep: Any = types.ExternalFunction(_SLEEP, types.int32(types.uint32))


def barrier_for(threads: int) -> Barrier:
    return np.array([0, threads], np.int64)


def cancel(barrier: Barrier) -> None:
    """Send every thread away from now on, because one of them is not going to come."""
    barrier[1] = 0


@kernel
def wait(barrier: Barrier) -> bool:
    """Whether all threads came. If so, all can read what each wrote before."""
    ticket = _arrive(barrier)
    tries = 0
    while True:
        threads = _read(barrier[1:])
        if not threads or _read(barrier) // threads > ticket // threads:
            return threads > 0
        tries += 1
        if tries < _YIELDS:
            _yield()
        else:
            _sleep(_NAP)


def _atomic(emit: Callable[[Any, Any], Any]) -> Callable[[Int64], int]:
    """Make `emit(builder, address)` callable from kernels, on the first entry of an array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, context.make_array(signature.args[0])(context, builder, *values).data)

    return cast(Callable[[Int64], int], intrinsic(lambda _, array: (types.int64(array), lower)))


@_atomic
def _arrive(builder: Any, address: Any) -> Any:
    """Add 1, and return the old value."""
    return builder.atomic_rmw("add", address, ir.IntType(64)(1), "acq_rel")


@_atomic
def _read(builder: Any, address: Any) -> Any:
    return builder.load_atomic(address, "acquire", 8)
