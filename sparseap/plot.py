"""The charts of the report, as matplotlib functions.

Each takes a result or its file, draws on `ax` or else on a new figure, and returns the axes.
"""

from typing import TYPE_CHECKING, Any

from sparseap.api.sweeps import Sweep, as_curve
from sparseap.errors import InputError
from sparseap.io.output import history_of
from sparseap.options import PathLike
from sparseap.reporting import charts
from sparseap.reporting.coordinates import CoordinateOptions, read_plane
from sparseap.reporting.statistics import statistics_of, with_details
from sparseap.result import Result, as_result, table_of
from sparseap.signatures import OptionGroup, check_choice, documented, option, takes_two

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["history", "points", "similarities", "sizes", "sweep"]


class AxesOptions(OptionGroup):
    ax: Any = option(None, accepts="matplotlib.axes.Axes")
    """The axes to draw on. By default those of a new figure."""


@documented(AxesOptions)
def history(
    result: Result | PathLike, column: str = "clusters", *, ax: "Axes | None" = None
) -> "Axes":
    """Draw how a run went, iteration by iteration.

    Parameters
    ----------
    result : Result, str or path
        A result, or the Parquet file that it was saved to.
    column : {"clusters", "changes", "net_similarity"}
        What to draw: the number of clusters, the points that became exemplars or ceased to be, or
        the net similarity. That needs a run with ``record_similarity=True``.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import sparseap
    >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
    >>> ax = sparseap.plot.history(result, "changes")
    """
    check_choice("column", column, list(charts.HISTORY))
    about = table_of(result).about
    course = history_of(about) if about else {}
    if not len(course.get("iteration", ())):
        raise InputError("the result has no history: it passed no messages, or was saved as text")
    if column not in course:
        raise InputError("the run did not record its net similarity: give `record_similarity=True`")
    charts.history(ax := _axes(ax), course, column)
    return ax


@documented(AxesOptions)
def sizes(result: Result | PathLike, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a histogram of the sizes of the clusters.

    Parameters
    ----------
    result : Result, str or path
        A result, or the file that it was saved to.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import sparseap
    >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
    >>> ax = sparseap.plot.sizes(result)
    """
    found = statistics_of(table_of(result))
    charts.sizes(ax := _axes(ax), found.sizes)
    return ax


@documented(AxesOptions)
def similarities(result: Result | PathLike, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a histogram of the similarities of the points to their exemplars.

    Points on the far left are served badly, and may be outliers. If the result was made from
    points, their distances are drawn instead, and the outliers are on the right.

    Parameters
    ----------
    result : Result, str or path
        A result, or the file that it was saved to.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import sparseap
    >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
    >>> ax = sparseap.plot.similarities(result)
    """
    found = with_details(table_of(result))
    charts.similarities(ax := _axes(ax), found.similarities, found.measure)
    return ax


@documented(AxesOptions)
def sweep(sweep: Sweep | PathLike, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the number of clusters against the preference, with the plateaus shaded.

    Parameters
    ----------
    sweep : Sweep, str or path
        A sweep, or the file that it was saved to.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np
    >>> import sparseap
    >>> x = np.array([0, 1, 2, 10, 11, 12])
    >>> similarities = -np.subtract.outer(x, x) ** 2
    >>> found = sparseap.sweep(similarities, preferences=[-10, -100, -1000])
    >>> ax = sparseap.plot.sweep(found)
    """
    curve = as_curve(sweep)
    charts.sweep(ax := _axes(ax), curve, None)
    return ax


class PointsOptions(CoordinateOptions, AxesOptions):
    pass


@takes_two(PointsOptions)
def points(result: Result | PathLike, coordinates: Any, **given: Any) -> "Axes":
    """Draw the points, each joined to its exemplar.

    Parameters
    ----------
    result : Result, str or path
        A result, or the file that it was saved to.
    coordinates : str, path, array-like or data frame
        A table with a row for each point, or a store that `sparseap.graph.points` made. Of more
        than two features, two principal components are drawn.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import sparseap
    >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
    >>> ax = sparseap.plot.points(result, [[0, 0], [1, 0], [3, 2]])
    """
    options = PointsOptions(**given)
    plane = read_plane(as_result(result), coordinates, options)
    charts.points(ax := _axes(options.ax), plane)
    return ax


def _axes(given: "Axes | None") -> "Axes":
    if given is not None:
        return given
    from matplotlib import pyplot  # It looks for a screen, which given axes have no need of.

    return pyplot.subplots(layout="constrained")[1]
