"""The commands that build similarities."""

from collections.abc import Callable
from typing import Any

import click

import sparseap
from sparseap.cli import summaries
from sparseap.cli.display import progress, show
from sparseap.cli.flags import Group, inputs, options_of, reporting


@click.group("graph", cls=Group)
def graph_group() -> None:
    """Build a store of similarities from other data.

    \b
    Example:
      sparseap graph points table.csv graph.store
    """


@graph_group.command(options=options_of("graph.points"), summary=summaries.BUILT_STORE)
@inputs
@click.argument("store")
@reporting
def points(**given: Any) -> None:
    """Link points to their nearest neighbours.

    INPUT has a row of features for each point, in text, Parquet, .npy or SciPy's .npz.

    \b
    Example:
      sparseap graph points places.csv places.store --metric haversine
    """
    _build(sparseap.graph.points, **given)


@graph_group.command(options=options_of("graph.categories"), summary=summaries.BUILT_STORE)
@inputs
@click.argument("store")
@reporting
def categories(**given: Any) -> None:
    """Link rows by how many attributes they share.

    INPUT has a row for each point, in text or Parquet. An empty cell, ? or NA matches nothing.

    \b
    Example:
      sparseap graph categories mushrooms.csv mushrooms.store --features 2-23
    """
    _build(sparseap.graph.categories, **given)


@graph_group.command(options=options_of("graph.ratings"), summary=summaries.RATINGS)
@inputs
@click.argument("store")
@reporting
def ratings(**given: Any) -> None:
    """Link items that the same users rate alike.

    INPUT has rows of a user, an item and a rating, in text or Parquet.

    \b
    Example:
      sparseap graph ratings ratings.csv films.store
    """
    _build(sparseap.graph.ratings, **given)


@graph_group.command(options=options_of("graph.images"), summary=summaries.BUILT_STORE)
@inputs
@click.argument("store")
@reporting
def images(**given: Any) -> None:
    """Link images by their squared error.

    INPUT is a folder of pictures, a stack of them in .npy, or a table with a row of pixels each.

    \b
    Example:
      sparseap graph images faces/ faces.store --size 64 --window 50
    """
    _build(sparseap.graph.images, **given)


@graph_group.command(options=options_of("graph.sentences"), summary=summaries.SENTENCES)
@click.argument("graph", metavar="INPUT")
@click.argument("store")
@reporting
def sentences(**given: Any) -> None:
    """Link sentences by their words, to summarise a text.

    INPUT is plain text, or a folder of it.

    \b
    Example:
      sparseap graph sentences book.txt book.store
      sparseap cluster book.store --clusters 4
    """
    _build(sparseap.graph.sentences, **given)


@graph_group.command(options=options_of("graph.routes"), summary=summaries.BUILT_STORE)
@inputs
@click.argument("store")
@reporting
def routes(**given: Any) -> None:
    """Link places by the shortest travel time, to find hubs.

    INPUT has a row for each leg: an origin, a destination and a time, which by default is 1.

    \b
    Example:
      sparseap graph routes flights.csv flights.store --stopover 90 --cutoff 720
      sparseap cluster flights.store --clusters 7
    """
    _build(sparseap.graph.routes, **given)


@graph_group.command(options=options_of("graph.exons"), summary=summaries.EXONS)
@inputs
@click.argument("store")
@reporting
def exons(**given: Any) -> None:
    """Link probes along a genome, to find genes.

    INPUT has a row for each probe, in genomic order, and a column for each tissue. In the result,
    probes that are in no gene have the exemplar "background".

    \b
    Example:
      sparseap graph exons probes.tsv probes.store
      sparseap cluster probes.store -o genes.csv
    """
    _build(sparseap.graph.exons, **given)


def _build(
    function: Callable[..., Any], graph: Any, store: str, as_json: bool, quiet: bool, **options: Any
) -> None:
    with progress(quiet):
        summary = function(graph, store, **options)
    show(summary, as_json)
