"""The one place that sets numba's options."""

import contextlib
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core import event
from numba.extending import is_jitted

from sparseap.kernels.cache import KernelCache
from sparseap.kernels.compiler import KernelCompiler
from sparseap.progress import announce

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "pipeline_class": KernelCompiler,
}

_kernels: weakref.WeakSet[Any] = weakref.WeakSet()


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and keep the machine code on disk where possible.

    Kernels are serial and release the GIL, so the scheduler has the threads. `fastmath` stays off:
    results must not depend on how the compiler orders a sum. An index that is not a constant must
    not be negative.

    The kernels of a default run leave it to their callers to make arrays, since numba takes a
    quarter of a second to compile each way of making one.

    A change to any module in the function's folder has it compiled again, so all that a kernel
    calls or reads belongs in this folder.
    """
    return _compiled(function, _OPTIONS)


def subkernel(function: Function) -> Function:
    """A kernel that only kernels call. A way in from Python would double its time to compile."""
    return _compiled(function, _OPTIONS | {"no_cpython_wrapper": True})


def _compiled(function: Function, options: dict[str, Any]) -> Function:
    compiled = numba.njit(function, **options)
    if is_jitted(compiled):
        _kernels.add(compiled)
        _keep_on_disk(compiled)
        _widen_integers(compiled)
    return cast(Function, compiled)


def _keep_on_disk(dispatcher: Any) -> None:
    with contextlib.suppress(Exception):  # No folder is writable, or numba has changed.
        dispatcher._cache = KernelCache(dispatcher.py_func)


def _widen_integers(dispatcher: Any) -> None:
    """Have other kernels pass integers as int64, or each width and constant would compile anew.

    This only saves time in compiling, so a numba without the method does without it.
    """
    resolve = getattr(dispatcher, "get_call_template", None)
    if resolve is None:
        return

    def widened(kind: Any) -> Any:
        plain = types.unliteral(kind)
        return types.int64 if plain in types.signed_domain else plain

    dispatcher.get_call_template = lambda args, named: resolve(tuple(map(widened, args)), named)


class _Announcer(event.Listener):
    """numba calls this when it compiles anyone's code, and not when it loads from its cache."""

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if dispatcher not in _kernels:  # A helper is compiled into a kernel, and kept with it.
            return
        if dispatcher.stats.cache_path:
            announce("Compiling kernels. They are kept, so later runs start at once.")
        else:
            announce("Compiling kernels. To keep them, set NUMBA_CACHE_DIR to a writable folder.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
