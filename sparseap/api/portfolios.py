"""Choosing among options that have costs, to serve targets (Dueck 2009, section 5.3)."""

import functools
import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparseap.api.workspace import Workspace, is_array
from sparseap.arrays import Array, Float64, Int64, count
from sparseap.engine import driver
from sparseap.engine.labels import Labels
from sparseap.engine.problem import PointError
from sparseap.engine.refine.bound import gap
from sparseap.errors import ConstraintError, InputError
from sparseap.io.edges import OneWayWarning
from sparseap.io.exemplars import Init
from sparseap.io.files import locate
from sparseap.io.graph import Graph
from sparseap.io.ids import to_arrow
from sparseap.io.point_index import PointIndex, per_point, refuse_unnamed
from sparseap.io.readers import sources
from sparseap.io.readers.edge_list import ShapeError
from sparseap.io.runs.output import PORTFOLIO, write_table
from sparseap.io.sides import Side, is_wide_frame, matrix_as_table, sides, two_sided
from sparseap.io.values import Listed, Words, parse_values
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
)
from sparseap.progress import warn
from sparseap.signatures import like, option, takes, whole

COST = Words("cost", "option", "option")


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


@takes(PortfolioOptions)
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
    read = options.only(ReadOptions)
    cost = parse_values(0.0 if options.cost is None else options.cost, read.encoding, COST)
    solving = options.only(Options, n_clusters=options.size and options.size + 1)
    with Workspace(
        options.threads, options.client, options.workdir, options.memory_limit
    ) as workspace:
        checkpoints = workspace.checkpoints(options.checkpoint, solving)
        graph = _open(workspace, utilities, read, options.optional, cost)
        choices, targets = sides(graph.ids())
        costs = _costs(cost, choices, options.size, is_array(utilities))
        preference = np.append(np.inf, np.full(graph.n_points - 1, -np.inf))
        preference[choices.points] = 0 - costs
        problem = graph, preference, Init.MESSAGES, solving, checkpoints
        try:
            outcome = driver.run(workspace.runtime, *problem, Labels.assemble, advise=False)
        except PointError as error:
            target = targets.ids[targets.points == error.point][0]
            raise InputError(
                f"target {target} has no option to serve it: see `optional=True`"
            ) from None

    clustering = outcome.delivered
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
        net_utility=outcome.scores.net_similarity,
        upper_bound=outcome.upper_bound,
        seconds=time.perf_counter() - started,
        read_as=workspace.read_as,
    )
    if options.size and len(found.selected) != options.size:
        raise ConstraintError(
            _too_small(len(found.selected), options.size, outcome.fewest - 1), found
        )
    return found


def _open(
    workspace: Workspace, source: Any, read: ReadOptions, optional: bool, cost: float | Listed
) -> Graph:
    if store := sources.store_at(source):
        raise InputError(f"{store} is a store, whose targets and options share one space of ids")
    if is_wide_frame(source) or is_array(source):
        source = matrix_as_table(source, read.weights)
    listed = _priced_options(cost) if isinstance(cost, Listed) else []
    with warnings.catch_warnings(action="ignore", category=OneWayWarning):
        adapt = functools.partial(two_sided, optional=optional, listed=listed)
        try:
            return workspace.imported(source, read, adapt)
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
