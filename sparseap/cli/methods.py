"""The commands that find something other than exemplars."""

from typing import Any

import click

import sparseap
from sparseap.cli import options as shared
from sparseap.cli import summaries
from sparseap.cli.help import DescribedCommand
from sparseap.cli.outputs import Paths, find
from sparseap.options import (
    EPITOPE_LENGTH,
    PORTFOLIO_REFINE,
    TRANSITIVE_ABSENT,
    TRANSITIVE_CONVERGENCE_ITER,
    TRANSITIVE_DAMPING,
    TRANSITIVE_MAX_ITER,
    TRANSITIVE_PRIOR,
)


@click.command(cls=DescribedCommand, summary=summaries.PORTFOLIO)
@shared.inputs
@shared.output("Write a row for each target.")
@click.option("--cost", metavar="VALUE")
@click.option("--size", type=int)
@click.option("--optional", is_flag=True)
@shared.bound
@shared.refine(PORTFOLIO_REFINE)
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


@click.command(cls=DescribedCommand, summary=summaries.COCKTAIL)
@shared.inputs
@shared.output("Write a row for each fragment.")
@click.option("--size", type=int, required=True)
@click.option("--length", default=EPITOPE_LENGTH)
@shared.bound
@shared.refine(PORTFOLIO_REFINE)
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


@click.command(cls=DescribedCommand, summary=summaries.PARTITION)
@shared.inputs
@shared.output("Write a row for each point.")
@click.option("--absent", default=TRANSITIVE_ABSENT)
@click.option("--prior", default=TRANSITIVE_PRIOR)
@click.option("--probabilities/--no-probabilities", default=None)
@click.option("--damping", default=TRANSITIVE_DAMPING)
@click.option("--max-iter", default=TRANSITIVE_MAX_ITER)
@click.option("--convergence-iter", default=TRANSITIVE_CONVERGENCE_ITER)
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
