"""Options that several commands share. Their help comes from `sparseap.descriptions`."""

import re
from collections.abc import Callable
from typing import Any, get_args

import click

from sparseap.options import (
    DEFAULT_INIT,
    DEFAULT_MAX_ITER,
    DEFAULT_METHOD,
    DEFAULT_REFINE,
    DEFAULT_RESTARTS,
    DEFAULT_SEED,
    DEFAULT_WEIGHTS,
    Duplicates,
    InputFormat,
    Method,
    Metric,
    OutputFormat,
    Refine,
    Weights,
)

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]


def together(*options: Decorator) -> Decorator:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def choice(flag: str, literal: Any, default: str | None = None) -> Decorator:
    return click.option(flag, type=click.Choice(get_args(literal)), default=default)


def output(what: str, required: bool = False) -> Decorator:
    """In Python, this is a call of the result's `save`."""
    text = f"{what} The file may be .parquet, .csv or .tsv."
    return click.option("-o", "--output", metavar="FILE", required=required, help=text)


def columns(roles: str) -> Decorator:
    return click.option("--columns", metavar=roles)


def scheduler(required: bool = False) -> Decorator:
    return click.option("--scheduler", "client", metavar="ADDRESS", required=required)


def refine(default: Refine) -> Decorator:
    return together(choice("--refine", Refine, default), click.option("--shakes", type=int), seed)


inputs = click.argument("graph", metavar="INPUT...", nargs=-1, required=True)
output_format = choice("--output-format", OutputFormat)
as_json = click.option(
    "--json", "as_json", is_flag=True, help="Print the summary as one JSON object."
)
reporting = together(
    as_json,
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
)

encoding = click.option("--encoding", metavar="NAME")
text = together(
    encoding,
    click.option("--delimiter", metavar="SIGN"),
    click.option("--decimal", metavar="SIGN"),
    click.option("--header/--no-header", default=None),
    click.option("--comments/--no-comments", default=None),
)
features = together(
    click.option("--features", metavar="A,B,..."),
    click.option("--id-column", metavar="COLUMN"),
)
duplicates = choice("--duplicates", Duplicates)
input_format = choice("--input-format", InputFormat)
symmetric = click.option("--symmetric", is_flag=True)
edge_format = together(
    duplicates,
    columns("SOURCE,TARGET[,WEIGHT]"),
    input_format,
    text,
)
reading = together(symmetric, choice("--weights", Weights, DEFAULT_WEIGHTS), edge_format)
reading_as_before = together(
    click.option("--symmetric/--directed", default=None), choice("--weights", Weights), edge_format
)

threads = click.option("--threads", type=int)
running = together(threads, scheduler())
overwrite = click.option("--overwrite", is_flag=True)
workdir = click.option("--workdir", metavar="FOLDER")
memory_limit = click.option("--memory-limit", metavar="SIZE")
checkpoint = click.option("--checkpoint", metavar="FOLDER")
blocks = click.option("--blocks", type=int)

seed = click.option("--seed", default=DEFAULT_SEED)
preference = click.option("--preference", metavar="VALUE")
bound = click.option("--bound", is_flag=True)
time_limit = click.option("--time-limit", type=float, metavar="SECONDS")
damping = together(
    click.option("--damping", type=float),
    click.option("--max-iter", default=DEFAULT_MAX_ITER),
)
neighbors = click.option("--neighbors", type=int)
network = click.option("--network", is_flag=True)
threshold = together(
    click.option("--min-similarity", type=float, metavar="VALUE"),
    click.option("--max-distance", type=float, metavar="VALUE"),
)
graph_reading = together(network, reading)


def _count_or_word(value: str) -> int | str:
    """A word that is not known is refused by the function, as it is in Python."""
    return int(value) if re.fullmatch(r"[+-]?[0-9]+", value) else value


def linking(metric: Metric | None) -> Decorator:
    return together(
        choice("--metric", Metric, metric),
        neighbors,
        click.option("--far/--no-far", default=None),
        click.option("--approximate/--no-approximate", default=None),
        features,
    )


def propagating(reading: Decorator) -> Decorator:
    return together(
        click.option("--point-weights", metavar="WEIGHTS"),
        threshold,
        click.option("--keep", metavar="FILE"),
        damping,
        click.option("--convergence-iter", type=int),
        click.option("--tol", type=float),
        refine(DEFAULT_REFINE),
        reading,
        checkpoint,
        click.option("--checkpoint-every", type=int),
        blocks,
    )


def clustering(reading: Decorator) -> Decorator:
    return together(
        preference,
        click.option("--clusters", "n_clusters", type=_count_or_word, metavar="COUNT"),
        choice("--method", Method, DEFAULT_METHOD),
        click.option("--temperature", type=float),
        click.option("--no-singletons", is_flag=True),
        bound,
        click.option("--init", metavar="START", default=DEFAULT_INIT),
        click.option("--restarts", default=DEFAULT_RESTARTS),
        time_limit,
        click.option("--record-similarity", is_flag=True),
        propagating(reading),
    )
