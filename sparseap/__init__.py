"""Affinity propagation for very large sparse graphs, on threads or on a Dask cluster."""

import importlib
from typing import TYPE_CHECKING

from sparseap.errors import ConvergenceWarning, InputError, SparseapError, SparseapWarning

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "InputError",
    "Result",
    "SparseapError",
    "SparseapWarning",
    "Sweep",
    "cancel",
    "cluster",
    "cross_validate",
    "generate",
    "import_graph",
    "info",
    "status",
    "submit",
    "sweep",
]

if TYPE_CHECKING:
    from sparseap.api import cluster
    from sparseap.cross_validation import cross_validate
    from sparseap.jobs import cancel, status, submit
    from sparseap.result import Result
    from sparseap.stores import generate, import_graph, info
    from sparseap.sweep_result import Sweep
    from sparseap.sweeps import sweep
else:
    # Imported on first use, so that `sparseap --help` does not wait for numba and Dask.
    _MODULES = {
        "cluster": "api",
        "submit": "jobs",
        "status": "jobs",
        "cancel": "jobs",
        "Result": "result",
        "sweep": "sweeps",
        "cross_validate": "cross_validation",
        "Sweep": "sweep_result",
        "generate": "stores",
        "import_graph": "stores",
        "info": "stores",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'sparseap' has no attribute {name!r}")
        return getattr(importlib.import_module(f"sparseap.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
