"""Affinity propagation for very large sparse graphs, on threads or on a Dask cluster."""

import importlib
from typing import TYPE_CHECKING

from sparseap.errors import ConvergenceWarning, InputError, SparseapError, SparseapWarning

__version__ = "0.1.0"

# AffinityPropagation and plot are public too, but `import *` must work without their extras.
__all__ = [
    "Assignment",
    "Cocktail",
    "ConvergenceWarning",
    "InputError",
    "Partition",
    "Portfolio",
    "Result",
    "SparseapError",
    "SparseapWarning",
    "Sweep",
    "Tree",
    "assign",
    "cancel",
    "cluster",
    "cocktail",
    "cross_validate",
    "generate",
    "graph",
    "import_graph",
    "info",
    "likelihood_ratios",
    "load",
    "portfolio",
    "report",
    "status",
    "submit",
    "sweep",
    "transitive",
    "tree",
]

if TYPE_CHECKING:
    from sparseap import graph
    from sparseap import plot as plot
    from sparseap.api import cluster
    from sparseap.assignment import Assignment, assign
    from sparseap.cocktails import Cocktail, cocktail
    from sparseap.cross_validation import cross_validate
    from sparseap.estimator import AffinityPropagation as AffinityPropagation
    from sparseap.jobs import cancel, status, submit
    from sparseap.loading import load
    from sparseap.portfolios import Portfolio, portfolio
    from sparseap.reports import report
    from sparseap.result import Result
    from sparseap.stores import generate, import_graph, info
    from sparseap.sweep_result import Sweep
    from sparseap.sweeps import sweep
    from sparseap.transitivity import Partition, likelihood_ratios, transitive
    from sparseap.trees import Tree, tree
else:
    # Imported on first use, so that `sparseap --help` does not wait for numba and Dask.
    _MODULES = {
        "cluster": "api",
        "assign": "assignment",
        "Assignment": "assignment",
        "AffinityPropagation": "estimator",
        "submit": "jobs",
        "status": "jobs",
        "cancel": "jobs",
        "Result": "result",
        "load": "loading",
        "report": "reports",
        "tree": "trees",
        "Tree": "trees",
        "sweep": "sweeps",
        "cross_validate": "cross_validation",
        "Sweep": "sweep_result",
        "generate": "stores",
        "import_graph": "stores",
        "info": "stores",
        "portfolio": "portfolios",
        "Portfolio": "portfolios",
        "cocktail": "cocktails",
        "Cocktail": "cocktails",
        "transitive": "transitivity",
        "likelihood_ratios": "transitivity",
        "Partition": "transitivity",
    }

    def __getattr__(name: str) -> object:
        if name in ("graph", "plot"):
            return importlib.import_module(f"sparseap.{name}")
        if name not in _MODULES:
            raise AttributeError(f"module 'sparseap' has no attribute {name!r}")
        return getattr(importlib.import_module(f"sparseap.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
