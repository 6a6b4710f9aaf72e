"""The charts of the report, as matplotlib functions.

Each takes a result or its file, draws on `ax` or else on a new figure, and returns the axes.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from sparseap.api.loading import as_curve, as_labelling
from sparseap.api.sweep_result import Sweep
from sparseap.errors import InputError
from sparseap.io.files import PathLike
from sparseap.labelling import Labelling
from sparseap.options import check_choice
from sparseap.reporting import charts
from sparseap.reporting.census import take_census
from sparseap.reporting.coordinates import read_plane
from sparseap.reporting.digest import digest_of
from sparseap.reporting.source import as_source

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["history", "points", "similarities", "sizes", "sweep"]


def history(
    result: Labelling | PathLike, column: str = "clusters", *, ax: "Axes | None" = None
) -> "Axes":
    """By iteration: the "clusters", the "changes" or the "net_similarity"."""
    check_choice("column", column, list(charts.HISTORY))
    run = as_source(result).run
    course = {} if run is None else run.history
    if not len(course.get("iteration", ())):
        raise InputError("the result has no history: it passed no messages, or was saved as text")
    if column not in course:
        raise InputError("the run did not record its net similarity: give record_similarity=True")
    charts.history(ax := _axes(ax), course, column)
    return ax


def sizes(result: Labelling | PathLike, *, ax: "Axes | None" = None) -> "Axes":
    """A histogram of the clusters' sizes."""
    census = take_census(as_source(result))
    charts.sizes(ax := _axes(ax), census.sizes)
    return ax


def similarities(result: Labelling | PathLike, *, ax: "Axes | None" = None) -> "Axes":
    """A histogram of the members' similarities to their exemplars."""
    digest = digest_of(as_source(result))
    charts.similarities(ax := _axes(ax), digest.similarities)
    return ax


def sweep(sweep: Sweep | PathLike, *, ax: "Axes | None" = None) -> "Axes":
    """Clusters by preference, with the plateaus shaded."""
    curve = as_curve(sweep)
    charts.sweep(ax := _axes(ax), curve, None)
    return ax


def points(
    result: Labelling | PathLike,
    coordinates: Any,
    *,
    features: str | Sequence[str | int] | None = None,
    id_column: str | int | None = None,
    ax: "Axes | None" = None,
    **text: Any,
) -> "Axes":
    """The points, joined to their exemplars. The arguments are those of `sparseap.report`."""
    plane = read_plane(as_labelling(result), coordinates, features, id_column, **text)
    charts.points(ax := _axes(ax), plane)
    return ax


def _axes(given: "Axes | None") -> "Axes":
    if given is not None:
        return given
    from matplotlib import pyplot  # It looks for a screen, which given axes have no need of.

    return pyplot.subplots(layout="constrained")[1]
