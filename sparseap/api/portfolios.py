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
from sparseap.engine.problem import PointError
from sparseap.engine.refine.bound import gap
from sparseap.errors import InputError
from sparseap.io.edges import ONE_WAY
from sparseap.io.exemplars import Init
from sparseap.io.files import PathLike, locate
from sparseap.io.graph import Graph
from sparseap.io.ids import to_arrow
from sparseap.io.output import PORTFOLIO, write_table
from sparseap.io.preferences import COST, Listed, parse_values, per_point
from sparseap.io.readers import sources
from sparseap.io.readers.edge_list import ShapeError
from sparseap.io.sides import Side, is_wide_frame, matrix_as_table, sides, two_sided
from sparseap.options import DEFAULT_MAX_ITER, Options, ReadOptions, Refine, check_count
from sparseap.progress import warn


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Portfolio:
    """The chosen options, and who serves each target."""

    selected: Array
    """The ids of the chosen options, in id order."""
    targets: Array
    """The ids of all targets, in id order."""
    served_by: Int64
    """For each target, a position in `selected`, or -1 if it goes unserved."""
    utilities: Float64
    """For each target; 0 if it goes unserved."""
    options: int
    """How many there were to choose from."""
    cost: float
    net_utility: float
    """The sum of `utilities`, less the `cost` of the chosen options."""
    upper_bound: float | None
    """If it was asked for: no portfolio (of this size, with `size`) has a higher net utility."""
    seconds: float
    read_as: str | None

    @property
    def gap(self) -> float | None:
        """From `net_utility` to `upper_bound`, as a fraction of the former's size."""
        return gap(self.net_utility, self.upper_bound)

    def summary(self) -> dict[str, Any]:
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
        """Write `target`, `option` and `utility` to a .parquet, .csv or .tsv file.

        A chosen option that serves nobody has a last row, with no target.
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


def portfolio(
    utilities: Any,
    *,
    cost: Any = None,
    size: int | None = None,
    optional: bool = False,
    refine: Refine = "search",
    bound: bool = False,
    damping: float | None = None,
    max_iter: int = DEFAULT_MAX_ITER,
    shakes: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    blocks: int | None = None,
    threads: int | None = None,
    client: Any = None,
    workdir: PathLike | None = None,
    memory_limit: int | str | None = None,
    checkpoint: PathLike | None = None,
    **reading: Any,
) -> Portfolio:
    """Choose the options for which the targets' utilities, less the costs, are the highest.

    Each target is served by its best chosen option. Other arguments are as for `cluster`.

    Args:
        utilities: Rows of a target, an option and a utility: an edge list as for `cluster`. Or an
            array, a sparse matrix or a data frame with named rows: a row for each target, and a
            column for each option.
            An option cannot serve a target unless the pair is there.
        cost: Of choosing an option: a number, a mapping or a file of option and cost, or one for
            each option in id order.
        size: Choose exactly this many.
        optional: A target may go unserved, at a utility of 0.
        **reading: The options of `cluster` that say how to read a file. With `weights="distance"`
            the values are costs of serving.

    Example:
        >>> portfolio([[9, 1, 6], [1, 9, 6], [5, 5, 4]], cost=[7, 7, 2]).selected
        array([2])
    """
    started = time.perf_counter()
    read = ReadOptions(**reading)
    if cost is None and size is None:
        raise InputError("give the --cost of an option, or the --size of the portfolio")
    if size is not None:
        check_count("size", size)
    given = parse_values(0.0 if cost is None else cost, read.encoding, COST)
    options = Options(
        damping=damping,
        max_iter=max_iter,
        refine=refine,
        seed=seed,
        blocks=blocks,
        n_clusters=size and size + 1,
        bound=bound,
        shakes=shakes,
        time_limit=time_limit,
    )
    with Workspace(threads, client, workdir, memory_limit) as workspace:
        checkpoints = workspace.checkpoints(checkpoint, options)
        graph = _open(workspace, utilities, read, optional, given)
        choices, targets = sides(graph.ids())
        costs = _costs(given, choices, size)
        preference = np.append(np.inf, np.full(graph.n_points - 1, -np.inf))
        preference[choices.points] = 0 - costs
        run = workspace.runtime
        try:
            outcome = driver.run(run, graph, preference, Init.MESSAGES, options, checkpoints, False)
        except PointError as error:
            target = targets.ids[targets.points == error.point][0]
            raise InputError(f"target {target} has no option to serve it: see --optional") from None

    clustering = outcome.clustering
    chosen = clustering.is_exemplar[choices.points]
    _explain(count(chosen), size, outcome.fewest - 1)
    place = np.full(graph.n_points, -1)
    place[choices.points[chosen]] = np.arange(count(chosen))
    return Portfolio(
        selected=choices.ids[chosen],
        targets=targets.ids,
        served_by=place[clustering.exemplar[targets.points]],
        utilities=clustering.similarity[targets.points],
        options=len(chosen),
        cost=float(costs[chosen].sum()),
        net_utility=clustering.net_similarity,
        upper_bound=outcome.upper_bound,
        seconds=time.perf_counter() - started,
        read_as=workspace.read_as,
    )


def _open(
    workspace: Workspace, source: Any, read: ReadOptions, optional: bool, cost: float | Listed
) -> Graph:
    if store := sources.store_at(source):
        raise InputError(f"{store} is a store, whose targets and options share one space of ids")
    if is_wide_frame(source) or is_array(source):
        source = matrix_as_table(source, read.weights)
    listed = (cost.ids if isinstance(cost, Listed) else None) or []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ONE_WAY)
        adapt = functools.partial(two_sided, optional=optional, listed=listed)
        try:
            return workspace.imported(source, read, adapt)
        except ShapeError as error:
            raise InputError(
                "a portfolio takes rows of a target, an option and a utility, not a matrix or a "
                "wide table. If the input has such rows, choose its three --columns"
            ) from error


def _costs(given: float | Listed, choices: Side, size: int | None) -> Float64:
    costs = per_point(given, len(choices.ids), lambda: choices.ids, COST)
    if np.any(costs == -np.inf):
        raise InputError(f"the cost of option {choices.ids[costs.argmin()]} is -inf")
    if size and size > (usable := count(costs < np.inf)):
        raise InputError(f"cannot choose {size:,} options from {usable:,}")
    return costs


def _explain(found: int, size: int | None, fewest: int) -> None:
    if not found:
        warn("no option is worth its cost, so none is chosen")
    elif size and found != size:
        why = f"no portfolio of {size:,} that serves every target was found"
        if fewest > size:
            why = f"it takes at least {fewest:,} options to serve every target"
        warn(f"{why}. The result is the smallest found, with {found:,}; see --optional")
