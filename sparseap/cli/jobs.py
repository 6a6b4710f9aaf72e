"""The commands for jobs on a cluster."""

from typing import Any

import click

import sparseap
from sparseap.cli import options as shared
from sparseap.cli.display import progress, show
from sparseap.cli.outputs import Paths, check_output


@click.command()
@shared.inputs
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    required=True,
    help="The result, and the job's name: .parquet, .csv or .tsv.",
)
@click.option(
    "--scheduler",
    "client",
    metavar="ADDRESS",
    required=True,
    help="The Dask scheduler's address or file.",
)
@shared.output_format
@shared.clustering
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


_job_scheduler = click.option(
    "--scheduler",
    "client",
    metavar="ADDRESS",
    help="Ask it whether it still has the job.  [default: lost after 30 silent seconds]",
)


@click.command()
@click.argument("output")
@_job_scheduler
@shared.as_json
def status(output: str, client: str | None, as_json: bool) -> None:
    """Show how the job that writes OUTPUT stands.

    \b
    Example:
      sparseap status clusters.parquet
    """
    show(sparseap.status(output, client=client), as_json)


@click.command()
@click.argument("output")
@_job_scheduler
@shared.as_json
def cancel(output: str, client: str | None, as_json: bool) -> None:
    """Stop the job that writes OUTPUT. Its checkpoint stays.

    \b
    Example:
      sparseap cancel clusters.parquet
    """
    show(sparseap.cancel(output, client=client), as_json)
