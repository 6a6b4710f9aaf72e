"""The options of a run, checked once and then passed around whole."""

import io
import math
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal, Self, get_args

from sparseap.errors import InputError

Refine = Literal["none", "medoids", "search", "exact"]
Method = Literal["max-sum", "sum-product"]
Weights = Literal["similarity", "distance", "evalue"]
Duplicates = Literal["best", "worst", "max", "min", "sum", "first", "last"]
InputFormat = Literal["edges", "abc", "blast", "sif", "square"]
OutputFormat = Literal["parquet", "csv", "tsv", "idx", "mcl"]
ClusterCount = int | Literal["fewest"]
Metric = Literal["sqeuclidean", "euclidean", "manhattan", "cosine", "correlation", "haversine"]

# The defaults that signatures and the command line share.
DEFAULT_INIT = "messages"
DEFAULT_MAX_ITER = 1000
DEFAULT_METHOD: Method = "max-sum"
DEFAULT_METRIC: Metric = "sqeuclidean"
DEFAULT_NEIGHBORS = 30
DEFAULT_REFINE: Refine = "medoids"
DEFAULT_RESTARTS = 1
DEFAULT_SEED = 0
DEFAULT_STEPS = 24
DEFAULT_TIME_LIMIT = 600
DEFAULT_WEIGHTS: Weights = "similarity"

PORTFOLIO_REFINE: Refine = "search"
EPITOPE_LENGTH = 9

TRANSITIVE_ABSENT = 0.0
TRANSITIVE_PRIOR = 1.0
TRANSITIVE_DAMPING = 0.5
TRANSITIVE_MAX_ITER = 200
TRANSITIVE_CONVERGENCE_ITER = 10

FEWEST = "fewest"

BY_EXEMPLARS = "stable exemplars"
BY_ANSWER = "steady answer"
BY_LIMIT = "iteration limit"
"""What may end the passing of messages."""

EVERY_PAIR = "all pairs"
STORED_EDGES = "stored edges"
WITH_KEPT = ", with the kept exemplars"
"""What a bound may cover."""

ALL_PAIRS = 5000
"""Up to this many points, each is compared with every other."""
ALL_EDGES = 20_000
"""Up to this many points, a formula keeps all edges."""
KEPT_EDGES = 1000
"""Beyond that, it keeps this many for each point."""
PROBE_WINDOW = 100
PROBE_DECAY = 0.05
GENE_COST = 8.0
WORD_LENGTH = 5
SENTENCE_COST = 90.0
MIN_USERS = 5
STOPOVER = 0.0
NORMALIZE_IMAGES = True


@dataclass(frozen=True)
class OptionGroup:
    """Arguments of the public functions that travel together."""

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Take this group's fields from all the arguments of a call, such as its `locals()`."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})


