"""The options of a run, each stated once. `sparseap.signatures` tells how.

Those that only one other function has are stated beside that function.
"""

import io
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import Enum
from typing import Any, ClassVar, Literal, Self

from sparseap.errors import InputError
from sparseap.signatures import (
    Heading,
    OptionGroup,
    check_count,
    finite,
    fraction,
    like,
    option,
    whole,
)

Refine = Literal["none", "medoids", "search", "exact"]
Weights = Literal["similarity", "distance", "evalue"]
Duplicates = Literal["best", "worst", "max", "min", "sum", "first", "last"]
InputFormat = Literal["edges", "abc", "blast", "sif", "square"]
OutputFormat = Literal["parquet", "csv", "tsv", "idx", "mcl"]
Metric = Literal[
    "sqeuclidean",
    "euclidean",
    "manhattan",
    "cosine",
    "correlation",
    "haversine",
    "jaccard",
    "tanimoto",
    "hamming",
]
Columns = str | Sequence[str | int]
PathLike = str | os.PathLike[str]

FEWEST = "fewest"
DEFAULT_METRIC: Metric = "sqeuclidean"
ON_SETS = "jaccard", "tanimoto", "hamming"
DEFAULT_NEIGHBORS = 30
DEFAULT_TIME_LIMIT = 600
ALL_PAIRS = 5000
"""Up to this many points, each is compared with every other."""
_ALWAYS_ALL_PAIRS = 1000
_ALL_TERMS = 512 * ALL_PAIRS**2
PER_POINT = "path, array-like or mapping"
_PAIRS = "str, path, data frame or array-like"


check_seed = whole(0, 2**63 - 1)


class Init(Enum):
    """Where the first exemplars come from, unless they are given."""

    MESSAGES = "messages"
    RANDOM = "random"


def _check_clusters(name: str, value: object) -> None:
    if not isinstance(value, str):
        check_count(name, value)
    elif value != FEWEST:
        raise InputError(f"`{name}` must be a whole number or {FEWEST}, not {value!r}")


def _check_seconds(name: str, value: object) -> None:
    if not (isinstance(value, numbers.Real) and float(value) > 0):
        raise InputError(f"`{name}` must be seconds above 0, not {value!r}")


def _check_encoding(name: str, value: Any) -> None:
    try:
        io.TextIOWrapper(io.BytesIO(), value)
    except (LookupError, TypeError, ValueError):
        raise InputError(f"`{name}` must be a name such as cp1252, not {value!r}") from None


class MessageOptions(OptionGroup, heading=Heading.MESSAGES):
    damping: float | None = option(None, fraction)
    """The share of its old value that a message keeps in each iteration, from 0 to below 1. Higher
    is slower but steadier. By default it starts at 0.9, or at 0.7 from 10,000 points on, and is
    raised if the exemplars oscillate."""
    max_iter: int = option(1000, whole())
    """The most iterations to run. A run that has not converged by then warns, and still gives a
    valid answer."""
    convergence_iter: int | None = option(None, whole())
    """The run has converged once the exemplars have been stable for this many iterations. By
    default 10 / (1 - damping), or a fifth of `max_iter` if the damping is so high that this leaves
    too little time. Without this, `damping` and `tol`, a run also ends once its answer is
    steady."""
    tol: float | None = option(None, fraction)
    """The fraction of the points that may still change while the exemplars count as stable. By
    default 0.001, but never more points than 1% of the exemplars."""


class MethodOptions(OptionGroup, heading=Heading.MESSAGES):
    method: Literal["max-sum", "sum-product"] = "max-sum"
    """"max-sum" is ordinary affinity propagation. "sum-product" is slower, but also tells how
    probable each exemplar is."""
    temperature: float | None = option(None, finite(0, above=True))
    """For `method="sum-product"`: a clustering is as likely as exp(net similarity / temperature),
    so lower is nearer to max-sum. By default 1, which suits similarities that are
    log-likelihoods."""
    no_singletons: bool = False
    """Allow no cluster of one point. If some stay alone all the same, they are named."""
    record_similarity: bool = False
    """Keep the net similarity of every iteration in the history, for the report. This is slow."""

    def check_together(self) -> None:
        if self.temperature is not None and self.method != "sum-product":
            raise InputError('`temperature` applies to `method="sum-product"`')


