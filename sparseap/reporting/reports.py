"""The functions that tell of a result: as a page, or as figures."""

import os
from typing import Any

from sparseap.api.sweeps import as_curve
from sparseap.errors import InputError
from sparseap.ingest.stores import describe_store
from sparseap.io.files import existing, locate
from sparseap.io.output import check_place
from sparseap.io.store import is_store
from sparseap.io.temporary import output_file
from sparseap.options import PathLike, TextOptions
from sparseap.readers.results import file_of, open_result, read_about
from sparseap.readers.sources import paths_of
from sparseap.reporting.coordinates import CoordinateOptions, find_names, read_plane
from sparseap.reporting.statistics import statistics_of, with_details
from sparseap.result import Result, as_result, table_of
from sparseap.signatures import option, takes_two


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
def report(result: Result | PathLike, output: PathLike, **given: Any) -> None:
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
    from sparseap.reporting.charts import page  # It needs matplotlib.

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

    saved = None if isinstance(result, Result) else file_of(result, "result", "cluster")
    title = os.path.basename(saved.name) if saved else "Clustering report"
    plane = None
    if options.coordinates is not None:
        whole = as_result(result, text.encoding)  # Matching the ids takes all of them.
        plane = read_plane(whole, options.coordinates, options, options.names is not None)
    found = (
        None if options.names is None else find_names(options.names, saved, plane, text.encoding)
    )
    run = with_details(table_of(result, text.encoding), names=found)
    curve = None if options.sweep is None else as_curve(options.sweep, run.summary["points"])
    content = page(title, run, curve, plane).encode()
    with output_file(file) as stream:
        stream.write(content)


def info(path: PathLike) -> dict[str, Any]:
    """Describe a store, or a file that sparseap wrote.

    A store is first checked: all its files must be there at their full size.

    Parameters
    ----------
    path : str or path
        The folder or URL of a store, or the file of a result or another output.

    Returns
    -------
    dict
        For a store: its ``points`` and ``edges``, the types of its ids and similarities, whether it
        has preferences, its ``disk_bytes``, and the ``memory_bytes`` that a run needs. For an
        output: its summary, with any ``options`` and ``warnings`` of the run.

    Examples
    --------
    >>> import sparseap
    >>> _ = sparseap.import_graph([[0, -1], [-2, 0]], "graph.store")
    >>> about = sparseap.info("graph.store")
    >>> about["points"], about["edges"]
    (2, 2)
    """
    location = existing(path)
    if about := read_about(location):
        kind = {"format": about["format"], "format_version": about["version"]}
        notes = {name: about[name] for name in ("options", "warnings") if name in about}
        return {**kind, **about["summary"], **notes}
    if not is_store(location):
        try:
            return statistics_of(open_result(path)).summary
        except InputError as error:
            remedy = "`sparseap.import_graph()` makes one"
            raise InputError(f"{error}. Nor is it a store; {remedy}") from error
    return describe_store(path)
