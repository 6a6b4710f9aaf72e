"""The commands that build similarities."""

from typing import Any, get_args

import click

import sparseap
from sparseap.cli import options as shared
from sparseap.cli.display import progress, show
from sparseap.cli.outputs import Paths
from sparseap.options import ALL_PAIRS, DEFAULT_NEIGHBORS, Metric


@click.group()
def graph() -> None:
    """Build a store of similarities from other data.

    \b
    Example:
      sparseap graph points table.csv graph.store
    """


@graph.command()
@shared.inputs
@click.argument("store")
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
@shared.features
@shared.text
@click.option("--seed", default=0, help="For sampling pairs, and for --approximate.")
@shared.running
@shared.workdir
@shared.reporting
def points(graph: Paths, store: str, as_json: bool, quiet: bool, **options: Any) -> None:
    """Link points to their nearest neighbours.

    INPUT has a row of features for each point, in text, Parquet or .npy.

    \b
    Example:
      sparseap graph points places.csv places.store --metric haversine
    """
    with progress(quiet):
        summary = sparseap.graph.points(graph, store, **options)
    show(summary, as_json)
