"""Choosing among options that have costs, to serve targets (Dueck 2009, section 5.3)."""

import contextlib
import functools
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from sparseap.arrays import Array, Float64, Int64, count
from sparseap.engine.checkpoints import open_checkpoints
from sparseap.engine.driver import plan
from sparseap.engine.labels import Clustering
from sparseap.engine.preference import PointError, resolve_preference
from sparseap.engine.refine.bound import gap
from sparseap.engine.solution import Run, Solution, Step, solve
from sparseap.errors import ConstraintError, InputError, StateLostError
from sparseap.ingest.inputs import Input, find_store, is_array, open_graph, starting_over
from sparseap.io.edges import EdgeRules, Edges, check_padding, describe_invalid, stored_entries
from sparseap.io.files import locate
from sparseap.io.ids import TEXT, Batch, PointIndex, id_order, integers_if_exact, to_arrow
from sparseap.io.output import PORTFOLIO, write_table
from sparseap.legacy import PointOrder
from sparseap.options import (
    PER_POINT,
    BlockOptions,
    MessageOptions,
    Options,
    PathLike,
    ProofOptions,
    ReadOptions,
    Refine,
    RefineOptions,
    Resources,
    Weights,
)
from sparseap.progress import warn
from sparseap.readers.columns import has_role, is_weight, words
from sparseap.readers.edge_list import EdgeList
from sparseap.readers.graphs import as_array, is_square_frame
from sparseap.readers.roles import ShapeError
from sparseap.readers.values import Listed, Words, parse_values, per_point, refuse_unnamed
from sparseap.runtime.context import Context
from sparseap.runtime.per_block import PerBlock
from sparseap.runtime.sizing import load_blocks
from sparseap.signatures import like, option, public, takes, whole

COST = Words("cost", "option", "option")

_NOBODY, _OPTION, _TARGET = "nobody", "option ", "target "


@public
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Portfolio:
    """The chosen options, and which serves each target. `sparseap.portfolio` returns one.

    Attributes
    ----------
    selected : ndarray
        The ids of the chosen options, in id order.
    targets : ndarray
        The ids of all targets, in id order.
    served_by : ndarray of int
        For each target, a position in `selected`, or -1 if it goes unserved.
    utilities : ndarray of float
        For each target, what its option is worth to it, or 0 if it goes unserved.
    options : int
        How many options there were to choose from.
    cost : float
        The sum of the costs of the chosen options.
    net_utility : float
        The sum of `utilities`, less `cost`.
    upper_bound : float or None
        After ``bound=True``: no portfolio has a higher net utility. With ``size``, this holds for
        those of that size.
    seconds : float
        How long the run took.
    read_as : str or None
        How the input was read.

    Examples
    --------
    >>> import sparseap
    >>> chosen = sparseap.portfolio([[9, 1, 6], [1, 9, 6], [5, 5, 4]], cost=[7, 7, 2])
    >>> chosen.selected[chosen.served_by], chosen.utilities
    (array([2, 2, 2]), array([6., 6., 4.]))
    """

    selected: Array
    targets: Array
    served_by: Int64
    utilities: Float64
    options: int
    cost: float
    net_utility: float
    upper_bound: float | None
    seconds: float
    read_as: str | None

    @property
    def gap(self) -> float | None:
        """The distance from `net_utility` up to `upper_bound`, relative to the former."""
        return gap(self.net_utility, self.upper_bound)

    def summary(self) -> dict[str, Any]:
        """Give the figures of the portfolio, ready for JSON.

        Returns
        -------
        dict
            The ``selected`` options and their number as ``size``, the numbers of ``targets`` and of
            ``unserved`` ones, and the attributes that are single values.

        Examples
        --------
        >>> import sparseap
        >>> chosen = sparseap.portfolio([[9, 1, 6], [1, 9, 6], [5, 5, 4]], cost=[7, 7, 2])
        >>> chosen.summary()["selected"]
        [2]
        """
        proof = {"upper_bound": self.upper_bound, "gap": self.gap}
        return {
            "targets": len(self.targets),
            "unserved": count(self.served_by < 0),
            "options": self.options,
            "size": len(self.selected),
            "selected": self.selected.tolist(),
            "cost": self.cost,
            "net_utility": self.net_utility,
            **({} if self.upper_bound is None else proof),
            "seconds": self.seconds,
            "read_as": self.read_as,
        }

    def save(self, path: PathLike) -> None:
        """Write a row of ``target``, ``option`` and ``utility`` for each target to a file.

        A chosen option that serves nobody has a last row, with no target.

        Parameters
        ----------
        path : str or path
            A file or URL that ends in .parquet, .csv or .tsv. It appears whole or not at all.

        Examples
        --------
        >>> import sparseap
        >>> chosen = sparseap.portfolio([[9, 1, 6], [1, 9, 6], [5, 5, 4]], cost=[7, 7, 2])
        >>> chosen.save("chosen.csv")
        """
        idle = np.setdiff1d(np.arange(len(self.selected)), self.served_by)
        option = np.append(self.served_by, idle)
        targets = to_arrow(self.targets)
        columns = {
            "target": pa.concat_arrays([targets, pa.nulls(len(idle), targets.type)]),
            "option": to_arrow(self.selected).take(pa.array(option, mask=option < 0)),
            "utility": np.append(self.utilities, np.zeros(len(idle))),
        }
        write_table(locate(path), pa.table(columns), PORTFOLIO, {"summary": self.summary()})

    def __repr__(self) -> str:
        return f"Portfolio(size={len(self.selected)}, net_utility={self.net_utility:.10g})"


