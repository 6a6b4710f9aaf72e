"""The commands that build similarities."""

from typing import Any, get_args

import click

import sparseap
from sparseap.cli import options as shared
from sparseap.cli.display import progress, show
from sparseap.options import (
    ALL_EDGES,
    ALL_PAIRS,
    DEFAULT_NEIGHBORS,
    GENE_COST,
    KEPT_EDGES,
    PROBE_DECAY,
    PROBE_WINDOW,
    SENTENCE_COST,
    WORD_LENGTH,
    Metric,
)

_paths = shared.together(shared.inputs, click.argument("store"))
_running = shared.together(shared.running, shared.workdir, shared.reporting)
_neighbors = click.option(
    "--neighbors",
    type=int,
    help=f"Edges per point.  [default: all up to {ALL_EDGES:,} points, else {KEPT_EDGES:,}]",
)


def _build(kind: str, graph: Any, store: str, as_json: bool, quiet: bool, **options: Any) -> None:
    with progress(quiet):
        summary = getattr(sparseap.graph, kind)(graph, store, **options)
    show(summary, as_json)


@click.group()
def graph() -> None:
    """Build a store of similarities from other data.

    \b
    Example:
      sparseap graph points table.csv graph.store
    """


@graph.command()
@_paths
@click.option(
    "--metric",
    type=click.Choice(get_args(Metric)),
    default="sqeuclidean",
    help="A similarity is minus this distance. haversine takes degrees, latitude first, and "
    "gives kilometres.",
)
@click.option(
    "--neighbors",
    type=int,
    help=f"Per point.  [default: all pairs up to {ALL_PAIRS:,} points, else {DEFAULT_NEIGHBORS}]",
)
@click.option(
    "--far/--no-far",
    default=None,
    help="Also link to samples of farther points, so that clusters can be of any size.  "
    "[default: unless --neighbors is given]",
)
@click.option("--approximate", is_flag=True, help="Find the neighbours with pynndescent.")
@shared.features("Columns")
@shared.text
@click.option("--seed", default=0, help="For sampling pairs, and for --approximate.")
@_running
def points(**options: Any) -> None:
    """Link points to their nearest neighbours.

    INPUT has a row of features for each point, in text, Parquet or .npy.

    \b
    Example:
      sparseap graph points places.csv places.store --metric haversine
    """
    _build("points", **options)


@graph.command()
@_paths
@_neighbors
@shared.features("The attributes", "all but the ids")
@shared.text
@_running
def categories(**options: Any) -> None:
    """Link rows by how many attributes they share.

    INPUT has a row for each point, in text or Parquet. An empty cell, ? or NA matches nothing.

    \b
    Example:
      sparseap graph categories mushrooms.csv mushrooms.store --features 2-23
    """
    _build("categories", **options)


@graph.command()
@_paths
@click.option("--min-users", default=5, help="Pairs with fewer in common are made up to so many.")
@click.option(
    "--padding",
    type=float,
    help="The difference in the ratings that make them up.  [default: half their range]",
)
@_neighbors
@shared.columns("USER,ITEM,RATING")
@shared.duplicates
@shared.text
@_running
def ratings(**options: Any) -> None:
    """Link items that the same users rate alike.

    INPUT has rows of a user, an item and a rating, in text or Parquet.

    \b
    Example:
      sparseap graph ratings ratings.csv films.store
    """
    _build("ratings", **options)


@graph.command()
@_paths
@click.option(
    "--size", metavar="WxH", help="Files are resized to this; in a table, the shape of a row."
)
@click.option(
    "--window", metavar="WxH", help="Match the central part of this size where it fits best."
)
@click.option("--shift", type=int, help="How far it may move, in pixels.  [default: anywhere]")
@click.option(
    "--normalize/--no-normalize", default=True, help="To a mean of 0 and a deviation of 0.1."
)
@_neighbors
@shared.features("A table's pixels")
@shared.text
@_running
def images(**options: Any) -> None:
    """Link images by their squared error.

    INPUT is a folder of pictures, a stack of them in .npy, or a table with a row of pixels each.

    \b
    Example:
      sparseap graph images faces/ faces.store --size 64 --window 50
    """
    _build("images", **options)


@graph.command()
@click.argument("graph", metavar="INPUT")
@click.argument("store")
@click.option("--lines", is_flag=True, help="Each line is one sentence.")
@click.option("--min-length", default=WORD_LENGTH, help="Shorter words are left out.")
@click.option("--cost", default=SENTENCE_COST, help="Of an exemplar. Higher gives fewer.")
@_neighbors
@shared.encoding
@_running
def sentences(**options: Any) -> None:
    """Link sentences by their words, to summarise a text.

    INPUT is plain text, or a folder of it.

    \b
    Example:
      sparseap graph sentences book.txt book.store
      sparseap cluster book.store --clusters 4
    """
    _build("sentences", **options)


@graph.command()
@_paths
@click.option("--stopover", default=0.0, help="The delay at each stop between two legs.")
@click.option("--cutoff", type=float, help="Longer journeys get no edge.")
@click.option("--max-stops", type=int, help="The most stops on a journey.")
@click.option("--symmetric", is_flag=True, help="Each leg also runs in reverse.")
@_neighbors
@shared.columns("ORIGIN,DESTINATION[,TIME]")
@shared.text
@_running
def routes(**options: Any) -> None:
    """Link places by the shortest travel time, to find hubs.

    INPUT has a row for each leg: an origin, a destination and a time, which by default is 1.

    \b
    Example:
      sparseap graph routes flights.csv flights.store --stopover 90 --cutoff 720
      sparseap cluster flights.store --clusters 7
    """
    _build("routes", **options)


@graph.command()
@_paths
@click.option("--window", default=PROBE_WINDOW, help="How many probes away an exemplar may lie.")
@click.option("--decay", default=PROBE_DECAY, help="Of its log-prior, per probe of distance.")
@click.option("--cost", default=GENE_COST, help="Of a gene. Higher gives fewer, and surer ones.")
@click.option(
    "--fit-cost",
    type=float,
    help="Of joining a gene: of fitting a scale, an offset and noise.  [default: from the data]",
)
@shared.features("The tissues", "all with numbers, but for positions")
@click.option("--chromosome-column", metavar="COLUMN", help="[default: one of that name]")
@shared.text
@_running
def exons(**options: Any) -> None:
    """Link probes along a genome, to find genes.

    INPUT has a row for each probe, in genomic order, and a column for each tissue. In the result,
    probes that are in no gene have the exemplar "background".

    \b
    Example:
      sparseap graph exons probes.tsv probes.store
      sparseap cluster probes.store -o genes.csv
    """
    _build("exons", **options)
