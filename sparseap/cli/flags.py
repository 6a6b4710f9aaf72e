"""A command's flags and their help, made from the options of its function."""

import functools
import itertools
import operator
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import MISSING
from typing import Any

import click

import sparseap
from sparseap.signatures import Heading, Option
from sparseap.wording import as_flag, flag, for_shell

_MOST_UNGROUPED = 12
_OF_THE_OUTPUT = "as_json", "quiet"


class Command(click.Command):
    """Has a flag for each of the `options`, beside those that it declares itself.

    They are looked up on first use, so that no command waits for the imports of another.
    `summary` says what the lines mean that the command prints.
    """

    def __init__(
        self,
        *args: Any,
        options: Callable[[], dict[str, Option]] = dict,
        summary: Mapping[str, str] | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(*args, **settings)
        self._declared = vars(self).pop("params")
        self._options = options
        self._summary = summary or {}

    @functools.cached_property
    def params(self) -> list[click.Parameter]:  # type: ignore[override]
        return [*self._declared, *itertools.starmap(_flag_for, self._options().items())]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        headings = {name: each.heading for name, each in self._options().items()}
        headings |= dict.fromkeys(_OF_THE_OUTPUT, Heading.OUTPUT)
        groups = {
            heading.value: [x for x in flags if headings.get(str(x.name), Heading.MAIN) is heading]
            for heading in Heading
        }
        if len(flags) <= _MOST_UNGROUPED:
            groups = {"Options": list(itertools.chain(*groups.values()))}
        for title, members in groups.items():
            if records := [record for each in members if (record := each.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(records, col_max=24)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if self._summary:
            with formatter.section("What the summary says"):
                formatter.write_dl(list(self._summary.items()), col_max=24)


class Group(click.Group):
    command_class = Command


def options_of(function: str, without: Collection[str] = ()) -> Callable[[], dict[str, Option]]:
    """Those of the public function of that name."""

    def look_up() -> dict[str, Option]:
        options = operator.attrgetter(function)(sparseap).options
        return {name: each for name, each in options.items() if name not in without}

    return look_up


def output(what: str, required: bool = False) -> Callable[[Any], Any]:
    """In Python, this is a call of the result's `save`."""
    text = f"{what} The file may be .parquet, .csv or .tsv."
    return click.option("-o", "--output", metavar="FILE", required=required, help=text)


def reporting(command: Any) -> Any:
    return as_json(click.option("-q", "--quiet", is_flag=True, help="Show no progress.")(command))


inputs = click.argument("graph", metavar="INPUT...", nargs=-1, required=True)
as_json = click.option(
    "--json", "as_json", is_flag=True, help="Print the summary as one JSON object."
)


def _flag_for(name: str, option: Option) -> click.Option:
    settings: dict[str, Any] = {"help": for_shell(" ".join(option.help.split("\n\n")[0].split()))}
    settings |= {"required": True} if option.default is MISSING else {"default": option.default}
    if option.types == [bool]:
        opposite = "" if option.default is False else f"/{as_flag(name, False)}"
        return click.Option([flag(name) + opposite, name], is_flag=True, **settings)
    return click.Option(
        [flag(name), name], type=_type_of(option), metavar=option.metavar, **settings
    )


def _type_of(option: Option) -> Any:
    if option.choices:
        return click.Choice(option.choices)
    if option.types in ([int], [float]):
        return option.types[0]
    return _count_or_word if int in option.types and str not in option.types else str


def _count_or_word(value: str) -> int | str:
    """A word that is not known is refused by the function, as it is in Python."""
    return int(value) if re.fullmatch(r"[+-]?[0-9]+", value) else value