class SelectionOptions(ProofOptions, Resources):
    """Those that `portfolio` and `cocktail` share."""

    refine: Refine = like(RefineOptions, default="search")
    damping: float | None = like(MessageOptions)
    max_iter: int = like(MessageOptions)
    blocks: int | None = like(BlockOptions)
    checkpoint: PathLike | None = like(BlockOptions)


class PortfolioOptions(SelectionOptions, ReadOptions):
    cost: Any = option(None, accepts=f"float, {PER_POINT}", metavar="VALUE")
    """The cost of choosing an option: one number for all, or a file with rows of option and cost.

    It may also be a mapping from options, or an array in the order of their ids."""
    size: int | None = option(None, whole())
    """Choose exactly this many options. If so few cannot serve every target, the run fails, and
    still gives the smallest portfolio that it found."""
    optional: bool = False
    """A target may go unserved, at a utility of 0."""

    def check_together(self) -> None:
        if self.cost is None and self.size is None:
            raise InputError("give `cost` for the options, or `size` for the portfolio")


class Side(NamedTuple):
    """The options or the targets, in their own id order."""

    ids: Array
    points: Int64


@takes(PortfolioOptions)
@starting_over
def portfolio(utilities: Any, **given: Any) -> Portfolio:
    """Choose among options that have costs, so that they serve a set of targets best.

    The options may be warehouses and the targets customers, say. Each target is served by the best
    for it of the chosen options. The choice makes the *net utility* as high as it can: the sum of
    the targets' utilities, less the costs of the chosen options. Give `cost`, `size` or both.

    The options take the part that exemplars have in `cluster`. With ``weights="distance"`` the
    numbers of the input are costs of serving.

    Parameters
    ----------
    utilities : str, path, array-like, sparse matrix or data frame
        What each option is worth to each target. Give rows of a target, an option and a utility,
        like an edge list for `cluster`. Or give a row for each target and a column for each option:
        an array, a sparse matrix, or a data frame that has named rows or is square. An option
        cannot serve a target unless their pair is there.

    Returns
    -------
    Portfolio
        The chosen options, and which of them serves each target.

    Examples
    --------
    The third option is the best for no target, but it is cheap and serves all three well:

    >>> import sparseap
    >>> chosen = sparseap.portfolio([[9, 1, 6], [1, 9, 6], [5, 5, 4]], cost=[7, 7, 2])
    >>> chosen.selected, chosen.net_utility
    (array([2]), 14.0)
    """
    options = PortfolioOptions(**given)
    started = time.perf_counter()

    cost = parse_values(0.0 if options.cost is None else options.cost, options.encoding, COST)
    solving = options.only(Options, n_clusters=options.size and options.size + 1)
    with Context(options) as context:
        checkpoints = open_checkpoints(context, solving)
        graph, _, read_as, *_ = _open(context, utilities, options, cost, checkpoints.point_order)
        choices, targets = sides(graph.ids())
        costs = _costs(cost, choices, options.size, is_array(utilities))
        preference = np.append(np.inf, np.full(graph.n_points - 1, -np.inf))
        preference[choices.points] = 0 - costs
        steps = plan(solving, graph)
        blocks = load_blocks(context.runtime, graph, options.blocks, whole_result=True)
        try:
            own = resolve_preference(blocks, preference)
        except PointError as error:
            target = targets.ids[targets.points == error.point][0]
            raise InputError(
                f"target {target} has no option to serve it: see `optional=True`"
            ) from None
        solution, clustering, net_utility = _solve(Run(blocks, solving, checkpoints), own, steps)

    chosen = clustering.is_exemplar[choices.points]
    if not chosen.any():
        warn("no option is worth its cost, so none is chosen")
    place = np.full(graph.n_points, -1)
    place[choices.points[chosen]] = np.arange(count(chosen))
    found = Portfolio(
        selected=choices.ids[chosen],
        targets=targets.ids,
        served_by=place[clustering.exemplar[targets.points]],
        utilities=clustering.similarity[targets.points],
        options=len(chosen),
        cost=float(costs[chosen].sum()),
        net_utility=net_utility,
        upper_bound=solution.upper_bound,
        seconds=time.perf_counter() - started,
        read_as=read_as,
    )
    if options.size and len(found.selected) != options.size:
        raise ConstraintError(
            _too_small(len(found.selected), options.size, solution.fewest - 1), found
        )
    return found


