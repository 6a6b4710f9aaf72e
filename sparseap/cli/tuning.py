"""Settings for the whole process, which a command may make and a library must not.

Together they take a quarter off a run of a few seconds.
"""

import contextlib
import ctypes
import os
import sys
from importlib.abc import MetaPathFinder

_MALLOC = {-1: 1 << 28, -3: 1 << 25, -8: 1}
"""For glibc's `mallopt`: keep up to 256 MB that are free, serve arrays of up to 32 MB from those,
and share them between threads. Fresh pages from the system are slow to touch."""


def tune_process(has_memory_limit: bool) -> None:
    """It does nothing within another program, which has loaded NumPy already."""
    if "numpy" in sys.modules:
        return
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # Its idle threads would spin.
    if sys.platform == "linux" and not has_memory_limit:
        with contextlib.suppress(OSError, AttributeError):
            for setting in _MALLOC.items():
                ctypes.CDLL(None).mallopt(*setting)
            os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    _hide_pandas_from_arrow()


def _hide_pandas_from_arrow() -> None:
    """Arrow imports it, if it can, to see whether its first array is a series. It tries once."""
    import pyarrow

    sys.meta_path.insert(0, finder := _WithoutPandas())
    try:
        pyarrow.array([0])
    finally:
        sys.meta_path.remove(finder)


class _WithoutPandas(MetaPathFinder):
    def find_spec(self, name: str, *_: object, **__: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)
