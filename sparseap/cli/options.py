"""Options that several commands share."""

from collections.abc import Callable
from typing import Any, get_args

import click

from sparseap.options import DEFAULT_MAX_ITER, Duplicates, Refine, Weights

Command = Callable[..., Any]


def _together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


reading = _together(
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
running = _together(
    click.option("--threads", type=int, help="For a local run.  [default: one per core]"),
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
reporting = _together(
    as_json,
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
)
clustering = _together(
    click.option(
        "--preference",
        metavar="VALUE",
        help="A number, median, min, a quantile such as q0.1, diagonal, or a file with one per "
        "point. Higher gives more clusters.  [default: the store's own, else median]",
    ),
    click.option(
        "--damping",
        type=float,
        help="The weight of the old message.  [default: 0.9, raised if the run oscillates]",
    ),
    click.option("--max-iter", default=DEFAULT_MAX_ITER, help="The limit on iterations."),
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
    click.option(
        "--refine",
        type=click.Choice(get_args(Refine)),
        default="medoids",
        help="Whether to move each exemplar to its cluster's best member.",
    ),
    click.option("--seed", default=0, help="For the noise that breaks ties."),
    reading,
    click.option(
        "--checkpoint",
        metavar="FOLDER",
        help="Keep checkpoints here. The same command resumes from the latest.",
    ),
    click.option(
        "--checkpoint-every",
        type=int,
        help="Iterations between checkpoints.  [default: paced by time]",
    ),
    click.option(
        "--blocks", type=int, help="Never changes the result.  [default: from the machine]"
    ),
)