def _solve(
    run: Run, preference: PerBlock[Float64], steps: list[Step]
) -> tuple[Solution, Clustering, float]:
    while True:
        with contextlib.suppress(StateLostError):  # It goes on from the checkpoints.
            solution = solve(run, preference, steps)
            return solution, solution.labels.gather(), solution.labels.scores().net_similarity


def _open(
    context: Context,
    source: Any,
    options: PortfolioOptions,
    cost: float | Listed,
    order: PointOrder,
) -> Input:
    if store := find_store(context, source):
        raise InputError(f"{store} is a store, whose targets and options share one space of ids")
    if is_wide_frame(source) or is_array(source):
        source = matrix_as_table(source, options.weights or "similarity")
    listed = _priced_options(cost) if isinstance(cost, Listed) else []
    adapt = functools.partial(two_sided, options=options, listed=listed)
    reading = options.only(ReadOptions, symmetric=bool(options.symmetric))
    try:
        return open_graph(context, source, reading, adapt, point_order=order)
    except ShapeError as error:
        raise InputError(
            "a portfolio takes rows of a target, an option and a utility, not a matrix or a "
            "wide table. If the input has such rows, choose the three with `columns`"
        ) from error


def _priced_options(cost: Listed) -> list[str]:
    """A cost declares an option, even one that serves nobody. The numbers of a series do not."""
    if cost.ids is None or (cost.is_series and pa.types.is_integer(cost.ids.type)):
        return []
    return list(map(str, cost.ids.to_pylist()))


def _costs(given: float | Listed, choices: Side, size: int | None, is_bare: bool) -> Float64:
    """The columns of a matrix that `is_bare` have no names."""
    if isinstance(given, Listed):
        index = PointIndex(len(choices.ids), lambda: choices.ids, "positions" if is_bare else "ids")
        costs = per_point(given, index, COST)
        refuse_unnamed(costs, given, index, COST)
    else:
        costs = np.full(len(choices.ids), given)
    if np.any(costs == -np.inf):
        raise InputError(f"the cost of option {choices.ids[costs.argmin()]} is -inf")
    if size and size > (usable := count(costs < np.inf)):
        raise InputError(f"cannot choose {size:,} options from {usable:,}")
    return costs


def _too_small(found: int, size: int, fewest: int) -> str:
    why = f"no portfolio of {size:,} that serves every target was found"
    if fewest > size:
        why = f"it takes at least {fewest:,} options to serve every target"
    remedy = "raise `size`, or give `optional=True`"
    return f"{why}. The result is the smallest found, with {found:,}: {remedy}"


# Targets and options as the points of one graph (Dueck 2009, eq. 5.2).
#
# A prefix keeps their ids apart. One more point, which is always an exemplar, takes the options
# that are not chosen and the targets that may go unserved. It comes first in id order, then the
# options.


@dataclass(frozen=True)
class _PricedOptions:
    """Those that have a cost, whether or not they can serve a target."""

    names: Sequence[str]

    @property
    def size(self) -> int:
        return len(self.names)

    def read(self, rules: EdgeRules) -> Iterator[Batch]:
        ids = pa.array([_NOBODY, *(_OPTION + name for name in self.names)], TEXT)
        yield Batch(ids, _to_nobody(self.size, np.float32))


