"""A page that shows how a run went."""

import os
from collections.abc import Sequence
from typing import Any

from sparseap.api.loading import as_curve, as_labelling, file_of
from sparseap.api.sweep_result import Sweep
from sparseap.descriptions import document_options
from sparseap.errors import InputError
from sparseap.io.files import PathLike, locate
from sparseap.io.readers.sources import paths_of
from sparseap.io.runs.output import check_place
from sparseap.io.scratch import output_file
from sparseap.labelling import Labelling
from sparseap.options import TextOptions
from sparseap.reporting.coordinates import read_plane
from sparseap.reporting.digest import digest_of
from sparseap.reporting.names import find_names
from sparseap.reporting.source import as_source


@document_options("report")
def report(
    result: Labelling | PathLike,
    output: PathLike,
    *,
    sweep: Sweep | PathLike | None = None,
    coordinates: Any = None,
    names: Any = None,
    features: str | Sequence[str | int] | None = None,
    id_column: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    comments: bool | None = None,
) -> None:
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
    from sparseap.reporting.page import page  # It needs matplotlib.

    file = locate(output)
    text = TextOptions(encoding, delimiter, decimal, header, comments)
    if not file.is_stream and not file.path.lower().endswith((".html", ".htm")):
        raise InputError(f"cannot write the report to {file}: end it in .html")
    check_place(file, [locate(x) for each in (result, sweep, coordinates) for x in paths_of(each)])
    if coordinates is None and (features is not None or id_column is not None):
        raise InputError("`features` and `id_column` apply to the points: give `coordinates`")

    saved = None if isinstance(result, Labelling) else file_of(result, "result", "cluster")
    title = os.path.basename(saved.name) if saved else "Clustering report"
    plane = None
    if coordinates is not None:
        result = as_labelling(result, text.encoding)  # Matching the ids takes all of them.
        plane = read_plane(
            result, coordinates, features, id_column, names is not None, **vars(text)
        )
    found = None if names is None else find_names(names, saved, plane, text.encoding)
    digest = digest_of(as_source(result, text.encoding), names=found)
    curve = None if sweep is None else as_curve(sweep, digest.census.points)
    content = page(title, digest, curve, plane).encode()
    with output_file(file) as stream:
        stream.write(content)