class RefineOptions(OptionGroup, heading=Heading.REFINING):
    refine: Refine = "medoids"
    """How to improve the clustering that the messages give. "medoids" moves each exemplar to the
    best member of its cluster. "search" then also adds, drops and swaps exemplars. "exact" then
    finds the best clustering that the edges allow, for up to a million of them. Where a graph of
    points leaves pairs out, "medoids" also makes the search's simple moves, on true distances."""
    shakes: int | None = option(None, whole(0))
    """How often `refine="search"` disturbs its answer, to look for a better one nearby. By default
    50, or fewer on large graphs."""
    seed: int = option(0, check_seed)
    """Decides ties and random choices. The same seed gives the same result."""

    @property
    def searches(self) -> bool:
        return self.refine in ("search", "exact")

    def check_together(self) -> None:
        if self.shakes is not None and not self.searches:
            raise InputError('`shakes` applies to local search: give `refine="search"`')


class ProofOptions(RefineOptions, heading=Heading.REFINING):
    bound: bool = False
    """Also prove how much better any result could be.

    The result then has an `upper_bound`, a `gap` and a `bound_scope`."""
    time_limit: float | None = option(None, _check_seconds, metavar="SECONDS")
    """The seconds that the solver of `refine="exact"` may take. By default 600."""

    def check_together(self) -> None:
        if self.time_limit is not None and self.refine != "exact":
            raise InputError('`time_limit` applies to the solver of `refine="exact"`')


class Resources(OptionGroup, heading=Heading.RUNNING):
    """Where to run. None of this changes a result."""

    threads: int | None = option(None, whole())
    """How many threads a local run uses. By default one for each core."""
    client: Any = option(None, accepts="distributed.Client, str or path", metavar="ADDRESS")
    """Run on a Dask cluster, given by its scheduler's address or file. By default the work is done
    on this machine's threads.

    A `distributed.Client` serves too."""
    workdir: PathLike | None = option(None, metavar="FOLDER")
    """The folder for temporary files, and for what does not fit in a local run's memory. By default
    it is the folder of the output, or else the system's temporary folder. Workers that do not
    share it keep those files themselves, and then the loss of one costs more time."""
    memory_limit: int | str | None = option(None, metavar="SIZE")
    """The most memory that a local run may use, in bytes or as in "4GiB". What does not fit goes to
    `workdir`. By default the limit is what the machine has free."""

    def check_together(self) -> None:
        for name in "threads", "memory_limit":
            if self.client is not None and getattr(self, name) is not None:
                raise InputError(f"`{name}` applies to a local run; a cluster brings its own")


class BlockOptions(OptionGroup, heading=Heading.RUNNING):
    blocks: int | None = option(None, whole())
    """How many blocks the graph is cut into, to be worked on side by side. It never changes the
    result. By default it follows from the size of the graph and the machine."""
    checkpoint: PathLike | None = option(None, metavar="FOLDER")
    """A folder or URL in which to save the state of the run now and then. After an interruption,
    run the same again to resume from there."""
    checkpoint_every: int | None = option(None, whole())
    """The iterations between checkpoints. By default they are paced by time."""