def two_sided(found: EdgeList, options: PortfolioOptions, listed: Sequence[str]) -> EdgeList:
    table, labels = found.table, found.labels
    is_guess = options.columns is None
    unread = [c for c in range(len(table.names)) if c not in found.columns] if table else []
    spare = table and any(
        table.names[c] or not table.has_numbers(c) for c in unread if c not in table.index
    )
    if not table or (is_guess and spare and not any(map(is_weight, labels[2:]))):
        raise ShapeError(f"{found.name} is a matrix, or has columns to spare")
    if found.rules.symmetric:
        raise InputError("utilities lead from targets to options, so they cannot be symmetric")
    swap = is_guess and (has_role(labels[0], "option") or has_role(labels[1], "target"))
    if swap and words(labels[0]).startswith("source"):
        raise InputError(
            f"either of the columns {labels[0]} and {labels[1]} may have the options: name the "
            "target, the option and the utility with `columns`"
        )
    found = found.rewritten(functools.partial(_separate, options.optional, swap))
    return found._replace(
        parts=[*found.parts, *[_PricedOptions(listed)] * bool(listed)],
        rules=found.rules._replace(weights=found.rules.kind),
        notes=[*found.notes, f"options from column {labels[not swap]}"],
    )


def sides(ids: Array) -> tuple[Side, Side]:
    """The options and the targets among a two-sided graph's `ids`."""
    split = int(np.searchsorted(ids, _TARGET))
    return _side(ids[1:split], 1, _OPTION), _side(ids[split:], split, _TARGET)


def is_wide_frame(frame: Any) -> bool:
    """Whether this is a pandas data frame of numbers whose rows have names.

    Numbers count as names if the columns have the same ones, as they do for `cluster`.
    """
    if is_square_frame(frame):
        return True
    if not hasattr(frame, "iat") or frame.ndim != 2 or frame.index.dtype.kind in "iu":
        return False
    return all(dtype.kind in "biuf" for dtype in frame.dtypes)


def matrix_as_table(matrix: Any, weights: Weights) -> Any:
    """A row of the matrix for each target, and a column for each option."""
    if is_wide_frame(matrix):
        ends = matrix_as_table(matrix.to_numpy(float, na_value=np.nan), weights)
        names = (pa.array(map(str, axis), TEXT).take(ends[c]) for c, axis in enumerate(matrix.axes))
        return pa.table([*names, ends[2]], ends.column_names)
    sparse = scipy.sparse.issparse(matrix)
    matrix = matrix if sparse else as_array(matrix)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf" or 0 in matrix.shape:
        raise InputError(
            "utilities must be numbers: a row for each target, a column for each option"
        )
    if sparse:
        check_padding(matrix)
        targets, options, values = stored_entries(matrix)
    else:
        targets, options = np.nonzero(~np.ma.getmaskarray(matrix))
        values = np.ma.getdata(matrix)[targets, options]
    every = np.arange(max(matrix.shape))  # Edges that are absent declare their ends all the same.
    never = np.full(len(every), -np.inf if weights == "similarity" else np.inf)
    return pa.table(
        {
            "target": np.append(targets, every % matrix.shape[0]),
            "option": np.append(options, every % matrix.shape[1]),
            "utility": np.append(values, never),
        }
    )


def _separate(optional: bool, swap: bool, batch: Batch) -> Batch:
    names = batch.ids.cast(TEXT)
    (sources, targets, values) = batch.edges
    for e in np.flatnonzero(~(values < np.inf))[:1]:  # The readers let the diagonal pass.
        raise InputError(describe_invalid(names[sources[e]], names[targets[e]], values[e]))
    if swap:
        sources, targets = targets, sources
    served, rows = np.unique(sources, return_inverse=True)
    serving, columns = np.unique(targets, return_inverse=True)
    ids = [
        pa.array([_NOBODY], TEXT),
        pc.utf8_replace_slice(names.take(serving), 0, 0, _OPTION),
        pc.utf8_replace_slice(names.take(served), 0, 0, _TARGET),
    ]
    edges = Edges((1 + len(serving) + rows).astype(np.int32), 1 + columns.astype(np.int32), values)
    resorts = _to_nobody(len(serving) + optional * len(served), values.dtype)
    return Batch(pa.concat_arrays(ids), Edges.concatenate([edges, resorts]))


def _to_nobody(count: int, precision: Any) -> Edges:
    sources = np.arange(1, 1 + count, dtype=np.int32)
    return Edges(sources, np.zeros_like(sources), np.zeros(count, precision))


def _side(ids: Array, first: int, prefix: str) -> Side:
    names = pc.utf8_slice_codeunits(pa.array(ids, TEXT), len(prefix))
    order = id_order(names)
    return Side(integers_if_exact(names.take(order)).to_numpy(zero_copy_only=False), first + order)
