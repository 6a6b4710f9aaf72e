"""A command's help: its options described as in the docstrings, in groups, and its summary."""

from collections.abc import Mapping
from typing import Any

import click

from sparseap.descriptions import describe
from sparseap.wording import for_shell

GROUPS = {
    "Weights and limits": "point_weights min_similarity max_distance keep",
    "Improving the answer": "refine bound shakes time_limit init restarts seed",
    "Passing messages": (
        "method temperature no_singletons damping max_iter convergence_iter tol record_similarity"
    ),
    "Reading the input": "duplicates columns features id_column chromosome_column input_format",
    "How text was saved": "encoding delimiter decimal header comments",
    "Running": "threads client memory_limit workdir blocks checkpoint checkpoint_every",
    "Output": "output_format as_json quiet",
}
"""The options that are in none of these are the main ones, and come first."""

_MAIN = "Main options"
_MOST_UNGROUPED = 12


class DescribedCommand(click.Command):
    """An option that has no help of its own gets the description of the Python argument.

    `summary` says what the lines mean that the command prints.
    """

    def __init__(self, *args: Any, summary: Mapping[str, str] | None = None, **settings: Any):
        super().__init__(*args, **settings)
        self.summary = summary or {}
        for option in self.params:
            if isinstance(option, click.Option) and option.help is None:
                description = describe(str(self.name), str(option.name))
                option.help = for_shell(description.first_paragraph)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        for heading, members in _grouped(options).items():
            if records := [record for each in members if (record := each.get_help_record(ctx))]:
                with formatter.section(heading):
                    formatter.write_dl(records, col_max=24)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if self.summary:
            with formatter.section("What the summary says"):
                formatter.write_dl(list(self.summary.items()), col_max=24)


class DescribedGroup(click.Group):
    command_class = DescribedCommand


def _grouped(options: list[click.Option]) -> dict[str, list[click.Option]]:
    if len(options) <= _MOST_UNGROUPED:
        return {"Options": options}
    left = {option.name: option for option in options}
    main = [option for option in options if option.required]
    for option in main:
        del left[option.name]
    groups = {
        heading: [left.pop(name) for name in names.split() if name in left]
        for heading, names in GROUPS.items()
    }
    return {_MAIN: [*main, *left.values()]} | groups