class Options(MessageOptions, MethodOptions, ProofOptions, BlockOptions):
    """All that the engine needs to be told. None leaves the choice to sparseap."""

    n_clusters: int | Literal["fewest"] | None = option(
        None, _check_clusters, accepts='int or "fewest"', metavar="COUNT"
    )
    """Find exactly this many clusters. If the edges allow no clustering so small, or none is found,
    the run fails, and still gives the smallest that it found. "fewest" asks for as few as can serve
    every point, usually within a `min_similarity` or `max_distance`, and then for the best of
    those."""
    restarts: int = option(1, whole(), heading=Heading.REFINING)
    """How many starts `init="random"` makes. The best is kept."""

    @property
    def count(self) -> int | None:
        """Of the clusters, if a number was given."""
        return None if isinstance(self.n_clusters, str) else self.n_clusters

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

    def check_together(self) -> None:
        if self.n_clusters == FEWEST and not self.is_plain:
            other = "no_singletons=True" if self.no_singletons else f'method="{self.method}"'
            raise InputError(f'`{other}` cannot be combined with `n_clusters="{FEWEST}"`')
        if self.no_singletons and self.refine == "exact":
            raise InputError('the solver allows singletons: use `min_size=2`, or `refine="search"`')


class LimitOptions(OptionGroup, heading=Heading.CONSTRAINTS):
    min_similarity: float | None = option(None, finite(), metavar="VALUE")
    """No member is less similar to its exemplar than this. A point with no such exemplar becomes
    one. For points under "cosine", 0.9 means a cosine of 0.9, and so under "correlation", "jaccard"
    and "tanimoto"."""
    max_distance: float | None = option(None, finite(0), metavar="VALUE")
    """No member is further from its exemplar than this. For points it is in the units of the
    `metric`, which must be named, and all pairs within it count. With `weights="evalue"` it is an
    e-value."""

    def __post_init__(self) -> None:
        for name in LimitOptions.options:
            if isinstance(value := getattr(self, name), numbers.Real) and hasattr(value, "dtype"):
                vars(self)[name] = float(str(value))  # A float32 0.7 is not 0.7, but its text is.
        super().__post_init__()

    def check_together(self) -> None:
        if self.min_similarity is not None and self.max_distance is not None:
            raise InputError("give `min_similarity` or `max_distance`, not both")


class PairOptions(OptionGroup, heading=Heading.CLUSTERS):
    must_link: Any = option(None, accepts=_PAIRS, metavar="FILE")
    """Pairs of points that must share a cluster: a file with two ids on each line.

    It may also be a data frame, an array or a list with two columns. Points without ids are
    numbered from 0."""
    cannot_link: Any = option(None, accepts=_PAIRS, metavar="FILE")
    """Pairs of points that must not share a cluster, given as for `must_link`."""


class SiteOptions(OptionGroup, heading=Heading.CLUSTERS):
    sites: Any = option(None, accepts="str, path, list or array-like", metavar="FILE")
    """Only these points may be exemplars: a file with an id on each line, or with a flag for each
    point.

    It may also be a list of ids, or of flags."""
    min_size: int | None = option(None, whole(), metavar="POINTS")
    """No cluster has fewer points than this, its exemplar included."""
    max_size: int | None = option(None, whole(), metavar="POINTS")
    """No cluster has more points than this, its exemplar included."""
    capacity: Any = option(None, accepts=f"float, {PER_POINT}", metavar="VALUE")
    """The most demand that an exemplar serves, its own included: a number, or a value for each
    point, given as `point_weights` are. Every point that may be an exemplar needs one, and inf is
    no limit."""
    demand: Any = option(None, accepts=f"float, {PER_POINT}", metavar="VALUE")
    """What each point takes of its exemplar's `capacity`, given in the same ways. By default its
    weight, or else 1. It does not weigh the similarities."""

    def check_together(self) -> None:
        if self.min_size and self.max_size and self.min_size > self.max_size:
            raise InputError("`min_size` is above `max_size`")


