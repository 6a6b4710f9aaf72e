"""A page that shows how a run went."""

import os
from collections.abc import Sequence
from typing import Any

from sparseap.api.loading import as_curve, as_labelling
from sparseap.api.sweep_result import Sweep
from sparseap.errors import InputError
from sparseap.io.files import PathLike, locate
from sparseap.io.output import check_place
from sparseap.io.readers.sources import paths_of
from sparseap.labelling import Labelling
from sparseap.options import TextOptions
from sparseap.reporting.coordinates import read_plane
from sparseap.reporting.digest import digest_of
from sparseap.reporting.source import as_source


def report(
    result: Labelling | PathLike,
    output: PathLike,
    *,
    sweep: Sweep | PathLike | None = None,
    coordinates: Any = None,
    features: str | Sequence[str | int] | None = None,
    id_column: str | int | None = None,
    **text: Any,
) -> None:
    """Write one HTML page, which needs no network, with a verdict, charts and the largest clusters.

    Args:
        result: A result, or the file that it was saved to. Only Parquet keeps how the run went.
        output: A file that ends in .html.
        sweep: One of the same graph, or its file.
        coordinates: To draw the points: a table or an array as for `graph.points`, or a store
            that was made from one. Of more than two features, two principal components are drawn.
        features: The columns of that table to draw. By default latitude and longitude, or all.
        id_column: Its column of ids. Without one, its rows follow the order of the result.
        **text: The options of `cluster` that say how that table was saved.
    """
    from sparseap.reporting.page import page  # It needs matplotlib.

    file = locate(output)
    options = TextOptions(**text)
    if not file.path.lower().endswith((".html", ".htm")):
        raise InputError(f"cannot write the report to {file}: end it in .html")
    check_place(file, [locate(x) for each in (result, sweep, coordinates) for x in paths_of(each)])
    if coordinates is None and (features is not None or id_column is not None):
        raise InputError("`features` and `id_column` apply to the points: give `coordinates`")

    title = "Clustering report" if isinstance(result, Labelling) else os.path.basename(result)
    plane = None
    if coordinates is not None:
        result = as_labelling(result, options.encoding)  # Matching the ids takes all of them.
        plane = read_plane(result, coordinates, features, id_column, **text)
    digest = digest_of(as_source(result, options.encoding))
    curve = None if sweep is None else as_curve(sweep, digest.census.points)
    file.write(page(title, digest, curve, plane).encode(), durable=True)
