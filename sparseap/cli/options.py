"""Options that several commands share."""

from collections.abc import Callable
from typing import Any, get_args

import click

from sparseap.options import (
    DEFAULT_MAX_ITER,
    DEFAULT_TIME_LIMIT,
    Duplicates,
    InputFormat,
    Method,
    OutputFormat,
    Refine,
    Weights,
)

Command = Callable[..., Any]


def together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


inputs = click.argument("graph", metavar="INPUT...", nargs=-1, required=True)
output_format = click.option(
    "--output-format",
    type=click.Choice(get_args(OutputFormat)),
    help="idx is Frey's, and mcl has a line for each cluster.  [default: by the ending]",
)
encoding = click.option("--encoding", metavar="NAME", help="Such as cp1251.  [default: found out]")
text = together(
    encoding,
    click.option("--delimiter", metavar="SIGN", help="Or tab, or space.  [default: found out]"),
    click.option("--decimal", metavar="SIGN", help="A point or a comma.  [default: found out]"),
    click.option(
        "--header/--no-header", default=None, help="Whether the first row names the columns."
    ),
    click.option(
        "--comments/--no-comments", default=None, help="Whether # and % start comment lines."
    ),
)
id_column = click.option(
    "--id-column",
    metavar="COLUMN",
    help="[default: one that looks like ids, else rows are numbered from 0]",
)
duplicates = click.option(
    "--duplicates",
    type=click.Choice(get_args(Duplicates)),
    help="Which value counts when a pair has several.  [default: it is an error]",
)


def features(what: str, default: str = "all with numbers") -> Callable[[Command], Command]:
    hint = f"{what}: names, or positions such as 2-5.  [default: {default}]"
    return together(click.option("--features", metavar="A,B,...", help=hint), id_column)


def columns(roles: str) -> Callable[[Command], Command]:
    hint = "Names, or positions from 1.  [default: found by name, else the first three]"
    return click.option("--columns", metavar=roles, help=hint)


edge_format = together(
    duplicates,
    columns("SOURCE,TARGET[,WEIGHT]"),
    click.option(
        "--input-format",
        type=click.Choice(get_args(InputFormat)),
        help="What a text file holds.  [default: found out]",
    ),
    text,
)
reading = together(
    click.option("--symmetric", is_flag=True, help="Each edge also holds in reverse."),
    click.option(
        "--weights",
        type=click.Choice(get_args(Weights)),
        default="similarity",
        help="Distances are negated; e-values become -log10, at most 200.",
    ),
    edge_format,
)
threads = click.option("--threads", type=int, help="For a local run.  [default: one per core]")
running = together(
    threads,
    click.option(
        "--scheduler",
        "client",
        metavar="ADDRESS",
        help="Run on the Dask cluster with this scheduler address or file.",
    ),
)
workdir = click.option(
    "--workdir",
    metavar="FOLDER",
    help="For temporary files; workers must see it.  [default: beside the output]",
)
memory_limit = click.option(
    "--memory-limit",
    metavar="SIZE",
    help="For a local run, such as 4GiB.  [default: what the machine has]",
)
as_json = click.option(
    "--json", "as_json", is_flag=True, help="Print the summary as one JSON object."
)
reporting = together(
    as_json,
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
)
preference = click.option(
    "--preference",
    metavar="VALUE",
    help="A number, median, min, a quantile such as q0.1, diagonal, or a file with one per "
    "point. Higher gives more clusters.  [default: the store's own, else median]",
)
damping = together(
    click.option(
        "--damping",
        type=float,
        help="The weight of the old message.  [default: 0.9, raised if the run oscillates]",
    ),
    click.option("--max-iter", default=DEFAULT_MAX_ITER, help="The limit on iterations."),
)
bound = click.option("--bound", is_flag=True, help="Prove how far from the best the result can be.")
time_limit = click.option(
    "--time-limit",
    type=float,
    metavar="SECONDS",
    help=f"For the solver of --refine exact.  [default: {DEFAULT_TIME_LIMIT}]",
)
checkpoint = click.option(
    "--checkpoint",
    metavar="FOLDER",
    help="Keep checkpoints here. The same command resumes from the latest.",
)
blocks = click.option(
    "--blocks", type=int, help="Never changes the result.  [default: from the machine]"
)


def refine(default: Refine) -> Callable[[Command], Command]:
    return together(
        click.option(
            "--refine",
            type=click.Choice(get_args(Refine)),
            default=default,
            help="medoids moves each exemplar to its cluster's best member; search then adds, "
            "drops and swaps exemplars; exact then finds the optimum, for up to a million edges.",
        ),
        click.option(
            "--shakes",
            type=int,
            help="Tries of search to leave a local optimum.  [default: 50, fewer on large graphs]",
        ),
        click.option("--seed", default=0, help="For breaking ties, and random choices."),
    )


propagating = together(
    damping,
    click.option(
        "--convergence-iter",
        type=int,
        help="Iterations that must be stable.  [default: 10 / (1 - damping)]",
    ),
    click.option(
        "--tol",
        type=float,
        help="The fraction of points that may still change within them; 0 is the textbook rule.  "
        "[default: 0.001, but never more points than 1% of the exemplars]",
    ),
    refine("medoids"),
    reading,
    checkpoint,
    click.option(
        "--checkpoint-every",
        type=int,
        help="Iterations between checkpoints.  [default: paced by time]",
    ),
    blocks,
)
clustering = together(
    preference,
    click.option("--clusters", "n_clusters", type=int, help="Exactly this many clusters."),
    click.option(
        "--method",
        type=click.Choice(get_args(Method)),
        default="max-sum",
        help="sum-product is slower, but also gives probabilities.",
    ),
    click.option(
        "--temperature",
        type=float,
        help="For sum-product, in units of similarity. Lower is nearer to max-sum.  [default: 1]",
    ),
    click.option("--no-singletons", is_flag=True, help="Give every exemplar a member."),
    bound,
    click.option(
        "--init",
        metavar="START",
        default="messages",
        help="To pass no messages: random, or a file of exemplars, such as an earlier result.",
    ),
    click.option("--restarts", default=1, help="Random starts, of which the best is kept."),
    time_limit,
    click.option(
        "--record-similarity",
        is_flag=True,
        help="Note the net similarity of every iteration, for the report. This is slow.",
    ),
    propagating,
)