@dataclass(frozen=True)
class Options(OptionGroup):
    """How to cluster. None leaves the choice to sparseap."""

    damping: float | None = None
    max_iter: int = DEFAULT_MAX_ITER
    convergence_iter: int | None = None
    tol: float | None = None
    refine: Refine = DEFAULT_REFINE
    seed: int = DEFAULT_SEED
    blocks: int | None = None
    checkpoint_every: int | None = None
    n_clusters: ClusterCount | None = None
    bound: bool = False
    restarts: int = DEFAULT_RESTARTS
    shakes: int | None = None
    time_limit: float | None = None
    method: Method = DEFAULT_METHOD
    temperature: float | None = None
    no_singletons: bool = False
    record_similarity: bool = False

    def __post_init__(self) -> None:
        _check_fraction("damping", self.damping)
        _check_fraction("tol", self.tol)
        check_count("max_iter", self.max_iter)
        check_seed(self.seed)
        check_choice("refine", self.refine, get_args(Refine))
        for name in ("convergence_iter", "blocks", "checkpoint_every"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        self._check_clusters()
        check_count("restarts", self.restarts)
        if self.shakes is not None:
            check_count("shakes", self.shakes, 0)
            if not self.searches:
                raise InputError('`shakes` applies to local search: give `refine="search"`')
        if (limit := self.time_limit) is not None:
            if not (isinstance(limit, numbers.Real) and limit > 0):
                raise InputError(f"`time_limit` must be seconds above 0, not {limit!r}")
            if self.refine != "exact":
                raise InputError('`time_limit` applies to the solver of `refine="exact"`')
        self._check_method()
        for name, value in vars(self).items():  # NumPy's numbers have no place in a checkpoint.
            object.__setattr__(self, name, value.item() if hasattr(value, "item") else value)

    @property
    def count(self) -> int | None:
        """Of the clusters, if a number was given."""
        return None if isinstance(self.n_clusters, str) else self.n_clusters

    @property
    def searches(self) -> bool:
        return self.refine in ("search", "exact")

    @property
    def heat(self) -> float:
        """The temperature in force, which for max-sum is 0."""
        return float(self.temperature or 1) if self.method == "sum-product" else 0.0

    @property
    def is_plain(self) -> bool:
        """Whether the messages are those of Frey & Dueck (2007)."""
        return not (self.heat or self.no_singletons)

    @property
    def leaves_stopping_open(self) -> bool:
        """Whether a run may start with light damping, and end once its answer is steady."""
        return self.is_plain and (self.damping, self.convergence_iter, self.tol) == (None,) * 3

    def _check_clusters(self) -> None:
        if self.count is not None:
            check_count("n_clusters", self.count)
        elif self.n_clusters not in (None, FEWEST):
            raise InputError(
                f"`n_clusters` must be a whole number or {FEWEST}, not {self.n_clusters!r}"
            )
        elif self.n_clusters and (self.no_singletons or self.method != DEFAULT_METHOD):
            other = "no_singletons=True" if self.no_singletons else f'method="{self.method}"'
            raise InputError(f'`{other}` cannot be combined with `n_clusters="{FEWEST}"`')

    def _check_method(self) -> None:
        check_choice("method", self.method, get_args(Method))
        if self.temperature is not None:
            check_number("temperature", self.temperature, 0, above=True)
            if self.method != "sum-product":
                raise InputError('`temperature` applies to `method="sum-product"`')
        if self.no_singletons and self.refine == "exact":
            raise InputError(
                'the solver allows singletons: use `refine="search"` with `no_singletons=True`'
            )
        object.__setattr__(self, "no_singletons", bool(self.no_singletons))


@dataclass(frozen=True)
class TextOptions(OptionGroup):
    """How a text file was saved. None leaves that to be found out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    comments: bool | None = None

    def __post_init__(self) -> None:
        try:
            io.TextIOWrapper(io.BytesIO(), self.encoding or "utf-8")
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"`encoding` must be a name such as cp1252, not {self.encoding!r}"
            ) from None
        if self.delimiter is not None:
            mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(self.delimiter, self.delimiter)
            if not re.fullmatch(r'[^\w"\r\n\0\x80-\U0010ffff]', str(mark)):
                raise InputError(f"`delimiter` must be tab, space or one sign, not {mark!r}")
            object.__setattr__(self, "delimiter", mark)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"`decimal` must be a point or a comma, not {self.decimal!r}")

    def refuse_text_options(self, what: str) -> None:
        """The encoding may be meant for a file of preferences."""
        for name in "delimiter", "decimal", "header", "comments", "input_format":
            if getattr(self, name, None) is not None:
                raise InputError(f"`{name}` applies to text, not to {what}")


@dataclass(frozen=True)
class ReadOptions(TextOptions):
    """How to turn an edge list or a matrix into a graph."""

    symmetric: bool = False
    weights: Weights = DEFAULT_WEIGHTS
    duplicates: Duplicates | None = None
    columns: str | Sequence[str | int] | None = None
    input_format: InputFormat | None = None
    zeros_are_edges: ClassVar[bool] = True
    roles: ClassVar[Mapping[str, Sequence[str]]] = {}
    """An application's words for the three columns, with patterns for their names, surest first."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("weights", self.weights, get_args(Weights))
        if self.duplicates is not None:
            check_choice("duplicates", self.duplicates, get_args(Duplicates))
        if self.duplicates in ("min", "max") and self.weights != "similarity":
            raise InputError(
                f'`duplicates="{self.duplicates}"` may mean the numbers in the input, or the '
                'similarities that they become: give `duplicates="best"` to keep the smallest '
                f'{self.weights}, or `duplicates="worst"` to keep the largest'
            )
        if self.input_format is not None:
            check_choice("input_format", self.input_format, get_args(InputFormat))


class NetworkOptions(ReadOptions):
    """In a network, a weight of zero says that there is no edge."""

    zeros_are_edges = False


@dataclass(frozen=True)
class PointOptions(OptionGroup):
    """How to turn a table of points into a graph. None leaves the choice to sparseap."""

    metric: Metric = DEFAULT_METRIC
    neighbors: int | None = None
    far: bool | None = None
    approximate: bool | None = None
    seed: int = DEFAULT_SEED

    def __post_init__(self) -> None:
        check_choice("metric", self.metric, get_args(Metric))
        check_seed(self.seed)
        if self.neighbors is not None:
            check_count("neighbors", self.neighbors)

    def for_table(self, n_points: int) -> Self:
        """With `far` decided, and with `neighbors` unless all pairs are to be linked."""
        neighbors = self.neighbors or (DEFAULT_NEIGHBORS if n_points > ALL_PAIRS else n_points)
        far = self.neighbors is None if self.far is None else self.far
        return replace(self, neighbors=neighbors if neighbors < n_points - 1 else None, far=far)


@dataclass(frozen=True)
class Resources(OptionGroup):
    """Where to run. None of this changes a result."""

    threads: int | None = None
    client: Any = None
    workdir: str | os.PathLike[str] | None = None
    memory_limit: int | str | None = None


def check_count(name: str, value: object, lowest: int = 1, highest: float = math.inf) -> None:
    if not isinstance(value, numbers.Integral) or not lowest <= int(value) <= highest:
        limits = f"at least {lowest}" if highest == math.inf else f"from {lowest} to {highest}"
        raise InputError(f"`{name}` must be a whole number, {limits}, not {value!r}")


def check_number(name: str, value: object, lowest: float = -math.inf, above: bool = False) -> None:
    """It must be finite."""
    real = float(value) if isinstance(value, numbers.Real) else math.nan
    if not math.isfinite(real) or real < lowest or (above and real == lowest):
        limit = f" {'above' if above else 'of at least'} {lowest:g}" * math.isfinite(lowest)
        raise InputError(f"`{name}` must be a number{limit}, not {value!r}")


def check_seed(seed: object, name: str = "seed") -> None:
    check_count(name, seed, 0, 2**63 - 1)


def _check_fraction(name: str, value: object) -> None:
    if value is not None and not (isinstance(value, numbers.Real) and 0 <= float(value) < 1):
        raise InputError(f"`{name}` must be at least 0 and below 1, not {value!r}")


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"`{name}` must be one of {', '.join(choices)}, not {value!r}")
