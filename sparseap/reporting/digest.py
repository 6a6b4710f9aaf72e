"""All that is shown of a result. Its size is bounded, whatever the result's."""

from typing import Any, NamedTuple

from sparseap.reporting.census import Census, take_census
from sparseap.reporting.listing import Listing, Row
from sparseap.reporting.names import with_names
from sparseap.reporting.similarities import Histogram
from sparseap.reporting.sizes import LARGEST
from sparseap.reporting.source import ResultSource


class Digest(NamedTuple):
    census: Census
    similarities: Histogram | None
    """None if every point is an exemplar."""
    rows: list[Row]


def digest_of(source: ResultSource, rows: int = LARGEST, names: Any = None) -> Digest:
    """The census tells one more pass which clusters to list, and where the bars lie."""
    census = take_census(source)
    source = source if names is None else with_names(source, names, census.points)
    histogram = None if census.spread is None else Histogram(census.spread)
    listing = Listing(dict(list(census.sizes.largest.items())[:rows]), census.points)
    for part in source.parts():
        listing.add(part)
        if histogram is not None:
            histogram.add(part)
    return Digest(census, histogram, listing.rows())
