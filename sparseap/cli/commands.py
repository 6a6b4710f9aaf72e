"""The commands and their options. Each passes its arguments on to a public function."""

from typing import Any

import click

import sparseap
from sparseap.cli import options as shared
from sparseap.cli.display import progress, show
from sparseap.options import DEFAULT_STEPS


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(sparseap.__version__, message="sparseap %(version)s")
def sparseap_group() -> None:
    """Cluster very large sparse graphs by affinity propagation.

    \b
    Example:
      sparseap generate exons exons.store
      sparseap cluster exons.store -o clusters.parquet
    """


@sparseap_group.command()
@click.argument("graph", metavar="INPUT")
@click.option("-o", "--output", metavar="FILE", help="One row per point: .parquet, .csv or .tsv.")
@shared.clustering
@shared.running
@shared.memory_limit
@shared.workdir
@shared.reporting
def cluster(graph: str, output: str | None, as_json: bool, quiet: bool, **options: Any) -> None:
    """Cluster a store, or an edge list in Parquet or text.

    An edge "i k s" says that k would serve as the exemplar of i with similarity s.

    \b
    Example:
      sparseap cluster edges.tsv --preference -60 -o clusters.csv
    """
    _prepare_output(output, graph, options)
    with progress(quiet):
        result = sparseap.cluster(graph, **options)
        if output is not None:
            result.save(output)
    show(result.summary(), as_json)


@sparseap_group.command()
@click.argument("graph", metavar="INPUT")
@click.option("-o", "--output", metavar="FILE", help="The table: .parquet, .csv or .tsv.")
@click.option(
    "--preferences",
    metavar="A,B,...",
    help="The shared preferences to try.  [default: --steps of them, over the whole range]",
)
@click.option("--steps", default=DEFAULT_STEPS, help="At most this many preferences.")
@click.option(
    "--preference",
    metavar="VALUE",
    help="A file with one per point, or diagonal. Those that are tried are added to them.",
)
@shared.propagating
@shared.running
@shared.memory_limit
@shared.workdir
@shared.reporting
def sweep(graph: str, output: str | None, as_json: bool, quiet: bool, **options: Any) -> None:
    """Show clusters and net similarity across preferences.

    A plateau, where the number of clusters holds, suggests a structure in the data.

    \b
    Example:
      sparseap sweep edges.tsv --preferences=-10,-30,-100
    """
    _prepare_output(output, graph, options)
    with progress(quiet):
        result = sparseap.sweep(graph, **options)
        if output is not None:
            result.save(output)
    show(result.summary(), as_json)


@sparseap_group.command("import")
@click.argument("graph", metavar="INPUT")
@click.argument("store")
@click.option(
    "--preference",
    metavar="VALUE",
    help="A number, or a file with one per point, for the store to keep as its own.",
)
@shared.reading
@shared.running
@shared.memory_limit
@shared.workdir
@shared.reporting
def import_(graph: str, store: str, as_json: bool, quiet: bool, **options: Any) -> None:
    """Build a store from an edge list of any size.

    INPUT is a text file, a Parquet file or a folder of Parquet files, in any order.

    \b
    Example:
      sparseap import edges.parquet graph.store --symmetric
    """
    with progress(quiet):
        sparseap.import_graph(graph, store, **options)
    show(sparseap.info(store), as_json)


@sparseap_group.command()
@click.argument("kind", type=click.Choice(["exons", "neighbors"]))
@click.argument("store")
@click.option("--points", type=int, help="[default: 75,066 probes, or 100,000 points]")
@click.option("--neighbors", type=int, help="Edges per point, for neighbors.  [default: 30]")
@click.option("--seed", default=0)
@shared.running
@shared.reporting
def generate(kind: Any, store: str, as_json: bool, quiet: bool, **options: Any) -> None:
    """Write a synthetic graph with a planted truth.

    exons: probes along a chromosome, with planted genes and a background point.

    neighbors: the nearest-neighbour graph of planted clusters.

    \b
    Example:
      sparseap generate neighbors graph.store --points 1000000
    """
    with progress(quiet):
        sparseap.generate(kind, store, **options)
    show(sparseap.info(store), as_json)


@sparseap_group.command()
@click.argument("path", metavar="STORE")
@shared.as_json
def info(path: str, as_json: bool) -> None:
    """Describe a store, with the memory that a run needs.

    \b
    Example:
      sparseap info graph.store
    """
    show(sparseap.info(path), as_json)


@sparseap_group.command()
@click.argument("graph", metavar="INPUT")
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
@shared.clustering
@shared.workdir
@shared.reporting
def submit(graph: str, output: str, as_json: bool, quiet: bool, **options: Any) -> None:
    """Start `cluster` as a job that outlives this terminal.

    Its status is kept beside the output, and so are its checkpoints unless --checkpoint is given.
    After a cancellation or a lost scheduler, the same command resumes it.

    \b
    Example:
      sparseap submit graph.store -o clusters.parquet --scheduler tls://head:8786
    """
    _check_output(output, graph, options)
    with progress(quiet):
        state = sparseap.submit(graph, output, **options)
    show(state, as_json)


_job_scheduler = click.option(
    "--scheduler",
    "client",
    metavar="ADDRESS",
    help="Ask it whether it still has the job.  [default: lost after 30 silent seconds]",
)


@sparseap_group.command()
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


@sparseap_group.command()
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


def _prepare_output(output: str | None, graph: str, options: dict[str, Any]) -> None:
    if output is not None:
        folder = _check_output(output, graph, options)
        options["workdir"] = options["workdir"] or folder


def _check_output(output: str, graph: str, options: dict[str, Any]) -> str:
    """Returns its folder."""
    from sparseap.io.files import locate
    from sparseap.io.output import check_output

    inputs = graph, options["preference"], options.get("init")
    check_output(locate(output), [locate(path) for path in inputs if path])
    return locate(output).parent.url
