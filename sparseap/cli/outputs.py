"""Outputs: checked before the work for them is done, and written after it."""

from typing import TYPE_CHECKING, Any

import click

from sparseap.cli.display import progress, show
from sparseap.cli.options import Command

if TYPE_CHECKING:
    from sparseap.io.files import Location

Paths = tuple[str, ...]


def find(
    function: Command,
    graph: Paths,
    output: str | None,
    as_json: bool,
    quiet: bool,
    options: dict[str, Any],
    *other_inputs: str,
) -> None:
    """Run a function whose result is a table with a summary."""
    prepare_output(output, (*other_inputs, *graph), options, table=True)
    with progress(quiet):
        result = function(graph, **options)
        if output is not None:
            result.save(output)
    show(result.summary(), as_json)


def prepare_output(
    output: str | None,
    inputs: Paths,
    options: dict[str, Any],
    form: str | None = None,
    table: bool = False,
) -> None:
    """Temporary files go beside it."""
    if output is not None:
        folder = check_output(output, inputs, options, form, table)
        options["workdir"] = options["workdir"] or folder
    elif form is not None:
        raise click.UsageError("--output-format needs a file to write: give -o")


def check_output(
    output: str, inputs: Paths, options: dict[str, Any], form: str | None, table: bool = False
) -> str:
    """Returns its folder."""
    from sparseap.io.files import locate
    from sparseap.io.readers.sources import is_stream, matches
    from sparseap.io.runs.output import check_output

    files = [file for path in inputs if not is_stream(path) for file in matches(path)]
    check_output(locate(output), files + _files_among(options), form, table)
    return locate(output).parent.url


def _files_among(options: dict[str, Any]) -> "list[Location]":
    """These options take a file, but also numbers or words, which name none."""
    from sparseap.io.exemplars import init_file
    from sparseap.io.preferences import preference_file, values_file

    named = (
        preference_file(options.get("preference")),
        init_file(options.get("init")),
        *(values_file(options.get(name)) for name in ("cost", "point_weights", "keep")),
    )
    return [file for file in named if file is not None]
