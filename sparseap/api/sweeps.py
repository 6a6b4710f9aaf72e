"""Clustering a graph at many preferences."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.api.clustering import open_input, read_files, steps_for
from sparseap.arrays import Bool, Float64, Int64
from sparseap.engine.checkpoints import open_checkpoints
from sparseap.engine.preference import Shifts, resolve_preference
from sparseap.engine.solution import Run, Step, solve_at
from sparseap.errors import InputError, StateLostError
from sparseap.ingest.inputs import starting_over
from sparseap.io.files import Location, locate
from sparseap.io.graph import Automatic, Quantile
from sparseap.io.output import SWEEP, write_table
from sparseap.options import (
    PER_POINT,
    BlockOptions,
    ClusterOptions,
    ConstraintOptions,
    GraphOptions,
    MessageOptions,
    PathLike,
    Refine,
    RefineOptions,
    Resources,
    RunOptions,
)
from sparseap.readers.results import file_of, read_about, read_table
from sparseap.runtime.context import Context
from sparseap.runtime.sizing import load_blocks
from sparseap.signatures import OptionGroup, like, option, public, takes, whole

_LEVEL, _SPAN = 0.02, 1.25


class SweepCurve(NamedTuple):
    """What a chart needs of a sweep, which a CSV file holds too."""

    preferences: Float64
    clusters: Int64
    converged: Bool
    plateau: Int64


@public
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sweep:
    """The clusterings of one graph at many preferences. `sparseap.sweep` returns one.

    Each array has an entry for each preference, from the highest down.

    Attributes
    ----------
    preferences : ndarray of float
        The preferences that were tried.
    clusters : ndarray of int
        The number of clusters.
    net_similarity : ndarray of float
        The similarities of the points to their exemplars plus the exemplars' preferences.
    data_similarity : ndarray of float
        That sum without the preferences.
    converged : ndarray of bool
        Whether the exemplars became stable.
    log_likelihood : ndarray of float or None
        After `sparseap.cross_validate`: how well the clusters predict points that were held out.
    points : int
        The number of points in the graph.
    preference_range : tuple of float
        Below the first, no exemplar pays for itself unless some point has no other. Above the
        second, every point is an exemplar.
    shared : bool
        Whether all points had the preference that was tried. If not, they have preferences of
        their own, and `preferences` were added to those.

    Examples
    --------
    >>> import numpy as np
    >>> import sparseap
    >>> x = np.array([0, 1, 2, 10, 11, 12])
    >>> similarities = -np.subtract.outer(x, x) ** 2
    >>> found = sparseap.sweep(similarities, preferences=[-10, -100, -1000])
    >>> found.clusters, found.plateau
    (array([2, 2, 1]), array([1, 1, 0]))
    """

    preferences: Float64
    clusters: Int64
    net_similarity: Float64
    data_similarity: Float64
    converged: Bool
    log_likelihood: Float64 | None = None
    points: int
    preference_range: tuple[float, float]
    shared: bool

    @property
    def plateau(self) -> Int64:
        """The plateau that each preference lies on, counted from 1, or else 0.

        On a plateau the runs converge, and the number of clusters holds to within 2% while the
        preference falls at least a quarter further below the top of its range. One cluster, or one
        for each point, is no plateau.
        """
        marks = np.zeros(len(self.clusters), np.int64)
        start = 0
        usable = self.converged & (self.clusters > 1) & (self.clusters < self.points)
        depth = self.preference_range[1] - self.preferences
        while start < len(marks):
            level = usable & (np.abs(self.clusters / self.clusters[start] - 1) <= _LEVEL)
            length = int(np.argmin([*level[start:], False]))
            if length > 1 and depth[start + length - 1] >= _SPAN * depth[start]:
                marks[start : start + length] = marks.max() + 1
                start += length - 1
            start += 1
        return marks

    @property
    def best(self) -> float | None:
        """The preference that cross-validation chose, if there was any."""
        scores = self.log_likelihood
        return None if scores is None else float(self.preferences[scores.argmax()])

    def summary(self) -> dict[str, Any]:
        """Give the figures of the sweep, ready for JSON.

        Returns
        -------
        dict
            It has ``points``, ``shared``, the ``lowest`` and ``highest`` of `preference_range`,
            perhaps ``best``, and under ``runs`` a dict for each preference.

        Examples
        --------
        >>> import sparseap
        >>> found = sparseap.sweep([[0, -1], [-2, 0]], preferences=[-0.5, -10])
        >>> [run["clusters"] for run in found.summary()["runs"]]
        [2, 1]
        """
        runs = [
            {name: None if value == -math.inf else value for name, value in run.items()}
            for run in self.to_arrow().to_pylist()
        ]
        lowest, highest = self.preference_range
        summary = {
            "points": self.points,
            "shared": self.shared,
            "lowest": lowest,
            "highest": highest,
        }
        return summary | ({} if self.best is None else {"best": self.best}) | {"runs": runs}

    def save(self, path: PathLike) -> None:
        """Write the table of `to_arrow` to a file. `sparseap.load` reads Parquet back.

        Parameters
        ----------
        path : str or path
            A file or URL that ends in .parquet, .csv or .tsv. It appears whole or not at all.

        Examples
        --------
        >>> import sparseap
        >>> found = sparseap.sweep([[0, -1], [-2, 0]], preferences=[-0.5, -10])
        >>> found.save("sweep.csv")
        """
        summary = {name: value for name, value in self.summary().items() if name != "runs"}
        write_table(locate(path), self.to_arrow(), SWEEP, {"summary": summary})

    def to_arrow(self) -> Any:
        """Make a table with a row for each preference.

        Returns
        -------
        pyarrow.Table
            The columns ``preference``, ``clusters``, ``net_similarity``, ``data_similarity``,
            ``converged``, ``plateau`` and, after cross-validation, ``log_likelihood``.

        Examples
        --------
        >>> import sparseap
        >>> found = sparseap.sweep([[0, -1], [-2, 0]], preferences=[-0.5, -10])
        >>> found.to_arrow()["clusters"].to_pylist()
        [2, 1]
        """
        names = "clusters", "net_similarity", "data_similarity", "converged", "plateau"
        columns = {"preference": self.preferences} | {name: getattr(self, name) for name in names}
        if self.log_likelihood is not None:
            columns["log_likelihood"] = self.log_likelihood
        return pa.table(columns)

    def to_pandas(self) -> Any:
        """Make a data frame with a row for each preference.

        Returns
        -------
        pandas.DataFrame
            The columns of `to_arrow`.

        Examples
        --------
        >>> import sparseap
        >>> found = sparseap.sweep([[0, -1], [-2, 0]], preferences=[-0.5, -10])
        >>> found.to_pandas()["clusters"].tolist()
        [2, 1]
        """
        return self.to_arrow().to_pandas()

    def __repr__(self) -> str:
        return (
            f"Sweep(preferences={len(self.preferences)}, "
            f"clusters={self.clusters.max()} to {self.clusters.min()}, "
            f"plateaus={self.plateau.max()})"
        )


class GridOptions(OptionGroup):
    preferences: str | Sequence[float] | None = option(None, metavar="A,B,...")
    """The preferences to try, such as -10,-30,-100. By default they are spread over the whole range
    in which the number of clusters changes."""
    steps: int = option(24, whole(2))
    """The most preferences to try, unless `preferences` lists them."""


class SweepOptions(
    GridOptions,
    GraphOptions,
    ConstraintOptions,
    RefineOptions,
    MessageOptions,
    Resources,
    BlockOptions,
):
    preference: Any = like(RunOptions, accepts=f"str, {PER_POINT}")
    """A preference for each point, to which those that are tried are added: a file, or "diagonal".
    By default the store's own, if it has any.

    It may also be an array in the order of the ids, or a mapping from ids."""
    refine: Refine = like(RefineOptions)
    """How to improve each clustering. "medoids" moves each exemplar to the best member of its
    cluster. "search" then also adds, drops and swaps exemplars."""

    def check_together(self) -> None:
        if self.refine == "exact":
            raise InputError('a sweep cannot use `refine="exact"`: use `refine="search"`')


class _Trial(NamedTuple):
    """An entry of each array of a `Sweep`."""

    preferences: float
    clusters: int
    net_similarity: float
    data_similarity: float
    converged: bool


@takes(SweepOptions)
@starting_over
def sweep(graph: Any, **given: Any) -> Sweep:
    """Cluster a graph at many preferences, to see how the number of clusters depends on it.

    The graph is loaded once. A *plateau*, where the number of clusters holds while the preference
    moves, suggests a structure in the data (Dueck 2009, section 3.2.3).

    Parameters
    ----------
    graph : str, path, list of paths, array-like, sparse matrix or data frame
        The similarities, in any form that `cluster` takes.

    Returns
    -------
    Sweep
        The number of clusters and the net similarity at each preference. It has no labels: run
        `cluster` at the preference that you choose.

    See Also
    --------
    cross_validate : Choose the preference for points automatically.

    Examples
    --------
    >>> import numpy as np
    >>> import sparseap
    >>> x = np.array([0, 1, 2, 10, 11, 12])
    >>> similarities = -np.subtract.outer(x, x) ** 2
    >>> sparseap.sweep(similarities, preferences=[-10, -100, -1000]).clusters
    array([2, 2, 1])
    """
    options = SweepOptions(**given)
    wanted = None if options.preferences is None else _as_numbers(options.preferences)
    solving = read_files(options.only(ClusterOptions, network=bool(options.network)))
    if isinstance(solving.preference, float | Automatic | Quantile):
        raise InputError(
            "a sweep replaces a shared `preference`: list those to try as `preferences`"
        )

    with Context(options) as context:
        checkpoints = open_checkpoints(context, solving)
        opened, constraints = open_input(context, graph, solving, checkpoints.point_order)
        steps = steps_for(solving, opened.graph, constraints)
        blocks = load_blocks(context.runtime, opened.graph, options.blocks, whole_result=False)

        run = Run(blocks, checkpoints.options, checkpoints, is_trial=True)
        base = 0.0 if opened.preference is None else opened.preference
        shifts = Shifts(blocks, resolve_preference(blocks, base))
        lowest, highest = shifts.range()
        grid = _grid(shifts, lowest, highest, options.steps) if wanted is None else wanted
        trials: list[_Trial] = []
        for shift in grid.tolist():
            trials.append(_try(run, shifts, shift, steps, is_first=not trials))
            if wanted is None and _is_spent(trials):
                break

    columns = dict(zip(_Trial._fields, map(np.array, zip(*trials, strict=True)), strict=True))
    size = opened.graph.n_points
    return Sweep(**columns, points=size, preference_range=(lowest, highest), shared=shifts.shared)


def _as_numbers(preferences: str | Sequence[float]) -> Float64:
    """From the highest down."""
    try:
        values = np.array(
            preferences.split(",") if isinstance(preferences, str) else preferences, float
        )
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not values.size or not np.isfinite(values).all():
        raise InputError(
            f"`preferences` must be finite numbers, such as -10,-30, not {preferences!r}"
        )
    return np.unique(values)[::-1]


def _try(run: Run, shifts: Shifts, shift: float, steps: list[Step], is_first: bool) -> _Trial:
    while True:
        with contextlib.suppress(StateLostError):  # It goes on from the checkpoints.
            solution = solve_at(run, shifts, shift, steps, is_first)
            assert solution.monitor
            net, data, *_ = solution.labels.scores()
            return _Trial(shift, solution.exemplars.count, net, data, solution.monitor.converged)


def spaced(top: float, least: float, most: float, size: int) -> Float64:
    """Falling, evenly in the log of the depth below `top`, and rounded for people to type again."""
    depths = np.geomspace(least, most, size).tolist()
    shifts: Float64 = np.unique([round(top - d, 2 - int(np.log10(d) // 1)) for d in depths])
    return shifts[::-1]


def _is_spent(trials: list[_Trial]) -> bool:
    """One cluster is left; or two runs have not converged, and the count has ceased to fall."""
    last = trials[-1]
    before = trials[-2:][0]
    stuck = not (last.converged or before.converged) and last.clusters >= 0.98 * before.clusters
    return last.clusters == 1 or (stuck and last.clusters < 0.9 * trials[0].clusters)


def _grid(shifts: Shifts, lowest: float, highest: float, size: int) -> Float64:
    """From about two points to a cluster down to `lowest`."""
    top, depth = shifts.aim(max(1, shifts.blocks.graph.n_points // 2))
    least = highest - top + depth
    return spaced(highest, least, max(highest - lowest, 10 * least), size)


def as_curve(sweep: Sweep | PathLike, points: int | None = None) -> SweepCurve:
    """It must be of a graph of so many `points`, as far as that is known."""
    if not isinstance(sweep, Sweep):
        file = file_of(sweep, "sweep", "sweep")
        if (about := read_about(file)).get("format") != SWEEP["format"]:
            return _curve(file)
        sweep = read_sweep(file, about["summary"])
    if points not in (None, sweep.points):
        raise InputError(
            f"the sweep is of another graph: it has {sweep.points:,} points, not {points:,}"
        )
    return SweepCurve(sweep.preferences, sweep.clusters, sweep.converged, sweep.plateau)


def _curve(file: Location) -> SweepCurve:
    names = "preference", *SweepCurve._fields[1:]
    table = read_table(file, "sweep", names)
    rows = np.unique(table["preference"].to_numpy(), return_index=True)[1][::-1]
    return SweepCurve(*(_array(table, name)[rows] for name in names))


def read_sweep(file: Location, summary: dict[str, Any]) -> Sweep:
    fields = [field.name for field in dataclasses.fields(Sweep)]
    table = read_table(file, "sweep", ["preference", "clusters", "converged"], fields)
    return Sweep(
        preferences=_array(table, "preference"),
        **{name: _array(table, name) for name in table.column_names if name in fields},
        points=summary["points"],
        preference_range=(summary["lowest"], summary["highest"]),
        shared=summary["shared"],
    )


def _array(table: Any, name: str) -> Any:
    """The caller's own, to change."""
    return np.require(table[name].to_numpy(), requirements="W")