class ConstraintOptions(LimitOptions, SiteOptions, PairOptions, heading=Heading.CONSTRAINTS):
    point_weights: Any = option(None, accepts=PER_POINT, metavar="WEIGHTS")
    """How many times it counts what each point loses by joining another, such as its population: a
    file with one number for each point, or with ids and numbers. Preferences are not scaled, and
    neither are the similarities in the output.

    It may also be an array in the order of the result's `ids`, or a mapping or series by id. Points
    that those do not name count once."""
    keep: Any = option(None, accepts="Result, str, path or list", metavar="FILE")
    """These stay exemplars, and their clusters keep their numbers: an earlier result, a file with
    an id on each line, or rows of the table. An earlier result also gives the default `preference`.

    It may also be a list of ids, or a flag for each point."""
    distinct: bool = False
    """With `min_similarity` or `max_distance`: also, no two exemplars are within that of each
    other."""


class TextOptions(OptionGroup, heading=Heading.TEXT):
    """How a text file was saved. None leaves that to be found out."""

    encoding: str | None = option(None, _check_encoding, metavar="NAME")
    """The encoding of text, such as cp1251. By default it is found out."""
    delimiter: str | None = option(None, metavar="SIGN")
    """What separates the columns of text: one sign, "tab" or "space". By default it is found
    out."""
    decimal: str | None = option(None, accepts='{".", ","}', metavar="SIGN")
    """The decimal mark of text: a point or a comma. By default it is found out."""
    header: bool | None = None
    """Whether the first row of text names the columns. By default it is found out."""
    comments: bool | None = None
    """Whether lines that start with # or % are comments. By default it is found out."""
    sheet: str | int | None = option(None, metavar="NAME", heading=Heading.READING)
    """The sheet of a workbook: its name, or its position from 1. By default the only one that is
    neither hidden nor empty."""

    def check_together(self) -> None:
        if self.delimiter is not None:
            mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(self.delimiter, self.delimiter)
            if not re.fullmatch(r'[^\w"\r\n\0\x80-\U0010ffff]', str(mark)):
                raise InputError(f"`delimiter` must be tab, space or one sign, not {mark!r}")
            vars(self)["delimiter"] = mark
        if self.decimal not in (None, ".", ","):
            raise InputError(f"`decimal` must be a point or a comma, not {self.decimal!r}")

    def refuse_text_options(self, what: str) -> None:
        """The encoding may be meant for a file of preferences."""
        for name in "delimiter", "decimal", "header", "comments", "sheet", "input_format":
            if getattr(self, name, None) is not None:
                kind = "a workbook" if name == "sheet" else "text"
                raise InputError(f"`{name}` applies to {kind}, not to {what}")


class EdgeListOptions(TextOptions, heading=Heading.READING):
    duplicates: Duplicates | None = None
    """Which similarity counts when a pair has several. "best" is the highest, which is the lowest
    distance or e-value. "max" and "min" take only similarities. By default different ones are an
    error."""
    columns: Columns | None = option(None, metavar="SOURCE,TARGET[,WEIGHT]")
    """The columns of an edge list that hold the source, the target and the weight: names, or
    positions from 1. Without a weight, every weight is 1. By default they are found by name, or
    else they are the first three. Of a graph with attributes on its edges, name only the weight; of
    an AnnData, a graph in its obsp."""
    input_format: InputFormat | None = None
    """What a text file holds: a list of edges, MCL's abc format, tabular BLAST, Cytoscape's SIF or
    a square matrix. By default it is found out."""


class ReadOptions(EdgeListOptions):
    """How to turn an edge list or a matrix into a graph."""

    symmetric: bool | None = None
    """Whether each edge also holds in reverse, or only as listed. By default the input decides, and
    if it seems to list each pair just once without saying so, the run stops."""
    weights: Weights | None = None
    """What the numbers of the input are. With "similarity", higher means more alike. A "distance"
    is negated. An "evalue" becomes minus its logarithm to base 10, at most 200. By default the name
    of their column or the format says so, and else they are similarities."""

    roles: ClassVar[Mapping[str, Sequence[str]]] = {}
    """An application's words for the three columns, with patterns for their names, surest first."""


