"""The commands that find something other than exemplars."""

from typing import Any

import click

import sparseap
from sparseap.cli import options as shared
from sparseap.cli.outputs import Paths, find
from sparseap.options import EPITOPE_LENGTH


@click.command()
@shared.inputs
@click.option("-o", "--output", metavar="FILE", help="One row per target: .parquet, .csv or .tsv.")
@click.option(
    "--cost", metavar="VALUE", help="Of an option: a number, or a file of option and cost."
)
@click.option("--size", type=int, help="Choose exactly this many options.")
@click.option("--optional", is_flag=True, help="A target may go unserved, at a utility of 0.")
@shared.bound
@shared.refine("search")
@shared.time_limit
@shared.damping
@shared.reading
@shared.checkpoint
@shared.blocks
@shared.running
@shared.memory_limit
@shared.workdir
@shared.reporting
def portfolio(graph: Paths, output: str | None, as_json: bool, quiet: bool, **options: Any) -> None:
    """Choose among options that have costs, to serve targets.

    INPUT has rows of a target, an option and a utility; with --weights distance, a cost of serving.

    \b
    Example:
      sparseap portfolio utilities.csv --cost costs.csv -o chosen.csv
    """
    find(sparseap.portfolio, graph, output, as_json, quiet, options)


@click.command()
@shared.inputs
@click.option("-o", "--output", metavar="FILE", help="A row per fragment: .parquet, .csv or .tsv.")
@click.option("--size", type=int, required=True, help="How many strains to choose.")
@click.option("--length", default=EPITOPE_LENGTH, help="Of a fragment, in amino acids.")
@shared.bound
@shared.refine("search")
@shared.time_limit
@shared.encoding
@shared.running
@shared.workdir
@shared.reporting
def cocktail(graph: Paths, output: str | None, as_json: bool, quiet: bool, **options: Any) -> None:
    """Choose the strains for a vaccine that cover the most fragments.

    INPUT has a protein for each strain, in FASTA.

    \b
    Example:
      sparseap cocktail gag.fasta --size 20
    """
    find(sparseap.cocktail, graph, output, as_json, quiet, options)


@click.command()
@shared.inputs
@click.option("-o", "--output", metavar="FILE", help="One row per point: .parquet, .csv or .tsv.")
@click.option("--absent", default=0.0, help="The ratio of a pair that is not listed; may be -inf.")
@click.option("--prior", default=1.0, help="The paper's x. Above 1 gives larger clusters.")
@click.option("--damping", default=0.5, help="The weight of the old message.")
@click.option("--max-iter", default=200, help="The limit on iterations.")
@click.option(
    "--convergence-iter", default=10, help="Iterations in which no sign changes, or is about to."
)
@shared.edge_format
@shared.running
@shared.memory_limit
@shared.workdir
@shared.reporting
def transitive(
    graph: Paths, output: str | None, as_json: bool, quiet: bool, **options: Any
) -> None:
    """Cluster by pairwise log-likelihood ratios, with no exemplars.

    A row "i j r" has the evidence r that i and j are in the same cluster. Below 0 it is against.

    \b
    Example:
      sparseap transitive ratios.tsv -o clusters.csv
    """
    find(sparseap.transitive, graph, output, as_json, quiet, options)
