"""Affinity propagation for very large sparse graphs, on threads or on a Dask cluster."""

import importlib
import sys
import types
from typing import TYPE_CHECKING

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
    from sparseap.api.assigning import assign
    from sparseap.api.assignment import Assignment
    from sparseap.api.clustering import cluster
    from sparseap.api.cocktails import Cocktail, cocktail
    from sparseap.api.cross_validation import cross_validate
    from sparseap.api.jobs import cancel, status, submit
    from sparseap.api.loading import load
    from sparseap.api.points import cluster_points
    from sparseap.api.portfolios import Portfolio, portfolio
    from sparseap.api.reports import report
    from sparseap.api.stores import generate, import_graph, info
    from sparseap.api.sweep_result import Sweep
    from sparseap.api.sweeps import sweep
    from sparseap.api.transitivity import Partition, likelihood_ratios, transitive
    from sparseap.api.trees import Tree, tree
    from sparseap.estimator import AffinityPropagation as AffinityPropagation
    from sparseap.result import Result
else:
    # Imported on first use, so that `sparseap --help` does not wait for numba and Dask.
    _MODULES = {
        "cluster": "api.clustering",
        "cluster_points": "api.points",
        "assign": "api.assigning",
        "Assignment": "api.assignment",
        "AffinityPropagation": "estimator",
        "submit": "api.jobs",
        "status": "api.jobs",
        "cancel": "api.jobs",
        "Result": "result",
        "load": "api.loading",
        "report": "api.reports",
        "tree": "api.trees",
        "Tree": "api.trees",
        "sweep": "api.sweeps",
        "cross_validate": "api.cross_validation",
        "Sweep": "api.sweep_result",
        "generate": "api.stores",
        "import_graph": "api.stores",
        "info": "api.stores",
        "portfolio": "api.portfolios",
        "Portfolio": "api.portfolios",
        "cocktail": "api.cocktails",
        "Cocktail": "api.cocktails",
        "transitive": "api.transitivity",
        "likelihood_ratios": "api.transitivity",
        "Partition": "api.transitivity",
    }

    def __getattr__(name: str) -> object:
        if name in ("graph", "plot"):
            return importlib.import_module(f"sparseap.{name}")
        if name not in _MODULES:
            raise AttributeError(f"module 'sparseap' has no attribute {name!r}")
        return getattr(importlib.import_module(f"sparseap.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

    # Released pickles name their classes by these modules, which are now in `api`.
    _MOVED = "assignment", "cocktails", "portfolios", "sweep_result", "transitivity", "trees"

    class _MovedModule(types.ModuleType):
        def __getattr__(self, name: str) -> object:
            if name.startswith("_"):
                raise AttributeError(name)
            return getattr(importlib.import_module(self.__name__.replace(".", ".api.")), name)

    sys.modules.update({f"sparseap.{name}": _MovedModule(f"sparseap.{name}") for name in _MOVED})