class GraphOptions(ReadOptions):
    network: bool | None = None
    """Whether the input is an undirected network, with positive weights or none. Points are similar
    where short walks from them overlap, so a member needs no edge to its exemplar. Those
    similarities go from 0 to 1. The clusters are then also merged into larger communities.
    By default a graph without weights is one, as are an AnnData's connectivities, unless a limit,
    "fewest" or a preference other than one number is given."""
    ids: Any = option(None, accepts="str, path or list", metavar="FILE", heading=Heading.READING)
    """All the points, so that those without an edge become clusters by themselves: a file with an
    id on each line, a table with a column of ids, or FASTA. For a matrix, they name its rows."""


class TableOptions(TextOptions, heading=Heading.READING):
    """How to read a table with a row for each point."""

    features: Columns | None = option(None, metavar="A,B,...")
    """The columns that describe a point: names, or positions from 1 such as 2-5. By default all
    that hold numbers, apart from ids, row numbers and class labels."""
    id_column: str | int | None = option(None, metavar="COLUMN")
    """The column that names the points. By default one that looks like ids. With none, or with 0,
    the rows are numbered from 0."""


class LinkOptions(OptionGroup):
    """How to turn a table of points into a graph. None leaves the choice to sparseap."""

    metric: Metric | None = None
    """A similarity is minus this distance. "haversine" takes a latitude and a longitude in degrees,
    and gives kilometres. "jaccard", which is also "tanimoto", and "hamming", which counts the
    differing bits, take bits or sets. By default it is "haversine" if the only features are named
    so, and else "sqeuclidean"."""
    neighbors: int | None = option(None, whole())
    """Link each point to this many of its nearest. By default all pairs are linked for up to 5,000
    points, or fewer with over 512 features, and 30 neighbours beyond that."""
    far: bool | None = None
    """Also link each point to samples of farther ones, so that clusters can be of any size. By
    default this is done unless `neighbors` is given."""
    approximate: bool | None = None
    """Search for neighbours only among nearby points, and never hold all points in one process. By
    default this is done where an exact search would be slow."""
    scale: bool | None = None
    """Whether each feature is standardised, to a mean of 0 and a deviation of 1. By default none
    is, but the run stops if one named feature would decide nearly all of the distance."""


class PointOptions(OptionGroup):
    """The same, once the table has been seen."""

    metric: Metric = like(LinkOptions, default=DEFAULT_METRIC)
    neighbors: int | None = like(LinkOptions)
    far: bool | None = like(LinkOptions)
    approximate: bool | None = like(LinkOptions)
    seed: int = like(RefineOptions)

    def for_table(self, n_points: int, n_numbers: int = 0) -> Self:
        """With `far` decided, and with `neighbors` unless all pairs are to be linked.

        The table has `n_numbers` in all. With many features, measuring each pair by itself takes
        far longer than finding neighbours by matrix products.
        """
        is_slow = n_points * n_numbers > _ALL_TERMS and self.metric != "manhattan"
        are_many = n_points > ALL_PAIRS or (n_points > _ALWAYS_ALL_PAIRS and is_slow)
        neighbors = self.neighbors or (DEFAULT_NEIGHBORS if are_many else n_points)
        far = self.neighbors is None if self.far is None else self.far
        return replace(self, neighbors=neighbors if neighbors < n_points - 1 else None, far=far)


