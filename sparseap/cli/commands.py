"""The commands. Each passes its arguments on to a public function."""

import functools
from collections.abc import Callable
from typing import Any

import click
from click.core import ParameterSource

import sparseap
from sparseap.cli import summaries
from sparseap.cli.display import list_exemplars, progress, show, show_exemplars
from sparseap.cli.flags import Group, as_json, inputs, options_of, output, reporting
from sparseap.cli.outputs import (
    Paths,
    default_report,
    even_if_unmet,
    find,
    is_standard_output,
    keep_summary_apart,
    tune_process,
)
from sparseap.errors import redacted_url
from sparseap.options import (
    ClusterCall,
    ClusterOptions,
    ClusterPointsCall,
    ClusterPointsOptions,
    ImportOptions,
    OutputOptions,
)


@click.group(
    cls=Group, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(sparseap.__version__, message="sparseap %(version)s")
def sparseap_group() -> None:
    """Cluster very large sparse graphs by affinity propagation.

    \b
    Example:
      sparseap generate exons exons.store
      sparseap cluster exons.store -o clusters.parquet
    """


# These three take their options from the classes, as `tune_process` must come ahead of NumPy.
@sparseap_group.command(
    options=lambda: ClusterOptions.options | OutputOptions.options, summary=summaries.CLUSTERING
)
@inputs
@output("Write a row for each point.")
@reporting
def cluster(**given: Any) -> None:
    """Cluster a list of edges, a matrix or a store.

    Some points are chosen as exemplars, and every other point joins the exemplar that it is most
    similar to. An edge "i k s" of INPUT says that k would serve as the exemplar of i with
    similarity s.

    \b
    Example:
      sparseap cluster edges.tsv --preference -60 -o clusters.csv
    """
    _cluster(ClusterCall, **given)


@sparseap_group.command(
    "cluster-points",
    options=lambda: ClusterPointsOptions.options | OutputOptions.options,
    summary=summaries.CLUSTERING,
)
@inputs
@output("Write the rows of the table in their order, each with its cluster.")
@reporting
def cluster_points(**given: Any) -> None:
    """Cluster a table of points in one step.

    INPUT has a row of features for each point, in text, Parquet, .npy or SciPy's .npz. A similarity
    is minus the distance, and every point joins its nearest exemplar.

    \b
    Example:
      sparseap cluster-points places.csv --metric haversine --clusters 3 -o clusters.csv
    """
    _cluster(ClusterPointsCall, **given)


@sparseap_group.command(
    "import", options=lambda: ImportOptions.options, summary=summaries.NEW_STORE
)
@inputs
@click.argument("store")
@reporting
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


@sparseap_group.command(options=options_of("sweep"), summary=summaries.SWEEP)
@inputs
@output("Write a row for each preference.")
@click.option(
    "--cross-validate",
    is_flag=True,
    help="For a table of points, or a store made from one: also choose the best preference.",
)
@reporting
def sweep(cross_validate: bool, **given: Any) -> None:
    """Show clusters and net similarity across preferences.

    A plateau, where the number of clusters holds, suggests a structure in the data.

    \b
    Example:
      sparseap sweep edges.tsv --preferences=-10,-30,-100
    """
    find(_cross_validate if cross_validate else sparseap.sweep, **given)


@sparseap_group.command(options=options_of("assign"), summary=summaries.ASSIGNMENT)
@click.argument("result")
@inputs
@output("Write a row for each point.")
@reporting
def assign(result: str, **given: Any) -> None:
    """Give new points to the exemplars of a result.

    INPUT has their features, if RESULT is Parquet and was made from points. Otherwise it has
    edges from them to the points of RESULT.

    \b
    Example:
      sparseap assign clusters.parquet new.csv -o assigned.csv
    """
    find(functools.partial(sparseap.assign, result), result, **given)


@sparseap_group.command(options=options_of("generate"), summary=summaries.STORE)
@click.argument("kind", type=click.Choice(["exons", "neighbors"]))
@click.argument("store")
@reporting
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
@as_json
def info(path: str, as_json: bool) -> None:
    """Describe a result, or a store with the memory that a run needs.

    A result has the summary of the command that made it. That of a store is explained below.

    \b
    Example:
      sparseap info graph.store
    """
    show(sparseap.info(path), as_json)


@sparseap_group.command(options=options_of("report"))
@click.argument("result")
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    help="The page to write. By default report.html, unless another page has that name.",
)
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


