"""A page that shows how a run went."""

import os
from typing import Any

from sparseap.api.loading import as_curve, as_labelling, file_of
from sparseap.errors import InputError
from sparseap.io.files import locate
from sparseap.io.readers.sources import paths_of
from sparseap.io.runs.output import check_place
from sparseap.io.scratch import output_file
from sparseap.labelling import Labelling
from sparseap.options import Columns, PathLike, TableOptions, TextOptions
from sparseap.reporting.coordinates import read_plane
from sparseap.reporting.digest import digest_of
from sparseap.reporting.names import find_names
from sparseap.reporting.source import as_source
from sparseap.signatures import like, option, takes_two


class CoordinateOptions(TableOptions):
    features: Columns | None = like(TableOptions)
    """The columns of the coordinates to draw: names, or positions from 1 such as 2-5. By default
    latitude and longitude, or else all that hold numbers."""
    id_column: str | int | None = like(TableOptions)
    """The column of the coordinates that names the points. By default one that looks like ids, or
    else the rows follow the order of the result."""


class ReportOptions(CoordinateOptions):
    sweep: Any = option(None, accepts="Sweep, str or path", metavar="FILE")
    """Also show this result of `sparseap.sweep()`, which must be of the same graph."""
    coordinates: Any = option(None, accepts="str, path, array-like or data frame", metavar="FILE")
    """Also draw the points, from a table with a row for each or a store that
    `sparseap.graph.points()` made. Of more than two features, two principal components are
    drawn."""
    names: Any = option(None, accepts="str, int or array-like", metavar="COLUMN")
    """Show the points by the names in this column, which may repeat: one of the result's file, or
    of the `coordinates`.

    It may also be the names themselves, in the order of the result's `ids`."""


@takes_two(ReportOptions)
def report(result: Labelling | PathLike, output: PathLike, **given: Any) -> None:
    """Write a page that shows how a run went, and what to try next.

    It is one HTML file, which needs no network. It has a verdict, charts and the largest clusters.

    Parameters
    ----------
    result : Result, str or path
        A result, or the file that it was saved to. Only Parquet keeps how the run went.
    output : str or path
        A file or URL that ends in .html.

    See Also
    --------
    sparseap.plot : The same charts, one at a time.

    Examples
    --------
    >>> import sparseap
    >>> result = sparseap.cluster([[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5)
    >>> sparseap.report(result, "report.html")
    """
    options = ReportOptions(**given)
    from sparseap.reporting.page import page  # It needs matplotlib.

    file = locate(output)
    text = options.only(TextOptions)
    if not file.is_stream and not file.path.lower().endswith((".html", ".htm")):
        raise InputError(f"cannot write the report to {file}: end it in .html")
    check_place(
        file,
        [
            locate(x)
            for each in (result, options.sweep, options.coordinates)
            for x in paths_of(each)
        ],
    )
    if options.coordinates is None and (
        options.features is not None or options.id_column is not None
    ):
        raise InputError("`features` and `id_column` apply to the points: give `coordinates`")

    saved = None if isinstance(result, Labelling) else file_of(result, "result", "cluster")
    title = os.path.basename(saved.name) if saved else "Clustering report"
    plane = None
    if options.coordinates is not None:
        result = as_labelling(result, text.encoding)  # Matching the ids takes all of them.
        plane = read_plane(result, options.coordinates, options, options.names is not None)
    found = (
        None if options.names is None else find_names(options.names, saved, plane, text.encoding)
    )
    digest = digest_of(as_source(result, text.encoding), names=found)
    curve = None if options.sweep is None else as_curve(options.sweep, digest.census.points)
    content = page(title, digest, curve, plane).encode()
    with output_file(file) as stream:
        stream.write(content)
