"""Outputs: checked before the work for them is done, and written after it."""

import contextlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparseap.cli.display import progress, show
from sparseap.errors import ConstraintError

if TYPE_CHECKING:
    from sparseap.io.files import Location

Paths = tuple[str, ...]
_REPORT_FOOTER = b'<footer class="note">Made by sparseap '


def find(
    function: Callable[..., Any],
    *other_inputs: str,
    graph: Paths,
    output: str | None,
    as_json: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Run a function whose result is a table with a summary."""
    prepare_output(output, (*other_inputs, *graph), options, table=True)
    unmet = None
    with progress(quiet):
        try:
            result = function(graph, **options)
        except ConstraintError as error:
            result, unmet = error.result, error
        if output is not None:
            result.save(output)
    show(result.summary(), as_json)
    if unmet:
        raise unmet


def prepare_output(
    output: str | None,
    inputs: Paths,
    options: dict[str, Any],
    form: str | None = None,
    table: bool = False,
) -> None:
    """Temporary files go beside it."""
    if output is not None:
        folder = check_files(output, inputs, options, form, table)
        options["workdir"] = options["workdir"] or folder
    elif form is not None:
        raise click.UsageError("--output-format needs a file to write: give -o")


def check_files(
    output: str, inputs: Paths, options: dict[str, Any], form: str | None, table: bool = False
) -> str | None:
    """Returns its folder, unless it is a pipe or a device."""
    from sparseap.io.files import locate
    from sparseap.io.readers.sources import is_stream, matches
    from sparseap.io.runs.output import check_output

    files = [file for path in inputs if not is_stream(path) for file in matches(path)]
    check_output(file := locate(output), files + _files_among(options), form, table)
    if is_standard_output(file.path):  # The summary must not end up among the rows.
        click.get_current_context().with_resource(contextlib.redirect_stdout(sys.stderr))
    return None if file.is_stream else file.target.parent.url


def is_standard_output(path: str) -> bool:
    try:
        return os.path.samestat(os.stat(path), os.fstat(1))
    except OSError:
        return False


def default_report() -> str:
    """Nobody has named it, so it replaces only an earlier report."""
    page = Path("report.html")
    if page.exists() and not (page.is_file() and _REPORT_FOOTER in page.read_bytes()):
        raise click.UsageError(f"{page} exists, and is no report of sparseap: name a page with -o")
    return str(page)


def _files_among(options: dict[str, Any]) -> "list[Location]":
    """These options take a file, but also numbers or words, which name none."""
    from sparseap.io.exemplars import init_file
    from sparseap.io.preferences import preference_file
    from sparseap.io.values import values_file

    named = (
        preference_file(options.get("preference")),
        init_file(options.get("init")),
        *(values_file(options.get(name)) for name in ("cost", "point_weights", "keep")),
    )
    return [file for file in named if file is not None]
