"""Affinity propagation for very large sparse graphs, on threads or on a Dask cluster."""

import importlib
from typing import TYPE_CHECKING

from sparseap import legacy
from sparseap.errors import (
    ConstraintError,
    ConvergenceWarning,
    InputError,
    SparseapError,
    SparseapWarning,
)

__version__ = "0.1.0"

# AffinityPropagation and plot are public too, but `import *` must work without their extras.
__all__ = [
    "Assignment",
    "Cocktail",
    "ConstraintError",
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
    "cluster_points",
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
    from sparseap.api.assigning import Assignment, assign
    from sparseap.api.clustering import cluster, cluster_points
    from sparseap.api.jobs import cancel, status, submit
    from sparseap.api.stores import generate, import_graph, load
    from sparseap.api.sweeps import Sweep, sweep
    from sparseap.estimator import AffinityPropagation as AffinityPropagation
    from sparseap.methods.cocktail import Cocktail, cocktail
    from sparseap.methods.cross_validation import cross_validate
    from sparseap.methods.portfolio import Portfolio, portfolio
    from sparseap.methods.transitive import Partition, likelihood_ratios, transitive
    from sparseap.methods.tree import Tree, tree
    from sparseap.reporting.reports import info, report
    from sparseap.result import Result
else:
    # Imported on first use, so that `sparseap --help` does not wait for numba and Dask.
    _MODULES = {
        "cluster": "api.clustering",
        "cluster_points": "api.clustering",
        "assign": "api.assigning",
        "Assignment": "api.assigning",
        "AffinityPropagation": "estimator",
        "submit": "api.jobs",
        "status": "api.jobs",
        "cancel": "api.jobs",
        "Result": "result",
        "load": "api.stores",
        "report": "reporting.reports",
        "tree": "methods.tree",
        "Tree": "methods.tree",
        "Cut": "methods.tree",
        "sweep": "api.sweeps",
        "cross_validate": "methods.cross_validation",
        "Sweep": "api.sweeps",
        "generate": "api.stores",
        "import_graph": "api.stores",
        "info": "reporting.reports",
        "portfolio": "methods.portfolio",
        "Portfolio": "methods.portfolio",
        "cocktail": "methods.cocktail",
        "Cocktail": "methods.cocktail",
        "transitive": "methods.transitive",
        "likelihood_ratios": "methods.transitive",
        "Partition": "methods.transitive",
    }

    def __getattr__(name: str) -> object:
        if name in ("graph", "plot"):
            return importlib.import_module(f"sparseap.{name}")
        if name not in _MODULES:
            raise AttributeError(f"module 'sparseap' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"sparseap.{_MODULES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


legacy.find_old_classes()