@sparseap_group.command(options=options_of("portfolio"), summary=summaries.PORTFOLIO)
@inputs
@output("Write a row for each target.")
@reporting
def portfolio(**given: Any) -> None:
    """Choose among options that have costs, to serve targets.

    INPUT has rows of a target, an option and a utility; with --weights distance, a cost of serving.

    \b
    Example:
      sparseap portfolio utilities.csv --cost costs.csv -o chosen.csv
    """
    find(sparseap.portfolio, **given)


@sparseap_group.command(options=options_of("cocktail"), summary=summaries.COCKTAIL)
@inputs
@output("Write a row for each fragment.")
@reporting
def cocktail(**given: Any) -> None:
    """Choose the strains for a vaccine that cover the most fragments.

    INPUT has a protein for each strain, in FASTA.

    \b
    Example:
      sparseap cocktail gag.fasta --size 20
    """
    find(sparseap.cocktail, **given)


@sparseap_group.command(options=options_of("transitive"), summary=summaries.PARTITION)
@inputs
@output("Write a row for each point.")
@reporting
def transitive(**given: Any) -> None:
    """Cluster by pairwise log-likelihood ratios, with no exemplars.

    A row "i j r" has the evidence r that i and j are in the same cluster. Below 0 it is against.

    \b
    Example:
      sparseap transitive ratios.tsv -o clusters.csv
    """
    find(sparseap.transitive, **given)


@sparseap_group.command(
    options=options_of("submit", without=("threads", "memory_limit")), summary=summaries.JOB
)
@inputs
@output("The result, by which the job is also known.", required=True)
@reporting
def submit(graph: Paths, output: str, as_json: bool, quiet: bool, **options: Any) -> None:
    """Start `cluster` as a job that outlives this terminal.

    Its status is kept beside the output, and so are its checkpoints unless --checkpoint is given.
    After a cancellation or a lost scheduler, the same command resumes it.

    \b
    Example:
      sparseap submit graph.store -o clusters.parquet --scheduler tls://head:8786
    """

    with progress(quiet):
        state = sparseap.submit(graph, output, **options)
    show(state, as_json)


@sparseap_group.command(options=options_of("status"), summary=summaries.JOB)
@click.argument("output")
@as_json
def status(output: str, client: str | None, as_json: bool) -> None:
    """Show how the job that writes OUTPUT stands.

    \b
    Example:
      sparseap status clusters.parquet
    """
    show(sparseap.status(output, client=client), as_json)


@sparseap_group.command(options=options_of("cancel"), summary=summaries.JOB)
@click.argument("output")
@as_json
def cancel(output: str, client: str | None, as_json: bool) -> None:
    """Stop the job that writes OUTPUT. Its checkpoint stays.

    \b
    Example:
      sparseap cancel clusters.parquet
    """
    show(sparseap.cancel(output, client=client), as_json)


def _cluster(
    group: type[ClusterCall | ClusterPointsCall],
    graph: Paths,
    as_json: bool,
    quiet: bool,
    **given: Any,
) -> None:
    tune_process(given["memory_limit"] is not None)
    if given["output"] is None and given["output_format"]:
        raise click.UsageError("--output-format needs a file to write: give -o")
    keep_summary_apart(given["output"])
    exemplars: list[tuple[int, Any]] = []

    def look(table: Any) -> None:
        exemplars[:] = list_exemplars(table)

    def work() -> Any:
        from sparseap.api.clustering import run_clustering

        return run_clustering(graph, group(**given), None if as_json else look)

    with even_if_unmet(work, quiet) as result:
        show(result.summary(), as_json)
        show_exemplars(exemplars)


def _cross_validate(graph: Paths, **options: Any) -> "sparseap.Sweep":
    context = click.get_current_context()
    taken = ("preferences", "steps", "seed", "threads")
    for parameter in context.command.params:
        source = context.get_parameter_source(name := str(parameter.name))
        if name in options and name not in taken and source is not ParameterSource.DEFAULT:
            raise click.UsageError(f"{parameter.opts[0]} does not apply to --cross-validate")
    return sparseap.cross_validate(graph, **{name: options[name] for name in taken})


@sparseap_group.group("graph", cls=Group)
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
