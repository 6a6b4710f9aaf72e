"""The options of a run, checked once and then passed around whole."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from sparseap.errors import InputError

Refine = Literal["none", "medoids", "search", "exact"]
Weights = Literal["similarity", "distance", "evalue"]
Duplicates = Literal["max", "min", "sum", "first", "last"]

DEFAULT_MAX_ITER = 1000
DEFAULT_STEPS = 24
DEFAULT_TIME_LIMIT = 600


@dataclass(frozen=True)
class Options:
    """How to cluster. None leaves the choice to sparseap."""

    damping: float | None = None
    max_iter: int = DEFAULT_MAX_ITER
    convergence_iter: int | None = None
    tol: float | None = None
    refine: Refine = "medoids"
    seed: int = 0
    blocks: int | None = None
    checkpoint_every: int | None = None
    n_clusters: int | None = None
    bound: bool = False
    restarts: int = 1
    shakes: int | None = None
    time_limit: float | None = None

    def __post_init__(self) -> None:
        _check_fraction("damping", self.damping)
        _check_fraction("tol", self.tol)
        check_count("max_iter", self.max_iter)
        check_seed(self.seed)
        _check_choice("refine", self.refine, get_args(Refine))
        for name in ("convergence_iter", "blocks", "checkpoint_every", "n_clusters"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_count("restarts", self.restarts)
        if self.shakes is not None:
            check_count("shakes", self.shakes, 0)
            if not self.searches:
                raise InputError("shakes applies to local search: give --refine search")
        if (limit := self.time_limit) is not None:
            if not (isinstance(limit, numbers.Real) and limit > 0):
                raise InputError(f"time_limit must be a number of seconds above 0, not {limit!r}")
            if self.refine != "exact":
                raise InputError("time_limit applies to the solver of --refine exact")
        for name, value in vars(self).items():  # NumPy's numbers have no place in a checkpoint.
            object.__setattr__(self, name, value.item() if hasattr(value, "item") else value)

    @property
    def searches(self) -> bool:
        return self.refine in ("search", "exact")


@dataclass(frozen=True)
class ReadOptions:
    """How to turn an edge list or a matrix into a graph."""

    symmetric: bool = False
    weights: Weights = "similarity"
    duplicates: Duplicates | None = None
    columns: str | Sequence[str | int] | None = None

    def __post_init__(self) -> None:
        _check_choice("weights", self.weights, get_args(Weights))
        if self.duplicates is not None:
            _check_choice("duplicates", self.duplicates, get_args(Duplicates))


def check_count(name: str, value: object, lowest: int = 1, highest: float = math.inf) -> None:
    if not isinstance(value, numbers.Integral) or not lowest <= int(value) <= highest:
        limits = f"at least {lowest}" if highest == math.inf else f"from {lowest} to {highest}"
        raise InputError(f"{name} must be a whole number, {limits}, not {value!r}")


def check_seed(seed: object) -> None:
    check_count("seed", seed, 0, 2**63 - 1)


def _check_fraction(name: str, value: object) -> None:
    if value is not None and not (isinstance(value, numbers.Real) and 0 <= float(value) < 1):
        raise InputError(f"{name} must be at least 0 and below 1, not {value!r}")


def _check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