class RunOptions(Options, ConstraintOptions, Resources, TextOptions):
    """Those that `cluster` and `cluster_points` share."""

    preference: Any = option(None, accepts=f"float, str, {PER_POINT}", metavar="VALUE")
    """How good it is for a point to be an exemplar, in the units of the similarities. Higher gives
    more clusters. Give "auto" for the one at which the number of clusters is most stable; a number;
    "median", "min" or a quantile such as "q0.1" of the similarities; "diagonal" for each point's
    similarity to itself; or a file with one number for each point. By default it is the store's
    own, or else "auto".

    One for each point may also be an array in the order of the result's `ids`, or a mapping or
    series by id. Points that those do not name get the store's own, or else the median."""
    init: Any = option(
        "messages", accepts="str, path, Result or list", metavar="START", heading=Heading.REFINING
    )
    """Where the first exemplars come from: "messages" runs affinity propagation. To pass no
    messages and only refine, give "random" together with `n_clusters`, or a file of exemplars such
    as an earlier result. Their number is kept unless a preference is given.

    The exemplars may also be a `Result`, or a list of ids."""

    def check_together(self) -> None:
        if not self.distinct:
            return
        if self.min_similarity is None and self.max_distance is None:
            raise InputError("`distinct` needs a `min_similarity` or a `max_distance`")
        limits = "min_size", "max_size", "capacity", *PairOptions.options
        others = [name for name in limits if getattr(self, name) is not None]
        others += ["no_singletons"] * self.no_singletons
        others += ['method="sum-product"'] * (self.method == "sum-product")
        others += ['refine="exact"'] * (self.refine == "exact")
        for other in others:
            raise InputError(f"`distinct` cannot be combined with `{other}`")


class ClusterOptions(RunOptions, GraphOptions):
    pass


class ClusterPointsOptions(RunOptions, LinkOptions, TableOptions):
    point_weights: Any = like(ConstraintOptions, accepts=f"str, int, {PER_POINT}")
    """How many times each point's distance counts, such as its population: a column of the table,
    which is then no feature, or a file with one number for each point. Preferences are not scaled,
    and neither are the similarities in the output.

    It may also be an array in the order of the rows, a series with the index of the data frame, or
    a mapping from ids."""

    sites: Any = like(ConstraintOptions, accepts="str, path, list, array-like or data frame")
    """Only these may be exemplars: a column of flags, a file of ids, or a second table with the
    same features. The rows of that need no exemplar themselves, and its columns "cost" and
    "capacity" count.

    It may also be a list of ids or of flags, or a data frame or an array of sites."""

    def check_together(self) -> None:
        has_limit = self.min_similarity is not None or self.max_distance is not None
        for name in "neighbors", "far", "approximate":
            if has_limit and getattr(self, name) is not None:
                raise InputError(
                    f"`{name}` cannot be combined with `max_distance` or `min_similarity`, under "
                    "which all pairs within the distance count"
                )


class StoreOptions(OptionGroup):
    """Those of every function that makes a store."""

    overwrite: bool = False
    """Replace the store that is there, once the new one is whole. Nothing but a store is ever
    removed."""
    threads: int | None = like(Resources)
    client: Any = like(Resources)


class BuildOptions(StoreOptions):
    workdir: PathLike | None = like(Resources)


class ImportOptions(StoreOptions, GraphOptions, Resources):
    preference: Any = like(RunOptions, accepts=f"float, {PER_POINT}")
    """A preference for the store to keep as its own: a number, or a file with one for each point.

    One for each point may also be an array in the order of the ids, or a mapping from ids."""


class OutputOptions(OptionGroup, heading=Heading.OUTPUT):
    output_format: OutputFormat | None = None
    """The format of the output, by default from its ending. "idx" has the position of each point's
    exemplar, as Frey's program writes it. "mcl" has a line of ids for each cluster."""


class ResultOptions(OutputOptions, heading=Heading.OUTPUT):
    output: PathLike | None = None
    """A file or URL to write the result to, which ends in .parquet, .csv or .tsv. The rows are then
    not collected in this process: on a cluster, a worker writes them.

    Only Parquet keeps the features that `sparseap.assign` needs. The formats "idx" and "mcl" cannot
    be read back at all."""

    def check_together(self) -> None:
        if self.output is None and self.output_format is not None:
            raise InputError("`output_format` needs a file to write: give `output`")
        if not isinstance(self.output, str | os.PathLike | None):
            raise InputError(f"`output` must be a path or a URL, not {type(self.output).__name__}")


class ClusterCall(ClusterOptions, ResultOptions):
    pass


class ClusterPointsCall(ClusterPointsOptions, ResultOptions):
    pass
