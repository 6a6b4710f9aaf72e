"""The commands that build similarities."""

from typing import Any

import click

import sparseap
from sparseap.cli import options as shared
from sparseap.cli import summaries
from sparseap.cli.display import progress, show
from sparseap.cli.help import DescribedGroup
from sparseap.options import (
    DEFAULT_METRIC,
    GENE_COST,
    MIN_USERS,
    NORMALIZE_IMAGES,
    PROBE_DECAY,
    PROBE_WINDOW,
    SENTENCE_COST,
    STOPOVER,
    WORD_LENGTH,
)

_paths = shared.together(shared.inputs, click.argument("store"))
_running = shared.together(shared.overwrite, shared.running, shared.workdir, shared.reporting)


def _build(kind: str, graph: Any, store: str, as_json: bool, quiet: bool, **options: Any) -> None:
    with progress(quiet):
        summary = getattr(sparseap.graph, kind)(graph, store, **options)
    show(summary, as_json)


@click.group(cls=DescribedGroup)
def graph() -> None:
    """Build a store of similarities from other data.

    \b
    Example:
      sparseap graph points table.csv graph.store
    """


@graph.command(summary=summaries.BUILT_STORE)
@_paths
@shared.linking(DEFAULT_METRIC)
@shared.text
@shared.seed
@_running
def points(**options: Any) -> None:
    """Link points to their nearest neighbours.

    INPUT has a row of features for each point, in text, Parquet, .npy or SciPy's .npz.

    \b
    Example:
      sparseap graph points places.csv places.store --metric haversine
    """
    _build("points", **options)


@graph.command(summary=summaries.BUILT_STORE)
@_paths
@shared.neighbors
@shared.features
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


@graph.command(summary=summaries.RATINGS)
@_paths
@click.option("--min-users", default=MIN_USERS)
@click.option("--padding", type=float)
@shared.neighbors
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


@graph.command(summary=summaries.BUILT_STORE)
@_paths
@click.option("--size", metavar="WxH")
@click.option("--window", metavar="WxH")
@click.option("--shift", type=int)
@click.option("--normalize/--no-normalize", default=NORMALIZE_IMAGES)
@shared.neighbors
@shared.features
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


@graph.command(summary=summaries.SENTENCES)
@click.argument("graph", metavar="INPUT")
@click.argument("store")
@click.option("--lines", is_flag=True)
@click.option("--min-length", default=WORD_LENGTH)
@click.option("--cost", default=SENTENCE_COST)
@shared.neighbors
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


@graph.command(summary=summaries.BUILT_STORE)
@_paths
@click.option("--stopover", default=STOPOVER)
@click.option("--cutoff", type=float)
@click.option("--max-stops", type=int)
@shared.symmetric
@shared.neighbors
@shared.columns("ORIGIN,DESTINATION[,TIME]")
@shared.input_format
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


@graph.command(summary=summaries.EXONS)
@_paths
@click.option("--window", default=PROBE_WINDOW)
@click.option("--decay", default=PROBE_DECAY)
@click.option("--cost", default=GENE_COST)
@click.option("--fit-cost", type=float)
@shared.features
@click.option("--chromosome-column", metavar="COLUMN")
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
