"""The commands and their options. Each passes its arguments on to a public function."""

from collections.abc import Callable
from typing import Any, get_args

import click

import sparseap
from sparseap.cli.display import progress, show
from sparseap.options import DEFAULT_MAX_ITER, Duplicates, Refine, Weights

Command = Callable[..., Any]


def _options(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


_reading = _options(
    click.option("--symmetric", is_flag=True, help="Each edge also holds in reverse."),
    click.option(
        "--weights",
        type=click.Choice(get_args(Weights)),
        default="similarity",
        help="Distances are negated; e-values become -log10, at most 200.",
    ),
    click.option(
        "--duplicates",
        type=click.Choice(get_args(Duplicates)),
        help="Which value counts when a pair has several.  [default: it is an error]",
    ),
    click.option(
        "--columns",
        metavar="SOURCE,TARGET,WEIGHT",
        help="Names, or positions from 1.  [default: found by name, else the first three]",
    ),
)
_running = _options(
    click.option("--threads", type=int, help="For a local run.  [default: one per core]"),
    click.option(
        "--scheduler",
        "client",
        metavar="ADDRESS",
        help="Run on the Dask cluster with this scheduler address or file.",
    ),
)
_workdir = click.option(
    "--workdir",
    metavar="FOLDER",
    help="For temporary files; workers must see it.  [default: beside the output]",
)
_memory_limit = click.option(
    "--memory-limit",
    metavar="SIZE",
    help="For a local run, such as 4GiB.  [default: what the machine has]",
)
_reporting = _options(
    click.option("--json", "as_json", is_flag=True, help="Print the summary as one JSON object."),
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
)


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
@click.option(
    "--preference",
    metavar="VALUE",
    help="A number, median, min, a quantile such as q0.1, diagonal, or a file with one per point. "
    "Higher gives more clusters.  [default: the store's own, else median]",
)
@click.option(
    "--damping",
    type=float,
    help="The weight of the old message.  [default: 0.9, raised if the run oscillates]",
)
@click.option("--max-iter", default=DEFAULT_MAX_ITER, help="The limit on iterations.")
@click.option(
    "--convergence-iter",
    type=int,
    help="Iterations that must be stable.  [default: 10 / (1 - damping)]",
)
@click.option(
    "--tol",
    type=float,
    help="The fraction of points that may still change within them; 0 is the textbook rule.  "
    "[default: 0.001, but never more points than 1% of the exemplars]",
)
@click.option(
    "--refine",
    type=click.Choice(get_args(Refine)),
    default="medoids",
    help="Whether to move each exemplar to its cluster's best member.",
)
@click.option("--seed", default=0, help="For the noise that breaks ties.")
@_reading
@click.option(
    "--checkpoint",
    metavar="FOLDER",
    help="Keep checkpoints here. The same command resumes from the latest.",
)
@click.option(
    "--checkpoint-every", type=int, help="Iterations between checkpoints.  [default: paced by time]"
)
@click.option("--blocks", type=int, help="Never changes the result.  [default: from the machine]")
@_running
@_memory_limit
@_workdir
@_reporting
def cluster(graph: str, output: str | None, as_json: bool, quiet: bool, **options: Any) -> None:
    """Cluster a store, or an edge list in Parquet or text.

    An edge "i k s" says that k would serve as the exemplar of i with similarity s.

    \b
    Example:
      sparseap cluster edges.tsv --preference -60 -o clusters.csv
    """
    from sparseap.io.files import locate
    from sparseap.io.output import check_output

    if output is not None:
        inputs = [locate(path) for path in (graph, options["preference"]) if path]
        check_output(locate(output), inputs)
        options["workdir"] = options["workdir"] or locate(output).parent.url
    with progress(quiet):
        result = sparseap.cluster(graph, **options)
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
@_reading
@_running
@_memory_limit
@_workdir
@_reporting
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
@_running
@_reporting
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
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def info(path: str, as_json: bool) -> None:
    """Describe a store, with the memory that a run needs.

    \b
    Example:
      sparseap info graph.store
    """
    show(sparseap.info(path), as_json)
