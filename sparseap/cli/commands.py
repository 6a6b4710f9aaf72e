"""The commands and their options. Each passes its arguments on to a public function."""

import functools
from typing import Any

import click
from click.core import ParameterSource

import sparseap
from sparseap.cli import graphs, jobs, methods, summaries
from sparseap.cli import options as shared
from sparseap.cli.display import progress, show, show_exemplars
from sparseap.cli.help import DescribedGroup
from sparseap.cli.outputs import Paths, default_report, find, is_standard_output, prepare_output
from sparseap.cli.tuning import tune_process
from sparseap.options import DEFAULT_STEPS
from sparseap.redaction import redacted_url


@click.group(
    cls=DescribedGroup,
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(sparseap.__version__, message="sparseap %(version)s")
def sparseap_group() -> None:
    """Cluster very large sparse graphs by affinity propagation.

    \b
    Example:
      sparseap generate exons exons.store
      sparseap cluster exons.store -o clusters.parquet
    """


@sparseap_group.command(summary=summaries.CLUSTERING)
@shared.inputs
@shared.output("Write a row for each point.")
@shared.output_format
@shared.clustering(shared.graph_reading)
@shared.running
@shared.memory_limit
@shared.workdir
@shared.reporting
def cluster(graph: Paths, output: str | None, as_json: bool, quiet: bool, **options: Any) -> None:
    """Cluster a list of edges, a matrix or a store.

    Some points are chosen as exemplars, and every other point joins the exemplar that it is most
    similar to. An edge "i k s" of INPUT says that k would serve as the exemplar of i with
    similarity s.

    \b
    Example:
      sparseap cluster edges.tsv --preference -60 -o clusters.csv
    """
    _cluster(False, graph, output, as_json, quiet, options)


@sparseap_group.command("cluster-points", summary=summaries.CLUSTERING)
@shared.inputs
@shared.output("Write the rows of the table in their order, each with its cluster.")
@shared.output_format
@shared.linking(None)
@shared.clustering(shared.text)
@shared.running
@shared.memory_limit
@shared.workdir
@shared.reporting
def cluster_points(
    graph: Paths, output: str | None, as_json: bool, quiet: bool, **options: Any
) -> None:
    """Cluster a table of points in one step.

    INPUT has a row of features for each point, in text, Parquet, .npy or SciPy's .npz. A similarity
    is minus the distance, and every point joins its nearest exemplar.

    \b
    Example:
      sparseap cluster-points places.csv --metric haversine --clusters 3 -o clusters.csv
    """
    _cluster(True, graph, output, as_json, quiet, options)


def _cluster(
    is_table: bool,
    graph: Paths,
    output: str | None,
    as_json: bool,
    quiet: bool,
    options: dict[str, Any],
) -> None:
    tune_process(options["memory_limit"] is not None)
    form = options.pop("output_format")
    prepare_output(output, graph, options, form)
    with progress(quiet):
        from sparseap.api import running
        from sparseap.api.request import ClusterRequest
        from sparseap.io.files import locate

        if is_table:
            request = ClusterRequest.for_points(options | {"table": graph}, output is not None)
        else:
            request = ClusterRequest.from_arguments(options | {"graph": graph})
        if output is None:
            overview = running.overview_of(request)
        else:
            overview = running.to_file(request, locate(output), form)
    show(overview.summary, as_json)
    if not as_json:
        show_exemplars(overview.clusters)
    if overview.unmet:
        raise sparseap.ConstraintError(overview.unmet)


@sparseap_group.command(summary=summaries.SWEEP)
@shared.inputs
@shared.output("Write a row for each preference.")
@click.option("--preferences", metavar="A,B,...")
@click.option("--steps", default=DEFAULT_STEPS)
@shared.preference
@click.option(
    "--cross-validate",
    is_flag=True,
    help="For a table of points, or a store made from one: also choose the best preference.",
)
@shared.propagating(shared.graph_reading)
@shared.running
@shared.memory_limit
@shared.workdir
@shared.reporting
def sweep(graph: Paths, output: str | None, as_json: bool, quiet: bool, **options: Any) -> None:
    """Show clusters and net similarity across preferences.

    A plateau, where the number of clusters holds, suggests a structure in the data.

    \b
    Example:
      sparseap sweep edges.tsv --preferences=-10,-30,-100
    """
    function = _cross_validate if options.pop("cross_validate") else sparseap.sweep
    find(function, graph, output, as_json, quiet, options)


@sparseap_group.command("import", summary=summaries.NEW_STORE)
@shared.inputs
@click.argument("store")
@shared.preference
@shared.overwrite
@shared.graph_reading
@shared.running
@shared.memory_limit
@shared.workdir
@shared.reporting
def import_(graph: Paths, store: str, as_json: bool, quiet: bool, **options: Any) -> None:
    """Build a store from edges or a matrix of any size.

    INPUT is an edge list in text or Parquet (also BLAST, MCL, SIF, SNAP and STRING), a folder or
    pattern of them, a square table, PHYLIP, Matrix Market, .npy, .npz, GraphML, GML, Pajek, .h5ad,
    .xlsx, or - for standard input.

    \b
    Example:
      sparseap import edges.parquet graph.store --symmetric
    """
    tune_process(options["memory_limit"] is not None)
    with progress(quiet):
        summary = sparseap.import_graph(graph, store, **options)
    show(summary, as_json)


@sparseap_group.command(summary=summaries.ASSIGNMENT)
@click.argument("result")
@shared.inputs
@shared.output("Write a row for each point.")
@shared.threshold
@shared.features
@shared.reading_as_before
@shared.threads
@shared.workdir
@shared.reporting
def assign(
    result: str, graph: Paths, output: str | None, as_json: bool, quiet: bool, **options: Any
) -> None:
    """Give new points to the exemplars of a result.

    INPUT has their features, if RESULT is Parquet and was made from points. Otherwise it has
    edges from them to the points of RESULT.

    \b
    Example:
      sparseap assign clusters.parquet new.csv -o assigned.csv
    """
    assign = functools.partial(sparseap.assign, result)
    find(assign, graph, output, as_json, quiet, options, result)


@sparseap_group.command(summary=summaries.STORE)
@click.argument("kind", type=click.Choice(["exons", "neighbors"]))
@click.argument("store")
@click.option("--points", type=int)
@click.option("--neighbors", type=int)
@shared.seed
@shared.overwrite
@shared.running
@shared.reporting
def generate(kind: Any, store: str, as_json: bool, quiet: bool, **options: Any) -> None:
    """Write a synthetic graph with a planted truth.

    exons: probes along a chromosome, with planted genes and a background point.

    neighbors: the nearest-neighbour graph of planted clusters.

    \b
    Example:
      sparseap generate neighbors graph.store --points 10000
    """
    with progress(quiet):
        sparseap.generate(kind, store, **options)
    show(sparseap.info(store), as_json)


@sparseap_group.command(summary=summaries.STORE)
@click.argument("path")
@shared.as_json
def info(path: str, as_json: bool) -> None:
    """Describe a result, or a store with the memory that a run needs.

    A result has the summary of the command that made it. That of a store is explained below.

    \b
    Example:
      sparseap info graph.store
    """
    show(sparseap.info(path), as_json)


@sparseap_group.command()
@click.argument("result")
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    help="The page to write. By default report.html, unless another page has that name.",
)
@click.option("--sweep", metavar="FILE")
@click.option("--coordinates", metavar="FILE")
@click.option("--names", metavar="COLUMN")
@shared.features
@shared.text
def report(result: str, output: str | None, **options: Any) -> None:
    """Write a page that shows how a run went, and what to try next.

    The page needs no network. RESULT tells the most if it is Parquet.

    \b
    Example:
      sparseap report clusters.parquet -o report.html
    """
    output = default_report() if output is None else output
    with progress(quiet=True):
        sparseap.report(result, output, **options)
    click.echo(f"wrote {redacted_url(output)}", err=is_standard_output(output))


def _cross_validate(graph: Paths, **options: Any) -> "sparseap.Sweep":
    context = click.get_current_context()
    taken = ("preferences", "steps", "seed", "threads")
    for parameter in context.command.params:
        source = context.get_parameter_source(name := str(parameter.name))
        if name in options and name not in taken and source is not ParameterSource.DEFAULT:
            raise click.UsageError(f"{parameter.opts[0]} does not apply to --cross-validate")
    return sparseap.cross_validate(graph, **{name: options[name] for name in taken})


for command in (
    graphs.graph,
    methods.portfolio,
    methods.cocktail,
    methods.transitive,
    jobs.submit,
    jobs.status,
    jobs.cancel,
):
    sparseap_group.add_command(command)
