"""The commands for jobs on a cluster."""

from typing import Any

import click

import sparseap
from sparseap.cli import options as shared
from sparseap.cli import summaries
from sparseap.cli.display import progress, show
from sparseap.cli.help import DescribedCommand
from sparseap.cli.outputs import Paths, check_output


@click.command(cls=DescribedCommand, summary=summaries.JOB)
@shared.inputs
@shared.output("The result, by which the job is also known.", required=True)
@shared.scheduler(required=True)
@shared.output_format
@shared.clustering(shared.graph_reading)
@shared.workdir
@shared.reporting
def submit(graph: Paths, output: str, as_json: bool, quiet: bool, **options: Any) -> None:
    """Start `cluster` as a job that outlives this terminal.

    Its status is kept beside the output, and so are its checkpoints unless --checkpoint is given.
    After a cancellation or a lost scheduler, the same command resumes it.

    \b
    Example:
      sparseap submit graph.store -o clusters.parquet --scheduler tls://head:8786
    """
    check_output(output, graph, options, options["output_format"])
    with progress(quiet):
        state = sparseap.submit(graph, output, **options)
    show(state, as_json)


@click.command(cls=DescribedCommand, summary=summaries.JOB)
@click.argument("output")
@shared.scheduler()
@shared.as_json
def status(output: str, client: str | None, as_json: bool) -> None:
    """Show how the job that writes OUTPUT stands.

    \b
    Example:
      sparseap status clusters.parquet
    """
    show(sparseap.status(output, client=client), as_json)


@click.command(cls=DescribedCommand, summary=summaries.JOB)
@click.argument("output")
@shared.scheduler()
@shared.as_json
def cancel(output: str, client: str | None, as_json: bool) -> None:
    """Stop the job that writes OUTPUT. Its checkpoint stays.

    \b
    Example:
      sparseap cancel clusters.parquet
    """
    show(sparseap.cancel(output, client=client), as_json)
